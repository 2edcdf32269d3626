"""Best paths of a few short strings in plain Python, which is done before Numba would have loaded."""

import heapq
import math
from bisect import bisect_left

import numpy as np

from fstcore.arrays import Array, stable_order, starts_of
from fstcore.backend import Batch, BestPaths, Epsilons
from fstcore.fst import Fst

#: A state's cost, the arc that entered it, and the token that this arc left.
_Token = tuple[float, int, "_Token | None"]

MOST_ARCS, MOST_STEPS = 2_000_000, 400
_BUDGET = 120_000  # states visited, which take about as long as loading compiled code


class Interpreter:
    """For a machine without an epsilon cycle. Sums and ties are those of the compiled frontier."""

    def __init__(self, fst: Fst, epsilons: Epsilons) -> None:
        self.fst, self.left = fst, _BUDGET
        self._starts = starts_of(np.bincount(fst.source, minlength=fst.num_states)).data
        self._arcs = stable_order(fst.source).data  # each state's are in order of label, epsilons first
        self._target, self._cost, self._rank = fst.target.data, fst.cost.data, epsilons.rank.data

    def viterbi(self, batch: Batch) -> BestPaths | None:
        """Return None once the budget is spent."""
        paths, fst = BestPaths.blank(len(batch)), self.fst
        for i in range(len(batch)):
            tokens = self._closed({fst.start: (0.0, -1, None)})
            for row in batch.rows_of(i).tolist():
                if self.left < 0:
                    return None
                tokens = self._closed(self._read(tokens, fst.offsets[row : row + 2].tolist()))
                paths.reached[i] += bool(tokens)
            stops = fst.stop_costs[list(tokens)].tolist()
            endings = [(tokens[state][0] + stop, state) for state, stop in zip(tokens, stops, strict=True)]
            paths.costs[i], state = min(endings, default=(math.inf, 0))
            if paths.costs[i] < math.inf:
                paths.arcs[i] = _traced(tokens[state])
        return paths

    def _read(self, tokens: dict[int, _Token], span: list[int]) -> dict[int, _Token]:
        """`span` has the first and the last arc of a label, which are the same where no arc reads it."""
        arcs, starts, after = self._arcs, self._starts, dict[int, _Token]()
        for state, token in tokens.items():
            end = starts[state + 1]
            for arc in arcs[bisect_left(arcs, span[0], starts[state], end) : end]:
                if arc >= span[-1]:
                    break
                cost, target = token[0] + self._cost[arc], self._target[arc]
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
