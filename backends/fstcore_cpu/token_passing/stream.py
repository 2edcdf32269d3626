"""Token passing that takes its steps a chunk at a time.

A position is pruned only if a step follows it. So the newest step is held back, and when the best path is
asked for, it is read on a copy of the counters. Tokens that no live path descends from are dropped whenever
the memory is full.
"""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from fstcore.arrays import Array, frozen
from fstcore.backend import LabelSets
from fstcore.jit import kernel, signed
from fstcore_cpu.pruning import Pruning
from fstcore_cpu.speech_graph.layout import SearchGraph, search_graph
from fstcore_cpu.steps import SetArrays
from fstcore_cpu.token_passing.graph_tokens import NO_MOVE, finish_stream
from fstcore_cpu.token_passing.index import ArcIndex, Cycles
from fstcore_cpu.token_passing.search import NO_ROW, advance, begin_input, next_bit, step_must_stop
from fstcore_cpu.token_passing.tokens import COUNTERS, TokenMemory, widen_positions
from fstcore_cpu.workers import Worker

if TYPE_CHECKING:
    from fstcore_cpu.token_passing import TokenPassingDecoder

_LEAST_TOKENS = 1 << 16


class _Chunk(NamedTuple):
    sets: SetArrays
    shift: Array
    rows: Array

    @classmethod
    def of(cls, sets: LabelSets, rows: Array) -> "_Chunk":
        return cls(SetArrays.of(sets), sets.shift, frozen(rows))


# This stands before the first chunk, and after the last.
_EDGE = _Chunk.of(LabelSets.from_costs(np.zeros(1, int), np.zeros(0, int), np.zeros(0)), np.array([NO_ROW]))


class TokenPassingStream:
    def __init__(self, decoder: "TokenPassingDecoder") -> None:
        self._decoder, self._counters, self._reached = decoder, np.zeros(1, COUNTERS), 0
        self._widest = decoder.fst.num_states  # the most tokens that one position may need
        self._tokens, self._paid = self._new_memory(_LEAST_TOKENS)
        self._held = _EDGE  # the newest chunk, whose last step has not been read

    def feed(self, sets: LabelSets, rows: Array) -> None:
        if len(rows):
            chunk = _Chunk.of(sets, rows)
            self._reached += self._read(chunk, self._counters, self._decoder.looks_ahead(sets))
            self._held = chunk

    def best(self, final: bool) -> tuple[float, int, Array, Array]:
        counters = self._counters.copy()
        reached = self._reached + self._read(_EDGE, counters, False)
        cost, token, last_move = self._best_token(counters, final)
        if not np.isfinite(cost):
            return cost, reached, np.zeros(0, np.int64), np.zeros(0)
        path = np.empty(int(counters["count"][0]), np.int64)
        path = path[: walk_back(self._tokens, token, path)][::-1]
        arcs = self._tokens["arc"][path].astype(np.int64)
        return cost, reached, arcs if last_move == NO_MOVE else np.append(arcs, last_move), self._paid[path]

    def _best_token(self, counters: Array, final: bool) -> tuple[float, int, int]:
        """Return the best cost, the token that has it, and any last move of a speech graph."""
        decoder, first, last = self._decoder, int(counters["first"][0]), int(counters["count"][0])

        def finish(worker: Worker, _: None) -> tuple[float, int, int]:
            memory = decoder.memory(worker, False)._replace(tokens=self._tokens, counters=counters)
            return finish_stream(search_graph(decoder.fst.attached, worker), memory)

        if final and decoder.fst.attached:
            return decoder.workers.map(finish, [None])[0]
        states, costs = self._tokens["state"][first:last], self._tokens["cost"][first:last]
        if final:
            finals = decoder.fst.final_cost_of[states]
            costs = np.where(finals < np.inf, costs, 0.0) + finals
        best = first + int(np.lexsort((states, costs))[0]) if first < last else -1
        return float(costs.min(initial=np.inf)), best, NO_MOVE

    def _read(self, chunk: _Chunk, counters: Array, look_ahead: bool) -> int:
        """Read the held step, and all of a chunk but its last. Return how many of those some path read."""
        decoder = self._decoder
        index, cycles = decoder.index(False, look_ahead), decoder.cycles(True, False)

        def read(worker: Worker, chunks: tuple[_Chunk, _Chunk]) -> int:
            done = reached = 0
            while done < len(chunk.rows):
                memory, graph = decoder.memory(worker, False), decoder.graph(worker)
                self._widest = max(self._widest, len(memory.token_of))
                if self._drop_dead_tokens():
                    counters[:] = self._counters
                memory = memory._replace(tokens=self._tokens, counters=counters)
                done, more = _feed(index, cycles, graph, chunks, done, memory, self._paid, decoder.pruning)
                reached += more
                if counters["is_full"][0]:
                    widen_positions(worker, memory)
            return reached

        return decoder.workers.map(read, [(self._held, chunk)])[0]

    def _new_memory(self, size: int) -> tuple[Array, Array]:
        """Return room for tokens, and for what each paid for its label."""
        return np.empty(size + self._widest, self._decoder.token_type), np.empty(size + self._widest)

    def _drop_dead_tokens(self) -> bool:
        """If another position may not fit, move the live tokens to new memory. Tell whether it did."""
        count = int(self._counters["count"][0])
        if is_full := count + self._widest > len(self._tokens):
            numbers = np.zeros(count, np.int32)
            live = _mark_live(self._tokens, self._counters, numbers)
            tokens, paid = self._new_memory(max(_LEAST_TOKENS, 3 * live))
            kept = np.flatnonzero(numbers)
            numbers[kept] = np.arange(live)
            tokens[:live], paid[:live] = self._tokens[kept], self._paid[kept]
            previous = tokens["previous"][:live]
            previous[:] = np.where(previous >= 0, numbers[previous], -1)
            for name in ("first", "count", "best"):  # the newest position is kept whole
                self._counters[name] -= count - live
            self._tokens, self._paid = tokens, paid
        return is_full


