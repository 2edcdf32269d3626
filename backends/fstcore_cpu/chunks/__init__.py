"""One long input, cut into chunks that fill vector lanes, threads and ranks as a batch's inputs do.

sweep        the kernels that take a tile of chunks, one in each lane, through their steps
scan         gives each chunk its true first column: by convergence, by parallel prefix, or in turn
best_path    keeps the `links` near each chunk's best paths, and has `settle` find the one exact path
sums         totals and expected counts
"""

from functools import cached_property

import numpy as np

from fstcore.backend import Batch, BestPaths, Epsilons, Request, Team, Totals
from fstcore_cpu.chunks.best_path import ChunkedViterbi
from fstcore_cpu.chunks.scan import Chunks
from fstcore_cpu.chunks.sums import ChunkedSums
from fstcore_cpu.dense.graph import DenseFst
from fstcore_cpu.dense.sums.probabilities import TwoFloors
from fstcore_cpu.outcome import Outcome, Part
from fstcore_cpu.plan import CpuPlan
from fstcore_cpu.workers import Workers


class ChunkedSearch:
    def __init__(
        self, graph: DenseFst, epsilons: Epsilons, models: TwoFloors, workers: Workers, memory_budget: int
    ) -> None:
        self._graph, self._epsilons, self._models = graph, epsilons, models
        self._workers, self._memory_budget = workers, memory_budget

    @cached_property
    def _viterbi(self) -> ChunkedViterbi:
        return ChunkedViterbi(self._models.fst, self._graph, self._epsilons)

    @cached_property
    def _sums(self) -> ChunkedSums:
        return ChunkedSums(self._models)

    def run(self, plan: CpuPlan, request: Request, batch: Batch, team: Team | None = None) -> Outcome:
        """Search each long input in turn. Every rank of a `team` makes this call, and gets all its results.

        It leaves the short inputs, those with too many near ties, and those whose total may be inexact.
        """
        assert plan.cuts is not None
        parts: list[Part] = []
        for i in np.flatnonzero(batch.lengths >= plan.cuts.least_steps).tolist():
            edges = plan.cuts.edges(len(batch.rows_of(i)))
            sweepers = plan.lanes, plan.threads, self._workers, team or Team()
            chunks = Chunks(batch.rows_of(i), edges, *sweepers, self._memory_budget)
            found: BestPaths | Totals | None
            if request.algorithm == "viterbi":
                found = self._viterbi.best_path(chunks, batch.sets)
            else:
                found = self._sums.total(chunks, batch, request)
            parts += [] if found is None else [(slice(i, i + 1), found)]
        return Outcome.leaving_undecided(parts, len(batch))
