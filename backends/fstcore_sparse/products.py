"""Forward and backward as one sparse product a step, rescaled, over NumPy and SciPy or over CuPy.

A product of two numbers of at least TINY cannot underflow. An input that meets a smaller one is redone in
logs on the host, so a state that falls far behind is never lost.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from fstcore.arrays import Array
from fstcore.backend import Backend, Batch, Epsilons, Totals, completed
from fstcore.fst import Fst
from fstcore_serial import SerialBackend

TINY = 1e-150
_ONE_MATRIX = "it multiplies by the matrix of one label a step; use the cpu or cuda backend"


class Label(NamedTuple):
    """A label's matrix has a row for each of its targets only, so all the matrices grow as the arcs do."""

    matrix: Any
    targets: Any
    shift: float  # taken off each cost
    safe: bool


class Products(Backend):
    supports = frozenset({"forward", "backward"})
    refusals = {
        "viterbi": "a sparse product adds, and cannot take a minimum; use the cpu or cuda backend",
        "counts": "a sparse matrix merges parallel arcs; use the cpu or cuda backend",
        **dict.fromkeys(("channel", "emissions", "epsilons"), _ONE_MATRIX),
    }

    def __init__(
        self, fst: Fst, epsilons: Epsilons, arrays: Any, sparse: Any, to_host: Callable[[Any], Array]
    ) -> None:
        super().__init__(fst, epsilons)
        self._arrays, self._sparse, self._to_host = arrays, sparse, to_host
        self._in_logs = SerialBackend(fst, epsilons)
        self._labels: dict[int, Label] = {}
        self._starting = np.where(np.arange(fst.num_states) == fst.start, 0.0, np.inf)

    def forward(self, batch: Batch) -> Totals:
        return self._totals(batch, False).completed(batch, self._in_logs.forward)

    def backward(self, batch: Batch) -> Array:
        return completed(self._totals(batch.reversed(), True).costs, batch, self._in_logs.backward)

    def _totals(self, batch: Batch, backward: bool) -> Totals:
        first, last = (self.fst.final_cost_of, self._starting)[:: 1 if backward else -1]
        initial, shift, safe = _probabilities(first)
        totals, initial = Totals.blank(len(batch)), self._arrays.asarray(initial)
        for i in range(len(batch)):
            rows = batch.rows_of(i)
            known = int(np.argmax(np.append(rows, len(self.fst.labels)) == len(self.fst.labels)))
            labels = [self._label(row) for row in rows[:known].tolist()]
            vector, scales, lowest = self._multiply(initial, labels, backward)
            totals.reached[i] = np.count_nonzero(scales)
            if not (safe and all(label.safe for label in labels) and (lowest >= TINY * scales).all()):
                totals.costs[i] = np.nan
            elif totals.reached[i] == len(rows):
                live = np.flatnonzero(vector)
                ending = np.logaddexp.reduce(np.log(vector[live]) - last[live], initial=-np.inf)
                totals.costs[i] = shift + sum(label.shift for label in labels) - np.log(scales).sum() - ending
        return totals

    def _multiply(self, vector: Any, labels: list[Label], backward: bool) -> tuple[Array, Array, Array]:
        """Return the last vector, and each step's largest and least positive number before rescaling."""
        arrays = self._arrays
        scales, lowest = arrays.zeros(len(labels)), arrays.zeros(len(labels))
        for t, (matrix, targets, _, _) in enumerate(labels):
            values = matrix.T @ vector[targets] if backward else matrix @ vector
            scales[t] = scale = values.max()
            lowest[t] = arrays.where(values > 0, values, np.inf).min()
            vector = values = values / arrays.maximum(scale, TINY * TINY)
            if not backward:
                vector = arrays.zeros(self.fst.num_states)
                vector[targets] = values
        return self._to_host(vector), self._to_host(scales), self._to_host(lowest)

    def _label(self, slot: int) -> Label:
        if slot not in self._labels:
            from scipy.sparse import csr_matrix

            fst, (first, last) = self.fst, self.fst.groups.of_slot[slot : slot + 2]
            starts = fst.groups.starts[first : last + 1]
            weights, shift, safe = _probabilities(fst.cost[starts[0] : starts[-1]])
            parts = weights, fst.source[starts[0] : starts[-1]].copy(), (starts - starts[0]).astype(np.int32)
            matrix = csr_matrix(parts, shape=(last - first, fst.num_states))
            matrix.sum_duplicates()
            matrix = self._sparse.csr_matrix(matrix)
            # Otherwise CuPy checks the format of each transpose, and waits for the device to do so.
            matrix.has_canonical_format = True
            targets = self._arrays.asarray(fst.groups.target[first:last].astype(np.int64))
            self._labels[slot] = Label(matrix, targets, shift, safe)
        return self._labels[slot]


def _probabilities(costs: Array) -> tuple[Array, float, bool]:
    """Return probabilities of at most 1, the cost that was taken off, and whether none is below TINY."""
    shift = float(np.nan_to_num(costs.min(), posinf=0.0))
    weights = np.exp(np.subtract(shift, costs, dtype=np.float64))
    return weights, shift, bool(((weights >= TINY) | (costs == np.inf)).all())
