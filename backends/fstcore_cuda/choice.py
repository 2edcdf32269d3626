"""Choosing between the two schemes, by a count of their warp instructions. Both give the same answers."""

from fstcore.arrays import Array
from fstcore_cuda.device import WARP
from fstcore_cuda.lanes.grid import shape_of

# Instructions for an arc and for a row in lanes, for 32 arcs and for 32 states with a thread each, and what a
# card could run in the time of one launch.
_LANE_ARC, _LANE_ROW, _THREAD_ARCS, _THREAD_STATES, _LAUNCH = 8, 60, 140, 10, 1_000_000


def lanes_pay(lengths: Array, visits: float, states: int, arcs: int, segments: int, levels: int) -> bool:
    """Tell whether lanes beat a thread for each arc. `visits` counts the arcs that the inputs read."""
    tiles, steps = shape_of(lengths)
    tile_step = _LANE_ARC * arcs + _LANE_ROW * (states + segments) / 2
    in_lanes = steps * (tiles * tile_step + (3 + levels) * _LAUNCH)
    cells = float(lengths.sum() + len(lengths)) * states
    alone = (_THREAD_ARCS * visits + _THREAD_STATES * cells) / WARP + int(lengths.max() + 1) * 4 * _LAUNCH
    return len(lengths) >= 4 and in_lanes < alone
