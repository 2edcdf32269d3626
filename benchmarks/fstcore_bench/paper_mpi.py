"""The paper's MPI decoder: one sentence at a time, with every state reduced at each token."""

import numpy as np
from mpi4py import MPI

from fstcore.arrays import Array
from fstcore.backend import Batch, BestPaths
from fstcore.jit import kernel
from fstcore_bench.paper import Machine, PaperSerial

_NOTHING = np.array([-1, np.float32(np.inf).view(np.int32)], np.int32).view(np.uint64)[0]


@kernel
def _step(m: Machine, first: int, last: int, before: Array, after: Array, pointers: Array) -> None:
    for k in range(np.uint64(first), np.uint64(last)):
        p = before[m.source[k], 1] + m.cost[k]
        if p < after[m.target[k], 1]:
            after[m.target[k], 1], pointers[m.target[k], 0] = p, k


class PaperMpi(PaperSerial):
    """A word has a float32 score above a back-pointer. As in the paper, no cost may be negative."""

    supports = frozenset({"viterbi"})

    def viterbi(self, batch: Batch) -> BestPaths:
        paths, m, world = BestPaths.blank(len(batch)), self.by_target, MPI.COMM_WORLD
        words = np.empty((batch.lengths.max() + 1, self.fst.num_states), np.uint64)
        scores, pointers = (words.view(kind).reshape(*words.shape, 2) for kind in (np.float32, np.uint32))
        for i in range(len(batch)):
            rows = batch.rows_of(i).tolist()
            words[: len(rows) + 1], scores[0, m.start, 1] = _NOTHING, 0
            for t, row in enumerate(rows):
                first, last = m.offsets[row : row + 2].tolist()
                low, high = (first + (last - first) * k // world.size for k in (world.rank, world.rank + 1))
                _step(m, low, high, scores[t], scores[t + 1], pointers[t + 1])
                world.Allreduce(MPI.IN_PLACE, words[t + 1], MPI.MIN)
            endings = scores[len(rows), m.final_states, 1] + m.final_costs
            state, arcs = m.final_states[endings.argmin()], np.zeros(len(rows), np.int64)
            paths.put_one(i, endings.min(), 0, arcs)
            for t in range(len(rows), 0, -1) if paths.costs[i] < np.inf else ():
                arcs[t - 1] = pointers[t, state, 0]
                state = m.source[arcs[t - 1]]
        return paths
