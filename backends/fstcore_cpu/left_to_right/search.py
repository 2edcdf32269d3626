"""The passes of the left-to-right search.

1. A pass under a beam finds some path, and so an upper bound on the best cost. If it loses its way, the next
   two passes are tried with growing guesses in place of that bound. A path within a guess proves it right.
2. A mirrored pass, from the last frame back, finds the least that any path pays after each position, up to
   half the bound. A pass takes a time that follows its limit and its length, so this and the next together
   take half as long as the next would alone.
3. The exact pass keeps the states whose score is within the upper bound less that lower bound. Its first part
   runs beside the mirrored pass, on a guess at the lower bound which is then checked.
4. On the way back, each stretch is swept again, narrowly, for the one state and score that it must end in.
"""

from collections.abc import Callable, Iterator
from functools import cached_property
from itertools import chain
from typing import Any

import numpy as np

from fstcore.arrays import Array, frozen
from fstcore.backend import Batch, BestPaths, Request
from fstcore.fst import Fst
from fstcore_cpu.checkpoints import Checkpoint, Stretches, stretches_backward
from fstcore_cpu.left_to_right.band import Band, find_mirrored_band
from fstcore_cpu.left_to_right.passes import Pass, first_checkpoint
from fstcore_cpu.left_to_right.sweep import Limits, count_steps_needed
from fstcore_cpu.outcome import Outcome, Part, over_spans
from fstcore_cpu.plan import CpuPlan
from fstcore_cpu.workers import Worker, Workers

# The beam of the first pass, in nats.
_BEAM = 500.0
# The first guess at a limit is twice what the beam's path would cost if it were like the cheapest of so many
# parts. Each later guess is so many times larger, up to this cost for each step.
_PARTS, _GROWTH, _HOPELESS_STEP = 16, 1.5, 4.0
# Up to this many frames x states, the exact pass alone is done sooner.
_FEW_CELLS = 1 << 22
_FAR = 1 << 40  # steps, for a state that leads to no final state


class LeftToRightViterbi:
    def __init__(self, fst: Fst, band: Band, workers: Workers, memory_budget: int) -> None:
        self.fst, self.band, self.workers, self.memory_budget = fst, band, workers, memory_budget
        #: The fewest steps from each state to a final one.
        self.steps_to_final = np.where(fst.final_cost_of < np.inf, 0, _FAR)
        count_steps_needed(band, self.steps_to_final)

    @cached_property
    def mirrored(self) -> Band | None:
        return find_mirrored_band(self.fst)

    def run(self, plan: CpuPlan, request: Request, batch: Batch) -> Outcome:
        own_threads = plan.threads if len(batch) == 1 else 1
        return Outcome(over_spans(self._decode_span, self.workers, plan, batch, None, own_threads))

    def _decode_span(self, worker: Worker, first: int, last: int, batch: Batch, threads: int) -> list[Part]:
        frames, paths = batch.sets.cost.reshape(-1, len(self.fst.labels)), BestPaths.blank(last - first)
        for i in range(first, last):
            paths.put_one(i - first, *_Search(self, worker, frames, batch.rows_of(i), threads).best_path())
        return [(slice(first, last), paths)]


