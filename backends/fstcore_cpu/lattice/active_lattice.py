"""The nodes and links that a search has made so far, and the buffers that hold them."""

from typing import NamedTuple

import numpy as np

from fstcore.arrays import Array
from fstcore.backend.lattice import LINK, refuse_size
from fstcore.jit import inline, signed
from fstcore.limits import MAX_LINKS
from fstcore_cpu.workers import Worker

# `entering` is the node's newest link, and a link's `older` the one before it into the same node.
NODE = np.dtype([("cost", "f8"), ("position", "i4"), ("next", "i4"), ("entering", "i4"), ("number", "i4")])
# The extra fields come first, since Numba warns about a record that begins with another.
ACTIVE_LINK = np.dtype([("target", "i4"), ("older", "i4"), *LINK.descr])
#: A bucket is in use only while its stamp is the current one, so a new stamp empties the table.
HASH_BUCKET = np.dtype([("stamp", "u4"), ("node", "i4")])
VISIT = np.dtype([("stamp", "i8"), ("key", "u8")])
_COUNTED = "nodes", "links", "stamp", "hashed", "lattice_nodes", "lattice_links", "overflow"
_COUNTERS = np.dtype([(name, "i8") for name in _COUNTED])

#: The bits of `overflow`: which buffers a kernel filled. The caller enlarges them, and calls again.
NODES, LINKS, TABLE, LATTICES, QUEUE, OUTPUT, TAILS, SEEN = (1 << bit for bit in range(8))
_FIRST_SIZES = {NODES: 2**14, LINKS: 2**15, TABLE: 2**10, LATTICES: 2**16, QUEUE: 2**12, OUTPUT: 2**16}
_FIRST_SIZES |= {TAILS: 2**14, SEEN: 2**13}
# The largest sizes, in units of MAX_LINKS.
_LARGEST = {LINKS: 1, QUEUE: 4, TAILS: 16, SEEN: 8}

# Node 0 stands before the start state, and node 1 after the final ones.
FIRST, LAST = 0, 1
UNSEEN, OPEN = -1, -2


class ActiveLattice(NamedTuple):
    nodes: Array
    keys: Array  # nodes x words: what tells a node from the others at its position
    links: Array
    table: Array
    stack: Array
    counters: Array


class Buffers:
    """One thread's arrays, which grow as the kernels ask."""

    def __init__(self, worker: Worker) -> None:
        self.worker = worker
        self.sizes: dict[int, int] = worker.kept.setdefault("sizes", dict(_FIRST_SIZES))
        self.counters = worker.array("search counters", 1, _COUNTERS)

    def grow(self) -> None:
        overflow = int(self.counters["overflow"][0])
        for what in (each for each in self.sizes if overflow & each):
            if self.sizes[what] >= _LARGEST.get(what, np.inf) * MAX_LINKS:
                refuse_size()
            self.sizes[what] *= 4

    def active(self, words: int) -> ActiveLattice:
        array, nodes = self.worker.array, self.sizes[NODES]
        if self.counters["stamp"][0] > 2**31:
            self.counters["stamp"] = 0
            array("table", self.sizes[TABLE], HASH_BUCKET)[:] = 0
            array("seen", self.sizes[SEEN], VISIT)[:] = 0
        return ActiveLattice(
            array("active nodes", nodes, NODE),
            array("keys", (nodes, words), np.int64),
            array("active links", min(self.sizes[LINKS], MAX_LINKS), ACTIVE_LINK),
            array("table", self.sizes[TABLE], HASH_BUCKET),
            array("node stack", 3 * nodes, np.int32),
            self.counters,
        )


@inline
def rewind(active: ActiveLattice, nodes: int, links: int) -> None:
    """Keep only so many of the first nodes and links, none of which enters LAST. Empty the hash table."""
    counters = active.counters[0]
    counters.nodes, counters.links, counters.hashed, counters.stamp = nodes, links, 0, counters.stamp + 1
    for number in range(nodes):
        active.nodes[np.uint64(number)].number = UNSEEN
    for number in FIRST, LAST:
        active.nodes[number].cost, active.nodes[number].entering = 0.0, -1


@inline
def find_node(active: ActiveLattice, position: int) -> int:
    """Find or add the node of a position and a key, which the caller has put in the next free row."""
    counters, keys, spare = active.counters[0], active.keys, np.uint64(active.counters[0].nodes)
    mixed = np.uint64(position)
    for word in range(keys.shape[1]):
        mixed ^= mixed >> np.uint64(29) ^ np.uint64(keys[spare, word])
        mixed *= np.uint64(0x9E3779B97F4A7C15)
    mask = np.uint64(len(active.table) - 1)
    at = (mixed ^ mixed >> np.uint64(32)) * np.uint64(0xD6E8FEB86659FD93) >> np.uint64(34) & mask
    while active.table[at].stamp == counters.stamp:
        other = np.uint64(active.table[at].node)
        same = active.nodes[other].position == position
        for word in range(keys.shape[1]):
            same &= keys[other, word] == keys[spare, word]
        if same:
            return signed(other)
        at = (at + np.uint64(1)) & mask
    counters.overflow |= NODES if counters.nodes + 1 >= len(active.nodes) else 0
    counters.overflow |= TABLE if 2 * counters.hashed > len(active.table) else 0
    if counters.overflow:
        return LAST
    active.table[at].stamp, active.table[at].node = counters.stamp, spare
    node = active.nodes[spare]
    node.cost, node.position, node.next, node.entering, node.number = np.inf, position, -1, -1, UNSEEN
    counters.nodes, counters.hashed = counters.nodes + 1, counters.hashed + 1
    return signed(spare)


@inline
def add_link(
    active: ActiveLattice, source: int, target: int, cost: float, arc: int, entry: int, olabel: int
) -> None:
    counters = active.counters[0]
    if counters.links == len(active.links):
        counters.overflow |= LINKS
        return
    link, node = active.links[np.uint64(counters.links)], active.nodes[np.uint64(target)]
    link.cost, link.source, link.arc, link.entry, link.olabel = cost, source, arc, entry, olabel
    link.target, link.older, node.entering = target, node.entering, counters.links
    counters.links += 1
