"""Forward, backward and counts in lanes, in rescaled probabilities (Algorithm 2).

Small numbers underflow, and the device flushes them to zero, so a plain pass gives a lower bound. It is exact
if no number in it was small. Otherwise a second pass adds to every score more than underflow can have taken,
which gives an upper bound. A total whose bounds disagree is NaN, and its input adds no counts.
"""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np

from fstcore.arrays import Array
from fstcore.backend import Batch, CountSums, Epsilons, Totals
from fstcore.fst import Fst
from fstcore_cuda.device import WARP, Device, OnDevice
from fstcore_cuda.lanes.grid import IDLE, DevicePull, Grid
from fstcore_cuda.lanes.plans import LaneGraph, Pull
from fstcore_cuda.sets import Sets

# The kernels rescale by at most 2 ** _SCALING either way, and a score past 2 ** _HUGE is not trusted.
_SCALING, _HUGE = 40, 24


class _Precision(NamedTuple):
    dtype: type
    small: float  # no product of three larger numbers underflows
    bias: int
    fraction_bits: int  # in the high word
    agreement: float


_DOUBLE = _Precision(np.float64, 2.0**-300, 1023, 20, 1e-11)
_SINGLE = _Precision(np.float32, 2.0**-33, 127, 23, 1e-6)


class _Pass(NamedTuple):
    scores: OnDevice  # of every position, or of the last two
    peaks: OnDevice
    mass: Array  # each input's rescaled total
    costs: Array  # NaN where a score grew too large
    reached: Array
    doubtful: Array


