"""Running kernels on several threads, with memory that outlives a call."""

import math
import threading
from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import Any, TypeVar

import numpy as np
from numpy.typing import DTypeLike

from fstcore.arrays import Array, starts_of
from fstcore.backend import CountSums

Task = TypeVar("Task")
Result = TypeVar("Result")
_Function = Callable[["Worker", Task], Result]

#: The items of `Worker.control`. Kernels count their work there: see `interrupts.must_stop`.
STOP, WORK, NEXT_CHECK, BUDGET = range(4)
#: The work between two looks for Ctrl-C, in arc visits of about a nanosecond each.
CHECK_INTERVAL = 20_000_000
NO_BUDGET = 1 << 62
CACHE_LINE = 64

_KEPT_BYTES = 1 << 30


def aligned_empty(shape: tuple[int, ...], dtype: DTypeLike) -> Array:
    """Return an array that starts on a cache line. NumPy puts a large one on huge pages."""
    memory = np.empty(math.prod(shape) * np.dtype(dtype).itemsize + CACHE_LINE, np.uint8)
    return np.ndarray(shape, dtype, memory, -memory.ctypes.data % CACHE_LINE)


def even_spans(work: Array, threads: int) -> list[tuple[int, int]]:
    """Cut consecutive items into spans of similar work, enough of them to keep the threads level."""
    done = starts_of(work)
    cuts = done.searchsorted(np.linspace(0, done[-1], 16 * threads + 1)[:-1]).tolist()
    return list(pairwise(sorted({*cuts, len(work)})))


class Worker:
    """What one thread owns while it runs tasks."""

    def __init__(self) -> None:
        self.control = np.array([0, 0, NO_BUDGET, NO_BUDGET], np.int64)
        self.settings = self.control.data  # a view that Python writes to faster
        #: Where this thread adds expected counts.
        self.sums: CountSums | None = None
        #: The buffers and their sizes that a search uses again in its next call.
        self.kept: dict[str, Any] = {}
        self.bytes = 0
        self._memory: dict[str, Array] = {}
        self._views: dict[str, tuple[int | tuple[int, ...], DTypeLike, Array]] = {}  # the last of each name

    @property
    def stopped(self) -> bool:
        """Whether the budget is spent, or another thread has failed. Kernels then return at once."""
        return bool(self.control[STOP])

    def lift_budget(self) -> bool:
        """Let kernels go on past the budget, and tell whether it was spent."""
        spent = bool(self.control[WORK] > self.control[BUDGET])
        self.control[BUDGET] = NO_BUDGET
        if spent:
            self.control[STOP] = 0
        return spent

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
            self.bytes = sum(map(len, self._memory.values()))
        view: Array = np.ndarray(shape, dtype, memory)
        self._views[name] = shape, dtype, view
        return view


class Workers:
    """A pool of workers. Threads start and end with each call, so a forked child inherits nothing broken."""

    def __init__(self) -> None:
        self._idle: list[Worker] = []

    def take(self, sums: CountSums | None, budget: int = NO_BUDGET, for_this_thread: bool = True) -> Worker:
        """Return a worker. After an error it is not given back, since its memory may be in any state."""
        try:
            worker = self._idle.pop()
        except IndexError:
            worker = Worker()
        gets_signals = for_this_thread and threading.get_ident() == threading.main_thread().ident
        worker.sums, control = sums, worker.settings
        control[STOP] = control[WORK] = 0
        control[NEXT_CHECK], control[BUDGET] = min(budget, CHECK_INTERVAL) if gets_signals else budget, budget
        return worker

    def give_back(self, worker: Worker) -> None:
        worker.sums = None
        if worker.bytes <= _KEPT_BYTES:
            self._idle.append(worker)

    def map(
        self,
        function: _Function[Task, Result],
        tasks: Sequence[Task],
        threads: int = 1,
        sums: CountSums | None = None,
    ) -> list[Result]:
        """Return function(worker, task) for each task. What they add to `worker.sums` ends up in `sums`.

        The calling thread is one of the `threads`.
        """
        workers = [self.take(sums)]
        workers += [self.take(sums and sums.zeros_like(), NO_BUDGET, False) for _ in tasks[1:threads]]
        if len(workers) == 1:
            results = [function(workers[0], task) for task in tasks]
        else:
            results = _map_on_threads(function, tasks, workers)
        for worker in workers:
            if sums is not None and worker.sums is not None and worker.sums is not sums:
                sums.add(worker.sums)
            self.give_back(worker)
        return results


def _map_on_threads(
    function: _Function[Task, Result], tasks: Sequence[Task], workers: list[Worker]
) -> list[Result]:
    """Run tasks on threads. For arc counts a thread's tasks are fixed, and so is the order of adding."""
    results, errors, next_tasks = dict[int, Result](), list[Exception](), iter(range(len(tasks)))
    is_fixed = workers[0].sums is not None and workers[0].sums.of_arcs

    def stop() -> None:
        for worker in workers:
            worker.control[STOP] = 1

    def work(k: int) -> None:
        own = range(k, len(tasks), len(workers)) if is_fixed else next_tasks
        try:
            for number in own:
                if not workers[k].stopped:
                    results[number] = function(workers[k], tasks[number])
        except Exception as error:
            errors.append(error)
            stop()

    threads = [threading.Thread(target=work, args=(k,), daemon=True) for k in range(1, len(workers))]
    try:
        for thread in threads:
            thread.start()
        work(0)
        for thread in threads:
            thread.join()
    except BaseException:
        stop()
        raise
    if errors:
        raise errors[0]
    return [results[number] for number in range(len(tasks))]
