"""Giving each chunk of an input its true first column, which is the last column of the chunk before.

Columns are costs here, and two *agree* if they differ by one constant. Three ways are tried in turn.

1. **Convergence.** A chunk's sweep starts a little early, with every state at cost 0. Most machines soon
   forget how they began (Maleki, Musuvathi and Mytkowicz, 2014). That is checked at each *seam* between two
   chunks, and a chunk whose seam fails is swept again from the end of the one before.
2. **Parallel prefix,** for few states. With a lane for each first state, a sweep gives a chunk's effect as a
   states x states matrix. The running product of those gives every first column (Ladner and Fischer, 1980).
3. **In turn.** The chunks that still fail are swept one after another.

Lanes do not touch each other, and each choice depends only on the columns. So the results are the same
whatever the threads and ranks.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple, TypeVar

import numpy as np

from fstcore.arrays import Array
from fstcore.backend import LabelSets, Team
from fstcore_cpu.chunks.sweep import LANE_ROWS, PRODUCT, ChunkTile
from fstcore_cpu.steps import SetArrays
from fstcore_cpu.workers import Worker, Workers

Task = TypeVar("Task")
Result = TypeVar("Result")

# A sweep starts early by an eighth of a chunk, within these numbers of steps, or by half of a short chunk.
_USUAL_WARM_UP, _MOST_WARM_UP = 256, 512
# A matrix takes a lane for each state. Up to this many, that is no slower than sweeping in turn.
_FEW_STATES = 8
# Of many chunks that fail, this many are swept again first. The rest follow only if that mends half of those.
_SAMPLE = 16
# With this many states, it is worth another kernel to sweep a few chunks again in a narrower tile.
_MANY_STATES, _NARROW_LANES = 256, 4


class Chunks(NamedTuple):
    """An input, its cuts, and who sweeps them. Chunk k has the steps edges[k]:edges[k + 1]."""

    rows: Array
    edges: Array
    lanes: int
    threads: int
    workers: Workers
    team: Team
    memory_budget: int

    def map(self, function: Callable[[Worker, Task], Result], tasks: Sequence[Task]) -> list[Result]:
        """Return function(worker, task) for each task. Each rank takes a stretch of them, on its threads."""
        ranks = self.team.size

        def on_rank(rank: int) -> list[Result]:
            own = tasks[len(tasks) * rank // ranks : len(tasks) * (rank + 1) // ranks]
            return self.workers.map(function, own, self.threads)

        return [result for results in self.team.map(on_rank, [1] * ranks) for result in results]


class Weights(NamedTuple):
    """The label sets, in the form that a sweep's semiring reads. These are fields of a `ChunkTile`."""

    sets: SetArrays
    table: Array
    twins: Array

    @classmethod
    def of(cls, sets: LabelSets, arrays: SetArrays, twins: Array, missing: float) -> "Weights":
        return cls(arrays, sets.table(arrays.weight, len(twins), missing), twins)


class Swept(NamedTuple):
    """What the sweeps of some chunks found, with a row for each. Columns are `shifted`."""

    starts: Array
    ends: Array  # all inf if no path gets through
    costs: Array  # what was taken off `ends`
    alive: Array  # how many steps some path reads
    notes: Array  # an object from the `Sweeper`

    @classmethod
    def joined(cls, parts: Sequence["Swept"]) -> "Swept":
        return cls(*map(np.concatenate, zip(*parts, strict=True)))

    def put(self, chunks: Array, part: "Swept") -> None:
        for whole, own in zip(self, part, strict=True):
            whole[chunks] = own

    @property
    def count_alive(self) -> int:
        """The number of chunks before the first in which every path ends."""
        return int(np.append(self.costs < np.inf, False).argmin())

    def reached(self, edges: Array) -> int:
        """Return how many steps some path reads, of an input in which every path ends early."""
        return int(edges[self.count_alive] + self.alive[self.count_alive])


