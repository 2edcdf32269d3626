"""Best paths by sweeping: in lanes where that pays, and one input at a time for the rest."""

from functools import cached_property
from typing import Any

import numpy as np

from fstcore.arrays import Array
from fstcore.backend import Batch, BestPaths, Lattice, PathLists, Wanted
from fstcore.fst import Fst
from fstcore_cpu.lattices.graph import Lattices, Room
from fstcore_cpu.steps import Sets
from fstcore_cpu.sweep.graph import Graph
from fstcore_cpu.sweep.viterbi.exact import BackPointers, Candidates, viterbi
from fstcore_cpu.sweep.viterbi.lanes import Finish, Lanes
from fstcore_cpu.sweep.viterbi.sharing import Shared, share_columns
from fstcore_cpu.sweep.work import HISTORY_BYTES, TOO_LARGE_TO_INDEX, Work
from fstcore_cpu.workers import Worker, Workers

# Finding shared columns takes about as long as sweeping every arc this many times.
_SHARING_SWEEPS = 4
# Each type of bound, the numbers of lanes that it is swept in, and the longest input that it is fine enough
# for. What the first leaves undecided goes to the second.
_ROUNDS = ((np.uint16, (2, 16, 32), 200), (np.uint32, (16,), np.inf))
# Lazy bounds are for so many inputs at most, and groups of so many arcs on average.
_LAZY_INPUTS, _LAZY_GROUP = 4, 4
_SORTING_SWEEPS, _LAZY_PENALTY = 100, 4
_FIRST_BEAM = 1.5  # how far past the best an n-best list is first looked for


