"""Speech recognition. A side's answer is its word error rate, in percent."""

import sys
from typing import Any

import numpy as np

from fstcore import Decoder, Emissions, read
from fstcore_bench.contenders import Contender, Work, run
from fstcore_bench.plans import Side, Task
from fstcore_bench.sources import data_file, references
from fstcore_bench.workloads import Workload

SCALE = 1.4
# A process's peak counts that of the one that started it, so a small one stands between.
_MEASURED = (
    "import os, sys; _, code, used = os.wait4(os.spawnv(os.P_NOWAIT, sys.executable, sys.orig_argv[:1] + "
    "sys.argv[1:]), 0); print(used.ru_maxrss * (1 if sys.platform == 'darwin' else 1024)); sys.exit(code > 0)"
)


def word_error(transcripts: list[str]) -> float:
    errors = words = 0
    for expected, found in zip(references(), map(str.split, transcripts), strict=False):
        row = list(range(len(found) + 1))
        for i, word in enumerate(expected, 1):
            above, row = row, [i]
            for j, other in enumerate(found):
                row.append(min(above[j] + (word != other), above[j + 1] + 1, row[j] + 1))
        errors, words = errors + row[-1], words + len(expected)
    return 100 * errors / words


class Transcripts(Contender):
    _peak = 0

    def answer(self, task: Task, result: Any) -> list[float]:
        return [word_error(result)]

    def facts(self) -> dict[str, Any]:
        return {"peak_bytes": self._peak} if self._peak else {}

    def process(self, *arguments: object) -> list[str]:
        """Run Python, note its peak memory, and return the lines that it printed."""
        *lines, peak = run(sys.executable, "-S", "-c", _MEASURED, *arguments).decode().splitlines()
        self._peak = int(peak)
        return lines

    def saved(self, inputs: list[Any]) -> object:
        if len(inputs) > 1:
            np.savez(self.scratch("all.npz"), *inputs)
            return self.scratch("all.npz")
        np.save(self.scratch("first.npy"), inputs[0])
        return self.scratch("first.npy")


def _transcribed(decoder: Decoder, inputs: list[Any]) -> list[str]:
    paths = decoder.viterbi([Emissions.from_log_probs(each, SCALE) for each in inputs])
    return [path.output or "" for path in paths]


class Recogniser(Transcripts):
    def __init__(self, workload: Workload, side: Side) -> None:
        super().__init__(workload, side)
        self.decoder = Decoder(workload.model(), **side.options)

    def work(self, task: Task, inputs: list[Any]) -> Work:
        return lambda: _transcribed(self.decoder, inputs)


class Graph(Transcripts):
    def work(self, task: Task, inputs: list[Any]) -> Work:
        files = self.workload.arpa_file(), "--ctc", data_file("speech/vocab.json")
        if len(inputs) == 1:  # a whole process gains nothing from warming up
            return list
        return lambda: self.process("-m", "fstcore", "graph", *files, "-o", self.scratch("graph.fstc"))

    def facts(self) -> dict[str, Any]:
        return super().facts() | {"file_bytes": self.scratch("graph.fstc").stat().st_size}

    def answer(self, task: Task, result: Any) -> list[float]:
        return [word_error(_transcribed(Decoder(read(self.scratch("graph.fstc"))), self.workload.inputs()))]


class Decode(Transcripts):
    """A whole process, up to the words of the task's utterances."""

    def work(self, task: Task, inputs: list[Any]) -> Work:
        from fstcore_bench.contenders.kaldi import peers_graph

        model: list[object] = [self.workload.model_file(False)]
        if not self.side.options["native"]:
            folder = peers_graph(self.workload)
            model = [folder / "TLG.fst", "--osymbols", folder / "words.txt", "--beam", 16]
        rest = self.saved(inputs), "--log-probs", "--acoustic-scale", SCALE, "--threads", 1
        return lambda: self.process("-m", "fstcore", "decode", *model, *rest)
