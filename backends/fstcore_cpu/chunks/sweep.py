"""Sweeping a tile of chunks in float64, with a chunk in each lane. At each position t:

    column[t][q] = plus over arcs p -> q of column[t - 1][p] x weight(arc) x weight[t][label(arc)]

and then the same over epsilon arcs within position t. Kernels take a `tropical` that is True for costs, where
plus is min, and None for probabilities. Those are rescaled at each step, and have a floor, as in
`dense.sums`.

An input begins with step -1, which reads nothing and keeps only the start state. So the epsilons of position
0 need no code of their own.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from fstcore.arrays import Array
from fstcore.fst import Fst
from fstcore.jit import Index, inline, kernel, signed
from fstcore_cpu.dense.graph import DenseFst
from fstcore_cpu.dense.sums.passes import HUGE, TINY, fill, floored, pull_group, push_group
from fstcore_cpu.interrupts import must_stop
from fstcore_cpu.steps import SetArrays
from fstcore_cpu.vectors import Lanes, Vector, gather, lanes_less, load, minimum, spread, store, where_less

# The rows of `ChunkTile.lane`. A lane's cost is COST - log(PRODUCT), which spares a logarithm at most steps.
# ALIVE counts the steps that some path read, and MOVED adds up what the floor did.
COST, PRODUCT, ALIVE, MOVED = range(4)
LANE_ROWS = 4
# Two slots in a row are *twins* if each has one group, with the same sources, as in a dense HMM.
NO_TWIN, SECOND_TWIN = -1, -2
_ONE = np.uint64(1)


class ChunkTile(NamedTuple):
    """Some chunks, and one thread's memory for them. That holds either every position, or the last two."""

    rows: Array  # of the whole input
    sets: SetArrays
    table: Array  # the same weights as rows x slots, unless it is empty
    twins: Array  # for each slot: one of the values above or, for a first twin, where its sources are
    cursors: Array  # each lane's row in the flat table
    slots: Array  # those that a step visits. It starts with all of them.
    first: Array  # each lane's first step. Going backward, that is its chunk's last.
    lengths: Array
    columns: Array  # positions x states x lanes. The caller fills position 0.
    weights: Array  # slots x lanes, times the step's scale: of the step into each position, or of the last
    ends: Array  # lanes x states: the column after each lane's last step
    lane: Array  # LANE_ROWS x lanes
    floor: float
    lanes: Lanes
    control: Array


def find_twins(fst: Fst) -> Array:
    """Return `ChunkTile.twins`. Twins with the same sources read one list, which stays in the cache."""
    twins, offsets, listed = np.full(max(len(fst.labels), 1), NO_TWIN), fst.offsets, slice(0, 0)
    sizes = np.where((np.diff(fst.groups.of_slot) == 1) & (fst.labels > 0), np.diff(offsets), 0)
    for slot in np.flatnonzero((sizes[:-1] == sizes[1:]) & (sizes[1:] > 1)).tolist():
        own, following = (slice(offsets[each], offsets[each + 1]) for each in (slot, slot + 1))
        if twins[slot] == NO_TWIN and np.array_equal(fst.source[own], fst.source[following]):
            listed = listed if np.array_equal(fst.source[own], fst.source[listed]) else own
            twins[slot : slot + 2] = listed.start, SECOND_TWIN
    return twins


@inline
def _list_slot(tile: ChunkTile, count: int, slot: int) -> int:
    """Add a slot and any twin of it to the `count` that are listed, and return their new number."""
    if count == 0 or tile.slots[count - 1] < slot:
        for each in range(slot - (tile.twins[slot] == SECOND_TWIN), slot + 1 + (tile.twins[slot] >= 0)):
            tile.slots[count], count = each, count + 1
    return count


@inline
def _read_weights(tile: ChunkTile, offset: int, shortest: int, weights: Array, nothing: float) -> int:
    """Give each slot its weight in each lane, at the step that is `offset` from the lane's first.

    Return how many of `tile.slots` the step is to visit. With one lane, those are only its row's.
    """
    sets, table = tile.sets, tile.table
    if len(table) and 0 < abs(offset) < shortest - 1:  # every lane that is in use has a step that reads a row
        for lane in range(len(tile.lanes)):
            step = tile.first[lane] + offset if tile.lengths[lane] else 0
            tile.cursors[lane] = tile.rows[np.uint64(step)] * table.shape[1]
        for slot in range(len(weights)):
            store(weights, slot, gather(table[0, slot:], tile.cursors, 0, tile.lanes))
        return len(weights)
    fill(weights, nothing, tile.lanes)
    lists_slots, count = len(tile.lanes) == 1 and not len(table), 0
    for lane in range(len(tile.lanes)):
        step = tile.first[lane] + offset
        if abs(offset) < tile.lengths[lane] and step >= 0:
            row = np.uint64(tile.rows[np.uint64(step)])
            for entry in range(np.uint64(sets.starts[row]), np.uint64(sets.starts[row + _ONE])):
                weights[sets.slot[entry], lane] = sets.weight[entry]
                count = _list_slot(tile, count, signed(sets.slot[entry])) if lists_slots else count
    return count if lists_slots else len(weights)


