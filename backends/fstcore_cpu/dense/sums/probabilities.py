"""Costs as the probabilities that the rescaled passes read."""

from functools import cached_property
from weakref import WeakKeyDictionary

import numpy as np

from fstcore.arrays import Array, frozen
from fstcore.backend import Batch, LabelSets
from fstcore.fst import Fst
from fstcore.jit import kernel
from fstcore_cpu.dense.graph import DenseFst
from fstcore_cpu.dense.sums.layout import ArcLayout, layout_by_slot, layout_by_target
from fstcore_cpu.dense.sums.passes import TINY
from fstcore_cpu.plan import MAX_REARRANGED_ARCS, threads_for
from fstcore_cpu.steps import SetArrays
from fstcore_cpu.workers import Worker, Workers

_PIECE = 1 << 17
_TINY_COST = -np.log(TINY)


class Probabilities:
    """A machine's and its inputs' costs as probabilities of at most 1, with the tiny ones at `floor`.

    In a large machine, those of a label are worked out when it is first read.
    """

    def __init__(self, fst: Fst, graph: DenseFst, floor: float, threads: int) -> None:
        self.fst, self.floor, self._costs = fst, floor, graph.weight
        self.arc_shift = fst.least_cost if fst.least_cost < np.inf else 0.0
        self.final_shift = float(np.nan_to_num(fst.final_costs.min(initial=np.inf), posinf=0.0))
        self.gain = np.inf if fst.num_epsilons else float(fst.num_arcs)
        self._threads, self._weight = threads, np.zeros(len(graph.weight))
        self._ready, self._floored = np.zeros((2, len(fst.labels) + 1), bool)  # for each slot, and for none
        self._weight[: fst.num_epsilons], any_epsilon = self._probabilities(fst.cost[: fst.num_epsilons], 0.0)
        self._ready[: int(fst.num_epsilons > 0)] = self._ready[-1] = True
        finals, any_final = self._probabilities(fst.final_costs, self.final_shift)
        finals, self._always_floored = frozen(finals), any_epsilon or any_final
        self.graph = graph._replace(weight=frozen(self._weight), final_weights=finals)
        self._sets: WeakKeyDictionary[LabelSets, tuple[SetArrays, bool]] = WeakKeyDictionary()
        self._sets_by_slot = WeakKeyDictionary[LabelSets, tuple[SetArrays, Array | slice]]()

    @cached_property
    def by_slot(self) -> ArcLayout:
        """The machine for lanes. It must be small enough to have had all its labels prepared at once."""
        return layout_by_slot(self.graph, self.fst.num_states)

    @cached_property
    def by_target(self) -> ArcLayout:
        return layout_by_target(self.graph, self.fst.num_states)

    def sets_by_slot(self, sets: LabelSets) -> tuple[SetArrays, Array | slice]:
        if sets not in self._sets_by_slot:
            self._sets_by_slot[sets] = self.by_slot.sets(self._sets[sets][0])
        return self._sets_by_slot[sets]

    def prepare(self, batch: Batch) -> tuple[SetArrays, bool]:
        """Return the batch's sets, and whether any probability that it may meet was put at the floor."""
        if not self._ready.all():
            self._fill(batch)
        if batch.sets not in self._sets:
            weight, floored = self._probabilities(batch.sets.cost, 0.0)
            self._sets[batch.sets] = SetArrays.of(batch.sets)._replace(weight=frozen(weight)), floored
        sets, floored = self._sets[batch.sets]
        slots = batch.rows if batch.sets.plain else slice(None)
        return sets, floored or self._always_floored or bool(self._floored[slots].any())

    def _fill(self, batch: Batch) -> None:
        graph, fst = self.graph, self.fst
        if fst.num_arcs <= MAX_REARRANGED_ARCS or not batch.sets.plain:
            slots = np.flatnonzero(~self._ready)
        else:
            slots = np.unique(batch.rows)
            slots = slots[~self._ready[slots]]
        if len(slots):
            first, last = graph.starts[graph.first[slots]], graph.starts[graph.last[slots]]
            apart = first[1:] != last[:-1]
            for low, high in zip(first[np.append(True, apart)], last[np.append(apart, True)], strict=True):
                self._weight[low:high], floored = self._probabilities(self._costs[low:high], self.arc_shift)
                if floored:
                    arcs = int(low) + np.flatnonzero(self._weight[low:high] == self.floor)
                    self._floored[slots[last.searchsorted(arcs, "right")]] = True
            self._ready[slots] = True

    def _probabilities(self, costs: Array, shift: float) -> tuple[Array, bool]:
        """Return exp(shift - costs), and whether any was put at the floor."""
        weights = np.empty(len(costs))

        def convert(_: Worker, first: int) -> int:
            piece = slice(first, first + _PIECE)
            return _exponentiate(frozen(costs[piece], np.float64), shift, self.floor, weights[piece])

        threads = threads_for(2 * len(costs), self._threads)
        return weights, any(Workers().map(convert, range(0, len(costs), _PIECE), threads))


class TwoFloors:
    """The probabilities that give an upper bound on a total, and those that give a lower one."""

    def __init__(self, fst: Fst, graph: DenseFst, threads: int) -> None:
        self.fst, self._graph, self._threads = fst, graph, threads

    @cached_property
    def upper(self) -> Probabilities:
        return Probabilities(self.fst, self._graph, TINY, self._threads)

    @cached_property
    def lower(self) -> Probabilities:
        return Probabilities(self.fst, self._graph, 0.0, self._threads)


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
