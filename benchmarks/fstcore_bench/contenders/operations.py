"""fstcore's reading and composing."""

from dataclasses import replace
from pathlib import Path
from typing import Any

from fstcore import compose, read, write
from fstcore_bench.contenders import Contender, Work
from fstcore_bench.plans import Task
from fstcore_bench.workloads import Workload


def text_file(workload: Workload) -> Path:
    """Return the composed model as AT&T text with numeric labels."""
    path = workload.folder / "composed.txt"
    if not path.exists():
        write(replace(workload.model(), isymbols=None, osymbols=None), path)
    return path


class Read(Contender):
    def work(self, task: Task, inputs: list[Any]) -> Work:
        path = text_file(self.workload)
        return lambda: read(path)

    def answer(self, task: Task, result: Any) -> list[float]:
        return [result.num_states, result.num_arcs]


class Compose(Read):
    def work(self, task: Task, inputs: list[Any]) -> Work:
        factors = self.workload.model(factored=True)
        table, model = factors.channel, replace(factors, channel=None)
        assert table is not None
        return lambda: compose(table, model)
