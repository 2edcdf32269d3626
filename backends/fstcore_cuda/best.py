"""Viterbi on the device (Algorithm 1). Nothing comes back to the host until the paths are traced."""

import numpy as np

from fstcore.arrays import starts_of
from fstcore.backend import BestPaths
from fstcore_cuda.device import Device
from fstcore_cuda.layout import WARP, Direction, Schedule

_NO_OFFER = np.uint64(2**64 - 1)


def viterbi(device: Device, direction: Direction, epsilons: int, schedule: Schedule) -> BestPaths:
    cupy, launch, machine = device.cupy, device.launch, direction.machine
    states, size, positions = machine.states, schedule.size, int(schedule.positions[-1])
    mask = np.uint64((1 << max(schedule.most_arcs, epsilons).bit_length()) - 1)
    before, after = (cupy.empty((size, states), np.float64) for _ in range(2))
    offers, least = (
        cupy.full((size, states), _NO_OFFER, np.uint64),
        cupy.full(positions, _NO_OFFER, np.uint64),
    )
    back = cupy.full((positions, states), -1, np.int32)
    costs, last_states = cupy.empty(size, np.float64), cupy.empty(size, np.int32)

    launch("open_columns", size * states, states, 0, size, direction.initial, after)
    for t in range(schedule.longest + 1):
        inputs, here = schedule.inputs[t], schedule.at(t)
        if t:
            before, after = after, before
            threads, step = schedule.step(t - 1)
            reading = (*machine, *schedule.sets, *step, before)
            launch("offer_arcs", threads, *reading, least[schedule.at(t - 1)], offers, mask)
            launch("accept_offers", inputs * states, *reading, offers, mask, after, back[here], least[here])
        if direction.levels.levels:
            closing = (inputs, after, least[here], offers, mask, back[here])
            launch("close_best", inputs * device.profile.cores, *machine, *direction.levels, *closing)
        ending, count = schedule.ending(t)
        results = (after[ending], costs[ending], last_states[ending])
        launch("end_best", count * WARP, *direction.ends, states, count, *results)

    # Epsilons make a path's size unknown, so the first trace only measures.
    sizes, starts = cupy.empty(size, np.int64), np.zeros(size + 1, np.int64)
    shape = device.upload(schedule.lengths, np.int64), device.upload(schedule.positions, np.int64)
    tracing = (machine.source, states, epsilons, size, *shape, back, costs, last_states, sizes)
    launch("trace", size, *tracing, device.upload(starts, np.int64), cupy.empty(1, np.int32))
    starts = starts_of(cupy.asnumpy(sizes))
    arcs = cupy.empty(int(starts[-1]), np.int32)
    launch("trace", size, *tracing, device.upload(starts, np.int64), arcs)
    paths = np.split(cupy.asnumpy(arcs).astype(np.int64), starts[1:-1])
    return BestPaths(
        schedule.restore(cupy.asnumpy(costs)),
        schedule.reached(cupy.asnumpy(least) != _NO_OFFER),
        [paths[i] for i in schedule.restore(np.arange(size))],
    )
