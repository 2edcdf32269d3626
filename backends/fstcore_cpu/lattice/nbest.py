"""The n best paths of lattices: `fstcore.reference.nbest`, compiled, with the same order of ties.

A suffix's text is known by a 64-bit hash of its bytes, so two differ unless one chance in 2 ** 64 comes up.
"""

from typing import Any, NamedTuple

import numpy as np

from fstcore.arrays import Array
from fstcore.backend.lattice import OutputStrings, PathLists
from fstcore.jit import Record, inline, kernel, signed
from fstcore_cpu.interrupts import must_stop
from fstcore_cpu.lattice.active_lattice import OUTPUT, QUEUE, SEEN, TAILS
from fstcore_cpu.lattice.connect import Lattices, times
from fstcore_cpu.steps import SetArrays
from fstcore_cpu.token_passing.tokens import tie_key

# What one item of the queue takes, in the arc visits of a dense search.
_ITEM_WORK = 500
#: n, n for a lattice with a cycle, and the number of the first machine's arcs.
_Sizes = tuple[int, int, int]

#: A path from `node` to the end. `extra` is its cost over the best path, and `before` was that before its
#: newest link, which is order[at]. `tail` is the link after that, and `suffix` the hash of the text.
_COSTS = [("extra", "f8"), ("age", "i8"), ("before", "f8")]
ITEM = np.dtype([*_COSTS, ("suffix", "u8"), ("node", "i4"), ("at", "i4"), ("tail", "i8")])
TAIL = np.dtype([("link", "i4"), ("later", "i4")])


class NBestMemory(NamedTuple):
    order: Array  # for each node, its links best first; it is sorted on the node's first visit
    extra: Array  # what each of those costs over the best
    visits: Array  # of each node
    leaving: Array  # how many links leave each node
    queue: Array
    tails: Array
    seen: Array  # a hash table of nodes with their suffixes
    counters: Array
    control: Array
    lists: PathLists  # the results


@kernel
def best_paths(
    lattices: Lattices, sets: SetArrays, spelling: OutputStrings, sizes: _Sizes, memory: NBestMemory
) -> None:
    """Fill `memory.lists`, or else set `overflow`. With an empty `spelling`, outputs need not be distinct."""
    lists, memory.counters[0].overflow = memory.lists, 0
    paths = lists.arc_starts[0] = lists.label_starts[0] = 0
    for k in range(len(lists.costs)):
        lists.firsts[k] = paths
        if abs(lattices.costs[k]) < np.inf and not memory.counters[0].overflow:
            paths = _search(lattices, k, sets, spelling, sizes, memory)
        lists.counts[k] = paths - lists.firsts[k]


@inline
def _search(
    lattices: Lattices, k: int, sets: SetArrays, spelling: OutputStrings, sizes: _Sizes, memory: NBestMemory
) -> int:
    """List the kth lattice's paths by A* from its end, and return how many paths `lists` then holds."""
    n, num_arcs, paths = sizes[1] if lattices.cyclic[k] else sizes[0], sizes[2], memory.lists.firsts[k]
    first, counters, queue, last_path = lattices.firsts[k], memory.counters[0], memory.queue, paths + n
    for node in range(first, lattices.firsts[k + 1]):
        memory.visits[node] = memory.leaving[node] = 0
    for at in range(
        lattices.starts[first], lattices.starts[lattices.firsts[k + 1]] if len(spelling.starts) else 0
    ):
        memory.leaving[first + lattices.links[at].source] += 1
    counters.stamp, counters.hashed = counters.stamp + 1, 0
    node, extra, suffix, tail, size, tails, clock = lattices.firsts[k + 1] - 1, 0.0, np.uint64(0), -1, 0, 0, 0
    _rank_links(lattices, first, node, sets, memory)
    at, before = lattices.starts[node], 0.0
    while True:
        if tails == len(memory.tails) or size + 2 >= len(queue) or 2 * counters.hashed > len(memory.seen):
            is_queue = size + 2 >= len(queue)
            counters.overflow |= TAILS if tails == len(memory.tails) else QUEUE if is_queue else SEEN
            return paths
        if at + 1 < lattices.starts[node + 1] and memory.extra[at + 1] < np.inf and n > 1:
            item, clock = queue[0], clock - 1  # the heap's root is queue[1]
            item.extra, item.age, item.before = before + memory.extra[at + 1], clock, before
            item.suffix, item.node, item.at, item.tail = suffix, node, at + 1, tail
            size = _push(queue, size)
        link = lattices.links[memory.order[at]]
        node = first + link.source
        if link.olabel and len(spelling.starts):
            suffix = _prepend(spelling, link.olabel, suffix)
        # Two suffixes can first become equal only at a node that several links leave.
        if node == first or (
            memory.visits[node] < n and (memory.leaving[node] < 2 or _is_new(memory, node, suffix))
        ):
            memory.tails[tails].link, memory.tails[tails].later = memory.order[at], tail
            tail, tails = tails, tails + 1
            if node != first:  # its best link would be the next to leave the queue
                if not memory.visits[node]:
                    _rank_links(lattices, first, node, sets, memory)
                memory.visits[node] += 1
                at, before = lattices.starts[node], extra
                continue
            if not _write(lattices, sets, memory, tail, num_arcs, paths):
                counters.overflow |= OUTPUT
                return paths
            paths += 1
        if paths == last_path or not size or must_stop(memory.control, _ITEM_WORK):
            return paths
        item = queue[1]
        extra, before, suffix, tail = item.extra, item.before, item.suffix, item.tail
        node, at = signed(item.node), signed(item.at)
        size = _pop(queue, size)


