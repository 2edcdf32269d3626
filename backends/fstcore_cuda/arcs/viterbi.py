"""Viterbi on the device (Algorithm 1). Nothing comes back to the host until the paths are traced."""

import numpy as np

from fstcore.arrays import starts_of
from fstcore.backend import BestPaths
from fstcore_cuda.arcs.layout import ArcSchedule, Direction
from fstcore_cuda.device import WARP, Device

# The costs inf and 0, as the kernels order them, and the pointer of a state that no arc leads to.
_NO_PATH, _FREE, _NO_ARC = np.uint64(0xFFF << 52), np.uint64(1 << 63), np.uint32(2**32 - 1)


def viterbi(
    device: Device, direction: Direction, start: int, epsilons: int, schedule: ArcSchedule
) -> BestPaths:
    cupy, launch, machine = device.cupy, device.launch, direction.machine
    states, size, positions = machine.states, schedule.size, int(schedule.positions[-1])
    before, after = (cupy.full((size, states), _NO_PATH, np.uint64) for _ in range(2))
    back, alive = cupy.full((positions, states), _NO_ARC, np.uint32), cupy.zeros(positions, np.int32)
    costs, last_states = cupy.empty(size, np.float64), cupy.empty(size, np.int32)

    after[:, start] = _FREE
    for t in range(schedule.longest + 1):
        inputs, here = schedule.inputs[t], schedule.at(t)
        pointing = np.int32(epsilons), back[here]
        if t:
            before, after = after, before
            after[:inputs] = _NO_PATH
            schedule.launch("relax_arcs", machine, t - 1, before, after)
        if direction.levels.levels:
            threads = inputs * device.profile.cores
            launch("close_best", threads, *machine, *direction.levels, inputs, after, *pointing)
        if t:
            schedule.launch("point_arcs", machine, t - 1, before, after, *pointing, alive[here])
        ending, count = schedule.ending(t)
        results = costs[ending], last_states[ending]
        launch("end_best", count * WARP, *direction.ends, states, count, after[ending], *results)

    # Epsilons make a path's size unknown, so the first trace only measures.
    sizes, starts = cupy.empty(size, np.int64), np.zeros(size + 1, np.int64)
    shape = device.upload(schedule.lengths, np.int64), device.upload(schedule.positions, np.int64)
    tracing = (machine.source, states, epsilons, size, *shape, back, costs, last_states, sizes)
    launch("trace", size, *tracing, device.upload(starts, np.int64), cupy.empty(1, np.int32))
    starts = starts_of(cupy.asnumpy(sizes))
    arcs = cupy.empty(int(starts[-1]), np.int32)
    launch("trace", size, *tracing, device.upload(starts, np.int64), arcs)
    paths = np.split(cupy.asnumpy(arcs).astype(np.int64), starts[1:-1])
    arcs = [paths[i] for i in schedule.restore(np.arange(size))]
    return BestPaths(schedule.restore(cupy.asnumpy(costs)), schedule.reached(cupy.asnumpy(alive) != 0), arcs)
