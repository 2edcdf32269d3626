"""Costs as small integers, in the form that the sweeps read.

A cost is first shifted to be at least 0. It is then rounded *down* to whole units, and capped at a quarter
of the integer's range. None of that raises a cost, so sums of these are lower bounds. The highest integer,
called `never`, stands for an infinite cost.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from fstcore.arrays import Array, frozen, highest_usual
from fstcore.jit import inline, kernel
from fstcore_cpu.dense.tiles import BLOCK
from fstcore_cpu.dense.viterbi.bounds import BoundType
from fstcore_cpu.dense.viterbi.layout import Layout
from fstcore_cpu.steps import SetArrays

# The highest usual cost is at most 2 ** this many units, which leaves room for a state to fall behind.
_COST_BITS = {np.uint16: 13, np.uint32: 24}


class QuantizedFst(NamedTuple):
    """A `Layout` with integer weights. See there for the fields."""

    group_starts: Array
    source: Array
    weight: Array
    target: Array
    epsilon_order: Array
    num_states: int
    start: int


class QuantizedSets(NamedTuple):
    """Label sets with integer weights, and with slots in the order of the sweep.

    Set r has the entries from starts[r + 1] up to an end marker, whose slot is above every real one. Their
    slots rise, unless all fit in one block. entries[0] is an end marker too, and serves as the empty set.
    """

    starts: Array
    entries: Array  # records of `slot` and `weight`


def choose_unit(arc_costs: Array, entry_costs: Array, dtype: BoundType) -> float:
    """Return the cost of one unit. It is a power of two, so that units turn back into costs exactly."""
    usual = max(highest_usual(arc_costs), highest_usual(entry_costs))
    return 2.0 ** (math.frexp(usual)[1] - _COST_BITS[dtype])


def quantize_fst(layout: Layout, unit: float, dtype: BoundType) -> QuantizedFst:
    never, weight = int(np.iinfo(dtype).max), np.empty(len(layout.cost), dtype)
    _quantize_costs(layout.cost, unit, never, weight)
    groups = layout.group_starts, layout.source, frozen(weight), layout.target
    return QuantizedFst(*groups, layout.epsilon_order, layout.num_states, layout.start)


def quantize_sets(sets: SetArrays, new_slot: Array, unit: float, dtype: BoundType) -> QuantizedSets:
    """Renumber the slots by `new_slot`, and leave out those that it gives as -1."""
    slot_type = np.uint16 if len(new_slot) < 1 << 16 else np.uint32
    entry = np.dtype([("slot", slot_type), ("weight", dtype)], align=True)
    size = len(sets.slot)
    quantized = QuantizedSets(np.zeros(len(sets.starts), np.int64), np.empty(size + len(sets.starts), entry))
    _copy_entries(sets, new_slot, unit, int(np.iinfo(dtype).max), int(np.iinfo(slot_type).max), quantized)
    if len(new_slot) > BLOCK:
        scratch = np.zeros(len(new_slot) + 1, np.int64), np.empty(size, entry), np.empty(size, np.uint32)
        _sort_entries(quantized, *scratch)
    return quantized


@inline
def first_entry(sets: QuantizedSets, step: int) -> Any:
    """Return where a set's entries begin. A lane that starts an input or is idle reads the empty set."""
    return np.uint64(sets.starts[max(step + 1, 0)])


@inline
def _in_units(cost: float, unit: float, never: int) -> int:
    return int(min(cost * (1 / unit), never >> 2)) if cost < np.inf else never


@kernel
def _quantize_costs(costs: Array, unit: float, never: int, weights: Array) -> None:
    for k in range(len(costs)):
        weights[k] = _in_units(costs[k], unit, never)


@kernel
def _copy_entries(
    sets: SetArrays, new_slot: Array, unit: float, never: int, end_marker: int, quantized: QuantizedSets
) -> None:
    starts, entries = quantized
    entries[0].slot, at = end_marker, np.uint64(1)
    for row in range(len(sets.starts) - 1):
        starts[row + 1] = at
        for k in range(np.uint64(sets.starts[row]), np.uint64(sets.starts[row + 1])):
            slot = new_slot[sets.slot[k]]
            if slot >= 0:
                entries[at].slot, entries[at].weight = slot, _in_units(sets.weight[k], unit, never)
                at += np.uint64(1)
        entries[at].slot = end_marker
        at += np.uint64(1)


@kernel
def _sort_entries(quantized: QuantizedSets, slot_ends: Array, by_slot: Array, set_of: Array) -> None:
    """Sort each set by slot. This is one radix sort of all the entries, by slot and then by set."""
    starts, entries = quantized
    num_slots = len(slot_ends) - 1
    for row in range(1, len(starts)):
        at = starts[row]
        while entries[at].slot < num_slots:
            slot_ends[entries[at].slot + 1] += 1
            at += 1
    for slot in range(num_slots):
        slot_ends[slot + 1] += slot_ends[slot]

    # This leaves each set's start at its end marker.
    for row in range(1, len(starts)):
        at = starts[row]
        while entries[at].slot < num_slots:
            place = slot_ends[entries[at].slot]
            by_slot[place], set_of[place], slot_ends[entries[at].slot] = entries[at], row, place + 1
            at += 1
        starts[row] = at

    # Filling the sets backward moves it back to the first entry.
    for place in range(slot_ends[num_slots] - 1, -1, -1):
        starts[set_of[place]] -= 1
        entries[starts[set_of[place]]] = by_slot[place]
