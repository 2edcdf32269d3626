"""Forward and backward in rescaled probabilities (the paper's Algorithm 2), in float64 lanes:

    alpha[t][q] = scale[t] x sum over arcs p -> q of alpha[t - 1][p] x weight(arc) x weight[t][label(arc)]

and then the same over epsilon arcs within position t. `scale[t]` is one over the sum of position t - 1, which
keeps the numbers near 1. The cost of an input adds up the logs of its scales. Backward runs against the arcs.

A probability below TINY, of an arc or of a state, could underflow in a later product. A pass replaces it
by its `floor`. With TINY as the floor, the total is an upper bound, and is exact if nothing was replaced.
With 0 it is a lower bound. The caller accepts a total only if it is exact or its two bounds agree.

States that stay far behind need no second pass. Treat the whole mass of the states below _EXACT_ABOVE as
error. In a step, it can add to any other state at most its sum, times the scale, times the number of arcs.
If over the whole input that comes to less than _NOTHING of such a state, the total is exact.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from fstcore.arrays import Array
from fstcore.jit import Index, inline, kernel
from fstcore_cpu.dense.graph import DenseFst
from fstcore_cpu.dense.sums.blocks import Block, add_to_entries, clear_used, next_block, open_rows
from fstcore_cpu.dense.tiles import START, Tile
from fstcore_cpu.interrupts import must_stop
from fstcore_cpu.vectors import Lanes, Vector, across, lanes_less, load, minimum, spread, store, where_less

TINY = 1e-100
_EXACT_ABOVE, _NOTHING = 1e-35, 1e-12
# Only a great many parallel epsilon paths lead here. The input is then left to the search in logs.
HUGE = 1e100
_ONE, _TWO, _THREE, _FOUR = map(np.uint64, (1, 2, 3, 4))

# The rows of `PassMemory.lane`.
SCALE, TOTAL, MOVED, COST, ALIVE, _FLOORED_SUM, _LEAKED = range(7)
LANE_ROWS = 7


class PassMemory(NamedTuple):
    values: Array  # positions x states x lanes. Position t is kept at t modulo its length.
    scales: Array  # positions x lanes: what each step was multiplied by
    lane: Array  # LANE_ROWS x lanes: the state of the input that is in each lane
    floor: float
    gain: float  # the number of arcs, or inf if epsilons can multiply a probability further
    control: Array


class Results(NamedTuple):
    """What a pass found, with one item for each input."""

    costs: Array  # NaN after an overflow
    reached: Array
    inexact: Array
    mass: Array  # the rescaled total


@inline
def floored(value: Vector, floor: float) -> Vector:
    return where_less(value, TINY, where_less(0.0, value, floor, value), value)


@inline
def fill(rows: Array, value: float, lanes: Lanes) -> None:
    for row in range(len(rows)):
        store(rows, row, spread(value, rows, lanes))


@inline
def clear(column: Array, lanes: Lanes) -> None:
    fill(column, 0.0, lanes)


@inline
def weighted_sum(rows: Array, weights: Array, k: Index, stop: Index, column: Array, lanes: Lanes) -> Vector:
    """Return the sum of column[rows[i]] x weights[i] for i in k:stop. This is the inner loop."""
    even = odd = spread(0.0, column, lanes)
    while k + _FOUR <= stop:
        even += load(column, rows[k], lanes) * weights[k]
        odd += load(column, rows[k + _ONE], lanes) * weights[k + _ONE]
        even += load(column, rows[k + _TWO], lanes) * weights[k + _TWO]
        odd += load(column, rows[k + _THREE], lanes) * weights[k + _THREE]
        k += _FOUR
    if k + _TWO <= stop:
        even += load(column, rows[k], lanes) * weights[k]
        odd += load(column, rows[k + _ONE], lanes) * weights[k + _ONE]
        k += _TWO
    if k < stop:
        even += load(column, rows[k], lanes) * weights[k]
    return even + odd


@inline
def pull_group(graph: DenseFst, group: Index, column: Array, lanes: Lanes) -> Vector:
    """Return the probability that arrives through a group, before its label's weight."""
    first, last = graph.starts[group], graph.starts[np.uint64(group) + _ONE]
    return weighted_sum(graph.source, graph.weight, first, last, column, lanes)


