"""OpenFst's best path of a string: `fstcore.reference.openfst_ties`, compiled, for lattices without a cycle.

One depth-first search composes the string with the machine, finds which nodes lead to a final state, and
lists those as they finish. The others lead only to each other, so they cannot change that order, and label
look-ahead may leave them out.
"""

from typing import NamedTuple

import numpy as np

from fstcore.arrays import Array
from fstcore.jit import Record, inline, kernel, signed
from fstcore_cpu.interrupts import must_stop
from fstcore_cpu.token_passing.index import END, leads_to

#: A node's links are first:last, and the search has followed those before `cursor`. `previous` and `arc` are
#: its back-pointer. `is_in_cycle` is set if a link led back to it while it was open.
_NUMBERS = "state", "position", "first", "last", "cursor", "previous", "arc"
NODE = np.dtype(
    [("cost", "f4"), *((name, "i4") for name in _NUMBERS), ("mark", "u2"), ("is_in_cycle", "u2")], align=True
)
LINK = np.dtype([("target", "u4"), ("arc", "u4"), ("cost", "f4")], align=True)
#: A bucket is in use only while its stamp is the current one, so a new stamp empties the table.
BUCKET = np.dtype([("stamp", "u4"), ("node", "u4")])
COUNTERS = np.dtype([(name, "i8") for name in ("nodes", "links", "hashed", "stamp", "reached", "overflow")])
#: The bits of `overflow`: which buffers were too small for an input.
LINKS, TABLE, OUTPUT = 1, 2, 4

_UNSEEN, _OPEN, _DEAD, _ALIVE = range(4)
# What a link takes here, in the arc visits of a dense search.
_LINK_WORK = 30


class Machine(NamedTuple):
    """`states`, `arcs` and `ahead` are as in `ArcIndex`, but the arcs of a label are in OpenFst's order."""

    states: Array
    arcs: Array
    ahead: Array
    is_join: Array  # whether a state can be entered in two ways. If not, its nodes need no hashing.
    final_cost_of: Array
    cost: Array  # these two are the machine's own arrays
    olabel: Array
    start: int
    known_acyclic: bool


class Memory(NamedTuple):
    nodes: Array  # one more than there are links
    links: Array
    table: Array
    stack: Array
    finished: Array
    counters: Array
    control: Array


class Paths(NamedTuple):
    """One path for each string, with the fields of the same names in `PathLists`."""

    costs: Array
    reached: Array
    arc_starts: Array
    arcs: Array
    label_starts: Array
    olabels: Array


@kernel
def best_paths(machine: Machine, starts: Array, slots: Array, memory: Memory, paths: Paths) -> int:
    """Decode strings until a buffer is full or the search must stop, and return how many are done.

    A string with no path gets an empty one of cost inf. One whose lattice has a cycle gets the cost NaN.
    """
    counters = memory.counters[0]
    counters.overflow = paths.arc_starts[0] = paths.label_starts[0] = 0
    for i in range(len(paths.costs)):
        string = slots[starts[i] : starts[i + 1]]
        count, has_weights, has_cycle = _compose(machine, string, memory)
        if counters.overflow or must_stop(memory.control, _LINK_WORK * (counters.links + 1)):
            return i
        paths.arc_starts[i + 1], paths.label_starts[i + 1] = paths.arc_starts[i], paths.label_starts[i]
        paths.costs[i], paths.reached[i] = np.nan if has_cycle else np.inf, counters.reached
        if count and not has_cycle:
            by_stack = not (has_weights or machine.known_acyclic)
            last = _relax(machine, memory, count, by_stack, len(string))
            if not _write(machine, memory, last, paths, i):
                counters.overflow = OUTPUT
                return i
    return len(paths.costs)


@inline
def _compose(machine: Machine, string: Array, memory: Memory) -> tuple[int, bool, bool]:
    """Return how many nodes are alive, whether their links have weights, and whether they form a cycle."""
    counters, nodes, links, stack = memory.counters[0], memory.nodes, memory.links, memory.stack
    counters.nodes = counters.links = counters.hashed = counters.reached = 0
    counters.stamp += 1
    stack[0], height = _find_node(machine, memory, 0, machine.start), 1
    _expand(machine, string, memory, nodes[0])
    count, has_weights, has_cycle = 0, False, False
    while height and not counters.overflow:
        node = nodes[stack[height - 1]]
        if node.cursor < node.last:
            number = links[np.uint64(node.cursor)].target
            node.cursor += 1
            target = nodes[number]
            target.is_in_cycle |= target.mark == _OPEN
            if target.mark == _UNSEEN:
                stack[height], height = number, height + 1
                _expand(machine, string, memory, target)
            continue
        is_alive = node.position == len(string) and machine.final_cost_of[np.uint64(node.state)] < np.inf
        for at in range(node.first, node.last):
            link = links[np.uint64(at)]
            if nodes[link.target].mark == _ALIVE:
                is_alive, has_weights = True, has_weights or link.cost != 0
        node.mark, height = _ALIVE if is_alive else _DEAD, height - 1
        if is_alive:
            memory.finished[count], count = stack[height], count + 1
            has_cycle |= node.is_in_cycle != 0
    return count, has_weights, has_cycle


