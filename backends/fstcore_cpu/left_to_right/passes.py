"""One pass of the left-to-right search over an input, a stretch at a time."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

import numpy as np

from fstcore.arrays import Array
from fstcore.progress import progress_bar, shows_inner_progress
from fstcore_cpu.checkpoints import Checkpoint
from fstcore_cpu.left_to_right.band import DIAGONALS, LANES, Band
from fstcore_cpu.left_to_right.sweep import MARGIN, Limits, Window, sweep, trace_back
from fstcore_cpu.workers import Worker

_STRETCH_FRAMES = 512
_HISTORY_BYTES = 1 << 25


class Pass:
    """A sweep under some limits. A checkpoint has a window's scores, and as its notes the first state."""

    def __init__(self, band: Band, frames: Array, rows: Array, limits: Limits, worker: Worker) -> None:
        self._band, self._frames, self._rows, self.limits, self._worker = band, frames, rows, limits, worker
        self._window = Window(
            np.empty((2, MARGIN + len(band.far_starts) + LANES + DIAGONALS)),
            np.zeros(0),
            np.empty((_STRETCH_FRAMES + 2, 2), np.int64),
            np.zeros(len(rows) + 1),
            worker.control,
        )
        self._on_frames: Callable[[int], object] | None = None

    @property
    def best(self) -> Array:
        """The best score at each position that has been swept."""
        return self._window.best

    def move_to(self, worker: Worker) -> None:
        """Go on in another thread, which then can stop the pass."""
        self._worker, self._window = worker, self._window._replace(control=worker.control)

    def keep_history(self, memory_budget: int) -> None:
        """From now on, keep the windows of the stretch that was last swept."""
        size = min(memory_budget, _HISTORY_BYTES) // 8 + 2 * len(self._band.far_starts)
        self._window = self._window._replace(history=self._worker.array("band history", size, np.float64))

    def advance(self, begin: Checkpoint, stop: int) -> Checkpoint:
        columns, low = self._window.columns, begin.notes
        scores = begin.column[: self.limits.highest + 1 - low]
        columns[0, MARGIN + low : MARGIN + low + len(scores)] = scores
        span = begin.position, min(stop, begin.position + _STRETCH_FRAMES), low, low + len(scores)
        position, low, high = sweep(self._band, self._frames, self._rows, span, self.limits, self._window)
        if self._on_frames is not None:
            self._on_frames(position - begin.position)
        column = columns[(position - begin.position) & 1, MARGIN + low : MARGIN + high].copy()
        return Checkpoint(position, column, low, low == high)

    def run(self, start: int) -> Checkpoint:
        """Sweep from a start state for as long as a state is left."""
        end = first_checkpoint(start)
        while end.position < len(self._rows) and not end.is_dead:
            end = self.advance(end, len(self._rows))
        return end

    def trace_back(self, steps: slice, path: Array) -> tuple[int, float]:
        """Write the arcs of the stretch that was last swept, into the limits' highest state.

        Return the state in which it begins, and its score.
        """
        last = self.limits.highest
        return trace_back(self._band, self._frames, self._rows[steps], last, self._window, path[steps])

    @contextmanager
    def showing(self, title: str) -> Iterator[None]:
        with progress_bar(title, len(self._rows), " frames", shows_inner_progress()) as self._on_frames:
            yield
        self._on_frames = None


def first_checkpoint(start: int) -> Checkpoint:
    return Checkpoint(0, np.zeros(1), start)
