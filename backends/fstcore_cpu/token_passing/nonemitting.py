"""Following epsilon arcs from the newest tokens, in the topological order of their strong components.

Costs can be negative, so Dijkstra's order would be wrong. In this order a token is complete when it is left.
"""

import numpy as np

from fstcore.arrays import Array
from fstcore.backend.lattice import EPSILON
from fstcore.jit import inline
from fstcore_cpu.heap import pop_least
from fstcore_cpu.token_passing.index import IN_CYCLE, UPDATE, ArcIndex, Cycles, leads_to
from fstcore_cpu.token_passing.tokens import TokenMemory, add_forward_link, find_or_add_token, log_add, relax


@inline
def process_nonemitting(
    index: ArcIndex, cycles: Cycles | None, memory: TokenMemory, bit: int, tropical: bool | None
) -> None:
    counters, closed = memory.counters[0], -1
    while counters.waiting:
        state = np.uint32(pop_least(memory.heap, counters.waiting) & 0xFFFFFFFF)
        counters.waiting -= 1
        about, number = index.states[state], memory.token_of[state]
        if cycles is not None and about.cycle >= 0 and about.cycle != closed:
            closed = about.cycle
            _close_cycle(index, cycles, memory, closed, tropical)
        cost = memory.tokens[np.uint64(number)].cost
        counters.work += about.reading - about.first
        for k in range(about.first, about.reading):
            arc = index.arcs[k]
            leaves_cycle = closed < 0 or index.states[arc.target].cycle != closed
            if leaves_cycle and leads_to(index.ahead, arc.target, bit):
                relax(index, memory, arc.target, cost + arc.cost, (number, arc.number, EPSILON), tropical)


@inline
def _close_cycle(
    index: ArcIndex, cycles: Cycles, memory: TokenMemory, cycle: int, tropical: bool | None
) -> None:
    """Give every state of a cycle its final cost. Their epsilons out of the cycle are followed later."""
    members = cycles.members[cycles.member_starts[cycle] : cycles.member_starts[cycle + 1]]
    endless = cycles.endless[cycle]
    for state in members:
        endless |= memory.tokens[find_or_add_token(index, memory, state)].cost == -np.inf
    if endless:
        for state in members:
            memory.tokens[memory.token_of[state]].cost = -np.inf
    elif tropical is None:
        _sum_around(index, cycles, memory, cycle, members)
    else:
        _relax_around(index, memory, cycle, members)


@inline
def _sum_around(index: ArcIndex, cycles: Cycles, memory: TokenMemory, cycle: int, members: Array) -> None:
    """Apply the updates that Gaussian elimination worked out for this cycle."""
    tokens, token_of = memory.tokens, memory.token_of
    for state in members:
        for k in range(index.states[state].first, index.states[state].reading):
            arc = index.arcs[k]
            if index.states[arc.target].cycle == cycle:
                add_forward_link(memory, token_of[state], token_of[arc.target], IN_CYCLE, arc.number)
    for k in range(cycles.starts[cycle], cycles.starts[cycle + 1]):
        source, target = token_of[cycles.source[k]], token_of[cycles.target[k]]
        cost = tokens[source].cost + cycles.cost[k]
        tokens[target].cost = cost if source == target else log_add(tokens[target].cost, cost)
        add_forward_link(memory, source, target, UPDATE, k)


@inline
def _relax_around(index: ArcIndex, memory: TokenMemory, cycle: int, members: Array) -> None:
    """Run Bellman-Ford with a queue. No token may descend from itself, as rounding could allow."""
    tokens, queue, size = memory.tokens, memory.queue, len(members)
    for at in range(size):
        queue[at], memory.queued[members[at]] = members[at], True
    head, tail = 0, size
    while head < tail:
        state = queue[head % size]
        head, memory.counters[0].work = head + 1, memory.counters[0].work + 10
        memory.queued[state], source = False, memory.token_of[state]
        for k in range(index.states[state].first, index.states[state].reading):
            arc = index.arcs[k]
            target, cost = memory.token_of[arc.target], tokens[source].cost + arc.cost
            if index.states[arc.target].cycle != cycle or not cost < tokens[target].cost:
                continue
            ancestor = source if tokens[target].cost < np.inf else -1
            while ancestor >= memory.counters[0].first and ancestor != target:
                ancestor = tokens[ancestor].previous
            if ancestor != target:
                tokens[target].cost, tokens[target].arc, tokens[target].previous = cost, arc.number, source
                if not memory.queued[arc.target]:
                    queue[tail % size], memory.queued[arc.target] = arc.target, True
                    tail += 1
