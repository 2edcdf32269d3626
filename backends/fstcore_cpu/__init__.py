"""The `cpu` backend: Numba kernels, vector lanes and threads.

`plan.py` chooses among its searches, and `CpuBackend._solve` runs the choice and its fallbacks:

    token_passing/    expands only the live states of one machine; python_decoder does that with no compiler
    dense/            visits every arc of a step's labels, for Viterbi and for scaled forward-backward
    chunks/           cuts one long input into chunks, which fill lanes and threads
    few_states/       Viterbi for a small hidden Markov model, with its states in the lanes
    left_to_right/    Viterbi for a transcript's machine, with exact pruning
    lattice/          lazy composition, which keeps its links, and the scorer of back-off models
    depth_first/      composes a string in OpenFst's order, to break ties as that does

A search is imported, and its indexes are built, when a plan first names it.
"""

import logging
from collections.abc import Callable, Mapping, Sequence
from functools import cache
from importlib.metadata import version
from typing import Any, TypeVar

import numpy as np

from fstcore.arrays import Array, frozen
from fstcore.backend import Backend, Batch, Cascade, Epsilons, LabelSets, Request, Team
from fstcore.backend.lattice import Lattice, NBestOptions, PathLists
from fstcore.backend.protocol import ALGORITHMS, FEATURES, SEARCH_FEATURES, Status, StreamingSearch
from fstcore.backend.results import BestPaths, Column, CountSums, Totals
from fstcore.backend.supervision import Supervision
from fstcore.errors import BackendError, OptionError
from fstcore.fst import Fst
from fstcore.jit import numba_is_loaded
from fstcore.limits import MAX_STATES, usable_cores
from fstcore_cpu.outcome import Outcome, Part
from fstcore_cpu.plan import CHUNKS, MEMORY_BUDGET, REFERENCE, TOKEN_PASSING, CpuPlan, Options, make_plan
from fstcore_cpu.pruning import Pruning
from fstcore_cpu.searches import Searches
from fstcore_cpu.stats import BatchShape, MachineStats

Results = TypeVar("Results")

_version = cache(version)  # reading a package's metadata takes as long as decoding an utterance
_VITERBI = Request("viterbi")

log = logging.getLogger("fstcore")

# What each value of `search` leaves out of `supports`.
_SPARSE_ONLY = (*SEARCH_FEATURES, "epsilon cycles", "streams", "tables", "OpenFst's ties")
_NOT_VITERBI = tuple(name for name in ALGORITHMS if name != "viterbi")
_LACKING = {"auto": (), "frontier": (), "sweep": _SPARSE_ONLY, "python": _SPARSE_ONLY + _NOT_VITERBI}


