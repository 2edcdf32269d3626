"""Estimates of the time that dense searches take, in arc visits. `plan` compares them."""

import math
from typing import NamedTuple

import numpy as np

from fstcore.arrays import Array

#: What the loop over a group takes, beside its arcs.
GROUP_VISITS = 10


class Size(NamedTuple):
    """The size of the graph that a sweep reads."""

    states: int
    arcs: int
    groups: int


def best_width(
    lengths: Array, work: float, size: Size, widths: tuple[int, ...], lane_bytes: int, threads: int
) -> tuple[int, bool]:
    """Return the fastest of some numbers of lanes, and whether it beats a pass of `work` without lanes."""
    positions, longest = int(lengths.sum()) + len(lengths), int(lengths.max()) + 1
    plain_time = work / min(threads, len(lengths))

    def time(width: int) -> float:
        steps = max(positions / (width * threads), longest)
        return steps * _step_time(size, plain_time / steps, width, lane_bytes)

    width = min(widths, key=time)
    return width, time(width) < plain_time


def uneven_tiles(lengths: Array, size: Size, narrow: int, wide: int, threads: int) -> list[tuple[int, int]]:
    """Return the height and width of a 16-bit tile for each thread, or none if one width is fastest.

    Wide lanes are cheaper, but in a small batch they would idle while the longest inputs finish. Those
    then go in tall, narrow tiles, and the rest in short, wide ones that take the same time.
    """
    sizes = np.sort(lengths)[::-1] + 1
    step = {width: _step_time(size, np.inf, width, 2) for width in (narrow, wide)}

    def time(widths: list[int]) -> float:
        if_full = sizes.sum() / sum(width / step[width] for width in widths)
        in_wide = sizes[narrow * widths.count(narrow) :] if wide in widths else sizes[:0]
        return max(if_full, sizes[0] * step[widths[0]], in_wide.max(initial=0) * step[wide])

    widths = min(([narrow] * k + [wide] * (threads - k) for k in range(threads, -1, -1)), key=time)
    return [(math.ceil(time(widths) / step[width]), width) for width in widths if widths[0] != widths[-1]]


def _step_time(size: Size, visits: float, width: int, lane_bytes: int) -> float:
    """Return the time of one step in lanes, whose inputs would take so many visits one by one."""
    arcs, row_bytes = min(visits, size.arcs), width * lane_bytes
    groups = size.groups if width > 1 else 0  # lanes look at every group, read or not
    return arcs * (0.35 + row_bytes / 60) + size.states * row_bytes / 20 + groups
