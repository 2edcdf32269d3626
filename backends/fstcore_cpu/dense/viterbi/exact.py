"""Viterbi for one input at a time, in float64 (the paper's Algorithm 1):

    score[t][q] = min over arcs p -> q of (score[t - 1][p] + cost(arc)) + cost[t][label(arc)]

and then the same over epsilon arcs within position t. Nothing is pruned or rounded.

A step goes one of two ways, whichever visits fewer arcs. It *pulls* through every arc of its labels, in order
of number and with epsilons last, so replacing only on a strictly lower score keeps the tie rule. Or, after a
rare word has left few states alive, it *pushes* through the arcs that leave those, and compares arc numbers.

An input whose log of back-pointers would pass the memory budget is searched a stretch at a time.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from fstcore.arrays import Array, starts_of, total
from fstcore.backend import Batch, BestPaths
from fstcore.fst import Fst
from fstcore.jit import Index, inline, kernel, signed, specialised
from fstcore_cpu.checkpoints import Checkpoint, stretches_backward
from fstcore_cpu.dense.cost_model import GROUP_VISITS
from fstcore_cpu.dense.graph import DenseFst
from fstcore_cpu.interrupts import must_stop
from fstcore_cpu.outcome import Part
from fstcore_cpu.plan import MAX_REARRANGED_ARCS
from fstcore_cpu.stats import MachineStats, SetStats
from fstcore_cpu.steps import SetArrays
from fstcore_cpu.token_passing.index import ARC, STATE, arcs_by_source
from fstcore_cpu.workers import Worker

_ONE, _TWO, _THREE, _FOUR, _EIGHT = map(np.uint64, (1, 2, 3, 4, 8))
_NO_STATE = np.uint32(0xFFFFFFFF)
# An arc takes this many times longer to push than to pull.
_PUSH_VISITS = 4
# What an item of the log takes at most: its state and its arc, and a position's end.
_ITEM_BYTES = 16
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


#: Some rows of an input, the state in which the path is to end, and whether the rows go on from scores that
#: are already at position 0, and not from the start state.
_Stretch = tuple[Array, int, bool]
# In place of that state: whichever final one is best, or none, since no path is wanted yet.
_BEST_FINAL, _NO_PATH = -1, -2


class ExactViterbi:
    def __init__(self, fst: Fst, graph: DenseFst, machine: MachineStats, memory_budget: int) -> None:
        self._fst, self._graph, self._machine, self._budget = fst, graph, machine, memory_budget
        self._kernels: dict[bool, Callable[..., tuple[float, int, int, int]]] = {}

    def decode_span(self, worker: Worker, first: int, last: int, batch: Batch, pushes: bool) -> list[Part]:
        """Return the best paths of inputs first:last."""
        sets, stats = SetArrays.of(batch.sets), self._machine.of_sets(batch.sets)
        costs, reached, paths = np.empty(last - first), np.empty(last - first, int), []
        for i in range(first, last):
            rows = batch.rows_of(i)
            size = total(stats.groups[rows]) + (len(rows) + 1) * (len(self._graph.epsilons) + 1)
            fits = size * _ITEM_BYTES <= self._budget or len(rows) < 2
            items = size if fits else self._budget // _ITEM_BYTES + 2 * (len(self._graph.target) + 1)
            trellis = self._trellis(worker, items)
            if pushes not in self._kernels:
                self._kernels[pushes] = self._compiled(
                    pushes, sets, stats.visits, (rows, _BEST_FINAL, False), trellis
                )
            if fits:
                found = self._kernels[pushes](sets, stats.visits, (rows, _BEST_FINAL, False), trellis)
                costs[i - first], reached[i - first], num_arcs, _ = found
                paths.append(trellis.path[:num_arcs][::-1].copy())
            else:
                search = partial(self._kernels[pushes], sets, stats.visits)
                costs[i - first], reached[i - first], arcs = self._by_stretches(search, rows, trellis, stats)
                paths.append(arcs)
        return [(slice(first, last), BestPaths(costs, reached, paths))]

    def _by_stretches(
        self,
        search: Callable[..., tuple[float, int, int, int]],
        rows: Array,
        trellis: _Trellis,
        stats: SetStats,
    ) -> tuple[float, int, Array]:
        """Return the best cost, the number of steps that some path reads, and the path's arcs."""
        items = starts_of(stats.groups[rows] + (len(self._graph.epsilons) + 1))
        last_state = _BEST_FINAL

        def advance(begin: Checkpoint, stop: int) -> Checkpoint:
            """Sweep a stretch. If it ends at `stop`, where the path is in `last_state`, trace it back."""
            first = begin.position
            most = int(items.searchsorted(items[first] + self._budget // _ITEM_BYTES, "right")) - 1
            last = min(max(most, first + 1), stop)
            trellis.scores[0] = begin.column
            found = search((rows[first:last], last_state if last == stop else _NO_PATH, first > 0), trellis)
            column = trellis.scores[(last - first) % 2].copy()
            return Checkpoint(first + found[1], column, found, first + found[1] < last)

        start = Checkpoint(0, np.zeros(self._fst.num_states))
        best, pieces = np.inf, list[Array]()
        for _, end in stretches_backward(start, len(rows), advance, self._budget):
            cost, _, num_arcs, last_state = end.notes
            if cost == np.inf:
                return cost, end.position, np.zeros(0, np.int64)
            best = best if pieces else cost
            pieces.append(trellis.path[:num_arcs][::-1].copy())
        return best, len(rows), np.concatenate(pieces[::-1])

    def _trellis(self, worker: Worker, size: int) -> _Trellis:
        """Return a trellis with room for so many items, positions and arcs of a path."""
        fst, trellis = self._fst, worker.kept.get("trellis")
        if trellis is None or len(trellis.states) < size:
            size = max(size, min(2 * size, self._budget // _ITEM_BYTES))
            trellis = worker.kept["trellis"] = _Trellis(
                worker.array("scores", (2, fst.num_states), np.float64),
                worker.array("improved states", size, np.uint32),
                worker.array("improving arcs", size, np.uint32),
                worker.array("ends", size + 2, np.int64),
                worker.array("item of", fst.num_states, np.int64),
                np.full(len(fst.labels), np.inf),
                worker.array("matches", min(fst.num_arcs, MAX_REARRANGED_ARCS) + 1, np.uint32),
                worker.array("path", size, np.int64),
                worker.control,
            )
        return trellis

    def _compiled(self, pushes: bool, *arguments: Any) -> Callable[..., tuple[float, int, int, int]]:
        fst, leaving = self._fst, (np.zeros(0, STATE), np.zeros(0, ARC))
        leaving = arcs_by_source(fst, False, fst.labels == 0, len(fst.labels)) if pushes else leaving
        return partial(specialised(_viterbi, self._graph, leaving, *arguments), self._graph, leaving)


@kernel
def _viterbi(
    graph: DenseFst, leaving: _Leaving, sets: SetArrays, visits: Array, stretch: _Stretch, trellis: _Trellis
) -> tuple[float, int, int, int]:
    """Return the best cost, how many steps some path reads, the path's number of arcs, and its first state.

    `visits` has the work of pulling through each row.
    """
    rows, last_state, goes_on = stretch
    size = trellis.ends[0] = trellis.ends[1] = 0
    for t in range(int(goes_on), len(rows) + 1):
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
            may_push = len(leaving[0]) > 0 and (t > 1 or not goes_on)  # a checkpoint lists no live states
            if may_push and _pushing_pays(leaving[0], trellis, t, graph.start, work):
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
                return np.inf, t - 1, 0, 0
        for group in graph.epsilons:
            cost, arc = best_arc(graph, after, group, 0.0)
            _relax(trellis, size, after, graph.target[group], cost, arc)
            size += 1
        trellis.ends[t + 1] = size
    cost, num_arcs, first_state = _trace_back(graph, trellis, len(rows), last_state)
    return cost, len(rows), num_arcs, first_state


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
def _trace_back(graph: DenseFst, trellis: _Trellis, length: int, last_state: int) -> tuple[float, int, int]:
    """Write the best path into `trellis.path`. Return its cost, its number of arcs and its first state."""
    state = np.uint32(max(last_state, 0))
    best = np.inf if last_state < 0 else trellis.scores[length % 2, state]
    for k in range(len(graph.final_states) if last_state == _BEST_FINAL else 0):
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
    return best, size, signed(state)
