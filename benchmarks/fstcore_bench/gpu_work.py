"""Counting what the cuda backend would do on a workload: each loop's PTX instructions times its trips.

No GPU is used, and nothing here is a timing. Every instruction of a loop counts on every trip, whether or not
a branch skips it, and no segment is skipped. Run `python -m fstcore_bench.gpu_work` for the largest workload.
"""

import json
import sys
from typing import Any

import numpy as np

from fstcore import Decoder
from fstcore_bench import workloads
from fstcore_bench.plans import VITERBI
from fstcore_bench.ptx import Loop, find_nvrtc, loops_of, nvrtc
from fstcore_cuda.device import WARP, compile_options, source_code
from fstcore_cuda.lanes.grid import Grid
from fstcore_cuda.lanes.plans import LaneGraph, Tasks
from fstcore_cuda.profiles import PROFILES

# Published rates: warp instructions that a multiprocessor issues in a cycle, cycles and bytes in a second.
_RATES = {"K40": (4, 0.745e9, 288e9), "Titan X": (4, 1.0e9, 336e9), "P100": (2, 1.328e9, 732e9)}
_LAUNCH_SECONDS = 10e-6
_CARD = PROFILES["P100"]  # whose sizes of launch are counted


def compiled() -> str:
    return nvrtc(find_nvrtc(), source_code(), [*compile_options(False), "-ftz=true", "-arch=compute_60"])


def arc_loops(kernel: Loop) -> tuple[Loop, Loop]:
    """Return a pull's loop over four arcs at a time, and its loop over the rest."""
    ((segment,),) = (task.loops for task in kernel.loops)
    rest, four = sorted(segment.loops, key=lambda loop: len(loop.instructions))
    return four, rest


def _pull(kernel: Loop, tasks: Tasks) -> tuple[int, int, int]:
    """Return one launch's instructions on one tile, those of them in the arc loops, and its warps."""
    (task,), (four, rest), sizes = kernel.loops, arc_loops(kernel), np.diff(tasks.segment_starts)
    grid, block = _CARD.launch(WARP * len(tasks.rows))
    on_arcs = int((sizes // 4).sum() * len(four.instructions) + (sizes % 4).sum() * len(rest.instructions))
    around = len(tasks.rows) * len(task.instructions) + len(sizes) * len(task.loops[0].instructions)
    return on_arcs + around + grid * block // WARP * len(kernel.instructions), on_arcs, grid * block // WARP


def count_work(workload: workloads.Workload) -> list[dict[str, Any]]:
    """Count Viterbi and the forward pass on a workload's two factors, with estimates for three cards."""
    ptx = compiled()
    decoder = Decoder(workload.model(factored=True))
    lines = workload.inputs()[: VITERBI.count]
    (part,) = decoder.encoder.sub_batches(decoder.encoder.check(lines), 1 << 20)
    batch, graph = part.batch(part.steps.best), LaneGraph(decoder.fst, decoder.backend.epsilons)
    grid, pulls = Grid(batch), [graph.forward, *graph.forward_epsilons]
    launches = [tasks for pull in pulls for tasks in (pull.tasks, pull.joining) if tasks is not None]
    arcs, rows = (sum(len(getattr(tasks, name)) for tasks in launches) for name in ("sources", "rows"))
    sweeps, entries = grid.steps * grid.tiles, int(np.diff(batch.sets.starts)[batch.rows].sum())
    counted = []
    for task, kind, width in ("Viterbi", "bounds", 4), ("forward", "sums", 8):
        kernel = loops_of(ptx, f"pull_{kind}")
        whole, on_arcs, warps = np.sum([_pull(kernel, each) for each in launches], axis=0)
        opening = len(list(loops_of(ptx, f"open_{kind}").everything()))
        others = opening * (entries // WARP + grid.rows.size * _CARD.cores // WARP)
        if task == "Viterbi":  # a warp reads the arcs into each state of a best path, 32 at a time
            ends = decoder.fst.target[[arc for path in decoder.viterbi(lines) for arc in path.arcs]]
            degree = np.bincount(graph.target, minlength=graph.num_states)
            states = np.append(graph.epsilons.rank[ends], [graph.last] * len(lines))
            trips = (degree[states] // WARP + 1).sum()
            others += int(trips) * len(list(loops_of(ptx, "mark_links").everything()))
        work = {
            "instructions_an_arc": round(float(on_arcs / arcs), 2),
            "warp_instructions": int(sweeps * whole + others),
            "atomics_an_arc": round(float(warps / arcs), 4),  # one at most, as each warp ends
            "launches": (grid.steps + 1) + grid.steps * len(launches) + (task == "Viterbi"),
            "bytes": sweeps * (arcs * (4 + width) + WARP * width * (arcs + 2 * rows))
            + entries * (16 + 2 * WARP),
        }
        about = {"workload": workload.facts["name"], "task": task}
        counted.append(about | work | {"estimated_seconds": {card: _estimate(card, work) for card in _RATES}})
    return counted


def _estimate(card: str, work: dict[str, Any]) -> float:
    issued, clock, bandwidth = _RATES[card]
    computing = work["warp_instructions"] / (PROFILES[card].multiprocessors * issued * clock)
    return max(computing, work["bytes"] / bandwidth) + work["launches"] * _LAUNCH_SECONDS


if __name__ == "__main__":
    name = sys.argv[1] if sys.argv[1:] else workloads.paper_names()[-1]
    print(json.dumps(count_work(workloads.workload(name)), indent=1))
