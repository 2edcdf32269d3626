"""Running the rescaled passes, and accepting only the totals that are known to be exact."""

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np

from fstcore.arrays import Array
from fstcore.backend import Batch, CountSums, Totals
from fstcore.fst import Fst
from fstcore_cpu.dense.cost_model import HISTORY_BYTES, CostModel
from fstcore_cpu.dense.graph import Graph
from fstcore_cpu.dense.sums import passes
from fstcore_cpu.dense.sums.blocks import blank_block
from fstcore_cpu.dense.sums.by_source import backward_by_source, count_by_source
from fstcore_cpu.dense.sums.counts import Counts, count
from fstcore_cpu.dense.sums.layout import ArcLayout
from fstcore_cpu.dense.sums.passes import LANE_ROWS, TINY, Pass, Results
from fstcore_cpu.dense.sums.probabilities import ALL_AT_ONCE, Probabilities
from fstcore_cpu.dense.tiles import BLOCK, Tile, lay_out
from fstcore_cpu.steps import Sets
from fstcore_cpu.workers import Worker, Workers

_AGREEMENT = 1e-11  # between the upper and the lower bound on a cost
# Float64 lanes that fill a cache line. Frames take twice as many, in a machine of at most so many states.
_LANES, _WIDE_STATES = 8, 4096
# With more groups than this, their rows would be further from the cache than the states' are.
_GROUPS_A_STATE = 8

#: Given a pass's results and some of its inputs, returns those whose totals stand.
Accept = Callable[[Results, Array], Array]


class _Choice(NamedTuple):
    width: int
    layout: ArcLayout | None  # or else the machine's own order
    by_source: bool


