"""The scores of one input at every position, and the best paths through them."""

import heapq
from dataclasses import dataclass
from itertools import count
from typing import Any, NamedTuple

import numpy as np

from fstcore.arrays import Array, ranges
from fstcore.backend.batch import LabelSets
from fstcore.fst import Fst


class Column(NamedTuple):
    """The live states at one position, in increasing order, with their costs after following epsilons."""

    states: Array
    costs: Array

    @classmethod
    def from_dense(cls, costs: Array) -> "Column":
        states = np.flatnonzero(costs < np.inf)
        return cls(states, costs[states])

    def dense(self, num_states: int) -> Array:
        costs = np.full(num_states, np.inf)
        costs[self.states] = self.costs
        return costs

    def costs_of(self, states: Array) -> Array:
        if not len(self.states):
            return np.full(len(states), np.inf)
        at = self.states.searchsorted(states)
        return np.where(self.states.take(at, mode="clip") == states, self.costs.take(at, mode="clip"), np.inf)


class ArcPath(NamedTuple):
    """A path through a trellis: its arcs, and for each step the entry that it read."""

    arcs: list[int]
    entries: list[int]


class _Choices(NamedTuple):
    """The arcs into a node, best first, each with what it costs over the best."""

    extra: Array
    arc: Array  # -1 at the start of the input; at its end, the final state
    entry: Array  # -1 where no step is read


@dataclass
class Trellis:
    """Best costs from the start, for one input. A row of `sets` may list a slot more than once here."""

    fst: Fst
    sets: LabelSets
    rows: Array
    columns: list[Column]

    @property
    def reached(self) -> int:
        """The number of steps that some path reads."""
        return sum(len(column.states) > 0 for column in self.columns[1:])

    @property
    def cost(self) -> float:
        return float(self._endings()[1].min(initial=np.inf))

    def best(self, n: int, distinct: bool = False) -> list[ArcPath]:
        """Return the n best paths, or the best paths of the n best outputs. The cost must not be -inf.

        This is A* from the end, where the trellis is an exact estimate of the rest. No node is expanded
        more than n times, so the search ends even among endless ties.
        """
        source, olabel = self.fst.source, self.fst.olabel
        states, costs = self._endings()
        end = _ranked(costs, states, np.full(len(states), -1))
        choices_at: dict[tuple[int, int], _Choices] = {}
        visits: dict[tuple[int, int], set[int]] = {}
        suffixes: dict[tuple[int, int], int] = {}
        clock = count(0, -1)  # among equals the newest goes first, so a path is finished before the next
        # An item: cost over the best, age, cost before this choice, choices, which, position, tail, suffix.
        queue: list[Any] = [(0.0, next(clock), 0.0, end, 0, len(self.rows), None, 0)] if len(end.arc) else []
        found: list[ArcPath] = []
        while queue and len(found) < n:
            extra, age, before, choices, which, position, tail, suffix = heapq.heappop(queue)
            if which + 1 < len(choices.arc):
                later = before + float(choices.extra[which + 1])
                heapq.heappush(
                    queue, (later, next(clock), before, choices, which + 1, position, tail, suffix)
                )
            arc, entry = int(choices.arc[which]), int(choices.entry[which])
            if choices is end:
                state = arc
            elif arc < 0:
                found.append(_unwind(tail))
                continue
            else:
                state, tail = int(source[arc]), (arc, entry, tail)
                position -= entry >= 0
                if distinct and olabel[arc]:
                    suffix = suffixes.setdefault((suffix, int(olabel[arc])), len(suffixes) + 1)
            node = (position, state)
            seen = visits.setdefault(node, set())
            visit = suffix if distinct else age
            if len(seen) < n and visit not in seen:
                seen.add(visit)
                if node not in choices_at:
                    choices_at[node] = self._choices(position, state)
                heapq.heappush(
                    queue, (extra, next(clock), extra, choices_at[node], 0, position, tail, suffix)
                )
        return found

    def _endings(self) -> tuple[Array, Array]:
        states, costs = self.columns[-1]
        final = self.fst.stop_costs[states] < np.inf
        return states[final], costs[final] + self.fst.stop_costs[states[final]]

    def _choices(self, position: int, state: int) -> _Choices:
        """List the arcs into a node in the order that breaks ties: reading arcs, then epsilons."""
        fst, parts = self.fst, []
        if position:
            entries = self.sets.entries(self.rows[position - 1])
            arcs, which = self._arcs_into(state, self.sets.slot[entries])
            entry = which + entries.start
            with np.errstate(invalid="ignore"):
                costs = self.columns[position - 1].costs_of(fst.source[arcs]) + fst.cost[arcs]
                parts.append((costs + self.sets.cost[entry], arcs, entry))
        elif state == fst.start:
            parts.append((np.zeros(1), np.full(1, -1), np.full(1, -1)))
        if fst.num_epsilons:
            arcs, _ = self._arcs_into(state, np.zeros(1, int))
            arcs = np.concatenate([arcs[fst.source[arcs] != state], arcs[fst.source[arcs] == state]])
            with np.errstate(invalid="ignore"):
                costs = self.columns[position].costs_of(fst.source[arcs]) + fst.cost[arcs]
            parts.append((costs, arcs, np.full(len(arcs), -1)))
        return _ranked(*(parts[0] if len(parts) == 1 else map(np.concatenate, zip(*parts, strict=True))))

    def _arcs_into(self, state: int, slots: Array) -> tuple[Array, Array]:
        """Return the arcs of these slots that enter a state, and the index in `slots` of each."""
        groups = self.fst.groups
        if len(slots) == 1:
            first, last = groups.of_slot[slots[0] : slots[0] + 2]
            group = first + groups.target[first:last].searchsorted(np.int32(state))
            found = group < last and groups.target[group] == state
            arcs = np.arange(*groups.starts[group : group + 2]) if found else np.zeros(0, int)
            return arcs, np.zeros(len(arcs), int)
        candidates = ranges(groups.of_slot[slots], groups.of_slot[slots + 1])
        which = np.repeat(np.arange(len(slots)), groups.of_slot[slots + 1] - groups.of_slot[slots])
        enters = groups.target[candidates] == state
        first, last = groups.starts[candidates[enters]], groups.starts[candidates[enters] + 1]
        return ranges(first, last), np.repeat(which[enters], last - first)


def _ranked(costs: Array, arcs: Array, entries: Array) -> _Choices:
    live = np.flatnonzero(costs < np.inf)
    order = live[costs[live].argsort(kind="stable")]
    return _Choices(costs[order] - costs[order[:1]], arcs[order], entries[order])


def _unwind(tail: Any) -> ArcPath:
    arc_path = ArcPath([], [])
    while tail is not None:
        arc, entry, tail = tail
        arc_path.arcs.append(arc)
        if entry >= 0:
            arc_path.entries.append(entry)
    return arc_path


Way = ArcPath  # its released name
