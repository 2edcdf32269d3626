"""Sides that are whole processes."""

import math
import re
import sys
from dataclasses import replace
from typing import Any

from fstcore import write
from fstcore_bench.contenders import Contender, Work, library, program, run
from fstcore_bench.contenders.operations import text_file
from fstcore_bench.plans import Side, Task
from fstcore_bench.sources import GRAMMARS, data_file
from fstcore_bench.workloads import Missing, Workload


class Carmel(Contender):
    """Carmel reads its model in every run, so the time of a run with no input is taken off."""

    def __init__(self, workload: Workload, side: Side) -> None:
        super().__init__(workload, side)
        self.command = program("carmel"), "-sbOEk", "1", self.scratch("model.carmel")
        write(replace(workload.model(), isymbols=None, osymbols=None), self.command[-1])
        self.loading_command = self.command

    def work(self, task: Task, inputs: list[Any]) -> Work:
        if not all(isinstance(each, str) for each in inputs):
            raise Missing("it is timed on lines of text only")
        lines = (" ".join(f'"{label}"' for label in self.encoder.check_one(line)) + "\n" for line in inputs)
        given = "".join(lines).encode()
        return lambda: run(*self.command, given=given)

    def answer(self, task: Task, result: bytes) -> list[float]:
        weights = [line.split()[-1].decode() for line in result.splitlines() if line.strip()]
        return [
            -float(each[2:]) if each.startswith("e^") else -math.log(float(each)) if float(each) else math.inf
            for each in weights
        ]


class FstCompile(Contender):
    """OpenFst's `fstcompile`, which writes to /dev/null while it is timed."""

    def work(self, task: Task, inputs: list[Any]) -> Work:
        self.command = program("fstcompile"), text_file(self.workload)
        return lambda: run(*self.command, "/dev/null")

    def answer(self, task: Task, result: Any) -> list[float]:
        report = run(program("fstinfo"), "--info_type=long", given=run(*self.command)).decode()
        return [int(each) for each in re.findall(r"^# of (?:states|arcs) +(\d+)", report, re.MULTILINE)]


class ImportNumba(Contender):
    def work(self, task: Task, inputs: list[Any]) -> Work:
        return lambda: run(sys.executable, "-c", "import numba; print('b')")

    def answer(self, task: Task, result: bytes) -> list[float]:
        return list(result.strip())


class Decode(ImportNumba):
    """`fstcore decode` on a tiny model."""

    def work(self, task: Task, inputs: list[Any]) -> Work:
        self.scratch("tiny.txt").write_text("0 1 a b 0.5\n1\n")
        return lambda: run(sys.executable, "-m", "fstcore", "decode", self.scratch("tiny.txt"), given=b"a\n")


_PYNINI_SCRIPT = """
import sys, pynini
path = sys.argv[1]
grammar = pynini.Far(path).get_fst() if path.endswith(".far") else pynini.Fst.read(path)
best = pynini.shortestpath(pynini.escape(input()) @ grammar)
print(best.string())
"""


class PyniniScript(Contender):
    """A whole process that decodes one line."""

    def work(self, task: Task, inputs: list[Any]) -> Work:
        name = self.workload.facts["name"]
        command = self.command(data_file(f"transducers/{name}/{GRAMMARS[name][0]}"))
        return lambda: run(sys.executable, *command, given=f"{inputs[0]}\n".encode())

    def command(self, grammar: object) -> tuple[object, ...]:
        library("pynini")
        return "-c", _PYNINI_SCRIPT, grammar

    def answer(self, task: Task, result: bytes) -> list[float]:
        return list(result.strip())


class DecodeLine(PyniniScript):
    def command(self, grammar: object) -> tuple[object, ...]:
        model = self.workload.model_file(False) if self.side.options["native"] else grammar
        return "-m", "fstcore", "decode", model, "--tokens", "bytes"
