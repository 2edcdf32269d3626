"""`split="time"`: each rank sweeps a stretch of a long input's chunks, and a scan joins them.

Ranks exchange only the first and last column of each chunk, and its few links or its counts. Inputs that are
not cut into chunks are shared out whole, as with `split="inputs"`.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import fstcore_cpu.mpi_api as cpu
from fstcore.arrays import Array
from fstcore.backend import Batch, BestPaths, CountSums, Plan, Request, Totals
from fstcore_mpi.inputs import ByInputs


class ByTime(ByInputs):
    local: cpu.CpuBackend

    def plan(self, request: Request, batch: Batch) -> Plan:
        if (plan := self.local.plan_in_chunks(request, batch, self.team.size)) is None:
            return super().plan(request, batch)
        return replace(plan, search=f"{plan.search}, a stretch on each of {self.team.size} ranks")

    def viterbi(self, batch: Batch) -> BestPaths:
        return BestPaths.joined(len(batch), self._solve(Request("viterbi"), batch, super().viterbi))

    def forward(self, batch: Batch) -> Totals:
        return Totals.joined(len(batch), self._solve(Request("forward"), batch, super().forward))

    def backward(self, batch: Batch) -> Array:
        whole = super().backward
        parts = self._solve(Request("backward"), batch, lambda left: Totals(whole(left), left.lengths))
        return Totals.joined(len(batch), parts).costs

    def counts(self, batch: Batch, sums: CountSums) -> Array:
        whole = super().counts
        parts = self._solve(
            Request("counts", sums=sums), batch, lambda left: Totals(whole(left, sums), left.lengths)
        )
        return Totals.joined(len(batch), parts).costs

    def _solve(self, request: Request, batch: Batch, by_inputs: Callable[[Batch], Any]) -> list[cpu.Part]:
        """Return the results of the inputs that are cut into chunks, and then of the rest."""
        if (plan := self.local.plan_in_chunks(request, batch, self.team.size)) is None:
            return [(slice(None), by_inputs(batch))]
        parts, left = self.local.in_chunks(plan, request, batch, self.team)
        return [*parts, (left, by_inputs(batch.take(left)))] if len(left) else parts
