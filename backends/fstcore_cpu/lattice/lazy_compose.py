"""Lazy composition of an input with a cascade, by the rules in `fstcore.backend.cascade`. It keeps all links.

A node is a position of the input and a key. The key has a word for each machine, with its state in the high
half and its pending symbol in the low half. Positions are taken in order: first every move that reads no
input, then pruning, and then the next step of the input.

Where a step is a plain set of labels, no label is made pending for the first machine. It reads the set
*directly*: it follows its epsilons, and then each arc whose label is in the set. That saves a node a label.

An input that begins as the last one did keeps that one's nodes and links, up to the last position whose
look-ahead is the same. They are just what it would have made. In a sorted word list, that is most of them.
"""

from typing import NamedTuple

import numpy as np

from fstcore.arrays import Array
from fstcore.backend.cascade import COPY, NOTHING, OUTSIDE
from fstcore.backend.lattice import EPSILON, FINAL, NO_ARC, PENDING
from fstcore.jit import Record, inline, kernel, signed
from fstcore_cpu.cutoff import cutoff_among
from fstcore_cpu.interrupts import must_stop
from fstcore_cpu.lattice.active_lattice import FIRST, LAST, ActiveLattice, add_link, find_node, rewind
from fstcore_cpu.lattice.connect import Lattices, connect_and_topsort, times
from fstcore_cpu.lattice.machines import DISALLOW, FAILURE, PLAIN, REQUIRE, SET, UNIFY, Machines
from fstcore_cpu.pruning import Pruning
from fstcore_cpu.steps import SetArrays
from fstcore_cpu.token_passing.index import ANYTHING, END, leads_to, look_ahead_bit
from fstcore_cpu.vectors import prefetch

# What a link takes here, in the arc visits of a dense search.
_LINK_WORK = 50
# What is pending for a machine: nothing, the end of the input, or a symbol, which is counted from _SYMBOLS.
_IDLE, _ENDING, _SYMBOLS = 0, 1, 2
_LOW = 0xFFFFFFFF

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


@kernel
def compose(machines: Machines, job: LatticeJob, active: ActiveLattice, lattices: Lattices) -> int:
    """Write lattices until a buffer is full or the search must stop. Return how many inputs are done."""
    counters = active.counters[0]
    counters.lattice_nodes = counters.lattice_links = counters.overflow = 0
    rows = job.rows[:0]
    for i in range(len(lattices.costs)):
        last_rows, rows, shared = rows, job.rows[job.starts[i] : job.starts[i + 1]], 0
        most = min(len(rows), len(last_rows)) if job.shares_prefixes else 0
        while shared < most and rows[shared] == last_rows[shared]:
            shared += 1
        lattices.reached[i] = _expand(machines, job, rows, shared, active)
        if must_stop(job.control, 0):
            return i
        if not counters.overflow:
            connect_and_topsort(active, job.sets, lattices, i)
        if counters.overflow:
            return i
    return len(lattices.costs)


@inline
def _expand(machines: Machines, job: LatticeJob, rows: Array, shared: int, active: ActiveLattice) -> int:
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
        for word in range(machines.words):
            is_machine = word < len(machines.about)
            active.keys[counters.nodes, word] = signed(machines.about[word].start) << 32 if is_machine else 0
        active.keys[counters.nodes, 0] |= _ENDING * (closing == 0)
        _arrive(job, active, FIRST, 0, (0.0, NO_ARC, PENDING, 0))
    counted = counters.links
    for position in range(max(shared - 1, 0), closing + 1):
        here, first_link, idle = job.positions[position], counters.links, 0
        bit = _next_bit(job, rows, position)
        node = signed(here.first) if position >= shared else -1
        while node >= 0 and not counters.overflow:
            idle += _move(machines, job, active, node, position, bit)
            node = nodes[node].next
        work, counted = _LINK_WORK * (counters.links - counted), counters.links
        if must_stop(job.control, work) or counters.overflow or position == closing:
            break
        reached = position if idle and not job.direct else reached
        here.nodes, here.links, here.reached, cutoff = counters.nodes, counters.links, reached, np.inf
        if job.pruning.prunes and idle and (position < len(rows) - is_lattice):
            cutoff = _cutoff(machines, job, active, position, first_link)
        if not is_lattice:  # no later link can lead to this position
            counters.stamp, counters.hashed = counters.stamp + 1, 0
        node, bit = signed(here.first), _next_bit(job, rows, position + 1)
        while node >= 0 and not counters.overflow:
            if _is_idle(machines, active, node) and nodes[node].cost <= cutoff:
                if not job.direct:
                    _push_input_labels(job, active, node, rows, position, closing)
                elif _read_directly(machines, job, active, node, rows[position], position + 1, bit):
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
def _is_idle(machines: Machines, active: ActiveLattice, node: int) -> bool:
    """Tell whether no machine has a pending symbol."""
    pending = 0
    for k in range(len(machines.about)):
        pending |= active.keys[np.uint64(node), k]
    return pending & _LOW == _IDLE


