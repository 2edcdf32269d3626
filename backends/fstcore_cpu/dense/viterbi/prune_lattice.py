"""The way back from the bounds: the lattice of all paths that come near an input's best.

The search runs from the last position to the first. For each node (t, q) that it reaches, it keeps
`rest[t][q]`, the exact cost of the best way from there to the end. It adds the link of an arc p -> q only if

    bound[t - 1][p] + cost(arc) + rest[t][q] <= limit

`bound` is never above the best cost from the start, so the left side is never above the cost of the best
path through that arc. The lattice therefore has every path that costs at most `limit`, with the machine's
own costs. If its best path turns out too close to the limit, the search runs again with a higher one.

Best paths, n-best lists and lattices are all read from the result, by the code that serves any lattice.
That adds costs from the start and breaks ties by the documented rule, as every other search does.
"""

import math
from typing import NamedTuple

import numpy as np

from fstcore.arrays import Array
from fstcore.backend.lattice import EPSILON, FINAL, NO_ARC, PENDING
from fstcore.jit import Index, Record, inline, kernel, signed
from fstcore_cpu.dense.viterbi.arc_map import NO_GROUP, ArcMap
from fstcore_cpu.dense.viterbi.bounds import Bounds
from fstcore_cpu.dense.viterbi.quantized import QuantizedFst
from fstcore_cpu.heap import pop_least, push
from fstcore_cpu.interrupts import must_stop
from fstcore_cpu.lattice.active_lattice import FIRST, LAST, ActiveLattice, add_link, find_node, rewind
from fstcore_cpu.lattice.connect import Lattices, connect_and_topsort
from fstcore_cpu.steps import SetArrays
from fstcore_cpu.vectors import highest

#: An input of a tile, and the lattice that is wanted of it.
QUERY = np.dtype(
    [
        ("input", "i8"),  # its number in the batch
        ("lane", "i8"),
        ("first", "i8"),  # its first position in the tile
        ("length", "i8"),
        ("beam", "f8"),  # the lattice must have every path within this of the best
        ("max_links", "i8"),  # the search is abandoned past this many
        ("complete_to", "f8"),  # the result: the lattice has every path up to this cost; NaN if abandoned
    ]
)

# More than float64 rounding can change a sum of costs, as a share of their size.
_ROUNDING = 1e-9


class SweptTile(NamedTuple):
    """A tile of inputs, with its bounds and all that they were made from."""

    fst: QuantizedFst
    arc_map: ArcMap
    sets: SetArrays  # over the swept graph's slots, in costs
    steps: Array  # positions x lanes: the set that each reads
    bounds: Bounds
    unit: float


class BackwardSearch(NamedTuple):
    """One thread's memory for the search of an input."""

    lattice: ActiveLattice  # a node's cost is its `rest`
    queue: Array  # a heap of the nodes still to expand, latest first. Item 0 is its size.
    base: Array  # for each position of the input, the cost that its bounds count from
    near: Array  # room for the arcs and pieces of a group
    control: Array


@kernel
def prune_lattices(
    tile: SweptTile, given: SetArrays, queries: Array, search: BackwardSearch, lattices: Lattices
) -> int:
    """Write the lattice of each query, and return how many there was room for.

    `given` are the inputs' own sets, whose entries the links name.
    """
    lattice, counters = search.lattice, search.lattice.counters[0]
    counters.lattice_nodes = counters.lattice_links = counters.overflow = 0
    for k in range(len(queries)):
        query, used_nodes, used_links = queries[k], counters.lattice_nodes, counters.lattice_links
        lowest, lattices.reached[k] = _lowest_bound(tile, query, search.base)
        shift, links = query.length * tile.arc_map.shift, 0
        # A step rounds off half a unit from its arc and half from its label, on average.
        margin = query.beam + tile.unit * (query.length + 2 * math.sqrt(query.length) + 2)

        # Raise the limit until it lies a whole beam above the best path.
        while True:
            rewind(lattice, LAST + 1, 0)
            limit, query.complete_to = lowest + margin, np.inf
            if lowest < np.inf and _add_links(tile, query, limit, search):
                query.complete_to = limit + shift - _ROUNDING * (abs(lowest) + margin + abs(shift))
            links += counters.links + 1
            if links > query.max_links or must_stop(search.control, 0):
                rewind(lattice, LAST + 1, 0)
                query.complete_to, counters.overflow = np.nan, 0
            if not counters.overflow:
                connect_and_topsort(lattice, given, lattices, k)
            if counters.overflow:
                return k
            lacking = lattices.costs[k] + query.beam - query.complete_to
            if not lacking > 0:
                break
            margin += min(1.001 * lacking + tile.unit, 1.5 * margin + 1)
            counters.lattice_nodes, counters.lattice_links = used_nodes, used_links
    return len(queries)


