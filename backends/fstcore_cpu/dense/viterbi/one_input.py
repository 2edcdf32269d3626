"""The sweep of one input at a time:

    bound[t][q] = min over arcs p -> q of (bound[t - 1][p] + weight(arc) + weight[t][label(arc)])

Every weight is rounded down, so this is a lower bound on the best cost (see `bounds`). One input reads few of
the labels. So a step clears its column, and visits only the groups of those labels.

A group's arcs stand in order of source, common states first, and rare states are mostly far behind. So a long
group is left as soon as no later state has a bound below the best so far. No weight is negative, so that
changes no result.
"""

from typing import Any, NamedTuple

import numpy as np

from fstcore.arrays import Array, frozen, inverse, starts_of
from fstcore.jit import Index, inline, kernel, signed
from fstcore_cpu import vectors as v
from fstcore_cpu.dense.tiles import START
from fstcore_cpu.dense.viterbi.bounds import Bounds, BoundType
from fstcore_cpu.dense.viterbi.layout import Layout
from fstcore_cpu.dense.viterbi.quantized import QuantizedFst, QuantizedSets, first_entry, quantize_sets
from fstcore_cpu.interrupts import must_stop
from fstcore_cpu.steps import SetArrays

#: The number of states for which `least_from` has one number.
STRETCH = 256

# A group is left early only if this many arcs remain, since the jump costs as much as reading some.
_WORTH_LEAVING = np.uint64(48)
_ONE, _EIGHT, _SIXTEEN = map(np.uint64, (1, 8, 16))


class GroupsBySlot(NamedTuple):
    """The way from a step to its groups."""

    sets: QuantizedSets
    slot_groups: Array  # slot s has the groups slot_groups[s]:slot_groups[s + 1]
    # No label enters the states from here on. A start or back-off state is often the best, so `least_from`
    # leaves them out.
    num_entered: int

    @classmethod
    def of(cls, layout: Layout, sets: SetArrays, unit: float, dtype: BoundType) -> "GroupsBySlot":
        new_slot = inverse(layout.slot_order).astype(np.int32)
        slot_groups = starts_of(np.bincount(new_slot[layout.slot], minlength=len(new_slot)))
        num_entered = int(layout.target[: layout.num_reading].max(initial=0)) + 1
        return cls(quantize_sets(sets, new_slot, unit, dtype), frozen(slot_groups, np.uint32), num_entered)


@kernel
def sweep_one_input(
    fst: QuantizedFst, groups: GroupsBySlot, steps: Array, bounds: Bounds, least_from: Array, control: Array
) -> None:
    """Fill `bounds` for inputs that follow one another. Its `values` and `least` lack the axis of lanes.

    `least_from` is room for a bound for each STRETCH states.
    """
    entries, num_slots, never = groups.sets.entries, len(groups.slot_groups) - 1, v.highest(fst.weight)
    covered = groups.num_entered
    for t in range(len(steps)):
        if must_stop(control, len(fst.source) // 4 + fst.num_states):
            return
        before, after = bounds.values[t - 1], bounds.values[t]
        base, lowest = signed(bounds.least[t - 1]), never
        for state in range(np.uint64(fst.num_states)):
            after[state] = never
        _fill_least_from(before[:covered], least_from)
        at = first_entry(groups.sets, steps[t, 0])
        while entries[at].slot < num_slots:
            slot, weight = entries[at].slot, signed(entries[at].weight)
            first, last = groups.slot_groups[slot], groups.slot_groups[slot + _ONE]
            for group in range(np.uint64(first), np.uint64(last)):
                state = fst.target[group]
                bound = _through_group(fst, group, before, least_from, covered) + weight
                bound = min(bound - base, never >> 1) if bound < never else never
                after[state], lowest = min(signed(after[state]), bound), min(lowest, bound)
            at += _ONE
        bounds.least[t] = lowest
        if steps[t, 0] == START:
            after[fst.start] = bounds.least[t] = 0
        for group in fst.epsilon_order:
            state, bound = fst.target[group], _through_group(fst, group, after, least_from, 0)
            if bound < never:
                after[state] = min(signed(after[state]), bound, never >> 1)


@inline
def _through_group(fst: QuantizedFst, group: Index, column: Array, least_from: Array, covered: int) -> int:
    """Return the least bound through any arc of a group, which is at least `never` without a path.

    Here the lanes of a vector are eight arcs. The last eight are taken first, and may overlap others, which
    a minimum allows. `least_from` must hold for the column's first `covered` states.
    """
    k, stop = np.uint64(fst.group_starts[group]), np.uint64(fst.group_starts[group + _ONE])
    if k + _EIGHT > stop:
        bound = v.highest(fst.weight)
        while k < stop:
            bound = min(bound, signed(column[fst.source[k]]) + signed(fst.weight[k]))
            k += _ONE
        return bound
    bounds = _through_eight_arcs(fst, stop - _EIGHT, column)
    may_leave = fst.source[stop - _EIGHT] < covered
    while k + _SIXTEEN < stop:
        first, second = _through_eight_arcs(fst, k, column), _through_eight_arcs(fst, k + _EIGHT, column)
        bounds = v.minimum(bounds, v.minimum(first, second))
        k += _SIXTEEN
        if may_leave and k + _WORTH_LEAVING < stop:
            bound = signed(v.least_lane(bounds))
            if bound <= least_from[fst.source[k] // STRETCH]:
                return bound
    if k + _EIGHT < stop:
        bounds = v.minimum(bounds, _through_eight_arcs(fst, k, column))
    return signed(v.least_lane(bounds))


@inline
def _fill_least_from(column: Array, least_from: Array) -> None:
    """Find the least bound of a column's states from each stretch on."""
    least = least_from.dtype.type(v.highest(column))
    for stretch in range(len(least_from) - 1, -1, -1):
        states = column[stretch * STRETCH : (stretch + 1) * STRETCH]
        for k in range(np.uint64(len(states))):
            least = min(least, states[k])
        least_from[stretch] = least


@inline
def _through_eight_arcs(fst: QuantizedFst, k: Index, column: Array) -> Any:
    eight = (0, 0, 0, 0, 0, 0, 0, 0)
    return v.gather(column, fst.source, k, eight) + v.load_run(fst.weight, k, eight)
