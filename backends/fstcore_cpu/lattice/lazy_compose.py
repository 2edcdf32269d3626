"""Lazy composition of an input with a cascade, by the rules in `fstcore.backend.cascade`. It keeps all links.

A node is a position of the input and a key. The key has a word for each machine, with its state in the high
half and its pending symbol in the low half. Positions are taken in order: first every move that reads no
input, then pruning, and then the next step of the input.

Where a step is a plain set of labels, no label is made pending for the first machine. It reads the set
*directly*: it follows its epsilons, and then each arc whose label is in the set. That saves a node a label.

An n-gram model stands in the row as one state with a loop for each word. Its history is a further word of the
key, and its trie gives each loop's cost. A speech graph is read by `graph_links`.

An input that begins as the last one did keeps that one's nodes and links, up to the last position whose
look-ahead is the same. They are just what it would have made. In a sorted word list, that is most of them.
"""

import numpy as np

from fstcore.arrays import Array
from fstcore.backend.cascade import OUTSIDE
from fstcore.backend.lattice import EPSILON, NO_ARC, PENDING
from fstcore.hints import prefetch
from fstcore.jit import Record, inline, kernel, signed
from fstcore.ngrams.lookup import end_cost
from fstcore_cpu.interrupts import must_stop
from fstcore_cpu.lattice.active_lattice import FIRST, LAST, ActiveLattice, rewind
from fstcore_cpu.lattice.connect import Lattices, connect_and_topsort
from fstcore_cpu.lattice.graph_links import end_graph, put_state, read_column, read_step
from fstcore_cpu.lattice.links import (
    ENDING,
    IDLE,
    LOW,
    SYMBOLS,
    LatticeJob,
    copy_key,
    end_machine,
    is_idle,
    link_to_key,
    position_cutoff,
    take_arc,
)
from fstcore_cpu.lattice.machines import DISALLOW, FAILURE, PLAIN, REQUIRE, SET, UNIFY, Machines, Models
from fstcore_cpu.speech_graph.layout import SearchGraph
from fstcore_cpu.speech_graph.moves import start_state
from fstcore_cpu.token_passing.index import ANYTHING, END, leads_to, look_ahead_bit

# What a link takes here, in the arc visits of a dense search.
_LINK_WORK = 50


@kernel
def compose(
    machines: Machines,
    graph: SearchGraph | None,
    models: Models | None,
    job: LatticeJob,
    active: ActiveLattice,
    lattices: Lattices,
) -> int:
    """Write lattices until a buffer is full or the search must stop. Return how many inputs are done."""
    counters = active.counters[0]
    counters.lattice_nodes = counters.lattice_links = counters.overflow = 0
    rows = job.rows[:0]
    for i in range(len(lattices.costs)):
        last_rows, rows, shared = rows, job.rows[job.starts[i] : job.starts[i + 1]], 0
        most = min(len(rows), len(last_rows)) if job.shares_prefixes else 0
        while shared < most and rows[shared] == last_rows[shared]:
            shared += 1
        lattices.reached[i] = _expand(machines, graph, models, job, rows, shared, active)
        if must_stop(job.control, 0):
            return i
        if not counters.overflow:
            connect_and_topsort(active, job.sets, lattices, i)
        if counters.overflow:
            return i
    return len(lattices.costs)


