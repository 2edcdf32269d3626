"""The `cuda` backend, through CuPy: inputs in the lanes of a warp, or else a thread for each arc."""

import traceback
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, nullcontext
from functools import cached_property
from typing import Any, TypeVar
from weakref import WeakKeyDictionary

import numpy as np

from fstcore.arrays import Array
from fstcore.backend import Allocator, Backend, Batch, Epsilons, LabelSets, Plan, Request, Status
from fstcore.backend.results import BestPaths, CountSums, Totals, completed
from fstcore.backend.supervision import PaddedBatch
from fstcore.errors import BackendError, OptionError
from fstcore.fst import Fst
from fstcore.indexes.columns import Columns, find_columns
from fstcore.limits import usable_cores
from fstcore_cuda.arcs.layout import ArcSchedule, Direction, upload_machine
from fstcore_cuda.arcs.sums import LogPass, count
from fstcore_cuda.arcs.viterbi import viterbi
from fstcore_cuda.choice import lanes_pay
from fstcore_cuda.device import WARP, Device, OnDevice, shared_device
from fstcore_cuda.graphs.sums import padded_totals
from fstcore_cuda.lanes.sums import LaneSums
from fstcore_cuda.lanes.viterbi import LaneViterbi
from fstcore_cuda.memory import borrowing
from fstcore_cuda.probe import device_count, device_status
from fstcore_cuda.profiles import BYTES_A_CELL, bytes_needed
from fstcore_cuda.sets import Frames, Sets, take_frames, upload_sets

T = TypeVar("T")

# Finding shared columns on the host takes about as long as the device takes to read every arc this often.
_SHARING_SWEEPS = 30
_BYTES_AN_ENTRY = 20  # its slot, its cost and its count


