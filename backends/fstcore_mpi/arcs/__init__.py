"""`split="arcs"`: each rank sweeps the arcs into its own targets, for every input."""

from functools import cached_property

import numpy as np

import fstcore_cpu.mpi_api as cpu
from fstcore.arrays import Array
from fstcore.backend import Backend, Batch, BestPaths, CountSums, Epsilons, Plan, Request, Totals, completed
from fstcore.fst import Fst
from fstcore_cpu.mpi_api import BOUNDS_16, DENSE_VITERBI, MAX_STEPS_IN_16_BITS, SCALED_SUMS, SweptArcs
from fstcore_mpi.arcs.best import viterbi
from fstcore_mpi.arcs.lanes import DTYPE, WIDTH, SplitLanes
from fstcore_mpi.arcs.share import Share
from fstcore_mpi.arcs.sums import SplitForwardBackward
from fstcore_mpi.inputs import ByInputs
from fstcore_mpi.team import MpiTeam
from fstcore_serial import SerialBackend

_BY_INPUTS = 'with split="arcs", {}; use split="inputs"'
# Finding paths from bounds reads every column, so lanes are used only if the columns have so few arcs.
_MOST_LANE_ARCS = 1 << 22


class ByArcs(Backend):
    supports = frozenset({"viterbi", "forward", "backward", "counts", "channel", "emissions"})
    refusals = dict.fromkeys(
        ("epsilons", "epsilon cycles"), _BY_INPUTS.format("each level of epsilons would need a message")
    ) | dict.fromkeys(("nbest", "tables", "lattices"), _BY_INPUTS.format("no rank has all the arcs"))
    team: MpiTeam

    def __init__(self, fst: Fst, epsilons: Epsilons, threads: int, team: MpiTeam, least_split: int) -> None:
        super().__init__(fst, epsilons)
        self.team, self._threads, self._least_split = team, threads, least_split
        self._graph, self._machine = cpu.build_graph(fst, epsilons), cpu.MachineStats(fst, epsilons, threads)
        self._in_logs = ByInputs(SerialBackend(fst, epsilons), team)
        self._lanes: dict[bool, SplitLanes] = {}

    @cached_property
    def share(self) -> Share:
        """This rank's arcs. They are copied when first needed, since lanes do without them."""
        return Share(self.fst, self._graph, self.team.rank, self.team.size, self._least_split)

    @cached_property
    def _forward_backward(self) -> SplitForwardBackward:
        return SplitForwardBackward(self.share, self.team)

    def plan(self, request: Request, batch: Batch) -> Plan:
        """Return the plan, which is the same on every rank."""
        why = f"the arcs are split among {self.team.size} ranks"
        if request.algorithm != "viterbi":
            return Plan(SCALED_SUMS, why, fallbacks=("the serial backend",))
        shape, forced = cpu.BatchShape(self._machine, batch), None if self._least_split else True
        is_short = shape.lengths < MAX_STEPS_IN_16_BITS
        lengths, work = shape.lengths[is_short], float(shape.visits[is_short].sum())
        if len(lengths) > 1 and self.fst.num_arcs and cpu.lanes_may_pay(work, len(lengths), forced):
            shared = self._machine.shared_size if batch.sets.plain else None
            size = shared or self._machine.size
            is_faster = forced or cpu.best_width(lengths, work, size, (WIDTH,), 2, 1)[1]
            if size.arcs <= _MOST_LANE_ARCS and is_faster:
                return Plan(BOUNDS_16, why, "uint16", WIDTH, self._threads, (DENSE_VITERBI,), bool(shared))
        return Plan(DENSE_VITERBI, why)

    def viterbi(self, batch: Batch) -> BestPaths:
        paths = BestPaths.blank(len(batch))
        paths.costs[:] = np.nan
        if (plan := self.plan(Request("viterbi"), batch)).lanes > 1:
            lanes = self._lanes_over(plan.share)
            longest = min(MAX_STEPS_IN_16_BITS, lanes.max_positions(WIDTH, DTYPE) // 2)  # two tiles at a time
            if len(short := np.flatnonzero(batch.lengths < longest)):
                paths.put(short, lanes.viterbi(batch.take(short)))
        if len(left := np.flatnonzero(np.isnan(paths.costs))):
            paths.put(left, viterbi(self.share, self.team, batch.take(left)))
        return paths

    def forward(self, batch: Batch) -> Totals:
        return self._totals(Request("forward"), batch).completed(batch, self._in_logs.forward)

    def backward(self, batch: Batch) -> Array:
        return completed(self._totals(Request("backward"), batch).costs, batch, self._in_logs.backward)

    def counts(self, batch: Batch, sums: CountSums) -> Array:
        costs = self._totals(Request("counts", sums=sums), batch).costs
        return completed(costs, batch, lambda left: self._in_logs.counts(left, sums))

    def _totals(self, request: Request, batch: Batch) -> Totals:
        ((_, totals),), _ = self._forward_backward.run(cpu.CpuPlan(SCALED_SUMS, ""), request, batch)
        return totals

    def _lanes_over(self, shares_columns: bool) -> SplitLanes:
        if shares_columns not in self._lanes:
            swept = SweptArcs.shared(self.fst, self._graph, self._threads) if shares_columns else None
            swept = swept or SweptArcs.own(self.fst, self._graph)
            self._lanes[shares_columns] = SplitLanes(swept, self.epsilons.rank, self.team, self._threads)
        return self._lanes[shares_columns]
