"""Viterbi for one input at a time, in float64 (the paper's Algorithm 1):

    score[t][q] = min over arcs p -> q of (score[t - 1][p] + cost(arc)) + cost[t][label(arc)]

and then the same over epsilon arcs within position t. Nothing is pruned or rounded.

A step goes one of two ways, whichever visits fewer arcs. It *pulls* through every arc of its labels, in order
of number and with epsilons last, so replacing only on a strictly lower score keeps the tie rule. Or, after a
rare word has left few states alive, it *pushes* through the arcs that leave those, and compares arc numbers.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from fstcore.arrays import Array, total
from fstcore.backend import Batch, BestPaths
from fstcore.fst import Fst
from fstcore.jit import Index, inline, kernel, signed, specialised
from fstcore_cpu.dense.cost_model import GROUP_VISITS
from fstcore_cpu.dense.graph import DenseFst
from fstcore_cpu.interrupts import must_stop
from fstcore_cpu.outcome import Part
from fstcore_cpu.plan import MAX_REARRANGED_ARCS
from fstcore_cpu.stats import MachineStats
from fstcore_cpu.steps import SetArrays
from fstcore_cpu.token_passing.index import ARC, STATE, arcs_by_source
from fstcore_cpu.workers import Worker

_ONE, _TWO, _THREE, _FOUR, _EIGHT = map(np.uint64, (1, 2, 3, 4, 8))
_NO_STATE = np.uint32(0xFFFFFFFF)
# An arc takes this many times longer to push than to pull.
_PUSH_VISITS = 4
#: The states and arcs of an `ArcIndex`. If they are empty, no step pushes.
_Leaving = tuple[Array, Array]


class _Trellis(NamedTuple):
    """The scores of two positions, and a log of arcs. A state's last at a position is its back-pointer."""

    scores: Array  # 2 x states
    states: Array  # the state that each logged arc improved, or _NO_STATE
    arcs: Array
    ends: Array  # position t has the items ends[t]:ends[t + 1]
    item_of: Array  # for pushing: each state's item at this position, and each slot's cost at this step
    slot_costs: Array
    matches: Array
    path: Array  # the best path's arcs, from last to first
    control: Array


class ExactViterbi:
    def __init__(self, fst: Fst, graph: DenseFst, machine: MachineStats) -> None:
        self._fst, self._graph, self._machine = fst, graph, machine
        self._kernels: dict[bool, Callable[..., tuple[float, int, int]]] = {}

    def decode_span(self, worker: Worker, first: int, last: int, batch: Batch, pushes: bool) -> list[Part]:
        """Return the best paths of inputs first:last."""
        fst, sets, stats = self._fst, SetArrays.of(batch.sets), self._machine.of_sets(batch.sets)
        costs, reached, paths = np.empty(last - first), np.empty(last - first, int), []
        for i in range(first, last):
            rows = batch.rows_of(i)
            size = total(stats.groups[rows]) + (len(rows) + 1) * len(self._graph.epsilons) + 1
            trellis = worker.kept.get("trellis")
            if trellis is None or len(trellis.states) < size or len(trellis.ends) <= len(rows) + 1:
                trellis = worker.kept["trellis"] = _Trellis(
                    worker.array("scores", (2, fst.num_states), np.float64),
                    worker.array("improved states", 2 * size, np.uint32),
                    worker.array("improving arcs", 2 * size, np.uint32),
                    np.empty(2 * len(rows) + 2, np.int64),
                    worker.array("item of", fst.num_states, np.int64),
                    np.full(len(fst.labels), np.inf),
                    worker.array("matches", min(fst.num_arcs, MAX_REARRANGED_ARCS) + 1, np.uint32),
                    worker.array("path", 2 * size, np.int64),
                    worker.control,
                )
            if pushes not in self._kernels:
                leaving = np.zeros(0, STATE), np.zeros(0, ARC)
                leaving = arcs_by_source(fst, False, fst.labels == 0, len(fst.labels)) if pushes else leaving
                compiled = specialised(_viterbi, self._graph, leaving, sets, stats.visits, rows, trellis)
                self._kernels[pushes] = partial(compiled, self._graph, leaving)
            search = self._kernels[pushes]
            costs[i - first], reached[i - first], num_arcs = search(sets, stats.visits, rows, trellis)
            paths.append(trellis.path[:num_arcs][::-1].copy())
        return [(slice(first, last), BestPaths(costs, reached, paths))]


