"""Expected counts (Algorithm 2): a backward pass over a tile whose forward pass kept every position."""

from typing import Any, NamedTuple

import numpy as np

from fstcore.arrays import Array
from fstcore.jit import inline, kernel
from fstcore_cpu.dense.graph import Graph
from fstcore_cpu.dense.sums.layout import ArcsBySource
from fstcore_cpu.dense.sums.passes import Pass, clear, push_group, push_step
from fstcore_cpu.dense.tiles import Block, Tile
from fstcore_cpu.steps import Sets
from fstcore_cpu.vectors import across, is_set, load, spread, store, where_less


class Counts(NamedTuple):
    arcs: Array
    finals: Array
    entries: Array
    beta: Array  # 2 x states x lanes
    of_slot: Array  # the posterior of each slot of a block, in each lane


@inline
def _add_endings(graph: Graph, ending: Array, alpha: Array, beta: Array, mass: Array, counts: Counts) -> None:
    for lane in range(len(ending)):
        if ending[lane] >= 0 and mass[ending[lane]] > 0:
            for k in range(len(graph.final_states)):
                state = graph.final_states[k]
                if alpha[state, lane] > 0:
                    beta[state, lane] = graph.final_weights[k] / mass[ending[lane]]
                    counts.finals[state] += alpha[state, lane] * beta[state, lane]


@inline
def open_counts(graph: Graph, tile: Tile, t: int, run: Pass, mass: Array, counts: Counts, lanes: Any) -> None:
    """Complete beta at position t: add the inputs that end there, if they have a mass, and follow epsilons.

    Beta is scaled so that alpha x beta is a posterior. It is set to 0 where alpha is, lest it overflow.
    """
    alpha, beta = run.values[t], counts.beta[t % 2]
    _add_endings(graph, tile.ending[t], alpha, beta, mass, counts)
    for k in range(len(graph.epsilons) - 1, -1, -1):
        state = graph.target[graph.epsilons[k]]
        leaving = where_less(0.0, load(alpha, state, lanes), load(beta, state, lanes), 0.0)
        push_group(graph, graph.epsilons[k], leaving, beta, alpha, counts, lanes)
    for state in range(len(beta)):
        store(beta, state, where_less(0.0, load(alpha, state, lanes), load(beta, state, lanes), 0.0))


@inline
def push_counts(
    graph: Graph, sets: Sets, rows: Array, t: int, run: Pass, counts: Counts, block: Block
) -> None:
    """Count the step into position t, and fill beta for the position before it."""
    beta, scale = (counts.beta[t % 2], counts.beta[(t - 1) % 2]), load(run.scales, t, block.lanes)
    push_step(graph, sets, rows, scale, beta, run.values[t - 1], counts, block, None)


@kernel
def count(
    graph: Graph, sets: Sets, tile: Tile, run: Pass, mass: Array, counts: Counts, block: Block, stop: Array
) -> None:
    clear(counts.beta[(len(tile.rows) - 1) % 2], block.lanes)
    for t in range(len(tile.rows) - 1, -1, -1):
        if not is_set(stop):
            open_counts(graph, tile, t, run, mass, counts, block.lanes)
            push_counts(graph, sets, tile.rows[t], t, run, counts, block)


@kernel
def count_by_source(
    graph: Graph,
    by_source: ArcsBySource,
    sets: Sets,
    tile: Tile,
    run: Pass,
    mass: Array,
    counts: Counts,
    block: Block,
    stop: Array,
) -> None:
    """Count as `count` does, with one read of a column for each arc where that has two reads and a write.

    The counts are of the arcs by source, and are still to be multiplied by their weights.
    """
    lanes, beta, leaving, arc_counts = block.lanes, counts.beta[0], counts.beta[1], counts.arcs
    clear(beta, lanes)
    for t in range(len(tile.rows) - 1, -1, -1):
        if is_set(stop):
            return
        _add_endings(graph, tile.ending[t], run.values[t], beta, mass, counts)
        push_step(
            graph,
            sets,
            tile.rows[t],
            load(run.scales, t, lanes),
            (beta, leaving),
            run.values[t],
            counts,
            block,
            by_source,
        )
        before = run.values[t - 1]
        for state in range(np.uint64(len(beta) if t else 0)):
            alpha, total = load(before, state, lanes), spread(0.0, beta, lanes)
            if across(alpha) > 0:
                for k in range(by_source.starts[state], by_source.starts[state + np.uint64(1)]):
                    onward = load(leaving, by_source.target[k], lanes)
                    total += onward * by_source.weight[k]
                    arc_counts[k] += across(alpha * onward)
            store(beta, state, where_less(0.0, alpha, total, 0.0))
