"""Where CuPy's arrays come from: its own pool, or another library's allocator for the length of a block."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

from fstcore.backend import Allocator

# CuPy's pool keeps every block that it ever had, and no other library can use them. Small calls come often
# enough to gain from that, so this much may stay idle.
MOST_IDLE_BYTES = 32 << 20

_borrowed: ContextVar[Allocator | None] = ContextVar("borrowed", default=None)


@contextmanager
def borrowing(cupy: Any, device: int, allocator: Allocator) -> Iterator[None]:
    """Have this thread's new arrays come from the allocator. Each goes back to it when it is dropped."""

    def allocate(size: int) -> Any:
        try:
            address, owner = allocator.allocate(size)
        except MemoryError:
            raise cupy.cuda.memory.OutOfMemoryError(size, 0) from None
        return cupy.cuda.MemoryPointer(cupy.cuda.UnownedMemory(address, size, owner, device), 0)

    token = _borrowed.set(allocator)
    try:
        with cupy.cuda.using_allocator(allocate):
            yield
    finally:
        _borrowed.reset(token)


def free_bytes(cupy: Any) -> int:
    """Return the memory that can still be allocated. CuPy's pool stays within any CUPY_GPU_MEMORY_LIMIT."""
    unclaimed = cupy.cuda.runtime.memGetInfo()[0]
    if (allocator := _borrowed.get()) is not None:
        return unclaimed + allocator.idle_bytes()
    pool = cupy.get_default_memory_pool()
    free = unclaimed + pool.free_bytes()
    return min(free, pool.get_limit() - pool.used_bytes()) if pool.get_limit() else free


def release_idle_blocks(cupy: Any) -> None:
    pool = cupy.get_default_memory_pool()
    if _borrowed.get() is None and pool.free_bytes() > MOST_IDLE_BYTES:
        pool.free_all_blocks()
