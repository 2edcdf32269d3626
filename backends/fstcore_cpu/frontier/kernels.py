"""The frontier search: exact, in float64 costs, and in time that follows the live states."""

import math
from typing import Any, NamedTuple

import numpy as np

from fstcore.arrays import Array
from fstcore.jit import inline, kernel
from fstcore_cpu.frontier.closure import follow_epsilons, leads_to
from fstcore_cpu.frontier.index import ANYTHING, END, Cycles, Index
from fstcore_cpu.frontier.lattice import INSIDE, UPDATE, Lattice, arrive, log_add, node_for
from fstcore_cpu.steps import Sets
from fstcore_cpu.vectors import is_set


class Pruning(NamedTuple):
    beam: float
    max_active: int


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
    lattice: Lattice,
    first: int,
    last: int,
    pruning: Pruning | None,
    best: Any,
    counts: Any,
) -> int:
    """Decode inputs first:last. Return the first one that did not fit in the arrays, or `last`."""
    tally = lattice.tally[0]
    tally.written = 0
    for i in range(first, last):
        rows = job.rows[job.starts[i] : job.starts[i + 1]]
        keep = best is not None or counts is not None or len(lattice.positions) > 0
        job.reached[i] = _read(index, cycles, sets, job, rows, lattice, keep, pruning, best)
        if job.reached[i] < 0:
            return i
        job.costs[i], ending = _finish(index, lattice, best)
        if not math.isfinite(job.costs[i]):
            continue
        if best is not None and not _trace(lattice, ending, job, i):
            return i
        if counts is not None:
            if tally.edges > len(lattice.edges):
                return i
            _count(index, cycles, sets, lattice, job.costs[i], counts)
    return last


@inline
def _read(
    index: Index,
    cycles: Cycles | None,
    sets: Sets,
    job: Job,
    rows: Array,
    lattice: Lattice,
    keep: bool,
    pruning: Pruning | None,
    best: Any,
) -> int:
    """Build the nodes of every position. Return how many steps some path reads, or -1 for want of room."""
    tally, num_states = lattice.tally[0], len(lattice.node_of)
    tally.first = tally.count = tally.waiting = tally.edges = 0
    reached = 0
    for t in range(len(rows) + 1):
        bit = ANYTHING
        if job.look_ahead and t == len(rows):
            bit = END
        elif job.look_ahead and sets.starts[rows[t] + 1] == sets.starts[rows[t]] + 1:
            bit = sets.slot[sets.starts[rows[t]]] % END
        first, last = tally.first, tally.count
        tally.first = tally.count = last if keep else t % 2 * num_states
        if tally.count + num_states > len(lattice.nodes) or is_set(job.stop):
            return -1
        if t < len(lattice.positions):
            lattice.positions[t] = tally.first
        if t == 0:
            for k in range(len(index.first_states)):
                lattice.nodes[node_for(index, lattice, index.first_states[k])].cost = index.first_costs[k]
        elif first < last:
            cutoff = np.inf if pruning is None else _cutoff(lattice, first, last, pruning)
            reached += _step(index, sets, rows[t - 1], lattice, first, last, cutoff, bit, best)
        follow_epsilons(index, cycles, lattice, bit, best)
    return reached


