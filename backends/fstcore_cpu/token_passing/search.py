"""Token passing in float64, in a time that follows the live states. At each position t:

    cost[t][q] = plus over arcs p -> q of (cost[t - 1][p] + cost(arc)) + cost[t][label(arc)]

and then the same over epsilon arcs within position t. Plus is min for best paths, and log-add for sums.
Without pruning it is exact: look-ahead drops only tokens that cannot read the next label.

For a speech graph of two factors, `graph_tokens` makes the arcs as they are needed, and `index` is not read.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from fstcore.arrays import Array
from fstcore.jit import inline, kernel
from fstcore.limits import MAX_STATES
from fstcore_cpu.cutoff import cutoff_among
from fstcore_cpu.interrupts import must_stop
from fstcore_cpu.pruning import Pruning
from fstcore_cpu.speech_graph.layout import SearchGraph
from fstcore_cpu.steps import SetArrays
from fstcore_cpu.token_passing.emitting import ROUNDING, process_emitting_dense, process_emitting_sparse
from fstcore_cpu.token_passing.graph_tokens import (
    NO_MOVE,
    add_start_token,
    drop_pruned_tokens,
    finish_graph,
    process_emitting_graph,
)
from fstcore_cpu.token_passing.index import ANYTHING, IN_CYCLE, UPDATE, ArcIndex, Cycles, look_ahead_bit
from fstcore_cpu.token_passing.nonemitting import process_nonemitting
from fstcore_cpu.token_passing.tokens import TokenMemory, find_or_add_token, log_add

#: In place of a row: the start of the input, or its end.
NO_ROW = -1

# Widens the adaptive beam for the next frame (Kaldi's beam_delta).
_BEAM_DELTA = 2.0
# What an arc and a token take here, in the arc visits of a dense search.
_ARC_WORK, _TOKEN_WORK = 3, 30


class Job(NamedTuple):
    """The inputs of a batch from `first` on, and the places for their results."""

    starts: Array
    rows: Array
    first: int
    costs: Array
    reached: Array
    path_starts: Array


@kernel
def decode(
    index: ArcIndex,
    cycles: Cycles | None,
    graph: SearchGraph | None,
    sets: SetArrays,
    job: Job,
    memory: TokenMemory,
    pruning: Pruning | None,
    tropical: bool | None,
    counts: Any,
) -> int:
    """Decode inputs until one does not fit in `memory` or the search must stop. Return how many are done.

    `counts` is None, or the arrays of `CountSums` and room for the beta of each token.
    """
    counters, num_states = memory.counters[0], len(memory.token_of)
    keeps_all = tropical is not None or counts is not None or len(memory.positions) > 0
    job.path_starts[0] = 0
    for i in range(len(job.costs)):
        rows, job.reached[i] = job.rows[job.starts[job.first + i] : job.starts[job.first + i + 1]], 0
        begin_input(memory)
        for t in range(len(rows) + 1):
            first = counters.count if keeps_all else t % 2 * num_states
            if first + num_states > min(len(memory.tokens), MAX_STATES):
                return i
            if t < len(memory.positions):
                memory.positions[t] = first
            row, following = rows[t - 1] if t else NO_ROW, rows[t] if t < len(rows) else NO_ROW
            step = row, next_bit(index, sets, following), following == NO_ROW
            job.reached[i] += advance(index, cycles, graph, sets, step, first, memory, pruning, tropical)
            if step_must_stop(memory) or counters.is_full:
                return i

        job.costs[i], last_token, last_move = finish(index, graph, memory, tropical)
        job.path_starts[i + 1] = job.path_starts[i]
        if not math.isfinite(job.costs[i]):
            continue
        if tropical is not None and not _trace_back(memory, last_token, last_move, job, i):
            return i
        if counts is not None:
            if counters.links > len(memory.links):
                return i
            count_finals(index, memory, job.costs[i], counts)
            count_links(index, cycles, sets, memory, job.costs[i], counts)
    return len(job.costs)


@inline
def begin_input(memory: TokenMemory) -> None:
    counters = memory.counters[0]
    counters.first = counters.count = counters.waiting = counters.links = counters.best = counters.work = 0
    counters.cutoff, counters.adaptive_beam = np.inf, 0.0


@inline
def next_bit(index: ArcIndex, sets: SetArrays, row: int) -> int:
    return look_ahead_bit(sets, row) if len(index.ahead) else ANYTHING


@inline
def step_must_stop(memory: TokenMemory) -> bool:
    """Count the work of the step that has just been taken."""
    counters = memory.counters[0]
    work, counters.work = _ARC_WORK * counters.work + _TOKEN_WORK * (counters.count - counters.first + 1), 0
    return must_stop(memory.control, work)


@inline
def advance(
    index: ArcIndex,
    cycles: Cycles | None,
    graph: SearchGraph | None,
    sets: SetArrays,
    step: tuple[int, int, bool],
    first: int,
    memory: TokenMemory,
    pruning: Pruning | None,
    tropical: bool | None,
) -> bool:
    """Make the tokens of the next position, from `first` on, and tell whether any arc read its step.

    `step` has the row that leads there, the look-ahead bit of what follows, and whether the position is the
    last, which is never pruned.

    As in Kaldi, a pruned search for best paths makes no token that arrives beyond the adaptive beam. If such
    a token might have survived pruning, the position is made again with a wider beam. So the result is that
    of making every token and then pruning.
    """
    if graph is not None:
        return _advance_in_graph(graph, sets, step, first, memory, pruning)
    (row, bit, is_last), counters, read = step, memory.counters[0], False
    old, beam = (counters.first, counters.count), np.inf
    if pruning is not None and tropical is not None and not is_last and bit == ANYTHING:
        beam = max(counters.adaptive_beam, pruning.beam + 2 * ROUNDING)
    while True:
        counters.first = counters.count = first
        complete_to = np.inf
        if row == NO_ROW:
            for k in range(len(index.first_states)):
                token = find_or_add_token(index, memory, index.first_states[k])
                memory.tokens[token].cost = index.first_costs[k]
        elif old[0] < old[1] and index.complete and _is_gapless(sets, row):
            read, complete_to = process_emitting_dense(index, sets, (row, old, bit), memory, beam, tropical)
        elif old[0] < old[1]:
            read = process_emitting_sparse(index, sets, (row, old, bit), memory, tropical)
        process_nonemitting(index, cycles, memory, bit, tropical)
        if pruning is None:
            return read
        if is_last or counters.count == first:
            return read
        cutoff = _get_cutoff(memory, pruning)
        behind = cutoff - memory.tokens[counters.best].cost
        if cutoff <= complete_to:
            counters.cutoff = cutoff
            counters.adaptive_beam = behind + _BEAM_DELTA if behind > pruning.beam + ROUNDING else 0.0
            return read
        beam = max(behind, beam) + _BEAM_DELTA if behind < np.inf else 2 * beam + _BEAM_DELTA


@inline
def _advance_in_graph(
    graph: SearchGraph,
    sets: SetArrays,
    step: tuple[int, int, bool],
    first: int,
    memory: TokenMemory,
    pruning: Pruning | None,
) -> bool:
    """`advance` for a speech graph. If the tokens do not fit, it sets `is_full`, and makes no position."""
    (row, _, is_last), counters, read = step, memory.counters[0], False
    old, beam = (counters.first, counters.count), np.inf if pruning is None else pruning.beam
    counters.first = counters.count = first
    if row == NO_ROW:
        add_start_token(graph, memory)
    else:
        read = process_emitting_graph(graph, sets, row, old, memory, beam, is_last)
    if counters.is_full:
        counters.first, counters.count = old
        return False
    if pruning is not None and not is_last and counters.count > first:
        drop_pruned_tokens(memory, _get_cutoff(memory, pruning))
    return read


@inline
def _is_gapless(sets: SetArrays, row: int) -> bool:
    begin, end = sets.starts[row], sets.starts[row + 1]
    return bool(end - begin > 1 and sets.slot[end - 1] - sets.slot[begin] == end - 1 - begin)


@inline
def _get_cutoff(memory: TokenMemory, pruning: Pruning) -> float:
    """Return the highest cost that pruning keeps at the newest position, and note its best token."""
    counters, lowest = memory.counters[0], np.inf
    counters.best = counters.first
    for token in range(counters.first, counters.count):
        cost = memory.costs[np.uint64(token - counters.first)] = memory.tokens[np.uint64(token)].cost
        if cost < lowest:
            lowest, counters.best = cost, token
    return cutoff_among(memory.costs[: counters.count - counters.first], pruning)


@inline
def finish(
    index: ArcIndex, graph: SearchGraph | None, memory: TokenMemory, tropical: bool | None
) -> tuple[float, int, int]:
    """Add the final weights. Return the input's cost, its best path's last token, and any move after that."""
    if graph is not None:
        return finish_graph(graph, memory)
    total, last, tokens = np.inf, -1, memory.tokens
    for token in range(memory.counters[0].first, memory.counters[0].count):
        cost = tokens[token].cost + index.final_cost_of[tokens[token].state]
        if not cost < np.inf:
            continue
        if tropical is None:
            total = log_add(total, cost)
        elif cost < total or (cost == total and tokens[token].state < tokens[last].state):
            total, last = cost, token
    return total, last, NO_MOVE


@inline
def _trace_back(memory: TokenMemory, last: int, last_move: int, job: Job, i: int) -> bool:
    """Write the arcs of input i's path and then any `last_move`, and tell whether there was room."""
    end, token = job.path_starts[i], last
    while memory.tokens[token].previous >= 0:
        end, token = end + 1, memory.tokens[token].previous
    if end >= len(memory.path_arcs):
        return False
    for at in range(end - 1, job.path_starts[i] - 1, -1):
        memory.path_arcs[at], last = memory.tokens[last].arc, memory.tokens[last].previous
    memory.path_arcs[end] = last_move
    job.path_starts[i + 1] = end + (last_move != NO_MOVE)
    return True


