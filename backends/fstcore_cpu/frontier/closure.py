"""Following epsilon arcs from the newest nodes, in the order of their components."""

from typing import Any

import numpy as np

from fstcore.jit import inline
from fstcore_cpu.frontier.index import ANYTHING, Cycles, Index
from fstcore_cpu.frontier.tokens import (
    EPSILON,
    INSIDE,
    UPDATE,
    Tokens,
    arrive,
    log_add,
    node_for,
    pop,
    record,
)


@inline
def leads_to(index: Index, state: Any, bit: int) -> Any:
    """Tell whether a state may be able to read what comes next."""
    return bit == ANYTHING or (index.ahead[np.uint64(bit >> 3), state] >> (bit & 7)) & 1 != 0


@inline
def follow_epsilons(index: Index, cycles: Cycles | None, tokens: Tokens, bit: int, best: Any) -> None:
    closed = -1
    while tokens.tally[0].waiting:
        state = pop(tokens)
        about, number = index.states[state], tokens.node_of[state]
        if cycles is not None and about.cycle >= 0 and about.cycle != closed:
            closed = about.cycle
            _close_cycle(index, cycles, tokens, closed, best)
        cost = tokens.nodes[np.uint64(number)].cost
        for k in range(about.first, about.reading):
            arc = index.arcs[k]
            if leads_to(index, arc.target, bit) and (closed < 0 or index.states[arc.target].cycle != closed):
                arrive(index, tokens, number, arc.target, cost + arc.cost, arc.number, EPSILON, best)


@inline
def _close_cycle(index: Index, cycles: Cycles, tokens: Tokens, cycle: int, best: Any) -> None:
    """Give every state of a cycle its cost. They then wait in the heap to be left."""
    members = cycles.members[cycles.member_starts[cycle] : cycles.member_starts[cycle + 1]]
    endless = cycles.endless[cycle]
    for state in members:
        endless |= tokens.nodes[node_for(index, tokens, state)].cost == -np.inf
    if endless:
        for state in members:
            tokens.nodes[tokens.node_of[state]].cost = -np.inf
    elif best is None:
        _sum_around(index, cycles, tokens, cycle, members)
    else:
        _relax_around(index, tokens, cycle, members)


@inline
def _sum_around(index: Index, cycles: Cycles, tokens: Tokens, cycle: int, members: Any) -> None:
    nodes, node_of = tokens.nodes, tokens.node_of
    for state in members:
        for k in range(index.states[state].first, index.states[state].reading):
            arc = index.arcs[k]
            if index.states[arc.target].cycle == cycle:
                record(tokens, node_of[state], node_of[arc.target], INSIDE, arc.number)
    for k in range(cycles.starts[cycle], cycles.starts[cycle + 1]):
        source, target = node_of[cycles.source[k]], node_of[cycles.target[k]]
        cost = nodes[source].cost + cycles.cost[k]
        nodes[target].cost = cost if source == target else log_add(nodes[target].cost, cost)
        record(tokens, source, target, UPDATE, k)


@inline
def _relax_around(index: Index, tokens: Tokens, cycle: int, members: Any) -> None:
    """Run Bellman-Ford with a queue. No node may descend from itself, as rounding could allow."""
    nodes, queue, size = tokens.nodes, tokens.queue, len(members)
    for at in range(size):
        queue[at], tokens.queued[members[at]] = members[at], True
    head, tail = 0, size
    while head < tail:
        state = queue[head % size]
        head += 1
        tokens.queued[state], source = False, tokens.node_of[state]
        for k in range(index.states[state].first, index.states[state].reading):
            arc = index.arcs[k]
            target, cost = tokens.node_of[arc.target], nodes[source].cost + arc.cost
            if index.states[arc.target].cycle != cycle or not cost < nodes[target].cost:
                continue
            ancestor = source if nodes[target].cost < np.inf else -1
            while ancestor >= tokens.tally[0].first and ancestor != target:
                ancestor = nodes[ancestor].previous
            if ancestor != target:
                nodes[target].cost, nodes[target].arc, nodes[target].previous = cost, arc.number, source
                if not tokens.queued[arc.target]:
                    queue[tail % size], tokens.queued[arc.target] = arc.target, True
                    tail += 1
