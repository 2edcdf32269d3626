"""A machine as sweeps read it: groups of arcs that share a label and a target."""

from typing import NamedTuple

import numpy as np

from fstcore.arrays import Array, frozen, stable_order
from fstcore.backend import Epsilons
from fstcore.fst import Fst
from fstcore_cpu.steps import unsigned


class DenseFst(NamedTuple):
    """Weights are costs or probabilities, as the kernel needs."""

    source: Array  # of each arc
    weight: Array
    starts: Array  # of each group's arcs
    target: Array  # of each group
    of_slot: Array  # slot s has the groups of_slot[s]:of_slot[s + 1]
    first: Array  # of those, this process sweeps first[s]:last[s]
    last: Array
    epsilons: Array  # their groups, in an order in which each source is complete before it is read
    start: int
    final_states: Array
    final_weights: Array
    slot: Array = unsigned(np.zeros(0))  # of each group, if they stand by target and not by slot


def build_graph(fst: Fst, epsilons: Epsilons) -> DenseFst:
    starts, target, of_slot = fst.groups
    order = stable_order(epsilons.rank[target[: of_slot[1] if fst.num_epsilons else 0]])
    groups = (starts.view(np.uint64), unsigned(target), of_slot, of_slot[:-1], of_slot[1:])
    finals = unsigned(fst.final_states), frozen(fst.final_costs, np.float64)
    return DenseFst(unsigned(fst.source), fst.cost, *groups, frozen(order, np.int64), fst.start, *finals)