@inline
def _expand(
    machines: Machines,
    graph: SearchGraph | None,
    models: Models | None,
    job: LatticeJob,
    rows: Array,
    shared: int,
    active: ActiveLattice,
) -> int:
    """Make all the nodes and links of one input, and return how many of its steps some path reads.

    Its first `shared` steps are those of the last input.
    """
    counters, nodes, is_lattice = active.counters[0], active.nodes, len(job.stop) > 0
    closing = len(rows) + (not job.direct and not is_lattice)  # the position of the end of the input
    for position in range(shared, closing + 1):
        job.positions[position].first = -1
    if shared:
        reached = signed(job.positions[shared - 1].reached)
        rewind(active, signed(job.positions[shared - 1].nodes), signed(job.positions[shared - 1].links))
    else:
        reached = 0
        rewind(active, LAST + 1, 0)
        for word in range(len(machines.first_key)):
            active.keys[counters.nodes, word] = machines.first_key[word]
        first_cost = 0.0
        if graph is not None:
            first_cost, state = start_state(graph)
            put_state(active, state)
        active.keys[counters.nodes, 0] |= ENDING * (closing == 0)
        link_to_key(job, active, FIRST, 0, (first_cost, NO_ARC, PENDING, 0))
    counted = counters.links
    for position in range(max(shared - 1, 0), closing + 1):
        here, first_link, idle = job.positions[position], counters.links, 0
        bit = _next_bit(job, rows, position)
        node = signed(here.first) if position >= shared else -1
        while node >= 0 and not counters.overflow:
            idle += _move(machines, graph, models, job, active, node, position, bit)
            node = nodes[node].next
        work, counted = _LINK_WORK * (counters.links - counted), counters.links
        if must_stop(job.control, work) or counters.overflow or position == closing:
            break
        reached = position if idle and not job.direct else reached
        here.nodes, here.links, here.reached, cutoff = counters.nodes, counters.links, reached, np.inf
        if job.pruning.prunes and idle and (position < len(rows) - is_lattice):
            cutoff = position_cutoff(machines, job, active, position, first_link)
        if not is_lattice:  # no later link can lead to this position
            counters.stamp, counters.hashed = counters.stamp + 1, 0
        node, bit = signed(here.first), _next_bit(job, rows, position + 1)
        if graph is not None and job.direct:
            if read_step(machines, graph, job, active, (position, rows[position], bit == END), cutoff):
                reached = position + 1
            continue
        while node >= 0 and not counters.overflow:
            if is_idle(machines, active, node) and nodes[node].cost <= cutoff:
                if not job.direct:
                    _push_input_labels(job, active, node, rows, position, closing)
                elif _read_directly(machines, models, job, active, node, rows[position], position + 1, bit):
                    reached = position + 1
            node = nodes[node].next
    return reached


@inline
def _next_bit(job: LatticeJob, rows: Array, position: int) -> int:
    """Return the look-ahead bit that the first machine's state needs at a position."""
    if not job.direct:
        return ANYTHING
    return look_ahead_bit(job.sets, rows[position] if position < len(rows) else -1)


@inline
def _first_reading(machines: Machines, low: int, high: int, slot: int) -> int:
    """Return the first of some arcs whose slot is at least this one."""
    while high - low > 2:
        middle = (low + high) >> 1
        low, high = (middle + 1, high) if machines.arcs[np.uint64(middle)].slot < slot else (low, middle)
    while low < high and machines.arcs[np.uint64(low)].slot < slot:
        low += 1
    return low


@inline
def _move(
    machines: Machines,
    graph: SearchGraph | None,
    models: Models | None,
    job: LatticeJob,
    active: ActiveLattice,
    node: int,
    position: int,
    bit: int,
) -> bool:
    """Make the moves from a node that read no input, and tell whether no symbol is pending there."""
    k = len(machines.about) - 1
    while k > 0 and active.keys[node, k] & LOW == IDLE:
        k -= 1
    state, pending, about = active.keys[node, k] >> 32, active.keys[node, k] & LOW, machines.about[k]
    if pending == IDLE and not job.direct:
        return True
    if graph is not None and k == 0:
        source, read, reads = (node, position, IDLE), (pending - SYMBOLS, PENDING), pending >= SYMBOLS
        if pending == ENDING:  # the last word may end without a frame for its boundary
            source, read = (node, position, ENDING), (graph.boundary, EPSILON)
            reads = end_graph(machines, graph, job, active, node, position)
        if reads:
            read_column(machines, graph, job, active, source, read, (pending != ENDING, np.inf))
        return pending == IDLE
    free = signed(machines.states[state].first)
    reading = signed(machines.states[state].reading)
    matched = False
    prefetch(machines.arcs, reading)
    if pending == ENDING:
        final_cost = machines.final_cost_of[state]
        if models is not None and about.model >= 0:
            final_cost = end_cost(models[about.model], active.keys[node, about.history])
        bit, matched = END, final_cost < np.inf
        if matched:
            end_machine(machines, job, active, (node, position, k), final_cost)
    elif pending != IDLE:
        slot = signed(machines.slot_of[k, pending - SYMBOLS])
        end = signed(machines.states[state + 1].first)
        after = bit if k == 0 else ANYTHING
        for turn in range(2 if slot == OUTSIDE else 1):
            wanted = slot if slot != OUTSIDE else signed(about.unknown if turn else about.identity)
            at = _first_reading(machines, reading, end, wanted)
            while at < end and machines.arcs[at].slot == wanted:
                arc = machines.arcs[at]
                if leads_to(machines.ahead, arc.target, after):
                    copy_key(active, node)
                    take_arc(
                        machines,
                        models,
                        job,
                        active,
                        (node, position, k),
                        arc,
                        (IDLE, pending - SYMBOLS, PENDING),
                    )
                matched, at = True, at + 1
        bit = slot % END if slot >= 0 else ANYTHING
    for at in range(free, reading):
        arc = machines.arcs[np.uint64(at)]
        if leads_to(machines.ahead, arc.target, bit):
            rule = machines.rules[about.first_slot + arc.slot]
            copy_key(active, node)
            key = active.keys[active.counters[0].nodes]
            if rule.kind == PLAIN or (not matched if rule.kind == FAILURE else _passes(rule, key)):
                take_arc(machines, models, job, active, (node, position, k), arc, (pending, 0, EPSILON))
    return pending == IDLE


