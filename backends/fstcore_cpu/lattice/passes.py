"""Passes over lattices: totals, counts, the total of one text, and the links within a beam."""

import math
from typing import Any, NamedTuple

import numpy as np

from fstcore.arrays import Array
from fstcore.backend.lattice import FINAL, OutputStrings, PathLists
from fstcore.indexes.epsilons import NEGATIVE
from fstcore.jit import inline, kernel
from fstcore_cpu.interrupts import must_stop
from fstcore_cpu.lattice.active_lattice import QUEUE
from fstcore_cpu.lattice.connect import Lattices, times
from fstcore_cpu.lattice.nbest import place_of
from fstcore_cpu.steps import SetArrays
from fstcore_cpu.token_passing.tokens import log_add

PREFIX = np.dtype([("cost", "f8"), ("length", "i8")])


@kernel
def shortest_distance(lattices: Lattices, sets: SetArrays, totals: Array, beta: Array, counts: Any) -> None:
    """Run the forward pass in the log semiring, overwriting alpha, and add to any counts.

    A lattice with a cycle gets the total NaN.
    """
    for k in range(len(totals)):
        totals[k] = np.nan if lattices.cyclic[k] and lattices.costs[k] > -np.inf else lattices.costs[k]
        if not math.isfinite(totals[k]):
            continue
        first, last = lattices.firsts[k], lattices.firsts[k + 1] - 1
        for node in range(first + 1, last + 1):
            alpha = np.inf
            for link in lattices.links[lattices.starts[node] : lattices.starts[node + 1]]:
                alpha = log_add(alpha, times(sets, lattices.alpha[first + link.source], link))
            lattices.alpha[node] = alpha
        totals[k] = lattices.alpha[last]
        if counts is not None:
            _count(lattices, sets, first, last, beta, counts)


@inline
def _count(lattices: Lattices, sets: SetArrays, first: int, last: int, beta: Array, counts: Any) -> None:
    arc_counts, final_counts, entry_counts = counts
    for node in range(first, last + 1):
        beta[node] = 0.0 if node == last else np.inf
    for node in range(last, first, -1):
        for at in range(lattices.starts[node], lattices.starts[node + 1]):
            link = lattices.links[at]
            source, rest = first + link.source, times(sets, beta[node], link)
            beta[source] = log_add(beta[source], rest)
            posterior = math.exp(lattices.alpha[last] - lattices.alpha[source] - rest)
            if 0 <= link.arc < len(arc_counts):
                arc_counts[link.arc] += posterior
            elif 0 <= FINAL - link.arc < len(final_counts):
                final_counts[FINAL - link.arc] += posterior
            if link.entry >= 0:
                entry_counts[link.entry] += posterior


@kernel
def costs_through(lattices: Lattices, sets: SetArrays, count: int, beta: Array, costs: Array) -> None:
    """Find the cost of the best path through each link."""
    for k in range(count):
        first, last = lattices.firsts[k], lattices.firsts[k + 1] - 1
        changed = math.isfinite(lattices.costs[k])
        for node in range(first, last + 1):
            beta[node] = 0.0 if node == last else np.inf
        for _ in range(last - first + 2 if lattices.cyclic[k] else 1):
            if not changed:
                break
            changed = False
            for node in range(last, first, -1):
                for at in range(lattices.starts[node], lattices.starts[node + 1]):
                    link = lattices.links[at]
                    source, rest = first + link.source, times(sets, beta[node], link)
                    costs[at] = lattices.alpha[source] + rest
                    if rest < beta[source] - (NEGATIVE if source >= node else 0.0):
                        beta[source], changed = rest, True


class PrefixMemory(NamedTuple):
    """For each node, the prefixes of one text that paths have written on reaching it."""

    text: Array
    place: Array  # of each length of prefix, among the prefixes of the node that is being filled
    starts: Array  # of each node's prefixes
    prefixes: Array
    counters: Array
    control: Array


@kernel
def sum_per_output(
    lattices: Lattices, sets: SetArrays, spelling: OutputStrings, lists: PathLists, memory: PrefixMemory
) -> None:
    """Give each listed path the total of the paths that write its text, in the lattices without a cycle.

    This is the forward pass over pairs of a node and how much of the text has been written.
    """
    memory.counters[0].overflow = 0
    for k in range(len(lists.costs)):
        for path in range(lists.firsts[k], lists.firsts[k] + (0 if lattices.cyclic[k] else lists.counts[k])):
            size = 0
            for label in lists.olabels[lists.label_starts[path] : lists.label_starts[path + 1]]:
                place = place_of(spelling, label)
                for at in range(spelling.starts[place], spelling.starts[place + 1]):
                    memory.text[size], size = spelling.text[at], size + 1
            lists.path_costs[path] = _total_of(lattices, k, sets, spelling, size, memory)
            nodes = lattices.firsts[k + 1] - lattices.firsts[k]
            if memory.counters[0].overflow or must_stop(memory.control, 100 * nodes):
                return


@inline
def _total_of(
    lattices: Lattices, k: int, sets: SetArrays, spelling: OutputStrings, size: int, memory: PrefixMemory
) -> float:
    first, last = lattices.firsts[k], lattices.firsts[k + 1] - 1
    prefixes, starts = memory.prefixes, memory.starts
    prefixes[0].cost, prefixes[0].length, starts[first], starts[first + 1], count = 0.0, 0, 0, 1, 1
    for node in range(first + 1, last + 1):
        if count + size + 1 >= len(prefixes):
            memory.counters[0].overflow |= QUEUE
            return np.nan
        for at in range(lattices.starts[node], lattices.starts[node + 1]):
            link, low, high = lattices.links[at], 0, 0
            if link.olabel and starts[first + link.source] < starts[first + link.source + 1]:
                place = place_of(spelling, link.olabel)
                low, high = spelling.starts[place], spelling.starts[place + 1]
            for old in range(starts[first + link.source], starts[first + link.source + 1]):
                length, byte = prefixes[old].length, low
                while byte < high and length < size and memory.text[length] == spelling.text[byte]:
                    length, byte = length + 1, byte + 1
                if byte < high:
                    continue
                new = memory.place[length]
                if not (starts[node] <= new < count and prefixes[new].length == length):
                    new = memory.place[length] = count
                    prefixes[new].cost, prefixes[new].length, count = np.inf, length, count + 1
                prefixes[new].cost = log_add(prefixes[new].cost, times(sets, prefixes[old].cost, link))
        starts[node + 1] = count
    return prefixes[memory.place[size]].cost
