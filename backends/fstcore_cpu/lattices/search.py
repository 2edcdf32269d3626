"""The search over a cascade, which keeps its links. `fstcore.backend.cascade` gives its rules.

A node is a position of the input and a key. A machine's word of the key has its state in the high half, and
what it has been handed in the low half. Positions are taken in order: first every move that reads no input,
then pruning, and then the next step of the input.

Where a step is a plain set of labels, the first machine is handed none of them, and reads the set *directly*:
it follows its epsilons, and then each arc whose label is in the set. That saves a node for each label.
"""

from typing import Any, NamedTuple

import numpy as np

from fstcore.arrays import Array
from fstcore.backend.cascade import COPY, NOTHING, OUTSIDE
from fstcore.backend.lattice import EPSILON, FINAL, HANDED, NO_ARC
from fstcore.jit import inline, kernel, signed
from fstcore_cpu.frontier.index import ANYTHING, END
from fstcore_cpu.lattices.graph import FIRST, LAST, Lattices, Met, add_link, begin, find_node, keep, through
from fstcore_cpu.lattices.machines import DISALLOW, FAILURE, PLAIN, REQUIRE, SET, UNIFY, Machines
from fstcore_cpu.pruning import Pruning, cutoff_among
from fstcore_cpu.steps import Sets
from fstcore_cpu.vectors import is_set

# What a machine has been handed: nothing, the end of the input, or a symbol, which is counted from _SYMBOLS.
_IDLE, _ENDING, _SYMBOLS = 0, 1, 2
_LOW = 0xFFFFFFFF


class Inputs(NamedTuple):
    starts: Array
    rows: Array
    sets: Sets
    hop: Array  # these two are empty unless the inputs are lattices
    stop: Array
    direct: bool
    heads: Array  # scratch: the first and the last node at each position
    costs: Array  # scratch for each node


@kernel
def search(
    machines: Machines,
    inputs: Inputs,
    pruning: Pruning,
    met: Met,
    kept: Lattices,
    first: int,
    last: int,
    stop: Array,
) -> int:
    """Write the lattices of inputs first:last. Return the first that there was no room for, or `last`."""
    tally = met.tally[0]
    tally.kept_nodes = tally.kept_links = tally.short_of = 0
    for i in range(first, last):
        kept.reached[i - first] = _expand(
            machines, inputs, inputs.rows[inputs.starts[i] : inputs.starts[i + 1]], pruning, met, stop
        )
        if not tally.short_of and not is_set(stop):
            keep(met, inputs.sets, kept, i - first)
        if tally.short_of or is_set(stop):
            return i
    return last


@inline
def _expand(machines: Machines, inputs: Inputs, rows: Array, pruning: Pruning, met: Met, stop: Array) -> int:
    """Meet all the nodes and links of one input, and return how many of its steps some path reads."""
    tally, nodes, heads, is_lattice = met.tally[0], met.nodes, inputs.heads, len(inputs.stop) > 0
    closing = len(rows) + (not inputs.direct and not is_lattice)  # where the end of the input is handed on
    for position in range(closing + 1):
        heads[position, 0] = -1
    begin(met)
    for word in range(machines.words):
        met.keys[tally.nodes, word] = (
            signed(machines.about[word].start) << 32 if word < len(machines.about) else 0
        )
    met.keys[tally.nodes, 0] |= _ENDING * (closing == 0)
    _arrive(inputs, met, FIRST, 0, 0.0, NO_ARC, HANDED, 0)
    reached = 0
    for position in range(closing + 1):
        first_link, node, idle = tally.links, signed(heads[position, 0]), 0
        bit = _next_bit(inputs, rows, position)
        while node >= 0 and not tally.short_of:
            idle += _move(machines, inputs, met, node, position, bit)
            node = nodes[node].next
        if tally.short_of or is_set(stop) or position == closing:
            break
        reached = position if idle and not inputs.direct else reached
        cutoff = np.inf
        if pruning.prunes and idle and (position < len(rows) - is_lattice):
            cutoff = _cutoff(machines, inputs, met, position, first_link, pruning)
        if not is_lattice:  # no later link can lead to this position
            tally.stamp, tally.hashed = tally.stamp + 1, 0
        node, bit = signed(heads[position, 0]), _next_bit(inputs, rows, position + 1)
        while node >= 0 and not tally.short_of:
            if _is_idle(machines, met, node) and nodes[node].cost <= cutoff:
                if not inputs.direct:
                    _hand_over(inputs, met, node, rows, position, closing)
                elif _read_directly(machines, inputs, met, node, rows[position], position + 1, bit):
                    reached = position + 1
            node = nodes[node].next
    return reached


