"""Rescore lattices with a second language model.

python examples/rescore.py [first.arpa second.arpa vocab.json emissions.npz]

A graph of a small model finds each utterance's likely word sequences. Their lattice holds that model's costs,
so a copy of it with negated costs takes them off before the second model adds its own. Without arguments, a
tiny case is made up.
"""

import sys
import tempfile
from pathlib import Path
from typing import Any

import numpy as np

import fstcore

UNIGRAMS = "\\data\\\nngram 1=5\n{}\\1-grams:\n-99 <s>\n-1 </s>\n-1 the 0\n-1 cat\n-0.9 cot\n{}\\end\\\n"


def made_up(folder: Path) -> tuple[Any, ...]:
    """The vowel is unclear, and only the second model knows that "the cat" is likely."""
    (folder / "first").write_text(UNIGRAMS.format("", ""))
    (folder / "second").write_text(UNIGRAMS.format("ngram 2=1\n", "\\2-grams:\n-0.1 the cat\n"))
    tokens = ["<pad>", *"|acehot"]
    scores = np.array(
        [[0.0 if token in heard else -9.0 for token in tokens] for heard in [*"the|c", "ao", "t"]]
    )
    return folder / "first", folder / "second", tokens, [scores]


with tempfile.TemporaryDirectory() as scratch:
    given = sys.argv[1:]
    first, second, tokens, scores = (
        (*given[:3], np.load(given[3]).values()) if given else made_up(Path(scratch))
    )
    old, new = fstcore.read(first), fstcore.read(second)

frames = [fstcore.Emissions.from_log_probs(each) for each in scores]
first_pass = fstcore.Decoder(fstcore.ctc_graph(old, tokens))
lattices = first_pass.lattice(frames, beam=8)
second_pass = fstcore.Decoder(old.with_costs(-old.cost), then=[new])
for before, after in zip(first_pass.viterbi(frames), second_pass.viterbi(lattices), strict=True):
    print(f"{before.output}\t{after.output}")
