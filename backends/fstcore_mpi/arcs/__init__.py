"""`split="arcs"`: each rank sweeps the arcs into its own targets, for every input."""

from functools import cached_property

import numpy as np

from fstcore.arrays import Array
from fstcore.backend import Backend, Batch, BestPaths, CountSums, Epsilons, Totals, completed
from fstcore.fst import Fst
from fstcore_cpu.for_ranks import HISTORY_BYTES, Lanes, Work, Workers, build_graph, share_columns
from fstcore_mpi.arcs.best import viterbi
from fstcore_mpi.arcs.lanes import WIDTH, SplitLanes
from fstcore_mpi.arcs.share import Share
from fstcore_mpi.arcs.sums import SplitSumming
from fstcore_mpi.inputs import ByInputs
from fstcore_mpi.team import MpiTeam
from fstcore_serial import SerialBackend

_BY_INPUTS = 'with split="arcs", {}; use split="inputs"'
# Finding paths from bounds reads every column, so lanes are used only if the columns have so few arcs.
_MOST_LANE_ARCS = 1 << 22
_LONGEST_IN_LANES = 200


class ByArcs(Backend):
    supports = frozenset({"viterbi", "forward", "backward", "counts", "channel", "emissions"})
    refusals = dict.fromkeys(
        ("epsilons", "epsilon cycles"), _BY_INPUTS.format("each level of epsilons would need a message")
    ) | dict.fromkeys(("nbest", "tables", "lattices"), _BY_INPUTS.format("no rank has all the arcs"))
    team: MpiTeam

    def __init__(self, fst: Fst, epsilons: Epsilons, threads: int, team: MpiTeam, least_split: int) -> None:
        super().__init__(fst, epsilons)
        self.team, self._threads, self._least_split = team, threads, least_split
        self._graph, self._work = build_graph(fst, epsilons), Work(fst, None if least_split else True)
        self._in_logs = ByInputs(SerialBackend(fst, epsilons), team)
        self._lanes: dict[bool, SplitLanes | None] = {}

    @cached_property
    def share(self) -> Share:
        """It is copied when first needed, and lanes do not need it."""
        return Share(self.fst, self._graph, self.team.rank, self.team.size, self._least_split)

    @cached_property
    def _summing(self) -> SplitSumming:
        return SplitSumming(self.share, self.team)

    def viterbi(self, batch: Batch) -> BestPaths:
        paths = BestPaths.blank(len(batch))
        paths.costs[:] = np.nan
        longest = min(_LONGEST_IN_LANES, HISTORY_BYTES // (4 * WIDTH * self.fst.num_states))
        if len(short := np.flatnonzero(batch.lengths < longest)) > 1:
            part = batch if len(short) == len(batch) else batch.take(short)
            if (lanes := self._lanes_for(part)) is not None:
                paths.put(short, lanes.viterbi(part))
        if len(left := np.flatnonzero(np.isnan(paths.costs))):
            paths.put(left, viterbi(self.share, self.team, batch.take(left)))
        return paths

    def forward(self, batch: Batch) -> Totals:
        return self._summing.totals(batch).completed(batch, self._in_logs.forward)

    def backward(self, batch: Batch) -> Array:
        return completed(self._summing.totals(batch, backward=True).costs, batch, self._in_logs.backward)

    def counts(self, batch: Batch, sums: CountSums) -> Array:
        costs = self._summing.totals(batch, sums=sums).costs
        return completed(costs, batch, lambda left: self._in_logs.counts(left, sums))

    def _lanes_for(self, batch: Batch) -> SplitLanes | None:
        """Return lanes if they pay. Every rank decides alike."""
        work, plain = float(self._work.of_inputs(batch).sum()), batch.sets.plain
        if not self.fst.num_arcs or not self._work.may_use_lanes(work, len(batch)):
            return None
        if plain not in self._lanes:
            shared = share_columns(self.fst, self._graph, self._threads) if plain else None
            self._lanes[plain] = None
            if len((shared.graph if shared else self._graph).source) <= _MOST_LANE_ARCS:
                lanes = Lanes(self.fst, self._graph, shared, Workers(1), self.epsilons.rank)
                self._lanes[plain] = SplitLanes(lanes, self.team, self._threads)
        if (known := self._lanes[plain]) is None:
            return None
        graph = known.lanes.shared.graph if known.lanes.shared else self._graph
        return known if self._work.best_width(batch, work, graph, (WIDTH,), 2, 1) > 1 else None
