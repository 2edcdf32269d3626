"""The frontier search: exact, in float64 costs, and in time that follows the live states."""

import math
from typing import Any, NamedTuple

import numpy as np

from fstcore.arrays import Array
from fstcore.jit import inline, kernel
from fstcore.limits import MAX_STATES
from fstcore_cpu.frontier.closure import follow_epsilons, leads_to
from fstcore_cpu.frontier.index import ANYTHING, END, Cycles, Index
from fstcore_cpu.frontier.tokens import INSIDE, UPDATE, Tokens, arrive, log_add, node_for
from fstcore_cpu.pruning import Pruning, cutoff_among
from fstcore_cpu.steps import Sets
from fstcore_cpu.vectors import is_set

# How much wider than the last position needed the next is made, and what rounding could hide of a cost.
_SLACK, _ROUNDING = 2.0, 1e-6


class Job(NamedTuple):
    """Inputs, and the places for their results."""

    starts: Array
    rows: Array
    look_ahead: bool
    costs: Array
    reached: Array
    path_sizes: Array
    path_arcs: Array
    stop: Array


@kernel
def search(
    index: Index,
    cycles: Cycles | None,
    sets: Sets,
    job: Job,
    tokens: Tokens,
    first: int,
    last: int,
    pruning: Pruning | None,
    best: Any,
    counts: Any,
) -> int:
    """Decode inputs first:last. Return the first one that did not fit in the arrays, or `last`."""
    tally = tokens.tally[0]
    tally.written = 0
    for i in range(first, last):
        rows = job.rows[job.starts[i] : job.starts[i + 1]]
        keep = best is not None or counts is not None or len(tokens.positions) > 0
        job.reached[i] = _read(index, cycles, sets, job, rows, tokens, keep, pruning, best)
        if job.reached[i] < 0:
            return i
        job.costs[i], ending = finish(index, tokens, best)
        if not math.isfinite(job.costs[i]):
            continue
        if best is not None and not _trace(tokens, ending, job, i):
            return i
        if counts is not None:
            if tally.edges > len(tokens.edges):
                return i
            _count(index, cycles, sets, tokens, job.costs[i], counts)
    return last


@inline
def _read(
    index: Index,
    cycles: Cycles | None,
    sets: Sets,
    job: Job,
    rows: Array,
    tokens: Tokens,
    keep: bool,
    pruning: Pruning | None,
    best: Any,
) -> int:
    """Build the nodes of every position. Return how many steps some path reads, or -1 for want of room."""
    tally, num_states = tokens.tally[0], len(tokens.node_of)
    begin_input(tokens)
    reached = 0
    for t in range(len(rows) + 1):
        first = tally.count if keep else t % 2 * num_states
        if first + num_states > min(len(tokens.nodes), MAX_STATES) or is_set(job.stop):
            return -1
        if t < len(tokens.positions):
            tokens.positions[t] = first
        steps = (rows[t - 1] if t else -1), (rows[t] if t < len(rows) else -1)
        reached += advance(index, cycles, sets, steps, job.look_ahead, first, tokens, pruning, best)
    return reached


@inline
def begin_input(tokens: Tokens) -> None:
    tally = tokens.tally[0]
    tally.first = tally.count = tally.waiting = tally.edges = tally.best = 0
    tally.cutoff, tally.width = np.inf, 0.0


@inline
def advance(
    index: Index,
    cycles: Cycles | None,
    sets: Sets,
    steps: tuple[int, int],
    look_ahead: bool,
    first: int,
    tokens: Tokens,
    pruning: Pruning | None,
    best: Any,
) -> bool:
    """Make the nodes of the next position, from `first` on, and tell whether any arc read its step.

    `steps` has the row that leads there and the one that follows; -1 is the start or the end of the input.

    With pruning, a search for best paths does not even make the nodes that arrive far behind the best. If one
    of those might have gone on, it makes the position again, so the result is that of making them all.
    """
    (row, following), tally, bit, read = steps, tokens.tally[0], ANYTHING, False
    if look_ahead and following < 0:
        bit = END
    elif look_ahead and sets.starts[following + 1] == sets.starts[following] + 1:
        bit = sets.slot[sets.starts[following]] % END
    old, width = (tally.first, tally.count), np.inf
    if pruning is not None and best is not None and following >= 0 and bit == ANYTHING:
        width = max(tally.width, pruning.beam + 2 * _ROUNDING)
    while True:
        tally.first = tally.count = first
        ceiling = np.inf
        if row < 0:
            for k in range(len(index.first_states)):
                tokens.nodes[node_for(index, tokens, index.first_states[k])].cost = index.first_costs[k]
        elif old[0] < old[1]:
            read, ceiling = _step(index, sets, row, tokens, old, width, bit, best)
        follow_epsilons(index, cycles, tokens, bit, best)
        if pruning is None:
            return read
        if following < 0 or tally.count == first:
            return read
        cutoff = _cutoff(tokens, pruning)
        behind = cutoff - tokens.nodes[tally.best].cost
        if cutoff <= ceiling:
            tally.cutoff = cutoff
            tally.width = behind + _SLACK if behind > pruning.beam + _ROUNDING else 0.0
            return read
        width = max(behind, width) + _SLACK if behind < np.inf else 2 * width + _SLACK


