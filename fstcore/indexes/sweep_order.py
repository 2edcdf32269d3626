"""The order of labels, states and arcs in which a dense Viterbi sweep runs fastest.

States stand by falling in-degree. The loop over a state's arcs then has a length that the processor can
predict, and the states that most arcs leave lie together in the cache. The order of slots and states
affects only speed.
"""

from typing import NamedTuple

import numpy as np

from fstcore.arrays import Array, frozen, inverse, owners, stable_order
from fstcore.errors import FstError
from fstcore.fst import Fst
from fstcore.indexes.columns import Columns

#: The type of each array of `SweepOrder`, as a native file keeps them.
TYPES = {"slots": "<i4", "states": "<i4", "arcs": "<i4"}
#: The most arcs for which an order is found. Sorting more would take longer than most jobs do.
MAX_SWEPT_ARCS = 20_000_000


class SweepOrder(NamedTuple):
    """Three permutations. Each lists the old numbers in their new order."""

    slots: Array
    states: Array
    arcs: Array  # each group keeps its place, and its arcs are sorted by the new number of their source


class _GroupedArcs(NamedTuple):
    starts: Array  # of each group's arcs
    target: Array  # of each group
    slot: Array  # of each group
    source: Array  # of each arc
    num_slots: int


def find_sweep_order(fst: Fst, columns: Columns | None) -> SweepOrder:
    """Return the order for a machine's shared columns if they are given, and otherwise for its own arcs."""
    name = index_name(columns)
    if name not in fst.indexes:
        fst.indexes[name] = _find(fst, _grouped_arcs(fst, columns))
    return fst.indexes[name]


def index_name(columns: Columns | None) -> str:
    """Return the order's key in `Fst.indexes`."""
    return "sweep order of arcs" if columns is None else "sweep order of columns"


def arcs_by_source(starts: Array, source: Array, states: Array) -> Array:
    """Return `SweepOrder.arcs` for groups with these starts, and this order of the states."""
    return stable_order(owners(starts), inverse(states)[source])


def checked_sweep_order(fst: Fst, columns: Columns | None, order: SweepOrder) -> SweepOrder:
    """Return an order that came from a file, or raise FstError if a kernel could not rely on it."""
    grouped = _grouped_arcs(fst, columns)
    firsts, ends = grouped.starts[:-1], grouped.starts[1:]
    fits = (
        _is_permutation(order.slots, grouped.num_slots)
        and _is_permutation(order.states, fst.num_states)
        and _is_permutation(order.arcs, len(grouped.source))
        and (np.minimum.reduceat(order.arcs, firsts) >= firsts).all()
        and (np.maximum.reduceat(order.arcs, firsts) < ends).all()
        and _sources_rise(grouped, order)
    )
    if not fits:
        raise FstError("its sweep order does not fit its arcs")
    return order


def _grouped_arcs(fst: Fst, columns: Columns | None) -> _GroupedArcs:
    if columns is None:
        starts, target, of_slot = fst.groups
        return _GroupedArcs(starts, target, owners(of_slot), fst.source, len(fst.labels))
    count = len(columns.target)  # each column is a slot with one group
    return _GroupedArcs(columns.starts, columns.target, np.arange(count), columns.source, count)


def _find(fst: Fst, grouped: _GroupedArcs) -> SweepOrder:
    sizes = np.diff(grouped.starts)
    reads = grouped.starts[:-1] >= fst.num_epsilons
    target, slot = grouped.target[reads], grouped.slot[reads]

    # Among states of equal in-degree, those that lead to the same rare state stand together. A sweep then
    # reads them from neighbouring memory.
    in_degree = np.bincount(target, sizes[reads], fst.num_states).astype(np.int64)
    falling = in_degree.max(initial=0) - in_degree
    rarest_successor = np.zeros(fst.num_states, np.int64)
    rarity = inverse(stable_order(falling))[target].repeat(sizes[reads])
    np.maximum.at(rarest_successor, grouped.source[fst.num_epsilons :], rarity)
    rank = inverse(stable_order(falling, rarest_successor))

    # A slot stands where its first target does.
    first_target = np.full(grouped.num_slots, fst.num_states)
    np.minimum.at(first_target, slot, rank[target])
    slots = stable_order(first_target)

    # A sweep looks up slots in their order, and can finish a state only after the last slot that enters it.
    last_slot = np.where(in_degree > 0, 0, grouped.num_slots)
    np.maximum.at(last_slot, target, inverse(slots)[slot])
    states = stable_order(last_slot, rank)

    arcs = arcs_by_source(grouped.starts, grouped.source, states)
    return SweepOrder(*(frozen(each, np.int32) for each in (slots, states, arcs)))


def _sources_rise(grouped: _GroupedArcs, order: SweepOrder) -> bool:
    source = inverse(order.states).astype(np.int32)[grouped.source[order.arcs]]
    rises = source[1:] >= source[:-1]
    rises[grouped.starts[1:-1] - 1] = True  # from one group to the next
    return bool(rises.all())


def _is_permutation(values: Array, size: int) -> bool:
    if len(values) != size or (size and values.view(np.uint32).max() >= size):
        return False
    seen = np.zeros(size, bool)
    seen[values] = True
    return bool(seen.all())