@inline
def count_finals(index: ArcIndex, memory: TokenMemory, total: float, counts: Any) -> None:
    """Start beta from the final weights of the newest tokens, and add their posteriors."""
    _, final_counts, _, beta = counts
    tokens, counters = memory.tokens, memory.counters[0]
    for token in range(counters.count):
        beta[token] = index.final_cost_of[tokens[token].state] if token >= counters.first else np.inf
        if beta[token] < np.inf:
            final_counts[tokens[token].state] += math.exp(total - tokens[token].cost - beta[token])


@inline
def count_links(
    index: ArcIndex, cycles: Cycles | None, sets: SetArrays, memory: TokenMemory, total: float, counts: Any
) -> None:
    """Walk the links backward, finding each token's beta and adding each arc's posterior."""
    (arc_counts, _, entry_counts, beta), tokens = counts, memory.tokens
    for k in range(memory.counters[0].links - 1, -1, -1):
        link = memory.links[k]
        if beta[link.target] == np.inf:
            continue
        if cycles is not None and link.entry == UPDATE:
            cost = beta[link.target] + cycles.cost[link.arc]
            beta[link.source] = cost if link.source == link.target else log_add(beta[link.source], cost)
            continue
        label_cost = sets.weight[link.entry] if link.entry >= 0 else 0.0
        cost = beta[link.target] + index.cost[link.arc] + label_cost
        posterior = math.exp(total - tokens[link.source].cost - cost)
        arc_counts[link.arc] += posterior
        if link.entry >= 0:
            entry_counts[link.entry] += posterior
        if link.entry != IN_CYCLE:
            beta[link.source] = log_add(beta[link.source], cost)
