"""Best paths in lanes: a sweep for lower bounds, and then the search that they guide."""

import math
from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from fstcore.arrays import Array, frozen, highest_usual, owners, stable_order, starts_of
from fstcore.backend import Batch, BestPaths, LabelSets
from fstcore.fst import Fst
from fstcore_cpu.lattices.graph import KEPT, Lattices, Room
from fstcore_cpu.steps import Sets, unsigned
from fstcore_cpu.sweep.graph import Graph
from fstcore_cpu.sweep.layout import arc_layout
from fstcore_cpu.sweep.tiles import Tile, blank_block, lay_out, single_tile
from fstcore_cpu.sweep.viterbi.bounds import PIECE, Bounds, in_units, sweep_bounds
from fstcore_cpu.sweep.viterbi.guided import PARTIAL_PATH, UNDECIDED, VISIT, Exact, Found, Scratch, find_paths
from fstcore_cpu.sweep.viterbi.sharing import Shared
from fstcore_cpu.workers import Worker, Workers

# The highest usual cost is at most 2 ** this many units, which leaves room for a state to fall behind.
_COST_BITS = {np.uint16: 13, np.uint32: 24}

#: About how many times less work lazy bounds are than reading every arc.
LAZY_GAIN = 5

#: Takes a thread's lattices, their inputs, and the cost up to which each has every path. Returns how much
#: further each must reach, which is 0 where it has been used, and inf where that is not known.
Finish = Callable[[Room, Lattices, Array, Array], Array]


class Rounded(NamedTuple):
    """What the kernels need for one table of label sets, in one type of integer."""

    unit: float
    graph: Graph
    sets: Sets
    exact_sets: Sets
    exact: Exact
    entry: Array  # the original of each entry


