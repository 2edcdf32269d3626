"""The sweep of one input at a time:

    bound[t][q] = min over arcs p -> q of (bound[t - 1][p] + weight(arc) + weight[t][label(arc)])

Every weight is rounded down, so this is a lower bound on the best cost (see `bounds`). One input reads few of
the labels. So a step clears its column, and visits only the groups of those labels.
"""

from typing import Any, NamedTuple

import numpy as np

from fstcore.arrays import Array, frozen, inverse, starts_of
from fstcore.jit import inline, kernel, signed
from fstcore_cpu import vectors as v
from fstcore_cpu.dense.tiles import START
from fstcore_cpu.dense.viterbi.bounds import Bounds
from fstcore_cpu.dense.viterbi.layout import Layout
from fstcore_cpu.dense.viterbi.quantized import QuantizedFst, QuantizedSets, first_entry, quantize_sets
from fstcore_cpu.steps import Sets

_ONE, _EIGHT = np.uint64(1), np.uint64(8)


class GroupsBySlot(NamedTuple):
    """The way from a step to its groups."""

    sets: QuantizedSets
    slot_groups: Array  # slot s has the groups slot_groups[s]:slot_groups[s + 1]

    @classmethod
    def of(cls, layout: Layout, sets: Sets, unit: float, dtype: Any) -> "GroupsBySlot":
        new_slot = inverse(layout.slot_order).astype(np.int32)
        slot_groups = starts_of(np.bincount(new_slot[layout.slot], minlength=len(new_slot)))
        return cls(quantize_sets(sets, new_slot, unit, dtype), frozen(slot_groups, np.uint32))


@kernel
def sweep_one_input(
    fst: QuantizedFst, groups: GroupsBySlot, steps: Array, bounds: Bounds, stop: Array
) -> None:
    """Fill `bounds`, which has one lane, for inputs that follow one another."""
    entries, num_slots, never = groups.sets.entries, len(groups.slot_groups) - 1, v.highest(fst.weight)
    for t in range(len(steps)):
        if v.is_set(stop):
            return
        before, after = bounds.values[t - 1], bounds.values[t]
        base, lowest = signed(bounds.least[t - 1, 0]), never
        for state in range(np.uint64(fst.num_states)):
            after[state, 0], bounds.written[t, state] = never, 1
        at = first_entry(groups.sets, steps[t, 0])
        while entries[at].slot < num_slots:
            slot, weight = entries[at].slot, signed(entries[at].weight)
            first, last = groups.slot_groups[slot], groups.slot_groups[slot + _ONE]
            for group in range(np.uint64(first), np.uint64(last)):
                state, bound = fst.target[group], _through_group(fst, group, before) + weight
                bound = min(bound - base, never >> 1) if bound < never else never
                after[state, 0], lowest = min(signed(after[state, 0]), bound), min(lowest, bound)
            at += _ONE
        bounds.least[t, 0] = lowest
        if steps[t, 0] == START:
            after[fst.start, 0] = bounds.least[t, 0] = 0
        for group in fst.epsilon_order:
            state, bound = fst.target[group], _through_group(fst, group, after)
            if bound < never:
                after[state, 0] = min(signed(after[state, 0]), bound, never >> 1)


@inline
def _through_group(fst: QuantizedFst, group: Any, column: Array) -> int:
    """Return one input's least bound through any arc of a group, which is at least `never` without a path.

    Here the lanes of a vector are eight arcs. The last eight may overlap others, which a minimum allows.
    """
    k, stop = np.uint64(fst.group_starts[group]), np.uint64(fst.group_starts[group + _ONE])
    if k + _EIGHT > stop:
        bound = v.highest(fst.weight)
        while k < stop:
            bound = min(bound, signed(column[fst.source[k], 0]) + signed(fst.weight[k]))
            k += _ONE
        return bound
    bounds = _through_eight_arcs(fst, stop - _EIGHT, column)
    while k + _EIGHT < stop:
        bounds = v.minimum(bounds, _through_eight_arcs(fst, k, column))
        k += _EIGHT
    return signed(v.least_lane(bounds))


@inline
def _through_eight_arcs(fst: QuantizedFst, k: Any, column: Array) -> Any:
    eight = (0, 0, 0, 0, 0, 0, 0, 0)
    return v.gather(column, fst.source, k, eight) + v.load_run(fst.weight, k, eight)
