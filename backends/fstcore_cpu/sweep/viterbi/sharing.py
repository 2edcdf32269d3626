"""A composed machine's shared columns, as a graph that lanes can sweep."""

from typing import NamedTuple

import numpy as np

from fstcore.arrays import Array, frozen
from fstcore.fst import Fst
from fstcore.indexes.columns import find_columns
from fstcore_cpu.steps import Sets, unsigned
from fstcore_cpu.sweep.graph import Graph


class Shared(NamedTuple):
    graph: Graph  # each column is a slot with one group; epsilon groups are kept as they are
    sets: Sets  # row r is the machine's slot r, and the last row is empty
    first_arc: Array  # the machine's arcs behind each entry begin here
    shift: float  # taken off each weight, which leaves it at least 0


def share_columns(fst: Fst, graph: Graph, threads: int) -> Shared | None:
    if (columns := find_columns(fst, threads)) is None:
        return None
    slots = frozen(np.arange(len(columns.starts)))
    in_columns = graph._replace(
        source=unsigned(columns.source),
        weight=columns.cost,
        starts=columns.starts.view(np.uint64),
        target=unsigned(columns.target),
        of_slot=slots,
        first=slots[:-1],
        last=slots[1:],
    )
    rows = frozen(np.append(graph.of_slot, len(graph.target)))
    sets = Sets(rows, unsigned(columns.of_group), columns.weight)
    return Shared(in_columns, sets, fst.groups.starts[:-1], columns.shift)
