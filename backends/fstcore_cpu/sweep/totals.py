"""Running the rescaled passes, and accepting only the totals that they can vouch for."""

from collections.abc import Callable
from functools import cached_property
from weakref import WeakKeyDictionary

import numpy as np

from fstcore.arrays import Array, frozen
from fstcore.backend import Batch, CountSums, LabelSets, Totals
from fstcore.fst import Fst
from fstcore_cpu.steps import Sets
from fstcore_cpu.sweep import sums as passes
from fstcore_cpu.sweep.arranged import Arranged, arrange
from fstcore_cpu.sweep.graph import Graph
from fstcore_cpu.sweep.sums import LANE_ROWS, LANES, TINY, Counts, Pass, Results
from fstcore_cpu.sweep.tiles import Tile, blank_block, lay_out
from fstcore_cpu.sweep.work import HISTORY_BYTES, Work
from fstcore_cpu.workers import Worker, Workers

_AGREEMENT = 1e-11
_TINY_COST = -np.log(TINY)
# A larger machine has the probabilities of a label worked out when the label is first read.
_ALL_AT_ONCE = 1 << 22

#: Given a pass's results and some of its inputs, returns those whose totals stand.
Judge = Callable[[Results, Array], Array]


class Probabilities:
    """A machine's and its inputs' costs as probabilities of at most 1, with the tiny ones at `floor`."""

    def __init__(self, fst: Fst, graph: Graph, floor: float) -> None:
        self.fst, self.floor, self._costs = fst, floor, graph.weight
        self.arc_shift = fst.least_cost if fst.least_cost < np.inf else 0.0
        self.final_shift = float(np.nan_to_num(fst.final_costs.min(initial=np.inf), posinf=0.0))
        self._floored = False
        self._weight, self._ready = np.zeros(len(graph.weight)), np.zeros(len(fst.labels), bool)
        self._weight[: fst.num_epsilons] = self._convert(fst.cost[: fst.num_epsilons], 0.0)
        self._ready[: int(fst.num_epsilons > 0)] = True
        finals = frozen(self._convert(fst.final_costs, self.final_shift))
        self.graph = graph._replace(weight=frozen(self._weight), final_weights=finals)
        self._sets: WeakKeyDictionary[LabelSets, tuple[Sets, bool]] = WeakKeyDictionary()
        self._arranged_sets: WeakKeyDictionary[LabelSets, tuple[Sets, Array | slice]] = WeakKeyDictionary()

    @cached_property
    def arranged(self) -> Arranged:
        """The machine for lanes. It must be small enough to have had all its labels prepared at once."""
        return arrange(self.graph, self.fst.num_states)

    def arranged_sets(self, sets: LabelSets) -> tuple[Sets, Array | slice]:
        if sets not in self._arranged_sets:
            self._arranged_sets[sets] = self.arranged.sets(self._sets[sets][0])
        return self._arranged_sets[sets]

    def prepare(self, batch: Batch) -> tuple[Sets, bool]:
        """Return the batch's sets, and whether any probability that it may meet was put at the floor."""
        if not self._ready.all():
            self._fill(batch)
        if batch.sets not in self._sets:
            weight, floored = _probabilities(batch.sets.cost, 0.0, self.floor)
            self._sets[batch.sets] = Sets.of(batch.sets, weight), floored
        sets, floored = self._sets[batch.sets]
        return sets, floored or self._floored

    def _fill(self, batch: Batch) -> None:
        graph, fst = self.graph, self.fst
        if fst.num_arcs <= _ALL_AT_ONCE or not batch.sets.plain:
            slots = np.flatnonzero(~self._ready)
        else:
            slots = np.unique(batch.rows[batch.rows < len(self._ready)])
            slots = slots[~self._ready[slots]]
        if len(slots):
            first, last = graph.starts[graph.first[slots]], graph.starts[graph.last[slots]]
            apart = first[1:] != last[:-1]
            for low, high in zip(first[np.append(True, apart)], last[np.append(apart, True)], strict=True):
                self._weight[low:high] = self._convert(self._costs[low:high], self.arc_shift)
            self._ready[slots] = True

    def _convert(self, costs: Array, shift: float) -> Array:
        weights, floored = _probabilities(costs, shift, self.floor)
        if floored:
            self._floored = True
        return weights


def _probabilities(costs: Array, shift: float, floor: float) -> tuple[Array, bool]:
    weights = np.subtract(shift, costs, dtype=np.float64)
    tiny = np.flatnonzero(weights < -_TINY_COST)
    np.exp(weights, out=weights)
    tiny = tiny[costs[tiny] < np.inf]
    weights[tiny] = floor
    return weights, len(tiny) > 0


class Summing:
    """Totals and counts by sweeping. An input that it cannot vouch for gets NaN, and adds no counts."""

    def __init__(self, fst: Fst, graph: Graph, workers: Workers, work: Work) -> None:
        self.fst, self.graph, self.workers, self.work = fst, graph, workers, work

    @cached_property
    def _upper(self) -> Probabilities:
        return Probabilities(self.fst, self.graph, TINY)

    @cached_property
    def _lower(self) -> Probabilities:
        return Probabilities(self.fst, self.graph, 0.0)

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
        fits = longest * states * LANES * 8 <= HISTORY_BYTES
        width = self.work.best_width(batch, work, self.graph, (LANES,), 8, threads) if fits else 1
        graph, own_entry, added = model.graph, None, sums
        if width > 1 and self.fst.num_arcs <= _ALL_AT_ONCE:
            graph, (sets, own_entry) = model.arranged.graph, model.arranged_sets(batch.sets)
            added = None if sums is None else sums.zeros_like()

        def sweep(worker: Worker, tile: Tile) -> None:
            height = len(tile.rows)
            if sums is not None and height * states * 8 > 4 * HISTORY_BYTES:
                return
            values = worker.array(
                "values", (2 if sums is None else max(height, 2), states, width), np.float64
            )
            scales = worker.array("scales", (height, width), np.float64)
            run = Pass(values, scales, np.ones((LANE_ROWS, width)), model.floor)
            block = blank_block(worker, width, np.float64, 0.0)
            kernel = passes.backward if backward else passes.forward
            kernel(graph, sets, tile, run, results, block, worker.stop)
            if worker.sums is not None:
                inputs = tile.ending[tile.ending >= 0]
                results.mass[inputs[~judge(results, inputs)]] = 0.0
                if results.mass[inputs].any():
                    scratch = worker.array("beta", (2, states, width), float), np.empty_like(block.weights)
                    counts = Counts(worker.sums.arcs, worker.sums.finals, worker.sums.entries, *scratch)
                    passes.count(graph, sets, tile, run, results.mass, counts, block, worker.stop)

        self.workers.run(sweep, lay_out(batch, width, states * width * 8, threads), work, added)
        if sums is not None and added is not None and own_entry is not None:
            sums.arcs[model.arranged.own_arc] += added.arcs
            sums.finals[self.fst.final_states] += added.finals[graph.final_states]
            sums.entries[own_entry] += added.entries
        return results


def blank_results(size: int) -> Results:
    return Results(np.full(size, np.nan), np.zeros(size, np.int64), np.zeros(size, bool), np.zeros(size))
