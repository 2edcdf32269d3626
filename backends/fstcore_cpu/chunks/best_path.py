"""The best path of one long input, from its chunks.

The tie rule compares costs that are added from the start of the input, so their rounding matters, and a chunk
cannot know it. So each chunk only keeps the *links* that may be on the best path: going back from every state
at its end, an arc is kept if it comes within a margin of the best way into its state. A few steps back, that
leaves one link at nearly every position. One quick pass over the links of all the chunks then adds their
costs from the start, and gives just the path of a sequential search.
"""

from typing import Any

import numpy as np

from fstcore.arrays import Array, frozen, owners, stable_order, starts_of
from fstcore.backend import BestPaths, Epsilons, LabelSets
from fstcore.fst import Fst
from fstcore_cpu.chunks.links import Entering, Links, find_links
from fstcore_cpu.chunks.scan import Chunks, Sweeper, Swept, Weights, scan
from fstcore_cpu.chunks.settle import Ways, settle
from fstcore_cpu.chunks.sweep import ChunkTile, find_twins, sweep_forward
from fstcore_cpu.dense.graph import DenseFst
from fstcore_cpu.steps import SetArrays, unsigned
from fstcore_cpu.workers import Worker

# A chunk may keep this many links for each step. At its end, where every state is live, it may keep so many
# more for each state, within twice the memory budget for all the chunks.
_LINKS_A_STEP, _LINKS_A_STATE = 4, 128
# The margin, in bounds on the rounding of a whole path. Two paths are compared, and each is rounded by the
# sequential search, by the chunks' sweeps and at their seams.
_MARGINS = 8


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
            if swept.count_alive < len(swept.costs):
                reached = swept.reached(chunks.edges)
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
        path, ways = np.empty(len(links), np.int64), Ways.blank(self.fst.num_states, len(links))
        arcs = unsigned(self.fst.target), self._slot_of_arc
        cost, size = settle(self.graph, arcs, sets, rows, links, ways, path)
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
        at_the_end = min(_LINKS_A_STATE * states, self.chunks.memory_budget // (2 * len(self.lengths)))
        room = _LINKS_A_STEP * positions + at_the_end
        arcs = worker.array("chunk links", (lanes, room), np.uint32)
        links = Links(arcs, np.full(lanes, room), np.zeros((2, states), np.uint64), margin)
        if not find_links(search.graph, search.entering, tile, links):
            self.gives_up = True
        for lane, first in enumerate(links.first[: len(notes)].tolist()):
            notes[lane] = arcs[lane, first:].copy(), margin
