"""Running the rescaled passes, and accepting only the totals that are known to be exact."""

from typing import NamedTuple

import numpy as np

from fstcore.arrays import Array
from fstcore.backend import Batch, Request, Totals
from fstcore_cpu.dense.sums import passes
from fstcore_cpu.dense.sums.blocks import blank_block
from fstcore_cpu.dense.sums.by_source import backward_by_source, count_by_source
from fstcore_cpu.dense.sums.counts import CountMemory, count
from fstcore_cpu.dense.sums.passes import LANE_ROWS, PassMemory, Results
from fstcore_cpu.dense.sums.probabilities import Probabilities, TwoFloors
from fstcore_cpu.dense.tiles import Tile, lay_out
from fstcore_cpu.outcome import Outcome
from fstcore_cpu.plan import CpuPlan
from fstcore_cpu.workers import Worker, Workers

_AGREEMENT = 1e-11  # between the two bounds on a cost


class Acceptance(NamedTuple):
    """Which of a pass's totals are known to be exact."""

    floored: bool = False  # in the first pass: whether a weight was raised to the floor
    first_costs: Array | None = None  # in the second pass: the costs that the first gave

    def of(self, results: Results, inputs: Array | slice = slice(None)) -> Array:
        costs = results.costs[inputs]
        if self.first_costs is None:
            return (costs == np.inf) | (np.isfinite(costs) & ~results.inexact[inputs] & (not self.floored))
        return abs(costs - self.first_costs[inputs]) <= _AGREEMENT + 1e-15 * abs(self.first_costs[inputs])


class ScaledForwardBackward:
    """Totals and counts by sweeping. It leaves an input whose total may be inexact, and adds no counts."""

    def __init__(self, models: TwoFloors, workers: Workers) -> None:
        self.fst, self._models, self._workers = models.fst, models, workers

    def run(self, plan: CpuPlan, request: Request, batch: Batch) -> Outcome:
        """Find an upper bound on each total, and a lower bound too where the floor may have mattered."""
        batch, model = batch.reversed() if request.algorithm == "backward" else batch, self._models.upper
        floored = self.is_floored(model, batch)
        upper = self.one_pass(plan, request, batch, model, Acceptance(floored))
        costs = upper.costs
        doubtful = np.flatnonzero(~Acceptance(floored).of(upper) & np.isfinite(costs))
        if len(doubtful):
            part, agreeing = batch.take(doubtful), Acceptance(first_costs=costs[doubtful])
            lower = self.one_pass(plan, request, part, self._models.lower, agreeing)
            costs[doubtful[~agreeing.of(lower)]] = np.nan
        totals = Totals(costs + (batch.lengths * model.arc_shift + model.final_shift), upper.reached)
        return Outcome([(slice(None), totals)], np.flatnonzero(np.isnan(costs)))

    def is_floored(self, model: Probabilities, batch: Batch) -> bool:
        return model.prepare(batch)[1]

    def one_pass(
        self, plan: CpuPlan, request: Request, batch: Batch, model: Probabilities, accepted: Acceptance
    ) -> Results:
        """Make one pass over a batch, and add the counts of the accepted inputs to the request's sums."""
        results, states = blank_results(len(batch)), self.fst.num_states
        width, sums = plan.lanes, request.sums
        graph, sets, added, arcs = model.graph, model.prepare(batch)[0], sums, None
        layout = model.by_target if plan.layout == "by target" else model.by_slot if plan.layout else None
        own_entry: Array | slice = slice(None)
        if layout is not None:
            graph, added = layout.graph, sums and sums.zeros_like()
            if layout.new_slot is not None:
                sets, own_entry = model.sets_by_slot(batch.sets)
            elif sums is not None and added is not None:
                added.entries = sums.entries  # they are in the same order, so a copy is spared
            goes_back = request.algorithm != "forward"
            if goes_back if plan.layout == "by target" else sums is not None and layout.one_group_a_state:
                arcs = layout.by_source[0]

        def sweep(worker: Worker, tile: Tile) -> None:
            height, control = len(tile.rows), worker.control
            if sums is not None and height * states * 8 > plan.history_bytes:
                return
            kept_columns = 2 if sums is None else max(height, 2)
            values = worker.array("values", (kept_columns, states, width), np.float64)
            scales = worker.array("scales", (height, width), np.float64)
            run = PassMemory(values, scales, np.ones((LANE_ROWS, width)), model.floor, model.gain, control)
            block = blank_block(worker, width, sets, 0 if arcs is None else len(graph.target))
            if request.algorithm != "backward":
                passes.forward(graph, tile, run, results, block)
            elif arcs is None:
                passes.backward(graph, tile, run, results, block)
            else:
                backward_by_source(graph, arcs, tile, run, results, block)
            if sums is None or worker.sums is None:
                return

            inputs = tile.ending[tile.ending >= 0]
            results.mass[inputs[~accepted.of(results, inputs)]] = 0.0
            if not results.mass[inputs].any():
                return
            beta = worker.array("beta", (2 if arcs is None else 1, states, width), np.float64)
            own = worker.sums
            totals = own.arcs if sums.of_arcs else np.zeros(0), own.finals, own.entries
            counts = CountMemory(*totals, results.mass, beta, np.empty_like(block.weights))
            if arcs is None:
                count(graph, tile, run, counts, block)
            else:
                count_by_source(graph, arcs, tile, run, counts, block)

        self._workers.map(sweep, lay_out(batch, width, states * width * 8, plan.threads), plan.threads, added)
        if sums is not None and added is not None and layout is not None:
            if arcs is not None:
                added.arcs[self.fst.num_epsilons :] *= arcs.weight[self.fst.num_epsilons :]
            sums.arcs[layout.own_arc if arcs is None else layout.by_source[1]] += added.arcs
            sums.finals[self.fst.final_states] += added.finals[graph.final_states]
            if added.entries is not sums.entries:
                sums.entries[own_entry] += added.entries
        return results


def blank_results(size: int) -> Results:
    return Results(np.full(size, np.nan), np.zeros(size, np.int64), np.zeros(size, bool), np.zeros(size))
