"""Where a long input is cut into chunks. That depends on its length and the machine, never on the threads."""

from typing import NamedTuple

import numpy as np

from fstcore.arrays import Array

#: The float64 lanes of a tile of chunks: two cache lines for each state.
CHUNK_LANES = 16
#: A shorter chunk would seldom forget how it began.
SHORTEST_CHUNK = 256


class Cuts(NamedTuple):
    least_steps: int  # a shorter input is not cut
    longest: int  # the most steps of a chunk
    lanes: int  # the number of chunks is a multiple of this

    def count(self, steps: int) -> int:
        """Return the number of chunks. Where they are long enough, their tiles can be shared out evenly."""
        tiles = -(-(steps + 1) // (self.longest * self.lanes))
        even = max(2, 1 << (tiles - 1).bit_length()) if tiles < 16 else -(-tiles // 8) * 8
        return self.lanes * (even if steps // (even * self.lanes) >= SHORTEST_CHUNK else tiles)

    def edges(self, steps: int) -> Array:
        """Return the first step of each chunk, and then `steps`. Step -1 enters the start state."""
        count = min(self.count(steps), steps + 1)
        return np.arange(count + 1) * (steps + 1) // count - 1
