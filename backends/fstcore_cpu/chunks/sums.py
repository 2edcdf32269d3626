"""The total and the expected counts of one long input, from its chunks.

As in `dense.sums`, a pass that raises tiny probabilities to a floor gives an upper bound. If the floor was
met, a second pass drops them, for a lower bound, and the total stands only if the two agree.

Counts take a scan in each direction. A chunk then has its first alpha and its last beta, and is counted
alone.
"""

from typing import NamedTuple

import numpy as np

from fstcore.arrays import Array
from fstcore.backend import Batch, CountSums, Request, Totals
from fstcore.jit import kernel
from fstcore_cpu.chunks.scan import Chunks, Sweeper, Swept, Weights, scan, tiles_of
from fstcore_cpu.chunks.sweep import (
    ALIVE,
    COST,
    MOVED,
    PRODUCT,
    ChunkTile,
    find_twins,
    is_read,
    length_range,
    sweep_backward,
    sweep_forward,
)
from fstcore_cpu.dense.graph import DenseFst
from fstcore_cpu.dense.sums.counts import clear_where_dead
from fstcore_cpu.dense.sums.passes import TINY, clear, push_group
from fstcore_cpu.dense.sums.probabilities import Probabilities, TwoFloors
from fstcore_cpu.interrupts import must_stop
from fstcore_cpu.vectors import load, spread, store
from fstcore_cpu.workers import Worker

# The relative error allowed in a probability at a seam, and between the two bounds for each chunk.
_AGREEMENT = 1e-12


class _Counts(NamedTuple):
    """Where a tile's counts are added."""

    arcs: Array  # empty if they are not wanted
    entries: Array  # of those that the tile's rows have
    first_entry: int
    last_beta: Array  # lanes x states
    beta: Array  # 2 x states x lanes


class _Scanned(NamedTuple):
    cost: float  # without the shifts of the `Probabilities`
    reached: int
    swept: Swept
    sweeper: "_SumSweeper"


class ChunkedSums:
    def __init__(self, models: TwoFloors) -> None:
        self._models, self._twins = models, find_twins(models.fst)

    def total(self, chunks: Chunks, batch: Batch, request: Request) -> Totals | None:
        """Return the total of an input of the batch, and add any counts. Return None if it may be inexact."""
        if (found := self._exact_scan(chunks, batch, request.algorithm == "backward")) is None:
            return None
        if request.sums is not None and found.cost < np.inf:
            if (back := self._exact_scan(chunks, batch, True)) is None:
                return None
            _add_counts(found, back.swept.starts[::-1], request.sums)
        shifts = len(chunks.rows) * self._models.upper.arc_shift + self._models.upper.final_shift
        return Totals(np.array([found.cost + shifts]), np.array([found.reached]))

    def _exact_scan(self, chunks: Chunks, batch: Batch, backward: bool) -> _Scanned | None:
        upper = _SumSweeper(self._models.upper, chunks, batch, self._twins, backward).scanned()
        is_floored = self._models.upper.prepare(batch)[1]
        if upper is None or upper.cost == np.inf or not (is_floored or upper.swept.notes.any()):
            return upper
        lower = _SumSweeper(self._models.lower, chunks, batch, self._twins, backward).scanned()
        allowed = 10 * _AGREEMENT * len(upper.swept.costs) + 1e-15 * abs(upper.cost)
        return lower if lower is not None and abs(lower.cost - upper.cost) <= allowed else None


class _SumSweeper(Sweeper):
    """Its note on a chunk tells whether the floor was met."""

    plus, keeps_weights = np.logaddexp, True

    def __init__(
        self, model: Probabilities, chunks: Chunks, batch: Batch, twins: Array, backward: bool
    ) -> None:
        self.model, fst = model, model.fst
        start, finals = np.zeros((2, fst.num_states))
        start[fst.start], finals[fst.final_states] = 1.0, model.graph.final_weights
        first, self.last_column = map(_costs, (finals, start) if backward else (start, finals))
        first, self._first_cost = self.shifted(first)
        weights = Weights.of(batch.sets, model.prepare(batch)[0], twins, 0.0)
        super().__init__(chunks, first, weights, backward)

    def scanned(self) -> _Scanned | None:
        if (swept := scan(self)) is None:
            return None
        if swept.count_alive < len(swept.costs):
            return _Scanned(np.inf, swept.reached(self.chunks.edges), swept, self)
        cost = self._first_cost + swept.costs.sum() + self.shifted(swept.ends[-1] + self.last_column)[1]
        return _Scanned(float(cost), len(self.chunks.rows), swept, self)

    def tolerance(self, swept: Swept) -> Array | float:
        return _AGREEMENT

    def sweep(
        self, worker: Worker, spans: tuple[Array, Array], starts: Array, lanes: int, is_trial: bool
    ) -> Swept:
        # A first column may hold probabilities too small for a sweep. Those go to the floor too.
        is_tiny = (starts > -np.log(TINY) + 1) & (starts < np.inf)
        tile = self.tile(
            worker,
            spans,
            np.where(is_tiny, self.model.floor, np.exp(-starts)),
            lanes,
            False,
            self.model.floor,
        )
        if self.backward:
            sweep_backward(self.model.graph, tile)
        else:
            sweep_forward(self.model.graph, tile, None)
        lane = tile.lane[:, : len(starts)]
        ends, last = self.shifted(_costs(tile.ends[: len(starts)]))
        costs = np.where(last < np.inf, lane[COST] + _costs(lane[PRODUCT]), np.inf)
        if np.isnan(lane[COST] + lane[PRODUCT]).any():  # an overflow, which only the search in logs can take
            self.gives_up = True
        return Swept(
            starts, ends, costs, lane[ALIVE].astype(np.int64), (lane[MOVED] != 0) | is_tiny.any(axis=1)
        )


