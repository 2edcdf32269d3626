"""The links of lazy composition: following one arc from a node, and pruning the nodes of a position."""

from typing import NamedTuple

import numpy as np

from fstcore.arrays import Array
from fstcore.backend.cascade import COPY, NOTHING, OTHER, OUTSIDE
from fstcore.backend.lattice import EPSILON, FINAL, PENDING
from fstcore.hints import prefetch
from fstcore.jit import Record, float64, inline, signed
from fstcore.ngrams.lookup import read_word
from fstcore_cpu.cutoff import cutoff_among
from fstcore_cpu.lattice.active_lattice import LAST, ActiveLattice, add_link, find_node
from fstcore_cpu.lattice.connect import times
from fstcore_cpu.lattice.machines import Machines, Models
from fstcore_cpu.pruning import Pruning
from fstcore_cpu.steps import SetArrays
from fstcore_cpu.token_passing.index import END, leads_to

# What is pending for a machine: nothing, the end of the input, or a symbol, which is counted from SYMBOLS.
IDLE, ENDING, SYMBOLS = 0, 1, 2
LOW = 0xFFFFFFFF

#: A position's first and last node. The rest is the state of the search before the step from there was read.
POSITION = np.dtype([(name, "i4") for name in ("first", "last", "nodes", "links", "reached")])
#: A link's cost, arc, entry and output label.
_Move = tuple[float, int, int, int]
_Triple = tuple[int, int, int]


class LatticeJob(NamedTuple):
    starts: Array
    rows: Array
    sets: SetArrays
    hop: Array  # these two are empty unless the inputs are lattices
    stop: Array
    direct: bool
    pruning: Pruning
    shares_prefixes: bool
    positions: Array  # scratch: a POSITION for each
    costs: Array  # scratch for each node
    control: Array


@inline
def is_idle(machines: Machines, active: ActiveLattice, node: int) -> bool:
    """Tell whether no machine has a pending symbol."""
    pending = 0
    for k in range(len(machines.about)):
        pending |= active.keys[np.uint64(node), k]
    return pending & LOW == IDLE


@inline
def copy_key(active: ActiveLattice, node: int) -> None:
    """Copy a node's key to the next free row, where a move changes it into its target's."""
    for word in range(active.keys.shape[1]):
        active.keys[np.uint64(active.counters[0].nodes), word] = active.keys[np.uint64(node), word]


@inline
def link_to_key(job: LatticeJob, active: ActiveLattice, source: int, position: int, move: _Move) -> None:
    """Add a link to the node whose key is in the next free row. A new node is queued at its position."""
    (cost, arc, entry, olabel), spare, here = move, active.counters[0].nodes, job.positions[position]
    target = find_node(active, position)
    if target == spare:
        if here.first < 0:
            here.first = target
        else:
            active.nodes[here.last].next = target
        here.last = target
    add_link(active, source, target, cost, arc, entry, olabel)
    before, node = active.nodes[np.uint64(source)].cost, active.nodes[np.uint64(target)]
    node.cost = min(node.cost, before + cost + (job.sets.weight[entry] if entry >= 0 else 0.0))


@inline
def take_arc(
    machines: Machines,
    models: Models | None,
    job: LatticeJob,
    active: ActiveLattice,
    source: _Triple,
    arc: Record,
    read: _Triple,
) -> None:
    """Follow an arc from a node whose key has been copied.

    `source` has the node, the position that the arc leads to, and the machine. `read` has what then stays
    pending for that machine, and the symbol and the entry that the arc reads.
    """
    k, (pending, symbol, entry) = source[2], read
    key, cost = active.keys[np.uint64(active.counters[0].nodes)], float64(arc.cost)
    writes = signed(machines.writes[arc.number])
    prefetch(machines.states, arc.target)
    key[k] = signed(arc.target) << 32 | pending
    if models is not None and machines.about[k].model >= 0:
        about = machines.about[k]
        word = signed(machines.word_of_slot[about.first_slot + arc.slot])
        cost, key[about.history] = read_word(models[about.model], key[about.history], word)
        if cost == np.inf:
            return
    if writes == COPY and entry == EPSILON:
        writes = NOTHING
    move = cost, machines.arc_offset + arc.number, entry
    if writes == OTHER:
        _write_others(machines, job, active, source, symbol, move)
    else:
        write_and_link(machines, job, active, source, writes, symbol, move)


