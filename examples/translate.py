"""Build a translation model from a parallel text, and translate standard input with it.

python examples/translate.py train.fr train.en < sentences.fr
"""

import sys

import fstcore

source, target = (fstcore.read_lines(path) for path in sys.argv[1:3])

# The model is a bigram model of the target language. Its channel is the table of word translations.
model = fstcore.build(source, target, smoothing=True)
decoder = fstcore.Decoder(model)

sentences = sys.stdin.read().splitlines()
for path, total in zip(decoder.viterbi(sentences), decoder.forward(sentences), strict=True):
    # The best path's cost over the total cost tells how sure the model is.
    print(f"{path.output}\t{path.cost - total:.2f}" if path.output is not None else f"\t{path.reason}")
