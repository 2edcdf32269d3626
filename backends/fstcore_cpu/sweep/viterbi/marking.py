"""The part of an input's trellis that is near its best path, found from the end under the lower bounds."""

from typing import Any, NamedTuple

import numpy as np

from fstcore.arrays import Array
from fstcore.backend.lattice import EPSILON, FINAL, HANDED, NO_ARC
from fstcore.jit import inline, kernel, signed
from fstcore_cpu.heap import pop_least, push
from fstcore_cpu.lattices.graph import FIRST, LAST, Lattices, Met, add_link, begin, find_node, keep
from fstcore_cpu.steps import Sets
from fstcore_cpu.sweep.graph import Graph
from fstcore_cpu.sweep.viterbi.bounds import PIECE, Bounds
from fstcore_cpu.sweep.viterbi.guided import Exact, entry_of, lowest_bound

#: Where an input stands in its tile, and how far past its lowest bound to look. The kernel gives back a cost
#: up to which its lattice has every path.
REQUEST = np.dtype([("top", "i8"), ("lane", "i8"), ("length", "i8"), ("beam", "f8"), ("complete_to", "f8")])


class Original(NamedTuple):
    """What a lattice says in terms of the machine itself, and not of the graph that was swept."""

    sets: Sets
    entry: Array  # of each swept entry
    olabel: Array
    final_states: Array
    rank: Array  # of each swept state, in the order of the epsilons
    by_rank: Array


class Swept(NamedTuple):
    graph: Graph
    exact: Exact
    sets: Sets
    rows: Array
    bounds: Bounds
    base: Array  # scratch for each position


@kernel
def mark_lattices(
    swept: Swept, original: Original, requests: Array, met: Met, heap: Array, kept: Lattices
) -> int:
    """Write the lattice of each request, and return how many there was room for."""
    tally = met.tally[0]
    tally.kept_nodes = tally.kept_links = tally.short_of = 0
    for k in range(len(requests)):
        request = requests[k]
        begin(met)
        lowest, kept.reached[k] = lowest_bound(
            swept.graph, swept.bounds, request.top, request.lane, request.length, swept.base
        )
        request.complete_to = np.inf
        if lowest < np.inf and _mark(swept, original, request, lowest + request.beam, met, heap):
            request.complete_to = lowest + request.beam + request.length * swept.exact.shift - 1e-7
        if not tally.short_of:
            keep(met, original.sets, kept, k)
        if tally.short_of:
            return k
    return len(requests)


@inline
def _source(original: Original, met: Met, heap: Array, t: int, state: int, rest: float) -> int:
    """Return a node, whose cost is the best from there to the end. A new one waits to be walked back from."""
    spare = met.tally[0].nodes
    met.keys[spare, 0] = state
    node = find_node(met, t)
    if node == spare:
        push(heap, heap[0], -(t << 32 | original.rank[state]))
        heap[0] += 1
    met.nodes[node].cost = min(met.nodes[node].cost, rest)
    return node


@inline
def _mark(swept: Swept, original: Original, request: Any, limit: float, met: Met, heap: Array) -> bool:
    """Add every link that may lie on a path of at most this cost, and tell whether any was left out."""
    graph, exact, sets, bounds, base = swept.graph, swept.exact, swept.sets, swept.bounds, swept.base
    top, lane, length, unit, cut = request.top, request.lane, request.length, swept.bounds.unit, False
    heap[0] = 0  # its size
    for k in range(len(graph.final_states)):
        bound, rest = bounds.values[top + length, graph.final_states[k], lane], graph.final_weights[k]
        if bound != bounds.never and base[length] + bound * unit + rest <= limit:
            source = _source(original, met, heap, length, signed(graph.final_states[k]), rest)
            add_link(met, source, LAST, rest, FINAL - original.final_states[k], HANDED, 0)
        elif bound != bounds.never:
            cut = True
    while heap[0] and not met.tally[0].short_of:
        key = -pop_least(heap, heap[0])
        heap[0] -= 1
        t, state = key >> 32, original.by_rank[key & 0xFFFFFFFF]
        node = _source(original, met, heap, t, state, np.inf)
        rest = met.nodes[node].cost
        if t == 0 and state == graph.start:
            add_link(met, FIRST, node, 0.0, NO_ARC, HANDED, 0)
        for group in exact.into[exact.into_starts[state] : exact.into_starts[state + 1]]:
            before, first_arc, step, bound, own_entry = t, exact.group_arc[group], 0.0, 0.0, EPSILON
            if group >= len(graph.epsilons):
                entry = entry_of(sets, swept.rows[top + t, lane], exact.slot[group]) if t else -1
                if entry < 0 or sets.weight[entry] == np.inf:
                    continue
                before, bound, own_entry = t - 1, sets.weight[entry], original.entry[entry]
                step = bound - exact.shift
                if len(exact.entry_arc):
                    first_arc, step = exact.entry_arc[entry], -exact.shift
            low = signed(graph.starts[group])
            high = signed(graph.starts[group + 1])
            room = limit - rest - base[before]
            for piece in range((high - low - 1) // PIECE + 1):
                least = (
                    bounds.values[top + t, bounds.piece_row[group] + piece, lane] if high - low > PIECE else 0
                )
                if least == bounds.never or least * unit + bound > room:
                    cut |= least != bounds.never
                    continue
                for k in range(low + piece * PIECE, min(high, low + (piece + 1) * PIECE)):
                    least = bounds.values[top + before, graph.source[k], lane]
                    never = least == bounds.never or graph.weight[k] == bounds.never
                    if never or least * unit + graph.weight[k] * unit + bound > room:
                        cut |= not never
                        continue
                    arc = first_arc + exact.place[k]
                    if least * unit + exact.cost[arc] + step > room:
                        cut = True
                        continue
                    source = _source(
                        original, met, heap, before, signed(graph.source[k]), rest + exact.cost[arc] + step
                    )
                    add_link(
                        met, source, node, np.float64(exact.cost[arc]), arc, own_entry, original.olabel[arc]
                    )
    return cut
