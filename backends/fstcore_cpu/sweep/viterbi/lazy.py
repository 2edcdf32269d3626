"""Lower bounds for one input, from a small part of each step's arcs.

The few best states push through all their arcs. Any other source costs at least as much as the next best
state, which bounds every group at once. Only a group that might come near the best is then read, cheapest
arc first, until no later arc can win. `guided` makes the path exact, whatever the bounds leave loose.
"""

from typing import Any, NamedTuple

import numpy as np

from fstcore.arrays import Array, frozen, owners, stable_order, starts_of
from fstcore.jit import inline, kernel, signed
from fstcore_cpu.steps import Sets, unsigned
from fstcore_cpu.sweep.graph import Graph
from fstcore_cpu.sweep.viterbi.bounds import Bounds
from fstcore_cpu.vectors import prefetch
from fstcore_cpu.workers import Worker

LEADERS = 32
BEAM = 8.0  # in nats. With half as much, the search for the exact path blows up.

_NEVER, _ONE = 0xFFFF, np.uint64(1)
_FAR = 1 << 20  # above any sum of units
_ARRIVAL = np.dtype([("bound", "i4"), ("weight", "i4"), ("group", "u4"), ("state", "u4")], align=True)


class Sorted(NamedTuple):
    """The arcs of a graph in 16-bit units, without those that cannot be taken."""

    starts: Array  # of each group's, which stand cheapest first
    source: Array
    weight: Array
    cheapest: Array  # of each group
    out_starts: Array  # of each state's
    out_group: Array
    out_weight: Array


class Scratch(NamedTuple):
    leaders: Array  # the best states in order, each with its bound above it, and then the next best
    pushed: Array  # for each group, the least through a leader
    arrivals: Array
    near: Array


def blank_scratch(worker: Worker, groups: int) -> Scratch:
    arrays = (("pushed", np.int32), ("arrivals", _ARRIVAL), ("near", np.uint32))
    return Scratch(
        np.zeros(LEADERS + 1, np.int64), *(worker.array(name, groups + 1, kind) for name, kind in arrays)
    )


def sorted_arcs(graph: Graph, num_states: int) -> Sorted:
    usable = np.flatnonzero(graph.weight != _NEVER)
    group = owners(graph.starts.view(np.int64))[usable]
    source = graph.source[usable]
    weight = graph.weight[usable]
    inward, outward = stable_order(group, weight), stable_order(source)
    starts = starts_of(np.bincount(group, minlength=len(graph.target)))
    cheapest = np.full(len(graph.target), _FAR)
    filled = starts[1:] > starts[:-1]
    cheapest[filled] = weight[inward[starts[:-1][filled]]]
    out_starts = starts_of(np.bincount(source, minlength=num_states))
    return Sorted(
        *(
            frozen(starts, np.uint64),
            frozen(source[inward]),
            frozen(weight[inward]),
            frozen(cheapest, np.int32),
        ),
        *(frozen(out_starts, np.uint64), unsigned(group[outward]), frozen(weight[outward])),
    )


@inline
def _rank(leaders: Array, bound: int, state: Any) -> None:
    key, at = bound << 32 | signed(state), LEADERS
    while at and leaders[at - 1] > key:
        leaders[at], at = leaders[at - 1], at - 1
    leaders[at] = key


@inline
def _push(arcs: Sorted, before: Array, leaders: Array, pushed: Array) -> None:
    for group in range(np.uint64(len(pushed))):
        pushed[group] = _FAR
    for key in leaders[:LEADERS]:
        if key >> 32 < _FAR:
            state = np.uint64(key & 0xFFFFFFFF)
            bound = np.int32(before[state])
            for k in range(arcs.out_starts[state], arcs.out_starts[state + _ONE]):
                group = arcs.out_group[k]
                pushed[group] = min(pushed[group], bound + np.int32(arcs.out_weight[k]))


@inline
def _pull(arcs: Sorted, group: Any, before: Array, rest: int, best: int) -> int:
    for k in range(arcs.starts[group], arcs.starts[group + _ONE]):
        weight, bound = signed(arcs.weight[k]), signed(before[arcs.source[k]])
        if rest + weight >= best:
            break
        best = min(best, bound + weight if bound != _NEVER else _FAR)
    return best


@inline
def _bound_groups(
    graph: Graph, arcs: Sorted, sets: Sets, row: int, rest: int, scratch: Scratch
) -> tuple[Any, int]:
    """Fill the arrivals of a step. Return how many there are, and the least that one is known to cost."""
    count, known = np.uint64(0), _FAR
    for entry in range(np.uint64(sets.starts[row]), np.uint64(sets.starts[row + 1])):
        slot, weight = sets.slot[entry], signed(sets.weight[entry])
        weight = weight if weight != _NEVER else _FAR
        for group in range(np.uint64(graph.of_slot[slot]), np.uint64(graph.of_slot[slot + _ONE])):
            exact, arrival = signed(scratch.pushed[group]), scratch.arrivals[count]
            arrival.bound = min(exact, rest + arcs.cheapest[group]) + weight
            arrival.group, arrival.weight, arrival.state = group, weight, graph.target[group]
            count, known = count + _ONE, min(known, exact + weight)
    return count, known


@inline
def _tighten(arcs: Sorted, before: Array, count: Any, rest: int, limit: int, scratch: Scratch) -> None:
    """Pull for the arrivals that may cost no more than the limit."""
    near = np.uint64(0)
    for at in range(count):
        scratch.near[near] = at
        near += np.uint64(scratch.arrivals[at].bound <= limit)
    for at in scratch.near[:near]:
        first = arcs.starts[scratch.arrivals[at].group]
        prefetch(arcs.source, first)
        prefetch(arcs.weight, first)
    for at in scratch.near[:near]:
        arrival = scratch.arrivals[at]
        best = signed(scratch.pushed[arrival.group])
        arrival.bound = _pull(arcs, arrival.group, before, rest, best) + arrival.weight


@kernel
def lazy_bounds(
    graph: Graph, arcs: Sorted, sets: Sets, rows: Array, bounds: Bounds, columns: Array, scratch: Scratch
) -> None:
    """Fill the one lane of `bounds`, whose values are `columns`. A finite bound does not prove a path."""
    leaders, beam = scratch.leaders, signed(BEAM / bounds.unit)
    for t in range(len(rows) + 1):
        before, after = columns[t - 1], columns[t]
        for row in range(np.uint64(bounds.states)):
            after[row] = _NEVER
        for row in range(np.uint64(bounds.states), np.uint64(len(after))):  # no piece is ruled out
            after[row] = 0
        base, rest, count = leaders[0] >> 32, leaders[LEADERS] >> 32, np.uint64(0)
        if t:
            _push(arcs, before, leaders, scratch.pushed)
            count, known = _bound_groups(graph, arcs, sets, rows[t - 1], rest, scratch)
            _tighten(arcs, before, count, rest, known + beam, scratch)
        for at in range(LEADERS + 1):
            leaders[at] = _FAR << 32
        if t == 0:
            after[graph.start], leaders[0] = 0, graph.start
        worst = _FAR
        for at in range(count):
            arrival = scratch.arrivals[at]
            if arrival.bound < _FAR:
                bound = min(arrival.bound - base, _NEVER >> 1)
                after[arrival.state] = min(signed(after[arrival.state]), bound)
                if bound < worst:
                    _rank(leaders, bound, arrival.state)
                    worst = leaders[LEADERS] >> 32
        bounds.least[t, 0] = min(leaders[0] >> 32, _NEVER)
