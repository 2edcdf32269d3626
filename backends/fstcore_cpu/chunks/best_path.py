"""The best path of one long input, from its chunks.

The tie rule compares costs that are added from the start of the input, so their rounding matters, and a chunk
cannot know it. So each chunk only keeps the *links* that may be on the best path: going back from every state
at its end, an arc is kept if it comes within a margin of the best way into its state. A few steps back, that
leaves one link at nearly every position. One quick pass over the links of all the chunks then adds their
costs from the start, and gives just the path of a sequential search.
"""

from typing import Any, NamedTuple

import numpy as np

from fstcore.arrays import Array, frozen, owners, stable_order, starts_of
from fstcore.backend import BestPaths, Epsilons, LabelSets
from fstcore.fst import Fst
from fstcore.jit import Index, inline, kernel
from fstcore_cpu.chunks.scan import Chunks, Sweeper, Swept, Weights, scan
from fstcore_cpu.chunks.sweep import ChunkTile, find_twins, length_range, sweep_forward
from fstcore_cpu.dense.graph import DenseFst
from fstcore_cpu.steps import SetArrays, unsigned
from fstcore_cpu.vectors import lowest_bit
from fstcore_cpu.workers import Worker

# A link is an arc's number. This bit marks the first link of a step.
_NEW_STEP = np.uint32(1 << 31)
_ONE = np.uint64(1)
# A chunk may keep this many links for each step, and for each state on top of that, as far as the latter
# take at most twice the memory budget.
_LINKS_A_STEP, _LINKS_A_STATE = 4, 128
# The margin, in bounds on the rounding of a whole path. Two paths are compared, and each is rounded by the
# sequential search, by the chunks' sweeps and at their seams.
_MARGINS = 8


class Entering(NamedTuple):
    """The groups that read a label, by target. State q has groups[starts[q]:starts[q + 1]], in order."""

    starts: Array
    groups: Array
    slot: Array  # of each of those


class _Links(NamedTuple):
    """The links of a tile. Each lane fills its row from the end."""

    arcs: Array  # lanes x room
    first: Array  # of each lane's links
    live: Array  # 2 x states: a bit for each lane whose links lead on from that state
    margin: float


class _Ways(NamedTuple):
    """The best ways into the states of the last two positions, and what each link continues."""

    costs: Array  # 2 x states
    links: Array  # 2 x states: the last link of each, or -1 if the path up to there is settled
    positions: Array  # the newest at which each state was entered
    previous: Array  # for each link


class ChunkedViterbi:
    def __init__(self, fst: Fst, graph: DenseFst, epsilons: Epsilons) -> None:
        self._additions = 1 + len(epsilons.levels) if fst.num_epsilons else 2  # the most in a step of a path
        self.fst, self.graph = fst, graph._replace(weight=frozen(graph.weight, np.float64))
        reading = np.arange(len(graph.epsilons), len(graph.target))
        groups = reading[stable_order(graph.target[reading])]
        starts = starts_of(np.bincount(graph.target[reading], minlength=fst.num_states))
        self.entering = Entering(unsigned(starts), unsigned(groups), unsigned(owners(graph.of_slot)[groups]))
        self.twins = find_twins(fst)
        self._slot_of_arc = unsigned(owners(fst.offsets))

    def best_path(self, chunks: Chunks, sets: LabelSets) -> BestPaths | None:
        """Return the input's best path, or None if it has too many near ties."""
        arrays, steps, margin = SetArrays.of(sets), len(chunks.rows), 0.0
        while (swept := scan(_ViterbiSweeper(self, chunks, sets, margin))) is not None:
            if (alive := swept.count_alive) < len(swept.costs):
                reached = chunks.edges[alive] + swept.alive[alive]
                return BestPaths(np.array([np.inf]), np.array([reached]), [np.zeros(0, np.int64)])
            links, margins = zip(*swept.notes, strict=True)
            cost, arcs = self._settle(chunks.rows, arrays, np.concatenate(links))
            margin = 2 * _MARGINS * self.rounding(steps, abs(cost) - self.fst.final_costs.min(initial=0))
            if cost == np.inf or 2 * min(margins) >= margin:  # or else the chunks guessed too small a cost
                return BestPaths(np.array([cost]), np.array([steps]), [arcs])
        return None

    def rounding(self, steps: int, cost: Any) -> Any:
        """Return a bound on the float64 rounding of a path of so many steps and such a cost.

        Negative arcs can make a part of the path cost more than the whole. Epsilons are never negative here.
        """
        largest = cost + 2 * steps * max(-self.fst.least_cost, 0.0) + 1
        return (steps + 1) * self._additions * 2.0**-53 * largest

    def _settle(self, rows: Array, sets: SetArrays, links: Array) -> tuple[float, Array]:
        states, path = self.fst.num_states, np.empty(len(links), np.int64)
        memory = np.full((2, states), -1), np.zeros(states, np.int64), np.empty(len(links), np.int64)
        arcs = unsigned(self.fst.target), self._slot_of_arc
        cost, size = _settle(
            self.graph, arcs, sets, rows, links, _Ways(np.full((2, states), np.inf), *memory), path
        )
        return cost, path[:size]