class ScaledForwardBackward:
    """Totals and counts by sweeping. An input whose total may be inexact gets NaN, and adds no counts."""

    def __init__(self, fst: Fst, graph: Graph, workers: Workers, cost_model: CostModel) -> None:
        self.fst, self._graph, self._workers, self._cost_model = fst, graph, workers, cost_model

    @cached_property
    def _upper(self) -> Probabilities:
        return Probabilities(self.fst, self._graph, TINY, self._workers)

    @cached_property
    def _lower(self) -> Probabilities:
        return Probabilities(self.fst, self._graph, 0.0, self._workers)

    def totals(self, batch: Batch, backward: bool = False, sums: CountSums | None = None) -> Totals:
        """Find an upper bound on each total, and a lower bound too where the floor may have mattered."""
        batch = batch.reversed() if backward else batch
        model, every = self._upper, np.arange(len(batch))
        sets, floored = self.prepare(model, batch)

        def is_exact(results: Results, inputs: Array) -> Array:
            costs = results.costs[inputs]
            return (costs == np.inf) | (np.isfinite(costs) & ~results.inexact[inputs] & (not floored))

        upper = self.run(model, sets, batch, backward, sums, is_exact)
        costs, doubtful = upper.costs, np.flatnonzero(~is_exact(upper, every) & np.isfinite(upper.costs))
        if len(doubtful):
            above, part = costs[doubtful], batch.take(doubtful)

            def agrees(results: Results, inputs: Array) -> Array:
                return abs(results.costs[inputs] - above[inputs]) <= _AGREEMENT + 1e-15 * abs(above[inputs])

            lower = self.run(self._lower, self._lower.prepare(part)[0], part, backward, sums, agrees)
            costs[doubtful] = np.where(agrees(lower, every[: len(part)]), lower.costs, np.nan)
        return Totals(costs + (batch.lengths * model.arc_shift + model.final_shift), upper.reached)

    def prepare(self, model: Probabilities, batch: Batch) -> tuple[Sets, bool]:
        return model.prepare(batch)

    def run(
        self,
        model: Probabilities,
        sets: Sets,
        batch: Batch,
        backward: bool,
        sums: CountSums | None,
        accept: Accept,
    ) -> Results:
        """Make one pass over the batch, and count the inputs that `accept` returns."""
        results, states = blank_results(len(batch)), self.fst.num_states
        work = float(self._cost_model.of_inputs(batch).sum())
        width, layout, by_source = self._choose(model, batch, work, backward, counts=sums is not None)
        graph, added = model.graph if layout is None else layout.graph, sums
        own_entry: Array | slice = slice(None)
        if layout is not None:
            if layout.new_slot is not None:
                sets, own_entry = model.layout_sets(batch.sets)
            added = None if sums is None else sums.zeros_like()
        arcs = layout.by_source[0] if layout is not None and by_source else None

        def sweep(worker: Worker, tile: Tile) -> None:
            height = len(tile.rows)
            if sums is not None and height * states * 8 > 4 * HISTORY_BYTES:
                return
            values = worker.array(
                "values", (2 if sums is None else max(height, 2), states, width), np.float64
            )
            scales = worker.array("scales", (height, width), np.float64)
            run = Pass(values, scales, np.ones((LANE_ROWS, width)), model.floor, model.gain)
            block = blank_block(worker, width, np.float64, 0.0)
            leaving = worker.array("leaving", (len(graph.target) if by_source else 0, width), np.float64)
            if not backward:
                passes.forward(graph, sets, tile, run, results, block, worker.stop)
            elif arcs is None:
                passes.backward(graph, sets, tile, run, results, block, worker.stop)
            else:
                backward_by_source(graph, arcs, leaving, sets, tile, run, results, block, worker.stop)
            if sums is None or worker.sums is None:
                return

            inputs = tile.ending[tile.ending >= 0]
            results.mass[inputs[~accept(results, inputs)]] = 0.0
            if not results.mass[inputs].any():
                return
            counts = Counts(
                arcs=worker.sums.arcs if sums.of_arcs else np.zeros(0),
                finals=worker.sums.finals,
                entries=worker.sums.entries,
                beta=worker.array("beta", (1 if by_source else 2, states, width), np.float64),
                of_slot=np.empty_like(block.weights),
            )
            if arcs is None:
                count(graph, sets, tile, run, results.mass, counts, block, worker.stop)
            else:
                count_by_source(
                    graph, arcs, leaving, sets, tile, run, results.mass, counts, block, worker.stop
                )

        tiles = lay_out(batch, width, states * width * 8, self._workers.count_for(work))
        self._workers.run(sweep, tiles, work, added)
        if sums is not None and added is not None and layout is not None:
            if arcs is not None:
                added.arcs[self.fst.num_epsilons :] *= arcs.weight[self.fst.num_epsilons :]
            sums.arcs[layout.own_arc if arcs is None else layout.by_source[1]] += added.arcs
            sums.finals[self.fst.final_states] += added.finals[graph.final_states]
            sums.entries[own_entry] += added.entries
        return results

    def _choose(
        self, model: Probabilities, batch: Batch, work: float, backward: bool, counts: bool
    ) -> _Choice:
        """Return the number of lanes, the order of the arcs, and whether the way back goes by source."""
        fst, threads = self.fst, self._workers.count_for(work)
        goes_back, is_small = backward or counts, fst.num_arcs <= ALL_AT_ONCE
        by_target = is_small and batch.sets.alike and len(fst.labels) <= BLOCK
        if goes_back:
            by_target &= len(self._graph.target) <= _GROUPS_A_STATE * fst.num_states
        lane_history = (int(batch.lengths.max()) + 1) * fst.num_states * 8 if counts else 0
        offered = [_LANES, 2 * _LANES] if by_target and fst.num_states <= _WIDE_STATES else [_LANES]
        if not (widths := tuple(width for width in offered if width * lane_history <= HISTORY_BYTES)):
            return _Choice(1, None, False)
        width, pays = self._cost_model.best_width(batch, work, self._graph, widths, 8, threads)
        if not pays or not is_small:
            return _Choice(width if pays else 1, None, False)
        if by_target:
            return _Choice(width, model.for_frames, goes_back)
        return _Choice(width, model.layout, counts and model.layout.one_group_a_state)


def blank_results(size: int) -> Results:
    return Results(np.full(size, np.nan), np.zeros(size, np.int64), np.zeros(size, bool), np.zeros(size))
