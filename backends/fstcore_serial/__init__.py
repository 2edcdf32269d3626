"""The `serial` backend: the paper's Algorithms 1 and 2 in plain NumPy, over float64 costs.

It is the reference that the other backends are read against. `join` is the semiring's sum: the minimum
for Viterbi, and log-add-exp for forward and backward. Best paths are read back from the scores by the
core, so no back-pointers are kept.
"""

import numpy as np

from fstcore.arrays import Array, ranges
from fstcore.backend import ALGORITHMS, FEATURES, Backend, Batch, Cascade, LabelSets, Lattice, Status
from fstcore.backend.results import BestPaths, Column, CountSums, Totals
from fstcore.reference.shortest_distance import LatticeShortestDistance
from fstcore_serial.closure import follow_epsilons
from fstcore_serial.search import LazyComposition
from fstcore_serial.semiring import LOG, TROPICAL, Semiring, extend
from fstcore_serial.viterbi import best_path, check_history


class SerialBackend(Backend):
    supports = frozenset(ALGORITHMS + FEATURES) - {"streams"}
    _search: LazyComposition | None = None

    @classmethod
    def status(cls) -> Status:
        return Status(True, f"NumPy {np.__version__}, one thread")

    def columns(self, sets: LabelSets, rows: Array, kind: str) -> list[Column]:
        with np.errstate(invalid="ignore", divide="ignore"):
            if kind == "backward":
                return self._backward(sets, rows)
            return self._forward(sets, rows, TROPICAL if kind == "best" else LOG)

    def viterbi(self, batch: Batch) -> BestPaths:
        if self.fst.num_epsilons or not batch.sets.plain:
            return super().viterbi(batch)
        paths = BestPaths.blank(len(batch))
        for i in range(len(batch)):
            paths.put_one(i, *best_path(self.fst, batch.rows_of(i).tolist()))
        return paths

    def forward(self, batch: Batch) -> Totals:
        totals = Totals.blank(len(batch))
        for i in range(len(batch)):
            alpha = self.columns(batch.sets, batch.rows_of(i), "forward")
            totals.costs[i] = LOG.total(extend(alpha[-1].costs, self.fst.final_cost_of[alpha[-1].states]))
            totals.reached[i] = sum(len(column.states) > 0 for column in alpha[1:])
        return totals

    def backward(self, batch: Batch) -> Array:
        start = np.array([self.fst.start])
        firsts = (self.columns(batch.sets, batch.rows_of(i), "backward")[0] for i in range(len(batch)))
        return np.array([beta.costs_of(start)[0] for beta in firsts])

    def counts(self, batch: Batch, sums: CountSums) -> Array:
        return np.array([self._count(batch.sets, batch.rows_of(i), sums) for i in range(len(batch))])

    def lattices(self, cascade: Cascade, batch: Batch, beam: float) -> list[Lattice]:
        search = self._search
        if search is None or search.cascade is not cascade:
            search = self._search = LazyComposition(cascade)
        lattices = []
        for i in range(len(batch)):
            lattice = search.lattice(batch.sets, batch.rows_of(i))
            if lattice.cost < np.inf:
                distance = LatticeShortestDistance(lattice, batch.sets.cost, type(self))
                distance.lattice = lattice = lattice._replace(cost=float(distance.best_costs()[-1]))
                lattice = distance.pruned(beam) if np.isfinite(lattice.cost) and beam < np.inf else lattice
            lattices.append(lattice)
        return lattices

    def _arcs(self, sets: LabelSets, row: int) -> tuple[Array | slice, Array | int]:
        """Return the arcs that a step reads (R[a] to R[a + 1] for each label a), and the entry of each."""
        entries, offsets = sets.entries(row), self.fst.offsets
        slots = sets.slot[entries]
        if len(slots) == 1:
            return slice(offsets[slots[0]], offsets[slots[0] + 1]), entries.start
        first, last = offsets[slots], offsets[slots + 1]
        return ranges(first, last), np.arange(entries.start, entries.stop).repeat(last - first)

    def _step(self, scores: Array, sets: LabelSets, row: int, semiring: Semiring) -> Array:
        """Return the scores after one step (Algorithm 1, the loop over k)."""
        fst, (starts, targets, of_slot) = self.fst, self.fst.groups
        arcs, entry = self._arcs(sets, row)
        arriving = extend(scores.take(fst.source[arcs], mode="wrap"), fst.cost[arcs])
        after, slots = np.full(fst.num_states, np.inf), sets.slot[sets.entries(row)]
        if isinstance(arcs, slice):  # one label, whose entry costs nothing or inf: a run for each target
            groups = slice(of_slot[slots[0]], of_slot[slots[0] + 1])
            joined = semiring.join_runs(arriving, starts[groups] - arcs.start)
            after[targets[groups]] = extend(joined, sets.cost[entry])
        else:
            semiring.join_at(after, fst.target[arcs], extend(arriving, sets.cost[entry]))
        return after

    def _forward(self, sets: LabelSets, rows: Array, semiring: Semiring) -> list[Column]:
        scores = np.full(self.fst.num_states, np.inf)
        scores[self.fst.start] = 0.0
        columns = [Column.from_dense(follow_epsilons(scores, self.epsilons, semiring))]
        for row in rows:
            scores = follow_epsilons(self._step(scores, sets, row, semiring), self.epsilons, semiring)
            columns.append(Column.from_dense(scores))
            check_history(len(columns), len(rows), 16 * len(columns[-1].states))
        return columns

    def _backward(self, sets: LabelSets, rows: Array) -> list[Column]:
        fst = self.fst
        scores = follow_epsilons(fst.final_cost_of.copy(), self.epsilons, LOG, backward=True)
        columns = [Column.from_dense(scores)]
        for row in rows[::-1]:
            arcs, entry = self._arcs(sets, row)
            leaving = extend(scores[fst.target[arcs]], fst.cost[arcs] + sets.cost[entry])
            scores = np.full(fst.num_states, np.inf)
            LOG.join_at(scores, fst.source[arcs], leaving)
            columns.append(Column.from_dense(follow_epsilons(scores, self.epsilons, LOG, backward=True)))
            check_history(len(columns), len(rows), 16 * len(columns[-1].states))
        return columns[::-1]

    def _count(self, sets: LabelSets, rows: Array, sums: CountSums) -> float:
        """Add alpha x weight x beta / Z for each arc at each position (Algorithm 2), and return Z's cost."""
        fst = self.fst
        alpha, beta = self.columns(sets, rows, "forward"), self.columns(sets, rows, "backward")
        total = float(beta[0].costs_of(np.array([fst.start]))[0])
        if not np.isfinite(total):
            return total

        def posteriors(arcs: Array | slice, before: int, after: int, extra: Array | float) -> Array:
            to_source = alpha[before].dense(fst.num_states)[fst.source[arcs]]
            ends = extend(to_source, beta[after].dense(fst.num_states)[fst.target[arcs]])
            return np.exp(total - extend(extend(ends, fst.cost[arcs]), extra))

        for t, row in enumerate(rows):
            arcs, entry = self._arcs(sets, row)
            used = posteriors(arcs, t, t + 1, sets.cost[entry])
            sums.arcs[arcs] += used
            np.add.at(sums.entries, np.broadcast_to(entry, used.shape), used)
        for t in range(len(alpha) if fst.num_epsilons else 0):
            sums.arcs[: fst.num_epsilons] += posteriors(slice(fst.num_epsilons), t, t, 0.0)
        sums.finals += np.exp(total - extend(alpha[-1].dense(fst.num_states), fst.final_cost_of))
        return total
