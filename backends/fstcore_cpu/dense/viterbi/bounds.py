"""What a sweep computes: a lower bound on each state's best cost, by Viterbi's recursion in integers.

With `weight[t][label]` for what the input pays for a label at step t,

    bound[t][q] = min over arcs p -> q of (bound[t - 1][p] + weight(arc) + weight[t][label(arc)])

and then the same over epsilon arcs within position t. After each step the least bound of the position before
is taken off, which keeps the numbers small.

The result is not exact, and need not be. Weights are rounded down and a bound is capped, which can only
lower it, so it is never above the true cost. `prune_lattice` uses the bounds only to rule out paths. No
back-pointer is kept.

A bound is `never` exactly where there is no path. Adds saturate, so `never` stays `never`. A bound is capped
at half the range and a weight at a quarter, so no other sum reaches it.
"""

from typing import Any, NamedTuple

import numpy as np

from fstcore.arrays import Array

#: A row of `Bounds.written` has this many spare bytes, since it is read so many at a time.
MARKS_AT_ONCE = 64
#: np.uint16 or np.uint32.
BoundType = type[np.unsignedinteger[Any]]


class Bounds(NamedTuple):
    """A sweep's history. In costs, a bound is unit x (its value + the `least` of all earlier positions)."""

    values: Array  # positions x rows x lanes
    written: Array  # positions x states: 1 where `values` holds the state's row. Any other is `never`.
    least: Array  # positions x lanes: the least value of any state

    @staticmethod
    def size(positions: int, rows: int, width: int, dtype: BoundType) -> int:
        """Return the bytes that `within` needs."""
        return positions * ((rows + 1) * width * np.dtype(dtype).itemsize + rows + MARKS_AT_ONCE)

    @classmethod
    def within(cls, memory: Array, positions: int, rows: int, width: int, dtype: BoundType) -> "Bounds":
        """Lay the arrays over some bytes, which start on a cache line. A sweep needs no first values."""
        values: Array = np.ndarray((positions, rows, width), dtype, memory)
        least: Array = np.ndarray((positions, width), dtype, memory, values.nbytes)
        shape = positions, rows + MARKS_AT_ONCE
        return cls(values, np.ndarray(shape, np.uint8, memory, values.nbytes + least.nbytes), least)