class LaneSums:
    def __init__(self, device: Device, fst: Fst, epsilons: Epsilons) -> None:
        self.device, self.graph = device, LaneGraph(fst, epsilons)
        self.real = real = _SINGLE if device.fast_math else _DOUBLE
        self._weights: Array = np.append(np.exp(-self.graph.cost), 1).astype(real.dtype)
        self._has_small_weights = bool(self._weights.min() < real.small)
        degree = max(np.bincount(ends).max() for ends in (self.graph.source, self.graph.target))
        self._floor = float(np.finfo(real.dtype).tiny) * 4 * (int(degree) + 2) * 2.0**_HUGE

    def totals(self, batch: Batch, sets: Sets, backward: bool) -> Totals:
        grid = Grid(batch.reversed() if backward else batch)
        found = self._verified(grid, self.device.upload(grid.rows, np.int64), sets, backward, keep=False)
        return Totals(found.costs, found.reached)

    def counts(self, batch: Batch, sets: Sets, sums: CountSums, entries: OnDevice) -> Array:
        """Add to `sums`, but for the counts of the entries, which are added on the device."""
        device, cupy, graph, grid = self.device, self.device.cupy, self.graph, Grid(batch)
        rows = device.upload(grid.rows, np.int64)
        found = self._verified(grid, rows, sets, backward=False, keep=True)
        good, seeds = np.isfinite(found.costs), np.zeros(grid.rows.shape)
        seeds[grid.bottom[good], grid.lane[good]] = 1 / found.mass[good]
        alpha, seeds = found.scores, device.upload(seeds, self.real.dtype)
        leaving, closing = self._backward[0], self._backward[1:]
        beta = self._columns(2, grid, max(pull.height for pull in closing))
        between, through = (self._columns(1, grid, pull.height)[0] for pull in (leaving, self._through))
        table, (unused, floors, doubts, ends) = self._table(grid), self._scratch(grid)
        counts = [cupy.zeros(len(arcs), np.float64) for arcs in (graph.reading, graph.epsilon_arcs)]
        old, unmasked = cupy.full(grid.lanes, IDLE, np.int64), (alpha[0], 0, np.int32(0), self.real.dtype(0))

        def count(kind: int, left: OnDevice, right: OnDevice) -> None:
            columns = np.uint32(grid.tiles), left, left.shape[1], right, right.shape[1]
            size = counts[kind].shape[0]
            device.launch("count_in_lanes", size, *self._counted[kind], size, *columns, counts[kind])

        for t in range(grid.steps - 1, -1, -1):
            later, earlier = beta[(t + 1) % 2], beta[t % 2]
            opening = old, rows[t], found.peaks[t], table, graph.num_slots, later, later.shape[1]
            ending = np.int32(graph.last), np.int32(graph.begin), seeds[t], np.int32(graph.first)
            rest = np.int32(graph.end), ends, unmasked[3], floors, doubts
            device.launch_blocks("open_sums", grid.lanes, *sets, *opening, *ending, *rest)
            self._through.run("pull_beta", alpha[t], later, through, unused, *unmasked, ones=table)
            posteriors = through, through.shape[1], entries
            device.launch_blocks(
                "count_entries", grid.lanes, *sets, rows[t], table, graph.num_slots, *posteriors
            )
            leaving.run("pull_beta", later, table, between, unused, *unmasked)
            count(0, alpha[t], between)
            mask = alpha[t], alpha.shape[2], np.int32(graph.num_states), self.real.dtype(self._floor)
            for number, pull in enumerate(closing):
                pull.run("pull_beta", earlier if number else between, table, earlier, unused, *mask)
            count(1, alpha[t], earlier)
            old = rows[t]

        arcs = np.append(graph.reading, graph.epsilon_arcs)
        used = np.concatenate(list(map(device.download, counts)))
        finals, own = graph.slot[arcs] == graph.end, ~np.isin(graph.slot[arcs], (graph.begin, graph.end))
        sums.arcs[graph.number[arcs[own]]] += used[own]
        sums.finals[graph.number[arcs[finals]]] += used[finals]
        return found.costs

    def _verified(self, grid: Grid, rows: OnDevice, sets: Sets, backward: bool, keep: bool) -> _Pass:
        lower = self._pass(grid, rows, sets, backward, keep, 0.0)
        if lower.doubtful.any():
            upper = self._pass(grid, rows, sets, backward, False, self._floor).costs
            with np.errstate(invalid="ignore"):
                agrees = abs(upper - lower.costs) <= self.real.agreement + 1e-15 * abs(upper)
            lower.costs[lower.doubtful & ~(agrees & (lower.mass > self._floor))] = np.nan
        return lower

    def _pass(
        self, grid: Grid, rows: OnDevice, sets: Sets, backward: bool, keep: bool, floor: float
    ) -> _Pass:
        device, cupy, graph, real = self.device, self.device.cupy, self.graph, self.real
        pulls = self._backward[1:] if backward else self._forward
        depth = grid.steps + 1 if keep else 2
        scores, table = self._columns(depth, grid, max(pull.height for pull in pulls)), self._table(grid)
        between = self._columns(1, grid, self._backward[0].height)[0] if backward else None
        peaks, doubts = (cupy.zeros(grid.rows.shape, dtype) for dtype in (np.uint32, np.int32))
        ends, seeds = cupy.zeros(grid.rows.shape, real.dtype), cupy.full(grid.lanes, 1, real.dtype)
        old, (unused, floors, _, _) = cupy.full(grid.lanes, IDLE, np.int64), self._scratch(grid)
        sides = [(graph.first, graph.begin), (graph.last, graph.end)]
        seeding, ending = ([np.int32(each) for each in side] for side in (sides[::-1] if backward else sides))
        for t in range(grid.steps + 1):
            before, after = scores[t % depth], scores[(t + 1) % depth]
            opening = old, rows[t], peaks[t], table, graph.num_slots, before, before.shape[1], *seeding, seeds
            flooring = real.dtype(floor), floors, doubts[t]
            device.launch_blocks("open_sums", grid.lanes, *sets, *opening, *ending, ends[t], *flooring)
            if t == grid.steps:
                break
            if between is not None:
                self._backward[0].run("pull_sums", before, table, between, unused, floors, doubts[t])
                before = between
            for number, pull in enumerate(pulls):
                read = after if number else before
                pull.run("pull_sums", read, table, after, peaks[t + 1], floors, doubts[t])
            old = rows[t]

        high_words = device.download(peaks)
        exponents = (high_words >> real.fraction_bits).astype(np.int64) - real.bias
        mass = device.download(ends)[grid.bottom + 1, grid.lane].astype(np.float64)
        scaled = grid.add_up(exponents.clip(-_SCALING, _SCALING), grid.top + 1, grid.bottom)
        with np.errstate(divide="ignore", invalid="ignore"):
            costs = grid.lengths * graph.shift + graph.final_shift - scaled * math.log(2) - np.log(mass)
        costs[grid.add_up(exponents >= _HUGE, grid.top + 1, grid.bottom + 1) > 0] = np.nan
        doubtful = (grid.add_up(device.download(doubts), grid.top, grid.bottom) > 0) | self._has_small_weights
        return _Pass(scores, peaks, mass, costs, grid.reached(high_words), doubtful)

    def _columns(self, count: int, grid: Grid, height: int) -> OnDevice:
        return self.device.cupy.zeros((count, grid.tiles, height, WARP), self.real.dtype)

    def _table(self, grid: Grid) -> OnDevice:
        table = self._columns(1, grid, self.graph.num_slots)[0]
        table[:, self.graph.one] = 1
        return table

    def _scratch(self, grid: Grid) -> list[OnDevice]:
        """Return a peak, a floor, a doubt and a total for each lane."""
        kinds = np.uint32, self.real.dtype, np.int32, self.real.dtype
        return [self.device.cupy.zeros(grid.lanes, dtype) for dtype in kinds]

    def _upload(self, *pulls: Pull) -> list[DevicePull]:
        return [DevicePull(self.device, pull, self._weights) for pull in pulls]

    @cached_property
    def _forward(self) -> list[DevicePull]:
        return self._upload(self.graph.forward, *self.graph.forward_epsilons)

    @cached_property
    def _backward(self) -> list[DevicePull]:
        return self._upload(self.graph.leaving, self.graph.backward, *self.graph.backward_epsilons)

    @cached_property
    def _through(self) -> DevicePull:
        return self._upload(self.graph.through_slots)[0]

    @cached_property
    def _counted(self) -> list[tuple[OnDevice, OnDevice, OnDevice]]:
        """For the reading arcs and for the epsilons: the rows on their two sides, and their weights."""
        graph, upload = self.graph, self.device.upload
        sides = (graph.reading, graph.groups[2]), (graph.epsilon_arcs, graph.target[graph.epsilon_arcs])
        source, weights, real = graph.source, self._weights, self.real.dtype
        return [
            (upload(source[arcs], np.int32), upload(right, np.int32), upload(weights[arcs], real))
            for arcs, right in sides
        ]
