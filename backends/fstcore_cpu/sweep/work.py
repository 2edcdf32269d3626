"""Estimates of work, which choose among ways to the same answer."""

from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from fstcore.arrays import Array, ranges
from fstcore.backend import Batch, LabelSets
from fstcore.fst import Fst
from fstcore_cpu.sweep.graph import Graph

#: The most that a thread keeps of the scores of inputs that stand side by side.
HISTORY_BYTES = 1 << 30

# What lanes take before they sweep anything, in arc visits.
_LANE_CALL, _LANE_INPUT = 400_000, 5_000
_GROUP_VISITS = 10
TOO_LARGE_TO_INDEX = 20_000_000


class Rows(NamedTuple):
    """For each row of a table of label sets."""

    visits: Array  # its arcs, and what its groups' loops take besides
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
            rows = self._rows[sets] = Rows(
                arcs + _GROUP_VISITS * groups + self._each_step, groups, self._is_dense(sets, arcs)
            )
        return rows

    def of_inputs(self, batch: Batch) -> Array:
        """Return the arc visits of sweeping each input alone."""
        return batch.input_sums(self.rows(batch.sets).visits) + self._each_step

    @property
    def forces_lanes(self) -> bool:
        return bool(self._lanes)

    def may_use_lanes(self, work: float, inputs: int) -> bool:
        return work > _LANE_CALL + _LANE_INPUT * inputs if self._lanes is None else self._lanes

    def best_width(
        self, batch: Batch, work: float, graph: Graph, widths: tuple[int, ...], lane_bytes: int, threads: int
    ) -> int:
        """Return the number of lanes that beats `work` visits for one input at a time by most, or 1."""
        if not self.may_use_lanes(work, len(batch)) or (
            len(graph.source) > TOO_LARGE_TO_INDEX and not self._lanes
        ):
            return 1
        positions, longest = len(batch.rows) + len(batch), int(batch.lengths.max()) + 1

        def time(width: int) -> float:
            height, row_bytes = max(positions / (width * threads), longest), width * lane_bytes
            arcs = min(work / (height * min(threads, len(batch))), len(graph.source))
            return height * (arcs * (0.5 + row_bytes / 100) + self.fst.num_states * (0.5 + row_bytes / 10))

        width = min(widths, key=time)
        return width if self._lanes or time(width) < work / min(threads, len(batch)) else 1

    def _is_dense(self, sets: LabelSets, arcs: Array) -> bool:
        """A step keeps much alive if it reads much of the machine, and by several arcs from each state."""
        fst = self.fst
        if not len(arcs) or 4 * arcs.max() < fst.num_states + fst.num_epsilons:
            return False
        if fst.num_arcs > TOO_LARGE_TO_INDEX or (not sets.plain and 2 * arcs.mean() >= fst.num_arcs):
            return True
        slots, leaves = sets.slot[sets.entries(int(arcs.argmax()))], np.zeros(fst.num_states, bool)
        leaves[fst.source[ranges(fst.offsets[slots], fst.offsets[slots + 1])]] = True
        return bool(arcs.max() >= 2 * leaves.sum())