def _costs(probabilities: Array) -> Array:
    with np.errstate(divide="ignore"):
        return 0.0 - np.log(probabilities)


def _add_counts(forward: _Scanned, last_beta: Array, sums: CountSums) -> None:
    """Count each chunk. The tiles' counts are added in order, so no thread changes their rounding."""
    sweeper, swept = forward.sweeper, forward.swept
    chunks, graph, sets = sweeper.chunks, sweeper.model.graph, sweeper.weights.sets

    def count(worker: Worker, own: slice) -> tuple[Array, Array, int]:
        spans = sweeper.first[own], sweeper.lengths[own]
        tile = sweeper.tile(worker, spans, np.exp(-swept.starts[own]), chunks.lanes, True, 0.0)
        sweep_forward(graph, tile, None)
        rows = chunks.rows[max(chunks.edges[own.start], 0) : chunks.edges[own.stop]]
        first, last = sets.starts[[rows.min(), rows.max() + 1]].tolist() if len(rows) else (0, 0)
        beta = np.zeros_like(tile.ends)
        beta[: len(spans[0])] = np.exp(-last_beta[own])
        beta /= np.maximum((beta * tile.ends).sum(axis=1, keepdims=True), np.finfo(float).tiny)
        working = worker.array("chunk beta", (2, *tile.columns.shape[1:]), np.float64)
        counts = _Counts(
            np.zeros(len(sums.arcs) if sums.of_arcs else 0), np.zeros(last - first), first, beta, working
        )
        _count(graph, tile, counts)
        return counts.arcs, counts.entries, first

    threads = chunks.team.map(lambda _: chunks.threads, [1] * chunks.team.size)
    tiles, at_once = tiles_of(len(swept.costs), chunks.lanes), 2 * sum(threads)
    for wave in range(0, len(tiles), at_once):
        for arcs, entries, first in chunks.map(count, tiles[wave : wave + at_once]):
            sums.arcs[: len(arcs)] += arcs
            sums.entries[first : first + len(entries)] += entries
    sums.finals += np.exp(-sweeper.shifted(swept.ends[-1] + sweeper.last_column)[0])


@kernel
def _count(graph: DenseFst, tile: ChunkTile, counts: _Counts) -> None:
    """Go back over a tile that has just been swept forward, as `dense.sums.counts` does."""
    (shortest, longest), lanes, sets = length_range(tile), tile.lanes, tile.sets
    clear(counts.beta[longest & 1], lanes)
    for t in range(longest, 0, -1):
        if must_stop(tile.control, len(graph.source) + tile.columns.shape[1]):
            return
        alpha, weights = tile.columns[t], tile.weights[t]
        later, earlier = counts.beta[t & 1], counts.beta[(t - 1) & 1]
        for lane in range(len(lanes) if t >= shortest else 0):
            for state in range(len(later) if tile.lengths[lane] == t else 0):
                later[state, lane] = counts.last_beta[lane, state]
        for k in range(len(graph.epsilons) - 1, -1, -1):
            state = graph.target[graph.epsilons[k]]
            clear_where_dead(alpha, later, state, lanes)
            push_group(graph, graph.epsilons[k], load(later, state, lanes), later, alpha, counts, lanes)
        for state in range(len(later)):
            clear_where_dead(alpha, later, state, lanes)

        clear(earlier, lanes)
        for slot in range(len(weights)):
            if is_read(weights, slot, lanes):
                posterior = spread(0.0, later, lanes)
                for group in range(np.uint64(graph.first[slot]), np.uint64(graph.last[slot])):
                    leaving = load(later, graph.target[group], lanes) * load(weights, slot, lanes)
                    posterior += push_group(
                        graph, group, leaving, earlier, tile.columns[t - 1], counts, lanes
                    )
                store(weights, slot, posterior)  # the weight is not read again
        for lane in range(len(lanes)):
            if t <= tile.lengths[lane] and tile.first[lane] + t > 0:
                row = tile.rows[tile.first[lane] + t - 1]
                for entry in range(sets.starts[row], sets.starts[row + 1]):
                    counts.entries[np.uint64(entry - counts.first_entry)] += weights[sets.slot[entry], lane]