class CpuBackend(Backend):
    """`beam`, `max_active` and `min_active` prune. `search`, `lanes`, `share` and `chunk` overrule its plans.

    `memory_budget` is the bytes of one input's history past which a search keeps only checkpoints.
    """

    supports = frozenset(ALGORITHMS + FEATURES)
    variants = ({"search": "frontier"}, {"search": "sweep", "lanes": True}, {"chunk": 2})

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
        chunk: int | None = None,
        memory_budget: int = MEMORY_BUDGET,
    ) -> None:
        super().__init__(fst, epsilons, threads)
        if beam is not None and not beam >= 0:
            raise BackendError(f"beam={beam!r} is not a cost of 0 or more")
        for name, value in ("max_active", max_active), ("chunk", chunk), ("memory_budget", memory_budget):
            if value is not None and not (isinstance(value, int | np.integer) and value >= 1):
                raise BackendError(f"{name}={value!r} is not a positive whole number")
        if min_active is not None and not (isinstance(min_active, int | np.integer) and min_active >= 0):
            raise BackendError(f"min_active={min_active!r} is not a whole number of 0 or more")
        if search not in _LACKING:
            raise BackendError(f'search={search!r} is not "auto", "sweep", "frontier" or "python"')
        beam = np.inf if beam is None else float(beam)
        self.pruning = tuple(name for name, on in (("beam", beam < np.inf), ("max_active", max_active)) if on)
        most = min(int(max_active or MAX_STATES), MAX_STATES)
        pruning = Pruning(beam, most, int(min_active or 0), bool(self.pruning))

        forced = f'search="{search}"' if search != "auto" else "lanes=True" if lanes else "share=True"
        if (lanes or share) and search in ("frontier", "python"):
            raise OptionError(f"lanes=True and share=True are for a sweep, and {forced} has none")
        search = "sweep" if lanes or share else search
        sizes = chunk and int(chunk), int(memory_budget or MEMORY_BUDGET)
        self._options = Options(threads or usable_cores(), search, lanes, share, pruning.prunes, *sizes)
        self._machine = MachineStats(fst, epsilons, self._options.threads)
        if search == "sweep" and self.pruning:
            cause = f"{forced} asks for a sweep, which cannot prune; leave it out, or give beam=inf"
            raise OptionError(cause)
        if search == "sweep" and self._machine.negative_epsilons:
            raise OptionError(f"{forced} asks for a sweep, which does not support epsilons of negative cost")
        self.supports = self.supports.difference(_LACKING[search])
        refusal = f"the search that {forced} asks for has none; leave that out"
        self.refusals = dict.fromkeys(_LACKING[search], refusal)
        self._plans: dict[object, CpuPlan] = {}
        self._searches = Searches(fst, epsilons, self._machine, pruning, self._options)

    @classmethod
    def status(cls) -> Status:
        return Status(True, f"Numba {_version('numba')}, {usable_cores()} threads")

    @classmethod
    def can_prune(cls, options: Mapping[str, Any]) -> bool:
        return True

    @classmethod
    def reads_factors(cls, options: Mapping[str, Any]) -> bool:
        is_swept = options.get("lanes") or options.get("share")
        return options.get("search", "auto") in ("auto", "frontier") and not is_swept

    @classmethod
    def graph_totals(cls, items: Sequence[Supervision], threads: int) -> Array:
        from fstcore_cpu.supervisions import totals

        return totals(items, threads)

    def plan(self, request: Request, batch: Batch, after: CpuPlan | None = None) -> CpuPlan:
        # A plan is a pure function. For token passing on strings it reads only these, so it is made once.
        sizes = request.algorithm, request.cascade, request.nbest is None, len(batch.starts), len(batch.rows)
        key = sizes if batch.sets.plain and after is None else None
        if (chosen := self._plans.get(key)) is None:
            is_cold = not (self._searches.any_ready or numba_is_loaded())
            shape = BatchShape(self._machine, batch)
            chosen = make_plan(self._machine, request, shape, self._options, is_cold, after)
            if key and chosen.search == TOKEN_PASSING and len(self._plans) < 4096:
                self._plans[key] = chosen
        return chosen

    def viterbi(self, batch: Batch) -> BestPaths:
        return self._results(_VITERBI, batch, BestPaths.joined)

    def forward(self, batch: Batch) -> Totals:
        return self._results(Request("forward"), batch, Totals.joined)

    def backward(self, batch: Batch) -> Array:
        return self._results(Request("backward"), batch, Totals.joined).costs

    def counts(self, batch: Batch, sums: CountSums) -> Array:
        return self._results(Request("counts", sums=sums), batch, Totals.joined).costs

    def lattices(self, cascade: Cascade, batch: Batch, beam: float) -> list[Lattice]:
        return self._results(Request("lattices", cascade, beam=beam), batch, Lattice.joined)

    def path_lists(
        self, cascade: Cascade, batch: Batch, merged: LabelSets, wanted: NBestOptions
    ) -> PathLists:
        return self._results(Request("nbest", cascade, wanted, merged=merged), batch, PathLists.joined)

    def cascade_totals(self, cascade: Cascade, batch: Batch, sums: CountSums | None) -> Totals:
        request = Request("forward" if sums is None else "counts", cascade, sums=sums)
        return self._results(request, batch, Totals.joined)

    def columns(self, sets: LabelSets, rows: Array, kind: str) -> list[Column]:
        batch = Batch(frozen([0, len(rows)], np.int64), frozen(rows), sets)
        return self._searches.token_passing(self.plan(Request("tables"), batch).scans).columns(batch, kind)

    def stream(self) -> StreamingSearch:
        return self._searches.token_passing(scans=False).stream()

    def plan_in_chunks(self, request: Request, batch: Batch, ranks: int) -> CpuPlan | None:
        """Return the plan by which so many ranks would share out the chunks of a batch's long inputs."""
        shape, options = BatchShape(self._machine, batch), self._options._replace(ranks=ranks)
        chosen = make_plan(self._machine, request, shape, options)
        return chosen if chosen.search == CHUNKS else None

    def in_chunks(self, plan: CpuPlan, request: Request, batch: Batch, team: Team) -> Outcome:
        """Carry out that plan. Every rank of the team makes this call."""
        return self._searches.chunks.run(plan, request, batch, team)

    def _results(self, request: Request, batch: Batch, join: Callable[[int, list[Part]], Results]) -> Results:
        parts = self._solve(request, batch)
        return parts[0][1] if len(parts) == 1 and isinstance(parts[0][0], slice) else join(len(batch), parts)

    def _solve(self, request: Request, batch: Batch, after: CpuPlan | None = None) -> list[Part]:
        """Plan a batch and search it. Then do the same for any inputs that the search left."""
        chosen = self.plan(request, batch, after)
        if after is not None:
            log.debug("plan for %d inputs that were left: %s", len(batch), chosen)
        if chosen.search == REFERENCE:
            return [(slice(None), self._by_reference(request, batch))]
        parts, left = self._searches.named_by(chosen, request).run(chosen, request, batch)
        if len(left):
            redone = self._solve(request, batch.take(left), chosen)
            parts += [(left[inputs], results) for inputs, results in redone]
        return parts

    def _by_reference(self, request: Request, batch: Batch) -> PathLists | Totals:
        assert request.cascade is not None
        if request.nbest is None:
            return super().cascade_totals(request.cascade, batch, request.sums)
        return super().path_lists(request.cascade, batch, request.merged or batch.sets, request.nbest)
