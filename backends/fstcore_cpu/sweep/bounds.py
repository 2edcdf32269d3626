"""Lower bounds on the best cost of every state, for sixteen inputs at a time in float32 lanes.

No back-pointer is kept, and the bounds decide nothing: `guided` uses them to find the exact best path.
Costs are shifted to be at least 0, so every rounding error is a small fraction of the result, and
multiplying by SHRINK covers them all. A bound is inf only where there is no path.
"""

from typing import Any, NamedTuple

import numpy as np

from fstcore.arrays import Array
from fstcore.jit import inline, kernel
from fstcore_cpu.steps import Sets
from fstcore_cpu.sweep.graph import Graph
from fstcore_cpu.sweep.tiles import START, Block, Tile, next_block, open_rows
from fstcore_cpu.vectors import is_set, load, minimum, spread, store, where_less

LANES = 16
SHRINK = 1 - 2.0**-21
#: A longer group also records the bound of each piece of this many arcs, so a path skips most of them.
PIECE = 128

_ONE, _TWO, _PIECE = map(np.uint64, (1, 2, PIECE))


class Bounds(NamedTuple):
    values: Array  # positions x rows x lanes: a row for each state, then a row for each piece
    least: Array  # positions x lanes. Later positions count from here.
    piece_row: Array  # the first of each long group
    written: Array  # for each state, whether the position has it yet


@inline
def _least_through(graph: Graph, column: Array, k: Any, stop: Any, lanes: Any) -> Any:
    even = odd = load(column, graph.source[stop - _ONE], lanes) + graph.weight[stop - _ONE]
    while k + _ONE < stop:
        even = minimum(even, load(column, graph.source[k], lanes) + graph.weight[k])
        odd = minimum(odd, load(column, graph.source[k + _ONE], lanes) + graph.weight[k + _ONE])
        k += _TWO
    return minimum(even, odd)


@inline
def _sweep_group(graph: Graph, group: Any, before: Array, after: Array, piece_row: Array, lanes: Any) -> Any:
    k, stop = graph.starts[group], graph.starts[group + 1]
    if stop - k <= _PIECE:
        return _least_through(graph, before, k, stop, lanes)
    least, row = spread(np.inf, before, lanes), np.int64(piece_row[group])
    while k < stop:
        piece = _least_through(graph, before, k, min(k + _PIECE, stop), lanes)
        store(after, row, piece)
        least, row, k = minimum(least, piece), row + 1, k + _PIECE
    return least


@kernel
def sweep_bounds(graph: Graph, sets: Sets, tile: Tile, bounds: Bounds, block: Block, stop: Array) -> None:
    lanes, written = block.lanes, bounds.written
    nothing = least = spread(np.inf, bounds.values, lanes)
    for t in range(len(tile.rows)):
        if is_set(stop):
            return
        before, after = bounds.values[t - 1], bounds.values[t]
        base, least = where_less(least, np.inf, least, 0.0), nothing
        open_rows(sets, tile.rows[t], block)
        first, count = next_block(sets, block)
        while count:
            for used in block.used[:count]:
                weight = load(block.weights, used, lanes)
                store(block.weights, used, nothing)
                for group in range(graph.of_slot[first + used], graph.of_slot[first + used + _ONE]):
                    state = graph.target[group]
                    cost = _sweep_group(graph, group, before, after, bounds.piece_row, lanes) + weight
                    cost = cost * SHRINK - base
                    cost = where_less(cost, 0.0, 0.0, cost)  # nothing costs less than the best before it
                    least = minimum(least, cost)
                    store(after, state, minimum(cost, load(after, state, lanes)) if written[state] else cost)
                    written[state] = True
            first, count = next_block(sets, block)
        for state in range(len(written)):
            if not written[state]:
                store(after, state, nothing)
            written[state] = False
        store(bounds.least, t, least)
        for lane in range(len(lanes)):
            if tile.rows[t, lane] == START:
                after[graph.start, lane] = bounds.least[t, lane] = 0.0
        least = load(bounds.least, t, lanes)
        for group in graph.epsilons:
            cost = _sweep_group(graph, group, after, after, bounds.piece_row, lanes) * SHRINK
            store(after, graph.target[group], minimum(cost, load(after, graph.target[group], lanes)))
