"""Dense Viterbi: a sweep for lower bounds, and then an exact search back from the end that they keep narrow.

In the order in which a call reaches them, the modules are:

    swept_arcs, layout, quantized, schedule    the machine and the inputs, in the form that a sweep reads
    sweeper                                    takes each tile of a batch through the next two stages
    bounds, lanes, one_input                   the sweep, and its kernels for many inputs and for one
    arc_map, prune_lattice, traceback          the search back, and the paths that are read from it
    exact                                      plain Viterbi, for little work and for undecided inputs
"""

import numpy as np

from fstcore.arrays import Array
from fstcore.backend import Batch, Request
from fstcore.backend.lattice import TooManyLinks
from fstcore.fst import Fst
from fstcore_cpu.dense.graph import DenseFst
from fstcore_cpu.dense.viterbi.exact import ExactViterbi
from fstcore_cpu.dense.viterbi.sweeper import LaneSweeper, OneInputSweeper
from fstcore_cpu.dense.viterbi.swept_arcs import SweptArcs
from fstcore_cpu.lattice.results import reference_can_list
from fstcore_cpu.outcome import Outcome, over_spans
from fstcore_cpu.plan import DENSE_VITERBI, CpuPlan
from fstcore_cpu.stats import MachineStats
from fstcore_cpu.workers import Workers


class DenseViterbi:
    """Best paths, n-best lists and lattices of one machine."""

    def __init__(
        self,
        fst: Fst,
        graph: DenseFst,
        machine: MachineStats,
        workers: Workers,
        epsilon_rank: Array,
        memory_budget: int,
    ) -> None:
        self._fst, self._graph, self._workers, self._epsilon_rank = fst, graph, workers, epsilon_rank
        self._exact = ExactViterbi(fst, graph, machine, memory_budget)
        self._sweepers: dict[tuple[bool, bool], LaneSweeper | OneInputSweeper] = {}

    def run(self, plan: CpuPlan, request: Request, batch: Batch) -> Outcome:
        """Search a batch. Bounds leave the inputs that are too long or have too many near ties."""
        if plan.search == DENSE_VITERBI:
            return Outcome(over_spans(self._exact.decode_span, self._workers, plan, batch, None, plan.pushes))
        taken = np.flatnonzero(batch.lengths <= plan.max_steps)
        swept = batch if len(taken) == len(batch) else batch.take(taken)
        try:
            parts = self._sweeper(plan).decode(plan, request, swept, self._workers)
        except TooManyLinks:
            if not reference_can_list(request, batch):
                raise
            parts = []
        return Outcome.leaving_undecided([(taken[inputs], results) for inputs, results in parts], len(batch))

    def _sweeper(self, plan: CpuPlan) -> LaneSweeper | OneInputSweeper:
        key = plan.share, plan.lanes > 1
        if key not in self._sweepers:
            swept = SweptArcs.shared(self._fst, self._graph, plan.threads) if plan.share else None
            swept = swept or SweptArcs.own(self._fst, self._graph)
            kind = LaneSweeper if plan.lanes > 1 else OneInputSweeper
            self._sweepers[key] = kind(swept, self._epsilon_rank)
        return self._sweepers[key]
