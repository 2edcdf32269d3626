"""Costs as the probabilities that the rescaled passes read."""

from functools import cached_property
from weakref import WeakKeyDictionary

import numpy as np

from fstcore.arrays import Array, frozen
from fstcore.backend import Batch, LabelSets
from fstcore.fst import Fst
from fstcore.jit import kernel
from fstcore_cpu.dense.graph import Graph
from fstcore_cpu.dense.sums.layout import ArcLayout, layout_by_slot, layout_by_target
from fstcore_cpu.dense.sums.passes import TINY
from fstcore_cpu.steps import Sets
from fstcore_cpu.workers import Worker, Workers

#: A machine of more arcs has the probabilities of a label worked out when the label is first read.
ALL_AT_ONCE = 1 << 22

_PIECE = 1 << 17
_TINY_COST = -np.log(TINY)


class Probabilities:
    """A machine's and its inputs' costs as probabilities of at most 1, with the tiny ones at `floor`."""

    def __init__(self, fst: Fst, graph: Graph, floor: float, workers: Workers) -> None:
        self.fst, self.floor, self._costs = fst, floor, graph.weight
        self.arc_shift = fst.least_cost if fst.least_cost < np.inf else 0.0
        self.final_shift = float(np.nan_to_num(fst.final_costs.min(initial=np.inf), posinf=0.0))
        self.gain = np.inf if fst.num_epsilons else float(fst.num_arcs)
        self._floored, self._workers = False, workers
        self._weight, self._ready = np.zeros(len(graph.weight)), np.zeros(len(fst.labels), bool)
        self._weight[: fst.num_epsilons] = self._convert(fst.cost[: fst.num_epsilons], 0.0)
        self._ready[: int(fst.num_epsilons > 0)] = True
        finals = frozen(self._convert(fst.final_costs, self.final_shift))
        self.graph = graph._replace(weight=frozen(self._weight), final_weights=finals)
        self._sets: WeakKeyDictionary[LabelSets, tuple[Sets, bool]] = WeakKeyDictionary()
        self._layout_sets: WeakKeyDictionary[LabelSets, tuple[Sets, Array | slice]] = WeakKeyDictionary()

    @cached_property
    def layout(self) -> ArcLayout:
        """The machine for lanes. It must be small enough to have had all its labels prepared at once."""
        return layout_by_slot(self.graph, self.fst.num_states)

    @cached_property
    def for_frames(self) -> ArcLayout:
        return layout_by_target(self.graph, self.fst.num_states)

    def layout_sets(self, sets: LabelSets) -> tuple[Sets, Array | slice]:
        if sets not in self._layout_sets:
            self._layout_sets[sets] = self.layout.sets(self._sets[sets][0])
        return self._layout_sets[sets]

    def prepare(self, batch: Batch) -> tuple[Sets, bool]:
        """Return the batch's sets, and whether any probability that it may meet was put at the floor."""
        if not self._ready.all():
            self._fill(batch)
        if batch.sets not in self._sets:
            weight, floored = self._probabilities(batch.sets.cost, 0.0)
            self._sets[batch.sets] = Sets.of(batch.sets, weight), floored
        sets, floored = self._sets[batch.sets]
        return sets, floored or self._floored

    def _fill(self, batch: Batch) -> None:
        graph, fst = self.graph, self.fst
        if fst.num_arcs <= ALL_AT_ONCE or not batch.sets.plain:
            slots = np.flatnonzero(~self._ready)
        else:
            slots = np.unique(batch.rows[batch.rows < len(self._ready)])
            slots = slots[~self._ready[slots]]
        if len(slots):
            first, last = graph.starts[graph.first[slots]], graph.starts[graph.last[slots]]
            apart = first[1:] != last[:-1]
            for low, high in zip(first[np.append(True, apart)], last[np.append(apart, True)], strict=True):
                self._weight[low:high] = self._convert(self._costs[low:high], self.arc_shift)
            self._ready[slots] = True

    def _convert(self, costs: Array, shift: float) -> Array:
        weights, floored = self._probabilities(costs, shift)
        if floored:
            self._floored = True
        return weights

    def _probabilities(self, costs: Array, shift: float) -> tuple[Array, bool]:
        weights, floored = np.empty(len(costs)), []

        def convert(_: Worker, first: int) -> None:
            piece = slice(first, first + _PIECE)
            floored.append(_exponentiate(frozen(costs[piece], np.float64), shift, self.floor, weights[piece]))

        self._workers.run(convert, range(0, len(costs), _PIECE), 2 * len(costs))
        return weights, any(floored)


@kernel
def _exponentiate(costs: Array, shift: float, floor: float, weights: Array) -> int:
    """Fill `weights` with exp(shift - cost), to 13 digits, and return how many were put at the floor.

    A short series and ten squarings run in vector lanes, which the C library's exp does not.
    """
    floored = 0
    for k in range(len(costs)):
        cost = costs[k] - shift
        x, power = cost / -1024, 1.0
        for n in range(12, 0, -1):
            power = 1 + x * (1 / n) * power
        for _ in range(10):
            power *= power
        tiny = (cost > _TINY_COST) & (cost < np.inf)
        weights[k] = floor if tiny else power if cost < np.inf else 0.0
        floored += tiny
    return floored
