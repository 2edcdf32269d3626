"""The nodes and links that a search has met, and turning the useful ones into a lattice."""

from typing import Any, NamedTuple

import numpy as np

from fstcore.arrays import Array
from fstcore.backend.epsilon import NEGATIVE
from fstcore.backend.lattice import LINK, refuse_size
from fstcore.jit import inline, signed
from fstcore.limits import MAX_LINKS
from fstcore_cpu.steps import Sets
from fstcore_cpu.workers import Worker

# `entering` is the node's newest link, and a link's `older` the one before it into the same node.
NODE = np.dtype([("cost", "f8"), ("position", "i4"), ("next", "i4"), ("entering", "i4"), ("number", "i4")])
# The extra fields come first, since Numba warns about a record that begins with another.
MET_LINK = np.dtype([("target", "i4"), ("older", "i4"), *LINK.descr])
#: A place in the hash table counts only while its stamp is the current one.
PLACE = np.dtype([("stamp", "u4"), ("node", "i4")])
VISIT = np.dtype([("stamp", "i8"), ("key", "u8")])
_TALLY = np.dtype(
    [(name, "i8") for name in ("nodes", "links", "stamp", "hashed", "kept_nodes", "kept_links", "short_of")]
)

#: What a kernel ran short of, as bits. The caller enlarges it, and calls again.
NODES, LINKS, TABLE, KEPT, QUEUE, OUTPUT = (1 << bit for bit in range(6))
_FIRST_SIZES = {
    NODES: 1 << 14,
    LINKS: 1 << 15,
    TABLE: 1 << 10,
    KEPT: 1 << 16,
    QUEUE: 1 << 12,
    OUTPUT: 1 << 16,
}

# Node 0 stands before the start state, and node 1 after the final ones.
FIRST, LAST = 0, 1
_UNSEEN, _OPEN = -1, -2


class Met(NamedTuple):
    nodes: Array
    keys: Array  # nodes x words: what tells a node from the others at its position
    links: Array
    table: Array
    stack: Array
    tally: Array


class Lattices(NamedTuple):
    """Those of some inputs, end to end.

    The kth has the nodes firsts[k]:firsts[k + 1]; a source counts from there.
    """

    firsts: Array
    costs: Array  # of each input's best path
    reached: Array
    cyclic: Array  # whether it has a cycle; if not, every link leads to a later node
    starts: Array  # of each node's links
    alpha: Array  # the best cost of reaching each node
    links: Array


class Room:
    """One thread's arrays, which grow as the kernels ask."""

    def __init__(self, worker: Worker) -> None:
        self.worker = worker
        self.sizes: dict[int, int] = worker.kept.setdefault("sizes", dict(_FIRST_SIZES))
        self.tally = worker.array("search tally", 1, _TALLY)

    def grow(self) -> None:
        short_of = int(self.tally["short_of"][0])
        for what in (each for each in self.sizes if short_of & each):
            if self.sizes[what] >= {LINKS: MAX_LINKS, QUEUE: 4 * MAX_LINKS}.get(what, np.inf):
                refuse_size()
            self.sizes[what] *= 4

    def met(self, words: int) -> Met:
        array, nodes = self.worker.array, self.sizes[NODES]
        if self.tally["stamp"][0] > 2**31:
            self.tally["stamp"] = 0
            array("table", self.sizes[TABLE], PLACE)[:] = 0
            array("seen", 2 * self.sizes[QUEUE], VISIT)[:] = 0
        return Met(
            array("met nodes", nodes, NODE),
            array("keys", (nodes, words), np.int64),
            array("met links", min(self.sizes[LINKS], MAX_LINKS), MET_LINK),
            array("table", self.sizes[TABLE], PLACE),
            array("node stack", 3 * nodes, np.int32),
            self.tally,
        )

    def lattices(self, inputs: int) -> Lattices:
        array, size = self.worker.array, self.sizes[KEPT]
        heads = (
            np.zeros(inputs + 1, np.int64),
            np.empty(inputs),
            np.empty(inputs, np.int64),
            np.empty(inputs, bool),
        )
        return Lattices(
            *heads,
            array("kept starts", size + 1, np.int64),
            array("alpha", size, float),
            array("kept links", size, LINK),
        )


@inline
def begin(met: Met) -> None:
    tally = met.tally[0]
    tally.nodes, tally.links, tally.hashed, tally.stamp = 2, 0, 0, tally.stamp + 1
    for number in range(2):
        node = met.nodes[number]
        node.cost, node.entering, node.number = 0.0, -1, _UNSEEN