class Sweeper:
    """Sweeps tiles in one semiring and one direction. Chunks are numbered in that direction."""

    #: Joins negated costs: the semiring's plus.
    plus: np.ufunc
    #: Whether a tile that keeps its history keeps each step's weights too.
    keeps_weights = False
    #: Set when the search is of no use for this input. Sweeps then return at once.
    gives_up = False

    def __init__(self, chunks: Chunks, first_column: Array, weights: Weights, backward: bool = False) -> None:
        self.chunks, self.first_column, self.weights, self.backward = chunks, first_column, weights, backward
        self.lengths = np.diff(chunks.edges)[:: -1 if backward else 1]
        self.first = chunks.edges[:0:-1] - 1 if backward else chunks.edges[:-1]

    def sweep(
        self, worker: Worker, spans: tuple[Array, Array], starts: Array, lanes: int, is_trial: bool
    ) -> Swept:
        """Sweep some chunks, given their first steps and lengths. A trial needs no notes."""
        raise NotImplementedError

    def tolerance(self, swept: Swept) -> Array | float:
        """Return how much each chunk's last column may be off by rounding alone."""
        raise NotImplementedError

    def tile(
        self, worker: Worker, spans: tuple[Array, Array], starts: Array, lanes: int, keeps: bool, floor: float
    ) -> ChunkTile:
        """Return a tile whose first column is `starts`. If it `keeps` its history, it has every position."""
        (first, lengths), (count, states) = np.zeros((2, lanes), np.int64), starts.shape
        first[:count], lengths[:count] = spans
        positions = int(lengths.max()) + 1 if keeps else 2
        columns = worker.array("chunk columns", (positions, states, lanes), np.float64)
        columns[0, :, :count], columns[0, :, count:] = starts.T, 0.0
        slots = np.arange(len(self.weights.twins), dtype=np.uint32)
        weight_rows = positions if keeps and self.keeps_weights else 1
        weights = worker.array("chunk weights", (weight_rows, len(slots), lanes), np.float64)
        lane = np.zeros((LANE_ROWS, lanes))
        lane[PRODUCT] = 1.0
        steps = self.chunks.rows, *self.weights, np.zeros(lanes, np.uint64), slots
        memory = columns, weights, np.zeros((lanes, states)), lane
        return ChunkTile(*steps, first, lengths, *memory, floor, (0,) * lanes, worker.control)

    def shifted(self, columns: Array) -> tuple[Array, Array]:
        """Return columns whose semiring sum is the cost 0, and what was taken off each."""
        costs = -self.plus.reduce(-columns, axis=-1)
        return columns - np.where(costs < np.inf, costs, 0.0)[..., None], costs


def tiles_of(count: int, lanes: int) -> list[slice]:
    return [slice(first, min(first + lanes, count)) for first in range(0, count, lanes)]


def scan(sweeper: Sweeper) -> Swept | None:
    """Return the sweep of each chunk from its true first column, or None if the sweeper gave up.

    Chunks after the first in which every path ends mean nothing.
    """
    chunks, count = sweeper.chunks, len(sweeper.lengths)
    swept = _on_tiles(sweeper, tiles_of(count, chunks.lanes), partial(_sweep_warmed_up, sweeper))
    failing = _failing_seams(sweeper, swept)
    tried = failing[:_SAMPLE] if len(failing) > 2 * _SAMPLE else failing
    while len(tried):
        swept.put(tried, _sweep_from(sweeper, tried, swept.ends[tried - 1]))
        before, failing = len(failing), _failing_seams(sweeper, swept)
        tried = failing if 2 * (before - len(failing)) >= len(tried) else failing[:0]

    if len(failing) and chunks.lanes > 1 and len(sweeper.first_column) <= _FEW_STATES:
        rest = np.arange(failing[0], count)
        swept.put(rest, _sweep_from(sweeper, rest, _by_prefix(sweeper, rest, swept.ends[rest[0] - 1])))
        failing = _failing_seams(sweeper, swept)

    def in_turn(worker: Worker, first: int) -> None:
        for chunk in np.arange(first, count)[:, None]:
            if sweeper.gives_up or not swept.costs[chunk[0] - 1] < np.inf:
                break
            if not _agree(sweeper, Swept(*(each[chunk[0] - 1 : chunk[0] + 1] for each in swept)))[0]:
                spans = sweeper.first[chunk], sweeper.lengths[chunk]
                swept.put(chunk, sweeper.sweep(worker, spans, swept.ends[chunk - 1], 1, False))

    chunks.workers.map(in_turn, failing[:1].tolist())  # every rank does this for itself
    return None if sweeper.gives_up else swept


