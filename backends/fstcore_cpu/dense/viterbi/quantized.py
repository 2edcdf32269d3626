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
from fstcore_cpu.dense.viterbi.layout import Layout
from fstcore_cpu.steps import Sets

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
    slots rise. entries[0] is an end marker too, and serves as the empty set.
    """

    starts: Array
    entries: Array  # records of `slot` and `weight`


def choose_unit(arc_costs: Array, entry_costs: Array, dtype: Any) -> float:
    """Return the cost of one unit. It is a power of two, so that units turn back into costs exactly."""
    usual = max(highest_usual(arc_costs), highest_usual(entry_costs))
    return 2.0 ** (math.frexp(usual)[1] - _COST_BITS[dtype])


def quantize_fst(layout: Layout, unit: float, dtype: Any) -> QuantizedFst:
    never, weight = int(np.iinfo(dtype).max), np.empty(len(layout.cost), dtype)
    _quantize_costs(layout.cost, unit, never, weight)
    return QuantizedFst(
        layout.group_starts,
        layout.source,
        frozen(weight),
        layout.target,
        layout.epsilon_order,
        layout.num_states,
        layout.start,
    )


def quantize_sets(sets: Sets, new_slot: Array, unit: float, dtype: Any) -> QuantizedSets:
    """Renumber the slots by `new_slot`, and leave out those that it gives as -1."""
    slot_type = np.uint16 if len(new_slot) < 1 << 16 else np.uint32
    entry = np.dtype([("slot", slot_type), ("weight", dtype)], align=True)
    num_sets, size = len(sets.starts) - 1, len(sets.slot)
    quantized = QuantizedSets(np.zeros(num_sets + 1, np.int64), np.empty(size + num_sets + 1, entry))
    scratch = np.zeros(len(new_slot) + 1, np.int64), np.empty(size, entry), np.empty(size, np.uint32)
    never, end_marker = int(np.iinfo(dtype).max), int(np.iinfo(slot_type).max)
    _sort_entries(sets, new_slot, unit, never, end_marker, *scratch, quantized)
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
def _sort_entries(
    sets: Sets,
    new_slot: Array,
    unit: float,
    never: int,
    end_marker: int,
    slot_ends: Array,
    by_slot: Array,
    set_of: Array,
    quantized: QuantizedSets,
) -> None:
    """Fill `quantized` by a radix sort of all the entries: first by slot, and then by set."""
    starts, entries = quantized
    num_sets = len(sets.starts) - 1

    # Count the entries of each slot and set. A set's count becomes the place of its end marker.
    entries[0].slot, size = end_marker, 0
    for row in range(num_sets):
        for k in range(sets.starts[row], sets.starts[row + 1]):
            if new_slot[sets.slot[k]] >= 0:
                slot_ends[new_slot[sets.slot[k]] + 1] += 1
                size += 1
        starts[row + 1] = size + row + 1
        entries[starts[row + 1]].slot = end_marker
    for slot in range(1, len(slot_ends)):
        slot_ends[slot] += slot_ends[slot - 1]

    for row in range(num_sets):
        for k in range(sets.starts[row], sets.starts[row + 1]):
            slot = new_slot[sets.slot[k]]
            if slot >= 0:
                at = slot_ends[slot]
                by_slot[at].slot, by_slot[at].weight = slot, _in_units(sets.weight[k], unit, never)
                set_of[at], slot_ends[slot] = row, at + 1

    # Fill each set from its end marker backward, which leaves `starts` at its first entry.
    for at in range(size - 1, -1, -1):
        starts[set_of[at] + 1] -= 1
        entries[starts[set_of[at] + 1]] = by_slot[at]
