"""Viterbi for one input at a time, in float64 (the paper's Algorithm 1):

    score[t][q] = min over arcs p -> q of (score[t - 1][p] + cost(arc)) + cost[t][label(arc)]

and then the same over epsilon arcs within position t. Nothing is pruned or rounded. Arcs are tried in order
of number, epsilons last, and only a strictly lower score replaces a back-pointer, which is the tie rule.
"""

from typing import Any, NamedTuple

import numpy as np

from fstcore.arrays import Array
from fstcore.backend import Batch, BestPaths
from fstcore.jit import inline, kernel
from fstcore_cpu.dense.graph import Graph
from fstcore_cpu.steps import Sets
from fstcore_cpu.vectors import is_set
from fstcore_cpu.workers import Worker

_ONE, _TWO, _THREE, _FOUR, _EIGHT = map(np.uint64, (1, 2, 3, 4, 8))
_NO_STATE = np.uint32(0xFFFFFFFF)


class _Trellis(NamedTuple):
    """The scores of two positions, and a log of the best arc of every group that was read.

    A state's last improvement at a position is its back-pointer.
    """

    scores: Array  # 2 x states
    states: Array  # the state that each arc improved, or _NO_STATE
    arcs: Array
    ends: Array  # position t has the items ends[t]:ends[t + 1]
    path: Array  # the best path's arcs, from last to first


def best_paths(
    worker: Worker, graph: Graph, num_states: int, batch: Batch, inputs: Array, row_groups: Array
) -> BestPaths:
    """Return the paths of some inputs of a batch. `row_groups` has the number of groups of each set."""
    paths, sets = BestPaths.blank(len(inputs)), Sets.of(batch.sets)
    for k, i in enumerate(inputs.tolist()):
        rows = batch.rows_of(i)
        positions = len(rows) + 1
        size = int(row_groups[rows].sum()) + positions * len(graph.epsilons) + 1
        trellis = worker.kept.get("trellis")
        if trellis is None or len(trellis.states) < size or len(trellis.ends) <= positions:
            trellis = worker.kept["trellis"] = _Trellis(
                worker.array("scores", (2, num_states), np.float64),
                worker.array("improved states", 2 * size, np.uint32),
                worker.array("improving arcs", 2 * size, np.uint32),
                np.empty(2 * positions, np.int64),
                worker.array("path", 2 * size, np.int64),
            )
        paths.costs[k], paths.reached[k], num_arcs = _viterbi(graph, sets, rows, trellis, worker.stop)
        paths.arcs[k] = trellis.path[:num_arcs][::-1].copy()
    return paths


@kernel
def _viterbi(graph: Graph, sets: Sets, rows: Array, trellis: _Trellis, stop: Array) -> tuple[float, int, int]:
    """Return the best cost, the number of steps that some path reads, and the number of the path's arcs."""
    size = trellis.ends[0] = 0
    for t in range(len(rows) + 1):
        before, after = trellis.scores[(t + 1) % 2], trellis.scores[t % 2]
        for state in range(len(after)):
            after[state] = np.inf
        if t == 0:
            after[graph.start] = 0.0
        else:
            is_alive = False
            for entry in range(sets.starts[rows[t - 1]], sets.starts[rows[t - 1] + 1]):
                slot = sets.slot[entry]
                for group in range(graph.of_slot[slot], graph.of_slot[slot + 1]):
                    cost, arc = best_arc(graph, before, group, sets.weight[entry])
                    is_alive |= _relax(trellis, size, after, graph.target[group], cost, arc)
                    size += 1
            if not is_alive or is_set(stop):
                return np.inf, t - 1, 0
        for group in graph.epsilons:
            cost, arc = best_arc(graph, after, group, 0.0)
            _relax(trellis, size, after, graph.target[group], cost, arc)
            size += 1
        trellis.ends[t + 1] = size
    cost, num_arcs = _trace_back(graph, trellis, len(rows))
    return cost, len(rows), num_arcs


@inline
def best_arc(graph: Graph, scores: Array, group: Any, label_cost: float) -> tuple[float, Any]:
    """Return the best cost through a group, its label's cost included, and the first arc that has it.

    The label's cost is added before costs are compared, since rounding can make a tie of two that differed.
    Comparing eight arcs at a time with the best so far keeps the chain of dependent instructions short.
    """
    k, stop = graph.starts[group], graph.starts[group + 1]
    best, arc = np.inf, k
    if k + _EIGHT <= stop:
        while k + _EIGHT <= stop:
            least = (
                min(_least_of_four(graph, scores, k), _least_of_four(graph, scores, k + _FOUR)) + label_cost
            )
            arc = k if least < best else arc
            best = min(best, least)
            k += _EIGHT
        while _through(graph, scores, arc) + label_cost != best:
            arc += _ONE
    while k < stop:
        cost = _through(graph, scores, k) + label_cost
        arc = k if cost < best else arc
        best = min(best, cost)
        k += _ONE
    return best, arc


@inline
def _least_of_four(graph: Graph, scores: Array, k: Any) -> Any:
    left = min(_through(graph, scores, k), _through(graph, scores, k + _ONE))
    return min(left, min(_through(graph, scores, k + _TWO), _through(graph, scores, k + _THREE)))


@inline
def _through(graph: Graph, scores: Array, k: Any) -> Any:
    return scores[graph.source[k]] + graph.weight[k]


@inline
def _relax(trellis: _Trellis, at: int, scores: Array, state: Any, cost: float, arc: Any) -> bool:
    """Lower a state's score if `cost` is less, and tell whether it was. Write item `at` of the log.

    There is no branch, and no address depends on the cost, so the processor can start on the next group.
    """
    is_better = cost < scores[state]
    trellis.states[np.uint64(at)], trellis.arcs[np.uint64(at)] = state if is_better else _NO_STATE, arc
    scores[state] = min(scores[state], cost)
    return is_better


@inline
def _trace_back(graph: Graph, trellis: _Trellis, length: int) -> tuple[float, int]:
    """Write the best path into `trellis.path`. Return its cost and its number of arcs."""
    best, state = np.inf, np.uint32(0)
    for k in range(len(graph.final_states)):
        cost = trellis.scores[length % 2, graph.final_states[k]] + graph.final_weights[k]
        if cost < best:
            best, state = cost, graph.final_states[k]
    num_epsilons = np.int64(graph.starts[len(graph.epsilons)])
    t, at, size = length, trellis.ends[length + 1] - 1, 0
    while at >= 0 and best < np.inf:
        if trellis.states[np.uint64(at)] == state:
            arc = trellis.path[size] = trellis.arcs[at]
            state, size = graph.source[arc], size + 1
            if arc >= num_epsilons:
                at, t = trellis.ends[t], t - 1
        at -= 1
    return best, size
