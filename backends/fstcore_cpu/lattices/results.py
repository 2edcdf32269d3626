"""Running the passes over the lattices that a thread has just made, and copying out their results."""

import numpy as np

from fstcore.arrays import Array, frozen
from fstcore.backend import Lattice, PathLists, Wanted
from fstcore.backend.lattice import Spelling
from fstcore.backend.solving import with_rounding
from fstcore_cpu.lattices import nbest, passes
from fstcore_cpu.lattices.graph import OUTPUT, QUEUE, VISIT, Lattices, Room
from fstcore_cpu.steps import Sets

_NO_SPELLING = Spelling(frozen([], np.int64), frozen([], np.int64), frozen([], np.uint8))


def list_paths(
    room: Room, kept: Lattices, count: int, sets: Sets, wanted: Wanted, num_arcs: int
) -> PathLists:
    """For summed texts, a lattice with a cycle gets the cost NaN."""
    array, size, stop = room.worker.array, len(kept.links), room.worker.stop
    ranking = array("order", size, np.int32), array("extra", size, float), array("visits of", size, np.int32)
    while True:
        items, outputs = room.sizes[QUEUE], room.sizes[OUTPUT]
        queues = (
            array("items", items, nbest.ITEM),
            array("tails", items, nbest.TAIL),
            array("seen", 2 * items, VISIT),
        )
        lists = PathLists(
            kept.costs[:count].copy(),
            kept.reached[:count],
            np.empty(count, np.int64),
            np.empty(count, np.int64),
            array("path costs", outputs, float),
            array("arc starts", outputs + 1, np.int64),
            array("listed arcs", outputs, np.int32),
            array("label starts", outputs + 1, np.int64),
            array("listed labels", outputs, np.int32),
        )
        sizes = int(wanted.n), int(wanted.n_if_cyclic or wanted.n), num_arcs
        scratch = nbest.Scratch(*ranking, *queues, room.tally)
        nbest.best_paths(kept, sets, wanted.spelling or _NO_SPELLING, *sizes, scratch, lists, stop)
        if not room.tally["short_of"][0]:
            break
        room.grow()
    paths = int(lists.firsts[-1] + lists.counts[-1])
    lists = lists._replace(
        path_costs=lists.path_costs[:paths].copy(),
        arc_starts=lists.arc_starts[: paths + 1].copy(),
        arcs=lists.arcs[: lists.arc_starts[paths]].copy(),
        label_starts=lists.label_starts[: paths + 1].copy(),
        olabels=lists.olabels[: lists.label_starts[paths]].copy(),
    )
    if wanted.summed and wanted.spelling and paths:
        _total_texts(room, kept, sets, wanted.spelling, lists)
        lists.costs[kept.cyclic[:count] & np.isfinite(lists.costs)] = np.nan
    return lists


def _total_texts(room: Room, kept: Lattices, sets: Sets, spelling: Spelling, lists: PathLists) -> None:
    array = room.worker.array
    longest = int(np.diff(lists.label_starts).max() * np.diff(spelling.starts).max(initial=0)) + 1
    texts = (
        array("text", longest, np.uint8),
        array("place", longest, np.int64),
        array("prefix starts", len(kept.starts), np.int64),
    )
    while True:
        scratch = passes.Texts(*texts, array("prefixes", room.sizes[QUEUE], passes.PREFIX), room.tally)
        passes.total_texts(kept, sets, spelling, lists, scratch, room.worker.stop)
        if not room.tally["short_of"][0]:
            return
        room.grow()


def take_lattices(room: Room, kept: Lattices, count: int, sets: Sets, beam: float) -> list[Lattice]:
    beta, costs = (room.worker.array(name, len(kept.links), float) for name in ("lattice beta", "extra"))
    passes.costs_through(kept, sets, count, beta, costs)
    lattices = []
    for k in range(count):
        cost, reached = float(kept.costs[k]), int(kept.reached[k])
        if not np.isfinite(cost):
            lattices.append(Lattice.without_path(reached)._replace(cost=cost))
            continue
        starts = kept.starts[kept.firsts[k] : kept.firsts[k + 1] + 1]
        whole = Lattice(starts - starts[0], kept.links[starts[0] : starts[-1]], cost, reached)
        lattices.append(whole.keeping(costs[starts[0] : starts[-1]] <= with_rounding(cost, beam)))
    return lattices


def add_up(room: Room, kept: Lattices, sets: Sets, totals: Array) -> None:
    sums = room.worker.sums
    counts = None if sums is None else (sums.arcs, sums.finals, sums.entries)
    passes.add_up(kept, sets, totals, room.worker.array("lattice beta", len(kept.links), float), counts)
