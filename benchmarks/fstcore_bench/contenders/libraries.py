"""What a user would otherwise write with SciPy or call in hmmlearn."""

from typing import Any

import numpy as np

from fstcore.arrays import Array
from fstcore_bench.contenders import Contender, Work, library
from fstcore_bench.plans import Side, Task
from fstcore_bench.workloads import Workload


class SciPyBatch(Contender):
    """A rescaled CSR matrix times a dense batch, in float32, for a graph whose states each have one label."""

    def __init__(self, workload: Workload, side: Side) -> None:
        super().__init__(workload, side)
        fst, csr = workload.model(), library("scipy.sparse").csr_array
        self.fst, states = fst, np.arange(fst.num_states)
        self.matrix = csr((np.exp(-fst.cost), (fst.target, fst.source)), shape=(len(states),) * 2)
        self.transposed, self.column = self.matrix.T.tocsr(), np.zeros(len(states), int)
        self.column[fst.target] = fst.ilabel - 1
        self.of_label = csr((np.ones(len(states), np.float32), (self.column, states)))
        self.stops = np.exp(-fst.final_cost_of).astype(np.float32)

    def work(self, task: Task, inputs: list[Any]) -> Work:
        costs = np.stack([each.costs for each in inputs], axis=2)  # frames x labels x inputs
        return lambda: self._passes(np.exp(-costs), task.algorithm == "posteriors")

    def answer(self, task: Task, result: Array) -> list[float]:
        return (result.sum(axis=(0, 2), dtype=float) if task.algorithm == "posteriors" else result).tolist()

    def _passes(self, frames: Array, posteriors: bool) -> Array:
        alpha = np.zeros((self.fst.num_states, frames.shape[2]), np.float32)
        alpha[self.fst.start] = 1
        history, scales = [], np.empty((len(frames), frames.shape[2]), np.float32)
        for t, frame in enumerate(frames):
            alpha = self.matrix @ alpha
            alpha *= frame[self.column]
            scales[t] = alpha.sum(axis=0)
            alpha *= 1 / scales[t]
            if posteriors:
                history.append(alpha)
        mass = self.stops @ alpha
        if not posteriors:
            return -np.log(mass) - np.log(scales).sum(axis=0, dtype=float)
        beta, result = self.stops[:, None] / mass, np.empty_like(frames)
        for t in range(len(frames) - 1, -1, -1):
            result[t] = self.of_label @ (history[t] * beta)
            beta = self.transposed @ (beta * (frames[t] / scales[t])[self.column])
        return result


class HmmLearn(Contender):
    """`CategoricalHMM` in its faster implementation, which is "scaling"."""

    def work(self, task: Task, inputs: list[Any]) -> Work:
        hmm, fst = library("hmmlearn.hmm"), self.workload.model(factored=True)
        assert fst.channel is not None
        tags, table = fst.num_states - 1, fst.channel
        moves, emits = np.zeros((tags + 1, tags)), np.zeros((tags, len(table.labels)))
        moves[fst.source, fst.target - 1] = np.exp(-fst.cost.astype(float))
        emits[table.olabel - 1, table.ilabel - 1] = np.exp(-table.cost.astype(float))
        words, lengths = np.concatenate(inputs)[:, None] - 1, list(map(len, inputs))

        def fit() -> Any:
            settings = {"n_iter": 1, "init_params": "", "implementation": "scaling"}
            model = hmm.CategoricalHMM(tags, n_features=emits.shape[1], **settings)
            model.startprob_ = moves[0].copy()
            model.transmat_ = moves[1:].copy()
            model.emissionprob_ = emits.copy()
            return model.fit(words, lengths)

        return fit

    def answer(self, task: Task, result: Any) -> list[float]:
        return [*result.monitor_.history, *np.sort(np.append(result.startprob_, result.transmat_)).tolist()]