@inline
def _least_through(graph: DenseFst, group: Index, column: Array, lanes: Lanes) -> Vector:
    """Return the least cost through a group, before its label's. This is Viterbi's inner loop."""
    k, stop = graph.starts[group], graph.starts[np.uint64(group) + _ONE]
    least = spread(np.inf, column, lanes)
    while k + _ONE < stop:
        least = minimum(least, load(column, graph.source[k], lanes) + graph.weight[k])
        least = minimum(least, load(column, graph.source[k + _ONE], lanes) + graph.weight[k + _ONE])
        k += _ONE + _ONE
    if k < stop:
        least = minimum(least, load(column, graph.source[k], lanes) + graph.weight[k])
    return least


@inline
def _through_twins(
    graph: DenseFst, tile: ChunkTile, slot: Index, column: Array, tropical: bool | None
) -> Any:
    """Return what arrives through a slot's group and through its twin's.

    Each source is loaded once for both. The inner loop waits on its loads, so that saves time.
    """
    group, listed, lanes = np.uint64(graph.first[slot]), np.uint64(tile.twins[slot]), tile.lanes
    first, second = graph.starts[group], graph.starts[group + _ONE]
    left = right = spread(0.0 if tropical is None else np.inf, column, lanes)
    for k in range(second - first):
        source = load(column, graph.source[listed + k], lanes)
        if tropical is None:
            left, right = left + source * graph.weight[first + k], right + source * graph.weight[second + k]
        else:
            left = minimum(left, source + graph.weight[first + k])
            right = minimum(right, source + graph.weight[second + k])
    return left, right


@inline
def _keep_least(column: Array, state: Index, arriving: Vector, lanes: Lanes) -> None:
    store(column, state, minimum(load(column, state, lanes), arriving))


@inline
def _best_step(graph: DenseFst, tile: ChunkTile, columns: Any, weights: Array, count: int) -> None:
    (before, after), lanes = columns, tile.lanes
    for slot in tile.slots[:count]:
        weight = load(weights, slot, lanes)
        if tile.twins[slot] >= 0:
            first = graph.first[slot]
            left, right = _through_twins(graph, tile, slot, before, True)
            _keep_least(after, graph.target[first], left + weight, lanes)
            _keep_least(after, graph.target[first + 1], right + load(weights, slot + 1, lanes), lanes)
        elif tile.twins[slot] == NO_TWIN and lanes_less(weight, np.inf):
            for group in range(np.uint64(graph.first[slot]), np.uint64(graph.last[slot])):
                _keep_least(
                    after, graph.target[group], _least_through(graph, group, before, lanes) + weight, lanes
                )
    for group in graph.epsilons:
        _keep_least(after, graph.target[group], _least_through(graph, group, after, lanes), lanes)


@inline
def _add_floored(tile: ChunkTile, column: Array, state: Index, exact: Vector) -> Vector:
    arriving, lanes = exact, tile.lanes
    if lanes_less(exact, TINY):
        arriving = floored(exact, tile.floor)
        store(tile.lane, MOVED, load(tile.lane, MOVED, lanes) + (arriving - exact))
    store(column, state, load(column, state, lanes) + arriving)
    return arriving


@inline
def is_read(weights: Array, slot: int, lanes: Lanes) -> Any:
    """Tell whether some lane gives a slot a probability."""
    return lanes_less(load(weights, slot, lanes) * -1.0, 0.0)


@inline
def _sum_step(graph: DenseFst, tile: ChunkTile, columns: Any, weights: Array, count: int) -> Vector:
    """Fill the second column from the first, and return the sum of what arrived."""
    (before, after), lanes = columns, tile.lanes
    total = spread(0.0, after, lanes)
    for slot in tile.slots[:count]:
        weight = load(weights, slot, lanes)
        if tile.twins[slot] >= 0:
            first = graph.first[slot]
            left, right = _through_twins(graph, tile, slot, before, None)
            total += _add_floored(tile, after, graph.target[first], left * weight)
            total += _add_floored(
                tile, after, graph.target[first + 1], right * load(weights, slot + 1, lanes)
            )
        elif tile.twins[slot] == NO_TWIN and is_read(weights, slot, lanes):
            for group in range(np.uint64(graph.first[slot]), np.uint64(graph.last[slot])):
                total += _add_floored(
                    tile, after, graph.target[group], pull_group(graph, group, before, lanes) * weight
                )
    for group in graph.epsilons:
        exact = minimum(pull_group(graph, group, after, lanes), HUGE)
        total += _add_floored(tile, after, graph.target[group], exact)
    return total


