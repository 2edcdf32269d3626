"""Lower bounds for one input, from a small part of each step's arcs.

The few best states push through all their arcs. Any other source costs at least as much as the next best
state, which bounds every group at once. Only a group that might come near the best is then read, cheapest
arc first, until no later arc can win. `guided` makes the path exact, whatever the bounds leave loose.
"""

from typing import Any, NamedTuple

import numpy as np

from fstcore.arrays import Array, frozen, owners, stable_order, starts_of
from fstcore.jit import inline, kernel
from fstcore_cpu.steps import Sets, unsigned
from fstcore_cpu.sweep.graph import Graph
from fstcore_cpu.sweep.viterbi.bounds import Bounds

LEADERS = 16
BEAM = 8.0  # in nats. With half as much, the search for the exact path blows up.

_NEVER, _ONE = 0xFFFF, np.uint64(1)
_FAR = 1 << 20  # above any sum of units


class Sorted(NamedTuple):
    """The arcs of a graph in 16-bit units, without those that cannot be taken."""

    starts: Array  # of each group's, which stand cheapest first
    source: Array
    weight: Array
    cheapest: Array  # of each group
    out_starts: Array  # of each state's
    out_group: Array
    out_weight: Array


def sorted_arcs(graph: Graph, num_states: int) -> Sorted:
    usable = np.flatnonzero(graph.weight != _NEVER)
    group, source, weight = (
        owners(graph.starts.view(np.int64))[usable],
        graph.source[usable],
        graph.weight[usable],
    )
    inward, outward = stable_order(group, weight), stable_order(source)
    starts, cheapest = (
        starts_of(np.bincount(group, minlength=len(graph.target))),
        np.full(len(graph.target), _FAR),
    )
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
    """Insert a state into the list of the best, which is in order and packs each bound above its state."""
    key, at = bound << 32 | np.int64(state), LEADERS
    while at and leaders[at - 1] > key:
        leaders[at], at = leaders[at - 1], at - 1
    leaders[at] = key


@inline
def _push(arcs: Sorted, before: Array, leaders: Array, pushed: Array) -> None:
    for group in range(len(pushed)):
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
        weight, bound = np.int64(arcs.weight[k]), np.int64(before[arcs.source[k]])
        if rest + weight >= best:
            break
        best = min(best, bound + weight if bound != _NEVER else _FAR)
    return best


@kernel
def lazy_bounds(
    graph: Graph,
    arcs: Sorted,
    sets: Sets,
    rows: Array,
    bounds: Bounds,
    columns: Array,
    scratch: tuple[Array, Array],
) -> None:
    """Fill the one lane of `bounds`, whose values are also given as `columns`.

    A finite bound proves nothing.
    """
    (leaders, pushed), beam = scratch, np.int64(BEAM / bounds.unit)
    for t in range(len(rows) + 1):
        before, after = columns[t - 1], columns[t]
        for row in range(len(after)):
            after[row] = _NEVER if row < bounds.states else 0
        if t:
            _push(arcs, before, leaders, pushed)
        base, rest = leaders[0] >> 32, leaders[LEADERS] >> 32
        for at in range(LEADERS + 1):
            leaders[at] = _FAR << 32
        if t == 0:
            after[graph.start] = 0
            _rank(leaders, 0, graph.start)
        known, worst = _FAR, _FAR
        for entry in range(sets.starts[rows[t - 1]], sets.starts[rows[t - 1] + 1]) if t else range(0):
            slot, weight = sets.slot[entry], np.int64(sets.weight[entry])
            for group in range(np.uint64(graph.of_slot[slot]), np.uint64(graph.of_slot[slot + _ONE])):
                exact = np.int64(pushed[group])
                bound = min(exact, rest + arcs.cheapest[group])
                if bound + weight <= known + beam:
                    bound = _pull(arcs, group, before, rest, exact)
                    known = min(known, bound + weight)
                if bound < _FAR and weight != _NEVER:
                    bound, state = min(bound + weight - base, _NEVER >> 1), graph.target[group]
                    after[state] = min(after[state], bound)
                    if bound < worst:
                        _rank(leaders, bound, state)
                        worst = leaders[LEADERS] >> 32
        bounds.least[t, 0] = min(leaders[0] >> 32, _NEVER)
