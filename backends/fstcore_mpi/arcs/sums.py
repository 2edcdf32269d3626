"""Forward, backward and counts with the arcs split: the cpu backend's steps, joined by sums."""

from typing import Any, NamedTuple

import numpy as np

import fstcore_cpu.mpi_api as cpu
from fstcore.arrays import Array, starts_of
from fstcore.backend import Batch, CountSums, Request
from fstcore.jit import kernel
from fstcore_cpu.mpi_api import MOVED, TOTAL, Acceptance, CpuPlan, Probabilities, Results, passes
from fstcore_mpi.arcs.share import Share, input_groups
from fstcore_mpi.team import MpiTeam

# The cpu backend inlines these steps in its kernels. Here a message follows each, so each is a kernel.
_STEPS: list[Any] = [passes.pull_step, passes.close_forward, passes.push_backward, passes.close_backward]
_STEPS += [cpu.open_counts, cpu.push_counts]
_pull, _close_forward, _push, _close_backward, _open, _count = (kernel(step.py_func) for step in _STEPS)


class _Input(NamedTuple):
    tile: cpu.Tile
    run: cpu.PassMemory
    rows: list[int]  # of each position


class SplitForwardBackward(cpu.ScaledForwardBackward):
    def __init__(self, share: Share, team: MpiTeam) -> None:
        super().__init__(cpu.TwoFloors(share.fst, share.alone, 1), cpu.Workers())
        self.share, self.team = share, team

    def is_floored(self, model: Probabilities, batch: Batch) -> bool:
        return any(self.team.gather(model.prepare(batch)[1]))

    def one_pass(
        self, plan: CpuPlan, request: Request, batch: Batch, model: Probabilities, accepted: Acceptance
    ) -> Results:
        results, states, sums = cpu.blank_results(len(batch)), self.fst.num_states, request.sums
        sweep = _Sweep(self.share, self.team, model.graph, model.prepare(batch)[0], batch)
        counts = None
        if sums is not None:
            counts = CountSums(np.zeros(len(model.graph.weight)), 0 * sums.finals, 0 * sums.entries)
        for indices in input_groups(batch, 1 << 62 if sums is None else cpu.HISTORY_BYTES // (8 * states)):
            inputs = []
            for i in indices.tolist():
                (tile,) = cpu.lay_out(batch.take(np.array([i])), 1, 1, 1)
                tile.ending[-1], height = i, len(tile.rows)
                values = np.zeros((2 if sums is None else max(height, 2), states, 1))
                scales, lane = np.zeros((height, 1)), np.ones((cpu.LANE_ROWS, 1))
                run = cpu.PassMemory(values, scales, lane, model.floor, model.gain, sweep.worker.control)
                inputs.append(_Input(tile, run, tile.rows[:, 0].tolist()))
            (sweep.backward if request.algorithm == "backward" else sweep.forward)(inputs, results)
            # MPI does not promise every rank the same rounding, and all must take the same decisions.
            of_rank_0 = self.team.broadcast([each[indices] for each in results])
            for part, agreed in zip(results, of_rank_0, strict=True):
                part[indices] = agreed
            if counts is not None:
                results.mass[indices[~accepted.of(results, indices)]] = 0.0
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

    def __init__(
        self, share: Share, team: MpiTeam, graph: cpu.DenseFst, sets: cpu.SetArrays, batch: Batch
    ) -> None:
        self.share, self.team, self.given = share, team, batch.sets
        self.graphs = graph, graph._replace(first=share.joint.first, last=share.joint.last)
        self.worker = cpu.Worker()
        self.block = cpu.blank_block(self.worker, 1, sets)
        self._joint = share.rows(batch.sets).joint

    def forward(self, inputs: list[_Input], results: Results) -> None:
        for t in range(len(inputs[0].rows)):
            going, parts = [each for each in inputs if t < len(each.rows)], []
            for tile, run, rows in going:
                _pull(self.graphs[self._is_joint(rows[t])], tile.rows[t], t, run, self.block)
                if self._is_joint(rows[t]):
                    run.lane[MOVED] = run.lane[MOVED] != 0
                    parts.append((run.values[t % len(run.values)], self._targets(rows[t])))
                    parts.append((run.lane, np.array([TOTAL, MOVED])))
            self._add_up(parts, False)
            for tile, run, _ in going:
                _close_forward(self.graphs[0], tile, t, run, results, self.block.lanes)

    def backward(self, inputs: list[_Input], results: Results) -> None:
        """Run backward over reversed inputs. Only the states that the next step reads are summed and kept."""
        for t in range(len(inputs[0].rows)):
            going, parts = [each for each in inputs if t < len(each.rows)], []
            for tile, run, rows in going:
                _push(self.graphs[self._is_joint(rows[t])], tile.rows[t], t, run, self.block)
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
                    counts = cpu.CountMemory(kept.arcs, alike.finals, kept.entries, mass, beta, of_slot)
                    _open(self.graphs[0], tile, t, run, counts, lanes)
                    _count(self.graphs[joint], tile.rows[t], t, run, counts, self.block)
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
