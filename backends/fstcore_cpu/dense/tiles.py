"""Laying inputs side by side in vector lanes.

A tile is a grid of positions x lanes. An input of n steps takes n + 1 consecutive positions of one lane,
and the next input follows it at once. Each position of a tile is one sweep over the labels of all its lanes.
"""

from bisect import bisect_left, insort
from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from fstcore.arrays import Array, ranges, starts_of
from fstcore.backend import Batch

# In place of a row: the first position of an input, and a position that no input has.
START, IDLE = -1, -2

#: A step looks up its lanes' weights for this many slots at a time, whose rows then stay in the cache.
BLOCK = 512
#: About the most that a thread keeps of the scores of a tile.
HISTORY_BYTES = 1 << 30

_TILE_BYTES = 1 << 22
_LEAST_HEIGHT = 128


class Tile(NamedTuple):
    rows: Array  # positions x lanes
    ending: Array  # the input that ends at each position and lane, or -1


def lay_out(batch: Batch, width: int, column_bytes: int, threads: int) -> list[Tile]:
    """Return tiles of about equal height, tallest first. The longest input goes to the emptiest lane."""
    if len(batch) == 1:
        return [single_tile(batch.rows, 0, width)]
    sizes = batch.lengths + 1
    least = min(_LEAST_HEIGHT, HISTORY_BYTES // column_bytes) if width > 1 else 1
    height = max(least, _TILE_BYTES // column_bytes, int(sizes.max()))
    count = threads * -(-int(sizes.sum()) // (height * width * threads))
    count = min(count, -(-len(batch) // width) if width == 1 else len(batch))
    first, lane = batch.in_lanes(count * width)
    loads = np.bincount(lane, sizes, count * width).astype(np.int64)
    by_height = loads.argsort(kind="stable")[::-1]
    heights = loads[by_height]
    if len(batch) < len(loads):  # share the few inputs out, so that no thread is left without a tile
        heights, by_height = (part.reshape(width, count).T.ravel() for part in (heights, by_height))
    tile, lane = np.divmod(by_height.argsort()[lane], width)
    tops = starts_of(heights[::width])
    rows, ending = _grid(batch, first + tops[tile], lane, width)
    return [Tile(rows[tops[k] : tops[k + 1]], ending[tops[k] : tops[k + 1]]) for k in range(count)]


def pack_into(batch: Batch, shapes: Sequence[tuple[int, int]]) -> list[Tile]:
    """Return tiles of about these heights and widths. Each input, longest first, goes where it fits best."""
    sizes = (batch.lengths + 1).tolist()
    heights = [height for height, width in shapes for _ in range(width)]
    free = sorted((height, lane) for lane, height in enumerate(heights))
    first, lane = np.empty((2, len(batch)), np.int64)
    for i in sorted(range(len(batch)), key=lambda i: -sizes[i]):
        room, chosen = free.pop(min(bisect_left(free, (sizes[i], 0)), len(free) - 1))
        first[i], lane[i] = heights[chosen] - room, chosen
        insort(free, (room - sizes[i], chosen))

    rows, ending = _grid(batch, first, lane, len(heights))
    tiles = []
    for left, right in pairwise(starts_of([width for _, width in shapes]).tolist()):
        if height := np.count_nonzero((rows[:, left:right] != IDLE).any(axis=1)):
            tiles.append(Tile(rows[:height, left:right].copy(), ending[:height, left:right].copy()))
    return tiles


def _grid(batch: Batch, first: Array, lane: Array, width: int) -> Tile:
    """Return one tile of all the inputs, given the first position and the lane of each."""
    last = first + batch.lengths
    rows, ending = np.full((last.max() + 1, width), IDLE), np.full((last.max() + 1, width), -1)
    rows[first, lane] = START
    rows[ranges(first + 1, last + 1), lane.repeat(batch.lengths)] = batch.rows
    ending[last, lane] = np.arange(len(batch))
    return Tile(rows, ending)


def single_tile(steps: Array, number: int, width: int) -> Tile:
    rows, ending = np.full((len(steps) + 1, width), IDLE), np.full((len(steps) + 1, width), -1)
    rows[0, 0], rows[1:, 0], ending[-1, 0] = START, steps, number
    return Tile(rows, ending)
