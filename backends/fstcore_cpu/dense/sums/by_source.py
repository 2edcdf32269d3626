"""Backward and counts over the arcs by source. They give the results of `passes.backward` and `counts.count`.

Those add to the beta of each arc's source, which takes two loads and a store. Here a step first works out
what leaves through each group g, and each state then adds up its own arcs, with one load for each:

    leaving[g] = weight[t][label(g)] x beta[t][target(g)]
    beta[t - 1][p] = sum over arcs p -> q of weight(arc) x leaving[group(arc)]

That visits the arcs of every label, so it suits steps that read most of the machine.
"""

from typing import Any

import numpy as np

from fstcore.arrays import Array
from fstcore.jit import Index, inline, kernel
from fstcore_cpu.dense.graph import DenseFst
from fstcore_cpu.dense.sums.blocks import Block, add_to_entries, clear_used, next_block, open_rows
from fstcore_cpu.dense.sums.counts import CountMemory, add_endings, open_counts
from fstcore_cpu.dense.sums.layout import ArcsBySource
from fstcore_cpu.dense.sums.passes import (
    SCALE,
    PassMemory,
    Results,
    clear,
    close_backward,
    pull_group,
    weighted_sum,
)
from fstcore_cpu.dense.tiles import Tile
from fstcore_cpu.interrupts import must_stop
from fstcore_cpu.vectors import Vector, across, load, spread, store, where_less

_ONE = np.uint64(1)


@kernel
def backward_by_source(
    graph: DenseFst, arcs: ArcsBySource, tile: Tile, run: PassMemory, results: Results, block: Block
) -> None:
    """Fill `results` for a tile of reversed inputs."""
    lanes, leaving = block.lanes, block.leaving
    for t in range(len(tile.rows)):
        if must_stop(run.control, len(graph.source) + run.values.shape[1]):
            return
        later, earlier, scale = run.values[(t + 1) % 2], run.values[t % 2], load(run.lane, SCALE, lanes)
        _fill_leaving(graph, tile.rows[t], scale, later, None, block)
        for state in range(np.uint64(len(earlier))):
            first, last = arcs.starts[state], arcs.starts[state + _ONE]
            beta = weighted_sum(arcs.group, arcs.weight, first, last, leaving, lanes)
            store(earlier, state, beta)
        close_backward(graph, tile, t, run, results, lanes)


@kernel
def count_by_source(
    graph: DenseFst, arcs: ArcsBySource, tile: Tile, run: PassMemory, counts: CountMemory, block: Block
) -> None:
    """Add the counts of a tile after its forward pass.

    `counts.arcs` is in the order of `arcs`. All but the epsilons are still to be multiplied by their weights.
    `counts.beta` has one column, which each step overwrites.
    """
    lanes, leaving, column = block.lanes, block.leaving, counts.beta[0]
    clear(column, lanes)
    for t in range(len(tile.rows) - 1, -1, -1):
        if must_stop(run.control, len(graph.source) + run.values.shape[1]):
            return
        before = run.values[t - 1]
        if len(graph.epsilons):
            open_counts(graph, tile, t, run, counts, lanes)
        else:
            add_endings(graph, tile.ending[t], run.values[t], column, counts)
        if t == 0:
            return
        forward = counts, before, run.values[t], arcs.one_group_a_state
        _fill_leaving(graph, tile.rows[t], load(run.scales, t, lanes), column, forward, block)
        for state in range(np.uint64(len(column))):
            alpha, beta = load(before, state, lanes), spread(0.0, leaving, lanes)
            first, last = arcs.starts[state], arcs.starts[state + _ONE]
            if not len(counts.arcs):
                beta = weighted_sum(arcs.group, arcs.weight, first, last, leaving, lanes)
            elif across(alpha) > 0:
                for k in range(first, last):
                    onward = load(leaving, arcs.group[k], lanes)
                    beta += onward * arcs.weight[k]
                    counts.arcs[k] += across(alpha * onward)
            store(column, state, where_less(0.0, alpha, beta, 0.0))


@inline
def _fill_leaving(
    graph: DenseFst, rows: Array, scale: Vector, beta: Array, forward: Any, block: Block
) -> None:
    """Fill `leaving` for a step. Unless `forward` is None, also add each entry's posterior to the counts.

    It then holds the counts, alpha before and after the step, and whether one group enters each state.
    """
    lanes = block.lanes
    open_rows(rows, block)
    first, count = next_block(block)
    if not (count and len(graph.slot)):  # some groups will not be visited
        clear(block.leaving, lanes)
    while count:
        if forward is not None:
            clear_used(forward[0].of_slot, block, count)
        if len(graph.slot):
            for group in range(np.uint64(len(graph.epsilons)), np.uint64(len(graph.target))):
                used = np.uint32(graph.slot[group] - first)
                _leave(graph, group, used, scale, beta, forward, block)
        else:
            for used in block.used[:count]:
                for group in range(np.uint64(graph.first[first + used]), np.uint64(graph.last[first + used])):
                    _leave(graph, group, used, scale, beta, forward, block)
        clear_used(block.weights, block, count)
        if forward is not None:
            add_to_entries(first, forward[0], block)
        first, count = next_block(block)


@inline
def _leave(
    graph: DenseFst, group: Index, used: Index, scale: Vector, beta: Array, forward: Any, block: Block
) -> None:
    """Do the work of `_fill_leaving` for one group, whose slot is the block's row `used`."""
    lanes, state = block.lanes, graph.target[group]
    onward = load(beta, state, lanes) * (load(block.weights, used, lanes) * scale)
    store(block.leaving, group, onward)
    if forward is not None:
        counts, before, after, one_group_a_state = forward
        if one_group_a_state:  # the group's posterior is its state's
            posterior = load(after, state, lanes) * load(beta, state, lanes)
        else:
            posterior = pull_group(graph, group, before, lanes) * onward
        store(counts.of_slot, used, load(counts.of_slot, used, lanes) + posterior)