class _ViterbiSweeper(Sweeper):
    """Its note on a chunk has the links, and the margin that they were kept by."""

    plus = np.maximum

    def __init__(self, search: ChunkedViterbi, chunks: Chunks, sets: LabelSets, least_margin: float) -> None:
        fst = search.fst
        first = np.where(np.arange(fst.num_states) == fst.start, 0.0, np.inf)
        super().__init__(chunks, first, Weights.of(sets, SetArrays.of(sets), search.twins, np.inf))
        self._search, self._least_margin = search, least_margin

    def tolerance(self, swept: Swept) -> Array | float:
        return self._search.rounding(int(self.lengths.max()), abs(swept.costs)[:, None] + swept.ends)

    def sweep(
        self, worker: Worker, spans: tuple[Array, Array], starts: Array, lanes: int, is_trial: bool
    ) -> Swept:
        count, notes = len(starts), np.empty(len(starts), object)
        tile = self.tile(worker, spans, starts, lanes, not is_trial, 0.0)
        if not self.gives_up:
            sweep_forward(self._search.graph, tile, True)
        (ends, costs), alive = self.shifted(tile.ends[:count]), spans[1].copy()
        if not (is_trial or self.gives_up or worker.stopped):
            for lane in np.flatnonzero(costs == np.inf).tolist():
                alive[lane] = (tile.columns[1 : alive[lane] + 1, :, lane] < np.inf).any(axis=1).sum()
            self._keep_links(worker, tile, costs, notes)
        return Swept(starts, ends, costs, alive, notes)

    def _keep_links(self, worker: Worker, tile: ChunkTile, costs: Array, notes: Array) -> None:
        search, steps, (positions, states, lanes) = self._search, len(self.chunks.rows), tile.columns.shape
        guess = 2 * abs(costs[costs < np.inf]).max(initial=0) * steps / (positions - 1)  # of the input's cost
        margin = max(_MARGINS * search.rounding(steps, guess), self._least_margin)
        room = _LINKS_A_STEP * positions + min(
            _LINKS_A_STATE * states, self.chunks.memory_budget // (2 * len(self.lengths))
        )
        arcs = worker.array("chunk links", (lanes, room), np.uint32)
        links = _Links(arcs, np.full(lanes, room), np.zeros((2, states), np.uint64), margin)
        if not _find_links(search.graph, search.entering, tile, links):
            self.gives_up = True
        for lane, first in enumerate(links.first[: len(notes)].tolist()):
            notes[lane] = arcs[lane, first:].copy(), margin


@inline
def _keep_near(
    graph: DenseFst,
    group: Index,
    sources: tuple[Array, Array],
    costs: tuple[float, float],
    lane: Index,
    links: _Links,
) -> None:
    """Keep the arcs of a group that come near the best way into its target, in one lane.

    `sources` has the column that they leave, and its live states. `costs` are their label's and their
    target's.
    """
    (column, live), (label_cost, best) = sources, costs
    limit, k, first = best + links.margin, graph.starts[np.uint64(group) + _ONE], graph.starts[group]
    while k > first:
        k -= _ONE
        if column[graph.source[k], lane] + graph.weight[k] + label_cost <= limit:
            live[graph.source[k]] |= _ONE << lane
            links.first[lane] = max(links.first[lane] - 1, 0)
            links.arcs[lane, np.uint64(links.first[lane])] = k


@inline
def _start_from_every_state(tile: ChunkTile, t: int, live: Array) -> None:
    for lane in range(len(tile.lanes)):
        for state in range(len(live) if tile.lengths[lane] == t else 0):
            live[state] |= np.uint64(tile.columns[t, state, lane] < np.inf) << np.uint64(lane)


