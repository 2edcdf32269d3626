"""Best paths, n-best lists and lattices of the inputs of a swept tile."""

from collections.abc import Iterator

import numpy as np

from fstcore.arrays import Array
from fstcore.backend import Batch, BestPaths, Lattice, PathLists, Wanted
from fstcore.limits import MAX_LINKS
from fstcore_cpu.dense.viterbi.prune_lattice import REQUEST, Search, SweptTile, prune_lattices
from fstcore_cpu.lattices.graph import KEPT, Lattices, Room
from fstcore_cpu.lattices.results import list_paths, take_lattices
from fstcore_cpu.steps import Sets
from fstcore_cpu.workers import Worker

# An input with more near ties than this many links a position is faster to decode without the bounds.
_LINKS_A_POSITION = 256
_ANY_NUMBER = 1 << 62
# How far past the best path an n-best list is first looked for.
_FIRST_BEAM = 1.5


class Traceback:
    """`ending` is positions x lanes, and gives the input of the batch that ends at each, or -1.

    One method is called, once. It returns pairs: the numbers of some inputs, and their results.
    """

    def __init__(self, worker: Worker, tile: SweptTile, batch: Batch, ending: Array) -> None:
        self._room, self._tile, self._sets = Room(worker), tile, Sets.of(batch.sets)
        self._num_arcs = len(tile.arc_map.arc_weights)
        ends, lanes = np.nonzero(ending >= 0)
        inputs = ending[ends, lanes]
        lengths, requests = batch.lengths[inputs], np.zeros(len(ends), REQUEST)
        requests["input"], requests["lane"] = inputs, lanes
        requests["first"], requests["length"], requests["max_links"] = ends - lengths, lengths, _ANY_NUMBER
        self._requests = requests

    def best_paths(self) -> list[tuple[Array, BestPaths]]:
        """An input with too many near ties is left undecided, with the cost NaN."""
        requests, results = self._requests, []
        requests["max_links"] = np.minimum(_LINKS_A_POSITION * (requests["length"] + 4), MAX_LINKS // 2)
        for done, lattices in self._pruned(requests):
            lists = list_paths(self._room, lattices, len(done), self._sets, Wanted(1), self._num_arcs)
            firsts = lists.arc_starts[lists.firsts].tolist()
            lasts = lists.arc_starts[lists.firsts + lists.counts].tolist()
            arcs = [lists.arcs[first:last] for first, last in zip(firsts, lasts, strict=True)]
            costs = np.where(np.isnan(done["complete_to"]), np.nan, lists.costs)
            results.append((done["input"], BestPaths(costs, lists.reached, arcs)))
        return results

    def path_lists(self, wanted: Wanted) -> list[tuple[Array, PathLists]]:
        """An input whose lattice was too narrow appears again later, and its last list is the right one."""
        requests, results = self._requests, []
        requests["beam"] = _FIRST_BEAM
        while len(requests):
            again = []
            for done, lattices in self._pruned(requests):
                lists = list_paths(self._room, lattices, len(done), self._sets, wanted, self._num_arcs)
                results.append((done["input"], lists))
                last_cost, is_full = np.full(len(done), np.inf), lists.counts == wanted.n
                last_cost[is_full] = lists.path_costs[lists.firsts[is_full] + wanted.n - 1]
                is_narrow = last_cost > done["complete_to"]
                wider = done[is_narrow]
                needed = last_cost[is_narrow] - lists.costs[is_narrow]
                wider["beam"] = np.minimum(needed + self._tile.unit, 2.5 * wider["beam"] + 1)
                again.append(wider)
            requests = np.concatenate(again)
        return results

    def lattices(self, beam: float) -> list[tuple[Array, list[Lattice]]]:
        requests = self._requests
        requests["beam"] = beam
        return [
            (done["input"], take_lattices(self._room, lattices, len(done), self._sets, beam))
            for done, lattices in self._pruned(requests)
        ]

    def _pruned(self, requests: Array) -> Iterator[tuple[Array, Lattices]]:
        """Yield the requests with their lattices, as many at a time as fit in the thread's buffers."""
        room, worker = self._room, self._room.worker
        base = worker.array("base", len(self._tile.steps), np.float64)
        near = worker.array("near arcs", self._tile.arc_map.largest_group, np.uint32)
        while len(requests):
            lattice, lattices = room.met(1), room.lattices(len(requests))
            search = Search(
                lattice, worker.array("queue", len(lattice.nodes) + 2, np.int64), base, near, worker.stop
            )
            count = prune_lattices(self._tile, self._sets, requests, search, lattices)
            if not count or room.tally["short_of"][0] != KEPT:
                room.grow()
            if count:
                yield requests[:count], lattices
            requests = requests[count:]
