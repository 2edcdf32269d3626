"""Grammars with many ties. A side's answer is a digest of each line's text, which must be pynini's."""

import zlib
from typing import Any

from fstcore_bench.contenders import Contender, Work, library
from fstcore_bench.contenders.backends import Backend
from fstcore_bench.plans import Side, Task
from fstcore_bench.sources import english_grammar_file
from fstcore_bench.workloads import ENGLISH_GRAMMARS, Workload


def _digests(texts: list[str | None]) -> list[float]:
    """Return the bytes of each text's CRC. They are small enough that no tolerance hides a difference."""
    return [byte for text in texts for byte in zlib.crc32(ascii(text).encode()).to_bytes(4)]


class Pynini(Contender):
    """It reads the package's own file. Sorting that would change its ties, so the order is checked once."""

    def __init__(self, workload: Workload, side: Side) -> None:
        super().__init__(workload, side)
        self.pynini = library("pynini")
        self.model = self.pynini.Fst.read(str(english_grammar_file(ENGLISH_GRAMMARS[workload.facts["name"]])))
        self.model.properties(self.pynini.I_LABEL_SORTED, True)

    def work(self, task: Task, inputs: list[Any]) -> Work:
        return lambda: list(map(self._best, inputs))

    def answer(self, task: Task, result: Any) -> list[float]:
        return _digests(result)

    def _best(self, line: str) -> str | None:
        lattice = self.pynini.escape(line) @ self.model
        return self.pynini.shortestpath(lattice).string() if lattice.num_states() else None


class Ours(Backend):
    def answer(self, task: Task, result: Any) -> list[float]:
        return _digests([text for text, _ in result])
