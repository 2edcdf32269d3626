"""Best paths in lanes: integer lower bounds on the device, and the exact path among the links near them.

A path's rounded cost is the least rounded cost plus the slack of its links, and its true cost is no less. So
a path with a link of more slack than the margin is worse than any that costs under the least plus the margin.
If the best path among the marked links does, it is the machine's best, and all its ties are marked too.
"""

import math

import numpy as np

from fstcore.arrays import Array, highest_usual, owners, run_starts, stable_order, starts_of
from fstcore.backend import Batch, BestPaths, Epsilons, LabelSets
from fstcore.fst import Fst
from fstcore.indexes.columns import Columns
from fstcore.jit import for_size
from fstcore_cuda.device import WARP, Device, OnDevice
from fstcore_cuda.lanes.grid import IDLE, DevicePull, Grid
from fstcore_cuda.lanes.plans import LaneGraph
from fstcore_cuda.sets import Sets, upload_sets

NEVER, HEAVIEST = 1 << 30, 1 << 27
_COST_BITS = 20  # a usual cost is at most 2 ** this many units, which leaves room for a state to fall behind
_LINKS_A_STEP = 8


class LaneViterbi:
    def __init__(self, device: Device, fst: Fst, epsilons: Epsilons, columns: Columns | None) -> None:
        self.device, self.fst, self.columns = device, fst, columns
        self.graph = graph = LaneGraph(fst, epsilons, columns)
        self.units = 2.0 ** (_COST_BITS - math.frexp(max(highest_usual(graph.cost), 16))[1])
        weights = np.append(np.minimum(graph.cost * self.units, HEAVIEST), 0).astype(np.uint32)
        self.pulls = [DevicePull(device, pull, weights) for pull in (graph.forward, *graph.forward_epsilons)]
        # For walking back: each state's groups, whole, epsilons among them.
        self._order = order = stable_order(graph.target, graph.slot)
        starts = run_starts(graph.target[order].astype(np.int64) << 32 | graph.slot[order])
        heads = order[starts[:-1]]
        self._into = (
            device.upload(graph.target[heads].searchsorted(np.arange(graph.num_states + 1)), np.uint32),
            device.upload(starts, np.uint32),
            device.upload(graph.slot[heads], np.int32),
            device.upload(graph.source[order], np.int32),
            device.upload(weights[order], np.uint32),
        )
        if columns is not None:
            rows = np.append(fst.groups.of_slot, len(columns.weight))
            self._shared = upload_sets(device, LabelSets(rows, columns.of_group, columns.weight, np.zeros(0)))

    def viterbi(self, batch: Batch, sets: Sets) -> BestPaths:
        """Return best paths, with the cost NaN for the inputs that the bounds do not settle."""
        grid, sets = Grid(batch), sets if self.columns is None else self._shared
        rows = self.device.upload(grid.rows, np.int64)
        scores, peaks, ends = self._sweep(grid, rows, sets)
        margins = (grid.lengths + 2) * (3 + len(self.pulls))  # a unit for each rounding
        links, sizes = self._mark(grid, rows, sets, scores, peaks, margins)

        peaks, ends = self.device.download(peaks).astype(np.int64), self.device.download(ends)
        least = ends[grid.bottom + 1, grid.lane].astype(np.int64)
        paths = BestPaths.blank(len(batch))
        paths.reached[:], paths.costs[least != NEVER] = grid.reached(peaks), np.nan
        bounds = least + grid.add_up(NEVER - peaks, grid.top + 1, grid.bottom) + margins
        shifts = grid.lengths * self.graph.shift + self.graph.final_shift
        marked = np.flatnonzero((least != NEVER) & (sizes > 0))
        if len(marked):
            costs, arcs = self._settle(batch.sets, links, sizes[marked])
            noise = (abs(costs) + abs(shifts[marked])) * (grid.lengths[marked] + 2) * 2.0**-50
            sure = ((costs - shifts[marked]) * self.units <= bounds[marked]) & (noise * self.units < 1)
            paths.put(marked, BestPaths(np.where(sure, costs, np.nan), paths.reached[marked], arcs))
        return paths

    def _sweep(self, grid: Grid, rows: OnDevice, sets: Sets) -> tuple[OnDevice, OnDevice, OnDevice]:
        device, cupy, graph = self.device, self.device.cupy, self.graph
        height = max(pull.height for pull in self.pulls)
        scores = cupy.empty((grid.steps + 1, grid.tiles, height, WARP), np.uint32)
        table = cupy.full((grid.tiles, graph.num_slots, WARP), NEVER, np.uint32)
        scores[0], table[:, graph.one] = NEVER, 0
        peaks, ends = (cupy.zeros((grid.steps + 1, grid.lanes), np.uint32) for _ in range(2))
        old, seeds = cupy.full(grid.lanes, IDLE, np.int64), cupy.zeros(grid.lanes, np.uint32)
        first, begin, last, end = map(np.int32, (graph.first, graph.begin, graph.last, graph.end))
        for t in range(grid.steps + 1):
            opening = old, rows[t], peaks[t], table, graph.num_slots, scores[t], height
            ending = first, begin, seeds, last, end, ends[t]
            device.launch_blocks("open_bounds", grid.lanes, *sets, *opening, *ending, np.float64(self.units))
            for number, pull in enumerate(self.pulls if t < grid.steps else ()):
                pull.run("pull_bounds", scores[t + 1 if number else t], table, scores[t + 1], peaks[t + 1])
            old = rows[t]
        return scores, peaks, ends

    def _mark(
        self, grid: Grid, rows: OnDevice, sets: Sets, scores: OnDevice, peaks: OnDevice, margins: Array
    ) -> tuple[Array, Array]:
        """Return the marked links of all the inputs, end to end, and how many each has, or -1."""
        device, graph = self.device, self.graph
        room = (grid.lengths + 8) * _LINKS_A_STEP * min(len(self.pulls), 4)
        firsts = starts_of(room)
        inputs = np.stack([grid.top, grid.lengths, grid.lane, margins, firsts[:-1], room], axis=1)
        links = device.cupy.empty((int(firsts[-1]), 4), np.int64)
        sizes = device.cupy.empty(len(room), np.int64)
        columns = scores, scores.shape[2], peaks, rows, grid.lanes, np.float64(self.units)
        special = map(np.int32, (graph.last, graph.end, graph.one))
        listing = device.upload(inputs, np.int64), len(room), links, sizes
        device.launch("mark_links", WARP * len(room), *sets, *self._into, *columns, *special, *listing)
        sizes, owner = device.download(sizes), owners(firsts)
        return device.download(links)[np.arange(len(owner)) - firsts[owner] < sizes[owner]], sizes

    def _settle(self, sets: LabelSets, links: Array, sizes: Array) -> tuple[Array, list[Array]]:
        """Find each input's best path among its links, in float64 and by the tie rule."""
        fst, graph, (to, origin, place, entry) = self.fst, self.graph, links.T
        number, slot = graph.number[self._order[place]], graph.slot[self._order[place]]
        reads, ends = entry >= 0, slot == graph.end
        cost, extra = np.empty(len(links)), np.zeros(len(links))
        if self.columns is None:
            extra[reads] = sets.entry_costs(entry[reads])
        else:
            number[reads] += fst.groups.starts[entry[reads]]
        cost[ends], cost[~ends] = fst.final_cost_of[number[ends]], fst.cost[number[~ends]]
        precedence = np.where(slot == graph.one, number + fst.num_arcs, number)

        # Number the nodes of all the inputs together. A link's source precedes its target.
        starts, owner = starts_of(sizes), owners(starts_of(sizes))
        positions = starts_of((to[starts[:-1]] >> 32) + 1)[owner] << 32
        nodes, inverse = np.unique(np.concatenate([to + positions, origin + positions]), return_inverse=True)
        target, source = np.split(inverse, 2)
        best, back = np.full(len(nodes), np.inf), np.full(len(nodes), -1)
        best[source[origin == graph.start]] = 0.0
        path, path_sizes = np.empty(len(links), np.int64), np.zeros(len(sizes), np.int64)
        relax = for_size(_relax_links, 8 * len(links))
        relax(starts, source, target, cost, extra, precedence, best, back, path, path_sizes)
        spans = zip(starts.tolist(), path_sizes.tolist(), strict=False)
        arcs = [number[path[first + 1 : first + size][::-1]] for first, size in spans]
        return best[target[starts[:-1]]], arcs


def _relax_links(
    starts: Array,
    source: Array,
    target: Array,
    cost: Array,
    extra: Array,
    precedence: Array,
    best: Array,
    back: Array,
    path: Array,
    sizes: Array,
) -> None:
    """Relax the links, which stand from the end backward, and write each input's path from its end."""
    for link in range(len(source) - 1, -1, -1):
        through, node = best[source[link]] + cost[link] + extra[link], target[link]
        ties = through == best[node] and back[node] >= 0 and precedence[link] < precedence[back[node]]
        if through < best[node] or ties:
            best[node], back[node] = through, link
    for i in range(len(sizes)):
        link = back[target[starts[i]]]
        while link >= 0:
            path[starts[i] + sizes[i]] = link
            sizes[i] += 1
            link = back[source[link]]
