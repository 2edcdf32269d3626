"""The passes of the left-to-right search.

A pass under a beam finds some path, and so an upper bound. Each later pass has a wider beam and that bound. The
first pass in which the beam takes off nothing that the bound would keep is exact. It leaves checkpoints, and on
the way back each stretch is swept again, narrowly, for the one state and score that it must end in.
"""

from itertools import chain

import numpy as np

from fstcore.arrays import Array
from fstcore.backend import Batch, BestPaths, Request
from fstcore.fst import Fst
from fstcore.progress import progress_bar, shows_inner_progress
from fstcore_cpu.checkpoints import Checkpoint, stretches_backward
from fstcore_cpu.left_to_right.band import DIAGONALS, LANES, Band
from fstcore_cpu.left_to_right.sweep import MARGIN, Limits, Window, count_steps_needed, sweep, trace_back
from fstcore_cpu.outcome import Outcome, Part, over_spans
from fstcore_cpu.plan import CpuPlan
from fstcore_cpu.workers import Worker, Workers

# The beams of the passes, in nats.
_BEAMS = (500.0, 4000.0, np.inf)
# A pass takes a time that follows its beam, or else the bound. So the exact pass comes next once the bound is
# within this many of the next beam.
_BEAMS_IN_BOUND = 8
# Up to this many frames x states, one exact pass is done sooner than several.
_FEW_CELLS = 1 << 22
_STRETCH_FRAMES = 512
_HISTORY_BYTES = 1 << 25
_FAR = 1 << 40  # steps, for a state that leads to no end


class LeftToRightViterbi:
    def __init__(self, fst: Fst, band: Band, workers: Workers, memory_budget: int) -> None:
        self.fst, self.band, self._workers, self.memory_budget = fst, band, workers, memory_budget
        #: The fewest steps from each state to a final one.
        self.steps_to_final = np.where(fst.final_cost_of < np.inf, 0, _FAR)
        count_steps_needed(band, self.steps_to_final)

    def run(self, plan: CpuPlan, request: Request, batch: Batch) -> Outcome:
        return Outcome(over_spans(self._decode_span, self._workers, plan, batch, None))

    def _decode_span(self, worker: Worker, first: int, last: int, batch: Batch) -> list[Part]:
        frames, paths = batch.sets.cost.reshape(-1, len(self.fst.labels)), BestPaths.blank(last - first)
        for i in range(first, last):
            paths.put_one(i - first, *_Search(self, worker, frames, batch.rows_of(i)).best_path())
        return [(slice(first, last), paths)]


class _Search:
    """The search of one input. A checkpoint's column is its window, and its notes are the window's first state."""

    def __init__(self, machine: LeftToRightViterbi, worker: Worker, frames: Array, rows: Array) -> None:
        self._machine, self._fst, self._frames, self._rows = machine, machine.fst, frames, rows
        states = self._fst.num_states
        self._window = Window(
            worker.array("band columns", (2, MARGIN + states + LANES + DIAGONALS), np.float64),
            worker.array(
                "band history", min(machine.memory_budget, _HISTORY_BYTES) // 8 + 2 * states, np.float64
            ),
            worker.array("band windows", (_STRETCH_FRAMES + 2, 2), np.int64),
            worker.control,
        )
        self._no_steps = np.zeros(states, np.int64)
        self._start = Checkpoint(0, np.zeros(1), self._fst.start)
        self._limits = self._to_the_end(np.inf, np.inf)
        self._keeps = self._used_beam = False
        self._worker, self._on_frames = worker, lambda frames: None

    def best_path(self) -> tuple[float, int, Array]:
        """Return the best cost, how many steps some path reads, and the path's arcs."""
        steps, bound = len(self._rows), np.inf
        path = np.zeros(steps, np.int64)
        for beam in _BEAMS if steps * self._fst.num_states > _FEW_CELLS else _BEAMS[-1:]:
            beam = np.inf if bound - steps * self._least_step < _BEAMS_IN_BOUND * beam else beam
            self._limits, self._used_beam = self._to_the_end(bound, beam), False
            stretches = stretches_backward(self._start, steps, self._advance, self._machine.memory_budget)
            with progress_bar(
                f"searching, beam {beam:g}", steps, " frames", shows_inner_progress()
            ) as self._on_frames:
                begin, end = next(stretches)
            totals = end.column + self._fst.final_cost_of[end.notes : end.notes + len(end.column)]
            bound = min(bound, float(totals.min(initial=np.inf)))
            if not self._used_beam:
                break
        if bound == np.inf:
            return bound, self._reached(), path[:0]

        self._keeps, self._on_frames = True, lambda frames: None
        self._aim_at(steps, end.notes + int(totals.argmin()), float(end.column[totals.argmin()]))
        last_stretch = stretches_backward(begin, steps, self._advance, self._machine.memory_budget)
        for begin, end in chain(last_stretch, stretches):
            if self._worker.stopped:
                break
            steps_of = slice(begin.position, end.position)
            arrays = self._machine.band, self._frames, self._rows[steps_of]
            state, score = trace_back(*arrays, self._limits.highest, self._window, path[steps_of])
            self._aim_at(begin.position, state, score)
        return bound, steps, path

    def _to_the_end(self, bound: float, beam: float) -> Limits:
        """Return the limits of a pass toward the final states, given an upper bound on the cost."""
        fst, steps = self._fst, len(self._rows)
        cost = self._with_rounding(bound - float(fst.final_costs.min(initial=0.0)))
        return Limits(cost, steps, self._least_step, beam, fst.num_states - 1, self._machine.steps_to_final)

    def _aim_at(self, position: int, state: int, score: float) -> None:
        """Set the limits for the way back, where the path is known to have this state and score."""
        self._limits = Limits(
            self._with_rounding(score), position, self._least_step, np.inf, state, self._no_steps
        )

    @property
    def _least_step(self) -> float:
        return min(self._fst.least_cost, 0.0)  # the best label of a frame costs 0

    def _with_rounding(self, cost: float) -> float:
        """Widen a limit by all that rounding can do. Without negative arcs, a score never falls."""
        steps = len(self._rows)
        return (
            cost + steps * 2.0**-50 * (abs(cost) - 2 * steps * self._least_step) if self._least_step else cost
        )

    def _advance(self, begin: Checkpoint, stop: int) -> Checkpoint:
        window, low = self._window, begin.notes
        scores = begin.column[: self._limits.highest + 1 - low]
        window.columns[0, MARGIN + low : MARGIN + low + len(scores)] = scores
        span = begin.position, min(stop, begin.position + _STRETCH_FRAMES), low, low + len(scores)
        used = window if self._keeps else window._replace(history=window.history[:0])
        position, low, high, used_beam = sweep(
            self._machine.band, self._frames, self._rows, span, self._limits, used
        )
        self._used_beam |= used_beam
        self._on_frames(position - begin.position)
        column = window.columns[(position - begin.position) & 1, MARGIN + low : MARGIN + high].copy()
        return Checkpoint(position, column, low, low == high)

    def _reached(self) -> int:
        """Return how many steps some path reads, whether or not it can end."""
        for beam in _BEAMS:
            self._limits = self._to_the_end(np.inf, beam)._replace(steps_needed=self._no_steps)
            end = self._start
            while end.position < len(self._rows) and not end.is_dead:
                end = self._advance(end, len(self._rows))
            if not end.is_dead:
                break
        return end.position
