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

_FAR_ARC = np.dtype([("source", "u4"), ("target", "u4"), ("slot", "u4"), ("cost", "f4")], align=True)


class Band(NamedTuple):
    """Into each state, the band has one arc of each length, all of one label. The other arcs are *far*."""

    costs: Array  # DIAGONALS x states: of the arc from q - d to q, or inf
    slot: Array  # of each state's arcs in the band
    far: Array  # the other arcs, by source
    far_starts: Array  # those from state p on are far[far_starts[p]:]
    source: Array  # these three are of every arc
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
    far = far[stable_order(fst.source[far])]
    far_arcs = np.empty(len(far), _FAR_ARC)
    for name, values in zip(_FAR_ARC.names or (), (fst.source, fst.target, arc_slot, fst.cost), strict=True):
        far_arcs[name] = values[far]
    return Band(
        frozen(costs),
        frozen(slot, np.uint32),
        frozen(far_arcs),
        frozen(starts_of(np.bincount(fst.source[far], minlength=states))),
        frozen(fst.source, np.uint32),
        fst.cost,
        frozen(arc_slot, np.uint32),
        frozen(stable_order(fst.target), np.uint32),
        frozen(starts_of(np.bincount(fst.target, minlength=states)), np.uint32),
    )


def find_mirrored_band(fst: Fst) -> Band | None:
    """Return the band of the machine that reads the frames from last to first, if each state has one label.

    It starts in a new state 0, and state q becomes num_states - q. Its final costs are the machine's above
    their least. An arc reads the label of the state that it enters, so it is one step behind its original.
    """
    label, ilabel = np.zeros(fst.num_states, np.int32), fst.ilabel
    label[fst.target] = ilabel
    if (label[fst.target] != ilabel).any() or not len(fst.final_states):
        return None
    source = np.append(fst.num_states - fst.target, np.zeros_like(fst.final_states))
    entered = np.append(fst.source, fst.final_states)
    above_least = fst.final_costs.astype(np.float64) - float(fst.final_costs.min())
    cost = np.append(fst.cost, np.where(above_least > 0, np.nextafter(above_least.astype(np.float32), 0), 0))
    kept = label[entered] > 0
    labels = label[entered[kept]]
    mirrored = Fst.from_arcs(source[kept], fst.num_states - entered[kept], labels, labels, cost[kept])
    is_alike = np.array_equal(mirrored.labels, fst.labels) and mirrored.num_states <= fst.num_states + 1
    return find_band(mirrored) if is_alike else None
