"""Forward and backward in rescaled probabilities (Algorithm 2), in float64 lanes.

A probability below TINY, of an arc or of a state, could underflow in a later product. A pass replaces it
by its `floor`. With TINY as the floor, the total is an upper bound, and is exact if nothing was replaced.
With 0 it is a lower bound. The caller accepts a total only if it is exact or its two bounds agree.

States that stay far behind need no second pass. Call a state *floored* if it is below _EXACT_ABOVE, and
suppose that all the probability of floored states is false. In a step it can add to an exact state at most
its sum, times the scale, times the number of arcs. If those shares of _EXACT_ABOVE add up to nothing over the
input, the total is exact.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from fstcore.arrays import Array
from fstcore.jit import inline, kernel
from fstcore_cpu.dense.graph import Graph
from fstcore_cpu.dense.tiles import START, Block, Tile, next_block, open_rows
from fstcore_cpu.steps import Sets
from fstcore_cpu.vectors import across, is_set, load, minimum, spread, store, where_less

LANES = 8
TINY = 1e-100
_EXACT_ABOVE, _NOTHING = 1e-35, 1e-12
# Only a great many parallel epsilon paths lead here. The input is then left to the search in logs.
_HUGE = 1e100
_ONE, _TWO, _THREE, _FOUR = map(np.uint64, (1, 2, 3, 4))

# The rows of `Pass.lane`.
SCALE, TOTAL, MOVED, COST, ALIVE, _FLOORED_SUM, _LEAKED = range(7)
LANE_ROWS = 7


class Pass(NamedTuple):
    values: Array  # positions x states x lanes. Position t is kept at t modulo its length.
    scales: Array  # positions x lanes: what each step was multiplied by
    lane: Array  # LANE_ROWS x lanes: the state of the input that is in each lane
    floor: float
    gain: float  # the number of arcs, or inf if epsilons can multiply a probability further


class Results(NamedTuple):
    """For each input."""

    costs: Array  # NaN after an overflow
    reached: Array
    inexact: Array
    mass: Array  # the rescaled total


@inline
def _floored(value: Any, floor: float) -> Any:
    return where_less(value, TINY, where_less(0.0, value, floor, value), value)


@inline
def clear(column: Array, lanes: Any) -> None:
    for state in range(len(column)):
        store(column, state, spread(0.0, column, lanes))


@inline
def _clear_used(of_slot: Array, block: Block, count: int) -> None:
    for at in range(count):
        store(of_slot, block.used[at], spread(0.0, of_slot, block.lanes))


@inline
def _turns(graph: Graph, count: int) -> Any:
    """A turn is a slot that the block uses or, if the graph is in order of source, one reading group."""
    return len(graph.slot) - len(graph.epsilons) if len(graph.slot) else np.int64(count)


@inline
def _turn(graph: Graph, block: Block, first: Any, at: int) -> tuple[Any, Any, Any]:
    """Return a turn's slot within the block, and its range of groups."""
    if len(graph.slot):
        group = np.uint64(len(graph.epsilons) + at)
        return np.uint32(graph.slot[group] - first), group, group + _ONE
    used = block.used[at]
    return used, np.uint64(graph.first[first + used]), np.uint64(graph.last[first + used])


@inline
def _term(graph: Graph, column: Array, k: Any, lanes: Any) -> Any:
    return load(column, graph.source[k], lanes) * graph.weight[k]


@inline
def _pull(graph: Graph, group: Any, column: Array, lanes: Any) -> Any:
    """Return the probability that arrives through a group."""
    k, stop = graph.starts[group], graph.starts[np.uint64(group) + _ONE]
    a = b = c = d = spread(0.0, column, lanes)
    while k + _FOUR <= stop:
        a, b = a + _term(graph, column, k, lanes), b + _term(graph, column, k + _ONE, lanes)
        c, d = c + _term(graph, column, k + _TWO, lanes), d + _term(graph, column, k + _THREE, lanes)
        k += _FOUR
    while k < stop:
        a, k = a + _term(graph, column, k, lanes), k + _ONE
    return (a + b) + (c + d)


