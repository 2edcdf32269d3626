"""The arcs of a machine by the state that they leave, for a search in either direction."""

from typing import NamedTuple

import numpy as np

from fstcore.arrays import Array, frozen, owners, stable_order, starts_of
from fstcore.backend import Epsilons
from fstcore.fst import Fst
from fstcore.jit import for_size
from fstcore_cpu.steps import unsigned

#: A state has a bit for each slot modulo END that it can read after epsilons, and bit END if it can stop.
END = 255
#: One more bit is set for every state, for steps that look no further.
ANYTHING = 256

ARC = np.dtype([("slot", "u4"), ("target", "u4"), ("cost", "f4"), ("number", "u4")], align=True)
STATE = np.dtype([("first", "u4"), ("reading", "u4"), ("rank", "u4"), ("cycle", "i4")], align=True)


class Index(NamedTuple):
    """State q has the epsilons arcs[first:reading], and then its other arcs in increasing slot."""

    states: Array
    arcs: Array
    ahead: Array  # bit b of state q is ahead[b // 8, q] >> b % 8
    complete: bool  # otherwise only epsilons are indexed
    offsets: Array  # the machine's own arrays, for steps that scan a label
    source: Array
    target: Array
    cost: Array
    num_epsilons: int
    first_states: Array
    first_costs: Array
    stop_costs: Array


class Cycles(NamedTuple):
    """Epsilon cycles, with the updates of `Closures` in the order of the search."""

    member_starts: Array
    members: Array
    endless: Array
    starts: Array
    source: Array
    target: Array
    cost: Array


def build_index(fst: Fst, epsilons: Epsilons, backward: bool, complete: bool) -> Index:
    source, target = (fst.target, fst.source) if backward else (fst.source, fst.target)
    rank = fst.num_states - 1 - epsilons.rank if backward else epsilons.rank
    starting = np.full(fst.num_states, np.inf)
    starting[fst.start] = 0.0
    first_costs, stop_costs = (fst.stop_costs, starting) if backward else (starting, fst.stop_costs)

    numbers = np.flatnonzero(fst.cost < np.inf) if complete else epsilons.arcs
    numbers = numbers[stable_order(source[numbers])]
    arcs = np.empty(len(numbers), ARC)
    arcs["slot"] = owners(fst.offsets[: None if complete else 2])[numbers]
    arcs["target"], arcs["cost"], arcs["number"] = target[numbers], fst.cost[numbers], numbers
    states = np.zeros(fst.num_states + 1, STATE)
    states["first"] = starts_of(np.bincount(source[numbers], minlength=fst.num_states))
    states["reading"] = states["first"] + np.bincount(source[epsilons.arcs], minlength=len(states))
    states["rank"][:-1], states["cycle"][:-1] = rank, epsilons.cycle_of

    ahead = np.full((ANYTHING // 8 + 1, fst.num_states), 255, np.uint8)
    if complete:
        bits = np.zeros((fst.num_states, ANYTHING // 8), np.uint8)  # of each component
        reads = numbers >= fst.num_epsilons
        bit = arcs["slot"][reads] % END
        np.bitwise_or.at(bits, (rank[source[numbers[reads]]], bit >> 3), (1 << (bit & 7)).astype(np.uint8))
        bits[rank[stop_costs < np.inf], END >> 3] |= 1 << (END & 7)
        before, after = rank[source[epsilons.arcs]], rank[target[epsilons.arcs]]
        order = stable_order(before)[::-1]
        for_size(_inherit, 40 * len(order))(bits.view(np.uint64), before[order], after[order])
        ahead[:-1] = bits[rank].T

    first = np.flatnonzero(first_costs < np.inf)
    arrays = (fst.offsets, unsigned(source), unsigned(target), fst.cost)
    ends = (unsigned(first), frozen(first_costs[first]), frozen(stop_costs))
    return Index(states, arcs, ahead, complete, *arrays, fst.num_epsilons, *ends)


def _inherit(bits: Array, before: Array, after: Array) -> None:
    for k in range(len(before)):
        for word in range(bits.shape[1]):
            bits[before[k], word] |= bits[after[k], word]


def build_cycles(epsilons: Epsilons, best: bool, backward: bool) -> Cycles:
    members = frozen(epsilons.member_starts, np.int64), unsigned(epsilons.members)
    if best:  # best paths go round a cycle arc by arc, and need no updates
        none = unsigned(np.zeros(0))
        return Cycles(*members, epsilons.negative, frozen([], np.int64), none, none, frozen([], np.float64))
    starts, source, target, cost, endless = epsilons.sum_closures
    if backward:
        order = (starts[:-1] + starts[1:] - 1)[owners(starts)] - np.arange(len(cost))
        source, target, cost = target[order], source[order], cost[order]
    return Cycles(*members, endless, starts, unsigned(source), unsigned(target), frozen(cost))