@inline
def _rescale(tile: ChunkTile, total: Vector) -> Vector:
    """Add a column's sum to each lane's cost, and return the scale of the next step."""
    lanes = tile.lanes
    store(tile.lane, ALIVE, load(tile.lane, ALIVE, lanes) + where_less(0.0, total, 1.0, 0.0))
    total = where_less(0.0, total, where_less(total, HUGE, total, np.nan), 1.0)
    product = load(tile.lane, PRODUCT, lanes) * total
    store(tile.lane, PRODUCT, product)
    if lanes_less(product, TINY) or lanes_less(product * -1.0, -HUGE):
        for lane in range(len(lanes)):
            if not TINY <= tile.lane[PRODUCT, lane] <= HUGE:
                tile.lane[COST, lane] -= math.log(tile.lane[PRODUCT, lane])
                tile.lane[PRODUCT, lane] = 1.0
    return spread(1.0, tile.lane, lanes) / total


@inline
def _keep_ends(tile: ChunkTile, t: int, column: Array) -> None:
    for lane in range(len(tile.lanes)):
        for state in range(len(column) if tile.lengths[lane] == t else 0):
            tile.ends[lane, state] = column[state, lane]


@inline
def length_range(tile: ChunkTile) -> tuple[int, int]:
    """Return the least and the most steps of the lanes that are in use."""
    shortest, longest = len(tile.rows) + 1, 0
    for length in tile.lengths:
        shortest, longest = min(shortest, length) if length else shortest, max(longest, length)
    return shortest, longest


@kernel
def sweep_forward(graph: DenseFst, tile: ChunkTile, tropical: bool | None) -> None:
    """Fill `ends` and `lane`. For costs, `lane` is left as it is."""
    (shortest, longest), lanes = length_range(tile), tile.lanes
    nothing, scale = 0.0 if tropical is None else np.inf, spread(1.0, tile.columns, lanes)
    for t in range(1, longest + 1):
        if must_stop(tile.control, len(graph.source) + tile.columns.shape[1]):
            return
        old, new = (t - 1, t) if len(tile.columns) > 2 else ((t - 1) & 1, t & 1)
        before, after = tile.columns[old], tile.columns[new]
        weights = tile.weights[min(t, len(tile.weights) - 1)]
        count = _read_weights(tile, t - 1, shortest, weights, nothing)
        fill(after, nothing, lanes)
        for lane in range(len(lanes) if t == 1 else 0):
            if tile.first[lane] < 0:
                after[graph.start, lane] = before[graph.start, lane]
        if tropical is None:
            for slot in tile.slots[:count]:
                store(weights, slot, load(weights, slot, lanes) * scale)
            entered = load(after, graph.start, lanes)
            scale = _rescale(tile, entered + _sum_step(graph, tile, (before, after), weights, count))
        else:
            _best_step(graph, tile, (before, after), weights, count)
        if t >= shortest:
            _keep_ends(tile, t, after)


@inline
def _floor_state(tile: ChunkTile, column: Array, state: Index) -> Vector:
    exact = minimum(load(column, state, tile.lanes), HUGE)
    store(column, state, spread(0.0, column, tile.lanes))
    return _add_floored(tile, column, state, exact)


@kernel
def sweep_backward(graph: DenseFst, tile: ChunkTile) -> None:
    """`sweep_forward` for probabilities, against the arcs. A column leaves out its position's epsilons."""
    (shortest, longest), lanes = length_range(tile), tile.lanes
    scale = spread(1.0, tile.columns, lanes)
    for t in range(1, longest + 1):
        if must_stop(tile.control, len(graph.source) + tile.columns.shape[1]):
            return
        later, earlier, weights = tile.columns[(t - 1) & 1], tile.columns[t & 1], tile.weights[0]
        for k in range(len(graph.epsilons) - 1, -1, -1):
            state = graph.target[graph.epsilons[k]]
            _floor_state(tile, later, state)
            push_group(graph, graph.epsilons[k], load(later, state, lanes), later, later, None, lanes)
        for state in range(len(later) if len(graph.epsilons) else 0):
            _floor_state(tile, later, state)
        _read_weights(tile, 1 - t, shortest, weights, 0.0)
        fill(earlier, 0.0, lanes)
        for slot in range(len(weights)):
            if is_read(weights, slot, lanes):
                for group in range(np.uint64(graph.first[slot]), np.uint64(graph.last[slot])):
                    leaving = load(later, graph.target[group], lanes) * (load(weights, slot, lanes) * scale)
                    push_group(graph, group, leaving, earlier, earlier, None, lanes)
        if t >= shortest:
            store(weights, 0, scale)
            for lane in range(len(lanes)):
                if tile.lengths[lane] == t and tile.first[lane] + 1 - t < 0:
                    earlier[graph.start, lane] = later[graph.start, lane] * weights[0, lane]
        total = spread(0.0, earlier, lanes)
        for state in range(len(earlier)):
            total += _floor_state(tile, earlier, state)
        scale = _rescale(tile, total)
        if t >= shortest:
            _keep_ends(tile, t, earlier)