@inline
def _copy_key(active: ActiveLattice, node: int) -> None:
    """Copy a node's key to the next free row, where a move changes it into its target's."""
    for word in range(active.keys.shape[1]):
        active.keys[np.uint64(active.counters[0].nodes), word] = active.keys[np.uint64(node), word]


@inline
def _arrive(job: LatticeJob, active: ActiveLattice, source: int, position: int, move: _Move) -> None:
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
def _take(
    machines: Machines, job: LatticeJob, active: ActiveLattice, source: _Triple, arc: Record, read: _Triple
) -> None:
    """Follow an arc from a node whose key has been copied.

    `source` has the node, the position that the arc leads to, and the machine. `read` has what then stays
    pending for that machine, and the symbol and the entry that the arc reads.
    """
    (node, position, k), (pending, symbol, entry) = source, read
    key, olabel = active.keys[np.uint64(active.counters[0].nodes)], 0
    writes = signed(machines.writes[arc.number])
    prefetch(machines.states, arc.target)
    key[k] = signed(arc.target) << 32 | pending
    if writes == COPY and entry == EPSILON:
        writes = NOTHING
    if writes != NOTHING and k + 1 == len(machines.about):
        olabel = -1 - symbol if writes == COPY else writes
    elif writes != NOTHING:
        writes = symbol if writes == COPY else writes
        slot = machines.slot_of[k + 1, writes]
        if not (slot == OUTSIDE or (slot >= 0 and leads_to(machines.ahead, key[k + 1] >> 32, slot % END))):
            return
        key[k + 1] |= writes + _SYMBOLS
    _arrive(job, active, node, position, (np.float64(arc.cost), signed(arc.number), entry, olabel))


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
    machines: Machines, job: LatticeJob, active: ActiveLattice, node: int, position: int, bit: int
) -> bool:
    """Make the moves from a node that read no input, and tell whether no symbol is pending there."""
    k = len(machines.about) - 1
    while k > 0 and active.keys[node, k] & _LOW == _IDLE:
        k -= 1
    state, pending, about = active.keys[node, k] >> 32, active.keys[node, k] & _LOW, machines.about[k]
    if pending == _IDLE and not job.direct:
        return True
    free = signed(machines.states[state].first)
    reading = signed(machines.states[state].reading)
    matched = False
    prefetch(machines.arcs, reading)
    if pending == _ENDING:
        bit, matched = END, machines.final_cost_of[state] < np.inf
        if matched and k + 1 == len(machines.about):
            add_link(active, node, LAST, machines.final_cost_of[state], FINAL - state, PENDING, 0)
        elif matched:
            _copy_key(active, node)
            key = active.keys[active.counters[0].nodes]
            key[k], key[k + 1] = 0, key[k + 1] | _ENDING
            _arrive(job, active, node, position, (machines.final_cost_of[state], FINAL - state, PENDING, 0))
    elif pending != _IDLE:
        slot = signed(machines.slot_of[k, pending - _SYMBOLS])
        end = signed(machines.states[state + 1].first)
        after = bit if k == 0 else ANYTHING
        for turn in range(2 if slot == OUTSIDE else 1):
            wanted = slot if slot != OUTSIDE else signed(about.unknown if turn else about.identity)
            at = _first_reading(machines, reading, end, wanted)
            while at < end and machines.arcs[at].slot == wanted:
                arc = machines.arcs[at]
                if leads_to(machines.ahead, arc.target, after):
                    _copy_key(active, node)
                    _take(
                        machines, job, active, (node, position, k), arc, (_IDLE, pending - _SYMBOLS, PENDING)
                    )
                matched, at = True, at + 1
        bit = slot % END if slot >= 0 else ANYTHING
    for at in range(free, reading):
        arc = machines.arcs[np.uint64(at)]
        if leads_to(machines.ahead, arc.target, bit):
            rule = machines.rules[about.first_slot + arc.slot]
            _copy_key(active, node)
            key = active.keys[active.counters[0].nodes]
            if rule.kind == PLAIN or (not matched if rule.kind == FAILURE else _passes(rule, key)):
                _take(machines, job, active, (node, position, k), arc, (pending, 0, EPSILON))
    return pending == _IDLE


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
    machines: Machines, job: LatticeJob, active: ActiveLattice, node: int, row: int, position: int, bit: int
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
                _copy_key(active, node)
                pending = _ENDING if bit == END else _IDLE
                _take(machines, job, active, (node, position, 0), arc, (pending, signed(arc.slot), same))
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
        _copy_key(active, node)
        key = active.keys[active.counters[0].nodes]
        if entry == last:
            key[0] |= _ENDING
            _arrive(job, active, node, closing, (stop, NO_ARC, PENDING, 0))
        elif sets.weight[entry] < np.inf:
            slot = signed(np.int32(sets.slot[entry]))
            key[0] |= slot + _SYMBOLS if slot >= 0 else _IDLE
            after = position + (job.hop[entry] if is_lattice else 1)
            _arrive(job, active, node, after, (0.0, NO_ARC, entry, 0))


@inline
def _cutoff(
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
        node, count = nodes[node].next, count + _is_idle(machines, active, node)
    return cutoff_among(job.costs[:count], job.pruning)
