"""Best paths in lanes with the arcs split. Each thread of each rank owns some states, and sweeps into them.

An owner's states, the pieces of their long groups and its least bound are consecutive rows of a column, so
one message a step shares them all. Ranks that are all on one node write into the same memory, and the message
is a barrier. No back-pointer is kept: each rank then finds the exact paths of a share of the inputs from the
bounds, as `cpu` does.
"""

from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
from mpi4py import MPI

from fstcore.arrays import Array, dealt_out, frozen, owners, ranges, run_starts, stable_order, starts_of
from fstcore.backend import Batch, BestPaths, LabelSets
from fstcore.jit import kernel
from fstcore_cpu.for_ranks import (
    UNDECIDED,
    Block,
    Bounds,
    Graph,
    Lanes,
    Rounded,
    Sets,
    Tile,
    Worker,
    blank_block,
    lay_out,
    sweep_step,
    unsigned,
)
from fstcore_cpu.for_ranks import vectors as v
from fstcore_mpi.team import MpiTeam

WIDTH, _TYPE, _NEVER = 32, np.uint16, 0xFFFF
_GROUP_ARCS = 8  # a group's own work, in arcs


class _Part(NamedTuple):
    """What one owner sweeps. Its rows are first:last, and the last of those is its least bound."""

    graph: Graph
    sets: Sets
    piece_row: Array
    first: int
    last: int


class _Plan(NamedTuple):
    whole: Rounded  # with each state numbered by its row
    piece_row: Array
    owner_rows: Array  # where each owner's begin
    own: list[_Part]


@kernel
def _sweep(part: _Part, rows: Array, before: Array, after: Array, owner_rows: Array, block: Block) -> None:
    base = v.spread(_NEVER, before, block.lanes)
    for end in owner_rows[1:]:
        base = v.minimum(base, v.load(before, end - 1, block.lanes))
    columns, own = (before, after, after[part.last - 1]), (part.first, part.last)
    sweep_step(part.graph, part.sets, rows, columns, own, base, part.piece_row, _NEVER, block)


