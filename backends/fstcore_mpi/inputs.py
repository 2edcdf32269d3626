"""`split="inputs"`: each rank decodes a share of the inputs with a local backend."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from fstcore.arrays import Array, Ragged, split_by_size, starts_of
from fstcore.backend import Backend, Batch, Cascade, LabelSets, Plan, Request, StreamingSearch
from fstcore.backend.lattice import Lattice, NBestOptions, PathLists
from fstcore.backend.results import BestPaths, Column, CountSums, Totals
from fstcore_mpi.team import MpiTeam


class ByInputs(Backend):
    team: MpiTeam

    def __init__(self, local: Backend, team: MpiTeam) -> None:
        super().__init__(local.fst, local.epsilons)
        self.local, self.team, self.supports, self.refusals = local, team, local.supports, local.refusals
        self.pruning = local.pruning
        self._row_arcs: WeakKeyDictionary[LabelSets, Array] = WeakKeyDictionary()

    def plan(self, request: Request, batch: Batch) -> Plan:
        """Return the plan of this rank's share."""
        own = next((part for _, part in self._parts(batch, request.algorithm)), batch)
        plan = self.local.plan(request, own)
        return replace(plan, search=f"{plan.search} on each of {self.team.size} ranks' inputs")

    def viterbi(self, batch: Batch) -> BestPaths:
        paths, own = BestPaths.blank(len(batch)), []
        for inputs, part in self._parts(batch, "viterbi"):
            found = self.local.viterbi(part)
            own.append((inputs, found.costs, found.reached, *found.flat()))
        for inputs, costs, reached, starts, arcs in (each for rank in self.team.gather(own) for each in rank):
            paths.put(inputs, BestPaths(costs, reached, Ragged(starts, arcs)))
        return paths

    def forward(self, batch: Batch) -> Totals:
        return self._added_up(batch, "forward", lambda part, _: self.local.forward(part))

    def backward(self, batch: Batch) -> Array:
        backward = self.local.backward
        return self._added_up(batch, "backward", lambda part, _: Totals(backward(part), part.lengths)).costs

    def counts(self, batch: Batch, sums: CountSums) -> Array:
        counts = self.local.counts
        return self._added_up(batch, "counts", lambda b, own: Totals(counts(b, own), b.lengths), sums).costs

    def columns(self, sets: LabelSets, rows: Array, kind: str) -> list[Column]:
        return self.local.columns(sets, rows, kind)

    def path_lists(
        self, cascade: Cascade, batch: Batch, merged: LabelSets, options: NBestOptions
    ) -> PathLists:
        parts = self._parts(batch, "nbest")
        own = [(inputs, self.local.path_lists(cascade, part, merged, options)) for inputs, part in parts]
        return PathLists.joined(len(batch), [each for rank in self.team.gather(own) for each in rank])

    def lattices(self, cascade: Cascade, batch: Batch, beam: float) -> list[Lattice]:
        parts = self._parts(batch, "lattices")
        own = [(inputs, self.local.lattices(cascade, part, beam)) for inputs, part in parts]
        return Lattice.joined(len(batch), [each for rank in self.team.gather(own) for each in rank])

    def cascade_totals(self, cascade: Cascade, batch: Batch, sums: CountSums | None) -> Totals:
        return self._added_up(batch, "counts", partial(self.local.cascade_totals, cascade), sums)

    def stream(self) -> StreamingSearch:
        """Return a stream that runs on this rank alone."""
        return self.local.stream()

    def _added_up(
        self, batch: Batch, algorithm: str, run: Callable[[Batch, Any], Totals], sums: CountSums | None = None
    ) -> Totals:
        totals = Totals(np.zeros(len(batch)), np.zeros(len(batch), np.int64))
        own = None if sums is None else sums.zeros_like()
        for inputs, part in self._parts(batch, algorithm):
            totals.costs[inputs], totals.reached[inputs] = run(part, own)
        for each in (*totals, *(() if own is None else (own.arcs, own.finals, own.entries))):
            self.team.reduce(each)
        if sums is not None and own is not None:
            sums.add(own)
        return totals

    def _parts(self, batch: Batch, algorithm: str) -> Iterator[tuple[Array, Batch]]:
        """Yield this rank's inputs, in batches that the local backend has room for."""
        if batch.sets not in self._row_arcs:
            sets = batch.sets
            has_slots = sets.hop is None and not sets.outside
            self._row_arcs[sets] = (
                sets.row_sums(np.diff(self.fst.offsets)) if has_slots else np.diff(sets.starts)
            )
        arcs = self._row_arcs[batch.sets][batch.rows]
        # Some searches take a time that follows the arcs, and others one that follows the steps.
        work = np.diff(starts_of(arcs + int(arcs.mean() if len(arcs) else 0) + 1)[batch.starts])
        own = self.team.shares(work)[self.team.rank]
        positions = starts_of(batch.lengths[own] + 1)
        for first, last in split_by_size(positions, self.local.max_positions(algorithm)):
            yield own[first:last], batch.take(own[first:last])
