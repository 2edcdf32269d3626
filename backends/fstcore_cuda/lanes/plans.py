"""A machine as the kernel `pull` reads it. Nothing here needs a device.

A *pull* fills some rows of a column. A *segment* is a run of arcs into one row that share a slot, whose
weight differs from lane to lane. A *task* is the segments of one row, and is one warp's work. A long row is
cut into pieces with rows of their own, which a second launch joins.

Two more states and slots make beginning and ending a step like any other: an arc of the slot `begin` leads
from the state `first` to the start, and one of the slot `end` from each final state to the state `last`.
The slot `one` always weighs nothing.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from fstcore.arrays import Array, owners, run_starts, stable_order, starts_of
from fstcore.backend import Epsilons
from fstcore.fst import Fst
from fstcore.indexes.columns import Columns

PIECE = 256


class Tasks(NamedTuple):
    """One launch. `arc` says where each arc is in `LaneGraph`, and is -1 for one that weighs nothing."""

    starts: Array
    rows: Array
    segment_starts: Array
    segment_slots: Array
    sources: Array
    arc: Array


class Pull(NamedTuple):
    tasks: Tasks
    joining: Tasks | None  # the second launch, from the pieces' rows
    height: int  # the rows that its column needs


def make_pull(
    rows: Array, height: int, target: Array, slot: Array, source: Array, arc: Array, one: int
) -> Pull:
    """Plan how to fill the sorted `rows` of a column of `height` rows. The arcs may come in any order."""
    order = stable_order(target, slot)
    target, slot, source, arc = target[order], slot[order], source[order], arc[order]
    row_starts = np.append(target.searchsorted(rows), len(target))
    pieces = np.maximum(1, -(-np.diff(row_starts) // PIECE))
    of_task = owners(starts_of(pieces))
    task_arcs = row_starts[of_task] + PIECE * (np.arange(len(of_task)) - starts_of(pieces)[of_task])
    cut = pieces[of_task] > 1
    task_rows = np.where(cut, height + cut.cumsum() - 1, rows[of_task])
    segment_starts = np.union1d(run_starts(slot), task_arcs)
    starts = segment_starts.searchsorted(np.append(task_arcs, len(target)))
    tasks = Tasks(starts, task_rows, segment_starts, slot[segment_starts[:-1]], source, arc)
    if not cut.any():
        return Pull(tasks, None, height)
    long = np.flatnonzero(pieces > 1)
    sources = task_rows[cut]
    segments = starts_of(pieces[long]), np.full(len(long), one)
    joining = Tasks(np.arange(len(long) + 1), rows[long], *segments, sources, np.full(len(sources), -1))
    return Pull(tasks, joining, height + len(sources))


class LaneGraph:
    """The arcs of finite cost, with the two more states. States are numbered in the order of the epsilons."""

    def __init__(self, fst: Fst, epsilons: Epsilons, columns: Columns | None = None) -> None:
        rank, self.epsilons = epsilons.rank, epsilons
        if columns is None:
            self.shift = fst.least_cost if fst.least_cost < np.inf else 0.0
            source, target, slot = fst.source, fst.target, owners(fst.offsets)
            cost, number, slots = fst.cost.astype(np.float64), np.arange(fst.num_arcs), len(fst.labels)
            cost[fst.num_epsilons :] -= self.shift
        else:
            self.shift, slot, slots = columns.shift, owners(columns.starts), len(columns.target)
            source, target, cost = columns.source, columns.target[slot], columns.cost
            number = np.arange(len(cost))
            number[fst.num_epsilons :] -= columns.starts[slot[fst.num_epsilons :]]
        self.first, self.last, self.num_states = fst.num_states, fst.num_states + 1, fst.num_states + 2
        self.begin, self.end, self.one, self.num_slots = slots, slots + 1, slots + 2, slots + 3
        self.start = int(rank[fst.start])
        slot[: fst.num_epsilons] = self.one
        finals, usable = fst.final_states[fst.final_costs < np.inf], cost < np.inf
        self.final_shift = float(fst.final_cost_of[finals].min()) if len(finals) else 0.0

        def joined(of_arcs: Array, of_beginning: float, of_finals: Array | int) -> Array:
            return np.concatenate([of_arcs[usable], [of_beginning], np.broadcast_to(of_finals, len(finals))])

        self.source = joined(rank[source], self.first, rank[finals])
        self.target = joined(rank[target], self.start, self.last)
        self.slot = joined(slot, self.begin, self.end)
        self.cost = joined(cost, 0.0, fst.final_cost_of[finals] - self.final_shift)
        #: The machine's arc, or its place in a shared column; for the slot `end`, the final state.
        self.number = joined(number, -1, finals)
        self.reading = np.flatnonzero(self.slot != self.one)
        self.epsilon_arcs = np.flatnonzero(self.slot == self.one)

    @cached_property
    def forward(self) -> Pull:
        arcs = self.reading
        return self._pull(self.num_states, self.target[arcs], self.slot[arcs], self.source[arcs], arcs)

    @cached_property
    def forward_epsilons(self) -> list[Pull]:
        return self._levels(self.source, self.target, 1)

    @cached_property
    def groups(self) -> tuple[Array, Array, Array]:
        """The target and the slot of each group of reading arcs, and the group of each such arc."""
        keys = self.target[self.reading].astype(np.int64) << 32 | self.slot[self.reading]
        distinct, of_arc = np.unique(keys, return_inverse=True)
        return distinct >> 32, distinct & 0xFFFFFFFF, of_arc

    @cached_property
    def leaving(self) -> Pull:
        """The first half of a step backward: each group's weight times the score of its target."""
        target, slot, _ = self.groups
        return self._pull(len(target), np.arange(len(target)), slot, target, np.full(len(target), -1))

    @cached_property
    def backward(self) -> Pull:
        """The second half: each state's arcs times what leaves through their groups."""
        arcs = self.reading
        slots = np.full(len(arcs), self.one)
        return self._pull(self.num_states, self.source[arcs], slots, self.groups[2], arcs)

    @cached_property
    def backward_epsilons(self) -> list[Pull]:
        return self._levels(self.target, self.source, -1)

    @cached_property
    def through_slots(self) -> Pull:
        """Alpha x arc x beta for each slot. Beta serves as the table of weights, with targets as slots."""
        arcs = self.reading
        return self._pull(self.num_slots, self.slot[arcs], self.target[arcs], self.source[arcs], arcs)

    def _pull(self, height: int, target: Array, slot: Array, source: Array, arc: Array) -> Pull:
        return make_pull(np.arange(height), height, target, slot, source, arc, self.one)

    def _levels(self, source: Array, target: Array, direction: int) -> list[Pull]:
        """Return a pull for each level of epsilons. It reads only rows that earlier levels completed."""
        pulls = []
        for level in self.epsilons.levels[1:][::direction] if len(self.epsilon_arcs) else ():
            arcs = self.epsilon_arcs[self.epsilons.arcs.searchsorted(level.arcs)]
            rows = np.unique(target[arcs])
            ends = np.append(rows, target[arcs]), np.append(rows, source[arcs])
            slot, arc = np.full(len(ends[0]), self.one), np.append(np.full(len(rows), -1), arcs)
            pulls.append(make_pull(rows, self.num_states, ends[0], slot, ends[1], arc, self.one))
        return pulls
