"""Best paths of a few short inputs in plain Python, which is done before Numba would have loaded."""

import heapq
import math
from bisect import bisect_left, bisect_right

import numpy as np

from fstcore.arrays import Array
from fstcore.backend import Batch, BestPaths, Epsilons
from fstcore.fst import Fst
from fstcore.indexes.leaving import find_leaving

#: A state's cost, the arc that entered it, and the token that this arc left.
_Token = tuple[float, int, "_Token | None"]

_MOST_ARCS, _MOST_STEPS = 2_000_000, 500
_BUDGET = 400_000  # arcs and states visited, which take about as long as loading compiled code


def is_small_job(fst: Fst, epsilons: Epsilons, batch: Batch, prunes: bool) -> bool:
    """Strings, or frames under a beam, for a machine that is small or has its index ready."""
    return (
        len(batch.rows) <= _MOST_STEPS
        and (batch.sets.plain if not prunes else batch.sets.alike and len(batch.sets.slot) > len(batch.rows))
        and not epsilons.num_cycles
        and (fst.num_arcs <= _MOST_ARCS or "leaving" in fst.indexes)
    )


class Interpreter:
    """Its sums, ties and pruning are those of the compiled frontier."""

    def __init__(self, fst: Fst, epsilons: Epsilons, limits: tuple[float, int, int] | None) -> None:
        self.fst, self.left, self._limits = fst, _BUDGET, limits
        self._starts, self._arcs = (each.data for each in find_leaving(fst))
        self._target, self._cost, self._rank = fst.target.data, fst.cost.data, epsilons.rank.data
        self._offsets = fst.offsets.tolist()

    def viterbi(self, batch: Batch) -> BestPaths | None:
        """Return None once the budget is spent."""
        paths, fst, sets = BestPaths.blank(len(batch)), self.fst, batch.sets
        for i in range(len(batch)):
            tokens = self._closed({fst.start: (0.0, -1, None)})
            for entries in map(sets.entries, batch.rows_of(i).tolist()):
                if self.left < 0:
                    return None
                step = dict(zip(sets.slot[entries].tolist(), sets.cost[entries].tolist(), strict=True))
                tokens = self._closed(self._read(self._pruned(tokens), step) if step else {})
                paths.reached[i] += bool(tokens)
            stops = fst.stop_costs[list(tokens)].tolist()
            endings = [(tokens[state][0] + stop, state) for state, stop in zip(tokens, stops, strict=True)]
            paths.costs[i], state = min(endings, default=(math.inf, 0))
            if paths.costs[i] < math.inf:
                paths.arcs[i] = _traced(tokens[state])
        return paths

    def _pruned(self, tokens: dict[int, _Token]) -> dict[int, _Token]:
        if self._limits is None or not tokens:
            return tokens
        (beam, most, least), costs = self._limits, sorted(token[0] for token in tokens.values())
        cutoff = costs[min(max(bisect_right(costs, costs[0] + beam), least), most, len(costs)) - 1]
        return {state: token for state, token in tokens.items() if token[0] <= cutoff}

    def _read(self, tokens: dict[int, _Token], step: dict[int, float]) -> dict[int, _Token]:
        """`step` has the cost of each slot."""
        arcs, starts, offsets, after = self._arcs, self._starts, self._offsets, dict[int, _Token]()
        first, last = offsets[min(step)], offsets[max(step) + 1]
        for state, token in tokens.items():
            end = starts[state + 1]
            for arc in arcs[bisect_left(arcs, first, starts[state], end) : end]:
                if arc >= last:
                    break
                cost = token[0] + self._cost[arc] + step.get(bisect_right(offsets, arc) - 1, math.inf)
                target = self._target[arc]
                if cost < math.inf and (target not in after or (cost, arc) < after[target][:2]):
                    after[target] = cost, arc, token
                self.left -= 1
        return after

    def _closed(self, tokens: dict[int, _Token]) -> dict[int, _Token]:
        arcs, starts, rank, num_epsilons = self._arcs, self._starts, self._rank, self.fst.num_epsilons
        waiting = sorted((rank[state], state) for state in tokens) if num_epsilons else []
        while waiting:
            token = tokens[state := heapq.heappop(waiting)[1]]
            for arc in arcs[starts[state] : starts[state + 1]]:
                if arc >= num_epsilons:
                    break
                cost, target = token[0] + self._cost[arc], self._target[arc]
                if cost == math.inf:
                    continue
                if (known := tokens.get(target)) is None:
                    heapq.heappush(waiting, (rank[target], target))
                elif cost > known[0] or (cost == known[0] and not arc < known[1] < num_epsilons):
                    continue
                tokens[target] = cost, arc, token
        self.left -= len(tokens)
        return tokens


def _traced(token: _Token) -> Array:
    arcs = []
    while token[2] is not None:
        arcs.append(token[1])
        token = token[2]
    return np.array(arcs[::-1], np.int64)