@inline
def _next_bit(inputs: Inputs, rows: Array, position: int) -> int:
    """Return the bit that the first machine's state needs at a position."""
    if not inputs.direct:
        return ANYTHING
    if position == len(rows):
        return END
    entry = inputs.sets.starts[rows[position]]
    return inputs.sets.slot[entry] % END if inputs.sets.starts[rows[position] + 1] == entry + 1 else ANYTHING


@inline
def _bit_of(slot: int) -> int:
    return slot % END if slot >= 0 else ANYTHING


@inline
def _leads_to(machines: Machines, state: Any, bit: int) -> Any:
    return bit == ANYTHING or (machines.ahead[np.uint64(bit >> 3), np.uint64(state)] >> (bit & 7)) & 1 != 0


@inline
def _is_idle(machines: Machines, met: Met, node: int) -> bool:
    handed = 0
    for k in range(len(machines.about)):
        handed |= met.keys[np.uint64(node), k]
    return handed & _LOW == _IDLE


@inline
def _copy_key(met: Met, node: int) -> None:
    """Make the spare row of the keys a copy of a node's."""
    for word in range(met.keys.shape[1]):
        met.keys[np.uint64(met.tally[0].nodes), word] = met.keys[np.uint64(node), word]


@inline
def _arrive(
    inputs: Inputs, met: Met, source: int, position: int, cost: float, arc: int, entry: int, olabel: int
) -> None:
    """Add a link to the node that has the spare key, which waits at its position if it is new."""
    spare, heads = met.tally[0].nodes, inputs.heads
    target = find_node(met, position)
    if target == spare:
        if heads[position, 0] < 0:
            heads[position, 0] = target
        else:
            met.nodes[heads[position, 1]].next = target
        heads[position, 1] = target
    add_link(met, source, target, cost, arc, entry, olabel)
    before, node = met.nodes[np.uint64(source)].cost, met.nodes[np.uint64(target)]
    node.cost = min(node.cost, before + cost + (inputs.sets.weight[entry] if entry >= 0 else 0.0))


@inline
def _take(
    machines: Machines,
    inputs: Inputs,
    met: Met,
    source: int,
    position: int,
    k: int,
    arc: Any,
    handed: int,
    symbol: int,
    entry: int,
) -> None:
    """Follow an arc of machine k, which is then left with `handed`. The spare key is the source's."""
    key, writes, olabel = met.keys[np.uint64(met.tally[0].nodes)], signed(machines.writes[arc.number]), 0
    key[k] = signed(arc.target) << 32 | handed
    if writes == COPY and entry == EPSILON:
        writes = NOTHING
    if writes != NOTHING and k + 1 == len(machines.about):
        olabel = -1 - symbol if writes == COPY else writes
    elif writes != NOTHING:
        writes = symbol if writes == COPY else writes
        slot = machines.slot_of[k + 1, writes]
        if not (slot == OUTSIDE or (slot >= 0 and _leads_to(machines, key[k + 1] >> 32, slot % END))):
            return
        key[k + 1] |= writes + _SYMBOLS
    _arrive(inputs, met, source, position, np.float64(arc.cost), signed(arc.number), entry, olabel)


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
def _move(machines: Machines, inputs: Inputs, met: Met, node: int, position: int, bit: int) -> bool:
    """Make the moves from a node that read no input, and tell whether no machine has been handed anything."""
    k = len(machines.about) - 1
    while k > 0 and met.keys[node, k] & _LOW == _IDLE:
        k -= 1
    state, handed, about = met.keys[node, k] >> 32, met.keys[node, k] & _LOW, machines.about[k]
    if handed == _IDLE and not inputs.direct:
        return True
    free = signed(machines.states[state].first)
    reading = signed(machines.states[state].reading)
    matched = False
    if handed == _ENDING:
        bit, matched = END, machines.stop_costs[state] < np.inf
        if matched and k + 1 == len(machines.about):
            add_link(met, node, LAST, machines.stop_costs[state], FINAL - state, HANDED, 0)
        elif matched:
            _copy_key(met, node)
            key = met.keys[met.tally[0].nodes]
            key[k], key[k + 1] = 0, key[k + 1] | _ENDING
            _arrive(inputs, met, node, position, machines.stop_costs[state], FINAL - state, HANDED, 0)
    elif handed != _IDLE:
        slot = signed(machines.slot_of[k, handed - _SYMBOLS])
        end = signed(machines.states[state + 1].first)
        after = bit if k == 0 else ANYTHING
        for turn in range(2 if slot == OUTSIDE else 1):
            wanted = slot if slot != OUTSIDE else signed(about.unknown if turn else about.identity)
            at = _first_reading(machines, reading, end, wanted)
            while at < end and machines.arcs[at].slot == wanted:
                if _leads_to(machines, machines.arcs[at].target, after):
                    _copy_key(met, node)
                    _take(
                        machines,
                        inputs,
                        met,
                        node,
                        position,
                        k,
                        machines.arcs[at],
                        _IDLE,
                        handed - _SYMBOLS,
                        HANDED,
                    )
                matched, at = True, at + 1
        bit = _bit_of(slot)
    for at in range(free, reading):
        arc = machines.arcs[np.uint64(at)]
        if _leads_to(machines, arc.target, bit):
            rule = machines.rules[about.first_slot + arc.slot]
            _copy_key(met, node)
            key = met.keys[met.tally[0].nodes]
            if rule.kind == PLAIN or (not matched if rule.kind == FAILURE else _passes(rule, key)):
                _take(machines, inputs, met, node, position, k, arc, handed, 0, EPSILON)
    return handed == _IDLE


