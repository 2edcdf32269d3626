"""Token passing in plain Python. For a few short inputs, it is done before Numba would have loaded."""

import heapq
import math
from bisect import bisect_left, bisect_right

import numpy as np

from fstcore.arrays import Array
from fstcore.backend import Batch, BestPaths, Epsilons, Request
from fstcore.backend.lattice import EPSILON
from fstcore.fst import Fst
from fstcore.indexes.leaving import find_leaving
from fstcore.reference.ties import tie_key
from fstcore_cpu.outcome import Outcome
from fstcore_cpu.plan import CpuPlan
from fstcore_cpu.pruning import Pruning

#: A state's cost, the arc that entered it, and the token that this arc left.
_Token = tuple[float, int, "_Token | None"]
_Tokens = dict[int, _Token]


class PythonDecoder:
    """Token passing without a compiler. It adds, breaks ties and prunes as `TokenPassingDecoder` does."""

    def __init__(self, fst: Fst, epsilons: Epsilons, pruning: Pruning) -> None:
        self._fst, self._pruning, self._num_epsilons = fst, pruning, fst.num_epsilons
        self._starts, self._arcs = (each.data for each in find_leaving(fst))
        self._target, self._cost, self._rank = fst.target.data, fst.cost.data, epsilons.rank.data
        self._offsets = fst.offsets.tolist()

    def run(self, plan: CpuPlan, request: Request, batch: Batch) -> Outcome:
        """Find best paths, until the plan's budget of arcs and states is spent."""
        paths, fst, sets, work = BestPaths.blank(len(batch)), self._fst, batch.sets, 0
        for i in range(len(batch)):
            tokens, reached = self._process_nonemitting({fst.start: (0.0, -1, None)}), 0
            for entries in map(sets.entries, batch.rows_of(i).tolist()):
                if work > plan.budget:
                    return Outcome([(slice(None), paths)], np.arange(i, len(batch)))
                step = dict(zip(sets.slot[entries].tolist(), sets.cost[entries].tolist(), strict=True))
                tokens, visited = self._process_emitting(self._pruned(tokens), step) if step else ({}, 0)
                tokens = self._process_nonemitting(tokens)
                reached, work = reached + bool(tokens), work + visited + len(tokens)
            finals = zip(tokens, fst.final_cost_of[list(tokens)].tolist(), strict=True)
            endings = ((tokens[state][0] + final, state) for state, final in finals)
            cost, state = min(endings, default=(math.inf, 0))
            paths.put_one(i, cost, reached, _traced(tokens[state] if cost < math.inf else (cost, -1, None)))
        return Outcome([(slice(None), paths)])

    def _pruned(self, tokens: _Tokens) -> _Tokens:
        beam, max_active, min_active, prunes = self._pruning
        if not (prunes and tokens):
            return tokens
        costs = sorted(token[0] for token in tokens.values())
        cutoff = costs[min(max(bisect_right(costs, costs[0] + beam), min_active), max_active, len(costs)) - 1]
        return {state: token for state, token in tokens.items() if token[0] <= cutoff}

    def _process_emitting(self, tokens: _Tokens, step: dict[int, float]) -> tuple[_Tokens, int]:
        """Return the next position's tokens, and how many arcs were visited. `step` has each slot's cost."""
        arcs, starts, offsets, after, visited = self._arcs, self._starts, self._offsets, _Tokens(), 0
        first, last = offsets[min(step)], offsets[max(step) + 1]
        for state, token in tokens.items():
            end = starts[state + 1]
            for arc in arcs[bisect_left(arcs, first, starts[state], end) : end]:
                if arc >= last:
                    break
                cost = token[0] + self._cost[arc] + step.get(bisect_right(offsets, arc) - 1, math.inf)
                target, visited = self._target[arc], visited + 1
                if cost < math.inf and (target not in after or self._beats(cost, arc, after[target])):
                    after[target] = cost, arc, token
        return after, visited

    def _process_nonemitting(self, tokens: _Tokens) -> _Tokens:
        arcs, starts, rank = self._arcs, self._starts, self._rank
        waiting = sorted((rank[state], state) for state in tokens) if self._num_epsilons else []
        while waiting:
            token = tokens[state := heapq.heappop(waiting)[1]]
            for arc in arcs[starts[state] : starts[state + 1]]:
                if arc >= self._num_epsilons:
                    break
                cost, target = token[0] + self._cost[arc], self._target[arc]
                if cost < math.inf and target not in tokens:
                    heapq.heappush(waiting, (rank[target], target))
                if cost < math.inf and (target not in tokens or self._beats(cost, arc, tokens[target])):
                    tokens[target] = cost, arc, token
        return tokens

    def _beats(self, cost: float, arc: int, token: _Token) -> bool:
        if cost != token[0]:
            return cost < token[0]
        own, other = (tie_key(k, EPSILON if 0 <= k < self._num_epsilons else 0, 0) for k in (arc, token[1]))
        return bool(own < other)


def _traced(token: _Token) -> Array:
    arcs = []
    while token[2] is not None:
        arcs.append(token[1])
        token = token[2]
    return np.array(arcs[::-1], np.int64)
