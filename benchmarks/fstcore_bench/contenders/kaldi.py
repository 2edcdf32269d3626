"""kaldi-decoder's FasterDecoder, on a TLG that kaldilm and kaldifst make."""

import shutil
import sys
import tempfile
from pathlib import Path
from typing import Any

from fstcore_bench.contenders import Work, library, run
from fstcore_bench.contenders.speech import SCALE, Transcripts, word_error
from fstcore_bench.plans import Side, Task
from fstcore_bench.sources import data_file
from fstcore_bench.workloads import Workload


def _recipe() -> Any:
    library("kaldi_decoder"), library("kaldilm")
    return library("fstcore_bench.kaldi_recipe")


def _graph_command(folder: Path) -> tuple[object, ...]:
    files = data_file("speech/lm.arpa.gz"), data_file("speech/vocab.json")
    return "-P", _recipe().__file__, "graph", *files, folder


def peers_graph(workload: Workload) -> Path:
    """Return the folder of the TLG and its words, which is made once."""
    if not (folder := workload.folder / "kaldi").exists():
        with tempfile.TemporaryDirectory(dir=workload.folder) as partial:
            Path(partial, "kaldi").mkdir()
            run(sys.executable, *_graph_command(Path(partial, "kaldi")))
            _recipe().make_const(Path(partial, "kaldi"))
            shutil.move(Path(partial, "kaldi"), folder)
    return folder


class Kaldi(Transcripts):
    def __init__(self, workload: Workload, side: Side) -> None:
        super().__init__(workload, side)
        self.recogniser = _recipe().Recogniser(peers_graph(workload), **side.options)

    def work(self, task: Task, inputs: list[Any]) -> Work:
        return lambda: [self.recogniser.transcribe(each, SCALE) for each in inputs]


class KaldiGraph(Transcripts):
    def work(self, task: Task, inputs: list[Any]) -> Work:
        command = _graph_command(self.scratch(""))
        return list if len(inputs) == 1 else lambda: self.process(*command)

    def answer(self, task: Task, result: Any) -> list[float]:
        recogniser = _recipe().Recogniser(self.scratch(""), const=False)
        return [word_error([recogniser.transcribe(each, SCALE) for each in self.workload.inputs()])]


class KaldiScript(Transcripts):
    def work(self, task: Task, inputs: list[Any]) -> Work:
        command = "-P", _recipe().__file__, "decode", peers_graph(self.workload), self.saved(inputs), SCALE
        return lambda: self.process(*command, self.side.options["type"])
