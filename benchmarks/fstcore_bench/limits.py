"""How fast the sweeps could be: a cached vector operation for each arc, or the arcs at memory bandwidth."""

import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np

from fstcore import Decoder
from fstcore.arrays import Array
from fstcore.jit import kernel
from fstcore.limits import usable_cores
from fstcore_bench.plans import BACKWARD, COUNTS, CPU, FACTORS, FORWARD, UNSHARED, VITERBI
from fstcore_bench.workloads import Workload
from fstcore_cpu.vectors import load, minimum, store

_ARCS, _STATES, _PASSES = 2048, 128, 5000  # all within the first-level cache


@kernel
def _cached(source: Array, weight: Array, column: Array, lanes: Any, best: Any) -> None:
    for done in range(_PASSES):
        a = b = c = d = load(column, 0, lanes)
        for k in range(_ARCS // 4):
            w, x = load(column, source[4 * k], lanes), load(column, source[4 * k + 1], lanes)
            y, z = load(column, source[4 * k + 2], lanes), load(column, source[4 * k + 3], lanes)
            if best is None:
                a, b = a + w * weight[4 * k], b + x * weight[4 * k + 1]
                c, d = c + y * weight[4 * k + 2], d + z * weight[4 * k + 3]
            else:
                a, b = minimum(a, w + weight[4 * k]), minimum(b, x + weight[4 * k + 1])
                c, d = minimum(c, y + weight[4 * k + 2]), minimum(d, z + weight[4 * k + 3])
        store(column, done % _STATES, minimum(minimum(a, b), minimum(c, d)))


def _on_all_cores(work: Callable[[int], object]) -> float:
    times = []
    with ThreadPoolExecutor(usable_cores()) as pool:
        for _ in range(10):
            began = time.perf_counter()
            list(pool.map(work, range(usable_cores())))
            times.append(time.perf_counter() - began)
    return float(np.median(times[1:]))


def _seconds_an_arc(dtype: Any, width: int, best: bool | None) -> float:
    source = np.random.default_rng(0).integers(_STATES, size=_ARCS, dtype=np.uint16)
    weight = np.ones(_ARCS, dtype)
    shape, lanes = (_STATES, width), (0,) * width
    seconds = _on_all_cores(lambda _: _cached(source, weight, np.zeros(shape, dtype), lanes, best))
    return seconds / (_ARCS * _PASSES * usable_cores())


def limits(workload: Workload) -> list[dict[str, Any]]:
    """Return the least time that each kernel could take on one of the paper's workloads, on all cores."""
    memory = np.ones((usable_cores(), 1 << 25), np.int64)
    bandwidth = memory.nbytes / _on_all_cores(lambda core: memory[core].max())
    model = workload.model(factored=True)
    encoder = Decoder(model, "serial").encoder
    (part,) = encoder.sub_batches(encoder.check(workload.inputs()[: VITERBI.count]), 1 << 20)
    visits = int(part.steps.best.row_sums(np.diff(model.offsets))[part.rows].sum())
    swept = len(part.rows) * model.num_arcs  # lanes sweep the model's own arcs at each step
    least, added = _seconds_an_arc(np.uint16, 16, True), _seconds_an_arc(np.float64, 8, None)
    in_lanes = f"{least * 1e9:.2f} ns for a cached load, add and min of 16 lanes"
    summed = f"{added * 1e9:.2f} ns for a cached load and multiply-add of 8 lanes"
    streamed = f"bytes an arc at {bandwidth / 1e9:.0f} GB/s"
    rows = [
        (VITERBI, FACTORS, swept / 16 * least, in_lanes),
        (VITERBI, CPU, swept / 16 * least, in_lanes),
        (VITERBI, UNSHARED, 8 * visits / bandwidth, f"8 {streamed}"),
        (FORWARD, FACTORS, swept / 8 * added, summed),
        (BACKWARD, FACTORS, swept / 8 * added, summed),
        (COUNTS, FACTORS, 3 * swept / 8 * added, f"3 x {summed}"),
        (FORWARD, CPU, 12 * visits / bandwidth, f"12 {streamed}"),
        (COUNTS, CPU, 40 * visits / bandwidth, f"40 {streamed}"),
    ]
    name = workload.facts["name"]
    fields = "workload", "task", "side", "seconds", "bound"
    return [dict(zip(fields, (name, t.name, s.name, x, why), strict=True)) for t, s, x, why in rows]
