"""Estimates of time, which choose among ways to the same answer.

The unit is an *arc visit*: what plain Viterbi takes for one arc of one input, about a nanosecond.
"""

import math
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from fstcore.arrays import Array, ranges
from fstcore.backend import Batch, LabelSets
from fstcore.fst import Fst
from fstcore.indexes.sweep_order import MAX_SWEPT_ARCS
from fstcore_cpu.dense.graph import Graph

#: The most that a thread keeps of the scores of inputs that stand side by side.
HISTORY_BYTES = 1 << 30

# What lanes take before they sweep anything, for each call and for each input.
_LANE_CALL, _LANE_INPUT = 400_000, 5_000
# What the loop over a group takes, beside its arcs.
_GROUP_VISITS = 10


class Rows(NamedTuple):
    """The work of each row of a table of label sets."""

    visits: Array
    groups: Array
    dense: bool  # whether so much of the machine is alive after a step that sweeps beat token passing


class CostModel:
    """`lanes` forces sweeps in lanes if it is True, and forbids them if it is False."""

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
        """Return the arc visits of each input, taken alone."""
        return batch.input_sums(self.rows(batch.sets).visits) + self._each_step

    def may_use_lanes(self, work: float, inputs: int) -> bool:
        """Tell whether there is enough work to pay for setting up lanes."""
        return work > _LANE_CALL + _LANE_INPUT * inputs if self._lanes is None else self._lanes

    def may_index(self, graph: Graph) -> bool:
        """Tell whether a graph is small enough to sort its arcs for lanes."""
        return len(graph.source) <= MAX_SWEPT_ARCS or bool(self._lanes)

    def best_width(
        self, batch: Batch, work: float, graph: Graph, widths: tuple[int, ...], lane_bytes: int, threads: int
    ) -> tuple[int, bool]:
        """Return the fastest of some numbers of lanes, and whether it beats a plain pass of `work`."""
        positions, longest = len(batch.rows) + len(batch), int(batch.lengths.max()) + 1
        plain_time = work / min(threads, len(batch))

        def time(width: int) -> float:
            steps = max(positions / (width * threads), longest)
            return steps * self._step_time(graph, plain_time / steps, width, lane_bytes)

        width = min(widths, key=time)
        allowed = self.may_use_lanes(work, len(batch)) and self.may_index(graph)
        return width, allowed and (bool(self._lanes) or time(width) < plain_time)

    def uneven_tiles(
        self, batch: Batch, graph: Graph, narrow: int, wide: int, lane_bytes: int, threads: int
    ) -> list[tuple[int, int]] | None:
        """Return the height and width of one tile for each thread, if tiles of both widths are fastest.

        Wide lanes are cheaper, but in a small batch they would idle while the longest inputs finish. Those
        then go in tall, narrow tiles, and the rest in short, wide ones that take the same time.
        """
        sizes = np.sort(batch.lengths)[::-1] + 1
        step = {width: self._step_time(graph, np.inf, width, lane_bytes) for width in (narrow, wide)}

        def time(widths: list[int]) -> float:
            if_full = sizes.sum() / sum(width / step[width] for width in widths)
            in_wide = sizes[narrow * widths.count(narrow) :] if wide in widths else sizes[:0]
            return max(if_full, sizes[0] * step[widths[0]], in_wide.max(initial=0) * step[wide])

        widths = min(([narrow] * k + [wide] * (threads - k) for k in range(threads, -1, -1)), key=time)
        if widths[0] == widths[-1]:
            return None
        return [(math.ceil(time(widths) / step[width]), width) for width in widths]

    def _step_time(self, graph: Graph, visits: float, width: int, lane_bytes: int) -> float:
        """Return the time of one step in lanes, whose inputs would take so many visits one by one."""
        arcs, row_bytes = min(visits, len(graph.source)), width * lane_bytes
        groups = len(graph.target) if width > 1 else 0  # lanes look at every group, read or not
        return arcs * (0.35 + row_bytes / 60) + self.fst.num_states * row_bytes / 20 + groups

    def _is_dense(self, sets: LabelSets, arcs: Array) -> bool:
        """A step keeps much alive if it reads much of the machine, and by several arcs from each state."""
        fst = self.fst
        if not len(arcs) or 4 * arcs.max() < fst.num_states + fst.num_epsilons:
            return False
        if fst.num_arcs > MAX_SWEPT_ARCS or (not sets.plain and 2 * arcs.mean() >= fst.num_arcs):
            return True
        slots, leaves = sets.slot[sets.entries(int(arcs.argmax()))], np.zeros(fst.num_states, bool)
        leaves[fst.source[ranges(fst.offsets[slots], fst.offsets[slots + 1])]] = True
        return bool(arcs.max() >= 2 * leaves.sum())
