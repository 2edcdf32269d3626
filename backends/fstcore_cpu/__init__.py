"""The `cpu` backend: Numba kernels, vector lanes and threads.

A plain machine is swept (`dense`) or has only its live states expanded (`frontier`), as suits the machine and
the input. Both are exact, so the choice shows only in the time.

Kernels are imported when they are first needed.
"""

import sys
from collections.abc import Mapping, Sequence
from functools import cached_property, partial
from importlib.metadata import version
from typing import TYPE_CHECKING, Any

import numpy as np

from fstcore.arrays import Array
from fstcore.backend import (
    ALGORITHMS,
    FEATURES,
    Backend,
    Batch,
    BestPaths,
    Cascade,
    Column,
    CountSums,
    Epsilons,
    LabelSets,
    Lattice,
    PathLists,
    Status,
    Stream,
    Totals,
    Wanted,
    completed,
)
from fstcore.backend.graphs import Item
from fstcore.backend.lattice import TooManyLinks
from fstcore.errors import BackendError
from fstcore.fst import Fst
from fstcore.indexes.sweep_order import MAX_SWEPT_ARCS
from fstcore.limits import MAX_STATES, usable_cores
from fstcore_cpu.dense.cost_model import CostModel
from fstcore_cpu.dense.graph import Graph, build_graph, can_sweep
from fstcore_cpu.interpreted import Interpreter, is_small_job
from fstcore_cpu.workers import Workers

if TYPE_CHECKING:
    from fstcore_cpu.dense.sums import ScaledForwardBackward
    from fstcore_cpu.dense.viterbi import DenseViterbi
    from fstcore_cpu.frontier import Frontier
    from fstcore_cpu.lattices.running import LatticeSearch