@kernel
def _find_links(graph: DenseFst, entering: Entering, tile: ChunkTile, links: _Links) -> bool:
    """Go back over a tile that has just been swept. Tell whether its links fitted."""
    (shortest, longest), lanes = length_range(tile), tile.lanes
    for t in range(longest, 0, -1):
        before, after, live = tile.columns[t - 1], tile.columns[t], links.live[t & 1]
        if t >= shortest:
            _start_from_every_state(tile, t, live)

        for k in range(len(graph.epsilons) - 1, -1, -1):
            state = graph.target[graph.epsilons[k]]
            wanted = live[state]
            while wanted:
                lane, wanted = lowest_bit(wanted), wanted & (wanted - _ONE)
                _keep_near(graph, graph.epsilons[k], (after, live), (0.0, after[state, lane]), lane, links)

        reading, sources = np.uint64(0), (before, links.live[(t - 1) & 1])
        for state in range(np.uint64(len(live))):
            wanted, live[state] = live[state], 0
            reading |= wanted
            while wanted:
                lane, wanted = lowest_bit(wanted), wanted & (wanted - _ONE)
                at, step = np.uint64(entering.starts[state + _ONE]), tile.first[lane] + t - 1
                while at > entering.starts[state] and step >= 0:
                    at -= _ONE
                    costs = _label_cost(tile.sets, tile.rows[step], entering.slot[at]), after[state, lane]
                    if costs[0] < np.inf:
                        _keep_near(graph, entering.groups[at], sources, costs, lane, links)
        for each in range(len(lanes)):
            if links.first[each] == 0:
                return False
            if reading >> np.uint64(each) & _ONE and tile.first[each] + t > 0:
                links.arcs[each, np.uint64(links.first[each])] |= _NEW_STEP
    return True


@inline
def _label_cost(sets: SetArrays, row: int, slot: Index) -> float:
    """Return the cost of a slot in a row that is not empty, or inf."""
    first, last = np.uint64(sets.starts[np.uint64(row)]), np.uint64(sets.starts[np.uint64(row) + _ONE])
    entry = min(
        first + np.uint64(np.uint32(slot - sets.slot[first])), last - _ONE
    )  # right unless the row has gaps
    while sets.slot[entry] != slot:
        first, last = (entry + _ONE, last) if sets.slot[entry] < slot else (first, entry)
        if first == last:
            return np.inf
        entry = (first + last) >> _ONE
    return sets.weight[entry]


@inline
def _write_back(links: Array, ways: _Ways, last: int, path: Array, size: int) -> int:
    """Add to the path the links that end with `last`, back to its settled part. Return its new size."""
    link, end = last, size
    while link >= 0:
        link, end = ways.previous[link], end + 1
    for at in range(end - 1, size - 1, -1):
        path[at], last = links[last] & ~_NEW_STEP, ways.previous[last]
    return end


@kernel
def _settle(
    graph: DenseFst,
    arcs: tuple[Array, Array],
    sets: SetArrays,
    rows: Array,
    links: Array,
    ways: _Ways,
    path: Array,
) -> tuple[float, int]:
    """Run Viterbi over the links. Write the best path, and return its cost and its number of arcs.

    `arcs` has each arc's target and slot. The links into a state stand in the order of the tie rule.
    """
    (target, slot), num_epsilons = arcs, graph.starts[len(graph.epsilons)]
    ways.costs[0, graph.start] = 0.0
    t = size = k = 0
    while k < len(links):
        arc = np.uint32(links[k] & ~_NEW_STEP)
        if k + 1 < len(links) and links[k] & links[k + 1] & _NEW_STEP:
            # Every path takes the only link of a step, so the path is settled up to the end of a run of
            # those.
            size = _write_back(links, ways, ways.links[t & 1, graph.source[arc]], path, size)
            cost = ways.costs[t & 1, graph.source[arc]]
            while k + 1 < len(links) and links[np.uint64(k + 1)] & _NEW_STEP:
                arc = np.uint32(links[np.uint64(k)] & ~_NEW_STEP)
                cost = cost + graph.weight[arc] + _label_cost(sets, rows[np.uint64(t)], slot[arc])
                path[np.uint64(size)], size, t, k = arc, size + 1, t + 1, k + 1
            ways.costs[t & 1, target[arc]], ways.links[t & 1, target[arc]] = cost, -1
            ways.positions[target[arc]] = t
            continue
        t += links[k] >= _NEW_STEP
        side = t & 1 if arc < num_epsilons else (t - 1) & 1
        cost = ways.costs[side, graph.source[arc]] + graph.weight[arc]
        cost += 0.0 if arc < num_epsilons else _label_cost(sets, rows[t - 1], slot[arc])
        if ways.positions[target[arc]] != t or cost < ways.costs[t & 1, target[arc]]:
            ways.previous[k], ways.positions[target[arc]] = ways.links[side, graph.source[arc]], t
            ways.costs[t & 1, target[arc]], ways.links[t & 1, target[arc]] = cost, k
        k += 1

    best, last = np.inf, -1
    for k in range(len(graph.final_states)):
        state = graph.final_states[k]
        if ways.positions[state] == t and ways.costs[t & 1, state] + graph.final_weights[k] < best:
            best, last = ways.costs[t & 1, state] + graph.final_weights[k], ways.links[t & 1, state]
    return best, _write_back(links, ways, last, path, size) if best < np.inf else 0
