"""The arcs that leave each state."""

from typing import NamedTuple

import numpy as np

from fstcore.arrays import Array, chunks, frozen, stable_order, starts_of
from fstcore.errors import FstError
from fstcore.fst import Fst

#: The type of each array of `Leaving`, as a native file keeps them.
TYPES = {"starts": "<i4", "arcs": "<i4"}


class Leaving(NamedTuple):
    """Arcs by source. State q is left by arcs[starts[q]:starts[q + 1]], in order of label."""

    starts: Array
    arcs: Array


def find_leaving(fst: Fst) -> Leaving:
    if "leaving" not in fst.indexes:
        starts = starts_of(np.bincount(fst.source, minlength=fst.num_states))
        fst.indexes["leaving"] = Leaving(frozen(starts, np.int32), frozen(stable_order(fst.source), np.int32))
    return fst.indexes["leaving"]


def find_leaving_as_composed(fst: Fst) -> Leaving:
    """Return the arcs of finite cost, each state's in the order that OpenFst's ties depend on."""
    assert fst.file_order is not None
    if "leaving as composed" not in fst.indexes:
        arcs = fst.file_order.as_composed(fst.source, fst.ilabel, fst.olabel)
        arcs = arcs[fst.cost[arcs] < np.inf]
        starts = starts_of(np.bincount(fst.source[arcs], minlength=fst.num_states))
        fst.indexes["leaving as composed"] = Leaving(frozen(starts, np.int32), frozen(arcs, np.int32))
    return fst.indexes["leaving as composed"]


def checked_leaving(fst: Fst, leaving: Leaving) -> Leaving:
    starts, arcs = leaving
    fit = (
        (len(starts), len(arcs)) == (fst.num_states + 1, fst.num_arcs)
        and (starts[0], starts[-1]) == (0, len(arcs))
        and (starts[1:] >= starts[:-1]).all()
        and all(piece.view(np.uint32).max() < len(arcs) for _, piece in chunks(arcs))
    )
    if not fit:
        raise FstError("its index by source does not fit its arcs")
    return leaving
