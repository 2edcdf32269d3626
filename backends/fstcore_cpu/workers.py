"""Running kernels on several threads, with scratch memory that outlives a call."""

import math
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from itertools import pairwise
from typing import Any, TypeVar

import numpy as np
from numpy.typing import DTypeLike

from fstcore.arrays import Array, starts_of
from fstcore.backend import Batch, CountSums

Task = TypeVar("Task")

# Work is counted in arc visits, of about a nanosecond each.
_WORTH_A_THREAD = 1_500_000
_UNNOTICED = 50_000_000
_KEPT_BYTES = 1 << 30
CACHE_LINE = 64


def aligned_empty(shape: tuple[int, ...], dtype: DTypeLike) -> Array:
    """Return an array that starts on a cache line. NumPy puts a large one on huge pages."""
    memory = np.empty(math.prod(shape) * np.dtype(dtype).itemsize + CACHE_LINE, np.uint8)
    return np.ndarray(shape, dtype, memory, -memory.ctypes.data % CACHE_LINE)


class Worker:
    """What one thread owns while it runs tasks."""

    def __init__(self) -> None:
        #: Kernels return at the next step once this is set.
        self.stop = np.zeros(1, np.uint8)
        self.sums: CountSums | None = None
        #: Whatever a search wants to find again in its next call.
        self.kept: dict[str, Any] = {}
        self._memory: dict[str, Array] = {}
        self._views: dict[str, tuple[Any, DTypeLike, Array]] = {}  # the last array of each name

    def array(self, name: str, shape: int | tuple[int, ...], dtype: DTypeLike) -> Array:
        """Return an aligned array that holds zeros or leftovers. Its pages stay mapped between calls."""
        last = self._views.get(name)
        if last is not None and last[0] == shape and last[1] is dtype:
            return last[2]
        size = (shape if isinstance(shape, int) else math.prod(shape)) * np.dtype(dtype).itemsize
        memory = self._memory.get(name)
        if memory is None or len(memory) < size:
            memory = np.zeros(size + CACHE_LINE, np.uint8)
            memory = self._memory[name] = memory[-memory.ctypes.data % CACHE_LINE :]
        view: Array = np.ndarray(shape, dtype, memory)
        self._views[name] = shape, dtype, view
        return view

    def is_small(self) -> bool:
        return sum(map(len, self._memory.values())) <= _KEPT_BYTES


class Workers:
    """Threads start with each call and end with it, so a forked child inherits nothing that is broken."""

    def __init__(self, threads: int) -> None:
        self.threads = threads
        self._idle: list[Worker] = []

    def count_for(self, work: float) -> int:
        return int(max(1, min(self.threads, work // _WORTH_A_THREAD)))

    def spans(self, work: Array) -> list[tuple[int, int]]:
        """Cut consecutive items into spans of similar work, enough of them to keep the threads level."""
        if len(work) == 1 or (threads := self.count_for(work.sum())) == 1:
            return [(0, len(work))]
        done = starts_of(work)
        cuts = done.searchsorted(np.linspace(0, done[-1], 16 * threads + 1)[:-1]).tolist()
        return list(pairwise(sorted({*cuts, len(work)})))

    def run(
        self,
        function: Callable[[Worker, Task], object],
        tasks: Sequence[Task],
        work: float,
        sums: CountSums | None = None,
    ) -> None:
        """Call function(worker, task) for each task. What they add to `worker.sums` ends up in `sums`."""
        workers = [self._take() for _ in range(max(1, min(self.count_for(work), len(tasks))))]
        for worker in workers:
            worker.sums = sums if sums is None or worker is workers[0] else sums.zeros_like()
        if len(workers) == 1 and work < _UNNOTICED:
            for task in tasks:
                function(workers[0], task)
        else:
            _run_interruptibly(function, iter(tasks), workers)
        for worker in workers:
            if sums is not None and worker.sums is not None and worker.sums is not sums:
                sums.add(worker.sums)
            worker.sums = None
            if worker.is_small():
                self._idle.append(worker)

    def _take(self) -> Worker:
        try:
            return self._idle.pop()
        except IndexError:
            return Worker()


def _run_interruptibly(
    function: Callable[[Worker, Task], object], tasks: Iterator[Task], workers: list[Worker]
) -> None:
    """Keep the calling thread out of compiled code, where it would not see Ctrl-C."""
    errors: list[BaseException] = []

    def stop() -> None:
        for worker in workers:
            worker.stop[0] = 1

    def work(worker: Worker) -> None:
        try:
            for task in tasks:
                if worker.stop[0]:
                    return
                function(worker, task)
        except BaseException as error:
            errors.append(error)
            stop()

    threads = [threading.Thread(target=work, args=(worker,), daemon=True) for worker in workers]
    try:
        for thread in threads:
            thread.start()
        for thread in threads:
            thread.join()
    except BaseException:
        stop()
        raise
    if errors:
        raise errors[0]


class Pace:
    """For a search whose work cannot be foreseen: the nanoseconds that a step took in the last call.

    They decide only whether threads are worth starting.
    """

    def __init__(self, guess: int) -> None:
        self._step = guess

    def run(
        self,
        workers: Workers,
        function: Callable[[Worker, tuple[int, int]], object],
        batch: Batch,
        sums: CountSums | None,
    ) -> None:
        """Call function(worker, (first, last)) for spans of the inputs."""
        positions, spent = len(batch.rows) + len(batch), list[int]()

        def timed(worker: Worker, span: tuple[int, int]) -> None:
            began = time.perf_counter_ns()
            function(worker, span)
            spent.append(time.perf_counter_ns() - began)

        work = positions * self._step // 2  # much of a short call is Python's, which threads cannot share
        spans = (
            [(0, len(batch))]
            if workers.count_for(work) == 1
            else workers.spans((batch.lengths + 1) * self._step)
        )
        workers.run(timed, spans, work, sums)
        self._step = max(100, min(sum(spent) // positions, 2 * self._step))
