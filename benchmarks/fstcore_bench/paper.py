"""The baseline "paper serial": Algorithms 1 and 2 as printed, compiled, on one thread.

It is a backend in form only, so that it pays what the others pay for tokens and for writing paths. Weights
are float32 as in the paper, its tables are allocated once, and each pass gets its best order of arcs.
"""

import math
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from fstcore.arrays import Array, frozen, stable_order
from fstcore.backend import Backend, Batch, BestPaths, CountSums, Epsilons, Totals
from fstcore.fst import Fst
from fstcore.jit import inline, kernel

_NEVER = np.float32(np.inf)


class Machine(NamedTuple):
    offsets: Array  # R, with one more, empty, label for unknown words
    source: Array  # S
    target: Array  # T
    cost: Array  # P
    start: int
    final_states: Array
    final_costs: Array


@kernel
def _viterbi(m: Machine, words: Array, alpha: Array, back: Array, path: Array) -> float:
    _fill(alpha, len(words) + 1)
    alpha[0, m.start] = 0
    for t in range(len(words)):
        before, after, pointers = alpha[t], alpha[t + 1], back[t]
        for k in range(m.offsets[words[t]], m.offsets[words[t] + 1]):
            p = before[m.source[k]] + m.cost[k]
            if p < after[m.target[k]]:
                after[m.target[k]], pointers[m.target[k]] = p, k
    best, state = np.inf, 0
    for k in range(len(m.final_states)):
        if alpha[len(words), m.final_states[k]] + m.final_costs[k] < best:
            best, state = alpha[len(words), m.final_states[k]] + m.final_costs[k], m.final_states[k]
    for t in range(len(words) - 1 if best < np.inf else -1, -1, -1):
        path[t] = back[t, state]
        state = m.source[path[t]]
    return best


@inline
def _fill(table: Array, rows: int) -> None:
    for t in range(rows):
        row = table[t]
        for state in range(len(row)):
            row[state] = _NEVER


@inline
def _log_add(a: float, b: float) -> float:
    return a if b == _NEVER else min(a, b) - math.log1p(math.exp(np.float32(-abs(a - b))))


@kernel
def _forward(m: Machine, words: Array, alpha: Array) -> float:
    _fill(alpha, len(words) + 1)
    alpha[0, m.start] = 0
    for t in range(len(words)):
        before, after = alpha[t], alpha[t + 1]
        for k in range(m.offsets[words[t]], m.offsets[words[t] + 1]):
            after[m.target[k]] = _log_add(after[m.target[k]], before[m.source[k]] + m.cost[k])
    total = np.inf
    for k in range(len(m.final_states)):
        total = _log_add(total, alpha[len(words), m.final_states[k]] + m.final_costs[k])
    return total


@kernel
def _backward(m: Machine, words: Array, beta: Array) -> float:
    _fill(beta, len(words) + 1)
    for k in range(len(m.final_states)):
        beta[len(words), m.final_states[k]] = m.final_costs[k]
    for t in range(len(words) - 1, -1, -1):
        before, after = beta[t], beta[t + 1]
        for k in range(m.offsets[words[t]], m.offsets[words[t] + 1]):
            before[m.source[k]] = _log_add(before[m.source[k]], m.cost[k] + after[m.target[k]])
    return beta[0, m.start]


@kernel
def _count(m: Machine, words: Array, alpha: Array, beta: Array, total: float, counts: Array) -> None:
    for t in range(len(words)):
        before, after = alpha[t], beta[t + 1]
        for k in range(m.offsets[words[t]], m.offsets[words[t] + 1]):
            cost = before[m.source[k]] + m.cost[k] + after[m.target[k]]
            if cost < _NEVER:
                counts[k] += math.exp(np.float32(total - cost))


class PaperSerial(Backend):
    supports = frozenset({"viterbi", "forward", "backward", "counts"})
    refusals = dict.fromkeys(("epsilons", "channel", "emissions"), "the paper's algorithm has none")

    def __init__(self, fst: Fst, epsilons: Epsilons, threads: int | None = None) -> None:
        super().__init__(fst, epsilons)
        offsets = frozen(np.append(fst.offsets, fst.num_arcs), np.uint64)
        arcs = fst.source.view(np.uint32), fst.target.view(np.uint32), fst.cost
        self.by_target = Machine(offsets, *arcs, fst.start, fst.final_states, fst.final_costs)
        self._memory = np.empty((2, 0, fst.num_states), np.float32)

    @cached_property
    def by_source(self) -> Machine:
        """The arcs in the paper's order for forward, where neighbours write to different states."""
        machine = self.by_target
        source, target, cost = (np.empty_like(array) for array in machine[1:4])
        for first, last in pairwise(machine.offsets.tolist()):
            order = first + stable_order(machine.source[first:last])
            source[first:last], target[first:last] = machine.source[order], machine.target[order]
            cost[first:last] = machine.cost[order]
        return machine._replace(source=frozen(source), target=frozen(target), cost=frozen(cost))

    def _tables(self, batch: Batch, dtype: type = np.float32) -> Array:
        if self._memory.shape[1] <= batch.lengths.max() or self._memory.dtype != dtype:
            self._memory = np.empty((2, batch.lengths.max() + 1, self.fst.num_states), dtype)
        return self._memory

    def viterbi(self, batch: Batch) -> BestPaths:
        paths, (alpha, back) = BestPaths.blank(len(batch)), self._tables(batch)
        for i in range(len(batch)):
            arcs = np.empty(len(words := batch.rows_of(i)), np.int64)
            paths.put_one(i, _viterbi(self.by_target, words, alpha, back.view(np.uint32), arcs), 0, arcs)
        return paths

    def forward(self, batch: Batch) -> Totals:
        alpha = self._tables(batch)[0]
        costs = [_forward(self.by_source, batch.rows_of(i), alpha) for i in range(len(batch))]
        return Totals(np.array(costs), batch.lengths)

    def backward(self, batch: Batch) -> Array:
        beta = self._tables(batch)[1]
        return np.array([_backward(self.by_target, batch.rows_of(i), beta) for i in range(len(batch))], float)

    def counts(self, batch: Batch, sums: CountSums) -> Array:
        """Run Algorithm 2 with float64 tables, as float32 ones are 0.1% out. Exp and log stay float32."""
        costs, (alpha, beta) = np.empty(len(batch)), self._tables(batch, np.float64)
        for i in range(len(batch)):
            costs[i] = _forward(self.by_source, batch.rows_of(i), alpha)
            _backward(self.by_target, batch.rows_of(i), beta)
            if costs[i] < np.inf:
                _count(self.by_target, batch.rows_of(i), alpha, beta, costs[i], sums.arcs)
        return costs
