"""A machine's arcs, renumbered and regrouped for a sweep, with the way back to the machine's own.

A *column* holds the scores of one position of the input. It has a row for each state, in `SweepOrder`, and
then a row for each *piece*. A piece is a run of a long group's arcs whose sources lie close together. The
group has one free arc from the piece in place of that run. Pieces serve two ends:

- A sweep takes all pieces in the order of their sources, so those sources are read while they are cached.
- The search back from the end skips every piece whose bound is too high, without reading its arcs.

Groups stand in this order: those that read a label, the pieces (of those, and then of epsilon groups), and
the epsilon groups.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fstcore.arrays import Array, frozen, inverse, owners, ranges, run_starts, stable_order, starts_of
from fstcore.indexes.sweep_order import SweepOrder
from fstcore_cpu.dense.graph import DenseFst

# A group of more arcs than this is cut into pieces, and no piece has more.
PIECE_ARCS = 128
# The sources of a piece lie in one window of this many states. At 64 bytes a row, the window fits in the
# second-level cache with room to spare. A run of fewer arcs than _LEAST_PIECE is not worth a row.
_WINDOW_STATES = 2048
_LEAST_PIECE = 16


@dataclass(frozen=True, eq=False)
class Layout:
    """A machine in sweep order. Group g has the arcs group_starts[g]:group_starts[g + 1]."""

    num_states: int
    num_rows: int
    start: int  # a row, as are all states here
    final_states: Array
    slot_order: Array  # the original slots, in the order in which a sweep looks them up
    row_of_state: Array  # for each state of the machine

    group_starts: Array
    source: Array  # the row that each arc leaves
    cost: Array  # of each arc: at least 0, in float64
    offset: Array  # of each arc within its original group; meaningless for the arc from a piece

    target: Array  # the row of each group
    slot: Array  # the original slot of each group that reads a label
    original_group: Array  # of each group; for a piece, the group that it was cut from
    num_pieces: int  # those of groups that read a label
    epsilon_order: Array  # the epsilon groups and their pieces, each after all the rows that it reads

    @property
    def num_reading(self) -> int:
        """The number of groups that read a label."""
        return len(self.slot)


class _Pieces(NamedTuple):
    """Runs of arcs. They count through `SweepOrder.arcs`."""

    first_arc: Array
    size: Array
    group: Array


def layout_for_lanes(graph: DenseFst, order: SweepOrder, part_starts: Array) -> Layout:
    """Return the layout for many inputs at a time: groups by target, and long ones in pieces.

    Part k has the states part_starts[k]:part_starts[k + 1]. The pieces of each part stand together, so
    that a part can be swept by itself.
    """
    row = inverse(order.states)
    source, target = row[graph.source[order.arcs]], row[graph.target]
    num_epsilons = len(graph.epsilons)

    first_arc, size, group = _cut_into_pieces(graph.starts.view(np.int64), source)
    part = np.where(group < num_epsilons, len(part_starts), part_starts.searchsorted(target[group], "right"))
    in_order = stable_order(part, source[first_arc] // _WINDOW_STATES, PIECE_ARCS - size)
    pieces = _Pieces(first_arc[in_order], size[in_order], group[in_order])
    return _build(graph, order, source, num_epsilons + stable_order(target[num_epsilons:]), pieces)


def layout_for_one_input(graph: DenseFst, order: SweepOrder) -> Layout:
    """Return the layout for one input at a time: groups by slot, and no pieces."""
    source = inverse(order.states)[graph.source[order.arcs]]
    groups = ranges(graph.of_slot[order.slots], graph.of_slot[order.slots + 1])
    none = np.zeros(0, np.int64)
    return _build(graph, order, source, groups[groups >= len(graph.epsilons)], _Pieces(none, none, none))


def _cut_into_pieces(starts: Array, source: Array) -> _Pieces:
    """Cut the long groups where their sources cross into a new window, and after every PIECE_ARCS arcs."""
    long = np.flatnonzero(np.diff(starts) > PIECE_ARCS)
    arcs = ranges(starts[long], starts[long + 1])
    group = long.repeat(np.diff(starts)[long])
    windows = run_starts(group << 32 | source[arcs] // _WINDOW_STATES)
    in_window = np.arange(len(arcs)) - windows[:-1].repeat(np.diff(windows))
    cuts = np.flatnonzero(in_window % PIECE_ARCS == 0)
    sizes = np.diff(cuts, append=len(arcs))
    is_kept = sizes >= _LEAST_PIECE
    return _Pieces(arcs[cuts[is_kept]], sizes[is_kept], group[cuts[is_kept]])


def _build(graph: DenseFst, order: SweepOrder, source: Array, reading: Array, pieces: _Pieces) -> Layout:
    """Put the arcs in place. `reading` lists the original groups that read a label, in their new order."""
    starts, row = graph.starts.view(np.int64), inverse(order.states)
    num_states, num_epsilons = len(row), len(graph.epsilons)
    piece_groups = len(reading) + np.arange(len(pieces.size))
    piece_rows = num_states + np.arange(len(pieces.size))
    original_group = np.concatenate([reading, pieces.group, np.arange(num_epsilons)])
    new_group = np.empty(len(graph.target), np.int64)
    new_group[reading] = np.arange(len(reading))
    new_group[:num_epsilons] = len(reading) + len(pieces.size) + np.arange(num_epsilons)

    # Move the arcs of each piece into the piece's group, and add the free arc from each piece.
    group_of_arc = new_group.repeat(np.diff(starts))
    offset = order.arcs - starts[:-1].repeat(np.diff(starts))
    group_of_arc[ranges(pieces.first_arc, pieces.first_arc + pieces.size)] = piece_groups.repeat(pieces.size)
    group_of_arc = np.concatenate([group_of_arc, new_group[pieces.group]])
    arcs, free = stable_order(group_of_arc), np.zeros(len(pieces.size), np.int64)
    row_type = np.uint16 if num_states + len(pieces.size) <= 1 << 16 else np.uint32

    target = row[graph.target[original_group]]
    target[piece_groups] = piece_rows
    num_pieces = np.count_nonzero(pieces.group >= num_epsilons)
    epsilons = np.arange(len(reading) + num_pieces, len(original_group))
    turn = inverse(graph.epsilons)[original_group[epsilons]]
    return Layout(
        num_states=num_states,
        num_rows=num_states + len(pieces.size),
        start=int(row[graph.start]),
        final_states=frozen(row[graph.final_states], np.uint32),
        slot_order=order.slots,
        row_of_state=row,
        group_starts=frozen(starts_of(np.bincount(group_of_arc, minlength=len(target))), np.uint32),
        source=frozen(np.concatenate([source, piece_rows]).astype(row_type)[arcs]),
        cost=np.concatenate([graph.weight[order.arcs], free])[arcs],
        offset=frozen(np.concatenate([offset, free]).astype(np.uint32)[arcs]),
        target=frozen(target, np.uint32),
        slot=frozen(owners(graph.of_slot)[reading], np.uint32),
        original_group=original_group,
        num_pieces=int(num_pieces),
        epsilon_order=frozen(epsilons[stable_order(turn)], np.uint32),
    )
