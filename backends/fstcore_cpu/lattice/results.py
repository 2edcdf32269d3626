"""Running the passes over the lattices that a thread has just made, and copying out their results."""

import numpy as np

from fstcore.arrays import frozen
from fstcore.backend import Batch, Lattice, NBestOptions, PathLists, Request, Totals
from fstcore.backend.lattice import OutputStrings
from fstcore.reference.shortest_distance import with_rounding
from fstcore_cpu.lattice import nbest, passes
from fstcore_cpu.lattice.active_lattice import OUTPUT, QUEUE, SEEN, TAILS, VISIT, Buffers
from fstcore_cpu.lattice.connect import Lattices
from fstcore_cpu.steps import SetArrays

_NO_SPELLING = OutputStrings(frozen([], np.int64), frozen([], np.int64), frozen([], np.uint8))


def read_lattices(
    buffers: Buffers, lattices: Lattices, count: int, sets: SetArrays, request: Request, num_arcs: int
) -> PathLists | list[Lattice] | Totals:
    """Return what a request wants of the first `count` lattices. Counts go to the worker's sums."""
    if request.nbest is not None:
        return list_paths(buffers, lattices, count, sets, request.nbest, request.nbest.arcs_below(num_arcs))
    if request.algorithm == "lattices":
        return take_lattices(buffers, lattices, count, sets, request.beam)
    sums, totals = buffers.worker.sums, Totals(np.empty(count), lattices.reached[:count])
    counts = None if sums is None else (sums.arcs, sums.finals, sums.entries)
    beta = buffers.worker.array("lattice beta", len(lattices.links), float)
    passes.shortest_distance(lattices, sets, totals.costs, beta, counts)
    return totals


def reference_can_list(request: Request, batch: Batch) -> bool:
    """Tell whether the reference search can serve a request from columns of scores, which need no links."""
    is_plain = batch.sets.hop is None and not (request.cascade and request.cascade.needs)
    return is_plain and request.nbest is not None and not request.nbest.needs_whole_lattice


def list_paths(
    buffers: Buffers, lattices: Lattices, count: int, sets: SetArrays, options: NBestOptions, num_arcs: int
) -> PathLists:
    """Return the lists of the first `count` lattices. If summed, one with a cycle gets the cost NaN."""
    array, size = buffers.worker.array, len(lattices.links)
    ranking = array("order", size, np.int32), array("extra", size, float), array("visits of", size, np.int32)
    leaving, most_paths = array("links leaving", size, np.int32), count * max(options.n, options.n_if_cyclic)
    while True:
        items, outputs = buffers.sizes[QUEUE], buffers.sizes[OUTPUT]
        queue, tails = array("items", items, nbest.ITEM), array("tails", buffers.sizes[TAILS], nbest.TAIL)
        seen, room = array("seen", buffers.sizes[SEEN], VISIT), min(outputs, 1 << most_paths.bit_length())
        heads = lattices.costs[:count].copy(), lattices.reached[:count], *np.empty((2, count), np.int64)
        arcs = array("arc starts", room + 1, np.int64), array("listed arcs", outputs, np.int32)
        labels = array("label starts", room + 1, np.int64), array("listed labels", outputs, np.int32)
        lists = PathLists._make([*heads, array("path costs", room, float), *arcs, *labels])
        sizes = int(options.n), int(options.n_if_cyclic or options.n), num_arcs
        memory = nbest.NBestMemory(
            *ranking, leaving, queue, tails, seen, buffers.counters, buffers.worker.control, lists
        )
        nbest.best_paths(lattices, sets, options.spelling or _NO_SPELLING, sizes, memory)
        if not buffers.counters["overflow"][0]:
            break
        buffers.grow()
    paths = int(lists.firsts[-1] + lists.counts[-1])
    used = paths, paths + 1, lists.arc_starts[paths], paths + 1, lists.label_starts[paths]
    lists = PathLists._make(
        [*heads, *(each[:size].copy() for each, size in zip(lists[4:], used, strict=True))]
    )
    if options.summed and options.spelling and paths:
        _sum_per_output(buffers, lattices, sets, options.spelling, lists)
        lists.costs[lattices.cyclic[:count] & np.isfinite(lists.costs)] = np.nan
    return lists


def _sum_per_output(
    buffers: Buffers, lattices: Lattices, sets: SetArrays, spelling: OutputStrings, lists: PathLists
) -> None:
    array = buffers.worker.array
    longest = int(np.diff(lists.label_starts).max() * np.diff(spelling.starts).max(initial=0)) + 1
    text, place = array("text", longest, np.uint8), array("place", longest, np.int64)
    starts = array("prefix starts", len(lattices.starts), np.int64)
    while True:
        prefixes = array("prefixes", buffers.sizes[QUEUE], passes.PREFIX)
        memory = passes.PrefixMemory(text, place, starts, prefixes, buffers.counters, buffers.worker.control)
        passes.sum_per_output(lattices, sets, spelling, lists, memory)
        if not buffers.counters["overflow"][0]:
            return
        buffers.grow()


def take_lattices(
    buffers: Buffers, lattices: Lattices, count: int, sets: SetArrays, beam: float
) -> list[Lattice]:
    """Copy out the first `count` lattices, with only the links on a path within `beam` of the best."""
    array, size = buffers.worker.array, len(lattices.links)
    beta, costs = array("lattice beta", size, float), array("extra", size, float)
    passes.costs_through(lattices, sets, count, beta, costs)
    pruned = []
    for k in range(count):
        cost, reached = float(lattices.costs[k]), int(lattices.reached[k])
        if not np.isfinite(cost):
            pruned.append(Lattice.without_path(reached)._replace(cost=cost))
            continue
        starts = lattices.starts[lattices.firsts[k] : lattices.firsts[k + 1] + 1]
        whole = Lattice(starts - starts[0], lattices.links[starts[0] : starts[-1]], cost, reached)
        pruned.append(whole.keeping(costs[starts[0] : starts[-1]] <= with_rounding(cost, beam)))
    return pruned
