"""From the arcs that a backend found to the paths that users get."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import compress, pairwise
from typing import Any

import numpy as np

from fstcore.arrays import Array, chunks, frozen, owners, starts_of
from fstcore.backend import Batch, BestPaths, Cascade, DeviceSets, LabelSets
from fstcore.backend.lattice import OutputStrings
from fstcore.decoding import path_loops
from fstcore.decoding.results import Path, Word, deferred_path, deferred_paths, source_of
from fstcore.decoding.tracing import origins, retimed
from fstcore.decoding.unseen import Written, first_outputs, later_outputs
from fstcore.decoding.words import WordJoiner, joined_words, timed_words
from fstcore.errors import CycleError
from fstcore.factored import FactoredFst
from fstcore.inputs.encoding import Encoder, Tokens
from fstcore.inputs.tokens import Detokenizer
from fstcore.jit import compiled_late
from fstcore.limits import MAX_ARCS
from fstcore.speech.alphabet import piece_text
from fstcore.symbols import IDENTITY, NO_SYMBOLS, UNKNOWN

NEGATIVE_CYCLE = "a negative epsilon cycle lies on an accepting path, so there is no best path"
DIVERGENT_CYCLE = "an epsilon cycle on an accepting path has probability 1 or more, so the total diverges"

# Paths that write this many labels on average make their text only when it is read.
_LONG_OUTPUT = 2000
# From this many steps, it pays to look the labels' costs up in a table, and to write narrow labels.
_MANY_STEPS = 100_000


@dataclass(slots=True, eq=False)
class PathArrays:
    """The arcs and output labels of some paths, end to end. A label of -1 - s is a copy of the symbol s."""

    writer: "PathWriter"
    arc_starts: Array
    arcs: Array
    label_starts: Array
    olabels: Array
    outside: tuple[str, ...] = ()
    timed: bool = False
    partial: bool = False

    @property
    def factored(self) -> FactoredFst | None:
        return self.writer.factored

    def of_path(self, number: int) -> tuple[Array, Array]:
        """Return a path's arcs and output labels."""
        arcs = self.arcs[self.arc_starts[number] : self.arc_starts[number + 1]]
        return arcs, self.olabels[self.label_starts[number] : self.label_starts[number + 1]]

    def details(self, name: str, number: int) -> Any:
        arcs, written = self.of_path(number)
        if name == "output":
            return self.writer.texts(np.array([0, len(written)]), written, self.outside)[0]
        if name == "olabel_array":
            has_copies = self.writer.cascade.copies and written.min(initial=0) < 0
            return frozen(self.details("olabels", number) if has_copies else written, np.int32)
        if name == "moves":
            return self.writer.cascade.split_arcs(arcs)[0].tolist()
        if name == "arcs":
            return self.writer.model_arcs(self.writer.cascade.split_arcs(arcs)[0], self.partial)
        labels = written.tolist()
        if name == "words":
            if not self.timed:
                return []
            return self.writer.timed_words(arcs, self.writer.names(arcs, labels, self.outside))
        table, unknown = self.writer.last.osymbols or NO_SYMBOLS, self.writer.last.text.unknown
        copies = iter(self.writer.pieces([label for label in labels if label < 0], self.outside))
        stand_in = table.get(IDENTITY) or table.get(unknown or "")
        return [label if label > 0 else table.get(next(copies)) or stand_in for label in labels]


