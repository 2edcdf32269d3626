"""Best paths in lanes with the arcs split. Each thread of each rank owns a part of the states.

At each step, an owner sweeps the bounds of its own states, as `cpu` does for all of them. Ranks that are all
on one node write into the same memory, and then meet at a barrier. Otherwise one message shares their rows.
No back-pointer is kept: at the end, each rank finds the exact paths of a share of the inputs from the bounds.
"""

import zlib
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import numpy as np
from mpi4py import MPI

import fstcore_cpu.mpi_api as cpu
from fstcore.arrays import Array, Ragged, dealt_out, inverse, stable_order, starts_of
from fstcore.backend import Batch, BestPaths
from fstcore.indexes.sweep_order import arcs_by_source
from fstcore.jit import kernel
from fstcore_cpu.mpi_api import CACHE_LINE, Bounds, Quantized, QuantizedFst, Schedule, Tile
from fstcore_cpu.mpi_api import vectors as v
from fstcore_mpi.team import MpiTeam

#: A row is one cache line, so that no two owners write to the same line. Ranks whose processors differ agree.
WIDTH, DTYPE = CACHE_LINE // 2, np.uint16
_STATE_ARCS = 8  # a state's own work, in arcs


class _TileMemory(NamedTuple):
    """What the owners write during a tile."""

    working: Array  # 2 x rows x lanes
    least: Array  # positions x owners x lanes: each owner's least bound
    bounds: Bounds


@kernel
def _sweep_part(
    fst: QuantizedFst,
    schedule: Schedule,
    steps: Array,
    t: int,
    memory: _TileMemory,
    owner: int,
    scratch: cpu.SweepMemory,
) -> None:
    """Take step t for one owner's states, counting from the least bound that any owner found before."""
    before = memory.least[max(t - 1, 0)]
    base = v.load(before, 0, scratch.lanes)
    for other in range(1, len(before)):
        base = v.minimum(base, v.load(before, other, scratch.lanes))
    cpu.sweep_step(fst, schedule, steps, t, base, memory.bounds, memory.least[t, owner], scratch)


