"""Running the rescaled passes, and accepting only the totals that they can vouch for."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from fstcore.arrays import Array
from fstcore.backend import Batch, CountSums, Totals
from fstcore.fst import Fst
from fstcore_cpu.dense.cost_model import HISTORY_BYTES, CostModel
from fstcore_cpu.dense.graph import Graph
from fstcore_cpu.dense.sums import passes
from fstcore_cpu.dense.sums.counts import Counts, count, count_by_source
from fstcore_cpu.dense.sums.passes import LANE_ROWS, TINY, Pass, Results
from fstcore_cpu.dense.sums.probabilities import ALL_AT_ONCE, Probabilities
from fstcore_cpu.dense.tiles import BLOCK, Tile, blank_block, lay_out
from fstcore_cpu.steps import Sets
from fstcore_cpu.workers import Worker, Workers

_AGREEMENT = 1e-11

#: Given a pass's results and some of its inputs, returns those whose totals stand.
Judge = Callable[[Results, Array], Array]


class ScaledForwardBackward:
    """Totals and counts by sweeping. An input that it cannot vouch for gets NaN, and adds no counts."""

    def __init__(self, fst: Fst, graph: Graph, workers: Workers, work: CostModel) -> None:
        self.fst, self.graph, self.workers, self.work = fst, graph, workers, work

    @cached_property
    def _upper(self) -> Probabilities:
        return Probabilities(self.fst, self.graph, TINY, self.workers)

    @cached_property
    def _lower(self) -> Probabilities:
        return Probabilities(self.fst, self.graph, 0.0, self.workers)

    def totals(self, batch: Batch, backward: bool = False, sums: CountSums | None = None) -> Totals:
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
        judge: Judge,
    ) -> Results:
        """Make one pass over the batch, and count the inputs that the judge accepts."""
        results, states = blank_results(len(batch)), self.fst.num_states
        work = float(self.work.of_inputs(batch).sum())
        threads = self.workers.count_for(work)
        longest = 0 if sums is None else int(batch.lengths.max()) + 1
        fits = longest * states * passes.LANES * 8 <= HISTORY_BYTES
        width, pays = self.work.best_width(batch, work, self.graph, (passes.LANES,), 8, threads)
        width = width if fits and pays else 1
        layout, added = None, sums
        own_entry: Array | slice = slice(None)
        if width > 1 and self.fst.num_arcs <= ALL_AT_ONCE:
            if batch.sets.alike and len(self.fst.labels) <= BLOCK:
                layout = model.for_frames
            else:
                layout, (sets, own_entry) = model.layout, model.layout_sets(batch.sets)
            added = None if sums is None else sums.zeros_like()
        graph = model.graph if layout is None else layout.graph
        by_source = None if layout is None or sums is None else layout.by_source
        of_arcs = sums is not None and sums.of_arcs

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
            kernel = passes.backward if backward else passes.forward
            kernel(graph, sets, tile, run, results, block, worker.stop)
            if worker.sums is not None:
                inputs = tile.ending[tile.ending >= 0]
                results.mass[inputs[~judge(results, inputs)]] = 0.0
                if results.mass[inputs].any():
                    scratch = worker.array("beta", (2, states, width), float), np.empty_like(block.weights)
                    arcs = worker.sums.arcs[: None if of_arcs or by_source else 0]
                    counts = Counts(arcs, worker.sums.finals, worker.sums.entries, *scratch)
                    rest = sets, tile, run, results.mass, counts, block, worker.stop
                    count(graph, *rest) if by_source is None else count_by_source(graph, by_source, *rest)

        self.workers.run(sweep, lay_out(batch, width, states * width * 8, threads), work, added)
        if sums is not None and added is not None and layout is not None:
            sums.arcs[(by_source or layout).own_arc] += added.arcs * (by_source.weight if by_source else 1)
            sums.finals[self.fst.final_states] += added.finals[graph.final_states]
            sums.entries[own_entry] += added.entries
        return results


def blank_results(size: int) -> Results:
    return Results(np.full(size, np.nan), np.zeros(size, np.int64), np.zeros(size, bool), np.zeros(size))
