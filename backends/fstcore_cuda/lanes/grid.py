"""A batch as a grid of steps x lanes, and running pulls over it."""

from typing import Any, NamedTuple

import numpy as np

from fstcore.arrays import Array, ranges
from fstcore.backend import Batch
from fstcore_cuda.device import WARP, Device, OnDevice
from fstcore_cuda.lanes.plans import Pull, Tasks

# In place of a row: the step that ends one input and begins the next, and a step that no input has.
BREAK, IDLE = -1, -2


class Grid:
    """Input i has a break at step `top[i]` of `lane[i]`, then its own steps, and then another break.

    Step t leads from column t to column t + 1. One more, idle, step reads off the last totals.
    """

    def __init__(self, batch: Batch) -> None:
        self.lengths = batch.lengths
        self.tiles = shape_of(self.lengths)[0]
        self.lanes = WARP * self.tiles
        self.top, self.lane = batch.in_lanes(self.lanes)
        self.bottom = self.top + self.lengths + 1
        self.steps = int(self.bottom.max()) + 1
        self.rows = np.full((self.steps + 1, self.lanes), IDLE)
        self.rows[self.top, self.lane] = self.rows[self.bottom, self.lane] = BREAK
        self.rows[ranges(self.top + 1, self.bottom), self.lane.repeat(self.lengths)] = batch.rows

    def add_up(self, values: Array, first: Array, last: Array) -> Array:
        """Add up, for each input, the values of its lane from `first` to `last` inclusive."""
        sums = np.vstack([np.zeros(self.lanes, np.int64), values.cumsum(axis=0, dtype=np.int64)])
        return sums[last + 1, self.lane] - sums[first, self.lane]

    def reached(self, peaks: Array) -> Array:
        return self.add_up(peaks > 0, self.top + 2, self.bottom)


def shape_of(lengths: Array) -> tuple[int, int]:
    """Return how many tiles of 32 lanes the inputs fill, and about how many steps they then take."""
    positions, longest = int(lengths.sum()) + len(lengths), int(lengths.max()) + 1
    tiles = max(1, positions // (WARP * longest))
    return tiles, max(longest, positions // (WARP * tiles)) + 1


class _Tasks(NamedTuple):
    starts: OnDevice
    rows: OnDevice
    size: np.uint32
    segment_starts: OnDevice
    segment_slots: OnDevice
    sources: OnDevice
    weights: OnDevice


class DevicePull:
    """A `Pull` on the device. `weights` has one for each arc of the graph, and then the semiring's one."""

    def __init__(self, device: Device, pull: Pull, weights: Array) -> None:
        def upload(tasks: Tasks) -> _Tasks:
            upload = device.upload
            rows = upload(tasks.starts, np.uint32), upload(tasks.rows, np.int32), np.uint32(len(tasks.rows))
            segments = upload(tasks.segment_starts, np.uint32), upload(tasks.segment_slots, np.int32)
            arcs = upload(tasks.sources, np.int32), upload(weights[tasks.arc], weights.dtype)
            return _Tasks(*rows, *segments, *arcs)

        self.device, self.height, self.tasks = device, pull.height, upload(pull.tasks)
        self._joining = None if pull.joining is None else upload(pull.joining)

    def run(
        self,
        kernel: str,
        before: OnDevice,
        table: OnDevice,
        after: OnDevice,
        peaks: OnDevice,
        *rest: Any,
        ones: OnDevice = None,
    ) -> None:
        """Pull a column of tiles x rows x lanes. `ones` has the slot `one`, if `table` does not."""
        tiles = after.shape[0]
        joining = self._joining, after, table if ones is None else ones
        for tasks, given, weights in (self.tasks, before, table), joining:
            if tasks is not None:
                columns = (each for column in (given, weights, after) for each in (column, column.shape[1]))
                arguments = *tasks, np.uint32(tiles), *columns, peaks, *rest
                self.device.launch(kernel, WARP * int(tasks.size), *arguments, parts=tiles)
