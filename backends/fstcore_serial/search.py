"""The search over a cascade, in plain Python. `fstcore.backend.cascade` gives its rules."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from fstcore.arrays import Array, stable_order, starts_of
from fstcore.backend import Cascade, LabelSets, Lattice
from fstcore.backend.cascade import COPY, NOTHING, OTHER, OUTSIDE, Stage
from fstcore.backend.lattice import EPSILON, FINAL, LINK, NO_ARC, PENDING, refuse_size
from fstcore.limits import MAX_LINKS
from fstcore.symbols import Flag

_END = -1  # the symbol that a final weight reads

#: For each feature that is set: its machine, its name, its value, and whether it is set to that or against
#: it.
Features = frozenset[tuple[int, str, str | None, bool]]


class Node(NamedTuple):
    position: int
    states: tuple[int, ...]
    pending: tuple[int | None, ...]
    features: Features


_FIRST, _LAST = Node(-1, (), (), frozenset()), Node(-2, (), (), frozenset())
#: A link's target, cost, arc, entry and output label.
Move = tuple[Node, float, int, int, int]


class _Machine:
    def __init__(self, stage: Stage, first_arc: int, first_state: int) -> None:
        self.stage, self.fst, self.first_arc, self.first_state = stage, stage.fst, first_arc, first_state
        self._order = stable_order(self.fst.source)
        self._starts = starts_of(np.bincount(self.fst.source, minlength=self.fst.num_states))
        self._leaving: dict[int, dict[int, list[int]]] = {}
        self.free_slots = np.flatnonzero(stage.reads_nothing).tolist()

    def arcs(self, state: int, slot: int) -> list[int]:
        if state not in self._leaving:
            arcs = self._order[self._starts[state] : self._starts[state + 1]]
            arcs, by_slot = arcs[self.fst.cost[arcs] < np.inf], dict[int, list[int]]()
            slots = self.fst.slots_of_arcs(arcs)
            for arc, own in zip(arcs.tolist(), slots.tolist(), strict=True):
                by_slot.setdefault(own, []).append(arc)
            self._leaving[state] = by_slot
        return self._leaving[state].get(slot, [])


class LazyComposition:
    def __init__(self, cascade: Cascade) -> None:
        self.cascade = cascade
        arcs = starts_of([fst.num_arcs for fst in cascade.machines]).tolist()
        states = starts_of([fst.num_states for fst in cascade.machines]).tolist()
        self.machines = list(map(_Machine, cascade.stages, arcs, states))

    def lattice(self, sets: LabelSets, rows: Array) -> Lattice:
        """Return the links on accepting paths. Its cost is only 0, or inf for no path."""
        idle = (None,) * len(self.machines)
        start = Node(0, tuple(machine.fst.start for machine in self.machines), idle, frozenset())
        into: dict[Node, list[Move]] = {_FIRST: [], start: [(_FIRST, 0.0, NO_ARC, PENDING, 0)]}
        waiting, slot_of, size = [start], self.cascade.slot_of(sets.outside), 0
        while waiting:
            node = waiting.pop()
            moves = self._read_input(node, sets, rows) if node.pending == idle else self._move(node, slot_of)
            for target, *rest in moves:
                if target not in into and target != _LAST:
                    waiting.append(target)
                into.setdefault(target, []).append((node, *rest))  # type: ignore[arg-type]
                if (size := size + 1) > MAX_LINKS:
                    refuse_size()
        if _LAST not in into:
            return Lattice.without_path(max(node.position for node in into if node.pending == idle))
        order = _sources_first(into)
        number = {node: k for k, node in enumerate(order)}
        links = [(cost, number[source], *rest) for node in order for source, cost, *rest in into[node]]
        return Lattice(starts_of([len(into[node]) for node in order]), np.array(links, LINK), 0.0, len(rows))

    def _read_input(self, node: Node, sets: LabelSets, rows: Array) -> Iterator[Move]:
        at_end = node.position == len(rows)
        stop = (0.0 if at_end else np.inf) if sets.stop is None else float(sets.stop[rows[node.position]])
        if stop < np.inf:
            yield Node(-3, node.states, (_END, *node.pending[1:]), node.features), stop, NO_ARC, PENDING, 0
        for entry in () if at_end else range(*sets.starts[rows[node.position] : rows[node.position] + 2]):
            position = node.position + (1 if sets.hop is None else int(sets.hop[entry]))
            slot = int(sets.slot[entry])
            if sets.cost[entry] < np.inf:
                pending = (slot if slot >= 0 else None, *node.pending[1:])
                yield Node(position, node.states, pending, node.features), 0.0, NO_ARC, entry, 0

    def _move(self, node: Node, slot_of: Array) -> Iterator[Move]:
        k, symbol = max((k, symbol) for k, symbol in enumerate(node.pending) if symbol is not None)
        machine, state = self.machines[k], node.states[k]
        stage, matched = machine.stage, False
        if symbol == _END:
            if matched := machine.fst.final_cost_of[state] < np.inf:
                ended = _moved(node, k, 0, None, _END) if k + 1 < len(self.machines) else _LAST
                yield ended, machine.fst.final_cost_of[state], FINAL - machine.first_state - state, PENDING, 0
        else:
            slot = int(slot_of[k, symbol])
            own_slots = [] if slot in machine.free_slots else [slot]
            for each in stage.outside_slots if slot == OUTSIDE else own_slots:
                for arc in machine.arcs(state, each):
                    matched = True
                    yield from self._take(node, k, arc, symbol, slot_of, reads=True)
        for slot in machine.free_slots:
            for arc in [] if slot == stage.failure_slot and matched else machine.arcs(state, slot):
                features: Features | None = node.features
                if slot in stage.flags:
                    features = _after_flag(node.features, k, stage.flags[slot], machine.fst.flag_rules)
                if features is not None:
                    yield from self._take(
                        node._replace(features=features), k, arc, symbol, slot_of, reads=False
                    )

    def _take(self, node: Node, k: int, arc: int, symbol: int, slot_of: Array, reads: bool) -> Iterator[Move]:
        machine, is_last = self.machines[k], k + 1 == len(self.machines)
        writes = int(machine.stage.writes[arc])
        choices: list[int | None] = [writes]
        if writes == NOTHING or (writes == COPY and not reads):
            choices = [None]
        elif writes == COPY:
            choices = [-1 - symbol if is_last else symbol]
        elif writes == OTHER:
            name = slot_of[-1]
            choices = [other for other in machine.stage.others if not (reads and name[other] == name[symbol])]
        for written in choices:
            target = _moved(node, k, int(machine.fst.target[arc]), None if reads else symbol, written)
            olabel = (written or 0) if is_last else 0
            entry = PENDING if reads else EPSILON
            yield target, float(machine.fst.cost[arc]), machine.first_arc + arc, entry, olabel


def _moved(node: Node, k: int, state: int, kept: int | None, written: int | None) -> Node:
    pending = (*node.pending[:k], kept, written, *node.pending[k + 2 :])[: len(node.states)]
    return node._replace(states=(*node.states[:k], state, *node.states[k + 1 :]), pending=pending)


def _after_flag(features: Features, k: int, flag: Flag, rules: str) -> Features | None:
    """Return the features after a flag diacritic, or None if it blocks the path."""
    old = next((each for each in features if each[:2] == (k, flag.feature)), None)
    is_value = old is not None and old[2:] == (flag.value, True)
    may_be_value = old is None or (old[2] == flag.value) == old[3]
    if flag.operator == "R":
        return features if (old is not None if flag.value is None else is_value) else None
    if flag.operator == "D":
        forbidden = flag.value is None or is_value or (rules == "foma" and may_be_value)
        return None if old is not None and forbidden else features
    if flag.operator == "U" and not may_be_value:
        return None
    new = set() if flag.operator == "C" else {(k, flag.feature, flag.value, flag.operator != "N")}
    return frozenset(each for each in features if each != old) | new


def _sources_first(into: dict[Node, list[Move]]) -> list[Node]:
    """Return the nodes that lead to the last one. Where there is no cycle, every link then leads onward."""
    order, seen, stack = [_FIRST], {_FIRST, _LAST}, [(_LAST, iter(into[_LAST]))]
    while stack:
        source = next((move[0] for move in stack[-1][1] if move[0] not in seen), None)
        if source is None:
            order.append(stack.pop()[0])
        else:
            seen.add(source)
            stack.append((source, iter(into[source])))
    return order