@inline
def push_group(
    graph: DenseFst, group: Index, leaving: Vector, beta: Array, alpha: Array, counts: Any, lanes: Lanes
) -> Vector:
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
def pull_step(graph: DenseFst, rows: Array, t: int, run: PassMemory, block: Block) -> None:
    """Fill position t from the one before, through the groups that this process sweeps."""
    lanes, depth = block.lanes, len(run.values)
    before, after = run.values[(t - 1) % depth], run.values[t % depth]
    store(run.scales, t, load(run.lane, SCALE, lanes))
    open_rows(rows, block)
    if len(graph.slot):
        total, moved = _pull_by_target(graph, before, after, run, block)
    else:
        total, moved = _pull_by_slot(graph, before, after, run, block)
    store(run.lane, TOTAL, total)
    store(run.lane, MOVED, load(run.lane, MOVED, lanes) + moved)


@inline
def _pull_by_slot(graph: DenseFst, before: Array, after: Array, run: PassMemory, block: Block) -> Vector:
    """Visit the slots that some lane reads. Return the column's sum, and what the floor added."""
    lanes = block.lanes
    total = moved = spread(0.0, after, lanes)
    scale = load(run.lane, SCALE, lanes)
    clear(after, lanes)
    first, count = next_block(block)
    while count:
        for used in block.used[:count]:
            weight = load(block.weights, used, lanes) * scale
            for group in range(np.uint64(graph.first[first + used]), np.uint64(graph.last[first + used])):
                exact = pull_group(graph, group, before, lanes) * weight
                arriving, state = floored(exact, run.floor), graph.target[group]
                store(after, state, load(after, state, lanes) + arriving)
                total, moved = total + arriving, moved + (arriving - exact)
        clear_used(block.weights, block, count)
        first, count = next_block(block)
    return total, moved


@inline
def _pull_by_target(graph: DenseFst, before: Array, after: Array, run: PassMemory, block: Block) -> Vector:
    """Take a forward step over `layout_by_target`, where every slot is read and a state is stored once."""
    lanes, groups, weights = block.lanes, np.uint64(len(graph.target)), block.weights
    total = moved = exact = zero = spread(0.0, after, lanes)
    first, count = next_block(block)
    for used in block.used[:count]:
        store(weights, used, load(weights, used, lanes) * load(run.lane, SCALE, lanes))
    state = 0
    for group in range(np.uint64(len(graph.epsilons)), groups if count else np.uint64(0)):
        weight = load(weights, np.uint32(graph.slot[group] - first), lanes)
        exact += pull_group(graph, group, before, lanes) * weight
        if group + _ONE == groups or graph.target[group + _ONE] != state:
            arriving = exact
            if lanes_less(exact, TINY):  # which is rare once every state is alive
                arriving = floored(exact, run.floor)
                moved += arriving - exact
            store(after, state, arriving)
            total, state, exact = total + arriving, state + 1, zero
    clear(after[state:], lanes)  # no label enters these
    clear_used(weights, block, count)
    return total, moved


@inline
def _begin(run: PassMemory, lane: int) -> None:
    run.lane[TOTAL, lane], run.lane[SCALE, lane] = 1.0, 1.0
    run.lane[MOVED, lane], run.lane[COST, lane], run.lane[ALIVE, lane] = 0.0, 0.0, -1.0
    run.lane[_LEAKED, lane] = 0.0


@inline
def _sum_floored_states(run: PassMemory, column: Array, lanes: Lanes) -> None:
    total = spread(0.0, column, lanes)
    for state in range(len(column) if across(load(run.lane, MOVED, lanes)) else 0):
        total += where_less(load(column, state, lanes), _EXACT_ABOVE, load(column, state, lanes), 0.0)
    store(run.lane, _FLOORED_SUM, total)


