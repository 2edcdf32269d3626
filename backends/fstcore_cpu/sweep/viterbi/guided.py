"""The exact best path, found by a depth-first search from the end that lower bounds keep narrow.

The search adds the machine's own costs in float64, and tries arcs in the order of the tie rule. It drops
only what the bounds prove worse than a limit, so any path that it returns is the one `exact` would find.
"""

import math
from typing import NamedTuple

import numpy as np

from fstcore.arrays import Array
from fstcore.jit import inline, kernel
from fstcore_cpu.steps import Sets
from fstcore_cpu.sweep.graph import Graph
from fstcore_cpu.sweep.tiles import START, Tile
from fstcore_cpu.sweep.viterbi.bounds import PIECE, Bounds

PARTIAL_PATH = np.dtype(
    [("rest", "f8"), ("t", "i8"), ("state", "i8"), ("depth", "i8"), ("arc", "i8")], align=True
)
VISIT = np.dtype([("rest", "f8"), ("node", "i8"), ("search", "i8")], align=True)
#: The cost of an input with so many near ties that sweeping it exactly is faster.
UNDECIDED = np.nan

_EXPANSIONS_A_STEP = 64


class Exact(NamedTuple):
    """From the graph that was swept to the machine's own arcs."""

    into_starts: Array  # state q is entered by the groups into[into_starts[q]:into_starts[q + 1]], in order
    into: Array
    slot: Array  # of each group
    cost: Array  # of each of the machine's arcs
    place: Array  # of each swept arc, in the machine's own order of its group
    group_arc: Array  # where each group begins among the machine's arcs
    entry_arc: Array  # the same for each entry, if columns are shared; otherwise empty
    shift: float  # taken off each reading arc


class Scratch(NamedTuple):
    stack: Array
    visits: Array  # a hash table that may forget; its size is a power of two
    searches: Array  # how many there have been, which dates the visits
    base: Array  # for each position, what its bounds count from
    walk: Array
    path: Array


class Found(NamedTuple):
    """For each input, the results of `exact.viterbi`, and where in `arcs` its path begins."""

    costs: Array
    sizes: Array
    firsts: Array
    arcs: Array


@kernel
def find_paths(
    graph: Graph, exact: Exact, sets: Sets, tile: Tile, bounds: Bounds, scratch: Scratch, found: Found
) -> None:
    """Decode the inputs of a tile."""
    written = top = 0
    for lane in range(tile.rows.shape[1]):
        for end in range(len(tile.rows)):
            top, i = end if tile.rows[end, lane] == START else top, tile.ending[end, lane]
            if i < 0:
                continue
            cost, size = _find_path(
                graph, exact, sets, tile.rows[top + 1 : end + 1, lane], bounds, top, lane, scratch
            )
            if cost < np.inf and written + size > len(found.arcs):
                cost = UNDECIDED
            found.costs[i], found.sizes[i], found.firsts[i] = cost, size, written
            for k in range(size if cost < np.inf else 0):
                found.arcs[written] = scratch.path[size - 1 - k]
                written += 1


@inline
def _find_path(
    graph: Graph, exact: Exact, sets: Sets, rows: Array, bounds: Bounds, top: int, lane: int, scratch: Scratch
) -> tuple[float, int]:
    """Decode the input whose first position is `top`."""
    length, unit = len(rows), bounds.unit
    lowest, reached = lowest_bound(graph, bounds, top, lane, length, scratch.base)
    if lowest == np.inf:
        return np.inf, reached
    margin = unit * (length + 2 * math.sqrt(length) + 2)  # a step rounds off a unit on average
    for _ in range(3):
        limit = lowest + margin
        cost, size = _search(graph, exact, sets, rows, bounds, top, lane, scratch, limit)
        if cost != np.inf:
            return cost, size
        margin *= 3
    return UNDECIDED, 0


