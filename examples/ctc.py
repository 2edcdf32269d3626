"""Decode a network's CTC scores, and find the loss of a transcript with its gradient.

python examples/ctc.py [scores.npy]

The matrix holds log-probabilities, frames x 28: the blank, a space, and a to z. Without one, a noisy
matrix is made up.
"""

import sys

import numpy as np

import fstcore

ALPHABET = "_ abcdefghijklmnopqrstuvwxyz"
symbols = fstcore.SymbolTable.from_symbols(ALPHABET)
BLANK = symbols["_"]

if len(sys.argv) > 1:
    scores = np.load(sys.argv[1])
else:
    spoken = [ALPHABET.index(letter) for letter in "_hhe_ll_lo__  ww_orrl_d_"]
    scores = (
        np.random.default_rng(0).normal(size=(len(spoken), len(ALPHABET))) + 6 * np.eye(len(ALPHABET))[spoken]
    )
    scores -= np.logaddexp.reduce(scores, axis=1, keepdims=True)
frames = fstcore.Emissions(-scores)

# CTC's rule as a transducer. A state is the last label read; a blank or a repeat writes nothing.
last, label = np.indices((len(ALPHABET), len(ALPHABET))).reshape(2, -1) + 1
written = np.where((label == BLANK) | (label == last), 0, label)
finals = dict.fromkeys(range(1, len(ALPHABET) + 1), 0.0)
ctc = fstcore.Fst.from_arcs(last, label, label, written, 0.0 * label, BLANK, finals, osymbols=symbols)

(paths,) = fstcore.Decoder(ctc, tokens="chars").nbest([frames], 3, distinct=True)
for path in paths:
    print(f"{path.cost:6.2f}  {path.output}")

# Composing with a transcript keeps only its alignments. Their total is the CTC loss.
labels, places = paths[0].olabels, np.arange(len(paths[0].olabels))
transcript = fstcore.Fst.from_arcs(places, places + 1, labels, labels, 0.0 * places, 0, {len(labels): 0.0})
aligner = fstcore.Decoder(fstcore.compose(ctc, transcript))
(loss,), (gradient,) = aligner.forward([frames]), aligner.posteriors([frames])
print(f"loss {loss:.3f}; the blank takes {gradient[:, BLANK - 1].sum():.1f} of {len(frames)} frames")
