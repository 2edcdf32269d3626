"""A frontier search that takes its steps a few at a time.

A position is pruned only if a step follows it. So the newest step is held back, and is read on the side when
the best path is asked for. Now and then the nodes that no live path descends from are dropped.
"""

from typing import NamedTuple

import numpy as np

from fstcore.arrays import Array, frozen
from fstcore.backend import LabelSets
from fstcore.jit import kernel, signed
from fstcore_cpu.frontier import Frontier
from fstcore_cpu.frontier.index import Cycles, Index
from fstcore_cpu.frontier.kernels import advance, begin_input
from fstcore_cpu.frontier.tokens import NODE, TALLY, Tokens
from fstcore_cpu.pruning import Pruning
from fstcore_cpu.steps import Sets
from fstcore_cpu.workers import Worker

_LEAST_NODES = 1 << 16
# In place of a row: the start of the input, and its end.
_EDGE = -1


class _Steps(NamedTuple):
    sets: Sets
    shift: Array
    rows: Array  # each leads to a position, but for the last, which is only looked at
    look_ahead: bool


class FrontierStream:
    def __init__(self, frontier: Frontier) -> None:
        self._frontier, self._tally, self._reached = frontier, np.zeros(1, TALLY), 0
        self._nodes, self._paid = self._room(_LEAST_NODES)
        self._held: tuple[Array, Array, float] | None = None  # the newest row's slots, costs and shift

    def feed(self, sets: LabelSets, rows: Array) -> None:
        if not len(rows):
            return
        self._reached += self._read(sets, rows, self._tally, self._frontier.looks_ahead(sets))
        entries = sets.entries(rows[-1])
        self._held = sets.slot[entries].copy(), sets.cost[entries].copy(), float(sets.shift[rows[-1]])

    def best(self, final: bool) -> tuple[float, int, Array, Array]:
        none = np.zeros(0, np.int32)
        empty = LabelSets.from_costs(np.zeros(1, int), none, np.zeros(0))
        self._make_room()
        tally = self._tally.copy()
        reached = self._reached + self._read(empty, np.array([_EDGE]), tally, False)
        first, last = int(tally["first"][0]), int(tally["count"][0])
        states, costs = self._nodes["state"][first:last], self._nodes["cost"][first:last]
        if final:
            stops = self._frontier.fst.stop_costs[states]
            costs = np.where(stops < np.inf, costs, 0.0) + stops
        if not np.isfinite(cost := float(costs.min(initial=np.inf))):
            return cost, reached, none, np.zeros(0)
        path = np.empty(last, np.int64)
        path = path[: _walk_back(self._nodes, first + int(np.lexsort((states, costs))[0]), path)][::-1]
        return cost, reached, self._nodes["arc"][path].astype(np.int64), self._paid[path]

    def _read(self, sets: LabelSets, rows: Array, tally: Array, look_ahead: bool) -> int:
        """Read the held step and all these rows but the last. Return how many of them some path read."""
        joined, shift, held_row = Sets.of(sets), sets.shift, _EDGE
        if self._held is not None:
            slot, cost, held_shift = self._held
            arrays = (
                np.append(sets.starts, len(sets.slot) + len(slot)),
                np.append(sets.slot, slot).view(np.uint32),
            )
            joined = Sets(frozen(arrays[0]), frozen(arrays[1]), frozen(np.append(sets.cost, cost)))
            shift, held_row = frozen(np.append(shift, held_shift)), len(shift)
        frontier, rows, reached = self._frontier, frozen(np.append(held_row, rows)), list[int]()
        index, cycles = frontier.index(False, look_ahead), frontier.cycles(True, False)

        def run(worker: Worker, _: object) -> None:
            done = 0
            while done + 1 < len(rows):
                if tally is self._tally:
                    self._make_room()
                tokens = frontier.tokens(worker, False)._replace(nodes=self._nodes, tally=tally)
                steps = _Steps(joined, shift, rows[done:], look_ahead)
                count, read = _feed(index, cycles, steps, tokens, self._paid, frontier.pruning)
                done += count
                reached.append(read)

        frontier.workers.run(run, [None], 0)
        return sum(reached)

    def _room(self, size: int) -> tuple[Array, Array]:
        """A position may need a node for each state, but pages that are never written cost nothing."""
        size += self._frontier.fst.num_states
        return np.empty(size, NODE), np.empty(size)

    def _make_room(self) -> None:
        count, spare = int(self._tally["count"][0]), self._frontier.fst.num_states
        if count + spare > len(self._nodes):
            numbers = np.zeros(count, np.int32)
            live = _mark_live(self._nodes, self._tally, numbers)
            nodes, paid = self._room(max(_LEAST_NODES, 3 * live))
            kept = np.flatnonzero(numbers)
            numbers[kept] = np.arange(live)
            nodes[:live], paid[:live] = self._nodes[kept], self._paid[kept]
            nodes["previous"][:live] = np.where(
                nodes["previous"][:live] >= 0, numbers[nodes["previous"][:live]], -1
            )
            for name in ("first", "count", "best"):  # the newest position is kept whole
                self._tally[name] -= count - live
            self._nodes, self._paid = nodes, paid


@kernel
def _feed(
    index: Index, cycles: Cycles | None, steps: _Steps, tokens: Tokens, paid: Array, pruning: Pruning | None
) -> tuple[int, int]:
    """Return how many positions there was room for, and how many of their steps some path read."""
    tally, reached = tokens.tally[0], 0
    for t in range(len(steps.rows) - 1):
        if tally.count + len(tokens.node_of) > len(tokens.nodes):
            return t, reached
        row = steps.rows[t]
        if row == _EDGE:
            begin_input(tokens)
        reached += advance(
            index,
            cycles,
            steps.sets,
            (row, steps.rows[t + 1]),
            steps.look_ahead,
            tally.count,
            tokens,
            pruning,
            True,
        )
        for node in range(tally.first, tally.count):
            reads = tokens.nodes[node].previous >= 0 and tokens.nodes[node].arc >= index.num_epsilons
            paid[node] = steps.sets.weight[tokens.nodes[node].entry] + steps.shift[row] if reads else 0.0
    return len(steps.rows) - 1, reached


@kernel
def _mark_live(nodes: Array, tally: Array, marks: Array) -> int:
    live = 0
    for node in range(tally[0].first, tally[0].count):
        while node >= 0 and not marks[node]:
            marks[node], node, live = 1, signed(nodes[node].previous), live + 1
    return live


@kernel
def _walk_back(nodes: Array, node: int, path: Array) -> int:
    size = 0
    while nodes[node].previous >= 0:
        path[size], node, size = node, signed(nodes[node].previous), size + 1
    return size
