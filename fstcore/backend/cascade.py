"""Machines in a row, as a search reads them. One machine is a cascade too.

A search state is a state of each machine, the symbol that is *pending* for each, and the values of the flag
diacritics' features. A symbol is pending from when the input or the machine before gives it until it is read.
The last machine that has a pending symbol moves: by an epsilon, a flag, a failure arc or an arc that reads
the symbol. After the last symbol, the end of the input is pending for each machine in turn, and a final
weight reads it. That fixed order does the work of a composition filter: each tuple of paths counts once.

*Symbols* are numbered across the cascade, and the first machine's slots are the first of them.

An arc that writes the unknown symbol, as HFST's ?:? does, hands the next machine each *other* symbol in turn:
each that a later machine reads, that its own machine's alphabet lacks, and that the arc did not read. The
unknown symbol itself is the last of those, and stands for all that no machine knows.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate, pairwise

import numpy as np

from fstcore.arrays import Array, frozen
from fstcore.errors import FstError
from fstcore.factored import SPEECH_GRAPH, FactoredFst
from fstcore.fst import Fst
from fstcore.ngrams.language_model import BEGIN, END
from fstcore.speech.graph import CtcGraph
from fstcore.symbols import IDENTITY, NO_SYMBOLS, UNKNOWN, Flag

# In place of a slot: no arc reads this symbol, or only those for symbols outside the alphabet do.
NO_SLOT, OUTSIDE = -1, -2
# In place of what an arc writes: nothing, the symbol that it read, or any other.
NOTHING, COPY, OTHER = -1, -2, -3

#: A name, if the machine that writes the symbol has a table, and its label there.
Symbol = tuple[str | None, int]


@dataclass(frozen=True, eq=False)
class Stage:
    fst: Fst
    writes: Array  # for each arc, the symbol that it gives the next machine, or else its output label
    others: range = range(0)  # the symbols that OTHER stands for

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

    def reads_and_writes(self, arcs: Array) -> tuple[Array, Array]:
        """Tell which of some arcs read a symbol, and which write one."""
        reads, writes = ~self.reads_nothing[self.fst.slots_of_arcs(arcs)], self.writes[arcs]
        return reads, (writes != NOTHING) & (reads | (writes != COPY))

    def slots_of(self, symbols: Sequence[Symbol]) -> Array:
        """Return the slot of each symbol, by name if both sides have tables and by number otherwise."""
        table, unknown = self.fst.isymbols, self.fst.text.unknown
        is_open = max(self.outside_slots) >= 0

        def label_of(name: str | None, label: int) -> int:
            if name is None or table is None:
                return label
            if name == UNKNOWN:
                return -1
            # HFST and foma take a character in another Unicode form for another character.
            return table.get(name, -1) if is_open and self.fst.text.tokens == "chars" else table.find(name)

        labels = np.array([label_of(*symbol) for symbol in symbols], np.int64)
        slots = self.fst.slots(labels)
        if unknown is not None and table is not None:
            slots[slots < 0] = self.fst.slots(np.array([table.find(unknown)]))[0]
        if is_open:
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
        #: For each machine, the names of the symbols that it may write as OTHER.
        self._others = [_other_symbols(fst, machines[k + 1 :], k + 1) for k, fst in enumerate(machines)]

    @property
    def first_arcs(self) -> int:
        """How many numbers the first machine's arcs take in links. A speech graph's are its moves."""
        return self.machines[0].num_arcs if self.graph is None else self.graph.num_moves

    def split_arcs(self, arcs: Array) -> list[Array]:
        """Return each machine's own arcs, from those of a path as links number them."""
        if len(self.machines) == 1:
            return [arcs]
        sizes = [fst.num_arcs for fst in self.machines]
        sizes[0] += 0 if self.graph is None else self.graph.num_moves
        spans = pairwise(accumulate(sizes, initial=0))
        return [arcs[(first <= arcs) & (arcs < last)] - first for first, last in spans]

    def reads_and_writes(self, arcs: Array) -> tuple[Array, Array]:
        """`Stage.reads_and_writes` for the first machine. A plain one needs no stage for it."""
        if self.needs:
            return self.stages[0].reads_and_writes(arcs)
        return arcs >= self.machines[0].num_epsilons, self.machines[0].olabel[arcs] != 0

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
        first_other = count + sum(map(len, self._written_labels))
        for fst, used, keeps, others in zip(
            self.machines, [*self._written_labels, None], self.keeps_unseen, self._others, strict=True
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
            if others and fst.osymbols is not None:
                writes[fst.olabel == fst.osymbols[UNKNOWN]] = OTHER
            stages.append(Stage(fst, frozen(writes, np.int32), range(first_other, first_other + len(others))))
            first_other += len(others)
        return stages

    @property
    def num_symbols(self) -> int:
        written = sum(map(len, self._written_labels)) + sum(map(len, self._others))
        return len(self.machines[0].labels) + written

    @cached_property
    def symbols(self) -> list[Symbol]:
        sides = [(self.machines[0].isymbols, self.machines[0].labels)]
        sides += zip((fst.osymbols for fst in self.machines), self._written_labels, strict=False)
        labelled = ((table, label) for table, labels in sides for label in labels.tolist())
        symbols = [(None if table is None else table.name(label), label) for table, label in labelled]
        return [*symbols, *((name, -1) for others in self._others for name in others)]

    def slot_of(self, outside: Sequence[str] = ()) -> Array:
        """Return each machine's slot for each symbol, and then for some more that an input holds.

        If a machine writes OTHER, a last row numbers the names, to compare what it read with what it writes.
        """
        if not outside:
            return self._slot_of
        more = [stage.slots_of([(name, -1) for name in outside]) for stage in self.stages]
        return frozen(np.hstack([self._slot_of, [*more, *self._name_numbers(outside)]]), np.int32)

    @cached_property
    def _slot_of(self) -> Array:
        first = np.arange(self.num_symbols)
        later = (stage.slots_of(self.symbols) for stage in self.stages[1:])
        names = [name for name, _ in self.symbols] if any(self._others) else []
        return frozen([first, *later, *self._name_numbers(names)], np.int32)

    def _name_numbers(self, names: Sequence[str | None]) -> list[Array]:
        """Return the last row of `slot_of`, if it has one."""
        numbers = self._number_of_other
        if not numbers:
            return []
        # Two symbols that no machine knows may differ, so each mention of the unknown symbol has its own.
        row = [-2 - k if name == UNKNOWN else numbers.get(name, -1) for k, name in enumerate(names)]
        return [np.array(row)]

    @cached_property
    def _number_of_other(self) -> dict[str | None, int]:
        return {name: k for k, name in enumerate(name for others in self._others for name in others)}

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


def _other_symbols(fst: Fst, later: Sequence[Fst], number: int) -> list[str]:
    """Return what a machine's unknown symbol stands for, if it writes that for a later machine."""
    if not later or fst.osymbols is None or fst.osymbols.get(UNKNOWN, -1) not in fst.olabel:
        return []
    if later[0].isymbols is None:
        raise FstError(
            f"machine {number} writes {UNKNOWN}, so the next needs a symbol table, and it has none"
        )
    names = []
    for each in later:
        marks = (each.text.unknown, BEGIN, END) if passes_words_on(each) else (each.text.unknown,)
        read = [] if each.isymbols is None else each.isymbols.names(each.input_labels.tolist())
        names += [name for name in read if name not in marks]
    inputs = fst.isymbols or NO_SYMBOLS
    lacking = [name for name in dict.fromkeys(names) if name not in inputs and name not in fst.osymbols]
    return [*lacking, UNKNOWN]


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
