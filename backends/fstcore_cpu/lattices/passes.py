"""Passes over lattices: totals, counts, the total of one text, and the links within a beam."""

import math
from typing import Any, NamedTuple

import numpy as np

from fstcore.arrays import Array
from fstcore.backend.epsilon import NEGATIVE
from fstcore.backend.lattice import FINAL, PathLists, Spelling
from fstcore.jit import inline, kernel
from fstcore_cpu.frontier.tokens import log_add
from fstcore_cpu.lattices.graph import QUEUE, Lattices, through
from fstcore_cpu.lattices.nbest import place_of
from fstcore_cpu.steps import Sets
from fstcore_cpu.vectors import is_set

PREFIX = np.dtype([("cost", "f8"), ("length", "i8")])


@kernel
def add_up(kept: Lattices, sets: Sets, totals: Array, beta: Array, counts: Any) -> None:
    """Find each total, which is NaN for a lattice with a cycle, and add to any counts.

    This overwrites alpha.
    """
    for k in range(len(totals)):
        totals[k] = np.nan if kept.cyclic[k] and kept.costs[k] > -np.inf else kept.costs[k]
        if not math.isfinite(totals[k]):
            continue
        first, last = kept.firsts[k], kept.firsts[k + 1] - 1
        for node in range(first + 1, last + 1):
            if kept.starts[node + 1] == kept.starts[node] + 1:
                link = kept.links[kept.starts[node]]
                kept.alpha[node] = through(sets, kept.alpha[first + link.source], link)
                continue
            kept.alpha[node] = np.inf
            for at in range(kept.starts[node], kept.starts[node + 1]):
                link = kept.links[at]
                kept.alpha[node] = log_add(
                    kept.alpha[node], through(sets, kept.alpha[first + link.source], link)
                )
        totals[k] = kept.alpha[last]
        if counts is not None:
            _count(kept, sets, first, last, beta, counts)


@inline
def _count(kept: Lattices, sets: Sets, first: int, last: int, beta: Array, counts: Any) -> None:
    arc_counts, final_counts, entry_counts = counts
    for node in range(first, last + 1):
        beta[node] = 0.0 if node == last else np.inf
    for node in range(last, first, -1):
        for at in range(kept.starts[node], kept.starts[node + 1]):
            link = kept.links[at]
            source, rest = first + link.source, through(sets, beta[node], link)
            beta[source] = log_add(beta[source], rest)
            posterior = math.exp(kept.alpha[last] - kept.alpha[source] - rest)
            if 0 <= link.arc < len(arc_counts):
                arc_counts[link.arc] += posterior
            elif 0 <= FINAL - link.arc < len(final_counts):
                final_counts[FINAL - link.arc] += posterior
            if link.entry >= 0:
                entry_counts[link.entry] += posterior


@kernel
def costs_through(kept: Lattices, sets: Sets, count: int, beta: Array, costs: Array) -> None:
    """Find the cost of the best path through each link."""
    for k in range(count):
        first, last, changed = kept.firsts[k], kept.firsts[k + 1] - 1, math.isfinite(kept.costs[k])
        for node in range(first, last + 1):
            beta[node] = 0.0 if node == last else np.inf
        for _ in range(last - first + 2 if kept.cyclic[k] else 1):
            if not changed:
                break
            changed = False
            for node in range(last, first, -1):
                for at in range(kept.starts[node], kept.starts[node + 1]):
                    source, rest = first + kept.links[at].source, through(sets, beta[node], kept.links[at])
                    costs[at] = kept.alpha[source] + rest
                    if rest < beta[source] - (NEGATIVE if source >= node else 0.0):
                        beta[source], changed = rest, True


class Texts(NamedTuple):
    """Scratch for the totals of texts."""

    text: Array
    place: Array  # of each length of prefix, among the prefixes of the node that is being filled
    starts: Array  # of each node's prefixes
    prefixes: Array
    tally: Array


@kernel
def total_texts(
    kept: Lattices, sets: Sets, spelling: Spelling, lists: PathLists, scratch: Texts, stop: Array
) -> None:
    """Give each listed path the total of the paths that write its text, in the lattices without a cycle.

    This is the forward pass over pairs of a node and how much of the text has been written.
    """
    scratch.tally[0].short_of = 0
    for k in range(len(lists.costs)):
        for path in range(lists.firsts[k], lists.firsts[k] + (0 if kept.cyclic[k] else lists.counts[k])):
            size = 0
            for label in lists.olabels[lists.label_starts[path] : lists.label_starts[path + 1]]:
                place = place_of(spelling, label)
                for at in range(spelling.starts[place], spelling.starts[place + 1]):
                    scratch.text[size], size = spelling.text[at], size + 1
            lists.path_costs[path] = _total_of(kept, k, sets, spelling, size, scratch)
            if scratch.tally[0].short_of or is_set(stop):
                return


@inline
def _total_of(kept: Lattices, k: int, sets: Sets, spelling: Spelling, size: int, scratch: Texts) -> float:
    first, last, prefixes, starts = kept.firsts[k], kept.firsts[k + 1] - 1, scratch.prefixes, scratch.starts
    prefixes[0].cost, prefixes[0].length, starts[first], starts[first + 1], count = 0.0, 0, 0, 1, 1
    for node in range(first + 1, last + 1):
        if count + size + 1 >= len(prefixes):
            scratch.tally[0].short_of |= QUEUE
            return np.nan
        for at in range(kept.starts[node], kept.starts[node + 1]):
            link, low, high = kept.links[at], 0, 0
            if link.olabel and starts[first + link.source] < starts[first + link.source + 1]:
                place = place_of(spelling, link.olabel)
                low, high = spelling.starts[place], spelling.starts[place + 1]
            for old in range(starts[first + link.source], starts[first + link.source + 1]):
                length, byte = prefixes[old].length, low
                while byte < high and length < size and scratch.text[length] == spelling.text[byte]:
                    length, byte = length + 1, byte + 1
                if byte < high:
                    continue
                new = scratch.place[length]
                if not (starts[node] <= new < count and prefixes[new].length == length):
                    new = scratch.place[length] = count
                    prefixes[new].cost, prefixes[new].length, count = np.inf, length, count + 1
                prefixes[new].cost = log_add(prefixes[new].cost, through(sets, prefixes[old].cost, link))
        starts[node + 1] = count
    return prefixes[scratch.place[size]].cost