@inline
def lowest_bound(
    graph: Graph, bounds: Bounds, top: int, lane: int, length: int, base: Array
) -> tuple[float, int]:
    """Return an input's lower bound and the steps that it reached, and fill in `base`."""
    base[0] = 0.0
    for t in range(1, length + 1):
        if bounds.least[top + t, lane] == bounds.never:
            return np.inf, t - 1
        base[t] = base[t - 1] + bounds.least[top + t - 1, lane] * bounds.unit
    lowest, last = np.inf, bounds.values[top + length]
    for k in range(len(graph.final_states)):
        if last[graph.final_states[k], lane] != bounds.never:
            lowest = min(lowest, last[graph.final_states[k], lane] * bounds.unit + graph.final_weights[k])
    return base[length] + lowest, length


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
    """Return the best path if it costs at most `limit`. Later arcs are stacked first, to be tried last."""
    stack, base, length, unit = scratch.stack, scratch.base, len(rows), bounds.unit
    scratch.searches[0] += 1
    height, best, size = 0, np.inf, 0
    for k in range(len(graph.final_states) - 1, -1, -1):
        state, rest = graph.final_states[k], graph.final_weights[k]
        if base[length] + bounds.values[top + length, state, lane] * unit + rest <= limit:
            height = _stack(stack, height, height, rest, length, state, 0, 0)

    for _ in range(_EXPANSIONS_A_STEP * (length + 4)):
        if height == 0:
            return best, size
        if height == len(stack):
            break
        height -= 1
        partial = stack[height]
        rest, t, state, depth = partial.rest, partial.t, partial.state, partial.depth
        scratch.walk[depth] = partial.arc
        if _seen(scratch, t << 32 | state, rest):
            continue
        if t == 0 and state == graph.start:
            if rest < best:
                best, size, limit = rest, depth, min(limit, rest + unit)
                for k in range(depth):
                    scratch.path[k] = scratch.walk[k + 1]
            continue
        first, last = exact.into_starts[state], exact.into_starts[state + 1]
        has_epsilons = first < last and exact.into[first] < len(graph.epsilons)
        for turn in range(last - first):
            by_epsilon = has_epsilons and turn == 0
            group = exact.into[first if by_epsilon else last - 1 - turn + has_epsilons]
            low, high = np.int64(graph.starts[group]), np.int64(graph.starts[group + 1])
            before, first_arc, step, bound = t, exact.group_arc[group], 0.0, 0.0
            if not by_epsilon:
                entry = entry_of(sets, rows[t - 1], exact.slot[group]) if t else -1
                if entry < 0:
                    continue
                before, bound = t - 1, sets.weight[entry]
                step = bound - exact.shift
                if len(exact.entry_arc):
                    first_arc, step = exact.entry_arc[entry], -exact.shift
            room, floor = limit - rest - base[before], height
            for piece in range((high - low - 1) // PIECE + 1):
                row = bounds.piece_row[group] + piece
                if high - low > PIECE and bounds.values[top + t, row, lane] * unit + bound > room:
                    continue
                for k in range(low + piece * PIECE, min(high, low + (piece + 1) * PIECE)):
                    least = bounds.values[top + before, graph.source[k], lane] * unit
                    if least + graph.weight[k] * unit + bound > room:
                        continue  # without reading the machine's own costs, which are far from the cache
                    arc = first_arc + exact.place[k]
                    cost = exact.cost[arc] + step
                    if least + cost <= room:
                        height = _stack(
                            stack, floor, height, rest + cost, before, graph.source[k], depth + 1, arc
                        )
    return UNDECIDED, 0


@inline
def _stack(
    stack: Array, floor: int, height: int, rest: float, t: int, state: int, depth: int, arc: int
) -> int:
    """Add a partial path, keeping those from `floor` up in falling order of their arcs."""
    if height == len(stack):
        return height
    at = height
    while at > floor and stack[at - 1].arc < arc:
        stack[at] = stack[at - 1]
        at -= 1
    partial = stack[at]
    partial.rest, partial.t, partial.state, partial.depth, partial.arc = rest, t, state, depth, arc
    return height + 1


@inline
def _seen(scratch: Scratch, node: int, rest: float) -> bool:
    """Tell whether this node was reached before at no greater cost, and otherwise note this visit."""
    visit = scratch.visits[(node * 0x1E3779B97F4A7C15 >> 36) & (len(scratch.visits) - 1)]
    if visit.node == node and visit.search == scratch.searches[0] and visit.rest <= rest:
        return True
    visit.rest, visit.node, visit.search = rest, node, scratch.searches[0]
    return False


@inline
def entry_of(sets: Sets, row: int, slot: int) -> int:
    low, high = sets.starts[row], sets.starts[row + 1]
    while low < high:
        middle = (low + high) >> 1
        if sets.slot[middle] == slot:
            return middle
        low, high = (middle + 1, high) if sets.slot[middle] < slot else (low, middle)
    return -1
