"""From the arcs that a backend found to the paths that users get."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np

from fstcore.arrays import Array, chunks, frozen, reduce_runs, starts_of
from fstcore.backend import Cascade, LabelSets
from fstcore.backend.lattice import Spelling
from fstcore.decoding.encoding import Encoder, Input
from fstcore.decoding.results import Path, deferred_paths
from fstcore.decoding.tokens import Speller
from fstcore.decoding.words import timed_words
from fstcore.symbols import IDENTITY, NO_SYMBOLS, UNKNOWN

NEGATIVE_CYCLE = "a negative epsilon cycle lies on an accepting path, so there is no best path"
DIVERGENT_CYCLE = "an epsilon cycle on an accepting path has probability 1 or more, so the total diverges"


@dataclass(frozen=True)
class Listing:
    """The arcs and output labels of some paths, end to end. A label of -1 - s is a copy of the symbol s."""

    writer: "PathWriter"
    arc_starts: Array
    arcs: Array
    label_starts: Array
    olabels: Array
    outside: tuple[str, ...] = ()
    timed: bool = False

    def details(self, name: str, number: int) -> list[Any]:
        arcs = self.arcs[self.arc_starts[number] : self.arc_starts[number + 1]]
        labels = self.olabels[self.label_starts[number] : self.label_starts[number + 1]].tolist()
        if name == "arcs":
            return arcs.tolist()
        if name == "words":
            return (
                timed_words(self.writer.fst, arcs, self.writer.pieces(labels, self.outside))
                if self.timed
                else []
            )
        table = self.writer.last.osymbols or NO_SYMBOLS
        copies = iter(self.writer.pieces([label for label in labels if label < 0], self.outside))
        return [label if label > 0 else table.get(next(copies)) or table[IDENTITY] for label in labels]


class PathWriter:
    def __init__(
        self, encoder: Encoder, separator: str | None = None, cascade: Cascade | None = None
    ) -> None:
        self.encoder, self.fst = encoder, encoder.input_side.model
        self.cascade = cascade or Cascade([self.fst])
        self.last = last = self.cascade.machines[-1]
        # A later machine's own kind of tokens holds, unless it is only the default.
        kind = (
            last.text.tokens if last is not self.fst and last.text.tokens != "words" else encoder.rules.tokens
        )
        self._speller = Speller(
            last.osymbols, kind, separator, {UNKNOWN: "?"} if last.flag_rules == "foma" else {}
        )

    def step_costs(self, starts: Array, arcs: Array, sets: LabelSets, rows: Array) -> Array | float:
        """Return what each path pays for the labels that it reads. `rows` are the steps of all the paths."""
        if sets.plain:
            return 0.0
        reads = arcs >= self.fst.num_epsilons
        slots = self.fst.offsets.searchsorted(arcs[reads], "right") - 1
        costs = np.zeros(len(arcs))
        costs[reads] = sets.costs_of(rows, slots)
        return reduce_runs(np.add, costs, starts, 0.0)

    def write(
        self,
        starts: Array,
        arcs: Array,
        step_costs: Array | float,
        timed: bool = False,
        partial: bool = False,
    ) -> list[Path]:
        """Return the paths whose arcs are `arcs[starts[i]:starts[i + 1]]`, with float64 costs."""
        fst, moved = self.fst, starts[1:] > starts[:-1]
        last = (
            np.where(moved, fst.target[arcs[starts[1:] - 1]], fst.start)
            if len(arcs)
            else [fst.start] * len(moved)
        )
        costs = reduce_runs(np.add, fst.cost[arcs].astype(np.float64), starts, 0.0)
        costs += (0.0 if partial else fst.stop_costs[last]) + (step_costs + self.encoder.input_side.stop_cost)
        olabels = fst.olabel[arcs]
        writes = olabels.nonzero()[0]
        return self.listed(
            costs,
            Listing(self, starts, arcs, writes.searchsorted(starts), olabels[writes], (), timed),
            partial,
        )

    def listed(self, costs: Array, listing: Listing, partial: bool = False) -> list[Path]:
        if "identity symbols" in self.cascade.needs:
            pieces = self.pieces(listing.olabels.tolist(), listing.outside)
            join = self._speller.separator.join
            outputs = [join(pieces[first:last]) for first, last in pairwise(listing.label_starts.tolist())]
        else:
            outputs = self._speller.spell_all(listing.label_starts, listing.olabels)
        return deferred_paths(costs.tolist(), outputs, listing, partial)

    def pieces(self, labels: list[int], outside: Sequence[str]) -> list[str]:
        if min(labels, default=0) >= 0:
            return self._speller.pieces(labels)
        names = [*self._symbol_names, *outside]
        own = iter(self._speller.pieces([label for label in labels if label >= 0]))
        return [next(own) if label >= 0 else names[-1 - label] for label in labels]

    def spelling(self, outside: Sequence[str]) -> Spelling:
        """Return the text of every label that a path may write."""
        if "identity symbols" not in self.cascade.needs:
            return self._own_spelling
        own, names = self._own_spelling, [*self._symbol_names, *outside][::-1]
        texts = [(name + self._speller.separator).encode(errors="surrogatepass") for name in names]
        starts = starts_of(np.append(np.array(list(map(len, texts)), int), np.diff(own.starts)))
        text = np.frombuffer(b"".join(texts) + own.text.tobytes(), np.uint8)
        return Spelling(frozen(np.append(np.arange(-len(names), 0), own.labels)), frozen(starts), text)

    @cached_property
    def _own_spelling(self) -> Spelling:
        labels = np.unique(
            np.concatenate([[0], *(np.unique(piece) for _, piece in chunks(self.last.olabel))])
        )
        texts = [b"", *self._speller.encoded(labels[1:].tolist())]
        text = np.frombuffer(b"".join(texts), np.uint8)
        return Spelling(frozen(labels, np.int64), frozen(starts_of(list(map(len, texts)))), text)

    @cached_property
    def _symbol_names(self) -> list[str]:
        return [str(label) if name is None else name for name, label in self.cascade.symbols]

    def copy_unknown(self, path: Path, given: Input, item: Any = None) -> Path:
        """Put each unseen token in the place of the stand-in that its arc wrote."""
        rules, fst = self.encoder.rules, self.fst
        item = self.encoder.check_one(given) if item is None else item
        if not (rules.copy_unknown and isinstance(item, list)) or not len(
            unseen := self.encoder.unreadable(item)
        ):
            return path
        tokens, pieces = self.encoder.tokens(given), self.pieces(path.olabels, ())
        arcs = np.array(path.arcs)
        writes = fst.olabel[arcs] != 0
        if writes.sum() != len(pieces):  # a later machine rewrote them
            return path
        readers = np.flatnonzero(arcs >= fst.num_epsilons)[unseen]
        for position, at, piece in zip(unseen, readers, writes.cumsum()[readers] - 1, strict=True):
            if writes[at] and pieces[piece] == rules.unknown:
                pieces[piece] = tokens[position]
        return replace(path, output=self._speller.separator.join(pieces))
