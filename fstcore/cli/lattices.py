"""`--write-lattices`: packing each input's lattice on its own rank, and writing the archive on rank 0.

A word that a path copies may be in no table, so its lattice gives it a new label. A FAR holds each lattice's
tables. Kaldi's text holds only numbers, so there such a word gets one number for the whole archive.
"""

import logging
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from itertools import islice
from typing import NamedTuple

import numpy as np

from fstcore.arrays import Array
from fstcore.cli.inputs import Inputs
from fstcore.decoding.decoder import Decoder
from fstcore.errors import despite_cycles
from fstcore.formats.archives import is_far, lattice_writer, packed_lattice
from fstcore.formats.files import is_written_in_place
from fstcore.formats.symbols import write_symbols
from fstcore.fst import Fst
from fstcore.symbols import NO_SYMBOLS, SymbolTable


class _WithNewWords(NamedTuple):
    """A lattice without its tables, and for each side the words that the model's table lacks, by label."""

    fst: Fst
    inputs: dict[int, str]
    outputs: dict[int, str]


#: A lattice's key, and either its bytes or what rank 0 needs to number its words.
Packed = tuple[str, bytes | _WithNewWords]


def packed_lattices(decoder: Decoder, inputs: Inputs, path: str, beam: float | None) -> list[Packed]:
    """Return each input's lattice. A key is its name, or else its padded number."""
    names = inputs.names or [None] * len(inputs.items)
    keys = [name or f"{number:09d}" for number, name in enumerate(names, inputs.first)]
    lattices = despite_cycles(decoder.lattice, inputs.items, beam)
    if is_far(path):
        return [(key, packed_lattice(fst, path)) for key, fst in zip(keys, lattices, strict=True)]
    packed = list[Packed]()
    for key, item, fst in zip(keys, inputs.items, lattices, strict=True):
        read = _added(fst.isymbols, decoder.encoder.tokenizer.symbols) if isinstance(item, str) else {}
        written = _added(fst.osymbols, decoder.writer.last.osymbols)
        if read or written:
            packed.append((key, _WithNewWords(replace(fst, isymbols=None, osymbols=None), read, written)))
        else:
            packed.append((key, packed_lattice(fst, path)))
    return packed


@contextmanager
def archive_writer(decoder: Decoder, path: str) -> Iterator[Callable[[Packed], None]]:
    """Yield a function that adds a lattice. If words were numbered, their table goes beside the archive."""
    inputs, outputs = _Numbering(decoder.encoder.tokenizer.symbols), _Numbering(decoder.writer.last.osymbols)
    with lattice_writer(path) as add_bytes:

        def add(packed: Packed) -> None:
            key, lattice = packed
            if isinstance(lattice, _WithNewWords):
                fst = lattice.fst
                labels = (
                    inputs.renumbered(fst.ilabel, lattice.inputs),
                    outputs.renumbered(fst.olabel, lattice.outputs),
                )
                lattice = packed_lattice(fst.with_labels(*labels) if fst.num_arcs else fst, path)
            add_bytes(key, lattice)

        yield add
        if outputs.added:
            remedy = "write a .far to keep their names"
            if not is_written_in_place(path):
                write_symbols(outputs.table.extended(outputs.added), f"{path}.syms")
                remedy = f"{path}.syms has their labels"
            logging.getLogger("fstcore").warning(
                f"the lattices have words that the model's table lacks; {remedy}"
            )


def _added(table: SymbolTable | None, original: SymbolTable | None) -> dict[int, str]:
    if table is None or table is original:
        return {}
    return {label: name for name, label in islice(table.items(), len(original or ()), None)}


class _Numbering:
    """Labels for the words that a table lacks, after its own, in order of first use."""

    def __init__(self, table: SymbolTable | None) -> None:
        self.table, self.added = table or NO_SYMBOLS, dict[str, int]()

    def renumbered(self, labels: Array, new_words: dict[int, str]) -> Array:
        labels = labels.copy()
        for at in np.flatnonzero(np.isin(labels, list(new_words))).tolist():
            labels[at] = self.added.setdefault(
                new_words[labels.item(at)], self.table.highest + 1 + len(self.added)
            )
        return labels