class PathWriter:
    """Makes the `Path` objects of a decoder, for single calls and for streams alike."""

    #: The decoder's model, if its factors are searched and not its arcs.
    factored: FactoredFst | None = None

    def __init__(
        self, encoder: Encoder, separator: str | None = None, cascade: Cascade | None = None
    ) -> None:
        self.encoder, self.fst = encoder, encoder.input_side.model
        self.cascade = cascade or Cascade([self.fst])
        self.last = last = self.cascade.machines[-1]
        # A later machine's own kind of tokens holds, unless it is only the default.
        has_own_kind = last is not self.fst and last.text.tokens != "words"
        kind = last.text.tokens if has_own_kind else encoder.rules.tokens
        self._shown = {UNKNOWN: "?"} if last.flag_rules == "foma" else {}
        #: Whether a machine after the first prints unseen words as themselves, and whether any machine does.
        self.later_copies_unknown = any(fst.text.copy_unknown for fst in self.cascade.machines[1:])
        self.copies_unknown = encoder.rules.copy_unknown or self.later_copies_unknown
        #: If the outputs are a speech model's tokens, the rule that joins them into words.
        self.word_rule = self.fst.speech.pieces if all(self.cascade.keeps_unseen[1:]) else None
        self._detokenizer: Detokenizer
        if last.osymbols is not None and (self.word_rule is not None or (last.attached and kind == "words")):
            self._detokenizer = WordJoiner(last.osymbols, separator, self.word_rule)
        else:
            self._detokenizer = Detokenizer(last.osymbols, kind, separator, self._shown)

    def best_paths(self, best: BestPaths, batch: Batch, timed: bool) -> list[Path]:
        """Return the paths of those inputs of a batch that have one."""
        fst, rows, sets = self.fst, batch.rows, batch.sets
        if not math.isfinite(sum(best.costs.tolist())):
            found = np.isfinite(best.costs)
            best = best._replace(arcs=list(compress(best.arcs, found)))
            rows = rows[found.repeat(batch.lengths)]
            if not best.arcs:
                return []
        starts, arcs = best.flat()
        costs = np.zeros(len(starts) - 1)
        if isinstance(sets, DeviceSets):
            slots = fst.slots_of_arcs(arcs[arcs >= fst.num_epsilons])
            sets, rows = sets.on_host(rows, slots), np.arange(len(rows))
        if not sets.plain:
            self._add_steps(sets, frozen(rows), starts, arcs, costs)
        return self.write(starts, arcs, costs, timed)

    def _add_steps(self, sets: LabelSets, rows: Array, starts: Array, arcs: Array, costs: Array) -> None:
        """Add to `costs` what each path pays for the labels that it reads."""
        fst, slots = self.fst, len(self.fst.labels)
        if len(arcs) > max(fst.num_arcs, _MANY_STEPS) and not fst.num_epsilons and sets.has_table(slots):
            by_table = sets.table(sets.cost, slots, np.inf), sets.shift, rows
            slot_of_arc = owners(fst.offsets).view(np.uint64)
            compiled_late(path_loops.add_steps_by_table)(slot_of_arc, by_table, starts, arcs, costs)
        else:
            machine, steps = (
                (fst.offsets, fst.num_epsilons),
                (sets.starts, sets.slot, sets.cost, sets.shift, rows),
            )
            path_loops.run(path_loops.add_steps, len(arcs), machine, steps, starts, arcs, costs)

    def write(
        self, starts: Array, arcs: Array, costs: Array, timed: bool = False, partial: bool = False
    ) -> list[Path]:
        """Return the paths whose arcs are `arcs[starts[i]:starts[i + 1]]`.

        `costs` has what each path pays for the labels that it reads. The float64 sum of its arcs is added.
        """
        fst, is_long = self.fst, _MANY_STEPS < len(arcs) <= MAX_ARCS
        written = np.empty(len(starts) + len(arcs), np.int32 if is_long else np.int64)
        if self.encoder.input_side.stop_cost:
            costs += self.encoder.input_side.stop_cost
        finals = self._no_final_costs if partial else fst.final_cost_of
        machine = fst.cost, fst.target, fst.olabel, finals, fst.start
        if is_long:
            count = compiled_late(path_loops.add_up)(machine, starts, arcs, costs, written)
        else:
            count = path_loops.run(path_loops.add_up, len(arcs), machine, starts, arcs, costs, written)
        olabels = written[len(starts) : len(starts) + count]
        arrays = PathArrays(self, starts, arcs, written[: len(starts)], olabels, (), timed, partial)
        return self.from_arrays(costs, arrays, partial)

    def streamed(self, cost: float, arcs: Array, paid: Array, timed: bool, partial: bool) -> Path:
        """Return the path that `StreamingSearch.best` found."""
        costs = np.append(0.0, paid).cumsum()[-1:]  # added from the start
        return self.write(np.array([0, len(arcs)]), arcs, costs, timed, partial)[0]

    def as_partial(self, path: Path) -> Path:
        """Mark as partial a path that was found in this decoder's machines with every state final."""
        arrays, number = source_of(path)
        return deferred_path(path, replace(arrays, writer=self, partial=True), number, partial=True)

    def model_arcs(self, arcs: Array, partial: bool) -> list[int]:
        return arcs.tolist()

    def timed_words(self, arcs: Array, names: list[str]) -> list[Word]:
        """Return the words of a path that has the arcs of all its machines, and these outputs."""
        own, *later = self.cascade.split_arcs(arcs)
        if not later:
            symbols = self.timed_symbols(own, names)
        else:
            stages = self.cascade.stages[1:]
            count = int(stages[0].reads_and_writes(later[0])[0].sum())
            symbols = self.timed_symbols(own, [""] * count)
            if len(symbols) != count:  # a speech graph's frames did not fit its words
                return []
            for stage, its_arcs in zip(stages, later, strict=True):
                symbols = retimed(symbols, origins(stage, its_arcs))
            symbols = [symbol._replace(word=name) for symbol, name in zip(symbols, names, strict=False)]
        return symbols if self.word_rule is None else joined_words(symbols, self.word_rule)

    def timed_symbols(self, arcs: Array, names: list[str]) -> list[Word]:
        return timed_words(self.fst, arcs, names, self.cascade)

    def from_arrays(self, costs: Array, arrays: PathArrays, partial: bool = False) -> list[Path]:
        are_long = len(arrays.olabels) > _LONG_OUTPUT * len(costs)
        outputs = None if are_long else self.texts(arrays.label_starts, arrays.olabels, arrays.outside)
        return deferred_paths(costs.tolist(), outputs, arrays, partial)

    def texts(self, starts: Array, labels: Array, outside: Sequence[str]) -> list[str]:
        """Return the output that each run of labels spells."""
        if (self.cascade.copies and labels.min(initial=0) < 0) or "identity symbols" in self.cascade.needs:
            pieces, join = self.pieces(labels.tolist(), outside), self._detokenizer.join
            return [join(pieces[first:last]) for first, last in pairwise(starts.tolist())]
        return self._detokenizer.spell_all(starts, labels)

    @cached_property
    def _no_final_costs(self) -> Array:
        return frozen(np.zeros(self.fst.num_states))

    def pieces(self, labels: list[int], outside: Sequence[str]) -> list[str]:
        """Return the text of each output label. `outside` are the tokens that only identity arcs read."""
        if min(labels, default=0) >= 0:
            return self._detokenizer.pieces(labels)
        names = [*self._symbol_names, *outside]
        own = iter(self._detokenizer.pieces([label for label in labels if label >= 0]))
        return [next(own) if label >= 0 else names[-1 - label] for label in labels]

    def spelling(self, outside: Sequence[str]) -> OutputStrings:
        """Return the text of every label that a path may write."""
        if not self.cascade.copies:
            return self._own_spelling
        own, names = self._own_spelling, [*self._symbol_names, *outside][::-1]
        if self.word_rule is None:
            texts = [(name + self._detokenizer.separator).encode(errors="surrogatepass") for name in names]
        else:
            texts = [piece_text(name, self.word_rule) for name in names]
        starts = starts_of(np.append(np.array(list(map(len, texts)), int), np.diff(own.starts)))
        text = np.frombuffer(b"".join(texts) + own.text.tobytes(), np.uint8)
        return OutputStrings(frozen(np.append(np.arange(-len(names), 0), own.labels)), frozen(starts), text)

    @cached_property
    def _own_spelling(self) -> OutputStrings:
        graph = self.cascade.graph if self.last is self.cascade.machines[0] else None
        in_chunks = [
            np.unique(piece) for _, piece in chunks(graph.written_labels if graph else self.last.olabel)
        ]
        labels = np.unique(np.concatenate([[0], *in_chunks]))
        texts = [b"", *self._detokenizer.encoded(labels[1:].tolist())]
        text = np.frombuffer(b"".join(texts), np.uint8)
        return OutputStrings(frozen(labels, np.int64), frozen(starts_of(list(map(len, texts)))), text)

    @cached_property
    def _symbol_names(self) -> list[str]:
        names = [str(label) if name is None else name for name, label in self.cascade.symbols]
        return [self._shown.get(name, name) for name in names]

    def names(
        self, arcs: Array, labels: list[int], outside: Sequence[str], tokens: Tokens | None = None
    ) -> list[str]:
        """Return a path's `pieces`, with its unseen words in the places of their stand-ins."""
        pieces = self.pieces(labels, outside)
        if not self.copies_unknown:
            return pieces
        own, *later = self.cascade.split_arcs(arcs)
        written = self.first_outputs(own, tokens)
        for number, its_arcs in enumerate(later, 1):
            written = later_outputs(self.cascade.stages[number], its_arcs, written)
        words = {at: text for at, (name, text) in enumerate(written) if text != name}
        return [words.get(at, piece) for at, piece in enumerate(pieces)]

    def first_outputs(self, arcs: Array, tokens: Tokens | None) -> list[Written]:
        """Return what the first machine writes on some of its arcs, given the tokens of a string."""
        return first_outputs(self.cascade, self.encoder.rules, arcs, tokens)

    def copy_unknown(self, path: Path, tokens: Tokens | None) -> Path:
        """Put each unseen word in the place of the unknown-word symbol that was written for it."""
        if not (self.copies_unknown and path.output):
            return path
        arrays, number = source_of(path)
        arcs, labels = arrays.of_path(number)
        output = self._detokenizer.join(self.names(arcs, labels.tolist(), arrays.outside, tokens))
        return deferred_path(path, arrays, number, path.partial, output=output)


def no_path(cost: float, reason: str | None = None) -> Path:
    """Return the result for an input with no path, whose cost is inf, or with no best path, at -inf."""
    return Path(cost, None, [], [], reason if cost > 0 else reason or NEGATIVE_CYCLE)


def raise_for_cycles(costs: Array, cause: str, results: object) -> None:
    if costs.min(initial=0) == -np.inf:
        raise CycleError(cause, np.flatnonzero(costs == -np.inf).tolist(), results)
