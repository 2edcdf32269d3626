"""Merging duplicate states: those that have the same arcs and the same final cost.

An HMM's graph is full of them, since a phone's first frame and its later ones lead to the same places.
"""

from dataclasses import replace

import numpy as np

from fstcore.fst import Fst
from fstcore.indexes.leaving import find_leaving


def merge_duplicate_states(fst: Fst) -> Fst:
    """Return a plain machine with the same paths, labels and costs, on fewer states and arcs."""
    starts, order = find_leaving(fst)
    ilabel = fst.ilabel
    rows = np.stack([ilabel, fst.olabel, fst.target, fst.cost.view(np.int32)], axis=1)[order].tobytes()
    first_with: dict[tuple[bytes, float], int] = {}
    cuts = (16 * starts.astype(np.int64)).tolist()
    spans = zip(cuts[:-1], cuts[1:], fst.final_cost_of.tolist(), strict=True)
    merged = np.array([first_with.setdefault((rows[a:b], stop), len(first_with)) for a, b, stop in spans])
    kept = np.unique(merged, return_index=True)[1]
    arcs = np.isin(fst.source, kept)
    ends, finals = (
        (merged[fst.source[arcs]], merged[fst.target[arcs]]),
        (merged[kept], fst.final_cost_of[kept]),
    )
    labels = ilabel[arcs], fst.olabel[arcs]
    smaller = Fst.from_arcs(*ends, *labels, fst.cost[arcs], int(merged[fst.start]), finals)
    return replace(smaller, isymbols=fst.isymbols, osymbols=fst.osymbols, text=fst.text, speech=fst.speech)
