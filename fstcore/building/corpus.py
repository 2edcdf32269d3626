"""A text as numbered words."""

from array import array
from collections import defaultdict
from itertools import count
from typing import NamedTuple

import numpy as np

from fstcore.arrays import Array, starts_of
from fstcore.errors import FstError
from fstcore.inputs.tokens import Tokenizer
from fstcore.progress import progress_bar
from fstcore.symbols import EPSILON, SymbolTable

UNKNOWN = "<unk>"


class Corpus(NamedTuple):
    """A text whose sentence s is `words[starts[s]:starts[s + 1]]`. Labels run from 1, by frequency."""

    words: Array
    starts: Array
    symbols: SymbolTable


def parallel_corpus(
    source: list[str], target: list[str], tokens: str, with_unknown: bool, progress: bool
) -> tuple[Corpus, Corpus]:
    paired = min(len(source), len(target))
    # Blank lines at the end of the longer text do not count.
    if any(line.strip() for line in (*source[paired:], *target[paired:])):
        cause = f"the source text has {len(source)} lines and the target {len(target)}; they must pair up"
        raise FstError(cause)
    rules = tokens, with_unknown, progress
    return _number(source[:paired], "source", *rules), _number(target[:paired], "target", *rules)


def _number(lines: list[str], side: str, tokens: str, with_unknown: bool, progress: bool) -> Corpus:
    split = Tokenizer(None, tokens).split
    seen: dict[str, int] = defaultdict(count().__next__)
    words, sizes = array("i"), []
    with progress_bar(f"reading the {side} text", len(lines), "line", progress) as advance:
        for line in lines:
            sentence = split(line)
            words.extend(map(seen.__getitem__, sentence))
            sizes.append(len(sentence))
            advance(1)
    if not words:
        raise FstError(f"the {side} text has no words")
    if EPSILON in seen:
        line_number = int(starts_of(sizes).searchsorted(words.index(seen[EPSILON]), "right"))
        raise FstError(f"line {line_number} of the {side} text has the word {EPSILON}, which is reserved")
    # Frequent words first keeps the states that most arcs leave close together in memory.
    order = np.argsort(-np.bincount(words), kind="stable")
    names = list(seen)
    symbols = SymbolTable.from_symbols([names[index] for index in order.tolist()] + [UNKNOWN] * with_unknown)
    return Corpus((order.argsort() + 1).astype(np.int32)[np.asarray(words)], starts_of(sizes), symbols)
