"""Reading one step of the input from the tokens of the position before (Kaldi's ProcessEmitting).

Both functions tell whether any arc read the step, even if its target lacked the look-ahead bit.
"""

from typing import Any

import numpy as np

from fstcore.jit import Index, inline, signed
from fstcore_cpu.steps import SetArrays
from fstcore_cpu.token_passing.index import ArcIndex, leads_to
from fstcore_cpu.token_passing.tokens import TokenMemory, relax

#: The tolerance on a cutoff, for costs that are added in different orders.
ROUNDING = 1e-6
#: The row to read, the range of the tokens before it, and the look-ahead bit that a target must have.
_Step = tuple[int, tuple[int, int], int]


@inline
def process_emitting_dense(
    index: ArcIndex, sets: SetArrays, step: _Step, memory: TokenMemory, beam: float, tropical: bool | None
) -> tuple[bool, float]:
    """Read a row whose slots have no gap, as in a frame. No token is made over `beam` behind the best.

    Also return a cost up to which no token is missing, or inf. The best old token goes first, so that the
    limit is tight from the start.
    """
    (row, old, bit), counters = step, memory.counters[0]
    begin, size = sets.starts[row], np.uint32(sets.starts[row + 1] - sets.starts[row])
    weights, lowest, cutoff = sets.weight[begin:], sets.slot[begin], counters.cutoff
    leader = counters.best if beam < np.inf and old[0] <= counters.best < old[1] else old[0]
    limit, read, dropped, visited = np.inf, False, False, 0
    for turn in range(old[0], old[1]):
        token = leader if turn == old[0] else old[0] if turn == leader else turn
        state, before = memory.tokens[np.uint64(token)].state, memory.tokens[np.uint64(token)].cost
        if before > cutoff:
            continue
        first, last = index.states[state].reading, index.states[state + np.uint32(1)].first
        visited += signed(last - first)
        for k in range(first, last):
            arc = index.arcs[k]
            at = np.uint32(arc.slot - lowest)
            if at >= size:
                continue
            cost = before + arc.cost + weights[at]
            if cost > limit and (cost > limit + index.epsilon_gain or not _may_gain(index, arc.target)):
                dropped = True
            elif weights[at] < np.inf:
                read = True
                if leads_to(index.ahead, arc.target, bit):
                    limit = min(limit, cost + beam) if cost > -np.inf else limit
                    relax(
                        index, memory, arc.target, cost, (token, arc.number, begin + np.int64(at)), tropical
                    )
    counters.work += visited
    return read, limit - ROUNDING if dropped else np.inf


@inline
def _may_gain(index: ArcIndex, state: Index) -> Any:
    """Tell whether epsilons from a state may lower a cost."""
    return index.gains[state >> np.uint32(3)] >> (state & np.uint32(7)) & 1


@inline
def process_emitting_sparse(
    index: ArcIndex, sets: SetArrays, step: _Step, memory: TokenMemory, tropical: bool | None
) -> bool:
    """Read a row of a few labels: by their arcs if those are fewer than the tokens, or else by token."""
    row, (first, last), bit = step
    begin, end, counters = sets.starts[row], sets.starts[row + 1], memory.counters[0]
    tokens, cutoff, label_arcs, read = memory.tokens, counters.cutoff, 0, False
    for entry in range(begin, end):
        memory.entry_of[sets.slot[entry]] = entry
        label_arcs += index.offsets[sets.slot[entry] + 1] - index.offsets[sets.slot[entry]]

    if label_arcs <= last - first or not index.complete:
        # New tokens overwrite `token_of`, so the old ones are looked up in `queue`.
        for token in range(first, last):
            memory.queue[tokens[token].state] = token - first
        for entry in range(begin, end):
            for k in range(index.offsets[sets.slot[entry]], index.offsets[sets.slot[entry] + 1]):
                token = first + memory.queue[index.source[k]]
                if token < last and tokens[token].state == index.source[k]:
                    cost = tokens[token].cost + index.cost[k] + sets.weight[entry]
                    if cost < np.inf and tokens[token].cost <= cutoff:
                        read = True
                        if leads_to(index.ahead, index.target[k], bit):
                            relax(index, memory, index.target[k], cost, (token, k, entry), tropical)
        counters.work += label_arcs
        return read

    lowest, highest, visited = sets.slot[begin], sets.slot[end - 1], 0
    for token in range(first, last):
        state, before = tokens[token].state, tokens[token].cost
        low, stop = np.int64(index.states[state].reading), np.int64(index.states[state + 1].first)
        size = stop - low if before <= cutoff else 0
        if not size:
            continue
        while size > 2:  # a binary search for the row's lowest slot, without branches
            half = size >> 1
            low += half * (index.arcs[np.uint64(low + half - 1)].slot < lowest)
            size -= half
        for k in range(low, stop):
            arc = index.arcs[np.uint64(k)]
            if arc.slot > highest:
                break
            entry, visited = memory.entry_of[arc.slot], visited + 1
            if begin <= entry < end and sets.slot[entry] == arc.slot and sets.weight[entry] < np.inf:
                read = True
                if leads_to(index.ahead, arc.target, bit):
                    cost = before + arc.cost + sets.weight[entry]
                    relax(index, memory, arc.target, cost, (token, arc.number, entry), tropical)
    counters.work += visited
    return read