@inline
def _rescale(run: PassMemory, lane: int, ending: int, mass: float, results: Results) -> None:
    """Close a position of one lane, and report the input if it ends there with this `mass`."""
    total = run.lane[TOTAL, lane]
    run.lane[COST, lane] += math.log(run.lane[SCALE, lane]) if total < HUGE else np.nan
    run.lane[SCALE, lane] = 1 / max(total, TINY) if total > 0 else 1.0
    run.lane[ALIVE, lane] += total > 0
    moved, far_behind = run.lane[MOVED, lane] != 0, run.lane[_FLOORED_SUM, lane]
    if moved:
        run.lane[_LEAKED, lane] += far_behind * run.lane[SCALE, lane] * run.gain / _EXACT_ABOVE
    if ending >= 0:
        exact = not moved or run.lane[_LEAKED, lane] + far_behind / mass <= _NOTHING
        results.costs[ending], results.mass[ending] = run.lane[COST, lane] - np.log(mass), mass
        results.reached[ending], results.inexact[ending] = run.lane[ALIVE, lane], not exact


@inline
def close_forward(
    graph: DenseFst, tile: Tile, t: int, run: PassMemory, results: Results, lanes: Lanes
) -> None:
    """Start new inputs at position t, follow epsilons, and rescale."""
    alpha = run.values[t % len(run.values)]
    for lane in range(len(lanes)):
        if tile.rows[t, lane] == START:
            alpha[graph.start, lane] = 1.0
            _begin(run, lane)
    for group in graph.epsilons:
        exact = minimum(pull_group(graph, group, alpha, lanes), HUGE)
        arriving, state = floored(exact, run.floor), graph.target[group]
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
    graph: DenseFst, rows: Array, scale: Vector, beta: Any, alpha: Array, counts: Any, block: Block
) -> None:
    """Fill the second of two columns of `beta` from the first, one step to the left of it.

    Unless `counts` is None, add the step's posteriors to it. `alpha` is of the second column's position.
    """
    lanes, (later, earlier) = block.lanes, beta
    clear(earlier, lanes)
    open_rows(rows, block)
    first, count = next_block(block)
    while count:
        for used in block.used[:count]:
            weight, posterior = load(block.weights, used, lanes) * scale, spread(0.0, earlier, lanes)
            for group in range(np.uint64(graph.first[first + used]), np.uint64(graph.last[first + used])):
                leaving = load(later, graph.target[group], lanes) * weight
                posterior += push_group(graph, group, leaving, earlier, alpha, counts, lanes)
            if counts is not None:
                store(counts.of_slot, used, posterior)
        clear_used(block.weights, block, count)
        if counts is not None:
            add_to_entries(first, counts, block)
        first, count = next_block(block)


@inline
def push_backward(graph: DenseFst, rows: Array, t: int, run: PassMemory, block: Block) -> None:
    """Fill position t of a tile of reversed inputs."""
    beta, scale = (run.values[(t - 1) % 2], run.values[t % 2]), load(run.lane, SCALE, block.lanes)
    push_step(graph, rows, scale, beta, beta[0], None, block)


@inline
def _floor_state(run: PassMemory, beta: Array, state: Index, lanes: Lanes) -> tuple[Vector, Vector]:
    exact = minimum(load(beta, state, lanes), HUGE)
    leaving = floored(exact, run.floor)
    store(beta, state, leaving)
    return leaving, leaving - exact


@inline
def close_backward(
    graph: DenseFst, tile: Tile, t: int, run: PassMemory, results: Results, lanes: Lanes
) -> None:
    """Start new inputs at position t, follow epsilons backward, and rescale."""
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
def forward(graph: DenseFst, tile: Tile, run: PassMemory, results: Results, block: Block) -> None:
    """Fill `results` for a tile of inputs."""
    for t in range(len(tile.rows)):
        if not must_stop(run.control, len(graph.source) + run.values.shape[1]):
            pull_step(graph, tile.rows[t], t, run, block)
            close_forward(graph, tile, t, run, results, block.lanes)


@kernel
def backward(graph: DenseFst, tile: Tile, run: PassMemory, results: Results, block: Block) -> None:
    """Fill `results` for a tile of reversed inputs."""
    for t in range(len(tile.rows)):
        if not must_stop(run.control, len(graph.source) + run.values.shape[1]):
            push_backward(graph, tile.rows[t], t, run, block)
            close_backward(graph, tile, t, run, results, block.lanes)
