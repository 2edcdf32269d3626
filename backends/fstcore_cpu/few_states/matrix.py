"""A hidden Markov model of a few states as its transition matrix."""

from typing import NamedTuple

import numpy as np

from fstcore.arrays import Array, frozen, owners
from fstcore.fst import Fst

_WIDTHS = (4, 8, 16)


class TransitionMatrix(NamedTuple):
    """Column q is of states[q]. So is row q, and one more row is of the start state."""

    states: Array  # those that an arc enters, in order
    costs: Array
    arcs: Array  # the number of each
    slot: Array  # of the arcs into each state


def find_matrix(fst: Fst) -> TransitionMatrix | None:
    """Return the matrix, if few states are entered, each by arcs of one label in order of source."""
    states, group_starts = np.unique(fst.groups.target[: _WIDTHS[-1] + 1]), fst.groups.starts
    if fst.num_epsilons or not 0 < len(states) == len(fst.groups.target) <= _WIDTHS[-1]:
        return None
    falls = np.flatnonzero(fst.source[1:] <= fst.source[:-1]) + 1
    if not np.isin(falls, group_starts).all():
        return None
    lanes = next(width for width in _WIDTHS if width >= len(states))
    costs, arcs = np.full((len(states) + 1, lanes), np.inf), np.zeros((len(states) + 1, lanes), np.int64)
    column, slot = states.searchsorted(fst.target), np.zeros(lanes, np.uint32)
    slot[column] = owners(fst.offsets)
    for row, state in enumerate([*states.tolist(), fst.start]):
        own = np.flatnonzero(fst.source == state)
        costs[row, column[own]], arcs[row, column[own]] = fst.cost[own], own
    return TransitionMatrix(*map(frozen, (states, costs, arcs, slot)))
