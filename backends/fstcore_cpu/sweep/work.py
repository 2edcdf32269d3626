"""Estimates of work, which choose among ways to the same answer."""

from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from fstcore.arrays import Array, ranges
from fstcore.backend import Batch, LabelSets
from fstcore.fst import Fst

#: The most that a thread keeps of the scores of inputs that stand side by side.
HISTORY_BYTES = 1 << 30

# A visit to an arc in lanes takes about as long as this many visits for one input.
_LANE_VISIT = 2.0
_TOO_LARGE_TO_INDEX = 20_000_000


class Rows(NamedTuple):
    """For each row of a table of label sets."""

    arcs: Array
    groups: Array
    dense: bool  # whether so much of the machine is alive after a step that sweeps beat a frontier


class Work:
    def __init__(self, fst: Fst, lanes: bool | None) -> None:
        self.fst, self._lanes = fst, lanes
        self._each_step = fst.num_epsilons + fst.num_states // 8 + 50
        self._rows: WeakKeyDictionary[LabelSets, Rows] = WeakKeyDictionary()

    def rows(self, sets: LabelSets) -> Rows:
        if (rows := self._rows.get(sets)) is None:
            sizes = (np.diff(starts) for starts in (self.fst.offsets, self.fst.groups.of_slot))
            arcs, groups = map(sets.row_sums, sizes)
            if sets.plain and self.fst.num_epsilons:
                arcs[0] = groups[0] = 0
            rows = self._rows[sets] = Rows(arcs, groups, self._is_dense(sets, arcs))
        return rows

    def of_inputs(self, batch: Batch) -> Array:
        """Return the arc visits of sweeping each input alone."""
        return batch.input_sums(self.rows(batch.sets).arcs) + (batch.lengths + 1) * self._each_step

    def lanes_pay(self, batch: Batch, work: float, graph_arcs: int, width: int, threads: int) -> bool:
        """Tell whether lanes over a graph of this size beat `work` visits for one input at a time."""
        if self._lanes is not None:
            return self._lanes
        if len(batch) <= 2 * threads:
            return False
        positions = max((len(batch.rows) + len(batch)) / width, threads * float(batch.lengths.max()))
        return _LANE_VISIT * positions * (graph_arcs + self.fst.num_states) < work

    def _is_dense(self, sets: LabelSets, arcs: Array) -> bool:
        """A step keeps much alive if it reads much of the machine, and by several arcs from each state."""
        fst = self.fst
        if not len(arcs) or 4 * arcs.max() < fst.num_states + fst.num_epsilons:
            return False
        if fst.num_arcs > _TOO_LARGE_TO_INDEX or (not sets.plain and 2 * arcs.mean() >= fst.num_arcs):
            return True
        slots, leaves = sets.slot[sets.entries(int(arcs.argmax()))], np.zeros(fst.num_states, bool)
        leaves[fst.source[ranges(fst.offsets[slots], fst.offsets[slots + 1])]] = True
        return bool(arcs.max() >= 2 * leaves.sum())
