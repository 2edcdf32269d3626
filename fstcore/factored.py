"""Machines that are kept as their factors: an n-gram model's trie, and a speech graph's prefix tree.

A search reads the factors directly. The plain arcs of `Fst` are far larger, and are made only when read.
"""

from dataclasses import fields, replace
from functools import cached_property
from typing import Any, cast

from fstcore.arrays import read_only
from fstcore.fst import Fst
from fstcore.rules import SpeechRules, TextRules
from fstcore.symbols import SymbolTable

#: What `Cascade.needs` calls the two kinds.
NGRAM_MODEL, SPEECH_GRAPH = "an n-gram model", "a speech graph"

_ARC_FIELDS = (
    *("num_states", "start", "labels", "offsets", "source", "target", "olabel", "cost"),
    *("final_states", "final_costs", "groups", "least_cost"),
)


class Factors:
    """The base of what a `FactoredFst` is made of. Each kind is a frozen dataclass."""

    @cached_property
    def composed(self) -> Fst:
        """The same machine as plain arcs, without its symbols."""
        raise NotImplementedError

    @property
    def is_small(self) -> bool:
        """Whether making `composed` takes no time to speak of."""
        raise NotImplementedError

    @cached_property
    def checksum(self) -> int:
        raise NotImplementedError

    def label_loop(self) -> Fst:
        """Return a machine of one state, with a loop for each input label and with `attached` set.

        It stands for the factored machine in a `Cascade`, and tells how inputs are labelled.
        """
        raise NotImplementedError

    def ending_anywhere(self) -> "Factors":
        """Return the factors of the machine in which every state is final, at no cost."""
        raise NotImplementedError

    def sizes(self) -> dict[str, int]:
        """Return what `fstcore info` says of their size."""
        raise NotImplementedError

    def __getstate__(self) -> dict[str, Any]:
        return {each.name: getattr(self, each.name) for each in fields(cast(Any, self))}

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Make the unpickled arrays read-only again, since kernels are compiled for such arrays."""
        vars(self).update({name: read_only(value) for name, value in state.items()})


class FactoredFst(Fst):
    """An `Fst` whose arrays are those of `factors.composed`. Reading any of them composes it."""

    factors: Factors

    def __new__(cls, *arrays: Any, **keywords: Any) -> Any:
        """Return a plain machine, so that `dataclasses.replace` gives one. `of` makes a factored one."""
        return Fst(*arrays, **keywords)

    @staticmethod
    def of(
        factors: Factors,
        isymbols: SymbolTable | None,
        osymbols: SymbolTable | None,
        text: TextRules,
        speech: SpeechRules,
        failure: int | None = None,
    ) -> "FactoredFst":
        fst = object.__new__(FactoredFst)
        vars(fst).update(factors=factors, isymbols=isymbols, osymbols=osymbols)
        vars(fst).update(text=text, speech=speech, failure=failure)
        return fst

    @cached_property
    def plain(self) -> Fst:
        """The same machine as plain arcs."""
        return self._with_own_rules(self.factors.composed)

    def label_loop(self) -> Fst:
        return self._with_own_rules(self.factors.label_loop())

    @cached_property
    def special(self) -> tuple[str, ...]:
        return () if self.failure is None else ("failure arcs",)

    @cached_property
    def checksum(self) -> int:
        return self.factors.checksum

    @cached_property
    def indexes(self) -> dict[str, Any]:
        return self.plain.indexes

    def changed(self, **changes: Any) -> "FactoredFst":
        """Return the machine with other arguments of `of`."""
        return FactoredFst.of(**self._arguments() | changes)

    def _arguments(self) -> dict[str, Any]:
        names = "factors", "isymbols", "osymbols", "text", "speech", "failure"
        return {name: getattr(self, name) for name in names}

    def _with_own_rules(self, fst: Fst) -> Fst:
        speech = replace(self.speech, word_starts=fst.speech.word_starts)
        return fst._unchecked(isymbols=self.isymbols, osymbols=self.osymbols, text=self.text, speech=speech)

    def _unchecked(self, **changes: Any) -> Fst:
        if changes.keys() <= {"text", "speech"}:
            return self.changed(**changes)
        return self.plain._unchecked(**changes)

    def __getattr__(self, name: str) -> Any:
        if name not in _ARC_FIELDS:
            raise AttributeError(f"'Fst' object has no attribute {name!r}")
        # `speech` is taken too, since `word_starts` counts the states of the plain machine.
        vars(self).update({each.name: getattr(self.plain, each.name) for each in fields(self)})
        return getattr(self.plain, name)

    def __reduce__(self) -> tuple[Any, ...]:
        return FactoredFst.of, tuple(self._arguments().values())

    def __repr__(self) -> str:
        return f"<Fst of {self.factors!r}>"


def plain(fst: Fst) -> Fst:
    """Return a machine as plain arcs."""
    return fst.plain if isinstance(fst, FactoredFst) else fst
