"""Depth-first composition, the search for `ties="openfst"`. This runs the kernel of `search` on threads."""

import numpy as np

from fstcore.arrays import frozen, owners
from fstcore.backend import Batch, PathLists, Request
from fstcore.backend.lattice import refuse_string
from fstcore.fst import Fst
from fstcore.indexes.leaving import find_leaving_as_composed
from fstcore.jit import specialised
from fstcore.limits import MAX_LINKS
from fstcore_cpu.depth_first.search import (
    BUCKET,
    COUNTERS,
    LINK,
    LINKS,
    NODE,
    OUTPUT,
    TABLE,
    Machine,
    Memory,
    Paths,
    best_paths,
)
from fstcore_cpu.outcome import Outcome, Part, over_spans
from fstcore_cpu.plan import CpuPlan
from fstcore_cpu.token_passing.index import ARC, STATE, look_ahead_bits
from fstcore_cpu.workers import Worker, Workers

_FIRST_SIZES = {LINKS: 2**16, TABLE: 2**12, OUTPUT: 2**18}


class DepthFirstDecoder:
    def __init__(self, fst: Fst, workers: Workers) -> None:
        self._machine, self._workers = _build_machine(fst), workers

    def run(self, plan: CpuPlan, request: Request, batch: Batch) -> Outcome:
        """Search a batch of strings, and leave those whose lattice has a cycle."""
        parts = over_spans(self._decode_span, self._workers, plan, batch, None)
        return Outcome.leaving_undecided(parts, len(batch))

    def _decode_span(self, worker: Worker, first: int, last: int, batch: Batch) -> list[Part]:
        sizes = worker.kept.setdefault("depth-first sizes", dict(_FIRST_SIZES))
        parts: list[Part] = []
        while first < last and not worker.stopped:
            memory, paths = _memory(worker, sizes), _blank_paths(worker, last - first, sizes[OUTPUT])
            arguments = self._machine, batch.starts[first:], batch.rows, memory, paths
            if done := specialised(best_paths, *arguments)(*arguments):
                parts.append((slice(first, first + done), _as_lists(paths, done)))
                first += done
            overflow = int(memory.counters["overflow"][0])
            if overflow & LINKS and sizes[LINKS] >= MAX_LINKS:
                refuse_string()
            for what in (LINKS, TABLE) if done else (LINKS, TABLE, OUTPUT):
                sizes[what] *= 4 if overflow & what else 1
        return parts


def _build_machine(fst: Fst) -> Machine:
    assert fst.file_order is not None
    starts, order = find_leaving_as_composed(fst)
    arcs, states = np.empty(len(order), ARC), np.zeros(fst.num_states + 1, STATE)
    arcs["slot"], arcs["target"] = owners(fst.offsets)[order], fst.target[order]
    arcs["cost"], arcs["number"] = fst.cost[order], order
    epsilons = np.bincount(fst.source[order[order < fst.num_epsilons]], minlength=len(states))
    states["first"], states["reading"] = starts, starts + epsilons
    ahead = look_ahead_bits(states, arcs, fst.final_cost_of)
    is_join = np.bincount(np.append(fst.target, fst.start), minlength=fst.num_states) > 1
    arrays = states, arcs, ahead, is_join, fst.final_cost_of, fst.cost, fst.olabel
    return Machine._make([*map(frozen, arrays), fst.start, fst.file_order.known_acyclic])


def _memory(worker: Worker, sizes: dict[int, int]) -> Memory:
    links, table = min(sizes[LINKS], MAX_LINKS), worker.array("depth-first table", sizes[TABLE], BUCKET)
    counters = worker.array("depth-first counters", 1, COUNTERS)
    if counters["stamp"][0] > 2**31:
        counters["stamp"] = table[:] = 0
    return Memory(
        worker.array("depth-first nodes", links + 1, NODE),
        worker.array("depth-first links", links, LINK),
        table,
        worker.array("depth-first stack", links + 1, np.uint32),
        worker.array("finished nodes", links + 1, np.uint32),
        counters,
        worker.control,
    )


def _blank_paths(worker: Worker, inputs: int, size: int) -> Paths:
    """Return room for a path of each input, with `size` arcs in all."""
    return Paths(
        np.empty(inputs),
        np.empty(inputs, np.int64),
        np.empty(inputs + 1, np.int64),
        worker.array("listed arcs", size, np.int32),
        np.empty(inputs + 1, np.int64),
        worker.array("listed labels", size, np.int32),
    )


def _as_lists(paths: Paths, count: int) -> PathLists:
    """Copy out the paths of the first inputs. The list of one with no path is empty."""
    costs = paths.costs[:count]
    heads = costs, paths.reached[:count], np.arange(count), np.isfinite(costs).astype(np.int64), costs.copy()
    arcs = paths.arc_starts[: count + 1], paths.arcs[: paths.arc_starts[count]].copy()
    olabels = paths.label_starts[: count + 1], paths.olabels[: paths.label_starts[count]].copy()
    return PathLists(*heads, *arcs, *olabels)
