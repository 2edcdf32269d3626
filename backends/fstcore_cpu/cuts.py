"""Where a long input is cut into chunks.

The last digits of a sum depend on the cuts, so for sums those depend only on the length and the machine.
"""

from typing import NamedTuple

import numpy as np

from fstcore.arrays import Array
from fstcore.indexes.sweep_order import MAX_SWEPT_ARCS
from fstcore_cpu.stats import BatchShape, MachineStats

#: The float64 lanes of a tile of chunks: two cache lines for each state.
CHUNK_LANES = 16
# A shorter chunk would seldom forget how it began.
_SHORTEST_CHUNK = 256
#: An input is cut from so many steps, if the batch would not fill the lanes.
LONG_INPUT = CHUNK_LANES * _SHORTEST_CHUNK
# From so many, it is cut in any batch.
_VERY_LONG_INPUT = 1 << 15
# A chunk has up to so many steps, or more while its tile's history is smaller than this.
_CHUNK_STEPS, _CHUNK_BYTES = 2048, 1 << 24
# Chunks go in lanes if a step reads this share of the arcs. With less, the lanes would have few in common.
_SHARE_FOR_LANES = 1 / 12
# What is kept of a chunk for each state: its first and last columns.
_SEAM_BYTES = 16


class Cuts(NamedTuple):
    least_steps: int  # a shorter input is not cut
    longest: int  # the most steps of a chunk
    lanes: int  # the number of chunks is a multiple of this
    is_shared_out: bool = True  # if not, there are as few tiles as can be

    def count(self, steps: int) -> int:
        """Return the number of chunks. Where they are long enough, their tiles can be shared out evenly."""
        tiles = -(-(steps + 1) // (self.longest * self.lanes))
        even = max(2, 1 << (tiles - 1).bit_length()) if tiles < 16 else -(-tiles // 8) * 8
        return self.lanes * (
            even if self.is_shared_out and steps // (even * self.lanes) >= _SHORTEST_CHUNK else tiles
        )

    def edges(self, steps: int) -> Array:
        """Return the first step of each chunk, and then `steps`. Step -1 enters the start state."""
        count = min(self.count(steps), steps + 1)
        return np.arange(count + 1) * (steps + 1) // count - 1


def choose_cuts(
    machine: MachineStats,
    algorithm: str,
    shape: BatchShape,
    memory_budget: int,
    is_shared_out: bool,
    most_lanes: int,
) -> Cuts | None:
    """Return the cuts of a batch's long inputs, or None if it has none, or chunks would not pay or fit."""
    size, is_viterbi, is_counts = machine.size, algorithm == "viterbi", algorithm == "counts"
    least = max(LONG_INPUT, min(shape.steps // CHUNK_LANES, _VERY_LONG_INPUT))
    if is_counts:  # chunks are also its checkpoints
        least = min(least, memory_budget // (8 * size.states) + 1)
    if shape.steps < least or (steps := int(shape.lengths.max())) < least:
        return None
    if size.arcs > MAX_SWEPT_ARCS and not is_counts:
        return None

    in_lanes = most_lanes > 1 and steps >= LONG_INPUT and shape.sets.mean_arcs >= _SHARE_FOR_LANES * size.arcs
    widths = ([CHUNK_LANES] if in_lanes else []) + ([1] if is_shared_out or not is_viterbi else [])
    for lanes in widths:
        position_bytes = 8 * lanes * (size.states + (0 if is_viterbi else machine.labels))
        longest = max(_CHUNK_STEPS, min(_CHUNK_BYTES // position_bytes, 8 * _CHUNK_STEPS))
        if is_viterbi or is_counts:  # these keep a tile's history
            longest = min(longest, memory_budget // position_bytes - 1)
        if longest >= (_SHORTEST_CHUNK if is_viterbi or lanes > 1 else 1):
            cuts = Cuts(least, longest, lanes, is_shared_out or not is_viterbi)
            if cuts.count(steps) * size.states * _SEAM_BYTES <= memory_budget:
                return cuts
    return None
