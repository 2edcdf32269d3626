"""The scores of one input at every position, and the best paths through them."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from fstcore.arrays import Array, ranges
from fstcore.backend.batch import LabelSets
from fstcore.backend.lattice import EPSILON, NO_ARC, PENDING, OutputStrings
from fstcore.backend.results import Column
from fstcore.fst import Fst
from fstcore.reference.nbest import Choices, best_paths, ranked
from fstcore.reference.ties import tie_key


class ArcPath(NamedTuple):
    """A path through a trellis: its arcs, and for each step the entry that it read."""

    arcs: list[int]
    entries: list[int]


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

    def best(self, n: int, distinct: bool = False, spelling: OutputStrings | None = None) -> list[ArcPath]:
        """Return the n best paths, or the best paths of the n best outputs. The cost must not be -inf.

        Outputs differ as text if there is a `spelling`, and otherwise as labels.
        """

        def spell(move: tuple[int, int]) -> bytes:
            label = int(self.fst.olabel[move[0]]) if move[0] >= 0 else 0
            return spelling.of(label) if spelling else b"%d " % label if label else b""

        def choices(node: Any) -> Choices:
            if node != "end":
                return self._choices(*node)
            states, costs = self._endings()
            return ranked(costs, states, lambda k: ((-1, -1), (len(self.rows), int(states[k]))))

        found = best_paths("end", choices, n, spell if distinct else None)
        return [ArcPath([a for a, _ in moves if a >= 0], [e for _, e in moves if e >= 0]) for moves in found]

    def _endings(self) -> tuple[Array, Array]:
        states, costs = self.columns[-1]
        final = self.fst.final_cost_of[states] < np.inf
        return states[final], costs[final] + self.fst.final_cost_of[states[final]]

    def _choices(self, position: int, state: int) -> Choices:
        """Return the arcs into a state at a position, best first."""
        fst, parts = self.fst, []
        if position:
            entries = self.sets.entries(self.rows[position - 1])
            arcs, which = self._arcs_into(state, self.sets.slot[entries])
            entry = which + entries.start
            with np.errstate(invalid="ignore"):
                costs = self.columns[position - 1].costs_of(fst.source[arcs]) + fst.cost[arcs]
                parts.append((costs + self.sets.cost[entry], arcs, entry))
        elif state == fst.start:
            parts.append((np.zeros(1), np.full(1, NO_ARC), np.full(1, PENDING)))
        if fst.num_epsilons:
            arcs, _ = self._arcs_into(state, np.zeros(1, int))
            with np.errstate(invalid="ignore"):
                costs = self.columns[position].costs_of(fst.source[arcs]) + fst.cost[arcs]
            parts.append((costs, arcs, np.full(len(arcs), EPSILON)))
        costs, arcs, entry = parts[0] if len(parts) == 1 else map(np.concatenate, zip(*parts, strict=True))

        def move(k: int) -> tuple[tuple[int, int], tuple[int, int] | None]:
            source = None if arcs[k] < 0 else (position - int(entry[k] >= 0), int(fst.source[arcs[k]]))
            return (int(arcs[k]), int(entry[k])), source

        is_loop = fst.source.take(arcs, mode="clip") == state if fst.num_epsilons else False
        return ranked(costs, tie_key(arcs, entry, is_loop), move)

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