@inline
def push_group(
    graph: Graph, group: Any, leaving: Any, beta: Array, alpha: Array, counts: Any, lanes: Any
) -> Any:
    """Add to the beta of a group's sources. With `counts`, add its arcs' posteriors and return their sum.

    If `counts.arcs` is empty, only the sum is wanted.
    """
    total = spread(0.0, beta, lanes)
    if counts is not None and not len(counts.arcs):
        for k in range(graph.starts[group], graph.starts[np.uint64(group) + _ONE]):
            state = graph.source[k]
            store(beta, state, load(beta, state, lanes) + leaving * graph.weight[k])
            total += load(alpha, state, lanes) * graph.weight[k]
        return total * leaving
    if across(leaving) > 0:
        for k in range(graph.starts[group], graph.starts[np.uint64(group) + _ONE]):
            state, onward = graph.source[k], leaving * graph.weight[k]
            store(beta, state, load(beta, state, lanes) + onward)
            if counts is not None:
                posterior = load(alpha, state, lanes) * onward
                counts.arcs[k] += across(posterior)
                total += posterior
    return total


@inline
def pull_step(graph: Graph, sets: Sets, rows: Array, t: int, run: Pass, block: Block) -> None:
    """Fill position t from the one before, through the groups that this process sweeps."""
    lanes, depth = block.lanes, len(run.values)
    before, after = run.values[(t - 1) % depth], run.values[t % depth]
    total = moved = spread(0.0, after, lanes)
    scale = load(run.lane, SCALE, lanes)
    store(run.scales, t, scale)
    clear(after, lanes)
    open_rows(sets, rows, block)
    first, count = next_block(sets, block)
    while count:
        for at in range(_turns(graph, count)):
            used, low, high = _turn(graph, block, first, at)
            weight = load(block.weights, used, lanes) * scale
            for group in range(low, high):
                exact = _pull(graph, group, before, lanes) * weight
                arriving, state = _floored(exact, run.floor), graph.target[group]
                store(after, state, load(after, state, lanes) + arriving)
                total, moved = total + arriving, moved + (arriving - exact)
        _clear_used(block.weights, block, count)
        first, count = next_block(sets, block)
    store(run.lane, TOTAL, total)
    store(run.lane, MOVED, load(run.lane, MOVED, lanes) + moved)


@inline
def _begin(run: Pass, lane: int) -> None:
    run.lane[TOTAL, lane], run.lane[SCALE, lane] = 1.0, 1.0
    run.lane[MOVED, lane], run.lane[COST, lane], run.lane[ALIVE, lane] = 0.0, 0.0, -1.0
    run.lane[_LEAKED, lane] = 0.0


@inline
def _sum_floored_states(run: Pass, column: Array, lanes: Any) -> None:
    floored = spread(0.0, column, lanes)
    for state in range(len(column) if across(load(run.lane, MOVED, lanes)) else 0):
        floored += where_less(load(column, state, lanes), _EXACT_ABOVE, load(column, state, lanes), 0.0)
    store(run.lane, _FLOORED_SUM, floored)


@inline
def _rescale(run: Pass, lane: int, ending: int, mass: float, results: Results) -> None:
    """Close a position of one lane, and report the input if it ends there with this `mass`."""
    total = run.lane[TOTAL, lane]
    run.lane[COST, lane] += math.log(run.lane[SCALE, lane]) if total < _HUGE else np.nan
    run.lane[SCALE, lane] = 1 / max(total, TINY) if total > 0 else 1.0
    run.lane[ALIVE, lane] += total > 0
    moved, floored = run.lane[MOVED, lane] != 0, run.lane[_FLOORED_SUM, lane]
    if moved:
        run.lane[_LEAKED, lane] += floored * run.lane[SCALE, lane] * run.gain / _EXACT_ABOVE
    if ending >= 0:
        exact = not moved or run.lane[_LEAKED, lane] + floored / mass <= _NOTHING
        results.costs[ending], results.mass[ending] = run.lane[COST, lane] - np.log(mass), mass
        results.reached[ending], results.inexact[ending] = run.lane[ALIVE, lane], not exact


@inline
def close_forward(graph: Graph, tile: Tile, t: int, run: Pass, results: Results, lanes: Any) -> None:
    """Start new inputs at position t, follow epsilons, and rescale."""
    alpha = run.values[t % len(run.values)]
    for lane in range(len(lanes)):
        if tile.rows[t, lane] == START:
            alpha[graph.start, lane] = 1.0
            _begin(run, lane)
    for group in graph.epsilons:
        exact = minimum(_pull(graph, group, alpha, lanes), _HUGE)
        arriving, state = _floored(exact, run.floor), graph.target[group]
        store(alpha, state, load(alpha, state, lanes) + arriving)
        store(run.lane, TOTAL, load(run.lane, TOTAL, lanes) + arriving)
        store(run.lane, MOVED, load(run.lane, MOVED, lanes) + (arriving - exact))
    _sum_floored_states(run, alpha, lanes)
    for lane in range(len(lanes)):
        mass = 0.0
        for k in range(len(graph.final_states) if tile.ending[t, lane] >= 0 else 0):
            mass += alpha[graph.final_states[k], lane] * graph.final_weights[k]
        _rescale(run, lane, tile.ending[t, lane], mass, results)


