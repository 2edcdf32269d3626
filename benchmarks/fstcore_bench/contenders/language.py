"""Morphological analysis beside HFST, and n-gram scores beside KenLM. Each side opens the user's own file."""

import math
import random
import re
import sys
import zlib
from typing import Any

from fstcore import Decoder, read
from fstcore_bench.contenders import Contender, Work, library, program, run
from fstcore_bench.plans import Side, Task
from fstcore_bench.sources import data_file
from fstcore_bench.workloads import Workload

_ANALYSER, _ARPA = "morphology/crk-analyzer.hfstol", "speech/lm.arpa.gz"


class _Analyses(Contender):
    def answer(self, task: Task, result: bytes) -> list[float]:
        """Digest each word's set of analyses into a number that is small enough to be compared exactly."""
        blocks = (block.split(b"\n") for block in re.split(b"\n\n+", result.strip()))
        found = ({line.split(b"\t")[1] for line in lines if b"+?" not in line} for lines in blocks)
        return [zlib.crc32(b"\n".join(sorted(each))) % 997 for each in found]


class HfstLookup(_Analyses):
    """The program, which reads its model in every run. The time of a run with no input is taken off."""

    def __init__(self, workload: Workload, side: Side) -> None:
        super().__init__(workload, side)
        self.command: tuple[object, ...] = program("hfst-optimized-lookup"), "--quiet", data_file(_ANALYSER)
        self.loading_command = self.command
        run(*self.command)

    def work(self, task: Task, inputs: list[Any]) -> Work:
        given = "".join(f"{word}\n" for word in inputs).encode()
        return lambda: run(*self.command, given=given)


class HfstProcess(HfstLookup):
    def inputs(self, task: Task) -> list[Any]:
        """Return distinct words: the workload's, and the start of one joined to the end of another."""
        words, rng = self.workload.inputs(), random.Random(0)
        distinct = dict.fromkeys(words)
        while len(distinct) < (task.count or 0):
            first, second = rng.choices(words, k=2)
            distinct[first[: rng.randrange(len(first))] + second[rng.randrange(len(second)) :]] = None
        return rng.sample(list(distinct), len(distinct))

    def overhead(self) -> float:
        return 0.0


class LookupProcess(HfstProcess):
    def __init__(self, workload: Workload, side: Side) -> None:
        Contender.__init__(self, workload, side)
        decode = sys.executable, "-m", "fstcore", "decode", data_file(_ANALYSER)
        self.command = *decode, "--format", "lookup", "--threads", 1


class Lookup(_Analyses):
    def __init__(self, workload: Workload, side: Side) -> None:
        super().__init__(workload, side)
        self.decoder = Decoder(read(data_file(_ANALYSER)), threads=1)

    def work(self, task: Task, inputs: list[Any]) -> Work:
        def block(word: str, paths: list[Any]) -> str:
            return "".join([f"{word}\t{path.output}\n" for path in paths]) or f"{word}\t{word}\t+?\n"

        return lambda: "\n".join(map(block, inputs, self.decoder.outputs(inputs))).encode()


class KenLm(Contender):
    def __init__(self, workload: Workload, side: Side) -> None:
        super().__init__(workload, side)
        self.model = library("kenlm").Model(str(data_file(_ARPA)))

    def work(self, task: Task, inputs: list[Any]) -> Work:
        return lambda: list(map(self.model.score, inputs))

    def answer(self, task: Task, result: Any) -> list[float]:
        return [-math.log(10) * score for score in result]


class Scoring(Contender):
    def __init__(self, workload: Workload, side: Side) -> None:
        super().__init__(workload, side)
        self.decoder = Decoder(read(data_file(_ARPA)), threads=1)

    def work(self, task: Task, inputs: list[Any]) -> Work:
        return lambda: self.decoder.forward(inputs)
