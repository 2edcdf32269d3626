"""Machines in a row, as a search reads them. One machine is a cascade too.

A search state is a state of each machine, the symbol that is *pending* for each, and the values of the flag
diacritics' features. A symbol is pending from when the input or the machine before gives it until it is read.
The last machine that has a pending symbol moves: by an epsilon, a flag, a failure arc or an arc that reads
the symbol. After the last symbol, the end of the input is pending for each machine in turn, and a final
weight reads it. That fixed order does the work of a composition filter: each tuple of paths counts once.

*Symbols* are numbered across the cascade, and the first machine's slots are the first of them.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fstcore.arrays import Array, frozen
from fstcore.errors import FstError
from fstcore.factored import SPEECH_GRAPH, FactoredFst
from fstcore.fst import Fst
from fstcore.speech.graph import CtcGraph
from fstcore.symbols import IDENTITY, NO_SYMBOLS, UNKNOWN, Flag

# In place of a slot: no arc reads this symbol, or only those for symbols outside the alphabet do.
NO_SLOT, OUTSIDE = -1, -2
# In place of what an arc writes: nothing, or the symbol that it read.
NOTHING, COPY = -1, -2

#: A name, if the machine that writes the symbol has a table, and its label there.
Symbol = tuple[str | None, int]


@dataclass(frozen=True, eq=False)
class Stage:
    fst: Fst
    writes: Array  # for each arc, the symbol that it gives the next machine, or else its output label

    @cached_property
    def flags(self) -> dict[int, Flag]:
        """The flag diacritics, by slot."""
        flags = {} if self.fst.isymbols is None else self.fst.isymbols.flags
        slots = self.fst.slots(np.array(list(flags), np.int64)).tolist()
        return {slot: flag for slot, flag in zip(slots, flags.values(), strict=True) if slot >= 0}

    @cached_property
    def failure_slot(self) -> int:
        labels, failure = self.fst.labels, self.fst.failure
        return int(labels.searchsorted(failure)) if failure is not None and failure in labels else NO_SLOT

    @cached_property
    def outside_slots(self) -> list[int]:
        """The slots of the identity symbol and of the unknown symbol."""
        table = self.fst.isymbols or NO_SYMBOLS
        return self.fst.slots(np.array([table.get(name, -1) for name in (IDENTITY, UNKNOWN)])).tolist()

    @cached_property
    def reads_nothing(self) -> Array:
        """Whether each slot is epsilon, a flag or the failure label."""
        free = self.fst.labels == 0
        free[[*self.flags, *([self.failure_slot] if self.failure_slot >= 0 else [])]] = True
        return free

    def slots_of(self, symbols: Sequence[Symbol]) -> Array:
        """Return the slot of each symbol, by name if both sides have tables and by number otherwise."""
        table, unknown = self.fst.isymbols, self.fst.text.unknown
        found = [label if name is None or table is None else table.find(name) for name, label in symbols]
        labels = np.array(found, np.int64)
        slots = self.fst.slots(labels)
        if unknown is not None and table is not None:
            slots[slots < 0] = self.fst.slots(np.array([table.find(unknown)]))[0]
        if max(self.outside_slots) >= 0:
            slots[labels < 0] = OUTSIDE
        return slots


class Cascade:
    def __init__(self, machines: Sequence[Fst]) -> None:
        self.machines = tuple(machines)
        needs = ["cascades"] if len(machines) > 1 else []
        #: The features and kinds of factors that a backend needs for it. With none, it is one plain machine.
        self.needs = tuple(dict.fromkeys([*needs, *(name for fst in machines for name in fst.special)]))
        #: The speech graph that the first machine stands for, if it does.
        self.graph: CtcGraph | None = machines[0].attached if SPEECH_GRAPH in self.needs else None
        for number, fst in enumerate(machines[:-1], 1):
            if fst.osymbols is not None and fst.osymbols.get(UNKNOWN, -1) in fst.olabel:
                raise FstError(f"machine {number} writes {UNKNOWN}, which no later machine can be matched to")

    @property
    def first_arcs(self) -> int:
        """How many numbers the first machine's arcs take in links. A speech graph's are its moves."""
        return self.machines[0].num_arcs if self.graph is None else self.graph.num_moves

    @cached_property
    def keeps_unseen(self) -> list[bool]:
        """Whether each machine writes an unseen word as itself. A language model does if the rest can."""
        takes = [passes_words_on(fst) or "identity symbols" in fst.special for fst in self.machines[1:]]
        return [passes_words_on(fst) and all(takes[k:]) for k, fst in enumerate(self.machines)]

    @cached_property
    def copies(self) -> bool:
        """Whether an output label may be the copy of a symbol."""
        return "identity symbols" in self.needs or any(self.keeps_unseen)

    @cached_property
    def stages(self) -> list[Stage]:
        stages, count = [], len(self.machines[0].labels)
        for fst, used, keeps in zip(
            self.machines, [*self._written_labels, None], self.keeps_unseen, strict=True
        ):
            writes = fst.olabel.copy() if used is None else count + used.searchsorted(fst.olabel)
            count += 0 if used is None else len(used)
            writes[_writes_nothing(fst)] = NOTHING
            if "identity symbols" in fst.special and fst.osymbols is not None:
                writes[(fst.olabel == fst.osymbols.get(IDENTITY, -1)) & (fst.ilabel != 0)] = COPY
            if keeps and fst.osymbols is not None:
                unknown = fst.osymbols.find(fst.text.unknown or "")
                arcs = fst.arcs_reading(unknown)
                writes[arcs][fst.olabel[arcs] == unknown] = COPY
            stages.append(Stage(fst, frozen(writes, np.int32)))
        return stages

    @property
    def num_symbols(self) -> int:
        return len(self.machines[0].labels) + sum(map(len, self._written_labels))

    @cached_property
    def symbols(self) -> list[Symbol]:
        sides = [(self.machines[0].isymbols, self.machines[0].labels)]
        sides += zip((fst.osymbols for fst in self.machines), self._written_labels, strict=False)
        labelled = ((table, label) for table, labels in sides for label in labels.tolist())
        return [(None if table is None else table.name(label), label) for table, label in labelled]

    def slot_of(self, outside: Sequence[str] = ()) -> Array:
        """Return each machine's slot for each symbol, and then for some more that an input holds."""
        if not outside:
            return self._slot_of
        more = [stage.slots_of([(name, -1) for name in outside]) for stage in self.stages]
        return frozen(np.hstack([self._slot_of, more]), np.int32)

    @cached_property
    def _slot_of(self) -> Array:
        first = np.arange(self.num_symbols)
        return frozen([first, *(stage.slots_of(self.symbols) for stage in self.stages[1:])], np.int32)

    @cached_property
    def _written_labels(self) -> list[Array]:
        written = [np.unique(fst.olabel) for fst in self.machines[:-1]]
        return [self.graph.written_labels, *written[1:]] if self.graph is not None and written else written


