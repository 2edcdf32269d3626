"""A machine and a batch as the kernels take them. Each named tuple is a group of arguments there."""

from typing import NamedTuple

import numpy as np

from fstcore.arrays import Array, owners, starts_of
from fstcore.backend import Batch, Epsilons, LabelSets
from fstcore.fst import Fst
from fstcore_cuda.device import Device, OnDevice

WARP = 32


class Machine(NamedTuple):
    offsets: OnDevice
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


class Sets(NamedTuple):
    starts: OnDevice
    slots: OnDevice
    costs: OnDevice
    arcs: OnDevice  # how many the earlier entries have in all


class Step(NamedTuple):
    rows: OnDevice  # of each input that has this step
    work: OnDevice  # where each input's threads begin; each takes whole warps
    inputs: int


class Direction(NamedTuple):
    """A machine read from left to right, or from right to left."""

    machine: Machine
    levels: Levels
    initial: OnDevice  # the first column
    ends: Ends


def upload_machine(device: Device, fst: Fst, epsilons: Epsilons) -> tuple[Direction, Direction]:
    """Return both directions, which share the arcs."""
    upload = device.upload
    arcs = (upload(array, array.dtype) for array in (fst.offsets, fst.source, fst.target, fst.cost))
    machine = Machine(next(arcs), next(arcs), next(arcs), next(arcs), fst.num_states)
    levels = [level.arcs for level in epsilons.levels[1:]] if len(epsilons.arcs) else []
    starting = np.where(np.arange(fst.num_states) == fst.start, 0.0, np.inf)

    def direction(machine: Machine, levels: list[Array], first: Array, last: Array) -> Direction:
        starts, states = starts_of(list(map(len, levels))), np.flatnonzero(last < np.inf)
        return Direction(
            machine,
            Levels(upload(starts, np.int64), upload(np.concatenate([[], *levels]), np.int32), len(levels)),
            upload(first, np.float64),
            Ends(upload(states, np.int32), upload(last[states], np.float64), len(states)),
        )

    swapped = machine._replace(source=machine.target, target=machine.source)
    return (
        direction(machine, levels, starting, fst.stop_costs),
        direction(swapped, levels[::-1], fst.stop_costs, starting),
    )


def upload_sets(device: Device, fst: Fst, sets: LabelSets) -> tuple[Sets, Array]:
    """Return the sets on the device, and the number of arcs in each row."""
    arcs, upload = starts_of(np.diff(fst.offsets)[sets.slot]), device.upload
    on_device = Sets(
        upload(sets.starts, np.int64),
        upload(sets.slot, np.int32),
        upload(sets.cost, np.float64),
        upload(arcs, np.int64),
    )
    return on_device, np.diff(arcs[sets.starts])


class Schedule:
    """A batch by position. Inputs stand longest first, so those that reach a position are the first few."""

    def __init__(self, device: Device, batch: Batch, sets: Sets, row_arcs: Array) -> None:
        self.sets, self.size = sets, len(batch)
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
        self.most_arcs = int(row_arcs[rows].max(initial=0))
        self._work = starts_of(-(-row_arcs[rows] // WARP) * WARP)
        self._on_device = device.upload(rows, np.int64), device.upload(self._work, np.int64)

    def step(self, t: int) -> tuple[int, Step]:
        """Return the threads and the arguments of the step from position t to the next."""
        (first, last), (rows, work) = self._steps[t : t + 2].tolist(), self._on_device
        threads = int(self._work[last] - self._work[first])
        return threads, Step(rows[first:last], work[first : last + 1], last - first)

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
