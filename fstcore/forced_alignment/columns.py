"""The columns that an alignment reads.

Tokens that differ only in case form a *class*, which is named by its first column and costs what its best
token does. Three more classes stand for what a text does not spell.
"""

import unicodedata
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from fstcore.arrays import Array, run_starts, starts_of
from fstcore.speech.alphabet import BYTE_TOKEN, SPECIAL, Alphabet, piece_text

#: Between words: a blank, a word boundary or a punctuation mark.
PAUSE = -1
#: A pause, or any token at a small cost. It reads speech that the text lacks or cannot spell.
ANY_SPEECH = -2
#: Any token that is no pause, at that cost. It is the first frame of a word that cannot be spelled.
ONSET = -3

# The cost of a frame of any speech. It is above 0, so a word keeps the frames in which it is the best guess.
_SPEECH_COST = 1.5
# What an onset pays on top for a token that only continues a word.
_MID_WORD_COST = 2.0
_BLOCK_SCORES = 1 << 20


class Scores(NamedTuple):
    """What some frames give to the classes of one text."""

    costs: Array  # frames x classes, above the cost of each frame's best token
    certainty: Array  # the probability of each frame's best token
    is_pause: Array  # whether that is a pause


class Classes:
    def __init__(self, alphabet: Alphabet) -> None:
        self.alphabet = alphabet
        self.of_column: dict[int, int] = {alphabet.blank: alphabet.blank}
        self._members: dict[int, list[int]] = {alphabet.blank: [alphabet.blank]}
        self._pauses, self._word_starts, first_of = [alphabet.blank], list[int](), dict[str, int]()
        for token, column in sorted(alphabet.columns.items(), key=lambda item: item[1]):
            if column in self.of_column:
                continue
            text = piece_text(token, alphabet.word_rule).decode(errors="surrogateescape")
            is_plain = not (
                SPECIAL.fullmatch(token) or BYTE_TOKEN.fullmatch(token) or column == alphabet.boundary
            )
            own = self.of_column[column] = first_of.setdefault(text.lower(), column) if is_plain else column
            self._members.setdefault(own, []).append(column)
            if column == alphabet.boundary or (is_plain and _is_punctuation(text.strip())):
                self._pauses.append(column)
            elif text.startswith(" "):
                self._word_starts.append(column)

    def greedy(self, costs: Array) -> list[int]:
        """Return the classes that the best token of each frame spells, without repeats and blanks."""
        best = costs.argmin(axis=1)
        columns = best[run_starts(best)[:-1]].tolist()
        return [self.of_column.get(column, column) for column in columns if column != self.alphabet.blank]

    def scores(self, costs: Array, wanted: Iterable[int]) -> Scores:
        """Return the scores of these classes, in increasing order, for frames x tokens of costs."""
        width, wanted = costs.shape[1], list(wanted)
        members = [[column for column in self._members[own] if column < width] for own in wanted if own >= 0]
        columns, firsts = np.concatenate(members), starts_of(list(map(len, members)))[:-1]
        pauses, onset_costs = (
            [column for column in self._pauses if column < width],
            np.zeros(width, costs.dtype),
        )
        if word_starts := [column for column in self._word_starts if column < width]:
            onset_costs += _MID_WORD_COST
            onset_costs[word_starts] = 0.0
        onset_costs[pauses] = np.inf

        found = Scores(
            np.empty((len(costs), len(wanted)), costs.dtype), np.empty(len(costs)), np.empty(len(costs), bool)
        )
        for first in range(0, len(costs), size := _BLOCK_SCORES // width + 1):
            frames = slice(first, first + size)
            block = costs[frames] - np.nan_to_num(costs[frames].min(axis=1, keepdims=True), posinf=0.0)
            pause = block[:, pauses].min(axis=1)
            special = {PAUSE: pause, ANY_SPEECH: np.minimum(pause, block.min(axis=1) + _SPEECH_COST)}
            special[ONSET] = (block + onset_costs).min(axis=1) + _SPEECH_COST
            tokens = block[:, columns]
            tokens = tokens if len(columns) == len(firsts) else np.minimum.reduceat(tokens, firsts, axis=1)
            found.costs[frames] = np.column_stack([*(special[own] for own in wanted if own < 0), tokens])
            found.certainty[frames] = 1 / np.maximum(np.exp(-block).sum(axis=1), 1.0)
            found.is_pause[frames] = pause == 0
        return found


def probabilities(scores: Scores, classes: Array, read: Array) -> Array:
    """Return the probability of what each frame read, given as its place among some classes."""
    costs = scores.costs[np.arange(len(read)), read].astype(np.float64)
    costs[classes[read] == ANY_SPEECH] = 0.0
    costs[classes[read] == ONSET] -= _SPEECH_COST
    return scores.certainty * np.exp(-np.maximum(costs, 0.0))


def _is_punctuation(text: str) -> bool:
    return text not in ("", "'") and all(unicodedata.category(each)[0] == "P" for each in text)
