"""The processes that run a command together: an MPI communicator, as the core sees it."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import TypeVar

from fstcore.arrays import Array

T = TypeVar("T")


class Team:
    """A single process. The mpi backend has a subclass for several ranks."""

    rank = 0
    size = 1

    def broadcast(self, value: T) -> T:
        """Return the value that rank 0 gave."""
        return value

    def scatter(self, values: Sequence[T]) -> T:
        """Return this rank's among the values that rank 0 gave."""
        return values[0]

    def collect(self, value: T) -> list[T]:
        """Return every rank's value on rank 0, and nothing on the others."""
        return [value]

    def check_same(self, what: str, summary: object) -> None:
        """Raise BackendError on every rank unless all gave equal summaries."""

    @contextmanager
    def together(self) -> Iterator[None]:
        """Run a block on every rank. If it fails on one rank, it fails on all."""
        yield

    def map(self, function: Callable[[int], T], work: Sequence[int] | Array) -> list[T]:
        """Return function(i) for each i on every rank, sharing out the calls by their `work`."""
        return [function(index) for index in range(len(work))]
