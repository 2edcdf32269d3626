"""Sweeping a batch for bounds, a tile to a thread, and keeping what the next batch can use again."""

from typing import Generic, NamedTuple, TypeVar
from weakref import WeakKeyDictionary

import numpy as np

from fstcore.arrays import Array
from fstcore.backend import Batch, LabelSets, Request
from fstcore_cpu.dense.tiles import HISTORY_BYTES, Tile, lay_out, pack_into
from fstcore_cpu.dense.viterbi.arc_map import ArcMap
from fstcore_cpu.dense.viterbi.bounds import Bounds, BoundType
from fstcore_cpu.dense.viterbi.lanes import Schedule, sweep_lanes
from fstcore_cpu.dense.viterbi.layout import Layout, layout_for_lanes, layout_for_one_input
from fstcore_cpu.dense.viterbi.one_input import STRETCH, GroupsBySlot, sweep_one_input
from fstcore_cpu.dense.viterbi.prune_lattice import SweptTile
from fstcore_cpu.dense.viterbi.quantized import QuantizedFst, choose_unit, quantize_fst
from fstcore_cpu.dense.viterbi.schedule import StateRange
from fstcore_cpu.dense.viterbi.swept_arcs import SweptArcs
from fstcore_cpu.dense.viterbi.traceback import Traceback
from fstcore_cpu.outcome import Part
from fstcore_cpu.plan import CpuPlan
from fstcore_cpu.steps import SetArrays
from fstcore_cpu.workers import Worker, Workers

Lookup = TypeVar("Lookup")


class Quantized(NamedTuple, Generic[Lookup]):
    """A machine and one table of label sets, in one type of integer."""

    unit: float
    fst: QuantizedFst
    sets: SetArrays  # in costs, for the search back
    lookup: Lookup  # the sets in the form that the sweep reads


class Sweeper(Generic[Lookup]):
    """A layout of some arcs, with integer weights and the way back to the machine. Subclasses sweep it."""

    def __init__(self, swept: SweptArcs, layout: Layout, epsilon_rank: Array) -> None:
        self.swept, self.layout = swept, layout
        self._arc_map = ArcMap.of(swept, layout, epsilon_rank)
        self._fsts: dict[tuple[float, BoundType], QuantizedFst] = {}
        self._quantized = WeakKeyDictionary[LabelSets, dict[BoundType, Quantized[Lookup]]]()

    def column_bytes(self, width: int, dtype: BoundType) -> int:
        return Bounds.size(1, self.layout.num_rows, width, dtype)

    def max_positions(self, width: int, dtype: BoundType) -> int:
        """Return the height of the tallest tile whose history a thread may keep."""
        return HISTORY_BYTES // self.column_bytes(width, dtype)

    def traceback(
        self, worker: Worker, quantized: Quantized[Lookup], batch: Batch, tile: Tile, bounds: Bounds
    ) -> Traceback:
        swept = SweptTile(quantized.fst, self._arc_map, quantized.sets, tile.rows, bounds, quantized.unit)
        return Traceback(worker, swept, batch, tile.ending)

    def quantized(self, given: LabelSets, dtype: BoundType) -> Quantized[Lookup]:
        known = self._quantized.setdefault(given, {})
        if dtype not in known:
            sets = self.swept.sets(given)
            unit = choose_unit(self.swept.graph.weight, sets.weight, dtype)
            if (unit, dtype) not in self._fsts:
                self._fsts[unit, dtype] = quantize_fst(self.layout, unit, dtype)
            known[dtype] = Quantized(unit, self._fsts[unit, dtype], sets, self.lookup(sets, unit, dtype))
        return known[dtype]

    def lookup(self, sets: SetArrays, unit: float, dtype: BoundType) -> Lookup:
        """Return the sets in the form that the sweep reads."""
        raise NotImplementedError


class TileSweeper(Sweeper[Lookup]):
    """A sweeper that gives each tile whole to one thread."""

    def decode(self, plan: CpuPlan, request: Request, batch: Batch, workers: Workers) -> list[Part]:
        """Sweep the tiles of a batch, and search back from their bounds."""
        dtype: BoundType = np.uint16 if plan.precision == "uint16" else np.uint32
        quantized, column_bytes = self.quantized(batch.sets, dtype), self.column_bytes(plan.lanes, dtype)
        if plan.tiles:
            tiles = pack_into(batch, plan.tiles)
        else:
            tiles = lay_out(batch, plan.lanes, column_bytes, plan.threads)

        def decode_tile(worker: Worker, tile: Tile) -> list[Part]:
            shape = len(tile.rows), self.layout.num_rows, tile.rows.shape[1]
            memory = worker.array("values", Bounds.size(*shape, dtype), np.uint8)
            bounds = Bounds.within(memory, *shape, dtype)
            self.sweep(worker, quantized, tile.rows, bounds)
            if worker.stopped:
                return []
            return self.traceback(worker, quantized, batch, tile, bounds).results(request)

        return [part for parts in workers.map(decode_tile, tiles, plan.threads) for part in parts]

    def sweep(self, worker: Worker, quantized: Quantized[Lookup], steps: Array, bounds: Bounds) -> None:
        """Fill `bounds` for a tile's steps."""
        raise NotImplementedError


class LaneSweeper(TileSweeper[Schedule]):
    def __init__(self, swept: SweptArcs, epsilon_rank: Array) -> None:
        states = swept.fst.num_states
        layout = layout_for_lanes(swept.graph, swept.order, np.array([0, states]))
        super().__init__(swept, layout, epsilon_rank)
        self._part = StateRange(self.layout, range(states))

    def lookup(self, sets: SetArrays, unit: float, dtype: BoundType) -> Schedule:
        return self._part.schedule(sets, unit, dtype)

    def sweep(self, worker: Worker, quantized: Quantized[Schedule], steps: Array, bounds: Bounds) -> None:
        working = worker.array("working columns", (2, *bounds.values.shape[1:]), bounds.values.dtype)
        scratch = self._part.scratch(working, bounds.values)
        sweep_lanes(quantized.fst, quantized.lookup, steps, bounds, scratch, worker.control)


class OneInputSweeper(TileSweeper[GroupsBySlot]):
    def __init__(self, swept: SweptArcs, epsilon_rank: Array) -> None:
        super().__init__(swept, layout_for_one_input(swept.graph, swept.order), epsilon_rank)

    def lookup(self, sets: SetArrays, unit: float, dtype: BoundType) -> GroupsBySlot:
        return GroupsBySlot.of(self.layout, sets, unit, dtype)

    def sweep(self, worker: Worker, quantized: Quantized[GroupsBySlot], steps: Array, bounds: Bounds) -> None:
        least_from = np.empty(-(-self.layout.num_states // STRETCH), bounds.values.dtype)
        bounds.written[:] = 1
        flat = Bounds(bounds.values[:, :, 0], bounds.written, bounds.least[:, 0])
        sweep_one_input(quantized.fst, quantized.lookup, steps, flat, least_from, worker.control)
