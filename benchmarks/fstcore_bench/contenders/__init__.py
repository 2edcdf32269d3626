"""The sides of a comparison. Making one loads its model, and all that can be prepared once is prepared."""

import importlib
import shutil
import subprocess
import tempfile
import time
from collections.abc import Callable
from functools import cached_property
from pathlib import Path
from typing import Any

from fstcore import Decoder, FstError
from fstcore.inputs.encoding import Encoder
from fstcore_bench.plans import Side, Task
from fstcore_bench.workloads import Missing, Workload

Work = Callable[[], Any]


class Contender:
    #: What its times are multiplied by, if it does only a part of the work. Its side's name must say so.
    time_scale = 1

    def __init__(self, workload: Workload, side: Side) -> None:
        self.workload, self.side = workload, side
        self.loading_command: tuple[object, ...] = ()  # of a program that reads its model in every run

    def work(self, task: Task, inputs: list[Any]) -> Work:
        """Return the call to time."""
        raise NotImplementedError

    def warming(self, inputs: list[Any]) -> list[Any]:
        """Return the inputs of the call that warms it up."""
        return inputs[:1]

    def answer(self, task: Task, result: Any) -> list[float]:
        """Return numbers from the result that every side must agree on."""
        return list(map(float, result))

    def prepare(self, task: Task) -> None:
        """Called before each run, and not timed."""

    def steps(self, inputs: list[Any]) -> int:
        return sum(len(self.encoder.check_one(each) if isinstance(each, str) else each) for each in inputs)

    def overhead(self) -> float:
        """Return the seconds of each call that go on loading, for a side that cannot load only once."""
        if not self.loading_command:
            return 0.0
        began = time.perf_counter()
        run(*self.loading_command)
        return time.perf_counter() - began

    def facts(self) -> dict[str, Any]:
        return {}

    def inputs(self, task: Task) -> list[Any]:
        inputs = self.workload.inputs()
        if (length := task.length) is not None:
            inputs.sort(key=lambda each: abs(len(self.encoder.check_one(each)) - length))
        return inputs[: task.count]

    @cached_property
    def encoder(self) -> Encoder:
        return Decoder(self.workload.model(self.workload.facts["factor_arcs"] is not None), "serial").encoder

    def scratch(self, name: str) -> Path:
        return Path(self._scratch.name, name)

    @cached_property
    def _scratch(self) -> tempfile.TemporaryDirectory[str]:
        return tempfile.TemporaryDirectory(prefix="fstcore-")


def open_side(workload: Workload, side: Side) -> Contender:
    module, name = side.contender.split(".")
    return getattr(importlib.import_module(f"{__name__}.{module}"), name)(workload, side)


def library(name: str) -> Any:
    try:
        return importlib.import_module(name)
    except ImportError:
        raise Missing(f"{name.partition('.')[0]} is not installed") from None


def run(*command: object, given: bytes = b"") -> bytes:
    done = subprocess.run(list(map(str, command)), input=given, capture_output=True)
    if done.returncode:
        raise FstError(f"exit code {done.returncode}: {done.stderr.decode(errors='replace').strip()[-200:]}")
    return done.stdout


def program(name: str) -> str:
    if (path := shutil.which(name)) is None:
        raise Missing(f"{name} is not on the PATH")
    return path


def listed_costs(lists: list[list[tuple[Any, float]]]) -> list[float]:
    return [cost for own in lists for cost in (len(own), *sorted(cost for _, cost in own))]
