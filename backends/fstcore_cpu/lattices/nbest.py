"""The n best paths of lattices: `fstcore.backend.nbest`, compiled, with the same order of ties.

A suffix's text is known by a 64-bit hash of its bytes, so two differ unless one chance in 2 ** 64 comes up.
"""

from typing import Any, NamedTuple

import numpy as np

from fstcore.arrays import Array
from fstcore.backend.lattice import EPSILON, PathLists, Spelling
from fstcore.jit import inline, kernel, signed
from fstcore_cpu.lattices.graph import OUTPUT, QUEUE, Lattices, through
from fstcore_cpu.steps import Sets
from fstcore_cpu.vectors import is_set

#: A partial path: its cost over the best, that before its newest choice, and the choice's place in `order`.
ITEM = np.dtype(
    [
        ("extra", "f8"),
        ("age", "i8"),
        ("before", "f8"),
        ("suffix", "u8"),
        ("node", "i4"),
        ("at", "i4"),
        ("tail", "i8"),
    ]
)
TAIL = np.dtype([("link", "i4"), ("later", "i4")])


class Scratch(NamedTuple):
    order: Array  # for each node, its links best first; it is sorted on the node's first visit
    extra: Array  # what each of those costs over the best
    visits: Array  # of each node
    queue: Array
    tails: Array
    seen: Array  # a hash table of nodes with their suffixes, twice the size of `tails`
    tally: Array


@kernel
def best_paths(
    kept: Lattices,
    sets: Sets,
    spelling: Spelling,
    n: int,
    n_if_cyclic: int,
    num_arcs: int,
    scratch: Scratch,
    lists: PathLists,
    stop: Array,
) -> None:
    """Fill `lists`, or else say in the tally what there was no room for. No spelling means every path."""
    scratch.tally[0].short_of = 0
    paths = lists.arc_starts[0] = lists.label_starts[0] = 0
    for k in range(len(lists.costs)):
        lists.firsts[k] = paths
        if abs(kept.costs[k]) < np.inf and not scratch.tally[0].short_of:
            wanted = n_if_cyclic if kept.cyclic[k] else n
            paths = _search(kept, k, sets, spelling, wanted, num_arcs, scratch, lists, paths, stop)
        lists.counts[k] = paths - lists.firsts[k]


@inline
def _search(
    kept: Lattices,
    k: int,
    sets: Sets,
    spelling: Spelling,
    n: int,
    num_arcs: int,
    scratch: Scratch,
    lists: PathLists,
    paths: int,
    stop: Array,
) -> int:
    first, tally, queue, last_path = kept.firsts[k], scratch.tally[0], scratch.queue, paths + n
    for node in range(first, kept.firsts[k + 1]):
        scratch.visits[node] = 0
    tally.stamp += 1
    node, extra, suffix, tail, size, tails, clock = kept.firsts[k + 1] - 1, 0.0, np.uint64(0), -1, 0, 0, 0
    _rank_links(kept, first, node, sets, scratch)
    at, before = kept.starts[node], 0.0
    while True:
        if tails == len(scratch.tails) or size + 2 >= len(queue):
            tally.short_of |= QUEUE
            return paths
        if at + 1 < kept.starts[node + 1] and scratch.extra[at + 1] < np.inf and n > 1:
            item, clock = queue[0], clock - 1  # the heap's root is queue[1]
            item.extra, item.age, item.before = before + scratch.extra[at + 1], clock, before
            item.suffix, item.node, item.at, item.tail = suffix, node, at + 1, tail
            size = _push(queue, size)
        link = kept.links[scratch.order[at]]
        node = first + link.source
        if link.olabel and len(spelling.starts):
            suffix = _prepend(spelling, link.olabel, suffix)
        if node == first or (
            scratch.visits[node] < n and (not len(spelling.starts) or _is_new(scratch, node, suffix))
        ):
            scratch.tails[tails].link, scratch.tails[tails].later = scratch.order[at], tail
            tail, tails = tails, tails + 1
            if node != first:  # its best link would be the next to leave the queue
                if not scratch.visits[node]:
                    _rank_links(kept, first, node, sets, scratch)
                scratch.visits[node] += 1
                at, before = kept.starts[node], extra
                continue
            if not _write(kept, sets, scratch, tail, num_arcs, lists, paths):
                tally.short_of |= OUTPUT
                return paths
            paths += 1
        if paths == last_path or not size or is_set(stop):
            return paths
        item = queue[1]
        extra = item.extra
        before = item.before
        suffix = item.suffix
        node = signed(item.node)
        at = signed(item.at)
        tail = item.tail
        size = _pop(queue, size)


