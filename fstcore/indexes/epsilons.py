"""The structure of a machine's input epsilons: their order, and what their cycles sum to."""

import heapq
import math
from functools import cached_property
from typing import NamedTuple

import numpy as np

from fstcore.arrays import Array, frozen, run_starts, stable_order, starts_of
from fstcore.errors import FstError
from fstcore.fst import Fst
from fstcore.limits import MAX_CYCLE_WORK

# Float32 weights blur zero. A cycle is negative below -NEGATIVE, and has no sum at or below DIVERGENT.
NEGATIVE = 1e-6
DIVERGENT = 1e-7

_Update = tuple[int, int, float]


class Closures(NamedTuple):
    """For each cycle, straight-line updates that take scores round it any number of times.

    Cycle c runs updates starts[c]:starts[c + 1] in order. An update extends the score of `source` by
    `cost`, and joins it into `target`, or replaces the score if both are one state. The same updates
    run backwards, with the ends swapped, close backward scores. An endless cycle has no answer.
    """

    starts: Array
    source: Array
    target: Array
    cost: Array
    endless: Array


class Level(NamedTuple):
    """Epsilon arcs that can be followed together, and the cycles to close after them."""

    arcs: Array
    cycles: list[int]


class Epsilons:
    """The graph of epsilon arcs with finite costs. A *cycle* is a strong component that has an arc."""

    def __init__(self, fst: Fst) -> None:
        self.fst = fst
        self.arcs = np.flatnonzero(fst.cost[: fst.num_epsilons] < np.inf)
        source, target = fst.source[self.arcs], fst.target[self.arcs]
        #: Each state's component, numbered so that no epsilon arc leads to a lower one.
        self.rank = rank_components(fst.num_states, source, target)
        self._inside = self.rank[source] == self.rank[target]
        cyclic = np.unique(self.rank[source[self._inside]])
        self.num_cycles = len(cyclic)
        cycle_of_rank = np.full(fst.num_states, -1, np.int32)
        cycle_of_rank[cyclic] = np.arange(len(cyclic))
        #: Each state's cycle, or -1.
        self.cycle_of = cycle_of_rank[self.rank]
        members = np.flatnonzero(self.cycle_of >= 0)
        #: Cycle c has the states members[member_starts[c]:member_starts[c + 1]].
        self.members = members[stable_order(self.cycle_of[members])]
        self.member_starts = run_starts(self.cycle_of[self.members])

    @cached_property
    def levels(self) -> list[Level]:
        """Arcs between components, in levels. A level's arcs leave states that earlier levels completed."""
        arcs = self.arcs[~self._inside]
        source, target = self.rank[self.fst.source[arcs]], self.rank[self.fst.target[arcs]]
        order = stable_order(source)
        depth_of = [0] * self.fst.num_states
        for before, after in zip(source[order].tolist(), target[order].tolist(), strict=True):
            depth_of[after] = max(depth_of[after], depth_of[before] + 1)
        depth = np.array(depth_of)
        order = stable_order(depth[target])
        cuts = depth[target][order].searchsorted(np.arange(1, depth.max() + 1))
        levels = [Level(piece, []) for piece in np.split(arcs[order], cuts)]
        for cycle, state in enumerate(self.members[self.member_starts[:-1]].tolist()):
            levels[depth[self.rank[state]]].cycles.append(cycle)
        return levels

    @cached_property
    def negative(self) -> Array:
        """Whether each cycle has a loop of negative cost, and so no best path."""
        loops = self._loops()
        negative = [min(c for *_, c in arcs) < 0 and _eliminate(arcs, True) is None for arcs in loops]
        return frozen(negative, bool)

    @cached_property
    def best_closures(self) -> Closures:
        return self._closures(best=True)

    @cached_property
    def sum_closures(self) -> Closures:
        return self._closures(best=False)

    def _loops(self) -> list[list[_Update]]:
        fst, arcs = self.fst, self.arcs[self._inside]
        loops: list[list[_Update]] = [[] for _ in range(self.num_cycles)]
        columns = (column[arcs].tolist() for column in (fst.source, fst.target, fst.cost))
        for arc in zip(*columns, strict=True):
            loops[self.cycle_of[arc[0]]].append(arc)
        return loops

    def _closures(self, best: bool) -> Closures:
        programs = [_eliminate(arcs, best) for arcs in self._loops()]
        updates = np.array([update for program in programs for update in program or ()]).reshape(-1, 3)
        starts = frozen(starts_of([len(program or ()) for program in programs]))
        source, target = frozen(updates[:, 0], np.int32), frozen(updates[:, 1], np.int32)
        endless = frozen([program is None for program in programs], bool)
        return Closures(starts, source, target, frozen(updates[:, 2], np.float64), endless)