def _on_tiles(sweeper: Sweeper, tiles: list[slice], sweep: Callable[[Worker, slice], Swept]) -> Swept:
    """Join the sweeps of some tiles. If one rank gives up, all do."""

    def attempt(worker: Worker, tile: slice) -> tuple[Swept, bool]:
        return sweep(worker, tile), sweeper.gives_up

    parts, given_up = zip(*sweeper.chunks.map(attempt, tiles), strict=True)
    sweeper.gives_up = any(given_up)
    return Swept.joined(parts)


def _sweep_warmed_up(sweeper: Sweeper, worker: Worker, tile: slice) -> Swept:
    """Sweep some chunks from the columns that a short run over the steps before each gives."""
    first, lanes, direction = sweeper.first[tile], sweeper.chunks.lanes, -1 if sweeper.backward else 1
    early = np.minimum(abs(first - sweeper.first[0]), _warm_up(int(sweeper.lengths[0])))
    starts = sweeper.shifted(np.zeros((len(first), len(sweeper.first_column))))[0]
    starts[first - direction * early == sweeper.first[0]] = sweeper.first_column
    warmed = sweeper.sweep(worker, (first - direction * early, early), starts, lanes, True).ends
    starts[early > 0] = warmed[early > 0]
    return sweeper.sweep(worker, (first, sweeper.lengths[tile]), starts, lanes, False)


def _warm_up(length: int) -> int:
    """Return how many steps early the sweep of a chunk starts."""
    return min(max(length // 8, min(length // 2 + 1, _USUAL_WARM_UP)), _MOST_WARM_UP)


def _sweep_from(sweeper: Sweeper, chunks: Array, starts: Array, is_trial: bool = False) -> Swept:
    is_narrow = len(chunks) <= _NARROW_LANES and len(sweeper.first_column) >= _MANY_STATES
    lanes = min(sweeper.chunks.lanes, _NARROW_LANES) if is_narrow else sweeper.chunks.lanes

    def sweep(worker: Worker, tile: slice) -> Swept:
        spans = sweeper.first[chunks[tile]], sweeper.lengths[chunks[tile]]
        return sweeper.sweep(worker, spans, starts[tile], lanes, is_trial)

    return _on_tiles(sweeper, tiles_of(len(chunks), lanes), sweep)


def _by_prefix(sweeper: Sweeper, chunks: Array, column: Array) -> Array:
    """Return the first columns of some consecutive chunks, given the first one's."""
    states, starts = len(column), [column]
    each_state = np.tile(np.where(np.eye(states), 0.0, np.inf), (len(chunks), 1))
    effects = _sweep_from(sweeper, chunks.repeat(states), each_state, is_trial=True)
    for matrix in (effects.ends + effects.costs[:, None]).reshape(-1, states, states)[:-1]:
        starts.append(sweeper.shifted(-sweeper.plus.reduce(-(starts[-1][:, None] + matrix), axis=0))[0])
    return np.array(starts)


def _failing_seams(sweeper: Sweeper, swept: Swept) -> Array:
    """Return the chunks whose first column does not agree with the last one of the chunk before."""
    seams = 0 if sweeper.gives_up else swept.count_alive
    return np.flatnonzero(~_agree(sweeper, swept)[:seams]) + 1


def _agree(sweeper: Sweeper, swept: Swept) -> Any:
    ends, starts = swept.ends[:-1], swept.starts[1:]
    with np.errstate(invalid="ignore"):  # inf - inf
        is_near = abs(ends - starts) <= np.broadcast_to(sweeper.tolerance(swept), swept.ends.shape)[:-1]
    return ((ends == starts) | (is_near & (ends < np.inf))).all(axis=1)
