"""The arcs of a machine by the state that they leave, for a search in either direction."""

from typing import Any, NamedTuple

import numpy as np

from fstcore.arrays import Array, frozen, owners
from fstcore.backend import Epsilons
from fstcore.backend.lattice import EPSILON
from fstcore.fst import Fst
from fstcore.jit import Index, inline, kernel, signed
from fstcore_cpu.steps import SetArrays, unsigned

#: Label look-ahead: a state has a bit for each slot, modulo END, that it can read after epsilons. It has bit
#: END if a final state lies within those epsilons.
END = 255
#: In place of a bit, for a step that does not look ahead.
ANYTHING = 256
#: In place of a link's entry, beside EPSILON: an epsilon within a cycle, or an update of a cycle's closure.
IN_CYCLE, UPDATE = EPSILON - 1, EPSILON - 2
NO_LOOK_AHEAD = np.zeros((0, 0), np.uint8)

_LONGEST_RUN = 8  # negative epsilons are followed this far, to bound what they can take off a cost

ARC = np.dtype([("slot", "u4"), ("target", "u4"), ("cost", "f4"), ("number", "u4")], align=True)
STATE = np.dtype([("first", "u4"), ("reading", "u4"), ("rank", "u4"), ("cycle", "i4")], align=True)


class ArcIndex(NamedTuple):
    """Arcs by source. State q has the epsilons arcs[first:reading], and then its other arcs by slot."""

    states: Array
    arcs: Array
    ahead: Array  # look-ahead bit b of state q is ahead[b // 8, q] >> b % 8; empty without look-ahead
    complete: bool  # if not, `arcs` has only the epsilons
    offsets: Array  # the machine's own arrays, for steps that scan a label
    source: Array
    target: Array
    cost: Array
    num_epsilons: int
    first_states: Array
    first_costs: Array
    final_cost_of: Array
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


@inline
def leads_to(ahead: Array, state: Index, bit: int) -> Any:
    """Tell whether a state has a look-ahead bit, and so may be able to read what comes next."""
    return bit == ANYTHING or (ahead[np.uint64(bit >> 3), np.uint64(state)] >> (bit & 7)) & 1 != 0


@inline
def look_ahead_bit(sets: SetArrays, row: int) -> int:
    """Return the bit that a state needs to read a row, or the end of the input for row -1."""
    if row < 0:
        return END
    has_one_label = sets.starts[row + 1] == sets.starts[row] + 1
    return signed(sets.slot[sets.starts[row]]) % END if has_one_label else ANYTHING


def arcs_by_source(fst: Fst, backward: bool, free: Array, slots: int) -> tuple[Array, Array]:
    """Return `ArcIndex.states` and `ArcIndex.arcs` for the first `slots`. Those in `free` read nothing."""
    source, target = (fst.target, fst.source) if backward else (fst.source, fst.target)
    states, arcs = np.zeros(fst.num_states + 1, STATE), np.empty(fst.offsets[slots], ARC)
    offsets = fst.offsets[: slots + 1]
    size = _sort_by_source(offsets, free, unsigned(source), unsigned(target), fst.cost, states, arcs)
    return states, arcs[:size]


@kernel
def _sort_by_source(
    offsets: Array, free: Array, source: Array, target: Array, cost: Array, states: Array, arcs: Array
) -> int:
    """Sort arcs by source, filling each state's range from its end so that its epsilons come first."""
    for k in range(offsets[-1]):
        states[source[k]].first += cost[k] < np.inf
    size = 0
    for state in range(len(states)):
        size = states[state].first = size + states[state].first
    for placing_free in range(2):
        for state in range(len(states) if placing_free else 0):
            states[state].reading = states[state].first
        for slot in range(len(offsets) - 2, -1, -1):
            if free[slot] != placing_free:
                continue
            for k in range(offsets[slot + 1] - 1, offsets[slot] - 1, -1):
                if cost[k] < np.inf:
                    states[source[k]].first -= 1
                    arc = arcs[states[source[k]].first]
                    arc.slot, arc.target, arc.cost, arc.number = slot, target[k], cost[k], k
    return size


def look_ahead_bits(states: Array, arcs: Array, final_cost_of: Array) -> Array:
    """Return `ArcIndex.ahead`, for arcs from `arcs_by_source`."""
    count, free = len(final_cost_of), int((states["reading"].astype(np.int64) - states["first"]).sum())
    ahead = np.empty((ANYTHING // 8, count), np.uint8)
    bits, seen = np.zeros((count, ANYTHING // 64), np.uint64), np.zeros(count, np.uint8)
    _fill_bits(states, arcs, final_cost_of, bits, seen, np.empty(count + free, np.int64), ahead)
    return ahead


@kernel
def _fill_bits(
    states: Array, arcs: Array, final_cost_of: Array, bits: Array, seen: Array, stack: Array, ahead: Array
) -> None:
    """Give each state its own bits, and by a depth-first search those that its epsilons lead to.

    `seen` is 1 for an open state and 2 for a finished one. If there is a cycle, this repeats until stable.
    """
    one = np.uint64(1)
    for state in range(len(bits)):
        for k in range(states[state].reading, states[state + 1].first):
            bit = np.uint64(arcs[k].slot % END)
            bits[state, bit >> np.uint64(6)] |= one << (bit & np.uint64(63))
        if final_cost_of[state] < np.inf:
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


def build_index(fst: Fst, epsilons: Epsilons, backward: bool, complete: bool) -> ArcIndex:
    source, target = (fst.target, fst.source) if backward else (fst.source, fst.target)
    starting = np.full(fst.num_states, np.inf)
    starting[fst.start] = 0.0
    first_costs, final_cost_of = (fst.final_cost_of, starting) if backward else (starting, fst.final_cost_of)
    slots = len(fst.labels) if complete else int(fst.num_epsilons > 0)
    states, arcs = arcs_by_source(fst, backward, fst.labels == 0, slots)
    states["rank"][:-1] = fst.num_states - 1 - epsilons.rank if backward else epsilons.rank
    states["cycle"][:-1] = epsilons.cycle_of
    first = np.flatnonzero(first_costs < np.inf)
    arrays = (fst.offsets, unsigned(source), unsigned(target), fst.cost)
    ends = (unsigned(first), frozen(first_costs[first]), frozen(final_cost_of))
    gains = _epsilon_gains(fst)
    return ArcIndex(states, arcs, NO_LOOK_AHEAD, complete, *arrays, fst.num_epsilons, *ends, *gains)


def _epsilon_gains(fst: Fst) -> tuple[float, Array]:
    """Return `ArcIndex.epsilon_gain` and `ArcIndex.gains`."""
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
