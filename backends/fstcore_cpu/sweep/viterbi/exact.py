"""Viterbi for one input at a time, in float64 (Algorithm 1).

A step has two halves: `relax` finds the best arc of each group, and `settle` gives each state its best group.
"""

from typing import Any, NamedTuple

import numpy as np

from fstcore.arrays import Array
from fstcore.jit import inline, kernel
from fstcore_cpu.steps import Sets
from fstcore_cpu.sweep.graph import Graph
from fstcore_cpu.vectors import is_set

_ONE, _TWO, _THREE, _FOUR, _BLOCK = map(np.uint64, (1, 2, 3, 4, 8))


class BackPointers(NamedTuple):
    """Every improvement of a state, in order. A state's last one at a position is its back-pointer."""

    states: Array
    arcs: Array
    ends: Array  # position t has the improvements ends[t]:ends[t + 1]


class Candidates(NamedTuple):
    """The best cost and arc of each group of a step."""

    costs: Array
    arcs: Array


@inline
def _through(graph: Graph, scores: Array, k: Any) -> Any:
    return scores[graph.source[k]] + graph.weight[k]


@inline
def _least_of_four(graph: Graph, scores: Array, k: Any) -> Any:
    left = min(_through(graph, scores, k), _through(graph, scores, k + _ONE))
    return min(left, min(_through(graph, scores, k + _TWO), _through(graph, scores, k + _THREE)))


@inline
def best_arc(graph: Graph, scores: Array, group: Any) -> tuple[float, Any]:
    """Return the best cost through a group, and the first arc that has it.

    Comparing whole blocks with the best so far keeps the chain of dependent instructions short.
    """
    k, stop = graph.starts[group], graph.starts[group + 1]
    best, arc = np.inf, k
    if k + _BLOCK <= stop:
        while k + _BLOCK <= stop:
            least = min(_least_of_four(graph, scores, k), _least_of_four(graph, scores, k + _FOUR))
            arc = k if least < best else arc
            best = min(best, least)
            k += _BLOCK
        while _through(graph, scores, arc) != best:
            arc += _ONE
    while k < stop:
        cost = _through(graph, scores, k)
        arc = k if cost < best else arc
        best = min(best, cost)
        k += _ONE
    return best, arc


@inline
def relax(graph: Graph, sets: Sets, row: int, scores: Array, found: Candidates) -> None:
    """Fill `found` for the groups of a step that this process sweeps."""
    at = 0
    for entry in range(sets.starts[row], sets.starts[row + 1]):
        slot = sets.slot[entry]
        at -= graph.of_slot[slot]
        for group in range(graph.first[slot], graph.last[slot]):
            cost, found.arcs[at + group] = best_arc(graph, scores, group)
            found.costs[at + group] = cost + sets.weight[entry]
        at += graph.of_slot[slot + 1]


@inline
def _improve(scores: Array, pointers: BackPointers, size: int, state: Any, cost: float, arc: Any) -> Any:
    pointers.states[np.uint64(size)], pointers.arcs[np.uint64(size)] = state, arc
    better = cost < scores[state]
    scores[state] = min(scores[state], cost)
    return size + better


@inline
def settle(
    graph: Graph, sets: Sets, rows: Array, t: int, found: Candidates, scores: Array, pointers: BackPointers
) -> Any:
    """Make `scores` those of position t, and tell whether any state is alive."""
    for state in range(len(scores)):
        scores[state] = np.inf
    if t == 0:
        size = pointers.ends[0] = 0
        scores[graph.start] = 0.0
    else:
        size, at = pointers.ends[t], np.uint64(0)
        for entry in range(sets.starts[rows[t - 1]], sets.starts[rows[t - 1] + 1]):
            slot = sets.slot[entry]
            for state in graph.target[graph.of_slot[slot] : graph.of_slot[slot + 1]]:
                size = _improve(scores, pointers, size, state, found.costs[at], found.arcs[at])
                at += _ONE
    for group in graph.epsilons:
        cost, arc = best_arc(graph, scores, group)
        size = _improve(scores, pointers, size, graph.target[group], cost, arc)
    pointers.ends[t + 1] = size
    return t == 0 or size > pointers.ends[t]


@inline
def trace(graph: Graph, scores: Array, pointers: BackPointers, length: int, path: Array) -> tuple[float, int]:
    """Write the best path's arcs from last to first. Return its cost and how many there are."""
    best, state = np.inf, np.uint32(0)
    for k in range(len(graph.final_states)):
        cost = scores[graph.final_states[k]] + graph.final_weights[k]
        if cost < best:
            best, state = cost, graph.final_states[k]
    num_epsilons = np.int64(graph.starts[len(graph.epsilons)])
    at, size = pointers.ends[length + 1] - 1, 0
    while at >= 0 and best < np.inf:
        if pointers.states[np.uint64(at)] == state:
            arc = path[size] = pointers.arcs[at]
            state, size = graph.source[arc], size + 1
            if arc >= num_epsilons:
                at, length = pointers.ends[length], length - 1
        at -= 1
    return best, size


@kernel
def viterbi(
    graph: Graph,
    sets: Sets,
    rows: Array,
    scores: Array,
    found: Candidates,
    pointers: BackPointers,
    path: Array,
    stop: Array,
) -> tuple[float, int]:
    """Return the best cost and the size of its path, or inf and the number of steps that some path reads."""
    for t in range(len(rows) + 1):
        if t:
            relax(graph, sets, rows[t - 1], scores, found)
        if not settle(graph, sets, rows, t, found, scores, pointers) or is_set(stop):
            return np.inf, t - 1
    cost, size = trace(graph, scores, pointers, len(rows), path)
    return cost, size if cost < np.inf else len(rows)
