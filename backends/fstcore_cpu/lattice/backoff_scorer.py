"""Scoring strings with a machine that offers no choice, such as an n-gram model with failure arcs.

There is one path, so there is nothing to search. Arcs are found in a hash table, and several strings are
walked in turn, so that the cache misses of one overlap those of the others.
"""

from typing import Any, NamedTuple

import numpy as np

from fstcore.arrays import Array
from fstcore.backend import Batch, Cascade, Request, Totals
from fstcore.hints import prefetch
from fstcore.jit import Index, inline, kernel, signed
from fstcore_cpu.interrupts import must_stop
from fstcore_cpu.outcome import Outcome, Part, over_spans
from fstcore_cpu.plan import CpuPlan
from fstcore_cpu.workers import Worker, Workers

_HASHED_ARC = np.dtype([("key", "i8"), ("target", "i4"), ("cost", "f4")])
_FAILURE = np.dtype([("target", "i4"), ("cost", "f4")])
_WALKERS = 16


class DeterministicFst(NamedTuple):
    table: Array
    failures: Array  # of each state; with none, the target is -1
    words: Array  # the memory of those two, for prefetching
    failure_words: Array
    final_cost_of: Array
    start: int


class BackoffScorer:
    def __init__(self, cascade: Cascade, workers: Workers) -> None:
        self._machine, self._workers = _deterministic(cascade), workers

    def run(self, plan: CpuPlan, request: Request, batch: Batch) -> Outcome:
        """Return the total of each string, or leave them all if the machine is not deterministic."""
        if (machine := self._machine) is None:
            return Outcome([], np.arange(len(batch)))

        def score_span(worker: Worker, first: int, last: int, batch: Batch) -> list[Part]:
            totals, walkers = Totals.blank(last - first), np.empty((_WALKERS, 3), np.int64)
            _score(machine, batch.starts[first:], batch.rows, totals, walkers, worker.control)
            return [(slice(first, last), totals)]

        return Outcome(over_spans(score_span, self._workers, plan, batch, None))


def _deterministic(cascade: Cascade) -> DeterministicFst | None:
    """Return a machine with failure arcs in hashed form, or None if it may offer a choice."""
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
    as_words = table.view(np.int64), failures.view(np.int64)
    return DeterministicFst(table, failures, *as_words, fst.final_cost_of, fst.start)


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
def _key(state: Index, slot: Index) -> int:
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
def _score(
    machine: DeterministicFst, starts: Array, rows: Array, totals: Totals, walkers: Array, control: Array
) -> None:
    """Fill `totals`. A walker is an input, its next step and its state, and takes one arc in each turn."""
    costs, reached = totals
    table, taken, going = machine.table, 0, 0
    while (going or taken < len(costs)) and not must_stop(control, 30 * going):
        while going < _WALKERS and taken < len(costs):
            walkers[going, 0] = taken
            walkers[going, 1] = starts[taken]
            walkers[going, 2] = machine.start
            costs[taken] = 0.0
            going, taken = going + 1, taken + 1
        for w in range(going - 1, -1, -1):
            i, step, state = walkers[w, 0], walkers[w, 1], walkers[w, 2]
            ended = step == starts[i + 1]
            at = np.uint64(0) if ended else _find(table, _key(state, rows[step]))
            if ended and machine.final_cost_of[state] < np.inf:
                cost, state = machine.final_cost_of[state], -1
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
                for field in range(3):
                    walkers[w, field] = walkers[going, field]
                continue
            walkers[w, 1], walkers[w, 2] = step, state
            prefetch(machine.failure_words, state)
            if step < starts[i + 1]:
                prefetch(machine.words, 2 * signed(_place(table, _key(state, rows[step]))))
