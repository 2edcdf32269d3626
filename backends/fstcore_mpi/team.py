"""The ranks of a communicator, and how they fail together.

Every communication begins with one round in which each rank says whether it is well. A rank that fails,
wherever it is, unwinds to the end of a `together` block or to its exit, and says so in a round of its own.
That meets whatever round the others reach next, so none is left waiting.
"""

import atexit
import hashlib
import os
import pickle
import sys
import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from itertools import islice
from types import TracebackType
from typing import Any, TypeVar

import numpy as np
from mpi4py import MPI

from fstcore.arrays import CHUNK, Array, starts_of
from fstcore.backend import Team
from fstcore.errors import BackendError, FstError
from fstcore.limits import usable_cores
from fstcore_mpi.window import Window

T = TypeVar("T")

# A longer wait sleeps, by a fiftieth of its length at a time, so that an idle rank leaves its core to others.
_SPIN_SECONDS, _LONGEST_SLEEP = 0.01, 0.02

# What a round is for. A reduction gives its number of bytes.
_GATHER, _END, _FAIL, _SCATTER, _COLLECT, _CHECK, _MESSAGES, _SHARE = range(-1, -9, -1)

_teams: list[tuple[Any, "MpiTeam"]] = []


class MpiTeam(Team):
    def __init__(self, comm: MPI.Intracomm) -> None:
        self.comm, self.rank, self.size = comm.Dup(), comm.rank, comm.size
        self._failure: Exception | None = None
        self._shared_error: BaseException | None = None
        self._broken = self._interrupted = False
        #: The processor time that this rank has spent waiting for messages.
        self.waited = 0.0
        node = self.comm.Split_type(MPI.COMM_TYPE_SHARED)
        own = os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else {0}
        #: This rank's number on its node, and its fair share of the cores that it may run on.
        self.local_rank: int = node.rank
        self.threads = max(1, usable_cores() // sum(bool(own & other) for other in node.allgather(own)))
        self.window = Window(self.comm) if node.size == self.size > 1 else None
        node.Free()

    def gather(self, value: T) -> list[T]:
        """Return the value of each rank, on every rank."""
        data = pickle.dumps(value, pickle.HIGHEST_PROTOCOL)
        return self._unpickled(data, self._round(_GATHER, len(data)))

    def broadcast(self, value: T) -> T:
        return self.gather(value if self.rank == 0 else None)[0]  # type: ignore[return-value]

    def scatter(self, values: Sequence[T]) -> T:
        parts = [pickle.dumps(each, pickle.HIGHEST_PROTOCOL) for each in values] if self.rank == 0 else []
        sizes, size = np.array(list(map(len, parts)), np.int64), np.empty(1, np.int64)
        self._round(_SCATTER)
        self.wait(self.comm.Iscatter(sizes if parts else None, size))
        own, sent = np.empty(size[0], np.uint8), [b"".join(parts), (sizes, starts_of(sizes)[:-1]), MPI.BYTE]
        self.wait(self.comm.Iscatterv(sent if parts else None, [own, MPI.BYTE]))
        return pickle.loads(own.data)

    def collect(self, value: T) -> list[T]:
        data = pickle.dumps(value, pickle.HIGHEST_PROTOCOL)
        sizes = self._round(_COLLECT, len(data))
        starts = starts_of(sizes)
        everything = np.empty(starts[-1] if self.rank == 0 else 0, np.uint8)
        received = [everything, (sizes, starts[:-1]), MPI.BYTE] if self.rank == 0 else None
        self.wait(self.comm.Igatherv([data, MPI.BYTE], received))
        return [pickle.loads(part.data) for part in np.split(everything, starts[1:-1])] if received else []

    def check_same(self, what: str, summary: object) -> None:
        digests = self._round(_CHECK, int.from_bytes(hashlib.sha256(ascii(summary).encode()).digest()[:7]))
        if (differs := digests != digests[0]).any():
            self._shared_error = BackendError(
                f"rank {differs.argmax()} and rank 0 differ, but calls are collective, so every rank "
                f"must give the same {what}"
            )
            raise self._shared_error

    def shared_memory(self, size: int) -> Array | None:
        """Return bytes that every rank sees, if they are all on one node and it has room."""
        self._round(_SHARE, size)
        return None if self.window is None else self.window.memory(size)

    def in_turns(self, runs: Iterable[Iterator[MPI.Request]]) -> None:
        """Drive runs that yield requests, two at a time, so that one works while the other's message travels.

        No round comes between those messages, so a rank that fails among them can only end the job. Runs
        therefore do their work through `attempt`.
        """
        self._round(_MESSAGES)
        waiting, going = iter(runs), deque[tuple[Iterator[MPI.Request], Any]]()
        self._broken = self._interrupted = self.size > 1
        while True:
            going.extend((run, None) for run in islice(waiting, 2 - len(going)))
            if not going:
                break
            run, request = going.popleft()
            if request is not None:
                self.wait(request)
            with suppress(StopIteration):
                going.append((run, next(run)))
        self._broken = self._interrupted = False
        failure, self._failure = self._failure, None
        if failure is not None:
            raise failure
        self._round(_END)  # before anything that a failed rank sent is used

    def attempt(self, function: Callable[..., object], *arguments: object) -> None:
        """Call a function within `in_turns`. A failure is raised later, once all the messages have gone."""
        if self._failure is None:
            try:
                function(*arguments)
            except Exception as error:
                self._failure = error

    def wait(self, request: MPI.Request, may_be_long: bool = False) -> None:
        """Wait for a request. An interrupt here leaves the ranks out of step, so it ends the job."""
        began, worked, state = time.perf_counter(), time.thread_time(), (self._broken, self._interrupted)
        self._broken = self._interrupted = True
        while not request.Test():
            if (waited := time.perf_counter() - began) > _SPIN_SECONDS and may_be_long:
                time.sleep(min(waited / 50, _LONGEST_SLEEP))
            elif hasattr(os, "sched_yield"):
                os.sched_yield()
        self._broken, self._interrupted = state
        self.waited += time.thread_time() - worked

    def reduce(self, values: Array, operation: MPI.Op = MPI.SUM) -> None:
        """Join an array of the same size from each rank, in place."""
        self._round(values.nbytes)
        for first in range(0, len(values), 16 * CHUNK):
            self.wait(self.comm.Iallreduce(MPI.IN_PLACE, values[first : first + 16 * CHUNK], operation))

    def shares(self, work: Sequence[int] | Array) -> list[Array]:
        """Deal items out to the ranks, heaviest first, to and fro."""
        order = np.argsort(-np.asarray(work, np.int64), kind="stable")
        turn = np.arange(len(order)) % (2 * self.size)
        rank = np.minimum(turn, 2 * self.size - 1 - turn)
        return [np.sort(order[rank == each]) for each in range(self.size)]

    def map(self, function: Callable[[int], T], work: Sequence[int] | Array) -> list[T]:
        with self.together():
            parts = self.gather({i: function(i) for i in self.shares(work)[self.rank].tolist()})
        joined = {i: result for part in parts for i, result in part.items()}
        return [joined[i] for i in range(len(work))]

    @contextmanager
    def together(self) -> Iterator[None]:
        try:
            yield
        except BaseException as error:
            if error is self._shared_error or self._broken or self.size == 1:
                raise
            if isinstance(error, KeyboardInterrupt):  # the others may be far from their next round
                self._broken = self._interrupted = True
                raise
            self._fail(error)
        self._round(_END)

    def leave(self) -> None:
        """Tell any rank that is still working that this one has gone."""
        if self._interrupted:
            _abort_job()
        if not self._broken and not MPI.Is_finalized():
            with suppress(_Left):
                self._fail(_Left(f"rank {self.rank} has ended, but the others have more to do"))

    def _fail(self, error: BaseException) -> None:
        plain = isinstance(error, FstError | OSError | MemoryError | KeyboardInterrupt | SystemExit)
        try:
            pickle.loads(data := pickle.dumps(error if plain else self._described(error)))
        except Exception:
            data = pickle.dumps(self._described(error))
        try:
            self._round(_FAIL, len(data), data)
        except BaseException as shared:
            raise shared from (None if plain else error)

    def _described(self, error: BaseException) -> BackendError:
        return BackendError(f"rank {self.rank} failed: {type(error).__name__}: {error}")

    def _round(self, purpose: int, size: int = 0, error: bytes = b"") -> Array:
        """Return a size from each rank, or raise the first rank's error on all."""
        if self._broken:
            raise BackendError("another rank has ended, so this one cannot go on")
        said = np.empty((self.size, 2), np.int64)
        self._broken = True  # until the round is over: after an interrupt in it, no other can be matched
        self.wait(self.comm.Iallgather(np.array([purpose, size], np.int64), said), may_be_long=True)
        purposes, sizes, errors = said[:, 0].tolist(), said[:, 1].copy(), []
        if _FAIL in purposes:
            errors = self._unpickled(error, sizes * (said[:, 0] == _FAIL))
        elif len(set(purposes)) > 1:
            errors = [BackendError("calls are collective, but the ranks are making different ones")]
        left = [each for each in errors if isinstance(each, _Left)]
        self._broken = bool(left)
        if errors:
            self._shared_error = (left or errors)[0]
            raise self._shared_error
        return sizes

    def _unpickled(self, data: bytes, sizes: Array) -> list[Any]:
        starts = starts_of(sizes)
        everything = np.empty(starts[-1], np.uint8)
        self.wait(self.comm.Iallgatherv([data, MPI.BYTE], [everything, (sizes, starts[:-1]), MPI.BYTE]))
        return [pickle.loads(part.data) for part in np.split(everything, starts[1:-1]) if len(part)]


class _Left(BackendError):
    pass


def team_of(comm: MPI.Intracomm | None) -> MpiTeam:
    """Return the one team of a communicator, by default of all the ranks."""
    comm = MPI.COMM_WORLD if comm is None else comm
    if not isinstance(comm, MPI.Intracomm) or comm == MPI.COMM_NULL:
        raise BackendError(f"comm={comm!r} is not an mpi4py communicator that this rank is in")
    for known, team in _teams:
        if known is comm:
            return team
    if not _teams and MPI.COMM_WORLD.size > 1:
        _guard_exit()
    _teams.append((comm, MpiTeam(comm)))
    return _teams[-1][1]


def _abort_job() -> None:
    """End all ranks. A launcher drops the output that it has not read yet, so wait up to 5 s for it."""
    deadline = time.monotonic() + 5
    for stream in (sys.stdout, sys.stderr):
        with suppress(Exception):  # The job must end even if a stream is closed, or the system is not Unix.
            stream.flush()
            import fcntl
            import termios

            while any(fcntl.ioctl(stream, termios.FIONREAD, bytes(4))) and time.monotonic() < deadline:
                time.sleep(0.001)
    MPI.COMM_WORLD.Abort(1)


def _guard_exit() -> None:
    report = sys.excepthook

    def abort(kind: type[BaseException], error: BaseException, trace: TracebackType | None) -> None:
        """End the job, for the others may be waiting in communication of the program's own."""
        shared_by = [team for _, team in _teams if error is team._shared_error and not team._broken]
        if not shared_by or shared_by[0].rank == 0:
            report(kind, error, trace)
        if not shared_by:
            _abort_job()

    def leave() -> None:
        for _, team in _teams:
            team.leave()

    sys.excepthook = abort
    atexit.register(leave)
