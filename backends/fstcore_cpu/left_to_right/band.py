"""A left-to-right machine as the diagonals of its transition matrix."""

from typing import NamedTuple

import numpy as np

from fstcore.arrays import Array, frozen, owners, run_starts, stable_order, starts_of
from fstcore.fst import Fst

#: An arc of the band leads 0 to 3 states on.
DIAGONALS = 4
#: A sweep takes this many neighbouring states at a time, so arrays of states have as many more at their end.
LANES = 8
# An arc outside the band takes as long as several states do, so there may be only so many for each state.
_FAR_ARCS_A_STATE = 2


class Band(NamedTuple):
    """Into each state, the band has one arc of each length, all of one label. The other arcs are *far*."""

    costs: Array  # DIAGONALS x states: of the arc from q - d to q, or inf
    slot: Array  # of each state's arcs in the band
    far: Array  # the other arcs' numbers, by source
    far_starts: Array  # those from state p on are far[far_starts[p]:]
    source: Array  # these four are of every arc
    target: Array
    cost: Array
    arc_slot: Array
    entering: Array  # the arcs by target, in order of number
    entering_starts: Array


def find_band(fst: Fst) -> Band | None:
    """Return the machine's band, or None if it has epsilons, an arc that leads back, or many far arcs."""
    states = fst.num_states
    if (
        fst.num_epsilons
        or fst.num_arcs > (DIAGONALS + _FAR_ARCS_A_STATE) * states
        or (fst.target < fst.source).any()
    ):
        return None
    length, arc_slot, slot = fst.target - fst.source, owners(fst.offsets), np.zeros(states + LANES, np.int64)
    near = np.flatnonzero(length < DIAGONALS)
    slot[fst.target[near]] = arc_slot[near]
    near = near[arc_slot[near] == slot[fst.target[near]]]
    near = near[stable_order(fst.target[near], length[near])]
    near = near[run_starts(fst.target[near].astype(np.int64) * DIAGONALS + length[near])[:-1]]
    is_far = np.ones(fst.num_arcs, bool)
    is_far[near] = False
    far = np.flatnonzero(is_far)
    if len(far) > _FAR_ARCS_A_STATE * states:
        return None

    costs = np.full((DIAGONALS, states + LANES), np.inf, np.float32)
    costs[length[near], fst.target[near]] = fst.cost[near]
    by_source = far[stable_order(fst.source[far])], starts_of(np.bincount(fst.source[far], minlength=states))
    by_target = stable_order(fst.target), starts_of(np.bincount(fst.target, minlength=states))
    numbers = slot, *by_source, fst.source, fst.target, arc_slot, *by_target
    slot, far, far_starts, source, target, *rest = (frozen(each, np.uint32) for each in numbers)
    return Band(frozen(costs), slot, far, far_starts, source, target, fst.cost, *rest)
