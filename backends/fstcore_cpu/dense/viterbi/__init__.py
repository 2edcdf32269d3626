"""Dense Viterbi: a sweep for lower bounds, and then an exact search back from the end that they keep narrow.

In the order in which a call reaches them, the modules are:

    swept_arcs, layout, quantized, schedule    the machine and the inputs, in the form that a sweep reads
    sweeper                                    takes each tile of a batch through the next two stages
    bounds, lanes, one_input                   the sweep, and its kernels for many inputs and for one
    arc_map, prune_lattice, traceback          the search back, and the paths that are read from it
    exact                                      plain Viterbi, for little work and for undecided inputs
"""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from fstcore.arrays import Array
from fstcore.backend import Batch, BestPaths, Lattice, PathLists, Wanted
from fstcore.fst import Fst
from fstcore.indexes.sweep_order import MAX_SWEPT_ARCS
from fstcore_cpu.dense.cost_model import CostModel
from fstcore_cpu.dense.graph import Graph
from fstcore_cpu.dense.tiles import lay_out, pack_into
from fstcore_cpu.dense.viterbi import exact
from fstcore_cpu.dense.viterbi.sweeper import LaneSweeper, OneInputSweeper, Result, TileSweeper
from fstcore_cpu.dense.viterbi.swept_arcs import SweptArcs
from fstcore_cpu.dense.viterbi.traceback import Traceback
from fstcore_cpu.vectors import register_bytes
from fstcore_cpu.workers import CACHE_LINE, Workers

#: Rounding adds up along an input. From this many steps, 16-bit bounds are too loose to keep a search narrow.
MAX_STEPS_IN_16_BITS = 200

# Finding shared columns takes about as long as sweeping every arc this many times.
_SHARING_SWEEPS = 4
# Rows wider than a cache line pay only while a column of them stays in the second-level cache.
_CACHED_COLUMN_BYTES = 1 << 19