@inline
def push_step(
    graph: Graph,
    sets: Sets,
    rows: Array,
    scale: Any,
    beta: Any,
    alpha: Array,
    counts: Any,
    block: Block,
    by_source: Any,
) -> None:
    """Fill the second of two columns of `beta` from the first, one step to the left of it.

    With `by_source` the arcs are left to the caller: the second gets what leaves through each group,
    at the group's target, and `alpha` is of the first one's position.
    """
    lanes, (later, earlier) = block.lanes, beta
    zero = spread(0.0, earlier, lanes)
    clear(earlier, lanes)
    open_rows(sets, rows, block)
    first, count = next_block(sets, block)
    while count:
        if counts is not None:
            _clear_used(counts.of_slot, block, count)
        for at in range(_turns(graph, count)):
            used, low, high = _turn(graph, block, first, at)
            weight, posterior = load(block.weights, used, lanes) * scale, zero
            for group in range(low, high):
                state = graph.target[group]
                leaving = load(later, state, lanes) * weight
                if by_source is None:
                    posterior += push_group(graph, group, leaving, earlier, alpha, counts, lanes)
                else:
                    store(earlier, state, leaving)
                    posterior += load(alpha, state, lanes) * load(later, state, lanes)
            if counts is not None:
                store(counts.of_slot, used, load(counts.of_slot, used, lanes) + posterior)
        _clear_used(block.weights, block, count)
        if counts is not None:
            for lane in range(len(lanes)):
                for entry in range(block.cursors[lane, 0], block.cursors[lane, 1]):
                    counts.entries[entry] += counts.of_slot[np.uint32(sets.slot[entry] - first), lane]
        first, count = next_block(sets, block)


@inline
def push_backward(graph: Graph, sets: Sets, rows: Array, t: int, run: Pass, block: Block) -> None:
    """Fill position t of a tile of reversed inputs."""
    beta, scale = (run.values[(t - 1) % 2], run.values[t % 2]), load(run.lane, SCALE, block.lanes)
    push_step(graph, sets, rows, scale, beta, beta[0], None, block, None)


@inline
def _floor_state(run: Pass, beta: Array, state: Any, lanes: Any) -> tuple[Any, Any]:
    exact = minimum(load(beta, state, lanes), _HUGE)
    leaving = _floored(exact, run.floor)
    store(beta, state, leaving)
    return leaving, leaving - exact


@inline
def close_backward(graph: Graph, tile: Tile, t: int, run: Pass, results: Results, lanes: Any) -> None:
    beta = run.values[t % 2]
    for lane in range(len(lanes)):
        if tile.rows[t, lane] == START:
            for k in range(len(graph.final_states)):
                beta[graph.final_states[k], lane] = graph.final_weights[k]
            _begin(run, lane)
    total, moved = spread(0.0, beta, lanes), load(run.lane, MOVED, lanes)
    for k in range(len(graph.epsilons) - 1, -1, -1):
        leaving, change = _floor_state(run, beta, graph.target[graph.epsilons[k]], lanes)
        moved += change
        push_group(graph, graph.epsilons[k], leaving, beta, beta, None, lanes)
    for state in range(len(beta)):
        leaving, change = _floor_state(run, beta, state, lanes)
        total, moved = total + leaving, moved + change
    store(run.lane, TOTAL, total)
    store(run.lane, MOVED, moved)
    _sum_floored_states(run, beta, lanes)
    for lane in range(len(lanes)):
        _rescale(run, lane, tile.ending[t, lane], beta[graph.start, lane], results)


@kernel
def forward(
    graph: Graph, sets: Sets, tile: Tile, run: Pass, results: Results, block: Block, stop: Array
) -> None:
    for t in range(len(tile.rows)):
        if not is_set(stop):
            pull_step(graph, sets, tile.rows[t], t, run, block)
            close_forward(graph, tile, t, run, results, block.lanes)


@kernel
def backward(
    graph: Graph, sets: Sets, tile: Tile, run: Pass, results: Results, block: Block, stop: Array
) -> None:
    for t in range(len(tile.rows)):
        if not is_set(stop):
            push_backward(graph, sets, tile.rows[t], t, run, block)
            close_backward(graph, tile, t, run, results, block.lanes)
