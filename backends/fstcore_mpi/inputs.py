"""`split="inputs"`: each rank decodes a share of the inputs with a local backend."""

from collections.abc import Iterator
from weakref import WeakKeyDictionary

import numpy as np

from fstcore.arrays import Array, split_by_size, starts_of
from fstcore.backend import Backend, Batch, BestPaths, Column, CountSums, LabelSets, Totals
from fstcore_mpi.team import MpiTeam


class ByInputs(Backend):
    team: MpiTeam

    def __init__(self, local: Backend, team: MpiTeam) -> None:
        super().__init__(local.fst, local.epsilons)
        self.local, self.team, self.supports, self.refusals = local, team, local.supports, local.refusals
        self.pruning = local.pruning
        self._row_arcs: WeakKeyDictionary[LabelSets, Array] = WeakKeyDictionary()

    def viterbi(self, batch: Batch) -> BestPaths:
        paths, own = BestPaths.blank(len(batch)), []
        for inputs, part in self._parts(batch, "viterbi"):
            found = self.local.viterbi(part)
            own.append((inputs, found.costs, found.reached, *found.flat()))
        for inputs, costs, reached, starts, arcs in (each for rank in self.team.gather(own) for each in rank):
            paths.put(inputs, BestPaths(costs, reached, np.split(arcs, starts[1:-1])))
        return paths

    def forward(self, batch: Batch) -> Totals:
        totals = Totals(np.zeros(len(batch)), np.zeros(len(batch), np.int64))
        for inputs, part in self._parts(batch, "forward"):
            totals.costs[inputs], totals.reached[inputs] = self.local.forward(part)
        for each in totals:
            self.team.reduce(each)
        return totals

    def backward(self, batch: Batch) -> Array:
        costs = np.zeros(len(batch))
        for inputs, part in self._parts(batch, "backward"):
            costs[inputs] = self.local.backward(part)
        self.team.reduce(costs)
        return costs

    def counts(self, batch: Batch, sums: CountSums) -> Array:
        costs, own = np.zeros(len(batch)), sums.zeros_like()
        for inputs, part in self._parts(batch, "counts"):
            costs[inputs] = self.local.counts(part, own)
        for each in costs, own.arcs, own.finals, own.entries:
            self.team.reduce(each)
        sums.add(own)
        return costs

    def columns(self, sets: LabelSets, rows: Array, kind: str) -> list[Column]:
        return self.local.columns(sets, rows, kind)

    def _parts(self, batch: Batch, algorithm: str) -> Iterator[tuple[Array, Batch]]:
        """Yield this rank's inputs, in batches that the local backend has room for."""
        if batch.sets not in self._row_arcs:
            self._row_arcs[batch.sets] = batch.sets.row_sums(np.diff(self.fst.offsets))
        arcs = self._row_arcs[batch.sets][batch.rows]
        # Some searches take a time that follows the arcs, and others one that follows the steps.
        work = np.diff(starts_of(arcs + int(arcs.mean() if len(arcs) else 0) + 1)[batch.starts])
        own = self.team.shares(work)[self.team.rank]
        for first, last in split_by_size(
            starts_of(batch.lengths[own] + 1), self.local.max_positions(algorithm)
        ):
            yield own[first:last], batch.take(own[first:last])
