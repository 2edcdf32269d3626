"""Operations on flat arrays with offsets, the layout of everything in fstcore."""

import heapq
import mmap
import zlib
from collections.abc import Iterable, Iterator, Sequence
from itertools import accumulate, pairwise
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, DTypeLike, NDArray

Array = NDArray[Any]

CHUNK = 1 << 20
_CACHED = 1 << 15
_INT64 = np.dtype(np.int64)


class Ragged(Sequence[Array]):
    """Rows of different lengths, stored end to end as in k2. Row i is values[starts[i]:starts[i + 1]]."""

    def __init__(self, starts: Array, values: Array) -> None:
        self.starts, self.values = starts, values

    def __len__(self) -> int:
        return len(self.starts) - 1

    def __getitem__(self, row: int) -> Array:  # type: ignore[override]
        return self.values[self.starts[:-1][row] : self.starts[1:][row]]

    def __iter__(self) -> Iterator[Array]:
        return (self.values[first:last] for first, last in pairwise(self.starts.tolist()))


def frozen(values: ArrayLike, dtype: DTypeLike | None = None) -> Array:
    """Return a read-only, contiguous view of `values`, copying only to change the type or layout."""
    view = np.ascontiguousarray(values, dtype).view()
    view.setflags(write=False)
    return view


def read_only(value: Any) -> Any:
    """Return a value with every array in it `frozen`, within named tuples too."""
    if isinstance(value, np.ndarray):
        return frozen(value)
    return value._make(map(read_only, value)) if hasattr(value, "_make") else value


def starts_of(sizes: ArrayLike) -> Array:
    """Return the offsets of consecutive runs of these sizes, with the total last."""
    if isinstance(sizes, list) and len(sizes) < 32:  # NumPy's fixed cost would be most of the time
        return np.fromiter(accumulate(sizes, initial=0), _INT64, len(sizes) + 1)
    sizes = np.asarray(sizes, np.int64)
    starts = np.zeros(len(sizes) + 1, np.int64)
    sizes.cumsum(out=starts[1:])
    return starts


def total(counts: Array) -> int:
    """Return the sum of some integers. For a few, Python is faster than NumPy's fixed cost."""
    return sum(counts.tolist()) if len(counts) < 100 else int(counts.sum())


def ranges(starts: Array, stops: Array) -> Array:
    """Return the concatenation of range(start, stop) for each pair."""
    sizes = stops - starts
    offsets = starts_of(sizes)
    return np.repeat(starts - offsets[:-1], sizes) + np.arange(offsets[-1])


def owners(starts: Array) -> Array:
    """Return, for each item, the run of `starts` that holds it."""
    return np.repeat(np.arange(len(starts) - 1), np.diff(starts))


def run_starts(values: Array) -> Array:
    """Return the offsets of the runs of equal values, with the length last."""
    changes = np.ones(len(values) + 1, bool)
    changes[1:-1] = values[1:] != values[:-1]
    return np.flatnonzero(changes)


def reduce_runs(operation: np.ufunc, values: Array, starts: Array, empty: float) -> Array:
    """Reduce each run of `values`. Unlike `reduceat`, an empty run gives `empty`."""
    filled = starts[1:] > starts[:-1]
    if np.count_nonzero(filled) == len(filled):
        return operation.reduceat(values, starts[:-1], dtype=values.dtype)
    result = np.full(len(starts) - 1, empty, values.dtype)
    result[filled] = operation.reduceat(values, starts[:-1][filled])
    return result


def find(keys: Array, wanted: Array) -> Array:
    """Return the position of each wanted value in the sorted `keys`, or -1."""
    if not len(keys):
        return np.full(len(wanted), -1)
    if len(keys) > _CACHED and len(wanted) > 1000:  # searches in order find their keys in the cache
        order, positions = wanted.argsort(), np.empty(len(wanted), np.int64)
        positions[order] = keys.searchsorted(wanted[order])
    else:
        positions = keys.searchsorted(wanted)
    return np.where(keys.take(positions, mode="clip") == wanted, positions, -1)