@inline
def _tie_key(link: Any, node: int) -> int:
    """The start, then final weights and reading arcs by number, and then epsilons, with loops last."""
    if link.arc < 0:
        return signed(max(link.entry, 0)) << 32 | -signed(link.arc)
    late = 2**31 - 3 + (link.entry == EPSILON) * (1 + (link.source == node))
    return signed(link.entry if link.entry >= 0 else late) << 32 | signed(link.arc)


@inline
def _rank_links(kept: Lattices, first: int, node: int, sets: Sets, scratch: Scratch) -> None:
    """Sort a node's links by Shell's method."""
    low, high, order, extra = kept.starts[node], kept.starts[node + 1], scratch.order, scratch.extra
    for at in range(low, high):
        order[at], extra[at] = at, through(sets, kept.alpha[first + kept.links[at].source], kept.links[at])
    gap = high - low
    while gap > 1:
        gap = max(1, gap * 4 // 9 | 1) if gap > 8 else 1
        for at in range(low + gap, high):
            own, cost = order[at], extra[at]
            while at - gap >= low and (
                extra[at - gap] > cost
                or (
                    extra[at - gap] == cost
                    and _tie_key(kept.links[order[at - gap]], node - first)
                    > _tie_key(kept.links[own], node - first)
                )
            ):
                order[at], extra[at] = order[at - gap], extra[at - gap]
                at -= gap
            order[at], extra[at] = own, cost
    for at in range(high - 1, low - 1, -1):
        extra[at] -= extra[low]


@inline
def place_of(spelling: Spelling, label: int) -> int:
    """Return where a label stands in the spelling. Labels mostly run without gaps."""
    low, high = 0, len(spelling.labels) - 1
    guess = min(label - spelling.labels[0], high)
    if spelling.labels[guess] == label:
        return guess
    while low < high:
        middle = (low + high) >> 1
        low, high = (middle + 1, high) if spelling.labels[middle] < label else (low, middle)
    return low


@inline
def _mixed(value: Any) -> Any:
    value = (value ^ value >> np.uint64(31)) * np.uint64(0xD6E8FEB86659FD93)
    return (value ^ value >> np.uint64(29)) * np.uint64(0x9E3779B97F4A7C15)


@inline
def _prepend(spelling: Spelling, label: int, suffix: Any) -> Any:
    place = place_of(spelling, label)
    for at in range(spelling.starts[place + 1] - 1, spelling.starts[place] - 1, -1):
        suffix = _mixed(suffix + np.uint64(spelling.text[at]) + np.uint64(1))
    return suffix


@inline
def _is_new(scratch: Scratch, node: int, suffix: Any) -> bool:
    key, stamp = _mixed(_mixed(~suffix) + np.uint64(node)), scratch.tally[0].stamp
    mask = np.uint64(len(scratch.seen) - 1)
    at = key >> np.uint64(24) & mask
    while scratch.seen[at].stamp == stamp:
        if scratch.seen[at].key == key:
            return False
        at = (at + np.uint64(1)) & mask
    scratch.seen[at].stamp, scratch.seen[at].key = stamp, key
    return True


@inline
def _precedes(item: Any, other: Any) -> bool:
    return item.extra < other.extra or (item.extra == other.extra and item.age < other.age)


@inline
def _push(queue: Array, size: int) -> int:
    """Add the item that is in queue[0]."""
    at = size + 1
    while at > 1 and _precedes(queue[0], queue[at >> 1]):
        queue[at] = queue[at >> 1]
        at >>= 1
    queue[at] = queue[0]
    return size + 1


@inline
def _pop(queue: Array, size: int) -> int:
    at = 1
    while 2 * at < size:
        child = 2 * at + (2 * at + 1 < size and _precedes(queue[2 * at + 1], queue[2 * at]))
        if not _precedes(queue[child], queue[size]):
            break
        queue[at] = queue[child]
        at = child
    queue[at] = queue[size]
    return size - 1


@inline
def _write(
    kept: Lattices, sets: Sets, scratch: Scratch, tail: int, num_arcs: int, lists: PathLists, path: int
) -> bool:
    arcs, labels, cost = lists.arc_starts[path], lists.label_starts[path], 0.0
    while tail >= 0:
        if max(arcs, labels, path + 1) >= len(lists.arcs):
            return False
        link = kept.links[scratch.tails[tail].link]
        lists.arcs[arcs], lists.olabels[labels], cost = link.arc, link.olabel, through(sets, cost, link)
        arcs = arcs + (0 <= link.arc < num_arcs)
        labels = labels + (link.olabel != 0)
        tail = scratch.tails[tail].later
    lists.path_costs[path], lists.arc_starts[path + 1], lists.label_starts[path + 1] = cost, arcs, labels
    return True