class PathFinder:
    def __init__(
        self, fst: Fst, graph: Graph, workers: Workers, work: Work, share: bool | None, rank: Array
    ) -> None:
        self._rank = rank
        self.fst, self.graph, self.workers, self.work, self._share = fst, graph, workers, work, share
        self._swept = 0.0  # arc visits that shared columns could have saved
        self._swept_alone = 0.0  # and lazy bounds
        self._lazy_credit = 4 * _LAZY_PENALTY  # they are given up if they often leave an input undecided

    def viterbi(self, batch: Batch) -> BestPaths:
        paths, work, left = BestPaths.blank(len(batch)), self.work.of_inputs(batch), np.arange(len(batch))
        if self.work.may_use_lanes(total := work.sum(), len(batch)):
            shared = self._shared_for(batch, total)
            if self._is_for_lazy_bounds(batch, total, shared):
                paths = (self._own_lanes if shared is None else self._shared_lanes).lazily(batch, total)
                left = np.flatnonzero(np.isnan(paths.costs))
                self._lazy_credit += len(batch) - _LAZY_PENALTY * len(left)
            else:
                paths.costs[:] = np.nan
            for dtype, widths, longest in _ROUNDS if len(left) else ():
                column_bytes = self.fst.num_states * max(widths) * np.dtype(dtype).itemsize
                inputs = left[batch.lengths[left] < min(longest, HISTORY_BYTES // column_bytes)]
                if len(inputs):
                    self._in_lanes(batch, inputs, work[inputs].sum(), shared, dtype, widths, paths)
                    left = np.flatnonzero(np.isnan(paths.costs))
        if len(left):
            work = work[left]
            spans = [left[first:last].tolist() for first, last in self.workers.spans(work)]
            self.workers.run(lambda worker, span: self._alone(worker, batch, span, paths), spans, work.sum())
        return paths

    def path_lists(self, batch: Batch, wanted: Wanted) -> PathLists | None:
        """List best paths from the lattices near them, or return None if the bounds cannot be swept."""
        from fstcore_cpu.lattices.results import list_paths

        parts, sets = [], Sets.of(batch.sets)

        def finish(room: Room, kept: Lattices, inputs: Array, complete_to: Array) -> Array:
            lists = list_paths(room, kept, len(inputs), sets, wanted, self.fst.num_arcs)
            worst, full = np.full(len(inputs), np.inf), lists.counts == wanted.n
            worst[full] = lists.path_costs[lists.firsts[full] + wanted.n - 1]
            parts.append((inputs, lists))
            return _lacking(worst, complete_to)

        return PathLists.joined(len(batch), parts) if self._near_best(batch, _FIRST_BEAM, finish) else None

    def lattices(self, batch: Batch, beam: float) -> list[Lattice] | None:
        from fstcore_cpu.lattices.results import take_lattices

        lattices, sets = [Lattice.without_path(0)] * len(batch), Sets.of(batch.sets)

        def finish(room: Room, kept: Lattices, inputs: Array, complete_to: Array) -> Array:
            for i, lattice in zip(
                inputs.tolist(), take_lattices(room, kept, len(inputs), sets, beam), strict=True
            ):
                lattices[i] = lattice
            return _lacking(kept.costs[: len(inputs)] + beam, complete_to)

        return lattices if self._near_best(batch, beam, finish) else None

    def _near_best(self, batch: Batch, beam: float, finish: Finish) -> bool:
        work, longest = float(self.work.of_inputs(batch).sum()), int(batch.lengths.max()) + 1
        shared = self._shared_for(batch, np.inf if self.fst.num_arcs > TOO_LARGE_TO_INDEX else work)
        graph, threads = self.graph if shared is None else shared.graph, self.workers.count_for(work)
        dtype, choices, _ = next(each for each in _ROUNDS if longest <= each[2])
        lane_bytes = np.dtype(dtype).itemsize
        widths = tuple(w for w in choices if longest * self.fst.num_states * w * lane_bytes <= HISTORY_BYTES)
        if not widths or len(graph.source) > TOO_LARGE_TO_INDEX:
            return False
        width = max(self.work.best_width(batch, work, graph, widths, lane_bytes, threads), widths[0])
        (self._own_lanes if shared is None else self._shared_lanes).lattices(
            batch, width, dtype, work, beam, finish
        )
        return True

    def _is_for_lazy_bounds(self, batch: Batch, work: float, shared: Shared | None) -> bool:
        """They suit a few short strings and long groups, once such calls have paid for sorting the arcs."""
        graph = self.graph if shared is None else shared.graph
        if len(batch) > _LAZY_INPUTS or len(graph.epsilons) or batch.sets.alike or self._lazy_credit < 0:
            return False
        self._swept_alone += work
        longest = min(_ROUNDS[0][2], HISTORY_BYTES // (4 * self.fst.num_states))
        return bool(
            _LAZY_GROUP * len(graph.target) <= len(graph.source) <= TOO_LARGE_TO_INDEX
            and (self._swept_alone > _SORTING_SWEEPS * len(graph.source) or self.work.forces_lanes)
            and batch.lengths.max() < longest
        )

    def _in_lanes(
        self,
        batch: Batch,
        inputs: Array,
        work: float,
        shared: Shared | None,
        dtype: Any,
        widths: tuple[int, ...],
        paths: BestPaths,
    ) -> None:
        part = batch if len(inputs) == len(batch) else batch.take(inputs)
        graph, threads = self.graph if shared is None else shared.graph, self.workers.count_for(work)
        width = self.work.best_width(part, work, graph, widths, np.dtype(dtype).itemsize, threads)
        if width > 1:
            lanes = self._own_lanes if shared is None else self._shared_lanes
            paths.put(inputs, lanes.viterbi(part, width, dtype, work))

    def _alone(self, worker: Worker, batch: Batch, inputs: list[int], paths: BestPaths) -> None:
        graph, sets, groups = self.graph, Sets.of(batch.sets), self.work.rows(batch.sets).groups
        for i in inputs:
            rows = batch.rows_of(i)
            steps = len(rows) + 1
            size = int(groups[rows].sum()) + steps * len(graph.epsilons) + 1
            room = worker.kept.get("alone")
            if room is None or len(room[2].states) < size or len(room[2].ends) <= steps:
                room = worker.kept["alone"] = self._room(worker, 2 * size, 2 * steps)
            scores, found, pointers, path = room
            cost, size = viterbi(graph, sets, rows, scores, found, pointers, path, worker.stop)
            paths.costs[i], paths.reached[i] = cost, size
            if cost < np.inf:
                paths.arcs[i] = path[:size][::-1].copy()

    def _room(self, worker: Worker, size: int, steps: int) -> tuple[Array, Candidates, BackPointers, Array]:
        groups = min(size, len(self.graph.target))
        found = Candidates(
            worker.array("found", groups, float), worker.array("found arcs", groups, np.uint32)
        )
        pointers = (worker.array(name, size, np.uint32) for name in ("pointers states", "pointers arcs"))
        scores = worker.array("scores", self.fst.num_states, float)
        path = worker.array("path", size, np.int64)
        return (
            scores,
            found,
            BackPointers(next(pointers), next(pointers), np.empty(steps + 1, np.int64)),
            path,
        )

    def _shared_for(self, batch: Batch, work: float) -> Shared | None:
        if not batch.sets.plain or self._share is False:
            return None
        self._swept += work
        is_known = "columns" in self.fst.indexes
        return (
            self._shared
            if self._share or is_known or self._swept > _SHARING_SWEEPS * self.fst.num_arcs
            else None
        )

    @cached_property
    def _shared(self) -> Shared | None:
        return share_columns(self.fst, self.graph, self.workers.threads)

    @cached_property
    def _shared_lanes(self) -> Lanes:
        return Lanes(self.fst, self.graph, self._shared, self.workers, self._rank)

    @cached_property
    def _own_lanes(self) -> Lanes:
        return Lanes(self.fst, self.graph, None, self.workers, self._rank)


def _lacking(needed: Array, complete_to: Array) -> Array:
    lacking, short = np.zeros(len(needed)), needed > complete_to
    lacking[short] = needed[short] - complete_to[short]
    return lacking
