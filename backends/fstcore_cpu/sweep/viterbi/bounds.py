"""Lower bounds on the best cost of every state, for many inputs at a time in lanes of small integers.

No back-pointer is kept, and the bounds decide nothing: `guided` uses them to find the exact best path.
Costs are shifted to be at least 0, rounded down to whole units, and capped, all of which keeps a bound a
bound. The highest integer, `never`, means no path. The caps keep every other sum below it.
"""

from typing import Any, NamedTuple

import numpy as np

from fstcore.arrays import Array, frozen
from fstcore.jit import inline, kernel
from fstcore_cpu.steps import Sets
from fstcore_cpu.sweep.graph import Graph
from fstcore_cpu.sweep.tiles import START, Block, Tile, next_block, open_rows
from fstcore_cpu.vectors import is_set, load, minimum, spread, store, where_less

#: A longer group also records the bound of each piece of this many arcs, so a path skips most of them.
PIECE = 128

_ONE, _TWO, _THREE, _FOUR, _PIECE = map(np.uint64, (1, 2, 3, 4, PIECE))


class Bounds(NamedTuple):
    values: Array  # positions x rows x lanes: a row for each state, then a row for each piece
    least: Array  # positions x lanes. Later positions count from here.
    piece_row: Array  # the first of each long group
    states: int
    unit: float  # a power of two
    never: int


def in_units(costs: Array, unit: float, dtype: Any) -> Array:
    never = np.iinfo(dtype).max
    whole = np.minimum(costs.astype(np.float64) / unit, never // 4).astype(dtype)
    whole[costs == np.inf] = never
    return frozen(whole)


@inline
def _through(graph: Graph, column: Array, k: Any, lanes: Any) -> Any:
    return load(column, graph.source[k], lanes) + graph.weight[k]


@inline
def _least_through(graph: Graph, column: Array, k: Any, stop: Any, lanes: Any) -> Any:
    least, k = _through(graph, column, k, lanes), k + _ONE
    while k + _FOUR <= stop:
        left = minimum(_through(graph, column, k, lanes), _through(graph, column, k + _ONE, lanes))
        right = minimum(_through(graph, column, k + _TWO, lanes), _through(graph, column, k + _THREE, lanes))
        least, k = minimum(least, minimum(left, right)), k + _FOUR
    while k < stop:
        least, k = minimum(least, _through(graph, column, k, lanes)), k + _ONE
    return least


@inline
def _sweep_group(
    graph: Graph, group: Any, before: Array, after: Array, piece_row: Array, never: int, lanes: Any
) -> Any:
    k, stop = graph.starts[group], graph.starts[np.uint64(group) + _ONE]
    if stop - k <= _PIECE:
        return _least_through(graph, before, k, stop, lanes)
    least, row = spread(never, before, lanes), np.int64(piece_row[group])
    while k < stop:
        piece = _least_through(graph, before, k, min(k + _PIECE, stop), lanes)
        store(after, row, piece)
        least, row, k = minimum(least, piece), row + 1, k + _PIECE
    return least


@inline
def _arrive(column: Array, state: Any, cost: Any, base: Any, never: int, lanes: Any) -> Any:
    cost = where_less(cost, never, minimum(cost - base, never >> 1), cost)
    store(column, state, minimum(cost, load(column, state, lanes)))
    return cost


@inline
def sweep_step(
    graph: Graph,
    sets: Sets,
    rows: Array,
    columns: tuple[Array, Array, Array],
    states: tuple[int, int],
    base: Any,
    piece_row: Array,
    never: int,
    block: Block,
) -> None:
    """From the first of `columns`, fill a range of states in the second, and their least in the third."""
    (before, after, lowest), lanes = columns, block.lanes
    nothing = least = spread(never, after, lanes)
    for state in range(states[0], states[1]):
        store(after, state, nothing)
    open_rows(sets, rows, block)
    first, count = next_block(sets, block)
    while count:
        for at in range(count):
            used = block.used[at]
            weight = load(block.weights, used, lanes)
            store(block.weights, used, nothing)
            groups = graph.of_slot[first + used], graph.of_slot[first + used + _ONE]
            for group in range(np.uint64(groups[0]), np.uint64(groups[1])):
                cost = _sweep_group(graph, group, before, after, piece_row, never, lanes) + weight
                least = minimum(least, _arrive(after, graph.target[group], cost, base, never, lanes))
        first, count = next_block(sets, block)
    store(lowest, 0, least)
    for lane in range(len(lanes) if states[0] <= graph.start < states[1] else 0):
        if rows[lane] == START:
            after[graph.start, lane] = lowest[lane] = 0


@kernel
def sweep_bounds(graph: Graph, sets: Sets, tile: Tile, bounds: Bounds, block: Block, stop: Array) -> None:
    lanes, never, piece_row = block.lanes, bounds.never, bounds.piece_row
    base = spread(never, bounds.values, lanes)
    for t in range(len(tile.rows)):
        if is_set(stop):
            return
        after = bounds.values[t]
        columns = bounds.values[t - 1], after, bounds.least[t]
        sweep_step(graph, sets, tile.rows[t], columns, (0, bounds.states), base, piece_row, never, block)
        base = load(bounds.least, t, lanes)
        for group in graph.epsilons:
            cost = _sweep_group(graph, group, after, after, piece_row, never, lanes)
            _arrive(after, graph.target[group], cost, 0, never, lanes)
