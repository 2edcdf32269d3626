"""The arcs of a machine by the state that they leave, for a search in either direction."""

from typing import NamedTuple

import numpy as np

from fstcore.arrays import Array, frozen, owners
from fstcore.backend import Epsilons
from fstcore.fst import Fst
from fstcore.jit import kernel
from fstcore_cpu.steps import unsigned

#: A state has a bit for each slot modulo END that it can read after epsilons, and bit END if it can stop.
END = 255
#: In place of a bit, for steps that look no further.
ANYTHING = 256
NO_LOOK_AHEAD = np.zeros((0, 0), np.uint8)

_LONGEST_RUN = 8  # of epsilons whose gain is worked out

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
    epsilon_gain: float  # the most that a run of epsilons can take off a cost
    gains: Array  # a bit for each state, set if such a run from there may take off anything


class Cycles(NamedTuple):
    """Epsilon cycles, with the updates of `Closures` in the order of the search."""

    member_starts: Array
    members: Array
    endless: Array
    starts: Array
    source: Array
    target: Array
    cost: Array


def arcs_by_source(fst: Fst, backward: bool, free: Array, slots: int) -> tuple[Array, Array]:
    """Return `Index.states` and `Index.arcs` for the first `slots`. Those marked `free` read nothing."""
    source, target = (fst.target, fst.source) if backward else (fst.source, fst.target)
    states, arcs = np.zeros(fst.num_states + 1, STATE), np.empty(fst.offsets[slots], ARC)
    size = _sort_by_source(
        fst.offsets[: slots + 1], free, unsigned(source), unsigned(target), fst.cost, states, arcs
    )
    return states, arcs[:size]


@kernel
def _sort_by_source(
    offsets: Array, free: Array, source: Array, target: Array, cost: Array, states: Array, arcs: Array
) -> int:
    """Count each state's arcs, and then place them from the last: those that read, and then the free ones."""
    for k in range(offsets[-1]):
        states[source[k]].first += cost[k] < np.inf
    size = 0
    for state in range(len(states)):
        size = states[state].first = size + states[state].first
    for placing_free in range(2):
        for state in range(len(states) if placing_free else 0):
            states[state].reading = states[state].first
        for slot in range(len(offsets) - 2, -1, -1):
            for k in range(
                offsets[slot + 1] - 1, offsets[slot] - 1 if free[slot] == placing_free else offsets[-1], -1
            ):
                if cost[k] < np.inf:
                    states[source[k]].first -= 1
                    arc = arcs[states[source[k]].first]
                    arc.slot, arc.target, arc.cost, arc.number = slot, target[k], cost[k], k
    return size


def look_ahead_bits(states: Array, arcs: Array, stop_costs: Array) -> Array:
    """Return `Index.ahead`, for arcs from `arcs_by_source`."""
    count, free = len(stop_costs), int((states["reading"].astype(np.int64) - states["first"]).sum())
    ahead = np.empty((ANYTHING // 8, count), np.uint8)
    scratch = (
        np.zeros((count, ANYTHING // 64), np.uint64),
        np.zeros(count, np.uint8),
        np.empty(count + free, np.int64),
    )
    _fill_bits(states, arcs, stop_costs, *scratch, ahead)
    return ahead


@kernel
def _fill_bits(
    states: Array, arcs: Array, stop_costs: Array, bits: Array, seen: Array, stack: Array, ahead: Array
) -> None:
    """A state inherits the bits of those that its free arcs lead to. Only a cycle needs a second round."""
    one = np.uint64(1)
    for state in range(len(bits)):
        for k in range(states[state].reading, states[state + 1].first):
            bit = np.uint64(arcs[k].slot % END)
            bits[state, bit >> np.uint64(6)] |= one << (bit & np.uint64(63))
        if stop_costs[state] < np.inf:
            bits[state, END >> 6] |= one << np.uint64(END & 63)
    cyclic = changed = True
    while cyclic and changed:
        cyclic = changed = False
        for root in range(len(bits)):
            stack[0], height = root, 1
            while height:
                state = stack[height - 1]
                if seen[state] == 0:
                    seen[state] = 1
                    for k in range(states[state].first, states[state].reading):
                        cyclic |= seen[arcs[k].target] == 1
                        if seen[arcs[k].target] == 0:
                            stack[height], height = arcs[k].target, height + 1
                    continue
                for k in range(states[state].first, states[state].reading if seen[state] == 1 else 0):
                    for word in range(bits.shape[1]):
                        changed |= (bits[arcs[k].target, word] & ~bits[state, word]) != 0
                        bits[state, word] |= bits[arcs[k].target, word]
                seen[state], height = 2, height - 1
        for state in range(len(bits)):
            seen[state] = 0
    for state in range(len(bits)):
        for row in range(len(ahead)):
            ahead[row, state] = bits[state, row >> 3] >> np.uint64(8 * (row & 7))


def build_index(fst: Fst, epsilons: Epsilons, backward: bool, complete: bool) -> Index:
    source, target = (fst.target, fst.source) if backward else (fst.source, fst.target)
    starting = np.full(fst.num_states, np.inf)
    starting[fst.start] = 0.0
    first_costs, stop_costs = (fst.stop_costs, starting) if backward else (starting, fst.stop_costs)
    slots = len(fst.labels) if complete else int(fst.num_epsilons > 0)
    states, arcs = arcs_by_source(fst, backward, fst.labels == 0, slots)
    states["rank"][:-1] = fst.num_states - 1 - epsilons.rank if backward else epsilons.rank
    states["cycle"][:-1] = epsilons.cycle_of
    first = np.flatnonzero(first_costs < np.inf)
    arrays = (fst.offsets, unsigned(source), unsigned(target), fst.cost)
    ends = (unsigned(first), frozen(first_costs[first]), frozen(stop_costs))
    return Index(
        states,
        arcs,
        NO_LOOK_AHEAD,
        complete,
        *arrays,
        fst.num_epsilons,
        *ends,
        *_epsilon_gains(fst),
    )


def _epsilon_gains(fst: Fst) -> tuple[float, Array]:
    source, target, cost = (each[: fst.num_epsilons] for each in (fst.source, fst.target, fst.cost))
    least = np.zeros(fst.num_states)
    for _ in range(_LONGEST_RUN):
        through = cost + least[target]
        if not (better := through < least[source]).any():
            return -float(least.min()), np.packbits(least < 0, bitorder="little")
        np.minimum.at(least, source[better], through[better])
    return np.inf, np.full(fst.num_states // 8 + 1, 255, np.uint8)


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
