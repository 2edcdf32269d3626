"""Expected counts (the paper's Algorithm 2): a backward pass after a forward pass that kept its columns.

    count(p -> q) = sum over t of alpha[t - 1][p] x weight(arc) x weight[t][label] x scale[t] x beta[t][q]

Beta starts from the final weights over the input's total, and takes the scales of the forward pass. So
alpha x beta is a state's posterior as it stands.
"""

from typing import NamedTuple

from fstcore.arrays import Array
from fstcore.jit import Index, inline, kernel
from fstcore_cpu.dense.graph import DenseFst
from fstcore_cpu.dense.sums.blocks import Block
from fstcore_cpu.dense.sums.passes import PassMemory, clear, push_group, push_step
from fstcore_cpu.dense.tiles import Tile
from fstcore_cpu.interrupts import must_stop
from fstcore_cpu.vectors import Lanes, load, store, where_less


class CountMemory(NamedTuple):
    arcs: Array
    finals: Array
    entries: Array
    mass: Array  # each input's rescaled total, or 0 if it is not to be counted
    beta: Array  # columns x states x lanes. Position t is in column t modulo their number.
    of_slot: Array  # the posterior of each slot of a block, in each lane


@inline
def add_endings(graph: DenseFst, ending: Array, alpha: Array, beta: Array, counts: CountMemory) -> None:
    """Start beta for the inputs that end at this position, and count their final states."""
    for lane in range(len(ending)):
        if ending[lane] >= 0 and counts.mass[ending[lane]] > 0:
            for k in range(len(graph.final_states)):
                state = graph.final_states[k]
                if alpha[state, lane] > 0:
                    beta[state, lane] = graph.final_weights[k] / counts.mass[ending[lane]]
                    counts.finals[state] += alpha[state, lane] * beta[state, lane]


@inline
def clear_where_dead(alpha: Array, beta: Array, state: Index, lanes: Lanes) -> None:
    """Set a state's beta to 0 where its alpha is 0, since it could overflow there."""
    store(beta, state, where_less(0.0, load(alpha, state, lanes), load(beta, state, lanes), 0.0))


@inline
def open_counts(
    graph: DenseFst, tile: Tile, t: int, run: PassMemory, counts: CountMemory, lanes: Lanes
) -> None:
    """Complete beta at position t: add the inputs that end there with a mass, and follow epsilons."""
    alpha, beta = run.values[t], counts.beta[t % len(counts.beta)]
    add_endings(graph, tile.ending[t], alpha, beta, counts)
    for k in range(len(graph.epsilons) - 1, -1, -1):
        state = graph.target[graph.epsilons[k]]
        leaving = where_less(0.0, load(alpha, state, lanes), load(beta, state, lanes), 0.0)
        push_group(graph, graph.epsilons[k], leaving, beta, alpha, counts, lanes)
    for state in range(len(beta)):
        clear_where_dead(alpha, beta, state, lanes)


@inline
def push_counts(
    graph: DenseFst, rows: Array, t: int, run: PassMemory, counts: CountMemory, block: Block
) -> None:
    """Count the step into position t, and fill beta for the position before it."""
    beta, scale = (counts.beta[t % 2], counts.beta[(t - 1) % 2]), load(run.scales, t, block.lanes)
    push_step(graph, rows, scale, beta, run.values[t - 1], counts, block)


@kernel
def count(graph: DenseFst, tile: Tile, run: PassMemory, counts: CountMemory, block: Block) -> None:
    """Add the counts of a tile's inputs."""
    clear(counts.beta[(len(tile.rows) - 1) % 2], block.lanes)
    for t in range(len(tile.rows) - 1, -1, -1):
        if not must_stop(run.control, len(graph.source) + run.values.shape[1]):
            open_counts(graph, tile, t, run, counts, block.lanes)
            push_counts(graph, tile.rows[t], t, run, counts, block)