class Lanes:
    """The machine's own graph, or its shared columns, arranged for lanes."""

    def __init__(self, fst: Fst, graph: Graph, shared: Shared | None, workers: Workers, rank: Array) -> None:
        self.fst, self.shared, self.workers, self._epsilon_rank = fst, shared, workers, rank
        if shared is None:
            shift = fst.least_cost if fst.least_cost < np.inf else 0.0
            weight = fst.cost.astype(np.float64)
            weight[fst.num_epsilons :] -= shift
            graph = graph._replace(weight=weight)
        else:
            graph, shift = shared.graph, shared.shift
        self._layout = arc_layout(graph, fst.num_states)
        new, own = self._layout.graph, self._layout.own_group
        sizes = np.diff(new.starts).astype(np.int64)
        self.piece_row = fst.num_states + starts_of(np.where(sizes > PIECE, -(-sizes // PIECE), 0))
        into = starts_of(np.bincount(new.target, minlength=fst.num_states)), stable_order(new.target, own)
        group_arc = graph.starts.view(np.int64)[own]
        place = unsigned(self._layout.own_arc - group_arc.repeat(sizes))
        self._exact = Exact(
            *into, owners(new.of_slot), fst.cost, place, group_arc, frozen([], np.int64), shift
        )
        self._usual = highest_usual(new.weight)
        self._sorted: dict[float, Any] = {}
        self._graphs: dict[tuple[float, Any], Graph] = {}
        self._rounded: WeakKeyDictionary[LabelSets, dict[Any, Rounded]] = WeakKeyDictionary()

    def viterbi(self, batch: Batch, width: int, dtype: Any, work: float) -> BestPaths:
        """Return best paths, with the cost UNDECIDED for the inputs that the bounds do not settle."""
        paths, rounded = BestPaths.blank(len(batch)), self.rounded(batch.sets, dtype)
        paths.costs[:] = UNDECIDED

        def read(worker: Worker, tile: Tile, bounds: Bounds) -> None:
            self.read_paths(worker, rounded, tile, bounds, paths)

        self._sweep(batch, width, dtype, work, read)
        return paths

    def lazily(self, batch: Batch, work: float) -> BestPaths:
        """Return best paths from lazy bounds, an input at a time. One with no path is UNDECIDED too."""
        from fstcore_cpu.sweep.viterbi.lazy import blank_scratch, lazy_bounds, sorted_arcs

        paths, rounded = BestPaths.blank(len(batch)), self.rounded(batch.sets, np.uint16)
        unit, graph, sets, *_ = rounded
        if unit not in self._sorted:
            self._sorted[unit] = sorted_arcs(graph, self.fst.num_states)

        def decode(worker: Worker, i: int) -> None:
            rows = batch.rows_of(i)
            tile = single_tile(rows, i, 1)
            values = worker.array("values", (len(tile.rows), int(self.piece_row[-1]), 1), np.uint16)
            least = np.empty(tile.rows.shape, np.uint16)
            bounds = Bounds(values, least, self.piece_row, self.fst.num_states, unit, 0xFFFF)
            scratch = blank_scratch(worker, len(graph.target))
            lazy_bounds(graph, self._sorted[unit], sets, rows, bounds, values[:, :, 0], scratch)
            self.read_paths(worker, rounded, tile, bounds, paths)

        self.workers.run(decode, range(len(batch)), work / LAZY_GAIN)
        paths.costs[paths.costs == np.inf] = UNDECIDED
        return paths

    def read_paths(
        self, worker: Worker, rounded: Rounded, tile: Tile, bounds: Bounds, paths: BestPaths
    ) -> None:
        """Find the paths of the inputs that end in a tile."""
        graph, firsts = rounded.graph, worker.array("firsts", len(paths.costs), np.int64)
        arcs = np.empty(tile.rows.size * min(len(graph.epsilons) + 1, 8), np.int64)
        found = Found(paths.costs, paths.reached, firsts, arcs)
        scratch = self._scratch(worker, len(tile.rows))
        find_paths(graph, rounded.exact, rounded.exact_sets, tile, bounds, scratch, found)
        inputs = tile.ending[tile.ending >= 0]
        inputs = inputs[paths.costs[inputs] < np.inf]
        spans = firsts[inputs].tolist(), paths.reached[inputs].tolist()
        for i, first, size in zip(inputs.tolist(), *spans, strict=True):
            paths.arcs[i] = arcs[first : first + size]

    def lattices(
        self, batch: Batch, width: int, dtype: Any, work: float, beam: float, finish: Finish
    ) -> None:
        """Give `finish` the lattices of the paths near each input's best, until it finds them wide enough."""
        from fstcore_cpu.sweep.viterbi.marking import REQUEST, Original, Swept, mark_lattices

        unit, graph, _, exact_sets, exact, entry = self.rounded(batch.sets, dtype)
        original = Original(Sets.of(batch.sets), entry, self.fst.olabel, self.fst.final_states, *self._ranks)

        def mark(worker: Worker, tile: Tile, bounds: Bounds) -> None:
            room, (ends, lanes) = Room(worker), np.nonzero(tile.ending >= 0)
            inputs, requests = tile.ending[ends, lanes], np.zeros(len(ends), REQUEST)
            requests["length"], requests["lane"] = batch.lengths[inputs], lanes
            requests["top"], requests["beam"] = (
                ends - requests["length"],
                beam + 2 * unit * (requests["length"] + 2),
            )
            swept = Swept(
                graph, exact, exact_sets, tile.rows, bounds, worker.array("base", len(tile.rows), float)
            )
            while len(inputs) and not worker.stop[0]:
                met, kept = room.met(1), room.lattices(len(inputs))
                done = mark_lattices(
                    swept, original, requests, met, worker.array("marked", len(met.nodes) + 2, np.int64), kept
                )
                if not done or room.tally["short_of"][0] != KEPT:
                    room.grow()
                again = np.ones(len(inputs), bool)
                if done:
                    lacking = finish(room, kept, inputs[:done], requests["complete_to"][:done])
                    beams, again[:done] = requests["beam"][:done], lacking > 0
                    beams += np.minimum(lacking + 1e-6, 1.5 * beams + 1)
                inputs, requests = inputs[again], requests[again]

        self._sweep(batch, width, dtype, work, mark)

    def _sweep(
        self, batch: Batch, width: int, dtype: Any, work: float, read: Callable[[Worker, Tile, Bounds], None]
    ) -> None:
        unit, graph, sets, *_ = self.rounded(batch.sets, dtype)
        rows, never = int(self.piece_row[-1]), int(np.iinfo(dtype).max)

        def sweep(worker: Worker, tile: Tile) -> None:
            values = worker.array("values", (len(tile.rows), rows, width), dtype)
            least = np.empty(tile.rows.shape, dtype)
            bounds = Bounds(values, least, self.piece_row, self.fst.num_states, unit, never)
            sweep_bounds(graph, sets, tile, bounds, blank_block(worker, width, dtype, never), worker.stop)
            if not worker.stop[0]:
                read(worker, tile, bounds)

        column_bytes = rows * width * np.dtype(dtype).itemsize
        self.workers.run(sweep, lay_out(batch, width, column_bytes, self.workers.count_for(work)), work)

    @cached_property
    def _ranks(self) -> tuple[Array, Array]:
        """Each swept state's place in the order of the epsilons, and the state at each place."""
        by_rank = self._layout.new_state[stable_order(self._epsilon_rank)]
        return stable_order(by_rank), by_rank

    def rounded(self, given: LabelSets, dtype: Any) -> Rounded:
        known = self._rounded.setdefault(given, {})
        if dtype not in known:
            sets, own_entry = self._layout.sets(Sets.of(given) if self.shared is None else self.shared.sets)
            exact, entry = self._exact, np.arange(len(sets.slot))[own_entry]
            if self.shared is not None:
                entry = owners(self.shared.sets.starts)[own_entry]
                exact = exact._replace(entry_arc=frozen(self.shared.first_arc[own_entry]))
            unit = 2.0 ** (math.frexp(max(self._usual, highest_usual(sets.weight)))[1] - _COST_BITS[dtype])
            if (unit, dtype) not in self._graphs:
                graph = self._layout.graph
                self._graphs[unit, dtype] = graph._replace(weight=in_units(graph.weight, unit, dtype))
            rounded = sets._replace(weight=in_units(sets.weight, unit, dtype))
            known[dtype] = Rounded(unit, self._graphs[unit, dtype], rounded, sets, exact, entry)
        return known[dtype]

    def _scratch(self, worker: Worker, height: int) -> Scratch:
        depth = height * (len(self._layout.graph.epsilons) + 1) + 1
        return Scratch(
            worker.array("stack", 1024 + 16 * height, PARTIAL_PATH),
            worker.array("visits", 1 << (16 * height).bit_length(), VISIT),
            worker.array("searches", 1, np.int64),
            worker.array("base", height, np.float64),
            worker.array("walk", depth, np.int64),
            worker.array("walked", depth, np.int64),
        )