@inline
def _passes(rule: Record, key: Array) -> bool:
    """Tell whether a flag diacritic lets a path through, and set its feature in the key."""
    old = key[rule.word] >> rule.shift & rule.mask
    compatible = old == rule.value or (old & 1 == 1 and old != rule.value + 1)
    if rule.kind == SET or rule.kind == UNIFY:
        key[rule.word] ^= (old ^ rule.value) << rule.shift
        return rule.kind == SET or old == 0 or compatible
    if rule.value == 0:
        return (old != 0) == (rule.kind == REQUIRE)
    if rule.kind == REQUIRE or rule.kind == DISALLOW:
        return (old == rule.value) == (rule.kind == REQUIRE)
    return not compatible


@inline
def _read_directly(
    machines: Machines,
    models: Models | None,
    job: LatticeJob,
    active: ActiveLattice,
    node: int,
    row: int,
    position: int,
    bit: int,
) -> bool:
    """Match a state's arcs with a row's entries, both in order of slot, and tell whether any did match."""
    sets, state, read = job.sets, active.keys[node, 0] >> 32, False
    at, end = signed(machines.states[state].reading), signed(machines.states[state + 1].first)
    entry, last = sets.starts[row], sets.starts[row + 1]
    while at < end and entry < last:
        arc = machines.arcs[np.uint64(at)]
        if arc.slot < sets.slot[entry]:
            at = _first_reading(machines, at + 1, end, signed(sets.slot[entry]))
            continue
        high = last
        while entry < high and sets.slot[entry] < arc.slot:
            middle = (entry + high) >> 1
            entry, high = (middle + 1, high) if sets.slot[middle] < arc.slot else (entry + 1, middle + 1)
        same = entry
        while same < last and sets.slot[same] == arc.slot:
            read |= sets.weight[same] < np.inf
            if sets.weight[same] < np.inf and leads_to(machines.ahead, arc.target, bit):
                copy_key(active, node)
                pending = ENDING if bit == END else IDLE
                take_arc(
                    machines, models, job, active, (node, position, 0), arc, (pending, signed(arc.slot), same)
                )
            same += 1
        at += 1
    return read


@inline
def _push_input_labels(
    job: LatticeJob, active: ActiveLattice, node: int, rows: Array, position: int, closing: int
) -> None:
    """Make each label that the input has next pending for the first machine, and likewise its end."""
    sets, is_lattice = job.sets, len(job.stop) > 0
    stop = job.stop[rows[position]] if is_lattice else 0.0 if position == len(rows) else np.inf
    first = last = 0
    if position < len(rows):
        first, last = sets.starts[rows[position]], sets.starts[rows[position] + 1]
    for entry in range(first, last + (stop < np.inf)):
        copy_key(active, node)
        key = active.keys[active.counters[0].nodes]
        if entry == last:
            key[0] |= ENDING
            link_to_key(job, active, node, closing, (stop, NO_ARC, PENDING, 0))
        elif sets.weight[entry] < np.inf:
            slot = signed(np.int32(sets.slot[entry]))
            key[0] |= slot + SYMBOLS if slot >= 0 else IDLE
            after = position + (job.hop[entry] if is_lattice else 1)
            link_to_key(job, active, node, after, (0.0, NO_ARC, entry, 0))