def stable_order(*keys: Array) -> Array:
    """Return the stable order by non-negative integer keys, the first the most significant.

    Sorting keys packed above their index uses NumPy's vectorised sort, several times faster than lexsort.
    """
    size = len(keys[0])
    index_bits = size.bit_length()
    while len(keys) > 1 and (keys[-1][1:] >= keys[-1][:-1]).all():  # stability keeps that order
        keys = keys[:-1]
    pending = [(key, int(key.max(initial=0)).bit_length()) for key in keys]
    order: Array | None = None
    while pending:
        if pending[-1][1] + index_bits > 63:
            return np.lexsort(keys[::-1])
        packed, used = np.arange(size), index_bits
        while pending and used + pending[-1][1] <= 63:
            key, bits = pending.pop()
            for first in range(0, size, _CACHED):
                part = slice(first, first + _CACHED)
                packed[part] |= (key[part] if order is None else key[order[part]]).astype(np.int64) << used
            used += bits
        packed.sort()
        packed &= (1 << index_bits) - 1
        order = packed if order is None else order[packed]
    assert order is not None
    return order


def inverse(order: Array) -> Array:
    """Return the position of each number in a permutation."""
    positions = np.empty(len(order), np.int64)
    positions[order] = np.arange(len(order))
    return positions


def split_by_size(starts: Array, size: int) -> Iterator[tuple[int, int]]:
    """Yield consecutive (first, last) spans of runs that hold at most `size` items, or one run."""
    first = 0
    while first < len(starts) - 1:
        last = max(first + 1, int(starts.searchsorted(starts[first] + size, "right")) - 1)
        yield first, last
        first = last


def dealt_out(sizes: Array, count: int) -> tuple[Array, Array]:
    """Give each item, largest first, to the emptiest of some bins. Return its offset there, and the bin."""
    loads, placed = [(0, k) for k in range(count)], []
    order = np.argsort(-sizes, kind="stable")
    for size in sizes[order].tolist():
        placed.append(loads[0])
        heapq.heapreplace(loads, (loads[0][0] + size, loads[0][1]))
    first, holder = np.array(placed)[order.argsort()].T
    return first, holder.astype(np.int64)


def chunks(values: Array) -> Iterator[tuple[int, Array]]:
    """Yield (offset, piece) over an array. A mapped file's pages do not stay resident."""
    for offset in range(0, len(values), CHUNK):
        yield offset, values[offset : offset + CHUNK]
        release(values)


def checksum_of(arrays: Iterable[Array]) -> int:
    """Return the CRC-32 of some arrays, end to end."""
    crc = 0
    for array in arrays:
        for _, piece in chunks(array):
            crc = zlib.crc32(piece.view(np.uint8).data, crc)
    return crc


def distinct(values: Array) -> Array:
    """Return the distinct values in order. `np.unique` hashes them, which is slower on many."""
    values = np.sort(values)
    return values[run_starts(values)[:-1]]


def release(values: Array) -> None:
    """Drop from this process the pages of the file that `values` is mapped from, if it is."""
    base: object = values
    while isinstance(base, np.ndarray):
        base = base.base
    if isinstance(base, memoryview) and base.readonly and hasattr(mmap, "MADV_DONTNEED"):
        mapping = base.obj
        if isinstance(mapping, mmap.mmap):
            mapping.madvise(mmap.MADV_DONTNEED)


def highest_usual(costs: Array) -> float:
    """Return about the 99th percentile of the finite costs. A poor guess costs only time."""
    sample = costs[:: len(costs) // 4096 | 1]
    sample = np.sort(sample[sample < np.inf])
    return max(float(sample[len(sample) * 99 // 100]) if len(sample) else 0.0, 1.0)
