"""Giving symbols that a file treats as ordinary the meaning that the user names."""

import logging
from collections.abc import Iterable
from dataclasses import replace

from fstcore.errors import FormatError, FstError, quoted
from fstcore.fst import Fst
from fstcore.limits import MAX_LABEL
from fstcore.symbols import SymbolTable


def label_of(symbol: str | int, table: SymbolTable | None) -> int:
    """Return the label that a user means by a symbol or a number, or -1."""
    if isinstance(symbol, str) and table is not None:
        return table.find(symbol)
    number = str(symbol)
    return int(number) if number.isascii() and number.isdigit() and int(number) <= MAX_LABEL else -1


def with_epsilons(fst: Fst, symbols: Iterable[str | int], path: object) -> Fst:
    """Return the machine with these symbols as epsilon, on both sides."""
    ilabel, olabel, changed = fst.ilabel, fst.olabel.copy(), False
    for symbol in symbols:
        reads, writes = ilabel == label_of(symbol, fst.isymbols), olabel == label_of(symbol, fst.osymbols)
        if fst.osymbols is None and reads.any():  # a number means something else on the other side
            writes &= reads
        if not reads.any() and not writes.any():
            remedy = "; the model has no symbols, so give its number" if fst.isymbols is None else ""
            message = f"{path}: no arc has --epsilon {quoted(str(symbol))}{remedy}"
            logging.getLogger("fstcore").warning(message)
            continue
        ilabel[reads], olabel[writes], changed = 0, 0, True
    return fst.with_labels(ilabel, olabel) if changed else fst


def with_failure_arcs(fst: Fst, symbol: str | int, path: object) -> Fst:
    label = label_of(symbol, fst.isymbols)
    if label < 0 and str(symbol) == "0":  # OpenGrm's label, whatever the table calls it
        label = 0
    if label not in fst.labels:
        remedy = "; the model has no symbols, so give its number" if fst.isymbols is None else ""
        logging.getLogger("fstcore").warning(f"{path}: no arc reads --failure {quoted(str(symbol))}{remedy}")
        return fst
    try:
        return replace(fst, failure=label)
    except FstError as error:
        raise FormatError(path, str(error)) from None
