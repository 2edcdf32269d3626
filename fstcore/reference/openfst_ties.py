"""The best path that OpenFst finds for a string, in plain Python: `pynini.shortestpath(text @ fst)`.

OpenFst composes the string with the machine, and drops the nodes that lead to no final state. It then takes
nodes from a queue, and relaxes their links in float32. Only a strictly lower cost replaces a back-pointer or
the best final node. So the first of some equal paths wins, and the queue decides which is first:

- If no link has a weight, and the machine is not known to be acyclic, the queue is one stack.
- Otherwise the strong components are taken in the reverse of the order in which a depth-first search finishes
  them. Without a cycle, each is one node.
- A component with a cycle is a first-in, first-out queue if one of its own links is negative, a stack if none
  has a weight, and otherwise a binary heap by cost.
"""

import math
from collections import deque
from typing import NamedTuple

import numpy as np

from fstcore.backend.lattice import refuse_string
from fstcore.fst import Fst
from fstcore.indexes.leaving import find_leaving_as_composed
from fstcore.limits import MAX_LINKS

#: A position of the string, and a state of the machine.
Node = tuple[int, int]
_Costs = dict[Node, np.float32]


class _Link(NamedTuple):
    source: Node
    target: Node
    arc: int
    cost: np.float32


_Links = dict[Node, list[_Link]]


class _Fifo:
    def __init__(self) -> None:
        self.nodes: deque[Node] = deque()

    def push(self, node: Node) -> None:
        self.nodes.append(node)

    def pop(self) -> Node:
        return self.nodes.popleft()


class _Stack(_Fifo):
    def pop(self) -> Node:
        return self.nodes.pop()


class _Heap:
    """As in OpenFst, a new node rises past its equals, and one whose cost falls stays where it is."""

    def __init__(self, costs: _Costs) -> None:
        self.nodes: list[Node] = []
        self._costs = costs

    def push(self, node: Node) -> None:
        at = len(self.nodes)
        self.nodes.append(node)
        while at and not self._is_less((at - 1) // 2, at):
            at = self._swap(at, (at - 1) // 2)

    def pop(self) -> Node:
        at = self._swap(-1, 0)
        first = self.nodes.pop()
        while True:
            least = at
            for child in 2 * at + 1, 2 * at + 2:
                if child < len(self.nodes) and self._is_less(child, least):
                    least = child
            if least == at:
                return first
            at = self._swap(at, least)

    def _is_less(self, at: int, other: int) -> bool:
        return bool(self._costs[self.nodes[at]] < self._costs[self.nodes[other]])

    def _swap(self, at: int, other: int) -> int:
        self.nodes[at], self.nodes[other] = self.nodes[other], self.nodes[at]
        return other


def openfst_path(fst: Fst, slots: list[int]) -> list[int]:
    """Return the arcs of OpenFst's path for a string, which must have a best path."""
    assert fst.file_order is not None
    start, links = (0, fst.start), _composed(fst, slots)
    finals = {node: np.float32(fst.final_cost_of[node[1]]) for node in links if node[0] == len(slots)}
    links = _connected(links, [node for node, cost in finals.items() if cost < math.inf])
    costs: _Costs = {start: np.float32(0)}
    if fst.file_order.known_acyclic or any(link.cost for own in links.values() for link in own):
        components = _strong_components(links, start)
        queues = [_queue_for(component, links, costs) for component in components]
    else:
        components, queues = [set(links)], [_Stack()]
    queue_of = {node: queue for nodes, queue in zip(components, queues, strict=True) for node in nodes}

    back: dict[Node, _Link] = {}
    last, best, waiting = start, None, {start}
    queues[0].push(start)
    for component, queue in zip(components, queues, strict=True):
        while queue.nodes:
            waiting.remove(node := queue.pop())
            if finals.get(node, math.inf) < math.inf and (best is None or costs[node] + finals[node] < best):
                last, best = node, costs[node] + finals[node]
            for link in links[node]:
                cost, target = costs[node] + link.cost, link.target
                if target not in costs or (cost < costs[target] and not _closes_loop(link, back, component)):
                    costs[target], back[target] = cost, link
                    if target not in waiting:
                        waiting.add(target)
                        queue_of[target].push(target)
    arcs = []
    while last != start:
        arcs.append(back[last].arc)
        last = back[last].source
    return arcs[::-1]


def _composed(fst: Fst, slots: list[int]) -> _Links:
    """Return the links of each node that the start leads to: its epsilons, and then those that read."""
    starts, ordered = find_leaving_as_composed(fst)
    links: _Links = {}
    unseen, size = [(0, fst.start)], 0
    while unseen:
        position, state = node = unseen.pop()
        if node in links:
            continue
        arcs = ordered[starts[state] : starts[state + 1]]
        moves = [(arc, position) for arc in arcs[arcs < fst.num_epsilons].tolist()]
        if position < len(slots):
            first, last = fst.offsets[slots[position] : slots[position] + 2]
            moves += [(arc, position + 1) for arc in arcs[(first <= arcs) & (arcs < last)].tolist()]
        links[node] = [_Link(node, (after, fst.target.item(arc)), arc, fst.cost[arc]) for arc, after in moves]
        unseen += [link.target for link in links[node]]
        if (size := size + len(moves)) > MAX_LINKS:
            refuse_string()
    return links


def _connected(links: _Links, finals: list[Node]) -> _Links:
    """Keep the nodes that lead to a final one."""
    sources: dict[Node, list[Node]] = {node: [] for node in links}
    for node, own in links.items():
        for link in own:
            sources[link.target].append(node)
    kept, unseen = set[Node](), list(finals)
    while unseen:
        if (node := unseen.pop()) not in kept:
            kept.add(node)
            unseen += sources[node]
    return {node: [link for link in links[node] if link.target in kept] for node in kept}


def _strong_components(links: _Links, start: Node) -> list[set[Node]]:
    """Return the components, the last that Tarjan's search finishes first."""
    number, lowest, unfinished = {start: 0}, {start: 0}, [start]
    path, components = [(start, iter(links[start]))], []
    while path:
        node, rest = path[-1]
        link = next(rest, None)
        if link is None:
            path.pop()
            if lowest[node] == number[node]:
                component = set[Node]()
                while node not in component:
                    component.add(member := unfinished.pop())
                    del lowest[member]
                components.append(component)
            else:
                lowest[path[-1][0]] = min(lowest[path[-1][0]], lowest[node])
        elif link.target not in number:
            number[link.target] = lowest[link.target] = len(number)
            unfinished.append(link.target)
            path.append((link.target, iter(links[link.target])))
        elif link.target in lowest:
            lowest[node] = min(lowest[node], number[link.target])
    return components[::-1]


def _queue_for(component: set[Node], links: _Links, costs: _Costs) -> _Fifo | _Heap:
    inner = [link.cost for node in component for link in links[node] if link.target in component]
    if any(cost < 0 for cost in inner):
        return _Fifo()
    return _Heap(costs) if any(inner) else _Stack()


def _closes_loop(link: _Link, back: dict[Node, _Link], component: set[Node]) -> bool:
    """Tell whether a link leads to its own ancestor. Rounding can make a cycle of cost 0 seem to gain."""
    node = link.source
    while link.target in component and node != link.target and node in component and node in back:
        node = back[node].source
    return node == link.target