def lane_widths(dtype: Any, num_states: int) -> tuple[int, ...]:
    """Return the numbers of lanes that suit this processor: one, a narrow row and a wide row.

    A wide row is a cache line, which is one register of AVX-512, two of AVX2, or four of SSE or NEON. With
    AVX-512 and a small machine it is two registers.
    """
    register = register_bytes()
    row = max(2 * register, CACHE_LINE)
    if row * num_states > _CACHED_COLUMN_BYTES:
        row = CACHE_LINE
    lanes = row // np.dtype(dtype).itemsize
    return (1, lanes // 2, lanes) if dtype == np.uint16 else (lanes,)


class DenseViterbi:
    """Best paths, n-best lists and lattices of one machine. `share` overrules the use of shared columns."""

    def __init__(
        self,
        fst: Fst,
        graph: Graph,
        workers: Workers,
        cost_model: CostModel,
        share: bool | None,
        epsilon_rank: Array,
    ) -> None:
        self._fst, self._graph, self._workers, self._cost_model = fst, graph, workers, cost_model
        self._share, self._epsilon_rank = share, epsilon_rank
        self._unshared_work = 0.0  # arc visits that shared columns could have saved
        self._sweepers: dict[tuple[SweptArcs, bool], TileSweeper[Any]] = {}

    def viterbi(self, batch: Batch) -> BestPaths:
        """Try 16-bit bounds, then 32-bit bounds on what they leave undecided, and then plain Viterbi."""
        paths, work = BestPaths.blank(len(batch)), self._cost_model.of_inputs(batch)
        left = np.arange(len(batch))
        total = work.sum()
        swept = self._arcs_for(batch, total) if self._cost_model.may_use_lanes(total, len(batch)) else None
        if swept is not None:
            paths.costs[:] = np.nan
            for dtype, longest in (np.uint16, MAX_STEPS_IN_16_BITS), (np.uint32, np.inf):
                widths = lane_widths(dtype, self._fst.num_states)
                self._by_bounds(batch, left[batch.lengths[left] < longest], work, swept, dtype, widths, paths)
                if not len(left := np.flatnonzero(np.isnan(paths.costs))):
                    break
        if len(left):
            groups = self._cost_model.rows(batch.sets).groups
            spans = [left[first:last] for first, last in self._workers.spans(work[left])]
            self._workers.run(
                lambda worker, inputs: paths.put(
                    inputs, exact.best_paths(worker, self._graph, self._fst.num_states, batch, inputs, groups)
                ),
                spans,
                work[left].sum(),
            )
        return paths

    def path_lists(self, batch: Batch, wanted: Wanted) -> PathLists | None:
        """Return n-best lists, or None if the machine or an input is too large to sweep."""
        parts = self._read_lattices(batch, lambda tile: tile.path_lists(wanted))
        return None if parts is None else PathLists.joined(len(batch), parts)

    def lattices(self, batch: Batch, beam: float) -> list[Lattice] | None:
        """Return the paths within `beam` of each best, or None if the machine or an input is too large."""
        if (parts := self._read_lattices(batch, lambda tile: tile.lattices(beam))) is None:
            return None
        lattices: dict[int, Lattice] = {}
        for inputs, found in parts:
            lattices.update(zip(inputs.tolist(), found, strict=True))
        return [lattices[i] for i in range(len(batch))]

    def _by_bounds(
        self,
        batch: Batch,
        inputs: Array,
        works: Array,
        swept: SweptArcs,
        dtype: Any,
        widths: tuple[int, ...],
        paths: BestPaths,
    ) -> None:
        """Put the paths of some inputs in `paths`, if sweeping them in one of these widths pays.

        `works` has the arc visits of every input of the batch.
        """
        if not len(inputs) or not widths:
            return
        part = batch if len(inputs) == len(batch) else batch.take(inputs)
        work = float(works[inputs].sum())
        width, pays = self._best_width(part, work, swept, dtype, widths)
        if not pays:
            return
        fits = part.lengths < self._sweeper(swept, width).max_positions(width, dtype)
        if fits.all():
            for done, found in self._sweep(part, work, swept, width, dtype, Traceback.best_paths):
                paths.put(inputs[done], found)
        else:  # the history of a long input is smaller in fewer lanes
            self._by_bounds(batch, inputs[fits], works, swept, dtype, widths, paths)
            self._by_bounds(batch, inputs[~fits], works, swept, dtype, widths[: widths.index(width)], paths)

    def _read_lattices(self, batch: Batch, read: Callable[[Traceback], list[Result]]) -> list[Result] | None:
        """Sweep the whole batch, whether or not that beats plain Viterbi, which makes no lattices."""
        work, longest = float(self._cost_model.of_inputs(batch).sum()), int(batch.lengths.max())
        swept = self._arcs_for(batch, np.inf if self._fst.num_arcs > MAX_SWEPT_ARCS else work)
        if swept is None:
            return None
        dtype = np.uint16 if longest < MAX_STEPS_IN_16_BITS else np.uint32
        fastest, _ = self._best_width(batch, work, swept, dtype, lane_widths(dtype, self._fst.num_states))
        for width in fastest, 1:
            if longest < self._sweeper(swept, width).max_positions(width, dtype):
                return self._sweep(batch, work, swept, width, dtype, read)
        return None

    def _sweep(
        self,
        batch: Batch,
        work: float,
        swept: SweptArcs,
        width: int,
        dtype: Any,
        read: Callable[[Traceback], list[Result]],
    ) -> list[Result]:
        """Lay the batch out in tiles, sweep them, and return all that `read` makes of them."""
        sweeper, threads, shapes = self._sweeper(swept, width), self._workers.count_for(work), None
        if width > 1 and dtype == np.uint16 and threads > 1:
            _, narrow, wide = lane_widths(dtype, self._fst.num_states)
            shapes = self._cost_model.uneven_tiles(batch, swept.graph, narrow, wide, 2, threads)
        if shapes and all(height <= sweeper.max_positions(lanes, dtype) for height, lanes in shapes):
            tiles = pack_into(batch, shapes)
        else:
            tiles = lay_out(batch, width, sweeper.column_bytes(width, dtype), threads)
        return sweeper.map_tiles(batch, tiles, dtype, self._workers, work, read)

    def _best_width(
        self, batch: Batch, work: float, swept: SweptArcs, dtype: Any, widths: tuple[int, ...]
    ) -> tuple[int, bool]:
        threads = self._workers.count_for(work)
        return self._cost_model.best_width(
            batch, work, swept.graph, widths, np.dtype(dtype).itemsize, threads
        )

    def _sweeper(self, swept: SweptArcs, width: int) -> TileSweeper[Any]:
        key = swept, width > 1
        if key not in self._sweepers:
            self._sweepers[key] = (LaneSweeper if width > 1 else OneInputSweeper)(swept, self._epsilon_rank)
        return self._sweepers[key]

    def _arcs_for(self, batch: Batch, work: float) -> SweptArcs | None:
        """Return the arcs to sweep, or None if there are too many.

        Shared columns are used if the model's file has them, or once enough work has come to pay for them.
        """
        if batch.sets.plain and self._share is not False:
            self._unshared_work += work
            pays = self._unshared_work > _SHARING_SWEEPS * self._fst.num_arcs
            if (self._share or pays or "columns" in self._fst.indexes) and self._shared_arcs is not None:
                return self._shared_arcs if self._cost_model.may_index(self._shared_arcs.graph) else None
        return self._own_arcs if self._cost_model.may_index(self._graph) else None

    @cached_property
    def _shared_arcs(self) -> SweptArcs | None:
        return SweptArcs.shared(self._fst, self._graph, self._workers.threads)

    @cached_property
    def _own_arcs(self) -> SweptArcs:
        return SweptArcs.own(self._fst, self._graph)
