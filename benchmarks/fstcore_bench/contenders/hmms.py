"""Hidden Markov models on one long input, from an array of observations to an array of states or a total."""

import zlib
from dataclasses import replace
from typing import Any

import numpy as np

from fstcore import Decoder, Emissions
from fstcore.arrays import Array
from fstcore_bench.contenders import Contender, Work, library
from fstcore_bench.plans import Side, Task
from fstcore_bench.workloads import Workload


class _Hmm(Contender):
    """It has the model's probabilities. A task's argument `frames` asks for likelihoods, and not symbols."""

    def __init__(self, workload: Workload, side: Side) -> None:
        super().__init__(workload, side)
        self.fst = fst = workload.model(factored=True)
        assert fst.channel is not None
        states, table = fst.num_states - 1, fst.channel
        moves, self.emits = np.zeros((states + 1, states)), np.zeros((states, len(table.labels)))
        moves[fst.source, fst.target - 1] = np.exp(-fst.cost.astype(float))
        self.emits[table.olabel - 1, table.ilabel - 1] = np.exp(-table.cost.astype(float))
        self.start, self.moves = moves[0], moves[1:]

    def inputs(self, task: Task) -> list[Any]:
        symbols = self.workload.inputs()[0][: task.arguments["steps"]].astype(np.int64)
        return [self.emits.T[symbols] if task.arguments.get("frames") else symbols]

    def answer(self, task: Task, result: Any) -> list[float]:
        """Return the log-probability and, for a best path, a digest of all its states."""
        if task.algorithm == "forward":
            return [float(result)]
        return [float(result[0]), zlib.crc32(np.asarray(result[1], np.int64).tobytes()) % 1_000_000]


class Ours(_Hmm):
    def work(self, task: Task, inputs: list[Any]) -> Work:
        (given,), has_frames = inputs, task.arguments.get("frames")
        decoder = Decoder(replace(self.fst, channel=None) if has_frames else self.fst, **self.side.options)

        def call() -> Any:
            item = Emissions.from_log_probs(np.log(given)) if has_frames else given + 1
            if task.algorithm == "forward":
                return -decoder.forward([item])[0]
            (path,) = decoder.viterbi([item])
            return -path.cost, path.olabel_array - 1

        return call


class HmmLearn(_Hmm):
    """`CategoricalHMM`. Its Viterbi is in logs, and its faster forward pass is "scaling"."""

    def warming(self, inputs: list[Any]) -> list[Any]:
        return [inputs[0][:10]]

    def work(self, task: Task, inputs: list[Any]) -> Work:
        states, symbols = self.emits.shape
        model = library("hmmlearn.hmm").CategoricalHMM(states, n_features=symbols, implementation="scaling")
        model.startprob_, model.transmat_, model.emissionprob_ = self.start, self.moves, self.emits
        return lambda: (model.score if task.algorithm == "forward" else model.decode)(inputs[0][:, None])


class Librosa(HmmLearn):
    """`librosa.sequence.viterbi`. Its loop reads the transitions by target, so they are laid out that way."""

    def work(self, task: Task, inputs: list[Any]) -> Work:
        viterbi, moves = library("librosa.sequence").viterbi, np.asfortranarray(self.moves)

        def call() -> tuple[float, Array]:
            states, total = viterbi(inputs[0].T, moves, p_init=self.start, return_logp=True)
            return total[0], states

        return call