@inline
def find_node(met: Met, position: int) -> int:
    """Return the node whose key is in the first spare row of the keys. A new one is the last of the nodes."""
    tally, keys, spare = met.tally[0], met.keys, np.uint64(met.tally[0].nodes)
    mixed = np.uint64(position)
    for word in range(keys.shape[1]):
        mixed = (mixed ^ mixed >> np.uint64(29) ^ np.uint64(keys[spare, word])) * np.uint64(
            0x9E3779B97F4A7C15
        )
    mask = np.uint64(len(met.table) - 1)
    at = (mixed ^ mixed >> np.uint64(32)) * np.uint64(0xD6E8FEB86659FD93) >> np.uint64(34) & mask
    while met.table[at].stamp == tally.stamp:
        other = np.uint64(met.table[at].node)
        same = met.nodes[other].position == position
        for word in range(keys.shape[1]):
            same &= keys[other, word] == keys[spare, word]
        if same:
            return signed(other)
        at = (at + np.uint64(1)) & mask
    tally.short_of |= NODES * (tally.nodes + 1 >= len(met.nodes)) | TABLE * (
        2 * tally.hashed > len(met.table)
    )
    if tally.short_of:
        return LAST
    met.table[at].stamp, met.table[at].node = tally.stamp, spare
    node = met.nodes[spare]
    node.cost, node.position, node.next, node.entering, node.number = np.inf, position, -1, -1, _UNSEEN
    tally.nodes, tally.hashed = tally.nodes + 1, tally.hashed + 1
    return signed(spare)


@inline
def add_link(met: Met, source: int, target: int, cost: float, arc: int, entry: int, olabel: int) -> None:
    tally = met.tally[0]
    if tally.links == len(met.links):
        tally.short_of |= LINKS
        return
    link, node = met.links[np.uint64(tally.links)], met.nodes[np.uint64(target)]
    link.cost, link.source, link.arc, link.entry, link.olabel = cost, source, arc, entry, olabel
    link.target, link.older, node.entering = target, node.entering, tally.links
    tally.links += 1


@inline
def through(sets: Sets, before: float, link: Any) -> float:
    return before + link.cost + (sets.weight[np.uint64(link.entry)] if link.entry >= 0 else 0.0)


@inline
def keep(met: Met, sets: Sets, kept: Lattices, k: int) -> None:
    """Write the kth lattice: the nodes that lead to the last one, with their links and best costs.

    A depth-first search back from the last node numbers each node after all its sources, but round a cycle.
    """
    nodes, links, stack, tally = met.nodes, met.links, met.stack, met.tally[0]
    order, cursors = stack[len(nodes) :], stack[2 * len(nodes) :]
    first = kept.firsts[k] = kept.firsts[k + 1] = tally.kept_nodes
    kept.costs[k], kept.cyclic[k] = np.inf, False
    if nodes[LAST].entering < 0:
        return
    stack[0], cursors[0], nodes[LAST].number = LAST, nodes[LAST].entering, _OPEN
    order[0], nodes[FIRST].number = FIRST, 0
    height, count, size, back_links = 1, 1, 0, 0
    while height:
        if cursors[height - 1] < 0:
            height -= 1
            order[count], nodes[stack[height]].number = stack[height], count
            count += 1
            continue
        link = links[cursors[height - 1]]
        cursors[height - 1], source, size = link.older, nodes[link.source], size + 1
        back_links += source.number == _OPEN
        if source.number == _UNSEEN:
            stack[height], cursors[height], source.number = link.source, source.entering, _OPEN
            height += 1
    if max(first + count, tally.kept_links + size) > len(kept.links):
        tally.short_of |= KEPT
        return

    at, alpha = tally.kept_links, kept.alpha[first : first + count]
    for number in range(count):
        kept.starts[first + number] = at
        entering = nodes[order[number]].entering
        best = np.inf if number else 0.0
        while entering >= 0:
            old, new = links[entering], kept.links[at]
            new.cost, new.arc, new.entry, new.olabel = old.cost, old.arc, old.entry, old.olabel
            new.source, entering, at = nodes[old.source].number, old.older, at + 1
            if new.source < number:
                best = min(best, through(sets, alpha[new.source], new))
        alpha[number] = best
    kept.starts[first + count], kept.cyclic[k] = at, back_links > 0
    tally.kept_nodes = kept.firsts[k + 1] = first + count
    tally.kept_links = at

    changed = back_links > 0
    for _ in range(back_links + 1):  # a best path takes each link that leads back at most once
        if not changed:
            break
        changed = False
        for number in range(count):
            for at in range(kept.starts[first + number], kept.starts[first + number + 1]):
                new = kept.links[at]
                cost = through(sets, alpha[new.source], new)
                if cost < alpha[number] - (NEGATIVE if new.source >= number else 0.0):
                    alpha[number], changed = cost, True
    kept.costs[k] = -np.inf if changed else alpha[count - 1]
