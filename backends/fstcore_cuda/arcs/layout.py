"""A machine and a batch as the kernels take them. Each named tuple is a group of arguments there."""

from typing import NamedTuple

import numpy as np

from fstcore.arrays import Array, owners, ranges, starts_of
from fstcore.backend import Batch, Epsilons
from fstcore.fst import Fst
from fstcore_cuda.device import WARP, Device, OnDevice


class DeviceFst(NamedTuple):
    source: OnDevice
    target: OnDevice
    cost: OnDevice
    states: int


class Levels(NamedTuple):
    starts: OnDevice
    arcs: OnDevice
    levels: int


class Ends(NamedTuple):
    states: OnDevice
    costs: OnDevice
    ends: int


class Chunks(NamedTuple):
    """How the arcs of each distinct row fall into runs of 32."""

    heads: OnDevice  # a bit for each lane at which an entry begins
    entries: OnDevice  # the last entry of the row that begins before the chunk
    entry_arcs: OnDevice  # what turns a place in the row into an arc's number


class Direction(NamedTuple):
    """A machine read from left to right, or from right to left."""

    machine: DeviceFst
    levels: Levels
    initial: OnDevice  # the first column
    ends: Ends


def upload_machine(device: Device, fst: Fst, epsilons: Epsilons) -> tuple[Direction, Direction]:
    """Return both directions, which share the arcs."""
    upload = device.upload
    arcs = (upload(array, array.dtype) for array in (fst.source, fst.target, fst.cost))
    machine = DeviceFst(next(arcs), next(arcs), next(arcs), fst.num_states)
    levels = [level.arcs for level in epsilons.levels[1:]] if len(epsilons.arcs) else []
    starting = np.where(np.arange(fst.num_states) == fst.start, 0.0, np.inf)

    def direction(machine: DeviceFst, levels: list[Array], first: Array, last: Array) -> Direction:
        starts, states = starts_of(list(map(len, levels))), np.flatnonzero(last < np.inf)
        epsilons = Levels(
            upload(starts, np.int64), upload(np.concatenate([[], *levels]), np.int32), len(levels)
        )
        ends = Ends(upload(states, np.int32), upload(last[states], np.float64), len(states))
        return Direction(machine, epsilons, upload(first, np.float64), ends)

    swapped = machine._replace(source=machine.target, target=machine.source)
    forward = direction(machine, levels, starting, fst.final_cost_of)
    return forward, direction(swapped, levels[::-1], fst.final_cost_of, starting)


def _chunks(device: Device, fst: Fst, batch: Batch, rows: Array) -> tuple[Chunks, Array]:
    """Return the chunks, and the five numbers that kernels take for a step of each of these rows."""
    sets = batch.sets
    distinct, pattern = np.unique(np.zeros_like(rows) if sets.alike else rows, return_inverse=True)
    first, last = sets.starts[distinct], sets.starts[distinct + 1]
    entry_starts, slots = starts_of(last - first), sets.slot[ranges(first, last)]
    owner, places = owners(entry_starts), starts_of(np.diff(fst.offsets)[slots])
    arcs = np.diff(places[entry_starts])
    chunk_starts, places = starts_of(-(-arcs // WARP)), places[:-1] - places[entry_starts[owner]]
    chunk, size = chunk_starts[owner] + places // WARP, chunk_starts[-1]
    heads = np.bincount(chunk, 2.0 ** (places % WARP), size)
    entries = starts_of(np.bincount(chunk, minlength=size))[:-1] - entry_starts[owners(chunk_starts)] - 1
    upload = device.upload
    to_arc = upload(fst.offsets[slots] - places, np.int32)
    chunks = Chunks(upload(heads, np.uint32), upload(entries, np.int32), to_arc)
    ends = WARP * np.diff(chunk_starts)
    numbers = chunk_starts[pattern], entry_starts[pattern], sets.starts[rows], arcs[pattern], ends[pattern]
    return chunks, np.stack(numbers, axis=1)


class ArcSchedule:
    """A batch by position. Inputs stand longest first, so those that reach a position are the first few."""

    def __init__(self, device: Device, fst: Fst, batch: Batch, entry_costs: OnDevice) -> None:
        self.device, self.entry_costs, self.size = device, entry_costs, len(batch)
        self.order = np.argsort(-batch.lengths, kind="stable")
        self.lengths = batch.lengths[self.order]
        self.longest = int(self.lengths[0])
        #: How many inputs reach each position, and a last 0.
        self.inputs: list[int] = (-self.lengths).searchsorted(-np.arange(self.longest + 2), "right").tolist()
        #: An array with an item for each input at each position has position t's from positions[t].
        self.positions = starts_of(self.inputs)
        self._steps = starts_of(self.inputs[1:])
        t = owners(self._steps)
        rows = batch.rows[batch.starts[self.order[np.arange(len(t)) - self._steps[t]]] + t]
        self._chunks, self._numbers = _chunks(device, fst, batch, rows)
        self._on_device = device.upload(self._numbers, np.int64)

    def launch(self, name: str, machine: DeviceFst, t: int, *rest: OnDevice) -> None:
        """Run a kernel over the arcs of the step from position t to the next."""
        first, last = self._steps[t : t + 2].tolist()
        step = self._on_device[first:last], np.int32(last - first), self.entry_costs
        threads = int(self._numbers[first:last, -1].max())
        self.device.launch(name, threads, *machine, *self._chunks, *step, *rest, parts=last - first)

    def at(self, t: int) -> slice:
        return slice(int(self.positions[t]), int(self.positions[t + 1]))

    def ending(self, t: int) -> tuple[slice, int]:
        """Return the inputs that end at position t, and their number."""
        return slice(self.inputs[t + 1], self.inputs[t]), self.inputs[t] - self.inputs[t + 1]

    def restore(self, values: Array) -> Array:
        """Put a value for each input back in the batch's order."""
        return values[self.order.argsort()]

    def reached(self, alive: Array) -> Array:
        """Count each input's steps, given whether any state is alive at each position."""
        input_of = np.arange(len(alive)) - self.positions[owners(self.positions)]
        return self.restore(np.bincount(input_of[self.size :][alive[self.size :]], minlength=self.size))