@inline
def _bit_at(string: Array, position: int) -> int:
    """Return the look-ahead bit that a state needs at a position."""
    return signed(string[np.uint64(position)]) % END if position < len(string) else END


@inline
def _expand(machine: Machine, string: Array, memory: Memory, node: Record) -> None:
    """Open a node, and make its links: its epsilons, and then the arcs that read the next label."""
    counters, position, state = memory.counters[0], signed(node.position), np.uint64(node.state)
    node.mark, node.first, node.cursor = _OPEN, counters.links, counters.links
    at, end = signed(machine.states[state].reading), signed(machine.states[state + np.uint64(1)].first)
    for k in range(signed(machine.states[state].first), at):
        _add_link(machine, string, memory, machine.arcs[np.uint64(k)], position)
    if position < len(string):
        slot, size = string[np.uint64(position)], end - at
        while size > 1:  # a binary search without branches, which may stop one arc short
            half = size >> 1
            at += half * (machine.arcs[np.uint64(at + half - 1)].slot < slot)
            size -= half
        while at < end and machine.arcs[np.uint64(at)].slot <= slot:
            if machine.arcs[np.uint64(at)].slot == slot:
                counters.reached = max(counters.reached, position + 1)
                _add_link(machine, string, memory, machine.arcs[np.uint64(at)], position + 1)
            at += 1
    node.last = counters.links


@inline
def _add_link(machine: Machine, string: Array, memory: Memory, arc: Record, position: int) -> None:
    counters = memory.counters[0]
    if counters.links == len(memory.links):
        counters.overflow |= LINKS
    elif 2 * counters.hashed > len(memory.table):
        counters.overflow |= TABLE
    elif leads_to(machine.ahead, arc.target, _bit_at(string, position)):
        link = memory.links[np.uint64(counters.links)]
        link.target = _find_node(machine, memory, position, signed(arc.target))
        link.arc, link.cost = arc.number, arc.cost
        counters.links += 1


@inline
def _find_node(machine: Machine, memory: Memory, position: int, state: int) -> int:
    """Return the node of a state at a position, which may be a new one."""
    counters, table = memory.counters[0], memory.table
    if machine.is_join[np.uint64(state)]:
        mixed = np.uint64(position << 32 | state) * np.uint64(0x9E3779B97F4A7C15)
        mask = np.uint64(len(table) - 1)
        at = (mixed ^ mixed >> np.uint64(32)) * np.uint64(0xD6E8FEB86659FD93) >> np.uint64(34) & mask
        while table[at].stamp == counters.stamp:
            other = memory.nodes[table[at].node]
            if other.state == state and other.position == position:
                return signed(table[at].node)
            at = (at + np.uint64(1)) & mask
        table[at].stamp, table[at].node = counters.stamp, counters.nodes
        counters.hashed += 1
    node = memory.nodes[np.uint64(counters.nodes)]
    node.state, node.position, node.previous, node.mark, node.is_in_cycle = state, position, -1, _UNSEEN, 0
    counters.nodes += 1
    return signed(counters.nodes - 1)


@inline
def _relax(machine: Machine, memory: Memory, count: int, by_stack: bool, length: int) -> int:
    """Give the live nodes their back-pointers, in float32, and return the best final one.

    They are taken in reverse order of finishing, or else `by_stack`: the last that was reached goes next.
    """
    nodes, waiting = memory.nodes, memory.stack if by_stack else memory.finished
    height, last, best = 1 if by_stack else count, -1, np.float32(np.inf)
    nodes[0].cost = memory.stack[0] = 0
    while height:
        height -= 1
        number = waiting[height]
        node = nodes[number]
        final_cost = machine.final_cost_of[np.uint64(node.state)] if node.position == length else np.inf
        if final_cost < np.inf and (last < 0 or node.cost + np.float32(final_cost) < best):
            last, best = signed(number), node.cost + np.float32(final_cost)
        for at in range(node.first, node.last):
            link = memory.links[np.uint64(at)]
            target, cost = nodes[link.target], node.cost + link.cost
            if target.mark == _ALIVE and (target.previous < 0 or cost < target.cost):
                target.cost, target.previous, target.arc = cost, number, link.arc
                if by_stack:
                    waiting[height], height = link.target, height + 1
    return last


@inline
def _write(machine: Machine, memory: Memory, last: int, paths: Paths, i: int) -> bool:
    """Write the path to a node with its float64 cost, and tell whether there was room."""
    nodes, size, node = memory.nodes, 0, last
    while node:
        memory.stack[size], size, node = nodes[node].arc, size + 1, signed(nodes[node].previous)
    arcs, labels, cost = paths.arc_starts[i], paths.label_starts[i], 0.0
    if arcs + size > len(paths.arcs):
        return False
    for at in range(size - 1, -1, -1):
        arc = memory.stack[at]
        paths.arcs[arcs], paths.olabels[labels] = arc, machine.olabel[arc]
        arcs, labels, cost = arcs + 1, labels + (machine.olabel[arc] != 0), cost + machine.cost[arc]
    paths.costs[i] = cost + machine.final_cost_of[nodes[last].state]
    paths.arc_starts[i + 1], paths.label_starts[i + 1] = arcs, labels
    return True