@inline
def _wins_tie(link: Record, other: Record, node: int) -> bool:
    own = tie_key(signed(link.arc), signed(link.entry), signed(link.source == node))
    return bool(own < tie_key(signed(other.arc), signed(other.entry), signed(other.source == node)))


@inline
def _rank_links(lattices: Lattices, first: int, node: int, sets: SetArrays, memory: NBestMemory) -> None:
    """Sort a node's links by the best cost through each, and then by the tie rule. This is Shell sort."""
    low, high, order, extra = lattices.starts[node], lattices.starts[node + 1], memory.order, memory.extra
    for at in range(low, high):
        link = lattices.links[at]
        order[at], extra[at] = at, times(sets, lattices.alpha[first + link.source], link)
    gap = high - low
    while gap > 1:
        gap = max(1, gap * 4 // 9 | 1) if gap > 8 else 1
        for at in range(low + gap, high):
            own, cost = order[at], extra[at]
            while at - gap >= low and extra[at - gap] >= cost:
                other = lattices.links[order[at - gap]]
                if extra[at - gap] == cost and not _wins_tie(lattices.links[own], other, node - first):
                    break
                order[at], extra[at] = order[at - gap], extra[at - gap]
                at -= gap
            order[at], extra[at] = own, cost
    for at in range(high - 1, low - 1, -1):
        extra[at] -= extra[low]


@inline
def place_of(spelling: OutputStrings, label: int) -> int:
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
def _prepend(spelling: OutputStrings, label: int, suffix: Any) -> Any:
    """Return the hash of a label's text followed by the text whose hash is `suffix`."""
    place = place_of(spelling, label)
    for at in range(spelling.starts[place + 1] - 1, spelling.starts[place] - 1, -1):
        suffix = _mixed(suffix + np.uint64(spelling.text[at]) + np.uint64(1))
    return suffix


@inline
def _is_new(memory: NBestMemory, node: int, suffix: Any) -> bool:
    """Tell whether a node is reached with this suffix for the first time, and note that it has been."""
    key, stamp = _mixed(_mixed(~suffix) + np.uint64(node)), memory.counters[0].stamp
    mask = np.uint64(len(memory.seen) - 1)
    at = key >> np.uint64(24) & mask
    while memory.seen[at].stamp == stamp:
        if memory.seen[at].key == key:
            return False
        at = (at + np.uint64(1)) & mask
    memory.seen[at].stamp, memory.seen[at].key = stamp, key
    memory.counters[0].hashed += 1
    return True


@inline
def _precedes(item: Record, other: Record) -> bool:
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
    lattices: Lattices, sets: SetArrays, memory: NBestMemory, tail: int, num_arcs: int, path: int
) -> bool:
    """Write a finished path into `lists`, and tell whether there was room."""
    lists = memory.lists
    arcs, labels, cost = lists.arc_starts[path], lists.label_starts[path], 0.0
    while tail >= 0:
        if max(arcs, labels) >= len(lists.arcs) or path >= len(lists.path_costs):
            return False
        link = lattices.links[memory.tails[tail].link]
        lists.arcs[arcs], lists.olabels[labels], cost = link.arc, link.olabel, times(sets, cost, link)
        arcs = arcs + (0 <= link.arc < num_arcs)
        labels = labels + (link.olabel != 0)
        tail = memory.tails[tail].later
    lists.path_costs[path], lists.arc_starts[path + 1], lists.label_starts[path + 1] = cost, arcs, labels
    return True