@inline
def _passes(rule: Any, key: Array) -> bool:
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
    machines: Machines, inputs: Inputs, met: Met, node: int, row: int, position: int, bit: int
) -> bool:
    """Match a state's arcs with a row's entries, both in order of slot, and tell whether any did match."""
    sets, state, read = inputs.sets, met.keys[node, 0] >> 32, False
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
            if sets.weight[same] < np.inf and _leads_to(machines, arc.target, bit):
                _copy_key(met, node)
                _take(
                    machines,
                    inputs,
                    met,
                    node,
                    position,
                    0,
                    arc,
                    _ENDING * (bit == END),
                    signed(arc.slot),
                    same,
                )
            same += 1
        at += 1
    return read


@inline
def _hand_over(inputs: Inputs, met: Met, node: int, rows: Array, position: int, closing: int) -> None:
    """Hand the first machine each label that the input has next, and the end if it may end here."""
    sets, is_lattice = inputs.sets, len(inputs.stop) > 0
    stop = inputs.stop[rows[position]] if is_lattice else 0.0 if position == len(rows) else np.inf
    first, last = (
        (sets.starts[rows[position]], sets.starts[rows[position] + 1]) if position < len(rows) else (0, 0)
    )
    for entry in range(first, last + (stop < np.inf)):
        _copy_key(met, node)
        key = met.keys[met.tally[0].nodes]
        if entry == last:
            key[0] |= _ENDING
            _arrive(inputs, met, node, closing, stop, NO_ARC, HANDED, 0)
        elif sets.weight[entry] < np.inf:
            slot = signed(np.int32(sets.slot[entry]))
            key[0] |= slot + _SYMBOLS if slot >= 0 else _IDLE
            _arrive(
                inputs, met, node, position + (inputs.hop[entry] if is_lattice else 1), 0.0, NO_ARC, entry, 0
            )


@inline
def _cutoff(
    machines: Machines, inputs: Inputs, met: Met, position: int, first_link: int, pruning: Pruning
) -> float:
    """Settle the costs at a position over the links that were made there, and return the highest to keep."""
    nodes, changed = met.nodes, True
    for _ in range(met.tally[0].links - first_link):
        if not changed:
            break
        changed = False
        for at in range(first_link, met.tally[0].links):
            link = met.links[at]
            cost = through(inputs.sets, nodes[link.source].cost, link)
            if cost < nodes[link.target].cost:
                nodes[link.target].cost, changed = cost, True
    node, count = signed(inputs.heads[position, 0]), 0
    while node >= 0:
        inputs.costs[count] = nodes[node].cost
        node, count = nodes[node].next, count + _is_idle(machines, met, node)
    return cutoff_among(inputs.costs[:count], pruning)