@kernel
def _feed(
    index: ArcIndex,
    cycles: Cycles | None,
    graph: SearchGraph | None,
    chunks: tuple[_Chunk, _Chunk],
    done: int,
    memory: TokenMemory,
    paid: Array,
    pruning: Pruning | None,
) -> tuple[int, int]:
    """Read the step before each row of a chunk from `done` on, while there is room.

    Return the row that it came to, and how many of those steps some path read.
    """
    (held, chunk), counters, reached = chunks, memory.counters[0], 0
    for t in range(done, len(chunk.rows)):
        if counters.count + len(memory.token_of) > len(memory.tokens):
            return t, reached
        read = chunk if t else held
        row, following = read.rows[t - 1], chunk.rows[t]
        if row == NO_ROW:
            begin_input(memory)
        step = row, next_bit(index, chunk.sets, following), following == NO_ROW
        reached += advance(index, cycles, graph, read.sets, step, counters.count, memory, pruning, True)
        if counters.is_full:
            return t, reached
        for number in range(counters.first, counters.count):
            token = memory.tokens[number]
            has_label = token.previous >= 0 and token.arc >= index.num_epsilons
            paid[number] = read.shift[row] if has_label else 0.0
            if graph is None and has_label:
                paid[number] += read.sets.weight[token.entry]
        step_must_stop(memory)  # a stream has no budget, so this only looks for Ctrl-C
    return len(chunk.rows), reached


@kernel
def _mark_live(tokens: Array, counters: Array, marks: Array) -> int:
    """Mark the newest tokens and their ancestors, and return how many they are."""
    live = 0
    for token in range(counters[0].first, counters[0].count):
        while token >= 0 and not marks[token]:
            marks[token], token, live = 1, signed(tokens[token].previous), live + 1
    return live


@kernel
def walk_back(tokens: Array, token: int, path: Array) -> int:
    """Write a token and its ancestors but the first into `path`, and return how many they are."""
    size = 0
    while tokens[token].previous >= 0:
        path[size], token, size = token, signed(tokens[token].previous), size + 1
    return size