@inline
def _lowest_bound(tile: SweptTile, query: Record, base: Array) -> tuple[float, int]:
    """Return the bound on an input's best cost, and how many steps some path reads. Fill in `base`."""
    least, arc_map = tile.bounds.least[query.first :, query.lane], tile.arc_map
    base[0] = 0.0
    for t in range(1, query.length + 1):
        if least[t] == highest(tile.fst.weight):
            return np.inf, t - 1
        base[t] = base[t - 1] + least[t - 1] * tile.unit
    lowest = np.inf
    for k in range(len(arc_map.final_rows)):
        lowest = min(lowest, _bound_at_end(tile, query, k))
    return base[query.length] + lowest, query.length


@inline
def _add_links(tile: SweptTile, query: Record, limit: float, search: BackwardSearch) -> bool:
    """Add every link that may lie on a path within `limit`. Tell whether any other was left out."""
    arc_map, lattice, queue, counters = tile.arc_map, search.lattice, search.queue, search.lattice.counters[0]
    queue[0], pruned = 0, False
    for k in range(len(arc_map.final_rows)):
        row, rest = arc_map.final_rows[k], arc_map.final_weights[k]
        through = search.base[query.length] + _bound_at_end(tile, query, k)
        if through <= limit:
            node = _find_or_add_node(arc_map, search, query.length, signed(row), rest)
            add_link(lattice, node, LAST, rest, FINAL - arc_map.final_states[k], PENDING, 0)
        elif through < np.inf:
            pruned = True

    # Nodes are expanded latest first, so a node's `rest` is complete when its turn comes.
    while queue[0] and not counters.overflow and counters.links <= query.max_links:
        if must_stop(search.control, 100 + arc_map.largest_group // 16):
            break
        key = -pop_least(queue, queue[0])
        queue[0] -= 1
        t, state = key >> 32, arc_map.by_rank[key & 0xFFFFFFFF]
        node = _find_or_add_node(arc_map, search, t, state, np.inf)
        if t == 0 and state == tile.fst.start:
            add_link(lattice, FIRST, node, 0.0, NO_ARC, PENDING, 0)

        # Take the state's epsilon group, and then each of its groups whose slot the step reads.
        group, entry = arc_map.epsilon_group[state], EPSILON
        at, last = arc_map.into_starts[state], arc_map.into_starts[state + 1]
        while True:
            if group != NO_GROUP:
                pruned |= _expand_group(tile, query, limit, search, node, group, entry)
            if t == 0:
                break
            at, entry = _next_read(tile, tile.steps[query.first + t, query.lane], at, last)
            if at == last:
                break
            group, at = arc_map.into[at], at + 1
    return pruned


@inline
def _next_read(tile: SweptTile, step: int, at: int, last: int) -> tuple[int, int]:
    """Return the first place in `into[at:last]` whose slot a step reads, or `last`, and the step's entry."""
    into_slot, step_slot = tile.arc_map.into_slot, tile.sets.slot
    entry, last_entry = tile.sets.starts[step], tile.sets.starts[step + 1]
    while at < last:
        entry = _first_at_least(step_slot, entry, last_entry, into_slot[at])
        if entry == last_entry:
            break
        if step_slot[entry] == into_slot[at]:
            return at, entry
        at = _first_at_least(into_slot, at + 1, last, step_slot[entry])
    return last, entry


@inline
def _expand_group(
    tile: SweptTile, query: Record, limit: float, search: BackwardSearch, node: int, group: int, entry: int
) -> bool:
    """Add the links of a group's arcs into a node. Tell whether any that has a path was left out."""
    fst, arc_map = tile.fst, tile.arc_map
    t, rest = signed(search.lattice.nodes[node].position), search.lattice.nodes[node].cost
    # `entry_weight` is what the sweep added to each arc, and `extra` what a path pays beyond its arc.
    before, first_arc, entry_weight, extra, given_entry = t, arc_map.first_arc[group], 0.0, 0.0, entry
    if entry != EPSILON:
        before, entry_weight = t - 1, tile.sets.weight[entry]
        extra = entry_weight - arc_map.shift
        if len(arc_map.entry_arc):  # the input is a plain string, whose step has one entry, at no cost
            first_arc, extra = arc_map.entry_arc[entry], -arc_map.shift
            given_entry = tile.steps[query.first + t, query.lane]
    if entry_weight == np.inf:
        return False

    # `room` is what the start of a path may cost, up to and with this arc.
    never, room = highest(fst.weight), limit - rest - search.base[before]
    room_in_units = signed(min(max((room - entry_weight) / tile.unit, -1.0), never - 1))
    count, pruned = _arcs_within(tile, query, t, before, group, room_in_units, search.near)
    for k in search.near[:count]:
        arc, state = first_arc + arc_map.offset[k], fst.source[k]
        weight = np.float64(arc_map.arc_weights[arc])
        if _bound(tile, query, before, state) * tile.unit + weight + extra > room:
            pruned = True
            continue
        source = _find_or_add_node(arc_map, search, before, signed(state), rest + weight + extra)
        add_link(search.lattice, source, node, weight, arc, given_entry, arc_map.olabel[arc])
    return pruned


@inline
def _arcs_within(
    tile: SweptTile, query: Record, t: int, before: int, group: int, room: int, near: Array
) -> tuple[int, bool]:
    """List in `near` the arcs of a group whose bound, in units, is at most `room`.

    Return how many there are, and whether any other has a path. Each bound is far from the cache, and these
    loops are kept short so that the processor fetches many at a time.
    """
    fst, bounds, never = tile.fst, tile.bounds, highest(tile.fst.weight)
    lane, pruned = np.uint64(query.lane), False
    first, end = np.uint64(fst.group_starts[group]), np.uint64(fst.group_starts[group + 1])
    last = end - np.uint64(tile.arc_map.num_pieces[group])

    # The pieces that may hold such an arc wait at the end of `near`, from `waiting` on.
    column, waiting = bounds.values[query.first + t], len(near)
    for k in range(last, end):
        if column[fst.source[k], lane] <= room:
            waiting -= 1
            near[waiting] = tile.arc_map.first_piece + fst.source[k] - fst.num_states
        elif column[fst.source[k], lane] < never:
            pruned = True

    # Take the group's own arcs, and then those of each such piece.
    column, written, count = bounds.values[query.first + before], bounds.written[query.first + before], 0
    while True:
        for k in range(first, last):
            if written[fst.source[k]]:
                bound = signed(column[fst.source[k], lane]) + signed(fst.weight[k])
                if bound <= room:
                    near[count] = k
                    count += 1
                elif bound < never:
                    pruned = True
        if waiting == len(near):
            return count, pruned
        piece, waiting = near[waiting], waiting + 1
        first, last = np.uint64(fst.group_starts[piece]), np.uint64(fst.group_starts[piece + 1])


@inline
def _find_or_add_node(arc_map: ArcMap, search: BackwardSearch, t: int, state: int, rest: float) -> int:
    """Return the node of a state at position t, and lower its `rest` to this. A new node is queued."""
    lattice, spare = search.lattice, search.lattice.counters[0].nodes
    lattice.keys[spare, 0] = state
    node = find_node(lattice, t)
    if node == spare:
        push(search.queue, search.queue[0], -(t << 32 | arc_map.rank[state]))
        search.queue[0] += 1
    lattice.nodes[node].cost = min(lattice.nodes[node].cost, rest)
    return node


@inline
def _bound(tile: SweptTile, query: Record, t: int, state: Index) -> int:
    """Return a state's bound at position t of an input, in units from that position's base."""
    position, lane = np.uint64(query.first + t), np.uint64(query.lane)
    bound = signed(tile.bounds.values[position, state, lane])
    return bound if tile.bounds.written[position, state] else highest(tile.fst.weight)


@inline
def _bound_at_end(tile: SweptTile, query: Record, k: int) -> float:
    """Return the bound of the kth final state, with its final weight, from the last position's base."""
    bound = _bound(tile, query, query.length, tile.arc_map.final_rows[k])
    return bound * tile.unit + tile.arc_map.final_weights[k] if bound < highest(tile.fst.weight) else np.inf


@inline
def _first_at_least(values: Array, low: int, high: int, wanted: Index) -> int:
    """Return the first place in low:high whose value is at least `wanted`, or `high`. The values increase."""
    while low < high:
        middle = (low + high) >> 1
        if values[np.uint64(middle)] < wanted:
            low = middle + 1
        else:
            high = middle
    return low