class CudaBackend(Backend):
    """Runs on GPU number `device`. `fast_math` sums in float32. `lanes` and `share` overrule its plans.

    It never prunes. `beam=inf` says that this is wanted of a graph that records a beam.
    """

    supports = frozenset({"viterbi", "forward", "backward", "counts", "channel", "emissions", "epsilons"})
    variants = ({"lanes": False}, {"lanes": True})
    refusals = {
        "epsilon cycles": "its kernels follow epsilons in order, and a cycle has none; use the cpu backend"
    }

    def __init__(
        self,
        fst: Fst,
        epsilons: Epsilons,
        threads: int | None = None,
        *,
        device: int | None = None,
        fast_math: bool = False,
        lanes: bool | None = None,
        share: bool | None = None,
        beam: float | None = None,
    ) -> None:
        super().__init__(fst, epsilons, threads)
        self.device = Device(device, fast_math)
        if not self.device.profile.fits(fst.num_states, fst.num_arcs):
            needed = bytes_needed(fst.num_states, fst.num_arcs) / 2**30
            raise BackendError(
                f"the model needs {needed:.1f} GiB, and does not fit on {self.device.profile}; "
                "keep it as two factors, or use the cpu or mpi backend"
            )
        # Lanes count on an epsilon never to raise a probability.
        self._lanes = lanes if fst.cost[: fst.num_epsilons].min(initial=0) >= 0 else False
        if lanes and not self._lanes:
            raise OptionError("lanes=True asks for a search that does not support epsilons of negative cost")
        self._share, self._threads = share, threads or usable_cores()
        self._sets: WeakKeyDictionary[LabelSets, Sets] = WeakKeyDictionary()
        self._row_arcs: WeakKeyDictionary[LabelSets, Array] = WeakKeyDictionary()

    @classmethod
    def status(cls) -> Status:
        return device_status()

    @classmethod
    def check_pruning(cls, recorded_beam: float | None, options: Mapping[str, Any]) -> None:
        asked = options.get("beam")
        if asked is not None and asked != np.inf:
            raise OptionError(
                f"backend cuda cannot prune, so it takes no beam of {asked}; use the cpu backend"
            )
        if asked is None and recorded_beam not in (None, np.inf):
            raise BackendError(
                f"this graph records a beam of {recorded_beam:g}, and backend cuda cannot prune; use the cpu "
                "backend, or give --beam inf for an exact search, which is slow and can take gigabytes"
            )

    @classmethod
    def options_for_rank(cls, local_rank: int) -> dict[str, Any]:
        return {"device": local_rank % device_count()}

    @classmethod
    @contextmanager
    def on_stream(cls, device: int, stream: int, allocator: Allocator | None = None) -> Iterator[None]:
        own = shared_device(device)
        source = nullcontext() if allocator is None else borrowing(own.cupy, device, allocator)
        with source, own.using(), own.adopted(stream):
            yield

    @classmethod
    def padded_totals(cls, batch: PaddedBatch, device: int) -> Array:
        return padded_totals(shared_device(device), batch)

    def sets_on_device(self, arrays: list[Any], factors: list[float]) -> Frames:
        with self.device.using():
            return take_frames(self.device, self.fst, arrays, factors)

    def max_positions(self, algorithm: str) -> int:
        """Guess how many positions fit on the device. A batch that turns out too large is split."""
        with self.device.using():
            free = self.device.free_bytes() * 3 // 4 - bytes_needed(0, self.fst.num_arcs)
        each = BYTES_A_CELL * (self.fst.num_states + 2) + _BYTES_AN_ENTRY * len(self.fst.labels)
        return max(1, min(free // each, super().max_positions(algorithm)))

    def plan(self, request: Request, batch: Batch) -> Plan:
        is_viterbi = request.algorithm == "viterbi"
        columns, by_arc = self._columns_for(batch) if is_viterbi else None, "a GPU thread for each arc"
        precision = "float32" if self.device.fast_math and not is_viterbi else "float64"
        if not self._lanes_pay(batch, columns):
            return Plan(by_arc, "lanes would not pay, or are ruled out", precision)
        why, precision = "the batch fills a warp's lanes", "uint32" if is_viterbi else precision
        return Plan("a GPU warp for each state", why, precision, WARP, 1, (by_arc,), columns is not None)

    def viterbi(self, batch: Batch) -> BestPaths:
        paths = BestPaths.blank(len(batch))
        for inputs, part in self._in_parts(batch, lambda part, _, lanes: self._viterbi(part, lanes)):
            paths.put(inputs, part)
        return paths

    def forward(self, batch: Batch) -> Totals:
        return self._totals(batch, backward=False)

    def backward(self, batch: Batch) -> Array:
        return self._totals(batch, backward=True).costs

    def counts(self, batch: Batch, sums: CountSums) -> Array:
        def attempt(part: Batch, original: Array | slice, lanes: bool) -> Array:
            """Count some inputs. `sums` changes only at the end, so running out of memory adds nothing."""
            own, entries = sums.zeros_like(), self.device.cupy.zeros(len(part.sets.slot), np.float64)
            costs = self._counts(part, lanes, own, entries)
            if isinstance(part.sets, Frames):
                total = part.sets.entry_counts()
                total += entries
            else:
                own.entries[original] = self.device.download(entries)
            sums.add(own)
            return costs

        costs = np.empty(len(batch))
        for inputs, found in self._in_parts(batch, attempt):
            costs[inputs] = found
        return costs

    def _in_parts(
        self, batch: Batch, attempt: Callable[[Batch, Array | slice, bool], T]
    ) -> list[tuple[Array, T]]:
        """Return results for the whole batch or, where the device has no room, for halves of it in turn.

        `attempt` gets some inputs, the batch's entry for each of theirs, and whether it may use lanes.
        """
        results, waiting = [], [(np.arange(len(batch)), True)]
        with self.device.using():
            while waiting:
                inputs, lanes = waiting.pop()
                original: Array | slice = slice(None)
                part = batch if len(inputs) == len(batch) else batch.take(inputs)
                if not (len(inputs) == len(batch) and lanes) and not isinstance(batch.sets, Frames):
                    part, original = part.compacted()
                try:
                    results.append((inputs, attempt(part, original, lanes)))
                except self.device.cupy.cuda.memory.OutOfMemoryError as error:
                    if len(inputs) == 1 and not lanes:
                        raise
                    traceback.clear_frames(error.__traceback__)
                    self._sets.clear()
                    halves = np.array_split(inputs, 2) if len(inputs) > 1 else []
                    waiting += [(half, True) for half in halves] or [(inputs, False)]
        return results

    def _viterbi(self, batch: Batch, may_use_lanes: bool) -> BestPaths:
        paths = BestPaths.blank(len(batch))
        paths.costs[:] = np.nan
        columns = self._columns_for(batch) if may_use_lanes else None
        if may_use_lanes and self._lanes_pay(batch, columns):
            lanes = self._own_lanes if columns is None else self._shared_lanes
            paths = lanes.viterbi(batch, self._on_device(batch.sets))
        if len(left := np.flatnonzero(np.isnan(paths.costs))):
            schedule = self._schedule(batch.take(left))
            fst, forward = self.fst, self._directions[0]
            paths.put(left, viterbi(self.device, forward, fst.start, fst.num_epsilons, schedule))
        return paths

    def _totals(self, batch: Batch, backward: bool) -> Totals:
        def in_logs(part: Batch) -> Totals:
            schedule = self._schedule(part.reversed() if backward else part)
            return LogPass(self.device, self._directions[backward], schedule).forward().results()

        def attempt(part: Batch, _: object, lanes: bool) -> Totals:
            if not (lanes and self._lanes_pay(part, None)):
                return in_logs(part)
            return self._lane_sums.totals(part, self._on_device(part.sets), backward).completed(part, in_logs)

        totals = Totals.blank(len(batch))
        for inputs, found in self._in_parts(batch, attempt):
            totals.costs[inputs], totals.reached[inputs] = found
        return totals

    def _counts(self, batch: Batch, may_use_lanes: bool, sums: CountSums, entries: OnDevice) -> Array:
        def in_logs(part: Batch) -> Array:
            schedule, (forward, backward) = self._schedule(part), self._directions
            alpha = LogPass(self.device, forward, schedule, keep=True)
            passes = alpha, LogPass(self.device, backward, schedule)
            return count(*passes, self.fst.num_epsilons, sums, entries)

        if not (may_use_lanes and self._lanes_pay(batch, None)):
            return in_logs(batch)
        costs = self._lane_sums.counts(batch, self._on_device(batch.sets), sums, entries)
        return completed(costs, batch, in_logs)

    def _visits_of(self, batch: Batch) -> float:
        if batch.sets not in self._row_arcs:
            arcs = batch.sets.row_sums(np.diff(self.fst.offsets))
            self._row_arcs[batch.sets] = arcs + self.fst.num_epsilons
        return float(self._row_arcs[batch.sets][batch.rows].sum())

    def _lanes_pay(self, batch: Batch, columns: Columns | None) -> bool:
        if self._lanes is not None:
            return self._lanes
        arcs, groups = len((columns or self.fst).source), len((columns or self.fst.groups).target)
        levels = len(self.epsilons.levels) - 1 if self.fst.num_epsilons else 0
        return lanes_pay(batch.lengths, self._visits_of(batch), self.fst.num_states, arcs, groups, levels)

    def _columns_for(self, batch: Batch) -> Columns | None:
        if not batch.sets.plain or self._share is False or self._lanes is False:
            return None
        pays = "columns" in self.fst.indexes or self._visits_of(batch) > _SHARING_SWEEPS * self.fst.num_arcs
        return self._columns if self._share or pays else None

    def _on_device(self, sets: LabelSets) -> Sets:
        if isinstance(sets, Frames):
            return sets.on_device
        if (found := self._sets.get(sets)) is None:
            found = self._sets[sets] = upload_sets(self.device, sets)
        return found

    def _schedule(self, batch: Batch) -> ArcSchedule:
        return ArcSchedule(self.device, self.fst, batch, self._on_device(batch.sets).costs)

    @cached_property
    def _directions(self) -> tuple[Direction, Direction]:
        return upload_machine(self.device, self.fst, self.epsilons)

    @cached_property
    def _columns(self) -> Columns | None:
        return find_columns(self.fst, self._threads)

    @cached_property
    def _own_lanes(self) -> LaneViterbi:
        return LaneViterbi(self.device, self.fst, self.epsilons, None)

    @cached_property
    def _shared_lanes(self) -> LaneViterbi:
        return LaneViterbi(self.device, self.fst, self.epsilons, self._columns)

    @cached_property
    def _lane_sums(self) -> LaneSums:
        return LaneSums(self.device, self.fst, self.epsilons)
