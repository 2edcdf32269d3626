"""`split="arcs"`: the paper's design. Each rank sweeps a share of every label, for every input."""

from fstcore.arrays import Array
from fstcore.backend import Backend, Batch, BestPaths, CountSums, Epsilons, Totals, completed
from fstcore.fst import Fst
from fstcore_cpu.for_ranks import Worker, build_graph
from fstcore_mpi.arcs.best import viterbi
from fstcore_mpi.arcs.share import Share
from fstcore_mpi.arcs.sums import SplitSumming
from fstcore_mpi.inputs import ByInputs
from fstcore_mpi.team import MpiTeam
from fstcore_serial import SerialBackend

_BY_INPUTS = 'with split="arcs", {}; use split="inputs"'


class ByArcs(Backend):
    supports = frozenset({"viterbi", "forward", "backward", "counts", "channel", "emissions"})
    refusals = dict.fromkeys(
        ("epsilons", "epsilon cycles"), _BY_INPUTS.format("each level of epsilons would need a message")
    ) | dict.fromkeys(("nbest", "tables"), _BY_INPUTS.format("no rank has all the arcs"))
    team: MpiTeam

    def __init__(self, fst: Fst, epsilons: Epsilons, team: MpiTeam, least_split: int) -> None:
        super().__init__(fst, epsilons)
        self.team, self._worker = team, Worker()
        self.share = Share(fst, build_graph(fst, epsilons), team.rank, team.size, least_split)
        self._summing = SplitSumming(self.share, team)
        self._in_logs = ByInputs(SerialBackend(fst, epsilons), team)

    def viterbi(self, batch: Batch) -> BestPaths:
        return viterbi(self.share, self.team, self._worker, batch)

    def forward(self, batch: Batch) -> Totals:
        return self._summing.totals(batch).completed(batch, self._in_logs.forward)

    def backward(self, batch: Batch) -> Array:
        return completed(self._summing.totals(batch, backward=True).costs, batch, self._in_logs.backward)

    def counts(self, batch: Batch, sums: CountSums) -> Array:
        costs = self._summing.totals(batch, sums=sums).costs
        return completed(costs, batch, lambda left: self._in_logs.counts(left, sums))