@inline
def _write_others(
    machines: Machines,
    job: LatticeJob,
    active: ActiveLattice,
    source: _Triple,
    symbol: int,
    move: tuple[float, int, int],
) -> None:
    """`write_and_link` for each symbol that OTHER stands for, except the one that the arc read."""
    (node, position, k), names = source, machines.slot_of[len(machines.about)]
    row = signed(active.counters[0].nodes)
    state = active.keys[row, k + 1] >> 32
    for other in range(signed(machines.about[k].first_other), signed(machines.about[k].last_other)):
        if _may_read(machines, k + 1, state, other) and (move[2] == EPSILON or names[other] != names[symbol]):
            copy_key(active, row)  # the last link may have made that row a node's
            active.keys[active.counters[0].nodes, k + 1] = state << 32 | other + SYMBOLS
            link_to_key(job, active, node, position, (move[0], move[1], move[2], 0))


@inline
def _may_read(machines: Machines, k: int, state: int, symbol: int) -> bool:
    """Tell whether look-ahead allows that machine k reads a symbol from a state."""
    slot = machines.slot_of[k, symbol]
    return bool(slot == OUTSIDE or (slot >= 0 and leads_to(machines.ahead, state, slot % END)))


@inline
def write_and_link(
    machines: Machines,
    job: LatticeJob,
    active: ActiveLattice,
    source: _Triple,
    writes: int,
    symbol: int,
    move: tuple[float, int, int],
) -> None:
    """Hand what an arc writes to the next machine, or output it, and link to the key in the next free row.

    `symbol` is what the arc read, and `move` has the link's cost, arc and entry.
    """
    (node, position, k), olabel = source, 0
    key = active.keys[np.uint64(active.counters[0].nodes)]
    if writes != NOTHING and k + 1 == len(machines.about):
        olabel = -1 - symbol if writes == COPY else writes
    elif writes != NOTHING:
        writes = symbol if writes == COPY else writes
        if not _may_read(machines, k + 1, key[k + 1] >> 32, writes):
            return
        key[k + 1] |= writes + SYMBOLS
    link_to_key(job, active, node, position, (move[0], move[1], move[2], olabel))


@inline
def end_machine(
    machines: Machines, job: LatticeJob, active: ActiveLattice, source: _Triple, cost: float
) -> None:
    """Take a machine's final weight, and make the end of the input pending for the next one."""
    node, position, k = source
    move = cost, FINAL - (active.keys[node, k] >> 32), PENDING, 0
    if k + 1 == len(machines.about):
        add_link(active, node, LAST, cost, move[1], PENDING, 0)
        return
    copy_key(active, node)
    key = active.keys[active.counters[0].nodes]
    key[k], key[k + 1] = 0, key[k + 1] | ENDING
    link_to_key(job, active, node, position, move)


@inline
def position_cutoff(
    machines: Machines, job: LatticeJob, active: ActiveLattice, position: int, first_link: int
) -> float:
    """Relax the links of a position until its costs are final, and return the highest that pruning keeps."""
    nodes, changed = active.nodes, True
    for _ in range(active.counters[0].links - first_link):
        if not changed:
            break
        changed = False
        for at in range(first_link, active.counters[0].links):
            link = active.links[at]
            cost = times(job.sets, nodes[link.source].cost, link)
            if cost < nodes[link.target].cost:
                nodes[link.target].cost, changed = cost, True
    node, count = signed(job.positions[position].first), 0
    while node >= 0:
        job.costs[count] = nodes[node].cost
        node, count = nodes[node].next, count + is_idle(machines, active, node)
    return cutoff_among(job.costs[:count], job.pruning)
