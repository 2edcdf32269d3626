"""A binary heap of integers, whose root is at index 1. `size` is its size before the call."""

from typing import Any

import numpy as np

from fstcore.arrays import Array
from fstcore.jit import Index, inline


@inline
def push(heap: Array, size: int, key: Index) -> None:
    at = size + 1
    while at > 1 and heap[np.uint64(at >> 1)] > key:
        heap[np.uint64(at)] = heap[np.uint64(at >> 1)]
        at >>= 1
    heap[np.uint64(at)] = key


@inline
def pop_least(heap: Array, size: int) -> Any:
    lowest, key, at = heap[1], heap[np.uint64(size)], 1
    while 2 * at < size:
        child = 2 * at + (heap[np.uint64(2 * at + 1)] < heap[np.uint64(2 * at)])
        if heap[np.uint64(child)] >= key:
            break
        heap[np.uint64(at)], at = heap[np.uint64(child)], child
    heap[np.uint64(at)] = key
    return lowest