class SplitLanes(cpu.Sweeper[list[Schedule]]):
    """Dense Viterbi with bounds, each rank sweeping its own states. Construction and calls are collective."""

    def __init__(self, swept: cpu.SweptArcs, epsilon_rank: Array, team: MpiTeam, threads: int) -> None:
        self._team, self._worker = team, cpu.Worker()
        first_owner = starts_of(team.gather(threads)).tolist()
        self._num_owners, self._owners = first_owner[-1], range(*first_owner[team.rank : team.rank + 2])

        # Deal the states out by their work. Each owner's stand together, and otherwise keep their order.
        graph, order = swept.graph, swept.order
        team.check_same("model", zlib.crc32(order.states.data))  # each rank's file brings its own order
        work = np.bincount(graph.target, np.diff(graph.starts), swept.fst.num_states) + _STATE_ARCS
        _, owner = dealt_out(work[order.states].astype(np.int64), self._num_owners)
        states = order.states[stable_order(owner)]
        arcs = arcs_by_source(graph.starts.view(np.int64), graph.source, states)
        order = order._replace(states=states, arcs=arcs)
        first_state = starts_of(np.bincount(owner, minlength=self._num_owners))
        super().__init__(swept, cpu.layout_for_lanes(graph, order, first_state), epsilon_rank)
        self._parts = [
            cpu.StateRange(self.layout, range(*first_state[k : k + 2].tolist())) for k in self._owners
        ]

        # A message holds each rank's states, pieces and least bounds, in turn.
        self._states = np.arange(self._parts[0].states.start, self._parts[-1].states.stop)
        pieces = [piece for part in self._parts for piece in part.pieces]
        self._pieces = self.layout.num_states + np.array(pieces, np.int64)
        least_rows = self.layout.num_rows + np.array(self._owners)
        sent = team.gather(np.concatenate([self._states, self._pieces, least_rows]))
        self._message_sizes = [WIDTH * len(rows) for rows in sent]
        self._in_message = inverse(np.concatenate(sent))

    def lookup(self, sets: cpu.SetArrays, unit: float, dtype: cpu.BoundType) -> list[Schedule]:
        return [part.schedule(sets, unit, dtype) for part in self._parts]

    def viterbi(self, batch: Batch) -> BestPaths:
        """Return best paths, with the cost NaN for the inputs that the bounds leave undecided."""
        team, paths = self._team, BestPaths.blank(len(batch))
        tiles = cpu.lay_out(batch, WIDTH, self.column_bytes(WIDTH, DTYPE), 2 if len(batch) > 2 * WIDTH else 1)
        own = team.shares(batch.lengths)[team.rank]
        is_own = np.isin(np.arange(len(batch) + 1), own)

        # Two tiles are under way at a time, and the tallest come first.
        sizes = [self._tile_bytes(len(tile.rows)) for tile in tiles[:2]]
        shared = team.shared_memory(sum(sizes))
        memory = self._worker.array("values", sum(sizes), np.uint8) if shared is None else shared
        self._spare, self._is_shared = [memory[sizes[0] :], memory[: sizes[0]]], shared is not None
        quantized = self.quantized(batch.sets, DTYPE)
        own_tiles = [Tile(tile.rows, np.where(is_own[tile.ending], tile.ending, -1)) for tile in tiles]
        with ThreadPoolExecutor(len(self._parts)) as pool:
            team.in_turns(self._decode(quantized, batch, tile, paths, pool) for tile in own_tiles)

        arcs = [paths.arcs[i] for i in own.tolist()]
        sent = own, paths.costs[own], paths.reached[own], starts_of(list(map(len, arcs)))
        for inputs, costs, reached, starts, flat in team.gather((*sent, np.concatenate([own[:0], *arcs]))):
            paths.put(inputs, BestPaths(costs, reached, Ragged(starts, flat)))
        return paths

    def _decode(
        self,
        quantized: Quantized[list[Schedule]],
        batch: Batch,
        tile: Tile,
        paths: BestPaths,
        pool: ThreadPoolExecutor,
    ) -> Iterator[MPI.Request]:
        """Sweep a tile, yielding each message, and put the paths of the inputs that end in it in `paths`."""
        spare = self._spare.pop()
        memory = self._tile_memory(spare, len(tile.rows))
        scratches = [part.scratch(memory.working, memory.bounds.values) for part in self._parts]
        for t in range(len(tile.rows)):
            calls = [
                (quantized.fst, schedule, tile.rows, t, memory, owner, scratch)
                for schedule, owner, scratch in zip(quantized.lookup, self._owners, scratches, strict=True)
            ]
            others = [pool.submit(_sweep_part, *call) for call in calls[1:]]
            self._team.attempt(_sweep_part, *calls[0])
            for other in others:
                self._team.attempt(other.result)
            if self._is_shared:
                yield from self._barrier()
            elif self._team.size > 1:
                yield from self._exchange(memory, t)

        def trace_back() -> None:
            bounds = memory.bounds._replace(least=memory.least.min(axis=1))
            for inputs, found in self.traceback(self._worker, quantized, batch, tile, bounds).best_paths():
                paths.put(np.asarray(inputs), found)

        self._team.attempt(trace_back)
        if self._is_shared:
            yield from self._barrier()
        self._spare.append(spare)

    def _barrier(self) -> Iterator[MPI.Request]:
        assert self._team.window is not None
        self._team.window.sync()
        yield self._team.comm.Ibarrier()
        self._team.window.sync()

    def _exchange(self, memory: _TileMemory, t: int) -> Iterator[MPI.Request]:
        """Give every rank all the rows of position t."""
        working, history, num_rows = memory.working[t % 2], memory.bounds.values[t], self.layout.num_rows
        sent = np.concatenate([working[self._states], history[self._pieces], memory.least[t, self._owners]])
        received = np.empty((len(self._in_message), WIDTH), DTYPE)
        yield self._team.comm.Iallgatherv([sent, MPI.UINT16_T], [received, self._message_sizes, MPI.UINT16_T])
        rows = received.take(self._in_message, axis=0)
        working[:] = history[:] = rows[:num_rows]
        memory.least[t], memory.bounds.written[t] = rows[num_rows:], 1

    def _tile_bytes(self, positions: int) -> int:
        rows = 2 * self.layout.num_rows + positions * self._num_owners
        size = rows * CACHE_LINE + positions * self.column_bytes(WIDTH, DTYPE)
        return size + -size % CACHE_LINE

    def _tile_memory(self, memory: Array, positions: int) -> _TileMemory:
        working: Array = np.ndarray((2, self.layout.num_rows, WIDTH), DTYPE, memory)
        least: Array = np.ndarray((positions, self._num_owners, WIDTH), DTYPE, memory, working.nbytes)
        rest = memory[working.nbytes + least.nbytes :]
        return _TileMemory(working, least, Bounds.within(rest, positions, self.layout.num_rows, WIDTH, DTYPE))
