"""The `mpi` backend. Calls are collective: every rank makes them with the same inputs, and gets the results.

Importing this does not start MPI. Asking for its status does, as `import mpi4py.MPI` would.
"""

import os
import threading
import zlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from fstcore.arrays import Array, release
from fstcore.backend import Backend, Batch, Cascade, Epsilons, LabelSets, Plan, Request
from fstcore.backend.lattice import Lattice, NBestOptions, PathLists
from fstcore.backend.launcher import launched_as
from fstcore.backend.protocol import ALGORITHMS, FEATURES, Status, StreamingSearch
from fstcore.backend.registry import available_backend, check_options, name_of
from fstcore.backend.results import BestPaths, Column, CountSums, Totals
from fstcore.errors import BackendError
from fstcore.fst import Fst

_INSTALL = 'in the checkout, pip install ".[mpi]", and pip install mpich if the machine has no MPI of its own'


class MpiBackend(Backend):
    """`local` is each rank's backend for `split="inputs"`, and further keywords go to it.

    With `split="time"`, those keywords go to the cpu backend.
    With `split="arcs"`, every rank sweeps all of a step that has fewer than `least_split` arcs.
    """

    supports = frozenset(ALGORITHMS + FEATURES)
    distributed = True
    parts: Backend
    _own: tuple[Backend, dict[str, Any]] | None = None

    def __init__(
        self,
        fst: Fst,
        epsilons: Epsilons,
        threads: int | None = None,
        *,
        split: str = "auto",
        local: str | type[Backend] = "cpu",
        comm: Any | None = None,
        least_split: int = 1024,
        **options: Any,
    ) -> None:
        from fstcore_mpi.inputs import ByInputs
        from fstcore_mpi.team import team_of

        super().__init__(fst, epsilons, threads)
        self.team = team = team_of(comm) if comm is not None else self.default_team()
        self._lock = threading.Lock()
        self._checksums: WeakKeyDictionary[LabelSets, int] = WeakKeyDictionary()
        with team.together():
            if split not in ("auto", "arcs", "inputs", "time"):
                raise BackendError(f'split={split!r} is not "auto", "arcs", "inputs" or "time"')
            team.check_same("model", (fst.num_states, fst.num_arcs))
            common = sorted((name, value) for name, value in options.items() if name != "device")
            team.check_same("options", (split, least_split, name_of(local), common))
            plain = local == "cpu" and not options
            if split == "auto":
                splits = plain and not fst.special and team.size > 1 and not fst.num_epsilons
                split = "arcs" if splits and any(team.gather(_is_too_large(fst))) else "inputs"
            self.split = split
            if split == "arcs":
                from fstcore_mpi.arcs import ByArcs

                if not plain:
                    raise BackendError('split="arcs" takes no local backend or options for one; use "inputs"')
                self.parts = ByArcs(fst, epsilons, threads or team.threads, team, least_split)
            elif split == "time":
                from fstcore_mpi.stretches import ByTime

                if name_of(local) not in ("cpu", "auto"):
                    raise BackendError('split="time" runs the cpu backend on each rank; leave out local=')
                check_options("cpu", options)
                self.parts = ByTime(
                    available_backend("cpu")(fst, epsilons, threads or team.threads, **options), team
                )
            else:
                chosen = available_backend(local)
                if chosen.distributed:
                    raise BackendError("the local backend must run in one process, as cpu does")
                options = chosen.options_for_rank(team.local_rank) | options
                check_options(local, options)
                local_backend = chosen(fst, epsilons, threads or team.threads, **options)
                self.parts = ByInputs(local_backend, team)
                self._own = local_backend, {"backend": local, "threads": threads or team.threads, **options}
        self.supports, self.refusals = self.parts.supports, self.parts.refusals
        self.pruning = self.parts.pruning

    @classmethod
    def status(cls) -> Status:
        try:
            from mpi4py import MPI

            return Status(True, " ".join(MPI.Get_library_version().splitlines()[0].split(",")[0].split()))
        except (ImportError, RuntimeError, OSError) as error:
            return Status(False, f"{str(error).splitlines()[0]}; {_INSTALL}")

    @classmethod
    def can_prune(cls, options: Mapping[str, Any]) -> bool:
        local = options.get("local", "cpu")
        return options.get("split") != "arcs" and available_backend(local).can_prune(options)

    @classmethod
    def check_pruning(cls, recorded_beam: float | None, options: Mapping[str, Any]) -> None:
        available_backend(options.get("local", "cpu")).check_pruning(recorded_beam, options)

    @classmethod
    def reads_factors(cls, options: Mapping[str, Any]) -> bool:
        local = options.get("local", "cpu")
        return options.get("split") != "arcs" and available_backend(local).reads_factors(options)

    @classmethod
    def default_team(cls) -> Any:
        from fstcore_mpi.team import team_of

        team = team_of(None)
        if team.size == 1 < launched_as()[1]:
            raise BackendError("this mpirun belongs to another MPI than the one that mpi4py loaded")
        return team

    def on_this_rank(self) -> tuple[Backend, dict[str, Any]] | None:
        return self._own

    def plan(self, request: Request, batch: Batch) -> Plan:
        return self.parts.plan(request, batch)

    def viterbi(self, batch: Batch) -> BestPaths:
        with self._collective(batch):
            return self.parts.viterbi(batch)

    def forward(self, batch: Batch) -> Totals:
        with self._collective(batch):
            return self.parts.forward(batch)

    def backward(self, batch: Batch) -> Array:
        with self._collective(batch):
            return self.parts.backward(batch)

    def counts(self, batch: Batch, sums: CountSums) -> Array:
        with self._collective(batch):
            return self.parts.counts(batch, sums)

    def columns(self, sets: LabelSets, rows: Array, kind: str) -> list[Column]:
        return self.parts.columns(sets, rows, kind)

    def path_lists(
        self, cascade: Cascade, batch: Batch, merged: LabelSets, options: NBestOptions
    ) -> PathLists:
        with self._collective(batch):
            return self.parts.path_lists(cascade, batch, merged, options)

    def lattices(self, cascade: Cascade, batch: Batch, beam: float) -> list[Lattice]:
        with self._collective(batch):
            return self.parts.lattices(cascade, batch, beam)

    def cascade_totals(self, cascade: Cascade, batch: Batch, sums: CountSums | None) -> Totals:
        with self._collective(batch):
            return self.parts.cascade_totals(cascade, batch, sums)

    def stream(self) -> StreamingSearch:
        return self.parts.stream()

    def paths_written(self) -> None:
        if self.split == "arcs":
            release(self.fst.source)

    @contextmanager
    def _collective(self, batch: Batch) -> Iterator[None]:
        with self._lock, self.team.together():
            checksums = zlib.crc32(batch.starts.data), zlib.crc32(batch.rows.data), self._checksum(batch.sets)
            self.team.check_same("inputs", (len(batch.sets.slot), *checksums))
            yield

    def _checksum(self, sets: LabelSets) -> int:
        if sets not in self._checksums:
            self._checksums[sets] = zlib.crc32(sets.shift.data, zlib.crc32(sets.cost.data))
        return self._checksums[sets]


def _is_too_large(fst: Fst) -> bool:
    """Tell whether the arcs would take more than half of this node's memory."""
    memory = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") if hasattr(os, "sysconf") else np.inf
    return 32 * fst.num_arcs > memory
