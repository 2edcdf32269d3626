"""Forward, backward and counts with the arcs split: the cpu backend's steps, joined by sums."""

from typing import Any, NamedTuple

import numpy as np

from fstcore.arrays import Array, starts_of
from fstcore.backend import Batch, CountSums
from fstcore.jit import kernel
from fstcore_cpu.for_ranks import (
    HISTORY_BYTES,
    LANE_ROWS,
    MOVED,
    TOTAL,
    Accept,
    CostModel,
    Counts,
    Graph,
    Pass,
    Probabilities,
    Results,
    ScaledForwardBackward,
    Sets,
    Tile,
    Worker,
    Workers,
    blank_block,
    blank_results,
    lay_out,
    open_counts,
    passes,
    push_counts,
)
from fstcore_mpi.arcs.share import Share, input_groups
from fstcore_mpi.team import MpiTeam

_pull, _close_forward, _push, _close_backward, _open_counts, _push_counts = (
    kernel(step.py_func)  # type: ignore[union-attr]
    for step in (
        passes.pull_step,
        passes.close_forward,
        passes.push_backward,
        passes.close_backward,
        open_counts,
        push_counts,
    )
)


class _Input(NamedTuple):
    tile: Tile
    run: Pass
    rows: list[int]  # of each position


class SplitForwardBackward(ScaledForwardBackward):
    def __init__(self, share: Share, team: MpiTeam) -> None:
        super().__init__(share.fst, share.alone, Workers(1), CostModel(share.fst, False))
        self.share, self.team = share, team

    def prepare(self, model: Probabilities, batch: Batch) -> tuple[Sets, bool]:
        sets, floored = model.prepare(batch)
        return sets, any(self.team.gather(floored))

    def run(
        self,
        model: Probabilities,
        sets: Sets,
        batch: Batch,
        backward: bool,
        sums: CountSums | None,
        accept: Accept,
    ) -> Results:
        results, states = blank_results(len(batch)), self.fst.num_states
        sweep = _Sweep(self.share, self.team, model.graph, sets, batch)
        counts = None
        if sums is not None:
            counts = CountSums(np.zeros(len(model.graph.weight)), 0 * sums.finals, 0 * sums.entries)
        for indices in input_groups(batch, 1 << 62 if sums is None else HISTORY_BYTES // (8 * states)):
            inputs = []
            for i in indices.tolist():
                (tile,) = lay_out(batch.take(np.array([i])), 1, 1, 1)
                tile.ending[-1], height = i, len(tile.rows)
                values = np.zeros((2 if sums is None else max(height, 2), states, 1))
                run = Pass(values, np.zeros((height, 1)), np.ones((LANE_ROWS, 1)), model.floor, model.gain)
                inputs.append(_Input(tile, run, tile.rows[:, 0].tolist()))
            (sweep.backward if backward else sweep.forward)(inputs, results)
            # MPI does not promise every rank the same rounding, and all must take the same decisions.
            for part, agreed in zip(
                results, self.team.broadcast([each[indices] for each in results]), strict=True
            ):
                part[indices] = agreed
            if counts is not None:
                results.mass[indices[~accept(results, indices)]] = 0.0
                sweep.count(inputs, results.mass, counts)
        if sums is not None and counts is not None:
            total = CountSums(np.zeros(len(sums.arcs)), counts.finals, counts.entries)
            for here, there in self.share.pieces():
                total.arcs[there] = counts.arcs[here]
            for part in total.arcs, total.finals, total.entries:
                self.team.reduce(part)
            sums.add(total)
        return results


class _Sweep:
    """Passes over a few inputs in step with one another, with one message for each position."""

    def __init__(self, share: Share, team: MpiTeam, graph: Graph, sets: Sets, batch: Batch) -> None:
        self.share, self.team, self.sets, self.given = share, team, sets, batch.sets
        self.graphs = graph, graph._replace(first=share.joint.first, last=share.joint.last)
        self.block = blank_block(Worker(), 1, np.float64, 0.0)
        self._joint = share.rows(batch.sets).joint

    def forward(self, inputs: list[_Input], results: Results) -> None:
        for t in range(len(inputs[0].rows)):
            going, parts = [each for each in inputs if t < len(each.rows)], []
            for tile, run, rows in going:
                _pull(self.graphs[self._is_joint(rows[t])], self.sets, tile.rows[t], t, run, self.block)
                if self._is_joint(rows[t]):
                    run.lane[MOVED] = run.lane[MOVED] != 0
                    parts += [
                        (run.values[t % len(run.values)], self._targets(rows[t])),
                        (run.lane, [TOTAL, MOVED]),
                    ]
            self._add_up(parts, False)
            for tile, run, _ in going:
                _close_forward(self.graphs[0], tile, t, run, results, self.block.lanes)

    def backward(self, inputs: list[_Input], results: Results) -> None:
        """The inputs are reversed. Of a column, only what the next step reads is added up and kept."""
        for t in range(len(inputs[0].rows)):
            going, parts = [each for each in inputs if t < len(each.rows)], []
            for tile, run, rows in going:
                _push(self.graphs[self._is_joint(rows[t])], self.sets, tile.rows[t], t, run, self.block)
                if self._is_joint(rows[t]):
                    parts.append((run.values[t % 2], self._targets(rows[t + 1] if t + 1 < len(rows) else -1)))
            self._add_up(parts, True)
            for tile, run, _ in going:
                _close_backward(self.graphs[0], tile, t, run, results, self.block.lanes)

    def count(self, inputs: list[_Input], mass: Array, sums: CountSums) -> None:
        """Add this rank's part of the counts. Of what every rank works out alike, only rank 0 keeps any."""
        alike, lanes = sums if self.team.rank == 0 else sums.zeros_like(), self.block.lanes
        betas = np.zeros((len(inputs), 2, *inputs[0].run.values.shape[1:]))
        of_slot = self.block.weights.copy()
        for t in range(len(inputs[0].rows) - 1, -1, -1):
            parts = []
            for (tile, run, rows), beta in zip(inputs, betas, strict=True):
                if t < len(rows):
                    joint = self._is_joint(rows[t])
                    kept = sums if joint else alike
                    counts = Counts(kept.arcs, alike.finals, kept.entries, beta, of_slot)
                    _open_counts(self.graphs[0], tile, t, run, mass, counts, lanes)
                    _push_counts(self.graphs[joint], self.sets, tile.rows[t], t, run, counts, self.block)
                    if joint:
                        parts.append((beta[(t - 1) % 2], self._targets(rows[t - 1])))
            self._add_up(parts, True)

    def _is_joint(self, row: int) -> bool:
        return row >= 0 and bool(self._joint[row])

    def _targets(self, row: int) -> Array:
        return self.share.targets(self.given, row) if row >= 0 else np.array([self.graphs[0].start])

    def _add_up(self, parts: list[tuple[Array, Any]], clear_the_rest: bool) -> None:
        """Replace some items of some arrays by their sums over the ranks."""
        if parts:
            message = np.concatenate([array[items, 0] for array, items in parts])
            self.team.reduce(message)
            cuts = starts_of([len(items) for _, items in parts])[1:-1]
            for (array, items), total in zip(parts, np.split(message, cuts), strict=True):
                if clear_the_rest:
                    array[:] = 0.0
                array[items, 0] = total
