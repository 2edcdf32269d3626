"""The arcs that a sweep reads: a machine's own, or the columns that a composed machine shares."""

from dataclasses import dataclass

import numpy as np

from fstcore.arrays import frozen
from fstcore.backend import LabelSets
from fstcore.fst import Fst
from fstcore.indexes.columns import Columns, find_columns
from fstcore.indexes.sweep_order import SweepOrder, find_sweep_order
from fstcore_cpu.dense.graph import DenseFst
from fstcore_cpu.steps import SetArrays, unsigned


@dataclass(frozen=True, eq=False)
class SweptArcs:
    """A graph with the machine's states, whose paths cost no more than the machine's.

    With `columns`, each column is a slot with one group, and each of the machine's labels is a weighted set
    of columns. Such a graph reads only plain strings.
    """

    fst: Fst
    graph: DenseFst
    shift: float  # a step's costs are lowered by this, which leaves none negative
    columns: Columns | None = None

    @classmethod
    def own(cls, fst: Fst, graph: DenseFst) -> "SweptArcs":
        shift = fst.least_cost if fst.least_cost < np.inf else 0.0
        cost = fst.cost.astype(np.float64)
        cost[fst.num_epsilons :] -= shift
        return cls(fst, graph._replace(weight=cost), shift)

    @classmethod
    def shared(cls, fst: Fst, graph: DenseFst, threads: int) -> "SweptArcs | None":
        """Return the machine's shared columns, or None if it does not repeat its groups."""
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
        return cls(fst, in_columns, columns.shift, columns)

    @property
    def order(self) -> SweepOrder:
        return find_sweep_order(self.fst, self.columns)

    def sets(self, given: LabelSets) -> SetArrays:
        """Return an input's sets over this graph's slots.

        With columns, entry g is the machine's group g, and the last set is empty.
        """
        if self.columns is None:
            return SetArrays.of(given)
        starts = np.append(self.fst.groups.of_slot, len(self.columns.of_group))
        return SetArrays(frozen(starts), unsigned(self.columns.of_group), self.columns.weight)