class CpuBackend(Backend):
    """`beam`, `max_active` and `min_active` prune. `search`, `lanes` and `share` overrule its choices."""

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
        min_active: int | None = None,
        search: str = "auto",
        lanes: bool | None = None,
        share: bool | None = None,
    ) -> None:
        super().__init__(fst, epsilons, threads)
        if beam is not None and not beam >= 0:
            raise BackendError(f"beam={beam!r} is not a cost of 0 or more")
        if max_active is not None and not (isinstance(max_active, int | np.integer) and max_active >= 1):
            raise BackendError(f"max_active={max_active!r} is not a positive whole number")
        if min_active is not None and not (isinstance(min_active, int | np.integer) and min_active >= 0):
            raise BackendError(f"min_active={min_active!r} is not a whole number of 0 or more")
        if search not in ("auto", "sweep", "frontier", "python"):
            raise BackendError(f'search={search!r} is not "auto", "sweep", "frontier" or "python"')
        self._interprets, self._was_called = search == "python", False
        beam = None if beam == np.inf else beam
        self.pruning = tuple(
            n for n, given in (("beam", beam), ("max_active", max_active)) if given is not None
        )
        self._limits = (
            np.inf if beam is None else float(beam),
            min(int(max_active or MAX_STATES), MAX_STATES),
            int(min_active or 0),
        )
        self._share, self._searches = share, dict[Cascade, "LatticeSearch"]()
        exact_and_ordered = beam is None and max_active is None and can_sweep(fst, epsilons)
        self._search = search if exact_and_ordered else "frontier"
        self._workers, self._cost_model = Workers(threads or usable_cores()), CostModel(fst, lanes)

    @classmethod
    def status(cls) -> Status:
        return Status(True, f"Numba {version('numba')}, {usable_cores()} threads")

    @classmethod
    def can_prune(cls, options: Mapping[str, Any]) -> bool:
        return True

    @classmethod
    def graph_totals(cls, items: Sequence[Item], threads: int) -> Array:
        from fstcore_cpu.graphs import totals

        return totals(items, Workers(threads))

    def viterbi(self, batch: Batch) -> BestPaths:
        if self._is_small_job(batch) and (paths := self._interpreter.viterbi(batch)) is not None:
            return paths
        return (self._dense_viterbi if self._sweeps(batch.sets) else self._frontier).viterbi(batch)

    def forward(self, batch: Batch) -> Totals:
        if not self._sweeps(batch.sets):
            return self._frontier.forward(batch)
        return self._forward_backward.totals(batch).completed(
            batch, lambda left: self._scanning.forward(left)
        )

    def backward(self, batch: Batch) -> Array:
        if not self._sweeps(batch.sets):
            return self._frontier.backward(batch)
        costs = self._forward_backward.totals(batch, backward=True).costs
        return completed(costs, batch, lambda left: self._scanning.backward(left))

    def counts(self, batch: Batch, sums: CountSums) -> Array:
        if not self._sweeps(batch.sets):
            return self._frontier.counts(batch, sums)
        costs = self._forward_backward.totals(batch, sums=sums).costs
        return completed(costs, batch, lambda left: self._scanning.counts(left, sums))

    def columns(self, sets: LabelSets, rows: Array, kind: str) -> list[Column]:
        return (self._scanning if self._sweeps(sets) else self._frontier).columns(sets, rows, kind)

    def stream(self) -> Stream:
        from fstcore_cpu.frontier.stream import FrontierStream

        return FrontierStream(self._frontier)

    def lattices(self, cascade: Cascade, batch: Batch, beam: float) -> list[Lattice]:
        near_best = beam < np.inf and self._sweeps_alone(cascade, batch.sets) and not batch.sets.repeats
        return (self._dense_viterbi.lattices(batch, beam) if near_best else None) or self._search_for(
            cascade
        ).lattices(batch, beam)

    def path_lists(self, cascade: Cascade, batch: Batch, merged: LabelSets, wanted: Wanted) -> PathLists:
        """A plain machine whose links are too many to keep has its paths read from the columns instead."""
        plain = not cascade.needs and batch.sets.hop is None and not wanted.summed and not wanted.n_if_cyclic
        try:
            if plain and self._sweeps(merged):
                lists = self._dense_viterbi.path_lists(batch, wanted) if merged is batch.sets else None
                if lists is not None or self.fst.num_arcs > MAX_SWEPT_ARCS:
                    return lists or super().path_lists(cascade, batch, merged, wanted)
            lists = self._search_for(cascade).path_lists(batch, wanted)
        except TooManyLinks:
            if not plain:
                raise
            return super().path_lists(cascade, batch, merged, wanted)
        if len(left := np.flatnonzero(np.isnan(lists.costs))):
            redone = super().path_lists(cascade, batch.take(left), merged, wanted)
            return PathLists.joined(len(batch), [(slice(None), lists), (left, redone)])
        return lists

    def cascade_totals(self, cascade: Cascade, batch: Batch, sums: CountSums | None) -> Totals:
        if sums is None and not self.pruning and (walked := self._search_for(cascade).walk(batch)):
            return walked
        with_cycles = partial(super().cascade_totals, cascade, sums=sums)
        return self._search_for(cascade).totals(batch, sums).completed(batch, with_cycles)

    def _search_for(self, cascade: Cascade) -> "LatticeSearch":
        from fstcore_cpu.lattices.running import LatticeSearch
        from fstcore_cpu.pruning import Pruning

        if cascade not in self._searches:
            self._searches[cascade] = LatticeSearch(
                cascade, self._workers, Pruning(*self._limits, prunes=bool(self.pruning))
            )
        return self._searches[cascade]

    def _is_small_job(self, batch: Batch) -> bool:
        """Only a first call can be one. A second shows that compiled code will pay."""
        is_wanted = self._interprets or not (self._was_called or "numba" in sys.modules)
        self._was_called = True
        return is_wanted and is_small_job(self.fst, self.epsilons, batch, bool(self.pruning))

    def _sweeps_alone(self, cascade: Cascade, sets: LabelSets) -> bool:
        return not cascade.needs and sets.hop is None and self._sweeps(sets)

    def _sweeps(self, sets: LabelSets) -> bool:
        return self._cost_model.rows(sets).dense if self._search == "auto" else self._search == "sweep"

    @cached_property
    def _interpreter(self) -> Interpreter:
        return Interpreter(self.fst, self.epsilons, self._limits if self.pruning else None)

    @cached_property
    def _graph(self) -> Graph:
        return build_graph(self.fst, self.epsilons)

    @cached_property
    def _forward_backward(self) -> "ScaledForwardBackward":
        from fstcore_cpu.dense.sums import ScaledForwardBackward

        return ScaledForwardBackward(self.fst, self._graph, self._workers, self._cost_model)

    @cached_property
    def _dense_viterbi(self) -> "DenseViterbi":
        from fstcore_cpu.dense.viterbi import DenseViterbi

        return DenseViterbi(
            self.fst, self._graph, self._workers, self._cost_model, self._share, self.epsilons.rank
        )

    @cached_property
    def _frontier(self) -> "Frontier":
        from fstcore_cpu.frontier import Frontier
        from fstcore_cpu.pruning import Pruning

        pruning = Pruning(*self._limits, prunes=True) if self.pruning else None
        return Frontier(self.fst, self.epsilons, self._workers, True, pruning)

    @cached_property
    def _scanning(self) -> "Frontier":
        """The search in logs for a machine that is otherwise swept."""
        from fstcore_cpu.frontier import Frontier

        return Frontier(self.fst, self.epsilons, self._workers, False)
