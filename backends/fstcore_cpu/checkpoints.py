"""Going back over an input whose history does not fit in memory.

A best path and expected counts are read from the end of an input to its start, out of what the forward sweep
left at each position. If that history passes the budget, the sweep keeps only a *checkpoint* now and then:
the scores of one position. Each *stretch* between two checkpoints is swept again when its turn comes. The
arithmetic is the same, so the results are too, and the forward sweep is paid for twice.

If the checkpoints themselves pass the budget, every other one is dropped, and the longer stretches are cut
again in the same way. Each such level costs one more sweep.
"""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

from fstcore.arrays import Array
from fstcore.limits import check_memory

# Fewer checkpoints than this would need too many levels, so they are kept whatever their size.
_LEAST_KEPT = 16


class Checkpoint(NamedTuple):
    position: int
    column: Array  # the scores or tokens at that position
    notes: Any = None  # whatever else the search needs to go on
    is_dead: bool = False  # no path goes further, or the search must stop


#: Sweeps on from a checkpoint, until a position or until its memory is full. It takes at least one step.
Advance = Callable[[Checkpoint, int], Checkpoint]
Stretches = Iterator[tuple[Checkpoint, Checkpoint]]


def stretches_backward(first: Checkpoint, stop: int, advance: Advance, budget: int) -> Stretches:
    """Yield the two ends of each stretch from `first` to the position `stop`, the last stretch first.

    A stretch is yielded just after `advance` has swept it, so its history is still in the search's memory.
    The caller stops at one whose end is dead.
    """
    kept: list[Checkpoint] = []
    begin, count, stride, size = first, 0, 1, 0
    while (end := advance(begin, stop)).position < stop and not end.is_dead:
        if count % stride == 0:
            kept.append(begin)
            size += begin.column.nbytes
        if size > budget and len(kept) >= 2 * _LEAST_KEPT:
            kept, stride = kept[::2], 2 * stride
            size = sum(each.column.nbytes for each in kept)
        if count == 0:
            needed = min(2 * _LEAST_KEPT, (stop - first.position) // (end.position - first.position))
            check_memory(needed * end.column.nbytes, "the search of one input", "narrow it with a beam")
        begin, count = end, count + 1
    yield begin, end

    while kept:
        earlier = kept.pop()
        yield from stretches_backward(earlier, begin.position, advance, budget)
        begin = earlier