@inline
def _step(
    index: Index,
    sets: Sets,
    row: int,
    tokens: Tokens,
    old: tuple[int, int],
    width: float,
    bit: int,
    best: Any,
) -> tuple[bool, float]:
    """Read one set of labels from the `old` nodes, and tell whether any arc did.

    Also return a cost up to which no node is missing: inf if no arrival was dropped.
    """
    (first, last), begin, end, cutoff = old, sets.starts[row], sets.starts[row + 1], tokens.tally[0].cutoff
    if index.complete and end - begin > 1 and sets.slot[end - 1] - sets.slot[begin] == end - 1 - begin:
        return _read_frame(index, sets, row, tokens, old, width, bit, best)
    return _read_some(index, sets, begin, end, tokens, first, last, cutoff, bit, best), np.inf


@inline
def _read_frame(
    index: Index,
    sets: Sets,
    row: int,
    tokens: Tokens,
    old: tuple[int, int],
    width: float,
    bit: int,
    best: Any,
) -> tuple[bool, float]:
    """Read a row whose slots run without a gap. The best node goes first, to set a tight ceiling."""
    tally, begin, size = tokens.tally[0], sets.starts[row], np.uint32(sets.starts[row + 1] - sets.starts[row])
    weights, lowest, cutoff = sets.weight[begin:], sets.slot[begin], tally.cutoff
    leader = tally.best if width < np.inf and old[0] <= tally.best < old[1] else old[0]
    ceiling, read, dropped = np.inf, False, False
    for turn in range(old[0], old[1]):
        node = leader if turn == old[0] else old[0] if turn == leader else turn
        state, before = tokens.nodes[np.uint64(node)].state, tokens.nodes[np.uint64(node)].cost
        if before > cutoff:
            continue
        for k in range(index.states[state].reading, index.states[state + np.uint32(1)].first):
            arc = index.arcs[k]
            at = np.uint32(arc.slot - lowest)
            if at >= size:
                continue
            cost = before + arc.cost + weights[at]
            if cost > ceiling and (cost > ceiling + index.epsilon_gain or not _may_gain(index, arc.target)):
                dropped = True
            elif weights[at] < np.inf:
                read = True
                if leads_to(index, arc.target, bit):
                    ceiling = min(ceiling, cost + width) if cost > -np.inf else ceiling
                    arrive(index, tokens, node, arc.target, cost, arc.number, begin + np.int64(at), best)
    return read, ceiling - _ROUNDING if dropped else np.inf


@inline
def _may_gain(index: Index, state: Any) -> Any:
    return index.gains[state >> np.uint32(3)] >> (state & np.uint32(7)) & 1


