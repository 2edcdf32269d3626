"""Lazy composition where the first machine is a speech graph. Its state is the last two words of a key."""

import numpy as np

from fstcore.backend.cascade import NOTHING
from fstcore.backend.lattice import EPSILON
from fstcore.jit import inline, signed
from fstcore.ngrams.lookup import lower_bound
from fstcore.speech.graph import UNREAD
from fstcore_cpu.lattice.active_lattice import ActiveLattice
from fstcore_cpu.lattice.links import (
    ENDING,
    IDLE,
    LOW,
    LatticeJob,
    copy_key,
    end_machine,
    is_idle,
    position_cutoff,
    write_and_link,
)
from fstcore_cpu.lattice.machines import Machines
from fstcore_cpu.speech_graph import (
    ROOT,
    SearchGraph,
    State,
    edges_of,
    first_edge_reading,
    move_of,
    sides_of,
    stop_cost,
    take_edge,
    tree_of,
)

#: A node, the position that its links lead to, and what is then pending for the graph.
_Source = tuple[int, int, int]


@inline
def put_state(active: ActiveLattice, state: State) -> None:
    """Put a state into the key in the next free row."""
    key = active.keys[np.uint64(active.counters[0].nodes)]
    key[len(key) - 2], key[len(key) - 1] = state[0] << 32 | state[1], state[2] << 32 | state[3]


@inline
def _state_at(active: ActiveLattice, node: int) -> State:
    key = active.keys[np.uint64(node)]
    place, context = key[len(key) - 2], key[len(key) - 1]
    return place >> 32, place & LOW, context >> 32, context & LOW


@inline
def read_step(
    machines: Machines,
    graph: SearchGraph,
    job: LatticeJob,
    active: ActiveLattice,
    step: tuple[int, int, bool],
    cutoff: float,
) -> bool:
    """Read a row from every node that pruning kept, and tell whether any link was made.

    `step` has the position, the row, and whether that is the last. The blank, the held token and the row's
    best column go first. Pruning the nodes that those make gives a cost above which no other move is needed.
    """
    (position, row, is_last), sets, first_link, limit = step, job.sets, active.counters[0].links, np.inf
    for turn in range(2):
        node = signed(job.positions[position].first)
        while node >= 0 and not active.counters[0].overflow:
            before, held = active.nodes[node].cost, _state_at(active, node)[1]
            is_kept = is_idle(machines, active, node) and before <= cutoff
            for entry in range(sets.starts[row], sets.starts[row + 1] if is_kept else 0):
                column, weight = signed(sets.slot[entry]), sets.weight[entry]
                goes_first = column == graph.blank or column == held or weight == 0
                if goes_first == (turn == 0) and weight < np.inf:
                    source = node, position + 1, ENDING if is_last else IDLE
                    read_column(
                        machines, graph, job, active, source, (column, entry), limit - before - weight
                    )
            node = active.nodes[node].next
        if turn == 0 and job.pruning.prunes and not is_last and not active.counters[0].overflow:
            limit = position_cutoff(machines, job, active, position + 1, active.counters[0].links)
    return active.counters[0].links > first_link


@inline
def read_column(
    machines: Machines,
    graph: SearchGraph,
    job: LatticeJob,
    active: ActiveLattice,
    source: _Source,
    read: tuple[int, int],
    budget: float,
) -> None:
    """Make the moves that read a column and cost at most `budget`. `read` has the column, and the link's entry.

    With the entry EPSILON, make those that end the last word without a frame for its boundary.
    """
    node, (column, entry) = source[0], read
    place, held, history, phrase = state = _state_at(active, node)
    if budget < 0 and not len(graph.boosts.labels):
        return
    stays = column == graph.blank or column == held or (place == ROOT and column == graph.boundary)
    if stays and entry != EPSILON and budget >= 0:
        _link(machines, job, active, source, (place, column, history, phrase), (0.0, column, entry, 0))
    first_side, last_side = sides_of(graph, place)
    for side in range(first_side, last_side if column != held and column != graph.blank else 0):
        tree = tree_of(graph, side)
        first, last = edges_of(tree, place)
        for k in range(first_edge_reading(tree, first, last, column), last):
            edge = tree.edges[np.uint64(k)]
            if edge.column != column:
                break
            cost, target = take_edge(graph, tree, side, edge, state, budget)
            if cost <= budget and cost < np.inf and (entry != EPSILON or edge.target == ROOT):
                move = move_of(graph, side, k) + (UNREAD if entry == EPSILON else 0)
                _link(machines, job, active, source, target, (cost, move, entry, signed(edge.label)))


@inline
def end_graph(
    machines: Machines, graph: SearchGraph, job: LatticeJob, active: ActiveLattice, node: int, position: int
) -> bool:
    """Take a node's final weight. Tell whether it has none, but may still end its word."""
    cost = stop_cost(graph, _state_at(active, node))
    if cost < np.inf:
        end_machine(machines, job, active, (node, position, 0), cost)
    return cost == np.inf and graph.boundary >= 0 and graph.ngrams.end >= 0


@inline
def _link(
    machines: Machines,
    job: LatticeJob,
    active: ActiveLattice,
    source: _Source,
    target: State,
    move: tuple[float, int, int, int],
) -> None:
    """Add a link, whose `move` has its cost, the graph's move, its entry and the graph's label."""
    (node, position, pending), (cost, number, entry, label) = source, move
    copy_key(active, node)
    put_state(active, target)
    active.keys[np.uint64(active.counters[0].nodes), 0] = pending
    writes = label if label else NOTHING
    if label and len(machines.about) > 1:
        labels = machines.graph_labels
        writes = machines.about[1].first_slot + lower_bound(labels, 0, len(labels), label)
    write_and_link(machines, job, active, (node, position, 0), writes, 0, (cost, number, entry))