def passes_words_on(fst: Fst) -> bool:
    """Tell whether a machine is an acceptor with an unknown word, as a language model is."""
    if fst.text.unknown is None or fst.text.copy_unknown or fst.isymbols is None or fst.osymbols is None:
        return False
    if fst.isymbols is not fst.osymbols and fst.isymbols.items() != fst.osymbols.items():
        return False
    if isinstance(fst, FactoredFst):
        return True
    if "is acceptor" not in fst.indexes:  # Kaldi's back-off arcs read #0, and write nothing
        fst.indexes["is acceptor"] = bool(((fst.olabel == fst.ilabel) | (fst.olabel == 0)).all())
    return fst.indexes["is acceptor"]


def _writes_nothing(fst: Fst) -> Array:
    """Return which arcs print nothing: flags, and failure arcs that write the failure symbol."""
    silent = fst.olabel == 0
    if fst.osymbols is not None and not silent.all() and fst.osymbols.flags:
        silent |= np.isin(fst.olabel, list(fst.osymbols.flags))
    if fst.failure:
        inputs, outputs = fst.isymbols, fst.osymbols
        own = outputs.find(inputs.name(fst.failure)) if inputs and outputs else fst.failure
        arcs = fst.arcs_reading(fst.failure)
        silent[arcs] |= fst.olabel[arcs] == own
    return silent