@kernel
def _viterbi(
    graph: DenseFst, leaving: _Leaving, sets: SetArrays, visits: Array, rows: Array, trellis: _Trellis
) -> tuple[float, int, int]:
    """Return the best cost, the number of steps that some path reads, and the number of the path's arcs.

    `visits` has the work of pulling through each row.
    """
    size = trellis.ends[0] = 0
    for t in range(len(rows) + 1):
        before, after = trellis.scores[(t + 1) % 2], trellis.scores[t % 2]
        if t > 2 and 8 * (trellis.ends[t - 1] - trellis.ends[t - 2]) < len(after):
            for state in trellis.states[trellis.ends[t - 2] : trellis.ends[t - 1]]:
                after[min(state, np.uint32(len(after) - 1))] = np.inf  # the few that it last held
        else:
            for k in range(len(after)):
                after[k] = np.inf
        if t == 0:
            after[graph.start] = 0.0
        else:
            first, last, work = sets.starts[rows[t - 1]], sets.starts[rows[t - 1] + 1], visits[rows[t - 1]]
            if len(leaving[0]) and _pushing_pays(leaving[0], trellis, t, graph.start, work):
                size = _push_step(graph, leaving, sets, rows[t - 1], trellis, t)
                is_alive = size > trellis.ends[t]
            else:
                is_alive = False
                for entry in range(first, last):
                    slot = sets.slot[entry]
                    for group in range(graph.of_slot[slot], graph.of_slot[slot + 1]):
                        cost, arc = best_arc(graph, before, group, sets.weight[entry])
                        is_alive |= _relax(trellis, size, after, graph.target[group], cost, arc)
                        size += 1
            if not is_alive or must_stop(trellis.control, work):
                return np.inf, t - 1, 0
        for group in graph.epsilons:
            cost, arc = best_arc(graph, after, group, 0.0)
            _relax(trellis, size, after, graph.target[group], cost, arc)
            size += 1
        trellis.ends[t + 1] = size
    cost, num_arcs = _trace_back(graph, trellis, len(rows))
    return cost, len(rows), num_arcs


@inline
def _pushing_pays(states: Array, trellis: _Trellis, t: int, start: int, pulling: int) -> bool:
    """Tell whether the arcs that leave position t - 1 take less work than `pulling`."""
    arcs = signed(states[start + 1].first - states[start].reading) if t == 1 else 0
    for state in trellis.states[trellis.ends[t - 1] : trellis.ends[t]]:
        if state != _NO_STATE:
            arcs += signed(states[state + _ONE].first - states[state].reading) + GROUP_VISITS
            if _PUSH_VISITS * arcs > pulling:
                return False
    return _PUSH_VISITS * arcs <= pulling


@inline
def _push_step(
    graph: DenseFst, leaving: _Leaving, sets: SetArrays, row: int, trellis: _Trellis, t: int
) -> int:
    """Fill position t from the live states before it. Return the log's size."""
    (states, arcs), size, first, last = leaving, trellis.ends[t], sets.starts[row], sets.starts[row + 1]
    before, after = trellis.scores[(t + 1) % 2], trellis.scores[t % 2]
    for entry in range(first, last):
        trellis.slot_costs[sets.slot[entry]] = sets.weight[entry]
    for at in range(trellis.ends[t - 1] - (t == 1), trellis.ends[t]):  # the start state is in no log
        source = trellis.states[at] if at >= 0 else np.uint32(graph.start)
        if source == _NO_STATE:
            continue
        # Few of its arcs have a label of this step. Listing those first takes no branch.
        count = np.uint64(0)
        for k in range(states[source].reading, states[source + _ONE].first):
            trellis.matches[count] = k
            count += np.uint64(trellis.slot_costs[arcs[k].slot] < np.inf)
        for k in trellis.matches[:count]:
            arc = arcs[k]
            cost = before[source] + arc.cost + trellis.slot_costs[arc.slot]
            if after[arc.target] == np.inf:
                trellis.item_of[arc.target], trellis.states[size], size = size, arc.target, size + 1
            item = np.uint64(trellis.item_of[arc.target])
            if cost < after[arc.target] or (cost == after[arc.target] and arc.number < trellis.arcs[item]):
                after[arc.target], trellis.arcs[item] = cost, arc.number
    for slot in sets.slot[first:last]:
        trellis.slot_costs[slot] = np.inf
    return size


@inline
def best_arc(graph: DenseFst, scores: Array, group: Index, label_cost: float) -> tuple[float, Any]:
    """Return the best cost through a group, its label's cost included, and the first arc that has it.

    The label's cost is added before costs are compared, since rounding can make a tie of two that differed.
    Comparing eight arcs at a time with the best so far keeps the chain of dependent instructions short.
    """
    k, stop = graph.starts[group], graph.starts[group + 1]
    best, arc = np.inf, k
    if k + _EIGHT <= stop:
        while k + _EIGHT <= stop:
            least = min(_least_of_four(graph, scores, k), _least_of_four(graph, scores, k + _FOUR))
            least += label_cost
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
def _least_of_four(graph: DenseFst, scores: Array, k: Index) -> Any:
    left = min(_through(graph, scores, k), _through(graph, scores, k + _ONE))
    return min(left, min(_through(graph, scores, k + _TWO), _through(graph, scores, k + _THREE)))


@inline
def _through(graph: DenseFst, scores: Array, k: Index) -> Any:
    return scores[graph.source[k]] + graph.weight[k]


@inline
def _relax(trellis: _Trellis, at: int, scores: Array, state: Index, cost: float, arc: Index) -> bool:
    """Lower a state's score if `cost` is less, and tell whether it was. Write item `at` of the log.

    There is no branch, and no address depends on the cost, so the processor can start on the next group.
    """
    is_better = cost < scores[state]
    trellis.states[np.uint64(at)], trellis.arcs[np.uint64(at)] = state if is_better else _NO_STATE, arc
    scores[state] = min(scores[state], cost)
    return is_better


@inline
def _trace_back(graph: DenseFst, trellis: _Trellis, length: int) -> tuple[float, int]:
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
