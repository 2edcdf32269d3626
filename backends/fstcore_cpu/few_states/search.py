"""Viterbi for a hidden Markov model of a few states, with the states in the lanes of one vector:

    score[t][q] = min over p of (score[t - 1][p] + cost[p][q]) + cost[t][label(q)]

A step is then so short that cutting the input into chunks would cost more than it saves. Sources are tried in
the order of their arcs, and replace only on a strictly lower score, which keeps the tie rule.
"""

import numpy as np

from fstcore.arrays import Array
from fstcore.backend import Batch, BestPaths, Request
from fstcore.fst import Fst
from fstcore.jit import kernel, signed
from fstcore_cpu.few_states.matrix import TransitionMatrix
from fstcore_cpu.interrupts import must_stop
from fstcore_cpu.outcome import Outcome, Part, over_spans
from fstcore_cpu.plan import CpuPlan
from fstcore_cpu.vectors import Lanes, as_bytes, gather, lanes_less, load, minimum, spread, store, where_less
from fstcore_cpu.workers import Worker, Workers

# Steps between two looks at whether any path is alive, and at Ctrl-C.
_BLOCK = 1024


class FewStatesViterbi:
    def __init__(self, fst: Fst, matrix: TransitionMatrix, workers: Workers) -> None:
        self._fst, self._matrix, self._workers = fst, matrix, workers

    def run(self, plan: CpuPlan, request: Request, batch: Batch) -> Outcome:
        table = batch.sets.table(batch.sets.cost, len(self._fst.labels), np.inf)
        return Outcome(over_spans(self._decode_span, self._workers, plan, batch, None, table))

    def _decode_span(self, worker: Worker, first: int, last: int, batch: Batch, table: Array) -> list[Part]:
        matrix, paths = self._matrix, BestPaths.blank(last - first)
        lanes = len(matrix.slot)
        for i in range(first, last):
            rows, scores = batch.rows_of(i), np.full((1, lanes), np.inf)
            pointers = worker.array("back-pointers", (len(rows), lanes), np.uint8)
            reached = _sweep(matrix, table, rows, scores, pointers, (0,) * lanes, worker.control)
            totals = scores[0, : len(matrix.states)] + self._fst.final_cost_of[matrix.states]
            cost = totals.min() if len(rows) else self._fst.final_cost_of[self._fst.start]
            path = np.empty(len(rows) if cost < np.inf and reached == len(rows) else 0, np.int64)
            _trace_back(matrix.arcs, pointers, int(totals.argmin()), path)
            paths.put_one(i - first, cost, reached, path)
        return [(slice(first, last), paths)]


@kernel
def _sweep(
    matrix: TransitionMatrix,
    table: Array,
    rows: Array,
    scores: Array,
    pointers: Array,
    lanes: Lanes,
    control: Array,
) -> int:
    """Leave the last scores in scores[0], and return the number of steps that some path reads."""
    count, alive = len(matrix.states), 0
    for t in range(np.uint64(len(rows))):
        label_costs = gather(table[np.uint64(rows[t])], matrix.slot, 0, lanes)
        if t == 0:
            best, source = load(matrix.costs, count, lanes) + label_costs, spread(count, scores, lanes)
        else:
            best, source = load(matrix.costs, 0, lanes) + scores[0, 0] + label_costs, spread(0, scores, lanes)
            for state in range(1, count):
                cost = load(matrix.costs, state, lanes) + scores[0, np.uint64(state)] + label_costs
                best, source = minimum(best, cost), where_less(cost, best, state, source)
        store(scores, 0, best)
        store(pointers, t, as_bytes(source))
        alive += lanes_less(best, np.inf) != 0
        if signed(t) % _BLOCK == 0 and (alive <= t or must_stop(control, _BLOCK * count * len(lanes))):
            break
    return alive


@kernel
def _trace_back(arcs: Array, pointers: Array, last: int, path: Array) -> None:
    state = np.uint8(last)
    for t in range(len(path) - 1, -1, -1):
        source = pointers[np.uint64(t), state]
        path[np.uint64(t)], state = arcs[source, state], source
