"""The `cpu` backend: Numba kernels, vector lanes and threads.

It has two searches, a sweep and a frontier, and chooses between them by the machine and the input. Both
are exact, so the choice shows only in the time. Kernels are imported when they are first needed.
"""

from functools import cached_property
from importlib.metadata import version
from typing import TYPE_CHECKING

import numpy as np

from fstcore.arrays import Array
from fstcore.backend import (
    ALGORITHMS,
    FEATURES,
    Backend,
    Batch,
    BestPaths,
    Column,
    CountSums,
    Epsilons,
    LabelSets,
    Status,
    Totals,
    completed,
)
from fstcore.errors import BackendError
from fstcore.fst import Fst
from fstcore.limits import MAX_STATES, usable_cores
from fstcore_cpu.sweep.graph import Graph, build_graph, can_sweep
from fstcore_cpu.sweep.work import Work
from fstcore_cpu.workers import Workers

if TYPE_CHECKING:
    from fstcore_cpu.frontier import Frontier
    from fstcore_cpu.sweep.sums import Summing
    from fstcore_cpu.sweep.viterbi import PathFinder


class CpuBackend(Backend):
    """`beam` and `max_active` prune, and are inexact. `search`, `lanes` and `share` overrule its choices."""

    supports = frozenset(ALGORITHMS + FEATURES)
    variants = ({"search": "frontier"}, {"search": "sweep", "lanes": True})

    def __init__(
        self,
        fst: Fst,
        epsilons: Epsilons,
        threads: int | None = None,
        *,
        beam: float | None = None,
        max_active: int | None = None,
        search: str = "auto",
        lanes: bool | None = None,
        share: bool | None = None,
    ) -> None:
        super().__init__(fst, epsilons, threads)
        if beam is not None and not beam >= 0:
            raise BackendError(f"beam={beam!r} is not a cost of 0 or more")
        if max_active is not None and not (isinstance(max_active, int | np.integer) and max_active >= 1):
            raise BackendError(f"max_active={max_active!r} is not a positive whole number")
        if search not in ("auto", "sweep", "frontier"):
            raise BackendError(f'search={search!r} is not "auto", "sweep" or "frontier"')
        beam = None if beam == np.inf else beam
        self.pruning = tuple(
            n for n, given in (("beam", beam), ("max_active", max_active)) if given is not None
        )
        self._beam, self._max_active, self._share = beam, max_active, share
        exact_and_ordered = beam is None and max_active is None and can_sweep(fst, epsilons)
        self._search = search if exact_and_ordered else "frontier"
        self._workers, self._work = Workers(threads or usable_cores()), Work(fst, lanes)

    @classmethod
    def status(cls) -> Status:
        return Status(True, f"Numba {version('numba')}, {usable_cores()} threads")

    def viterbi(self, batch: Batch) -> BestPaths:
        return (self._paths if self._sweeps(batch.sets) else self._frontier).viterbi(batch)

    def forward(self, batch: Batch) -> Totals:
        if not self._sweeps(batch.sets):
            return self._frontier.forward(batch)
        return self._summing.totals(batch).completed(batch, lambda left: self._scanning.forward(left))

    def backward(self, batch: Batch) -> Array:
        if not self._sweeps(batch.sets):
            return self._frontier.backward(batch)
        costs = self._summing.totals(batch, backward=True).costs
        return completed(costs, batch, lambda left: self._scanning.backward(left))

    def counts(self, batch: Batch, sums: CountSums) -> Array:
        if not self._sweeps(batch.sets):
            return self._frontier.counts(batch, sums)
        costs = self._summing.totals(batch, sums=sums).costs
        return completed(costs, batch, lambda left: self._scanning.counts(left, sums))

    def columns(self, sets: LabelSets, rows: Array, kind: str) -> list[Column]:
        return (self._scanning if self._sweeps(sets) else self._frontier).columns(sets, rows, kind)

    def _sweeps(self, sets: LabelSets) -> bool:
        return self._work.rows(sets).dense if self._search == "auto" else self._search == "sweep"

    @cached_property
    def _graph(self) -> Graph:
        return build_graph(self.fst, self.epsilons)

    @cached_property
    def _summing(self) -> "Summing":
        from fstcore_cpu.sweep.sums import Summing

        return Summing(self.fst, self._graph, self._workers, self._work)

    @cached_property
    def _paths(self) -> "PathFinder":
        from fstcore_cpu.sweep.viterbi import PathFinder

        return PathFinder(self.fst, self._graph, self._workers, self._work, self._share)

    @cached_property
    def _frontier(self) -> "Frontier":
        from fstcore_cpu.frontier import Frontier
        from fstcore_cpu.frontier.kernels import Pruning

        pruning = None
        if self._beam is not None or self._max_active is not None:
            beam = np.inf if self._beam is None else float(self._beam)
            pruning = Pruning(beam, min(int(self._max_active or MAX_STATES), MAX_STATES))
        return Frontier(self.fst, self.epsilons, self._workers, True, pruning)

    @cached_property
    def _scanning(self) -> "Frontier":
        """The search in logs for a machine that is otherwise swept."""
        from fstcore_cpu.frontier import Frontier

        return Frontier(self.fst, self.epsilons, self._workers, False)
