"""Speech with an unpruned 4-gram model, beside flashlight and KenLM."""

import math
import random
from typing import Any

from fstcore import Decoder, Emissions, read, write
from fstcore_bench.contenders import Work, library
from fstcore_bench.contenders.speech import SCALE, Transcripts, word_error
from fstcore_bench.plans import Side, Task
from fstcore_bench.sources import data_file, references
from fstcore_bench.workloads import Workload

_BONUS = 5.0
_KENLM = "import sys, kenlm; model = kenlm.Model(sys.argv[1]); print(model.score(sys.argv[2]))"


def _recipe() -> Any:
    library("flashlight.lib.text.decoder.kenlm")
    return library("fstcore_bench.flashlight_recipe")


def _flashlight(workload: Workload) -> Any:
    return _recipe().Recogniser(workload.arpa_file(), data_file("speech/vocab.json"), SCALE)


class Flashlight(Transcripts):
    def __init__(self, workload: Workload, side: Side) -> None:
        super().__init__(workload, side)
        self.recogniser = _flashlight(workload)

    def work(self, task: Task, inputs: list[Any]) -> Work:
        return lambda: list(map(self.recogniser.transcribe, inputs))


class FlashlightScript(Transcripts):
    def work(self, task: Task, inputs: list[Any]) -> Work:
        files = self.workload.arpa_file(), data_file("speech/vocab.json"), self.saved(inputs)
        command = "-P", _recipe().__file__, *files, SCALE
        return list if len(inputs) == 1 else lambda: self.process(*command)


class KenLmLoading(Transcripts):
    """A process that only loads the ARPA file. Its answer is what flashlight then makes of that model."""

    def work(self, task: Task, inputs: list[Any]) -> Work:
        library("kenlm")
        return lambda: self.process("-c", _KENLM, self.workload.arpa_file(), "")

    def answer(self, task: Task, result: Any) -> list[float]:
        return [word_error(list(map(_flashlight(self.workload).transcribe, self.workload.inputs())))]


class KenLmLine(Transcripts):
    """A whole process that scores one line."""

    def work(self, task: Task, inputs: list[Any]) -> Work:
        library("kenlm")
        return lambda: self.process("-c", _KENLM, self.workload.arpa_file(), " ".join(references()[0]))

    def answer(self, task: Task, result: Any) -> list[float]:
        return [-math.log(10) * float(result[0])]


class ScoreLine(Transcripts):
    def __init__(self, workload: Workload, side: Side) -> None:
        super().__init__(workload, side)
        write(read(workload.arpa_file()), self.scratch("lm.fstc"))
        self.scratch("line").write_text(" ".join(references()[0]) + "\n", "utf-8")

    def work(self, task: Task, inputs: list[Any]) -> Work:
        return lambda: self.process("-m", "fstcore", "score", self.scratch("lm.fstc"), self.scratch("line"))

    def answer(self, task: Task, result: Any) -> list[float]:
        return [float(result[0])]


class Requests(Transcripts):
    """One utterance a call. With `phrases`, each call has a new decoder with a boost list of that size."""

    def work(self, task: Task, inputs: list[Any]) -> Work:
        graph, size = self.workload.model(), self.side.options["phrases"]
        words, shared = [word for word in graph.osymbols or () if word.isalpha()], Decoder(graph, threads=1)
        lists = [_boost_list(words, spoken, size) for spoken, _ in zip(references(), inputs, strict=False)]

        def transcribed(frames: Any, boost: dict[str, float]) -> str:
            decoder = Decoder(graph, threads=1, boost=boost) if size else shared
            return decoder.viterbi([Emissions.from_log_probs(frames, SCALE)])[0].output or ""

        return lambda: list(map(transcribed, inputs, lists))


def _boost_list(words: list[str], spoken: list[str], size: int) -> dict[str, float]:
    """Return the spoken words that the model lacks, and then made-up names and pairs of words in turn."""
    rng, known = random.Random(" ".join(spoken)), set(words)
    phrases = dict.fromkeys((word for word in spoken if word.isalpha() and word not in known), _BONUS)
    while len(phrases) < size:
        first, second = rng.sample(words, 2)
        phrases[f"{first} {second}" if len(phrases) % 2 else first[:4] + second[-4:]] = _BONUS
    return phrases
