"""Turning the useful nodes and links of a search into a lattice."""

from typing import NamedTuple

import numpy as np

from fstcore.arrays import Array
from fstcore.backend.lattice import LINK
from fstcore.indexes.epsilons import NEGATIVE
from fstcore.jit import Record, inline
from fstcore_cpu.lattice.active_lattice import FIRST, LAST, LATTICES, OPEN, UNSEEN, ActiveLattice, Buffers
from fstcore_cpu.steps import SetArrays


class Lattices(NamedTuple):
    """The lattices of some inputs, end to end, as in k2's FsaVec.

    The kth has the nodes firsts[k]:firsts[k + 1]. A link's source counts from the lattice's first node.
    """

    firsts: Array
    costs: Array  # of each input's best path
    reached: Array
    cyclic: Array  # whether it has a cycle; if not, every link leads to a later node
    starts: Array  # of each node's links
    alpha: Array  # the best cost of reaching each node
    links: Array

    @classmethod
    def within(cls, buffers: Buffers, inputs: int) -> "Lattices":
        array, size = buffers.worker.array, buffers.sizes[LATTICES]
        heads = np.zeros(inputs + 1, int), np.empty(inputs), np.empty(inputs, int), np.empty(inputs, bool)
        nodes = array("lattice starts", size + 1, np.int64), array("alpha", size, float)
        return cls(*heads, *nodes, array("lattice links", size, LINK))


@inline
def times(sets: SetArrays, before: float, link: Record) -> float:
    """Extend a cost by a link: the semiring's times."""
    return before + link.cost + (sets.weight[np.uint64(link.entry)] if link.entry >= 0 else 0.0)


@inline
def connect_and_topsort(active: ActiveLattice, sets: SetArrays, lattices: Lattices, k: int) -> None:
    """Write the kth lattice: the nodes that lead to the last one, with their links and best costs.

    A depth-first search back from the last node numbers each node after its sources, except in a cycle.
    If there is a cycle, Bellman-Ford then finishes the best costs.
    """
    nodes, links, stack, counters = active.nodes, active.links, active.stack, active.counters[0]
    order, cursors = stack[len(nodes) :], stack[2 * len(nodes) :]
    first = lattices.firsts[k] = lattices.firsts[k + 1] = counters.lattice_nodes
    lattices.costs[k], lattices.cyclic[k] = np.inf, False
    if nodes[LAST].entering < 0:
        return
    stack[0], cursors[0], nodes[LAST].number = LAST, nodes[LAST].entering, OPEN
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
        back_links += source.number == OPEN
        if source.number == UNSEEN:
            stack[height], cursors[height], source.number = link.source, source.entering, OPEN
            height += 1
    if max(first + count, counters.lattice_links + size) > len(lattices.links):
        counters.overflow |= LATTICES
        return

    at, alpha = counters.lattice_links, lattices.alpha[first : first + count]
    for number in range(count):
        lattices.starts[first + number] = at
        entering = nodes[order[number]].entering
        best = np.inf if number else 0.0
        while entering >= 0:
            old, new = links[entering], lattices.links[at]
            new.cost, new.arc, new.entry, new.olabel = old.cost, old.arc, old.entry, old.olabel
            new.source, entering, at = nodes[old.source].number, old.older, at + 1
            if new.source < number:
                best = min(best, times(sets, alpha[new.source], new))
        alpha[number] = best
    lattices.starts[first + count], lattices.cyclic[k] = at, back_links > 0
    counters.lattice_nodes = lattices.firsts[k + 1] = first + count
    counters.lattice_links = at

    changed = back_links > 0
    for _ in range(back_links + 1):  # a best path takes each link that leads back at most once
        if not changed:
            break
        changed = False
        for number in range(count):
            for at in range(lattices.starts[first + number], lattices.starts[first + number + 1]):
                new = lattices.links[at]
                cost = times(sets, alpha[new.source], new)
                if cost < alpha[number] - (NEGATIVE if new.source >= number else 0.0):
                    alpha[number], changed = cost, True
    lattices.costs[k] = -np.inf if changed else alpha[count - 1]