class _Search:
    """The search of one input."""

    def __init__(
        self, machine: LeftToRightViterbi, worker: Worker, frames: Array, rows: Array, threads: int
    ) -> None:
        self._machine, self._fst, self._frames, self._rows = machine, machine.fst, frames, rows
        self._worker, self._threads = worker, threads
        self._any_steps = np.zeros(self._fst.num_states + 1, np.int64)
        # The least that the steps after each position cost. A frame's best label costs 0, so only arcs count.
        self._least_rest = np.arange(len(rows), -1, -1) * min(self._fst.least_cost, 0.0)

    def best_path(self) -> tuple[float, int, Array]:
        """Return the best cost, how many steps some path reads, and the path's arcs."""
        steps, start = len(self._rows), first_checkpoint(self._fst.start)
        for limit, beam_scores in self._limits():
            exact = self._pass(self._with_rounding(limit), np.inf)
            with exact.showing("finding the best path"):
                middle, first_part = self._first_part(exact, beam_scores) or (start, iter(()))
                end, last_part = (middle, iter(())) if middle.is_dead else self._sweep(exact, middle, steps)
            if self._above_least_final(totals := self._totals(end)) <= limit:
                break
        path = np.zeros(steps, np.int64)
        if not totals.min(initial=np.inf) < np.inf:
            return np.inf, self._reached(), path[:0]

        def aim_at(position: int, state: int, score: float) -> None:
            cost = self._with_rounding(score + self._least_rest[position])
            exact.limits = Limits(cost, self._least_rest, np.inf, state, self._any_steps)

        exact.keep_history(self._machine.memory_budget)
        aim_at(steps, end.notes + int(totals.argmin()), float(end.column[totals.argmin()]))
        for begin, end in chain(last_part, first_part):
            if end.is_dead:  # the search was told to stop
                break
            aim_at(begin.position, *exact.trace_back(slice(begin.position, end.position), path))
        return float(totals.min()), steps, path

    def _pass(self, cost: float, beam: float, must_end: bool = True) -> Pass:
        steps_needed = self._machine.steps_to_final if must_end else self._any_steps
        limits = Limits(cost, self._least_rest, beam, self._fst.num_states - 1, steps_needed)
        return Pass(self._machine.band, self._frames, self._rows, limits, self._worker)

    def _sweep(self, exact: Pass, begin: Checkpoint, stop: int) -> tuple[Checkpoint, Stretches]:
        """Sweep to a position. Return the checkpoint there, and the stretches for the way back."""
        budget = self._machine.memory_budget // 2
        earlier = stretches_backward(begin, stop, exact.advance, budget)
        last, end = next(earlier)
        return end, chain(stretches_backward(last, stop, exact.advance, budget), earlier)

    def _totals(self, end: Checkpoint) -> Array:
        return end.column + self._fst.final_cost_of[end.notes : end.notes + len(end.column)]

    def _limits(self) -> Iterator[tuple[float, Array]]:
        """Yield costs to try as the limit, above the least final cost, and the beam's best scores.

        The last is the cost of some path, or inf.
        """
        steps, least = len(self._rows), self._least_rest[0]
        if steps * self._fst.num_states <= _FEW_CELLS:
            yield np.inf, np.zeros(0)
            return
        narrow = self._pass(np.inf, _BEAM)
        with narrow.showing("finding a first path"):
            end = narrow.run(self._fst.start)
        bound = self._above_least_final(self._totals(end))
        scores = narrow.best + self._least_rest - least  # these never fall
        parts = np.diff(scores[np.linspace(0, end.position, _PARTS + 1).astype(int)])
        guess = 2 * _PARTS * max(parts.min(), 0.0) * steps / max(end.position, 1) + 8 * _BEAM
        while _GROWTH * guess < min(bound - least, _HOPELESS_STEP * steps):
            yield guess + least, scores
            guess *= _GROWTH
        yield bound, scores

    def _above_least_final(self, totals: Array) -> float:
        best = float(totals.min(initial=np.inf))
        return best - float(self._fst.final_costs.min()) if best < np.inf else best

    def _first_part(self, exact: Pass, beam_scores: Array) -> tuple[Checkpoint, Stretches] | None:
        """Give the exact pass its lower bounds, and meanwhile sweep it to about the middle of its cost."""
        rest, start = self._least_rest, first_checkpoint(self._fst.start)
        half = (exact.limits.cost - rest[0]) / 2
        if not _BEAM < half < np.inf or (band := self._machine.mirrored) is None:
            return None
        middle = int(np.maximum.accumulate(beam_scores).searchsorted(half - _BEAM))
        middle = min(middle, len(self._rows) - 1)
        # The mirrored pass takes no first arc. Where it has no state left, every path has paid over its
        # limit.
        least_arc = min(self._fst.least_cost, 0.0)
        guess = half + rest + least_arc

        def lower_bounds(worker: Worker) -> Array:
            limits = Limits(half + rest[0], rest, np.inf, len(band.far_starts) - 2, self._any_steps)
            mirrored = Pass(band, self._frames, frozen(self._rows[::-1]), limits, worker)
            has_states = np.arange(len(rest)) <= mirrored.run(0).position
            return np.where(has_states[::-1], mirrored.best[::-1] + least_arc, guess)

        def to_the_middle(worker: Worker) -> tuple[Checkpoint, Stretches]:
            exact.move_to(worker)
            return self._sweep(exact, start, middle)

        exact.limits = exact.limits._replace(rest=guess)
        tasks: list[Callable[[Worker], Any]] = [to_the_middle, lower_bounds]
        swept, bounds = self._machine.workers.map(lambda worker, task: task(worker), tasks, self._threads)
        exact.limits = exact.limits._replace(rest=bounds)
        exact.move_to(self._worker)
        return swept if (bounds[: middle + 1] >= guess[: middle + 1]).all() else None

    def _with_rounding(self, cost: float) -> float:
        """Widen a limit by all that rounding can do to the sums that are compared with it."""
        finals = abs(self._fst.final_costs).max(initial=0.0)
        return cost + (len(self._rows) + 1) * 2.0**-49 * (abs(cost) - 2 * self._least_rest[0] + float(finals))

    def _reached(self) -> int:
        """Return how many steps some path reads, whether or not it can end."""
        for beam in _BEAM, np.inf:
            if not (end := self._pass(np.inf, beam, must_end=False).run(self._fst.start)).is_dead:
                break
        return end.position
