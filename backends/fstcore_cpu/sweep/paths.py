"""Best paths by sweeping: in lanes where that pays, and one input at a time for the rest."""

from functools import cached_property
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from fstcore.arrays import Array, frozen, owners, stable_order, starts_of
from fstcore.backend import Batch, BestPaths, LabelSets
from fstcore.fst import Fst
from fstcore_cpu.steps import Sets
from fstcore_cpu.sweep.best import Candidates, Trail, viterbi
from fstcore_cpu.sweep.bounds import LANES, PIECE, Bounds, sweep_bounds
from fstcore_cpu.sweep.graph import Graph
from fstcore_cpu.sweep.guided import UNDECIDED, VISIT, WAY, Exact, Scratch, find_path
from fstcore_cpu.sweep.sharing import Shared, share_columns
from fstcore_cpu.sweep.tiles import Tile, blank_block, lay_out
from fstcore_cpu.sweep.work import HISTORY_BYTES, Work
from fstcore_cpu.workers import Worker, Workers

# Finding shared columns takes about as long as sweeping every arc this many times.
_SHARING_SWEEPS = 4
_HIGHEST_BOUND = 1e20


class _LaneGraph(NamedTuple):
    graph: Graph
    exact: Exact
    piece_row: Array
    column_rows: int


class PathFinder:
    def __init__(self, fst: Fst, graph: Graph, workers: Workers, work: Work, share: bool | None) -> None:
        self.fst, self.graph, self.workers, self.work, self._share = fst, graph, workers, work, share
        self._shift = fst.least_cost if fst.least_cost < np.inf else 0.0
        self._swept = 0.0  # arc visits that shared columns could have saved
        self._bounded: WeakKeyDictionary[LabelSets, Sets] = WeakKeyDictionary()

    def viterbi(self, batch: Batch) -> BestPaths:
        paths = BestPaths.blank(len(batch))
        work, left = self.work.of_inputs(batch), None
        if self._try_lanes(batch, float(work.sum()), paths):
            left = np.flatnonzero(np.isnan(paths.costs))
        inputs = np.arange(len(batch)) if left is None else left
        if len(inputs):
            work = work[inputs]
            spans = [inputs[first:last].tolist() for first, last in self.workers.spans(work)]
            self.workers.run(lambda worker, span: self._alone(worker, batch, span, paths), spans, work.sum())
        return paths

    def _alone(self, worker: Worker, batch: Batch, inputs: list[int], paths: BestPaths) -> None:
        graph, sets, groups = self.graph, Sets.of(batch.sets), self.work.rows(batch.sets).groups
        for i in inputs:
            rows = batch.rows_of(i)
            steps = len(rows) + 1
            size = int(groups[rows].sum()) + steps * len(graph.epsilons) + 1
            room = worker.kept.get("alone")
            if room is None or len(room[2].states) < size or len(room[2].ends) <= steps:
                room = worker.kept["alone"] = self._room(worker, 2 * size, 2 * steps)
            cost, size = viterbi(graph, sets, rows, *room, worker.stop)
            _note(paths, i, cost, size, room[3])

    def _room(self, worker: Worker, size: int, steps: int) -> tuple[Array, Candidates, Trail, Array]:
        groups = min(size, len(self.graph.target))
        found = Candidates(
            worker.array("found", groups, float), worker.array("found arcs", groups, np.uint32)
        )
        trail = (worker.array(name, size, np.uint32) for name in ("trail states", "trail arcs"))
        scores, path = (
            worker.array("scores", self.fst.num_states, float),
            worker.array("path", size, np.int64),
        )
        return scores, found, Trail(next(trail), next(trail), np.empty(steps + 1, np.int64)), path

    def _try_lanes(self, batch: Batch, work: float, paths: BestPaths) -> bool:
        """Decode in lanes if that pays, leaving UNDECIDED for the inputs that it does not settle."""
        threads = self.workers.count_for(work)
        if not self.work.lanes_pay(batch, work, 0, LANES, threads):
            return False
        shared = None
        if batch.sets.plain and self._share is not False:
            self._swept += work
            shared = (
                self._shared if self._share or self._swept > _SHARING_SWEEPS * self.fst.num_arcs else None
            )
        arcs = len((self.graph if shared is None else shared.graph).source)
        if not self.work.lanes_pay(batch, work, arcs, LANES, threads):
            return False
        if shared is None:
            lanes, exact_sets = self._own_lanes, Sets.of(batch.sets)
        else:
            lanes, exact_sets = self._shared_lanes, shared.sets
        sets = self._bounded.get(batch.sets) if shared is None else self._shared_sets
        if sets is None:
            sets = self._bounded[batch.sets] = exact_sets._replace(weight=_bounded(exact_sets.weight))
        column_bytes = lanes.column_rows * LANES * 4
        inputs = np.flatnonzero((batch.lengths + 1) * column_bytes <= HISTORY_BYTES)
        paths.costs[:] = UNDECIDED

        def decode(worker: Worker, tile: Tile) -> None:
            height = len(tile.rows)
            values = worker.array("values", (height, lanes.column_rows, LANES), np.float32)
            least = worker.array("least", (height, LANES), np.float32)
            bounds = Bounds(values, least, lanes.piece_row, np.zeros(self.fst.num_states, bool))
            sweep_bounds(
                lanes.graph, sets, tile, bounds, blank_block(worker, LANES, np.float32, np.inf), worker.stop
            )
            scratch = self._scratch(worker, height)
            ends, in_lanes = np.nonzero(tile.ending >= 0)
            for end, lane, i in zip(
                ends.tolist(), in_lanes.tolist(), inputs[tile.ending[ends, in_lanes]].tolist(), strict=True
            ):
                if not worker.stop[0]:
                    rows = batch.rows_of(i)
                    found = find_path(
                        lanes.graph, lanes.exact, exact_sets, rows, bounds, end - len(rows), lane, scratch
                    )
                    _note(paths, i, *found, scratch.path)

        if len(inputs):
            self.workers.run(decode, lay_out(batch.take(inputs), LANES, column_bytes, threads), work)
        return True

    def _scratch(self, worker: Worker, height: int) -> Scratch:
        depth = height * (len(self.graph.epsilons) + 1) + 1
        return Scratch(
            worker.array("stack", 1024 + 16 * height, WAY),
            worker.array("visits", 1 << (16 * height).bit_length(), VISIT),
            worker.array("searches", 1, np.int64),
            worker.array("base", height, np.float64),
            worker.array("walk", depth, np.int64),
            worker.array("walked", depth, np.int64),
        )

    @cached_property
    def _shared(self) -> Shared | None:
        return share_columns(self.graph, self._shift, self.workers)

    @cached_property
    def _shared_sets(self) -> Sets:
        assert self._shared is not None
        return self._shared.sets._replace(weight=_bounded(self._shared.sets.weight))

    @cached_property
    def _shared_lanes(self) -> _LaneGraph:
        assert self._shared is not None
        return self._lane_graph(self._shared.graph, self._shared.first_arc)

    @cached_property
    def _own_lanes(self) -> _LaneGraph:
        weight = self.fst.cost.astype(np.float64)
        weight[self.fst.num_epsilons :] -= self._shift
        return self._lane_graph(self.graph._replace(weight=weight), frozen([], np.int64))

    def _lane_graph(self, graph: Graph, first_arc: Array) -> _LaneGraph:
        states, sizes = self.fst.num_states, np.diff(graph.starts).astype(np.int64)
        piece_row = states + starts_of(np.where(sizes > PIECE, -(-sizes // PIECE), 0))
        into = starts_of(np.bincount(graph.target, minlength=states)), stable_order(graph.target)
        exact = Exact(*into, owners(graph.of_slot), self.fst.cost, first_arc, self._shift)
        return _LaneGraph(graph._replace(weight=_bounded(graph.weight)), exact, piece_row, int(piece_row[-1]))


def _bounded(costs: Array) -> Array:
    """Return costs in float32, with the finite ones so low that no sum of them overflows."""
    return frozen(np.where(costs < np.inf, np.minimum(costs, _HIGHEST_BOUND), np.inf), np.float32)


def _note(paths: BestPaths, i: int, cost: float, size: int, reversed_path: Array) -> None:
    paths.costs[i] = cost
    if cost < np.inf:
        paths.arcs[i] = reversed_path[:size][::-1].copy()
    else:
        paths.reached[i] = size
