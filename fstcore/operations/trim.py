"""Removing the states that lie on no accepting path."""

from typing import NamedTuple

import numpy as np

from fstcore.arrays import Array
from fstcore.fst import Fst


class ArcList(NamedTuple):
    source: Array
    target: Array
    ilabel: Array
    olabel: Array
    cost: Array


def trimmed(arcs: ArcList, start: int, final_cost_of: Array) -> Fst:
    """Return the machine of the useful arcs. States keep their order, and are renumbered from 0."""
    usable = arcs.cost < np.inf
    source, target = (ends if usable.all() else ends[usable] for ends in (arcs.source, arcs.target))
    finals = np.flatnonzero(final_cost_of < np.inf)
    useful = _reachable(source, target, np.array([start]), len(final_cost_of))
    useful &= _reachable(target, source, finals, len(final_cost_of))
    if not useful[start]:
        return Fst.empty()
    number = (useful.cumsum() - 1).astype(np.int32)
    if not (useful.all() and usable.all()):
        kept = usable & useful[arcs.source] & useful[arcs.target]
        ends = number[arcs.source[kept]], number[arcs.target[kept]]
        arcs = ArcList(*ends, *(part[kept] for part in arcs[2:]))
    finals = finals[useful[finals]]
    return Fst.from_arcs(*arcs, int(number[start]), (number[finals], final_cost_of[finals]))


def _reachable(source: Array, target: Array, roots: Array, num_states: int) -> Array:
    from scipy.sparse import csr_array
    from scipy.sparse.csgraph import breadth_first_order

    # One more state, with an arc to each root, lets one search start from all of them.
    from_root = np.full(len(roots), num_states, np.int32)
    ends = np.append(source, from_root), np.append(target, roots.astype(np.int32))
    graph = csr_array((np.ones(len(ends[0]), bool), ends), shape=(num_states + 1, num_states + 1))
    reached = np.zeros(num_states + 1, bool)
    reached[breadth_first_order(graph, num_states, return_predecessors=False)] = True
    return reached[:-1]
