"""Scoring strings with a machine that offers no choice, such as an n-gram model with failure arcs.

There is one path, so there is nothing to search. Arcs are found in a hash table, and several strings are
walked in turn, so that the cache misses of one overlap those of the others.
"""

from typing import Any, NamedTuple

import numpy as np

from fstcore.arrays import Array
from fstcore.backend import Cascade
from fstcore.jit import inline, kernel, signed
from fstcore_cpu.vectors import prefetch

_HASHED_ARC = np.dtype([("key", "i8"), ("target", "i4"), ("cost", "f4")])
_FAILURE = np.dtype([("target", "i4"), ("cost", "f4")])
WALKERS = 16


class Walkable(NamedTuple):
    table: Array
    failures: Array  # of each state; with none, the target is -1
    words: Array  # the memory of those two, for prefetching
    failure_words: Array
    stop_costs: Array
    start: int


def walkable(cascade: Cascade) -> Walkable | None:
    """Return the machine for walking, or None if it may offer a choice."""
    if cascade.needs != ("failure arcs",):
        return None
    (stage,) = cascade.stages
    fst, failures = stage.fst, np.full(stage.fst.num_states, np.array((-1, 0), _FAILURE))
    if fst.num_epsilons and fst.failure != 0:
        return None
    arcs = fst.arcs_reading(fst.failure or 0)
    failures["target"][fst.source[arcs]] = fst.target[arcs]
    failures["cost"][fst.source[arcs]] = fst.cost[arcs]
    table = np.zeros(2 << fst.num_arcs.bit_length(), _HASHED_ARC)
    if not _hash_arcs(fst.offsets, stage.failure_slot, fst.source, fst.target, fst.cost, table):
        return None
    return Walkable(table, failures, table.view(np.int64), failures.view(np.int64), fst.stop_costs, fst.start)


@inline
def _place(table: Array, key: int) -> Any:
    return (np.uint64(key) * np.uint64(0x9E3779B97F4A7C15)) >> np.uint64(32) & np.uint64(len(table) - 1)


@inline
def _find(table: Array, key: int) -> Any:
    """Return the place of a key, or the empty one where it belongs."""
    at = _place(table, key)
    while table[at].key != key and table[at].key != 0:
        at = (at + np.uint64(1)) & np.uint64(len(table) - 1)
    return at


@inline
def _key(state: Any, slot: Any) -> int:
    return signed(slot + 1) << 32 | signed(state)


@kernel
def _hash_arcs(
    offsets: Array, failure_slot: int, source: Array, target: Array, cost: Array, table: Array
) -> bool:
    for slot in range(len(offsets) - 1):
        for k in range(offsets[slot], offsets[slot + 1] if slot != failure_slot else 0):
            if cost[k] < np.inf:
                place = table[_find(table, _key(source[k], slot))]
                if place.key:
                    return False
                place.key, place.target, place.cost = _key(source[k], slot), target[k], cost[k]
    return True


@kernel
def walk(machine: Walkable, starts: Array, rows: Array, costs: Array, reached: Array, walkers: Array) -> None:
    """A walker is an input, its next step and its state. In a turn it takes one arc, or one failure arc."""
    table, taken, going = machine.table, 0, 0
    while going or taken < len(costs):
        while going < WALKERS and taken < len(costs):
            walkers[going, 0] = taken
            walkers[going, 1] = starts[taken]
            walkers[going, 2] = machine.start
            costs[taken] = 0.0
            going, taken = going + 1, taken + 1
        for w in range(going - 1, -1, -1):
            i, step, state = walkers[w, 0], walkers[w, 1], walkers[w, 2]
            ended = step == starts[i + 1]
            at = np.uint64(0) if ended else _find(table, _key(state, rows[step]))
            if ended and machine.stop_costs[state] < np.inf:
                cost, state = machine.stop_costs[state], -1
            elif not ended and table[at].key:
                arc = table[at]
                cost, state, step = np.float64(arc.cost), signed(arc.target), step + 1
            else:
                cost = np.float64(machine.failures[state].cost)
                state = signed(machine.failures[state].target)
                cost = cost if state >= 0 else np.inf
            costs[i] += cost
            if state < 0:
                reached[i], going = step - starts[i], going - 1
                walkers[w, 0], walkers[w, 1], walkers[w, 2] = (
                    walkers[going, 0],
                    walkers[going, 1],
                    walkers[going, 2],
                )
                continue
            walkers[w, 1], walkers[w, 2] = step, state
            prefetch(machine.failure_words, state)
            if step < starts[i + 1]:
                prefetch(machine.words, 2 * signed(_place(table, _key(state, rows[step]))))
