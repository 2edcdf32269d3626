"""The way from a layout back to the machine's own states and arcs, for the search back from the end."""

from typing import NamedTuple

import numpy as np

from fstcore.arrays import Array, frozen, inverse, stable_order, starts_of
from fstcore_cpu.dense.viterbi.layout import Layout
from fstcore_cpu.dense.viterbi.swept_arcs import SweptArcs

NO_GROUP = -1


class ArcMap(NamedTuple):
    """States are numbered by their rows, and groups and arcs as in the layout."""

    into_starts: Array  # state q is entered by the groups into[into_starts[q]:into_starts[q + 1]]
    into: Array
    into_slot: Array  # the slot of each of those, in increasing order
    epsilon_group: Array  # of each state, or NO_GROUP
    first_piece: int  # the group of the first piece
    num_pieces: Array  # of each group, whose last arcs come from them
    largest_group: int  # at least the number of arcs and pieces that any group stands for
    first_arc: Array  # arc k of group g is the machine's arc first_arc[g] + offset[k]
    offset: Array
    entry_arc: Array  # with shared columns, this replaces `first_arc` for each entry; otherwise it is empty
    shift: float  # what was taken off the costs of each step

    arc_weights: Array  # of the machine's arcs
    olabel: Array
    final_rows: Array
    final_states: Array
    final_weights: Array
    rank: Array  # of each row, in an order in which epsilons only lead forward
    by_rank: Array

    @classmethod
    def of(cls, swept: SweptArcs, layout: Layout, epsilon_rank: Array) -> "ArcMap":
        fst, graph = swept.fst, swept.graph
        target = layout.target[: layout.num_reading]
        into = stable_order(target, layout.slot)
        epsilon_groups = np.arange(len(layout.target) - len(graph.epsilons), len(layout.target))
        epsilon_group = np.full(fst.num_states, NO_GROUP)
        epsilon_group[layout.target[epsilon_groups]] = epsilon_groups
        from_piece = starts_of(layout.source >= fst.num_states)
        by_rank = layout.row_of_state[stable_order(epsilon_rank)]
        return cls(
            into_starts=starts_of(np.bincount(target, minlength=fst.num_states)),
            into=into,
            into_slot=frozen(layout.slot[into]),
            epsilon_group=epsilon_group,
            first_piece=layout.num_reading,
            num_pieces=frozen(np.diff(from_piece[layout.group_starts])),
            largest_group=2 * int(np.diff(graph.starts).max(initial=0)) + 2,
            first_arc=graph.starts.view(np.int64)[layout.original_group],
            offset=layout.offset,
            entry_arc=fst.groups.starts[: 0 if swept.columns is None else -1],
            shift=swept.shift,
            arc_weights=fst.cost,
            olabel=fst.olabel,
            final_rows=layout.final_states,
            final_states=fst.final_states,
            final_weights=graph.final_weights,
            rank=inverse(by_rank),
            by_rank=by_rank,
        )
