"""The machine of a text's alignments. Its states stand in a row, and each reads one class of tokens:

    start  EXTRA pause  T blank H blank E  pause | EXTRA pause  C blank A blank T  EXTRA pause

As in CTC, a state may be held for several frames, and a path may pass over any blank or pause, but for a
blank between two equal tokens. EXTRA reads any speech, and costs something to enter, so a path that fits the
frames well keeps out of it. A *skip* leads from the EXTRA before a clause or a word to a later one, and pays
for each token that it leaves out.
"""

import re
from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from fstcore.arrays import Array, starts_of
from fstcore.forced_alignment.columns import ANY_SPEECH, ONSET, PAUSE
from fstcore.forced_alignment.spelling import UNSPELLED, Part
from fstcore.fst import Fst
from fstcore.rules import SpeechRules
from fstcore.speech.alphabet import Alphabet
from fstcore.speech.splitter import is_unspaced

NO_WORD = -1

# A sure model gives a wrong token a cost of about 10, so it takes a few such frames to pay for leaving the
# text.
_EXTRA_COST = 20.0
# With the frames that EXTRA reads meanwhile, this is several times what a spoken token costs in poor audio,
# and about half of what an unspoken one does.
_SKIPPED_TOKEN_COST = 1.5
# What skipping a word within a clause costs on top. A word that is only misheard should keep its frames.
_WORD_SKIP_COST = 20.0
# A run of more words than this has lost its punctuation, so a skip may begin and end at any of them.
_LONGEST_CLAUSE = 30
_CLAUSE_END = re.compile(
    r"[.,;:!?\u2013\u2014\u2026\u060c\u061f\u0964\u3001\u3002\uff01\uff0c\uff1b\uff1f]\W*$"
)
# The most states that an arc other than a skip leads on.
_LONGEST_ARC = 4


class TextGraph(NamedTuple):
    """The machine writes label q + 1 at each frame in state q."""

    fst: Fst
    classes: Array  # label j + 1 reads classes[j]
    class_of: Array  # each state's place in those
    word_of: Array  # the number of the word whose token each state reads, or NO_WORD
    frames_needed: int  # by a path that skips nothing


class _Row:
    """The states, as they are added."""

    def __init__(self) -> None:
        self.classes, self.word_of, self.is_optional = [PAUSE], [NO_WORD], [False]
        self.extra_before: dict[int, int] = {}  # each word that has parts, and the end of the text

    def add(self, token: int, word: int = NO_WORD, is_optional: bool = True) -> None:
        self.classes.append(token)
        self.word_of.append(word)
        self.is_optional.append(is_optional)

    def add_gap(self, next_word: int, boundary: int | None) -> None:
        if boundary is not None:
            self.add(PAUSE)
            self.add(boundary, is_optional=False)
        self.extra_before[next_word] = len(self.classes)
        self.add(ANY_SPEECH)
        self.add(PAUSE)

    def add_word(self, number: int, parts: list[Part], blank: int) -> None:
        for count, part in enumerate(parts):
            if count:
                self.add(PAUSE)
            if part == UNSPELLED:
                self.add(ONSET, number, is_optional=False)
                self.add(ANY_SPEECH, number)
            else:  # a blank stands between each two tokens
                self.classes += [each for token in part for each in (blank, token)][1:]
                self.word_of += ([NO_WORD, number] * len(part))[1:]
                self.is_optional += ([True, False] * len(part))[1:]


def text_graph(lines: Sequence[list[str]], spelled: Sequence[list[Part]], alphabet: Alphabet) -> TextGraph:
    """Return the machine of some lines of words, given each word's parts."""
    row, words, boundary = _Row(), [word for line in lines for word in line], None
    for number, parts in enumerate(spelled):
        if parts:
            row.add_gap(number, None if _has_no_spaces(words[number]) else boundary)
            row.add_word(number, parts, alphabet.blank)
            boundary = None if _has_no_spaces(words[number]) else alphabet.boundary
    row.add_gap(len(words), None)

    classes, class_of = np.unique([*row.classes, alphabet.blank], return_inverse=True)
    class_of, is_needed = class_of[:-1], ~np.array(row.is_optional)
    tokens = np.array(row.classes)
    source, target = _short_arcs(tokens, is_needed)
    extras = np.array(list(row.extra_before.values()))
    cost = np.where(np.isin(target, extras) & (source != target), _EXTRA_COST, 0.0)

    cuts = extras[np.unique(np.searchsorted(list(row.extra_before), _clause_starts(lines)))]
    skips = [(*_skips(cuts), 0.0), (extras[:-1], extras[1:], _WORD_SKIP_COST)]
    tokens_before = starts_of(is_needed)
    for first, last, own_cost in skips:
        source, target = np.append(source, first), np.append(target, last)
        cost = np.append(cost, own_cost + _SKIPPED_TOKEN_COST * (tokens_before[last] - tokens_before[first]))

    needed = np.flatnonzero(is_needed)
    finals = np.arange(needed[-1], len(class_of))
    fst = Fst.from_arcs(
        source, target, class_of[target] + 1, target + 1, cost, 0, (finals, np.zeros(len(finals)))
    )
    frames_needed = len(needed) - 1 + np.count_nonzero(_repeats(tokens[needed[:-1]], tokens[needed[1:]]))
    speech = SpeechRules(fillers=(int(classes.searchsorted(alphabet.blank)) + 1,))
    return TextGraph(fst.with_speech(speech), classes, class_of, np.array(row.word_of), int(frames_needed))


def _has_no_spaces(word: str) -> bool:
    return not word.isascii() and any(map(is_unspaced, word))


def _repeats(first: Array, second: Array) -> Array:
    """Tell which pairs of tokens need a blank between them."""
    return (first == second) & (first != ONSET)


def _short_arcs(tokens: Array, is_needed: Array) -> tuple[Array, Array]:
    """Return the sources and targets of the self-loops, and of the arcs that pass only optional states."""
    states, needed_before = np.arange(len(tokens)), starts_of(is_needed)
    sources, targets = [states[1:]], [states[1:]]
    for length in range(1, _LONGEST_ARC + 1):
        source, target = states[:-length], states[length:]
        repeats = is_needed[source] & is_needed[target] & _repeats(tokens[source], tokens[target])
        allowed = (needed_before[target] == needed_before[source + 1]) & ~repeats
        sources.append(source[allowed])
        targets.append(target[allowed])
    return np.concatenate(sources), np.concatenate(targets)


def _clause_starts(lines: Sequence[list[str]]) -> list[int]:
    """Return the words at which a skip may begin or end, and then the number of words."""
    starts, number = [0], 0
    for line in lines:
        for k, word in enumerate(line, 1):
            if k == len(line) or _CLAUSE_END.search(word[-8:]):
                starts.append(number + k)
        number += len(line)
    long_runs = (range(first, last) for first, last in pairwise(starts) if last - first > _LONGEST_CLAUSE)
    return sorted({*starts, *(word for run in long_runs for word in run)})


def _skips(cuts: Array) -> tuple[Array, Array]:
    """Return skips of 1, 2, 4 and more clauses. Each takes a frame, so a few must lead anywhere."""
    firsts, lasts = [cuts[:-1]], [cuts[1:]]
    for level in range(len(cuts).bit_length()):
        spaced = cuts[:: 1 << level]
        firsts.append(spaced[:-2])
        lasts.append(spaced[2:])
    return np.concatenate(firsts), np.concatenate(lasts)
