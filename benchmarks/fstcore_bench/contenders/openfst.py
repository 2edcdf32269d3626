"""OpenFst through pynini: compose and shortest path for each line, from text to text.

The model is arc-sorted once, and carries no symbol tables, which composition would copy and compare.
"""

import math
from functools import cached_property, partial
from typing import Any

from fstcore import Fst
from fstcore.formats.openfst import openfst_bytes
from fstcore_bench.contenders import Contender, Work, library, listed_costs
from fstcore_bench.plans import Side, Task
from fstcore_bench.workloads import Missing, Workload


class OpenFst(Contender):
    def __init__(self, workload: Workload, side: Side) -> None:
        super().__init__(workload, side)
        self.pynini, self.fst = library("pynini"), workload.model()
        self.model = self._converted(self.fst).arcsort("ilabel")
        self.later = [self._converted(each).arcsort("ilabel") for each in workload.later_models()]

    def work(self, task: Task, inputs: list[Any]) -> Work:
        if task.algorithm == "compose":
            factors = self.workload.model(factored=True)
            assert factors.channel is not None
            table, model = self._converted(factors.channel).arcsort("olabel"), self._converted(factors)
            return lambda: self.pynini.compose(table, model)
        if not all(isinstance(each, str) for each in inputs):
            raise Missing("it is timed on lines of text only")
        if self.fst.text.tokens == "bytes":
            reads = writes = "byte"
            spelled = self.pynini.escape
        else:
            reads, writes = self._tables
            spelled = self._as_words
        search: Any = partial(self._listed, **task.arguments) if task.algorithm == "nbest" else self._best
        return lambda: [search(self.pynini.accep(spelled(line), token_type=reads), writes) for line in inputs]

    def answer(self, task: Task, result: Any) -> list[float]:
        if task.algorithm == "compose":
            return [result.num_states(), sum(map(result.num_arcs, result.states()))]
        return listed_costs(result) if task.algorithm == "nbest" else [cost for _, cost in result]

    def _best(self, line: Any, writes: Any) -> tuple[str | None, float]:
        lattice = self.pynini.compose(line, self.model)
        for machine in self.later:
            lattice = self.pynini.compose(lattice, machine)
        paths = self.pynini.shortestpath(lattice).paths(output_token_type=writes)
        return (None, math.inf) if paths.done() else (paths.ostring(), float(paths.weight()))

    def _listed(self, line: Any, writes: Any, n: int, distinct: bool = False) -> list[tuple[str, float]]:
        lattice = self.pynini.compose(line, self.model)
        if distinct:
            lattice.project("output").rmepsilon()
        best = self.pynini.shortestpath(lattice, nshortest=n, unique=distinct)
        paths = best.paths(output_token_type=writes)
        found = []
        while not paths.done():
            found.append((paths.ostring(), float(paths.weight())))
            paths.next()
        return found

    def _as_words(self, line: str) -> str:
        """Split a line as fstcore does, and name each token by its label."""
        return " ".join(map(self._names.get, self.encoder.check_one(line), ["?"] * len(line)))

    @cached_property
    def _names(self) -> dict[int, str]:
        return {label: str(label) for label in self.fst.labels.tolist() if label}

    @cached_property
    def _tables(self) -> list[Any]:
        unknown = self.fst.text.unknown
        stand_in = None if unknown is None else self.encoder.tokenizer.stand_in(unknown)
        reads, writes = self.pynini.SymbolTable(), self.pynini.SymbolTable()
        for label, name in self._names.items():
            reads.add_symbol("?" if label == stand_in else name, label)
        if stand_in is None:
            reads.add_symbol("?", max(self._names, default=0) + 1)
        self._names.pop(stand_in or 0, None)
        for label in range(int(self.fst.olabel.max(initial=0)) + 1):
            writes.add_symbol(str(label), label)
        return [reads, writes]

    def _converted(self, fst: Fst) -> Any:
        path = self.scratch("model.fst")
        with open(path, "wb") as file:
            file.writelines(openfst_bytes(fst, symbols=False))
        machine = self.pynini.Fst.read(str(path))
        path.unlink()
        return machine


class Rewrite(OpenFst):
    """The one line that a user of pynini writes for a string of bytes. Costs are found outside the timing."""

    def work(self, task: Task, inputs: list[Any]) -> Work:
        self.lines, shortestpath, model = inputs, self.pynini.shortestpath, self.model
        return lambda: [shortestpath(line @ model).string() for line in inputs]

    def answer(self, task: Task, result: Any) -> list[float]:
        return [self._best(self.pynini.accep(line), "byte")[1] for line in self.lines]
