"""Memory that all the ranks share, where they are on one node."""

import shutil

import numpy as np
from mpi4py import MPI

from fstcore.arrays import Array

_BACKING = "/dev/shm"  # where MPIs on Linux keep such memory. Touching more than fits there is a crash.
_CACHE_LINE = 64


class Window:
    """Memory that a node's ranks share. It only grows, and lasts for the job. All calls are collective."""

    def __init__(self, comm: MPI.Intracomm) -> None:
        self._comm, self._window, self._memory = comm, None, np.zeros(0, np.uint8)

    def memory(self, size: int) -> Array | None:
        """Return at least so many bytes, or None if the node has no room to spare."""
        if size > len(self._memory):
            size += size // 4
            if not self._comm.allreduce(2 * size < _free_bytes(), MPI.LAND):
                return None
            if self._window is not None:
                self._window.Unlock_all()
                self._window.Free()
            own = size + _CACHE_LINE if self._comm.rank == 0 else 0
            window = self._window = MPI.Win.Allocate_shared(own, comm=self._comm)
            window.Lock_all(MPI.MODE_NOCHECK)
            memory = np.frombuffer(window.Shared_query(0)[0], np.uint8)
            self._memory = memory[-memory.ctypes.data % _CACHE_LINE :]
        return self._memory

    def sync(self) -> None:
        """Call this before a barrier to publish what was written, and after it to see what others wrote."""
        assert self._window is not None
        self._window.Sync()


def _free_bytes() -> int:
    try:
        return shutil.disk_usage(_BACKING).free
    except OSError:
        return 0