def rank_components(num_states: int, source: Array, target: Array) -> Array:
    if (source < target).all():
        return np.arange(num_states, dtype=np.int32)
    if (source > target).all():
        return np.arange(num_states, dtype=np.int32)[::-1].copy()
    if (depth := _depths(num_states, source, target)) is not None:
        rank = np.empty(num_states, np.int32)
        rank[depth.argsort(kind="stable")] = np.arange(num_states, dtype=np.int32)
        return rank
    from scipy.sparse import csr_array
    from scipy.sparse.csgraph import connected_components

    graph = csr_array((np.ones(len(source), bool), (source, target)), shape=(num_states, num_states))
    count, component = connected_components(graph, connection="strong")
    rank = (count - 1 - component).astype(np.int32)
    # SciPy numbers components as Pearce's algorithm finishes them, sinks first, but does not promise to.
    if (rank[source] > rank[target]).any():
        raise RuntimeError("this SciPy does not number strong components in topological order")
    return rank


def _depths(num_states: int, source: Array, target: Array) -> Array | None:
    """Return the most arcs that lead to each state, or None for a cycle or a deep graph.

    Most machines are done sooner than SciPy is imported.
    """
    depth = np.zeros(num_states, np.uint8)
    for level in range(1, 256):
        depth[target] = level
        deeper = np.flatnonzero(depth.take(source) == level)
        if not len(deeper) or len(deeper) == len(source):
            return None if len(deeper) else depth
        source, target = source.take(deeper), target.take(deeper)
    return None


def _eliminate(arcs: list[_Update], best: bool) -> list[_Update] | None:
    """Return the updates that close one cycle, or None if it has no answer.

    This is Gaussian elimination over costs, so no weight is too small for it. States with the fewest
    neighbours go first, which keeps a sparse cycle sparse.
    """
    out: dict[int, dict[int, float]] = {source: {} for source, _, _ in arcs}
    into: dict[int, set[int]] = {state: set() for state in out}

    def join(source: int, target: int, cost: float) -> None:
        old = out[source].get(target, math.inf)
        out[source][target] = min(old, cost) - (0 if best else math.log1p(math.exp(-abs(old - cost))))
        into[target].add(source)

    for arc in arcs:
        join(*arc)
    size, work = len(out), 0
    onward: list[_Update] = []
    back: list[_Update] = []
    queue = sorted((len(out[state]) * len(into[state]), state) for state in out)
    while queue:
        degree, state = heapq.heappop(queue)
        if (current := len(out[state]) * len(into[state])) > degree:
            heapq.heappush(queue, (current, state))
            continue
        work += current
        if work + current * math.isqrt(current) // 3 > MAX_CYCLE_WORK:  # with what its neighbours will take
            raise FstError(
                f"an epsilon cycle of {size} states is too densely connected to solve "
                f"(the limit is {MAX_CYCLE_WORK} steps); remove its epsilons first, as with fstrmepsilon"
            )
        loop = out[state].pop(state, math.inf)
        into[state].discard(state)
        if loop < -NEGATIVE if best else loop <= DIVERGENT:
            return None
        star = 0.0 if best else math.log(-math.expm1(-loop))
        onward.append((state, state, star))
        for target, cost in out[state].items():
            onward.append((state, target, cost))
            into[target].discard(state)
        for source in sorted(into[state]):
            entry = out[source].pop(state) + star
            back.append((source, state, entry))
            for target, cost in out[state].items():
                join(source, target, entry + cost)
    return onward + back[::-1]
