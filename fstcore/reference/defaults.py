"""What `Backend` does by default: best paths and lists from its `columns`, or else from its `lattices`."""

from typing import TYPE_CHECKING

import numpy as np

from fstcore.arrays import Array
from fstcore.backend.batch import Batch, LabelSets
from fstcore.backend.cascade import Cascade
from fstcore.backend.lattice import NBestOptions, PathLists
from fstcore.backend.results import BestPaths, CountSums, Totals
from fstcore.reference.shortest_distance import LatticeShortestDistance
from fstcore.reference.trellis import Trellis

if TYPE_CHECKING:
    from fstcore.backend.protocol import Backend


def viterbi(backend: "Backend", batch: Batch) -> BestPaths:
    paths = BestPaths.blank(len(batch))
    for i in range(len(batch)):
        rows = batch.rows_of(i)
        trellis = Trellis(backend.fst, batch.sets, rows, backend.columns(batch.sets, rows, "best"))
        arcs = trellis.best(1)[0].arcs if np.isfinite(trellis.cost) else []
        paths.put_one(i, trellis.cost, trellis.reached, np.array(arcs, np.int64))
    return paths


def path_lists(
    backend: "Backend", cascade: Cascade, batch: Batch, merged: LabelSets, options: NBestOptions
) -> PathLists:
    parts = []
    for i in range(len(batch)):
        if cascade.needs or batch.sets.hop is not None or options.needs_whole_lattice:
            (lattice,) = backend.lattices(cascade, batch.take(np.array([i])), np.inf)
            found = PathLists.of_one(lattice.cost, lattice.reached)
            if np.isfinite(lattice.cost):
                distance = LatticeShortestDistance(lattice, batch.sets.cost, type(backend))
                found = distance.paths(options, cascade.first_arcs)
        else:
            found = _list_from_columns(backend, batch.sets, merged, batch.rows_of(i), options)
        parts.append((slice(i, i + 1), found))
    return PathLists.joined(len(batch), parts)


def cascade_totals(backend: "Backend", cascade: Cascade, batch: Batch, sums: CountSums | None) -> Totals:
    totals = Totals.blank(len(batch))
    for i in range(len(batch)):
        (lattice,) = backend.lattices(cascade, batch.take(np.array([i])), np.inf)
        totals.costs[i], totals.reached[i] = lattice.cost, lattice.reached
        if np.isfinite(lattice.cost):
            distance = LatticeShortestDistance(lattice, batch.sets.cost, type(backend))
            totals.costs[i] = distance.total() if sums is None else distance.count(sums)
    return totals


def _list_from_columns(
    backend: "Backend", sets: LabelSets, merged: LabelSets, rows: Array, options: NBestOptions
) -> PathLists:
    fst, paths = backend.fst, []
    trellis = Trellis(fst, sets, rows, backend.columns(merged, rows, "best"))
    if np.isfinite(trellis.cost):
        for path in trellis.best(options.n, bool(options.spelling), options.spelling):
            arcs = np.array(path.arcs, np.int32)
            final_cost = fst.final_cost_of[fst.target[arcs[-1]] if len(arcs) else fst.start]
            cost = fst.cost[arcs].sum(dtype=np.float64) + final_cost + sets.cost[path.entries].sum()
            paths.append((cost, arcs, fst.olabel[arcs][fst.olabel[arcs] != 0]))
    return PathLists.of_one(trellis.cost, trellis.reached, paths)
