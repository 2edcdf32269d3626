"""The exact best path, found by a depth-first search from the end that lower bounds keep narrow.

The search adds the machine's own costs in float64, and tries ways in the order of the tie rule. It drops
only what the bounds prove worse than a limit, so any path that it returns is the one `best` would find.
"""

from typing import NamedTuple

import numpy as np

from fstcore.arrays import Array
from fstcore.jit import inline, kernel
from fstcore_cpu.steps import Sets
from fstcore_cpu.sweep.bounds import PIECE, SHRINK, Bounds
from fstcore_cpu.sweep.graph import Graph

WAY = np.dtype([("rest", "f8"), ("t", "i8"), ("state", "i8"), ("depth", "i8"), ("arc", "i8")], align=True)
VISIT = np.dtype([("rest", "f8"), ("node", "i8"), ("search", "i8")], align=True)
#: The cost of an input with so many near ties that sweeping it exactly is faster.
UNDECIDED = np.nan

_WAYS_A_STEP = 64


class Exact(NamedTuple):
    """From the graph that was swept to the machine's own arcs."""

    into_starts: Array  # state q is entered by the groups into[into_starts[q]:into_starts[q + 1]], in order
    into: Array
    slot: Array  # of each group
    cost: Array  # of each of the machine's arcs
    first_arc: Array  # for each entry of a graph of shared columns; otherwise empty
    shift: float  # taken off each reading arc


class Scratch(NamedTuple):
    stack: Array
    visits: Array  # a hash table that may forget; its size is a power of two
    searches: Array  # how many there have been, which dates the visits
    base: Array  # for each position, what its bounds count from
    walk: Array
    path: Array


@kernel
def find_path(
    graph: Graph, exact: Exact, sets: Sets, rows: Array, bounds: Bounds, top: int, lane: int, scratch: Scratch
) -> tuple[float, int]:
    """Decode the input whose first position is `top`. The results are those of `best.viterbi`."""
    base, length = scratch.base, len(rows)
    base[0] = 0.0
    for t in range(1, length + 1):
        if bounds.least[top + t, lane] == np.inf:
            return np.inf, t - 1
        base[t] = base[t - 1] + bounds.least[top + t - 1, lane]
    lowest, last = np.inf, bounds.values[top + length]
    for k in range(len(graph.final_states)):
        lowest = min(lowest, last[graph.final_states[k], lane] + graph.final_weights[k])
    if lowest == np.inf:
        return np.inf, length
    margin = 4 * (1 - SHRINK) * (base[length] + abs(lowest) + 8 * length + 1)
    for _ in range(3):
        cost, size = _search(
            graph, exact, sets, rows, bounds, top, lane, scratch, base[length] + lowest + margin
        )
        if cost != np.inf:
            return cost, size
        margin *= 16
    return UNDECIDED, 0


@inline
def _search(
    graph: Graph,
    exact: Exact,
    sets: Sets,
    rows: Array,
    bounds: Bounds,
    top: int,
    lane: int,
    scratch: Scratch,
    limit: float,
) -> tuple[float, int]:
    """Return the best path if it costs at most `limit`. Later ways are stacked first, to be tried last."""
    stack, base, length = scratch.stack, scratch.base, len(rows)
    scratch.searches[0] += 1
    height, best, size = 0, np.inf, 0
    for k in range(len(graph.final_states) - 1, -1, -1):
        state, rest = graph.final_states[k], graph.final_weights[k]
        if base[length] + bounds.values[top + length, state, lane] + rest <= limit:
            height = _stack(stack, height, rest, length, state, 0, 0)

    for _ in range(_WAYS_A_STEP * (length + 4)):
        if height == 0:
            return best, size
        if height == len(stack):
            break
        height -= 1
        way = stack[height]
        rest, t, state, depth = way.rest, way.t, way.state, way.depth
        scratch.walk[depth] = way.arc
        if _seen(scratch, t << 32 | state, rest):
            continue
        if t == 0 and state == graph.start:
            if rest < best:
                best, size = rest, depth
                for k in range(depth):
                    scratch.path[k] = scratch.walk[k + 1]
            continue
        first, last = exact.into_starts[state], exact.into_starts[state + 1]
        has_epsilons = first < last and exact.into[first] < len(graph.epsilons)
        for turn in range(last - first):
            by_epsilon = has_epsilons and turn == 0
            group = exact.into[first if by_epsilon else last - 1 - turn + has_epsilons]
            low, high = np.int64(graph.starts[group]), np.int64(graph.starts[group + 1])
            before, to_own, step, bound = t, 0, 0.0, 0.0
            if not by_epsilon:
                entry = _entry(sets, rows[t - 1], exact.slot[group]) if t else -1
                if entry < 0:
                    continue
                before, bound = t - 1, sets.weight[entry]
                step = bound - exact.shift
                if len(exact.first_arc):
                    to_own, step = exact.first_arc[entry] - low, -exact.shift
            room = limit - rest - base[before]
            for piece in range((high - low - 1) // PIECE, -1, -1):
                row = bounds.piece_row[group] + piece
                if high - low > PIECE and (bounds.values[top + t, row, lane] + bound) * SHRINK > room:
                    continue
                for k in range(min(high, low + (piece + 1) * PIECE) - 1, low + piece * PIECE - 1, -1):
                    cost = exact.cost[k + to_own] + step
                    if bounds.values[top + before, graph.source[k], lane] + cost <= room:
                        height = _stack(
                            stack, height, rest + cost, before, graph.source[k], depth + 1, k + to_own
                        )
    return UNDECIDED, 0


@inline
def _stack(stack: Array, height: int, rest: float, t: int, state: int, depth: int, arc: int) -> int:
    if height == len(stack):
        return height
    way = stack[height]
    way.rest, way.t, way.state, way.depth, way.arc = rest, t, state, depth, arc
    return height + 1


@inline
def _seen(scratch: Scratch, node: int, rest: float) -> bool:
    """Tell whether an earlier way reached this node at no greater cost, and otherwise note this one."""
    visit = scratch.visits[(node * 0x1E3779B97F4A7C15 >> 36) & (len(scratch.visits) - 1)]
    if visit.node == node and visit.search == scratch.searches[0] and visit.rest <= rest:
        return True
    visit.rest, visit.node, visit.search = rest, node, scratch.searches[0]
    return False


@inline
def _entry(sets: Sets, row: int, slot: int) -> int:
    low, high = sets.starts[row], sets.starts[row + 1]
    while low < high:
        middle = (low + high) >> 1
        if sets.slot[middle] == slot:
            return middle
        low, high = (middle + 1, high) if sets.slot[middle] < slot else (low, middle)
    return -1
