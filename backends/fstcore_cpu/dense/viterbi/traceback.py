"""Best paths, n-best lists and lattices of the inputs of a swept tile."""

from collections.abc import Iterator

import numpy as np

from fstcore.arrays import Array
from fstcore.backend import Batch, BestPaths, NBestOptions, Request
from fstcore.limits import MAX_LINKS
from fstcore_cpu.dense.viterbi.prune_lattice import QUERY, BackwardSearch, SweptTile, prune_lattices
from fstcore_cpu.lattice.active_lattice import LATTICES, Buffers
from fstcore_cpu.lattice.connect import Lattices
from fstcore_cpu.lattice.results import list_paths, take_lattices
from fstcore_cpu.outcome import Part
from fstcore_cpu.steps import SetArrays
from fstcore_cpu.workers import Worker

# An input with more near ties than this many links a position is faster to decode without the bounds.
_LINKS_A_POSITION = 256
_ANY_NUMBER = 1 << 62
# How far past the best path an n-best list is first looked for.
_FIRST_BEAM = 1.5


class Traceback:
    """`ending` is positions x lanes, and gives the input of the batch that ends at each, or -1.

    Call one method, once. It returns the numbers of some inputs with their results, in several parts.
    """

    def __init__(self, worker: Worker, tile: SweptTile, batch: Batch, ending: Array) -> None:
        self._buffers, self._tile, self._sets = Buffers(worker), tile, SetArrays.of(batch.sets)
        self._num_arcs = len(tile.arc_map.arc_weights)
        ends, lanes = np.nonzero(ending >= 0)
        inputs = ending[ends, lanes]
        lengths, queries = batch.lengths[inputs], np.zeros(len(ends), QUERY)
        queries["input"], queries["lane"] = inputs, lanes
        queries["first"], queries["length"], queries["max_links"] = ends - lengths, lengths, _ANY_NUMBER
        self._queries = queries

    def results(self, request: Request) -> list[Part]:
        if request.nbest is not None:
            return self.path_lists(request.nbest)
        return self.lattices(request.beam) if request.algorithm == "lattices" else self.best_paths()

    def best_paths(self) -> list[Part]:
        """Return the best paths. An input with too many near ties is left undecided, with the cost NaN."""
        queries, results = self._queries, list[Part]()
        queries["max_links"] = np.minimum(_LINKS_A_POSITION * (queries["length"] + 4), MAX_LINKS // 2)
        for done, lattices in self._pruned(queries):
            best = NBestOptions(1)
            lists = list_paths(self._buffers, lattices, len(done), self._sets, best, self._num_arcs)
            firsts = lists.arc_starts[lists.firsts].tolist()
            lasts = lists.arc_starts[lists.firsts + lists.counts].tolist()
            arcs = [lists.arcs[first:last] for first, last in zip(firsts, lasts, strict=True)]
            costs = np.where(np.isnan(done["complete_to"]), np.nan, lists.costs)
            results.append((done["input"], BestPaths(costs, lists.reached, arcs)))
        return results

    def path_lists(self, options: NBestOptions) -> list[Part]:
        """Return n-best lists. An input that needed a wider lattice recurs, and its last list counts."""
        queries, results = self._queries, list[Part]()
        queries["beam"] = _FIRST_BEAM
        while len(queries) and not self._buffers.worker.stopped:
            again = []
            for done, lattices in self._pruned(queries):
                lists = list_paths(self._buffers, lattices, len(done), self._sets, options, self._num_arcs)
                results.append((done["input"], lists))
                last_cost, is_full = np.full(len(done), np.inf), lists.counts == options.n
                last_cost[is_full] = lists.path_costs[lists.firsts[is_full] + options.n - 1]
                is_narrow = last_cost > done["complete_to"]
                wider = done[is_narrow]
                needed = last_cost[is_narrow] - lists.costs[is_narrow]
                wider["beam"] = np.minimum(needed + self._tile.unit, 2.5 * wider["beam"] + 1)
                again.append(wider)
            queries = np.concatenate(again)
        return results

    def lattices(self, beam: float) -> list[Part]:
        queries = self._queries
        queries["beam"] = beam
        return [
            (done["input"], take_lattices(self._buffers, lattices, len(done), self._sets, beam))
            for done, lattices in self._pruned(queries)
        ]

    def _pruned(self, queries: Array) -> Iterator[tuple[Array, Lattices]]:
        """Yield the queries with their lattices, as many at a time as fit in the thread's buffers."""
        buffers, worker = self._buffers, self._buffers.worker
        base = worker.array("base", len(self._tile.steps), np.float64)
        near = worker.array("near arcs", self._tile.arc_map.largest_group, np.uint32)
        while len(queries):
            lattice, lattices = buffers.active(1), Lattices.within(buffers, len(queries))
            queue = worker.array("queue", len(lattice.nodes) + 2, np.int64)
            search = BackwardSearch(lattice, queue, base, near, worker.control)
            count = prune_lattices(self._tile, self._sets, queries, search, lattices)
            if not count or buffers.counters["overflow"][0] != LATTICES:
                buffers.grow()
            if count:
                yield queries[:count], lattices
            queries = queries[count:]
