"""Forward, backward and expected counts on the device (Algorithm 2)."""

from collections.abc import Iterator

import numpy as np

from fstcore.arrays import Array
from fstcore.backend import CountSums, Totals
from fstcore_cuda.arcs.layout import ArcSchedule, Direction
from fstcore_cuda.device import Device, OnDevice


class LogPass:
    """One direction's columns for a batch: those of every position if it is to `keep` them, or else two."""

    def __init__(
        self, device: Device, direction: Direction, schedule: ArcSchedule, keep: bool = False
    ) -> None:
        self.device, self.direction, self.schedule, self._keep = device, direction, schedule, keep
        cupy, positions = device.cupy, int(schedule.positions[-1])
        kept_rows = positions if keep else 2 * schedule.size
        self._table = cupy.empty((kept_rows, direction.machine.states), np.float64)
        self._alive = cupy.zeros(positions, np.int32)
        self.totals = cupy.full(schedule.size, np.inf, np.float64)

    def columns(self, t: int) -> OnDevice:
        first = t % 2 * self.schedule.size
        rows = self.schedule.at(t) if self._keep else slice(first, first + self.schedule.inputs[t])
        return self._table[rows]

    def forward(self) -> "LogPass":
        for t in range(self.schedule.longest + 1):
            self._fill(t, t - 1, self.schedule.inputs[t] if t else 0)
            ends, (ending, count) = self.direction.ends, self.schedule.ending(t)
            tables = self.columns(t)[ending], self.totals[ending]
            states = self.direction.machine.states
            self.device.launch("end_sums", count * ends.ends, *ends, states, count, *tables)
        return self

    def backward(self) -> Iterator[int]:
        """Yield each position from the last, once its columns are complete."""
        for t in range(self.schedule.longest, -1, -1):
            self._fill(t, t + 1, self.schedule.inputs[t + 1])
            yield t

    def results(self) -> Totals:
        asnumpy, schedule = self.device.cupy.asnumpy, self.schedule
        return Totals(schedule.restore(asnumpy(self.totals)), schedule.reached(asnumpy(self._alive) != 0))

    def _fill(self, t: int, previous: int, going: int) -> None:
        """Fill position t. The first `going` inputs come from the previous one, and the others begin here."""
        launch, (machine, levels, initial, _), schedule = self.device.launch, self.direction, self.schedule
        inputs, columns = schedule.inputs[t], self.columns(t)
        launch("open_columns", inputs * machine.states, machine.states, going, inputs, initial, columns)
        if going:
            tables = self.columns(previous), columns, self._alive[schedule.at(t)]
            schedule.launch("add_arcs", machine, min(t, previous), *tables)
        if levels.levels:
            launch("close_sums", inputs * self.device.profile.cores, *machine, *levels, inputs, columns)


def count(alpha: LogPass, beta: LogPass, epsilons: int, sums: CountSums, entries: OnDevice) -> Array:
    """Run both passes, add the expected counts to `sums` and `entries`, and return the totals."""
    device, schedule, (machine, _, _, ends) = alpha.device, alpha.schedule, alpha.direction
    parts = sums.arcs, sums.finals
    arcs, finals = counts = [device.cupy.zeros(len(part), np.float64) for part in parts]
    totals = alpha.forward().totals
    for t in beta.backward():
        inputs, here = schedule.inputs[t], alpha.columns(t)
        if t < schedule.longest:
            tables = here, beta.columns(t + 1), totals, arcs, entries
            schedule.launch("count_arcs", machine, t, *tables)
        both = here, beta.columns(t), totals, arcs
        device.launch("count_epsilons", inputs * epsilons, *machine, epsilons, inputs, *both)
        ending, size = schedule.ending(t)
        last = here[ending], totals[ending], finals
        device.launch("count_ends", size * ends.ends, *ends, machine.states, size, *last)
    for part, on_device in zip(parts, counts, strict=True):
        part += device.cupy.asnumpy(on_device)
    return alpha.results().costs
