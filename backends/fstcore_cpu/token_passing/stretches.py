"""Token passing with checkpoints, for an input whose tokens or links pass the memory budget.

A checkpoint has the tokens of one position and the counters. A stretch begins with those tokens, cut off from
their back-pointers, so a path is traced back to one of them, and goes on from there in the stretch before.
"""

import math
from itertools import chain
from typing import TYPE_CHECKING

import numpy as np

from fstcore.arrays import Array
from fstcore.backend import BestPaths, Totals
from fstcore.jit import kernel
from fstcore_cpu.checkpoints import Checkpoint, Stretches, stretches_backward
from fstcore_cpu.pruning import Pruning
from fstcore_cpu.speech_graph.layout import SearchGraph
from fstcore_cpu.steps import SetArrays
from fstcore_cpu.token_passing.graph_tokens import NO_MOVE
from fstcore_cpu.token_passing.index import ArcIndex, Cycles
from fstcore_cpu.token_passing.search import (
    NO_ROW,
    advance,
    begin_input,
    count_finals,
    count_links,
    finish,
    next_bit,
    step_must_stop,
)
from fstcore_cpu.token_passing.stream import walk_back
from fstcore_cpu.token_passing.tokens import COUNTERS, TokenMemory, widen_positions
from fstcore_cpu.workers import Worker

if TYPE_CHECKING:
    from fstcore_cpu.token_passing import TokenPassingDecoder


class StretchSearch:
    """The best path of one input or, if the worker has `sums`, its expected counts."""

    def __init__(
        self, decoder: "TokenPassingDecoder", worker: Worker, sets: SetArrays, rows: Array, look_ahead: bool
    ) -> None:
        self._decoder, self._worker, self._sets, self._rows = decoder, worker, sets, rows
        self._tropical = True if worker.sums is None else None
        self._index = decoder.index(False, look_ahead)
        self._cycles = decoder.cycles(worker.sums is None, False)

    @property
    def _memory(self) -> TokenMemory:
        return self._decoder.memory(self._worker, self._worker.sums is not None)

    def run(self) -> BestPaths | Totals:
        self._worker.lift_budget()  # counts cannot be taken back, so the input is not left halfway
        start = Checkpoint(-1, np.zeros(0, self._decoder.token_type), (np.zeros(1, COUNTERS), 0))
        stretches = stretches_backward(start, len(self._rows), self._advance, self._decoder.memory_budget)
        last = next(stretches)
        cost, token, last_move = np.inf, -1, NO_MOVE
        if not last[1].is_dead:
            graph = self._decoder.graph(self._worker)
            cost, token, last_move = _finish(self._index, graph, self._memory, self._tropical)
        totals = Totals(np.array([cost]), np.array([last[1].notes[1]]))
        stretches = chain([last], stretches) if math.isfinite(cost) else iter(())
        if self._tropical:
            return BestPaths(*totals, [self._best_path(stretches, token, last_move)])
        self._count(stretches, cost)
        return totals

    def _advance(self, begin: Checkpoint, stop: int) -> Checkpoint:
        decoder, worker, (saved, reached) = self._decoder, self._worker, begin.notes
        while True:
            memory = self._memory
            memory.tokens[: len(begin.column)], memory.counters[:] = begin.column, saved
            machine = self._index, self._cycles, decoder.graph(worker)
            steps = self._rows, begin.position, stop
            position, read = _sweep(*machine, self._sets, steps, memory, decoder.pruning, self._tropical)
            counters = memory.counters.copy()
            if counters["is_full"][0]:
                widen_positions(worker, memory)
            elif counters["links"][0] > len(memory.links) > 0:  # one step has more links than the budget
                worker.kept["links"] = 2 * int(counters["links"][0])
                del worker.kept["token memory"]
            else:
                break
        first = int(counters["first"][0])
        column = memory.tokens[first : counters["count"][0]].copy()
        column["previous"], counters["links"] = -1, 0
        for name in "first", "count", "best":
            counters[name] -= first
        return Checkpoint(position, column, (counters, reached + read), worker.stopped or not len(column))

    def _best_path(self, stretches: Stretches, token: int, last_move: int) -> Array:
        pieces = [np.array([] if last_move == NO_MOVE else [last_move], np.int64)]
        for number, (_, end) in enumerate(stretches):
            if end.is_dead:
                break
            memory = self._memory
            token += int(memory.counters["first"][0]) if number else 0
            path = memory.tokens[memory.path_arcs[: walk_back(memory.tokens, token, memory.path_arcs)][::-1]]
            pieces.append(path["arc"].astype(np.int64))
            token = int(path["previous"][0]) if len(path) else token
        return np.concatenate(pieces[::-1])

    def _count(self, stretches: Stretches, total: float) -> None:
        sums, later = self._worker.sums, np.zeros(0)
        assert sums is not None
        for begin, end in stretches:
            if end.is_dead:
                break
            memory = self._memory
            beta = self._worker.array("beta", len(memory.tokens), float)
            counts = sums.arcs, sums.finals, sums.entries, beta
            _count(self._index, self._cycles, self._sets, memory, total, counts, later)
            later = beta[: len(begin.column)].copy()


@kernel
def _sweep(
    index: ArcIndex,
    cycles: Cycles | None,
    graph: SearchGraph | None,
    sets: SetArrays,
    steps: tuple[Array, int, int],
    memory: TokenMemory,
    pruning: Pruning | None,
    tropical: bool | None,
) -> tuple[int, int]:
    """Make positions while there is room. Return the last one, and how many of those steps some path read.

    `steps` has the input's rows, the position that the memory holds (or -1), and the position to stop at.
    """
    (rows, position, stop), counters, reached = steps, memory.counters[0], 0
    if position < 0:
        begin_input(memory)
    for t in range(position + 1, stop + 1):
        row, following = rows[t - 1] if t else NO_ROW, rows[t] if t < len(rows) else NO_ROW
        step = row, next_bit(index, sets, following), following == NO_ROW
        reached += advance(index, cycles, graph, sets, step, counters.count, memory, pruning, tropical)
        has_room = counters.count + len(memory.token_of) <= len(memory.tokens)
        has_room &= 4 * counters.links <= 3 * len(memory.links)  # for best paths, there are none of either
        if step_must_stop(memory) or counters.is_full or not has_room:
            return t, reached
    return stop, reached


@kernel
def _finish(
    index: ArcIndex, graph: SearchGraph | None, memory: TokenMemory, tropical: bool | None
) -> tuple[float, int, int]:
    return finish(index, graph, memory, tropical)


@kernel
def _count(
    index: ArcIndex,
    cycles: Cycles | None,
    sets: SetArrays,
    memory: TokenMemory,
    total: float,
    counts: tuple[Array, Array, Array, Array],
    later: Array,
) -> None:
    """Add a stretch's counts. `later` has the beta of its last tokens, and is empty for the last stretch."""
    first, beta = memory.counters[0].first, counts[3]
    if len(later):
        for token in range(first + len(later)):
            beta[token] = later[token - first] if token >= first else np.inf
    else:
        count_finals(index, memory, total, counts)
    count_links(index, cycles, sets, memory, total, counts)