class SplitLanes:
    def __init__(self, lanes: Lanes, team: MpiTeam, threads: int) -> None:
        self.lanes, self._team, self._first_owner = lanes, team, starts_of(team.gather(threads))
        self._workers = [Worker() for _ in range(threads)]
        self._plans: WeakKeyDictionary[LabelSets, _Plan] = WeakKeyDictionary()

    def viterbi(self, batch: Batch) -> BestPaths:
        """Return best paths, with the cost UNDECIDED for the inputs that the bounds do not settle."""
        if batch.sets not in self._plans:
            self._plans[batch.sets] = self._plan(batch)
        plan, team, paths = self._plans[batch.sets], self._team, BestPaths.blank(len(batch))
        paths.costs[:] = UNDECIDED
        column_bytes = int(plan.owner_rows[-1]) * WIDTH * 2
        tiles = lay_out(batch, WIDTH, column_bytes, 2 if len(batch) > 2 * WIDTH else 1)
        own = team.shares(batch.lengths)[team.rank]
        is_own = np.isin(np.arange(len(batch) + 1), own)
        sizes = [len(tile.rows) * column_bytes for tile in tiles[:2]]  # the tallest come first
        shared = team.shared_memory(sum(sizes))
        memory = self._workers[0].array("values", sum(sizes), np.uint8) if shared is None else shared
        self._spare, self._is_shared = [memory[sizes[0] :], memory[: sizes[0]]], shared is not None
        with ThreadPoolExecutor(len(self._workers)) as pool:
            team.in_turns(self._decode(plan, tile, is_own[tile.ending], paths, pool) for tile in tiles)
        arcs = [paths.arcs[i] for i in own.tolist()]
        sent = own, paths.costs[own], paths.reached[own], starts_of(list(map(len, arcs)))
        for inputs, costs, reached, starts, flat in team.gather((*sent, np.concatenate([own[:0], *arcs]))):
            cuts = zip(starts[:-1].tolist(), starts[1:].tolist(), strict=True)
            paths.put(inputs, BestPaths(costs, reached, [flat[first:last] for first, last in cuts]))
        return paths

    def _decode(
        self, plan: _Plan, tile: Tile, is_own: Array, paths: BestPaths, pool: ThreadPoolExecutor
    ) -> Iterator[Any]:
        memory, rows = self._spare.pop(), int(plan.owner_rows[-1])
        values: Array = np.ndarray((len(tile.rows), rows, WIDTH), _TYPE, memory)
        blocks = [blank_block(worker, WIDTH, _TYPE, _NEVER) for worker in self._workers]
        of_rank = plan.owner_rows[self._first_owner] * WIDTH
        layout = np.diff(of_rank).tolist(), of_rank[:-1].tolist()
        for t, step in enumerate(tile.rows):
            calls = [
                (part, step, values[t - 1], values[t], plan.owner_rows, block)
                for part, block in zip(plan.own, blocks, strict=True)
            ]
            others = [pool.submit(_sweep, *call) for call in calls[1:]]
            self._team.attempt(_sweep, *calls[0])
            for other in others:
                self._team.attempt(other.result)
            if self._is_shared:
                yield from self._barrier()
            elif self._team.size > 1:
                yield self._team.comm.Iallgatherv(MPI.IN_PLACE, [values[t], layout, MPI.UINT16_T])
        least = values[:, plan.owner_rows[1:] - 1].min(axis=1)
        bounds = Bounds(values, least, plan.piece_row, rows, plan.whole.unit, _NEVER)
        self._team.attempt(
            self.lanes.read_paths,
            self._workers[0],
            plan.whole,
            Tile(tile.rows, np.where(is_own, tile.ending, -1)),
            bounds,
            paths,
        )
        if self._is_shared:
            yield from self._barrier()
        self._spare.append(memory)

    def _barrier(self) -> Iterator[Any]:
        assert self._team.window is not None
        self._team.window.sync()
        yield self._team.comm.Ibarrier()
        self._team.window.sync()

    def _plan(self, batch: Batch) -> _Plan:
        """Deal the states out, and give each its row."""
        whole, count = self.lanes.rounded(batch.sets, _TYPE), int(self._first_owner[-1])
        graph, states, pieces = whole.graph, self.lanes.fst.num_states, np.diff(self.lanes.piece_row)
        _, owner = dealt_out(np.bincount(graph.target, _work_of_groups(whole, batch), states) + 1, count)
        group_owner = owner[graph.target]
        sizes = np.concatenate([np.ones(states, int), pieces, np.ones(count, int)])
        holder = np.concatenate([owner, group_owner, np.arange(count)])
        order, row = stable_order(holder), np.empty(len(sizes), np.int64)
        row[order] = starts_of(sizes[order])[:-1]
        owner_rows, piece_row = frozen(np.append(0, row[-count:] + 1)), frozen(row[states:-count])
        graph = graph._replace(
            source=frozen(row[graph.source], np.uint16 if owner_rows[-1] <= 1 << 16 else np.uint32),
            target=unsigned(row[graph.target]),
            start=int(row[graph.start]),
            final_states=unsigned(row[graph.final_states]),
        )
        into = whole.exact.into
        into_starts = starts_of(np.bincount(graph.target, minlength=owner_rows[-1]))
        exact = whole.exact._replace(into_starts=into_starts, into=into[stable_order(graph.target[into])])
        parts = []
        for k in range(*self._first_owner[self._team.rank : self._team.rank + 2]):
            groups = np.flatnonzero(group_owner == k)
            own_graph, own_sets = _restricted(graph, whole.sets, groups)
            parts.append(
                _Part(own_graph, own_sets, frozen(piece_row[groups]), *owner_rows[k : k + 2].tolist())
            )
        return _Plan(whole._replace(graph=graph, exact=exact), piece_row, owner_rows, parts)


def _work_of_groups(whole: Rounded, batch: Batch) -> Array:
    """Estimate the time of each group at a step, from how often the batch's lanes read its slot."""
    graph, sets = whole.graph, whole.sets
    share = np.bincount(batch.rows, minlength=len(sets.starts) - 1) / max(len(batch.rows), 1)
    read = np.bincount(sets.slot, share.repeat(np.diff(sets.starts)), len(graph.of_slot) - 1).clip(0, 1)
    read = read[owners(graph.of_slot)]
    return (1 - (1 - read) ** WIDTH) * (np.diff(graph.starts) + _GROUP_ARCS) + 2 * WIDTH * read


def _restricted(graph: Graph, sets: Sets, groups: Array) -> tuple[Graph, Sets]:
    """Return a graph of only some groups, and the sets over the slots that it has."""
    starts, slot = graph.starts.view(np.int64), owners(graph.of_slot)[groups]
    arcs, of_slot = ranges(starts[groups], starts[groups + 1]), frozen(run_starts(slot))
    own = graph._replace(
        source=frozen(graph.source[arcs]),
        weight=frozen(graph.weight[arcs]),
        starts=frozen(starts_of(np.diff(starts)[groups]), np.uint64),
        target=frozen(graph.target[groups]),
        of_slot=of_slot,
        first=of_slot[:-1],
        last=of_slot[1:],
    )
    new_slot = np.full(len(graph.of_slot), -1, np.int32)
    new_slot[slot[of_slot[:-1]]] = np.arange(len(of_slot) - 1)
    slots = new_slot[sets.slot]
    kept = np.flatnonzero(slots >= 0)
    return own, Sets(frozen(kept.searchsorted(sets.starts)), unsigned(slots[kept]), frozen(sets.weight[kept]))
