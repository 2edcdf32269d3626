"""Token passing through a speech graph of two factors: its emitting step, and the end of an input.

A token's state has four parts, so `token_of` is a hash table here. A position may have half as many tokens as
it has buckets. `queue` lists the buckets in use, which are emptied once the position is made.
"""

import numpy as np

from fstcore.jit import Record, inline, kernel, signed
from fstcore.speech.graph import UNREAD
from fstcore_cpu.speech_graph.columns import load_columns, next_edge_within
from fstcore_cpu.speech_graph.layout import ROOT, SearchGraph, State, edges_of, move_of, sides_of, tree_of
from fstcore_cpu.speech_graph.moves import (
    cheapest_move,
    cheapest_stay,
    count_stays,
    edge_budget,
    start_state,
    stay_column,
    stop_cost,
    take_edge,
)
from fstcore_cpu.steps import SetArrays
from fstcore_cpu.token_passing.tokens import TokenMemory

NO_MOVE = -1

_HIGHEST = float(np.finfo(np.float64).max)
# What reading the language model for an edge takes, in the arcs of plain token passing.
_EDGE_VISITS = 20


@inline
def add_start_token(graph: SearchGraph, memory: TokenMemory) -> None:
    cost, state = start_state(graph)
    _relax(memory, state, cost, -1, 0)
    _empty_buckets(memory)


@inline
def process_emitting_graph(
    graph: SearchGraph,
    sets: SetArrays,
    row: int,
    old: tuple[int, int],
    memory: TokenMemory,
    beam: float,
    is_last: bool,
) -> bool:
    """Read a row from the old tokens, by the moves that the beam allows. Tell whether any was made."""
    counters, weights, visited = memory.counters[0], graph.weights, 0
    limit, least = np.inf, load_columns(graph, sets, row, beam)
    if beam < np.inf and not is_last and old[0] < old[1]:
        leader = memory.tokens[counters.best]
        limit = leader.cost + cheapest_move(graph, _state_of(leader)) + beam
    for token in range(old[0], old[1]):
        before = memory.tokens[np.uint64(token)].cost
        node, held, history, phrase = state = _state_of(memory.tokens[np.uint64(token)])
        budget = limit - before
        most = max(budget, cheapest_stay(graph, state))
        for turn in range(count_stays(graph, state)):
            column = stay_column(graph, state, turn)
            weight = weights[np.uint64(column)]
            if weight <= most and weight < np.inf:
                _relax(memory, (node, column, history, phrase), before + weight, token, column)
        first_side, last_side = sides_of(graph, node)
        for side in range(first_side, last_side):
            most = min(max(budget + graph.gains[side], 0.0), _HIGHEST)
            if least > most:
                continue
            tree = tree_of(graph, side)
            k, last = edges_of(tree, node)
            while True:
                k = next_edge_within(graph, tree, k, last, most)
                if k == last:
                    break
                edge = tree.edges[np.uint64(k)]
                weight = weights[edge.column]
                if edge.column != held:
                    visited += _EDGE_VISITS
                    cost, target = take_edge(graph, tree, side, edge, state, edge_budget(budget, weight))
                    if cost < np.inf:
                        _relax(memory, target, before + cost + weight, token, move_of(graph, side, k))
                k += 1
    counters.work += visited
    _empty_buckets(memory)
    return counters.count > counters.first


@inline
def drop_pruned_tokens(memory: TokenMemory, cutoff: float) -> None:
    """Keep only the newest position's tokens that go on. None of that position descends from another."""
    counters, tokens = memory.counters[0], memory.tokens
    count = best = counters.first
    for token in range(counters.first, counters.count):
        best = count if token == counters.best else best
        tokens[np.uint64(count)] = tokens[np.uint64(token)]
        count += tokens[np.uint64(count)].cost <= cutoff
    counters.count, counters.best = count, best


@inline
def _state_of(token: Record) -> State:
    return signed(token.state), signed(token.held), signed(token.history), signed(token.phrase)


@inline
def _relax(memory: TokenMemory, state: State, cost: float, source: int, move: int) -> None:
    """Add one more way into a state. If the position is full, only note that."""
    (node, held, history, phrase), counters, buckets = state, memory.counters[0], memory.token_of
    mixed = np.uint64(history << 32 | node) * np.uint64(0x9E3779B97F4A7C15) + np.uint64(phrase << 20 | held)
    mask = np.uint64(len(buckets) - 1)
    at = mixed * np.uint64(0xD6E8FEB86659FD93) >> np.uint64(34) & mask
    while buckets[at]:
        token = memory.tokens[np.uint64(buckets[at] - 1)]
        if token.state == node and token.history == history and token.held == held and token.phrase == phrase:
            if cost < token.cost or (cost == token.cost and move < token.arc):
                token.cost, token.arc, token.previous = cost, move, source
            return
        at = (at + np.uint64(1)) & mask
    size = counters.count - counters.first
    if 2 * size >= len(buckets):
        counters.is_full = 1
        return
    token = memory.tokens[np.uint64(counters.count)]
    token.cost, token.arc, token.previous = cost, move, source
    token.state, token.held, token.history, token.phrase = state
    counters.count += 1
    buckets[at], memory.queue[np.uint64(size)] = counters.count, at


@inline
def _empty_buckets(memory: TokenMemory) -> None:
    for k in range(memory.counters[0].count - memory.counters[0].first):
        memory.token_of[memory.queue[np.uint64(k)]] = 0


@inline
def finish_graph(graph: SearchGraph, memory: TokenMemory) -> tuple[float, int, int]:
    """Return the input's cost, the token where its best path ends, and any last move that reads no frame."""
    best = np.inf, -1, NO_MOVE
    for token in range(memory.counters[0].first, memory.counters[0].count):
        before, state = memory.tokens[token].cost, _state_of(memory.tokens[token])
        total = before + stop_cost(graph, state)
        if total < best[0]:
            best = total, token, NO_MOVE
        side = state[0] & 1
        tree = tree_of(graph, side)
        first, last = edges_of(tree, state[0])
        for k in range(first, last if graph.ngrams.end >= 0 else first):
            if tree.edges[k].column == graph.boundary and tree.edges[k].target == ROOT:
                cost, target = take_edge(graph, tree, side, tree.edges[k], state, np.inf)
                total = before + cost + stop_cost(graph, target) if cost < np.inf else np.inf
                if total < best[0]:
                    best = total, token, move_of(graph, side, k) + UNREAD
    return best


@kernel
def finish_stream(graph: SearchGraph, memory: TokenMemory) -> tuple[float, int, int]:
    return finish_graph(graph, memory)
