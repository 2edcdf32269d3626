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
    write_and_link,
)
from fstcore_cpu.lattice.machines import Machines
from fstcore_cpu.speech_graph.columns import load_columns
from fstcore_cpu.speech_graph.layout import (
    ROOT,
    SearchGraph,
    State,
    edges_of,
    first_edge_reading,
    move_of,
    sides_of,
    tree_of,
)
from fstcore_cpu.speech_graph.moves import cheapest_move, cheapest_stay, edge_budget, stop_cost, take_edge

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
    """Read a row from the nodes that pruning kept, by the moves that the beam allows.

    `step` has the position, the row, and whether that is the last. Tell whether any link was made.
    """
    (position, row, is_last), first_link, limit = step, active.counters[0].links, np.inf
    load_columns(graph, job.sets, row, job.pruning.beam)
    leader = _best_node(machines, job, active, position)
    if job.pruning.prunes and not is_last and leader >= 0:
        limit = active.nodes[leader].cost + cheapest_move(graph, _state_at(active, leader))
        limit += job.pruning.beam
    node = signed(job.positions[position].first)
    while node >= 0 and not active.counters[0].overflow:
        if is_idle(machines, active, node) and active.nodes[node].cost <= cutoff:
            source = node, position + 1, ENDING if is_last else IDLE
            _read_row(machines, graph, job, active, source, row, limit - active.nodes[node].cost)
        node = active.nodes[node].next
    return active.counters[0].links > first_link


@inline
def _read_row(
    machines: Machines,
    graph: SearchGraph,
    job: LatticeJob,
    active: ActiveLattice,
    source: _Source,
    row: int,
    budget: float,
) -> None:
    """Read each likely column from a node that is so far from the step's limit."""
    sets, stay_budget = job.sets, max(budget, cheapest_stay(graph, _state_at(active, source[0])))
    most, entry, end = max(stay_budget, budget + max(graph.gains)), sets.starts[row], sets.starts[row + 1]
    for column in graph.likely:
        if column == len(graph.weights):
            return
        if graph.weights[column] > most:
            continue
        entry = lower_bound(sets.slot, entry, end, signed(column))
        while entry < end and sets.slot[entry] == column:  # behind a channel, a row may list it twice
            weight = sets.weight[entry]
            if weight < np.inf:
                allowed = weight <= stay_budget, edge_budget(budget, weight)
                read_column(machines, graph, job, active, source, (signed(column), entry), allowed)
            entry += 1


@inline
def _best_node(machines: Machines, job: LatticeJob, active: ActiveLattice, position: int) -> int:
    node, best = signed(job.positions[position].first), -1
    while node >= 0:
        if is_idle(machines, active, node) and (
            best < 0 or active.nodes[node].cost < active.nodes[best].cost
        ):
            best = node
        node = active.nodes[node].next
    return best


@inline
def read_column(
    machines: Machines,
    graph: SearchGraph,
    job: LatticeJob,
    active: ActiveLattice,
    source: _Source,
    read: tuple[int, int],
    allowed: tuple[bool, float],
) -> None:
    """Make the moves that read a column. `read` has the column, and the link's entry.

    `allowed` says whether a move may stay at the node, and what an edge may cost.
    With the entry EPSILON, make those that end the last word without a frame for its boundary.
    """
    node, (column, entry), (may_stay, budget) = source[0], read, allowed
    place, held, history, phrase = state = _state_at(active, node)
    stays = column == graph.blank or column == held or (place == ROOT and column == graph.boundary)
    if stays and may_stay:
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
            if cost < np.inf and (entry != EPSILON or edge.target == ROOT):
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