@inline
def _read_some(
    index: Index,
    sets: Sets,
    begin: int,
    end: int,
    tokens: Tokens,
    first: int,
    last: int,
    cutoff: float,
    bit: int,
    best: Any,
) -> bool:
    label_arcs, read = 0, False
    for entry in range(begin, end):
        tokens.entry_of[sets.slot[entry]] = entry
        label_arcs += index.offsets[sets.slot[entry] + 1] - index.offsets[sets.slot[entry]]

    if label_arcs <= last - first or not index.complete:
        # Scan the labels' arcs. New nodes overwrite `node_of`, so the old ones are looked up in `queue`.
        for node in range(first, last):
            tokens.queue[tokens.nodes[node].state] = node - first
        for entry in range(begin, end):
            for k in range(index.offsets[sets.slot[entry]], index.offsets[sets.slot[entry] + 1]):
                node = first + tokens.queue[index.source[k]]
                if node < last and tokens.nodes[node].state == index.source[k]:
                    cost = tokens.nodes[node].cost + index.cost[k] + sets.weight[entry]
                    if cost < np.inf and tokens.nodes[node].cost <= cutoff:
                        read = True
                        if leads_to(index, index.target[k], bit):
                            arrive(index, tokens, node, index.target[k], cost, k, entry, best)
        return read

    lowest, highest = sets.slot[begin], sets.slot[end - 1]
    for node in range(first, last):
        state, before = tokens.nodes[node].state, tokens.nodes[node].cost
        low, stop = np.int64(index.states[state].reading), np.int64(index.states[state + 1].first)
        size = stop - low if before <= cutoff else 0
        if not size:
            continue
        while size > 2:
            half = size >> 1
            low += half * (index.arcs[np.uint64(low + half - 1)].slot < lowest)
            size -= half
        for k in range(low, stop):
            arc = index.arcs[np.uint64(k)]
            if arc.slot > highest:
                break
            entry = tokens.entry_of[arc.slot]
            if begin <= entry < end and sets.slot[entry] == arc.slot and sets.weight[entry] < np.inf:
                read = True
                if leads_to(index, arc.target, bit):
                    cost = before + arc.cost + sets.weight[entry]
                    arrive(index, tokens, node, arc.target, cost, arc.number, entry, best)
    return read


@inline
def _cutoff(tokens: Tokens, pruning: Pruning) -> float:
    """Return the highest cost that pruning keeps at the newest position, and note its best node."""
    tally, lowest = tokens.tally[0], np.inf
    tally.best = tally.first
    for node in range(tally.first, tally.count):
        cost = tokens.costs[np.uint64(node - tally.first)] = tokens.nodes[np.uint64(node)].cost
        if cost < lowest:
            lowest, tally.best = cost, node
    return cutoff_among(tokens.costs[: tally.count - tally.first], pruning)


@inline
def finish(index: Index, tokens: Tokens, best: Any) -> tuple[float, int]:
    """Return the input's cost, and the node where its best path ends."""
    total, ending, nodes = np.inf, -1, tokens.nodes
    for node in range(tokens.tally[0].first, tokens.tally[0].count):
        cost = nodes[node].cost + index.stop_costs[nodes[node].state]
        if not cost < np.inf:
            continue
        if best is None:
            total = log_add(total, cost)
        elif cost < total or (cost == total and nodes[node].state < nodes[ending].state):
            total, ending = cost, node
    return total, ending


@inline
def _trace(tokens: Tokens, ending: int, job: Job, i: int) -> bool:
    tally, size, node = tokens.tally[0], 0, ending
    while tokens.nodes[node].previous >= 0:
        size, node = size + 1, tokens.nodes[node].previous
    if tally.written + size > len(job.path_arcs):
        return False
    for at in range(tally.written + size - 1, tally.written - 1, -1):
        job.path_arcs[at], ending = tokens.nodes[ending].arc, tokens.nodes[ending].previous
    job.path_sizes[i] = size
    tally.written += size
    return True


@inline
def _count(
    index: Index, cycles: Cycles | None, sets: Sets, tokens: Tokens, total: float, counts: Any
) -> None:
    """Walk the edges backward, finding each node's beta and adding each arc's posterior."""
    arc_counts, final_counts, entry_counts, beta = counts
    nodes, tally = tokens.nodes, tokens.tally[0]
    for node in range(tally.count):
        beta[node] = index.stop_costs[nodes[node].state] if node >= tally.first else np.inf
        if beta[node] < np.inf:
            final_counts[nodes[node].state] += math.exp(total - nodes[node].cost - beta[node])
    for k in range(tally.edges - 1, -1, -1):
        edge = tokens.edges[k]
        if beta[edge.target] == np.inf:
            continue
        if cycles is not None and edge.entry == UPDATE:
            cost = beta[edge.target] + cycles.cost[edge.arc]
            beta[edge.source] = cost if edge.source == edge.target else log_add(beta[edge.source], cost)
            continue
        cost = (
            beta[edge.target] + index.cost[edge.arc] + (sets.weight[edge.entry] if edge.entry >= 0 else 0.0)
        )
        posterior = math.exp(total - nodes[edge.source].cost - cost)
        arc_counts[edge.arc] += posterior
        if edge.entry >= 0:
            entry_counts[edge.entry] += posterior
        if edge.entry != INSIDE:
            beta[edge.source] = log_add(beta[edge.source], cost)
