"""`split="arcs"`: each rank sweeps the arcs into its own targets, for every input."""

from functools import cached_property

import numpy as np

from fstcore.arrays import Array
from fstcore.backend import Backend, Batch, BestPaths, CountSums, Epsilons, Totals, completed
from fstcore.fst import Fst
from fstcore_cpu.for_ranks import MAX_STEPS_IN_16_BITS, CostModel, SweptArcs, build_graph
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
        self._graph, self._cost_model = (
            build_graph(fst, epsilons),
            CostModel(fst, None if least_split else True),
        )
        self._in_logs = ByInputs(SerialBackend(fst, epsilons), team)
        self._lanes: dict[bool, SplitLanes | None] = {}

    @cached_property
    def share(self) -> Share:
        """It is copied when first needed, and lanes do not need it."""
        return Share(self.fst, self._graph, self.team.rank, self.team.size, self._least_split)

    @cached_property
    def _forward_backward(self) -> SplitForwardBackward:
        return SplitForwardBackward(self.share, self.team)

    def viterbi(self, batch: Batch) -> BestPaths:
        paths = BestPaths.blank(len(batch))
        paths.costs[:] = np.nan
        short = np.flatnonzero(batch.lengths < MAX_STEPS_IN_16_BITS)
        if len(short) > 1 and (lanes := self._lanes_for(batch.take(short))) is not None:
            longest = lanes.max_positions(WIDTH, DTYPE) // 2  # two tiles are under way at a time
            if len(short := short[batch.lengths[short] < longest]):
                paths.put(short, lanes.viterbi(batch.take(short)))
        if len(left := np.flatnonzero(np.isnan(paths.costs))):
            paths.put(left, viterbi(self.share, self.team, batch.take(left)))
        return paths

    def forward(self, batch: Batch) -> Totals:
        return self._forward_backward.totals(batch).completed(batch, self._in_logs.forward)

    def backward(self, batch: Batch) -> Array:
        return completed(
            self._forward_backward.totals(batch, backward=True).costs, batch, self._in_logs.backward
        )

    def counts(self, batch: Batch, sums: CountSums) -> Array:
        costs = self._forward_backward.totals(batch, sums=sums).costs
        return completed(costs, batch, lambda left: self._in_logs.counts(left, sums))

    def _lanes_for(self, batch: Batch) -> SplitLanes | None:
        """Return lanes if they pay. Every rank decides alike."""
        work, plain = float(self._cost_model.of_inputs(batch).sum()), batch.sets.plain
        if not self.fst.num_arcs or not self._cost_model.may_use_lanes(work, len(batch)):
            return None
        if plain not in self._lanes:
            self._lanes[plain] = self._new_lanes(plain)
        if (lanes := self._lanes[plain]) is None:
            return None
        _, pays = self._cost_model.best_width(batch, work, lanes.swept.graph, (WIDTH,), 2, 1)
        return lanes if pays else None

    def _new_lanes(self, plain: bool) -> SplitLanes | None:
        swept = SweptArcs.shared(self.fst, self._graph, self._threads) if plain else None
        if len((self._graph if swept is None else swept.graph).source) > _MOST_LANE_ARCS:
            return None
        swept = swept or SweptArcs.own(self.fst, self._graph)
        return SplitLanes(swept, self.epsilons.rank, self.team, self._threads)
