"""What `Backend` does by default: best paths and lists from its `columns`, or else from its `lattices`."""

from typing import TYPE_CHECKING

import numpy as np

from fstcore.arrays import Array
from fstcore.backend.batch import Batch, LabelSets
from fstcore.backend.cascade import Cascade
from fstcore.backend.lattice import NBestOptions, PathLists
from fstcore.backend.results import BestPaths, CountSums, Totals
from fstcore.fst import Fst
from fstcore.reference.openfst_ties import openfst_path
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
        if options.openfst_ties:
            found = _as_openfst_lists(backend, batch.take(np.array([i])))
        elif cascade.needs or batch.sets.hop is not None or options.needs_whole_lattice:
            (lattice,) = backend.lattices(cascade, batch.take(np.array([i])), np.inf)
            found = PathLists.of_one(lattice.cost, lattice.reached)
            if np.isfinite(lattice.cost):
                distance = LatticeShortestDistance(lattice, batch.sets.cost, type(backend))
                found = distance.paths(options, options.arcs_below(cascade.first_arcs))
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
            paths.append(_listed(fst, path.arcs, sets.cost[path.entries].sum()))
    return PathLists.of_one(trellis.cost, trellis.reached, paths)


def _as_openfst_lists(backend: "Backend", one: Batch) -> PathLists:
    """Return OpenFst's path of one string. Viterbi first tells whether it has a best path."""
    (cost,), (reached,), _ = backend.viterbi(one)
    if not np.isfinite(cost):
        return PathLists.of_one(cost, reached)
    path = openfst_path(backend.fst, one.rows.tolist())
    return PathLists.of_one(cost, reached, [_listed(backend.fst, path)])


def _listed(fst: Fst, path: list[int], paid: float = 0.0) -> tuple[float, Array, Array]:
    """Return a path's cost, arcs and output labels. `paid` is the cost of the labels that it reads."""
    arcs = np.array(path, np.int32)
    final_cost = fst.final_cost_of[fst.target[arcs[-1]] if len(arcs) else fst.start]
    cost = sum(fst.cost[arcs].astype(np.float64)) + final_cost + paid
    return cost, arcs, fst.olabel[arcs][fst.olabel[arcs] != 0]
