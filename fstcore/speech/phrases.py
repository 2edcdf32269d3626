"""Bonuses for phrases: Aho and Corasick's automaton over output labels."""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from fstcore.arrays import Array, frozen, owners, starts_of
from fstcore.errors import FstError, quoted

#: Where a graph writes tokens, phrases hold this label wherever a word begins or ends.
BREAK = 0


class Phrases(NamedTuple):
    """The prefixes of some phrases, by length and then by their labels. State 0 is the empty one.

    A path is in the state of the longest prefix that its output ends with. So that a beam does not lose a
    phrase halfway, a state has *credit*: part of a bonus, which is taken back when the state is left.
    """

    label: Array  # the last of each state
    first: Array  # state s is extended by the states first[s]:first[s + 1]
    suffix: Array  # the failure link: the longest proper suffix that is a state
    bonus: Array  # of all the phrases that the state ends with
    credit: Array

    def parents(self) -> Array:
        """Return the state that each one extends, from state 1 on."""
        return owners(self.first.astype(np.int64) - 1)

    def gains(self) -> Array:
        """Return what entering each state from its parent takes off a cost."""
        return self.bonus + self.credit - self.credit[np.append(0, self.parents())]


def build_phrases(bonuses: Mapping[tuple[int, ...], float]) -> Phrases:
    credits: dict[tuple[int, ...], float] = {(): 0.0}
    for phrase, total in bonuses.items():
        for end in range(1, len(phrase) + 1):
            share = 0.0 if end == len(phrase) else (end - (phrase[0] == BREAK)) / len(phrase)
            credits[phrase[:end]] = max(share * total, credits.get(phrase[:end], 0.0))
    prefixes = sorted(sorted(credits), key=len)
    state = {prefix: number for number, prefix in enumerate(prefixes)}
    suffix, bonus, credit = [0], [0.0], [0.0]
    for prefix in prefixes[1:]:
        start = 1
        while prefix[start:] not in state:
            start += 1
        suffix.append(link := state[prefix[start:]])
        bonus.append(bonuses.get(prefix, 0.0) + bonus[link])
        credit.append(max(credits[prefix], credit[link]))
    parents = np.array([state[prefix[:-1]] for prefix in prefixes[1:]], np.int64)
    first = 1 + starts_of(np.bincount(parents, minlength=len(prefixes)))
    labels = [0, *(prefix[-1] for prefix in prefixes[1:])]
    numbers = (frozen(each, np.uint32) for each in (labels, first, suffix))
    return Phrases._make([*numbers, frozen(bonus, np.float64), frozen(credit, np.float64)])


def check_bonuses(bonuses: Mapping[str, float]) -> None:
    if not isinstance(bonuses, Mapping):
        raise FstError("boost must be a mapping from word to bonus")
    for phrase, bonus in bonuses.items():
        if not isinstance(bonus, int | float | np.number) or not math.isfinite(bonus):
            raise FstError(f"the bonus of {quoted(str(phrase))} is {bonus!r}, and not a finite number")