@inline
def _step(
    index: Index,
    sets: Sets,
    row: int,
    lattice: Lattice,
    first: int,
    last: int,
    cutoff: float,
    bit: int,
    best: Any,
) -> bool:
    """Read one set of labels from the nodes first:last, and tell whether any arc did."""
    begin, end = sets.starts[row], sets.starts[row + 1]
    label_arcs, read = 0, False
    for entry in range(begin, end):
        lattice.entry_of[sets.slot[entry]] = entry
        label_arcs += index.offsets[sets.slot[entry] + 1] - index.offsets[sets.slot[entry]]

    if label_arcs <= last - first or not index.complete:
        # Scan the labels' arcs. New nodes overwrite `node_of`, so the old ones are looked up in `queue`.
        for node in range(first, last):
            lattice.queue[lattice.nodes[node].state] = node - first
        for entry in range(begin, end):
            for k in range(index.offsets[sets.slot[entry]], index.offsets[sets.slot[entry] + 1]):
                node = first + lattice.queue[index.source[k]]
                if node < last and lattice.nodes[node].state == index.source[k]:
                    cost = lattice.nodes[node].cost + index.cost[k] + sets.weight[entry]
                    if cost < np.inf and lattice.nodes[node].cost <= cutoff:
                        read = True
                        if leads_to(index, index.target[k], bit):
                            arrive(index, lattice, node, index.target[k], cost, k, entry, best)
        return read

    lowest, highest = sets.slot[begin], sets.slot[end - 1]
    for node in range(first, last):
        state, before = lattice.nodes[node].state, lattice.nodes[node].cost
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
            entry = lattice.entry_of[arc.slot]
            if begin <= entry < end and sets.slot[entry] == arc.slot and sets.weight[entry] < np.inf:
                read = True
                if leads_to(index, arc.target, bit):
                    cost = before + arc.cost + sets.weight[entry]
                    arrive(index, lattice, node, arc.target, cost, arc.number, entry, best)
    return read


@inline
def _cutoff(lattice: Lattice, first: int, last: int, pruning: Pruning) -> float:
    """Return the highest cost that pruning keeps. The cost of a given rank is found by quickselect."""
    costs, lowest = lattice.costs, np.inf
    for node in range(first, last):
        cost = costs[node - first] = lattice.nodes[node].cost
        if -np.inf < cost < lowest:
            lowest = cost
    low, high, wanted = 0, last - first - 1, pruning.max_active - 1
    if wanted >= high:
        return lowest + pruning.beam
    while low < high:
        pivot, left, right = costs[wanted], low, high
        while left <= right:
            while costs[left] < pivot:
                left += 1
            while costs[right] > pivot:
                right -= 1
            if left <= right:
                costs[left], costs[right] = costs[right], costs[left]
                left, right = left + 1, right - 1
        low, high = left if right < wanted else low, right if wanted < left else high
    return min(costs[wanted], lowest + pruning.beam)


@inline
def _finish(index: Index, lattice: Lattice, best: Any) -> tuple[float, int]:
    """Return the input's cost, and the node where its best path ends."""
    total, ending, nodes = np.inf, -1, lattice.nodes
    for node in range(lattice.tally[0].first, lattice.tally[0].count):
        cost = nodes[node].cost + index.stop_costs[nodes[node].state]
        if not cost < np.inf:
            continue
        if best is None:
            total = log_add(total, cost)
        elif cost < total or (cost == total and nodes[node].state < nodes[ending].state):
            total, ending = cost, node
    return total, ending


@inline
def _trace(lattice: Lattice, ending: int, job: Job, i: int) -> bool:
    tally, size, node = lattice.tally[0], 0, ending
    while lattice.nodes[node].previous >= 0:
        size, node = size + 1, lattice.nodes[node].previous
    if tally.written + size > len(job.path_arcs):
        return False
    for at in range(tally.written + size - 1, tally.written - 1, -1):
        job.path_arcs[at], ending = lattice.nodes[ending].arc, lattice.nodes[ending].previous
    job.path_sizes[i] = size
    tally.written += size
    return True


@inline
def _count(
    index: Index, cycles: Cycles | None, sets: Sets, lattice: Lattice, total: float, counts: Any
) -> None:
    """Walk the edges backward, finding each node's beta and adding each arc's posterior."""
    arc_counts, final_counts, entry_counts, beta = counts
    nodes, tally = lattice.nodes, lattice.tally[0]
    for node in range(tally.count):
        beta[node] = index.stop_costs[nodes[node].state] if node >= tally.first else np.inf
        if beta[node] < np.inf:
            final_counts[nodes[node].state] += math.exp(total - nodes[node].cost - beta[node])
    for k in range(tally.edges - 1, -1, -1):
        edge = lattice.edges[k]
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
