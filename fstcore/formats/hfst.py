"""HFST's binary files: optimised lookup, and those that wrap an OpenFst or a foma machine."""

from dataclasses import replace
from typing import Any

import numpy as np

from fstcore.arrays import Array, ranges, run_starts
from fstcore.errors import FormatError, FstError, quoted
from fstcore.formats.foma import read_foma
from fstcore.formats.openfst import Cursor, read_openfst
from fstcore.fst import Fst
from fstcore.rules import TextRules
from fstcore.symbols import SymbolTable

MAGIC = b"HFST\0"

# A state is a place in the index table, or this much past its place in the table of transitions.
_IN_TRANSITIONS = 1 << 31
_NO_SYMBOL, _NO_TARGET = 0xFFFF, 0xFFFFFFFF
_INDEX = np.dtype([("input", "<u2"), ("target", "<u4")])
_TRANSITION: list[Any] = [("input", "<u2"), ("output", "<u2"), ("target", "<u4")]


def read_hfst(cursor: Cursor) -> Fst:
    """Read the transducer at the cursor, and leave the cursor after it."""
    magic, size, _ = cursor.unpack("<5sHB", "the header")
    fields = cursor.data[cursor.skip(size, "the header") : cursor.at].decode(errors="replace").split("\0")
    kind = dict(zip(fields[::2], fields[1::2], strict=False)).get("type")
    if magic != MAGIC or kind is None:
        cursor.fail("the HFST file is damaged: its header names no type")
    if kind in ("HFST_OL", "HFST_OLW"):
        fst = _read_optimised(cursor, weighted=kind == "HFST_OLW")
    elif kind in ("TROPICAL_OPENFST", "LOG_OPENFST"):
        fst = read_openfst(cursor)
        fst = replace(fst, osymbols=fst.osymbols or fst.isymbols)
    elif kind == "FOMA":
        fst = replace(read_foma(cursor), flag_rules="hfst")
    else:
        cause = f"the HFST type {quoted(kind)} is not supported; convert it with hfst-fst2fst -t"
        raise FormatError(cursor.path, cause)
    return fst.with_text(TextRules("chars", optimised_lookup=kind.startswith("HFST_OL")))


def _read_optimised(cursor: Cursor, weighted: bool) -> Fst:
    header = cursor.unpack("<HHIIIII32x", "the header")
    num_inputs, num_symbols, index_size, table_size, _, _, says_weighted = header
    if bool(says_weighted) != weighted or not num_inputs <= num_symbols or not num_symbols:
        cursor.fail("the HFST file is damaged: its header contradicts itself")
    names = []
    for _ in range(num_symbols):
        first = cursor.skip(cursor.data.find(b"\0", cursor.at) - cursor.at + 1 or -1, "a symbol")
        names.append(cursor.data[first : cursor.at - 1].decode(errors="backslashreplace"))
    index = cursor.array(_INDEX, index_size, f"an index of {index_size}")
    layout = np.dtype([*_TRANSITION, ("weight", "<f4")] if weighted else _TRANSITION)
    table = cursor.array(layout, table_size, f"{table_size} transitions")
    outputs = SymbolTable(zip(names, range(num_symbols), strict=True))
    read = ((name, label) for name, label in outputs.items() if label < num_inputs or label in outputs.flags)
    inputs = SymbolTable(read)

    states = np.unique(np.append(table["target"][table["input"] != _NO_SYMBOL], 0)).astype(np.int64)
    indexed, listed = states[states < _IN_TRANSITIONS], states[states >= _IN_TRANSITIONS] - _IN_TRANSITIONS
    if indexed.max() >= index_size or listed.max(initial=-1) >= table_size:
        cursor.fail("the HFST file is damaged: a transition leads outside it")
    if (index["input"][indexed] != _NO_SYMBOL).any() or (table["input"][listed] != _NO_SYMBOL).any():
        cursor.fail("the HFST file is damaged: a transition leads to no state")
    source, arcs = _transitions(cursor, index, table, indexed, listed, list(outputs.flags))
    if max(arcs["input"].max(initial=0), arcs["output"].max(initial=0)) >= num_symbols:
        cursor.fail("the HFST file is damaged: a transition has a symbol that is not in its alphabet")

    marks, heads = index["target"][indexed], table[listed]
    is_final = np.append(marks != _NO_TARGET, heads["target"] == 1)
    stops = np.append(marks.view("<f4"), heads["weight"]) if weighted else np.zeros(len(states))
    costs = arcs["weight"] if weighted else np.zeros(len(arcs))
    ends = states.searchsorted(source), states.searchsorted(arcs["target"])
    finals = np.flatnonzero(is_final), stops[is_final]
    try:
        labels = arcs["input"], arcs["output"]
        return Fst.from_arcs(*ends, *labels, costs, 0, finals, isymbols=inputs, osymbols=outputs)
    except FstError as error:
        cursor.fail(f"the HFST file is damaged: {error}")


def _transitions(
    cursor: Cursor, index: Array, table: Array, indexed: Array, listed: Array, flags: list[int]
) -> tuple[Array, Array]:
    """Return the state that each transition leaves, and the transitions.

    A state in the table is followed by its transitions. For a state at q in the index, the entry at q + 1 + s
    has the symbol s, and points to the run of its transitions that read s. Flags stand in the run of epsilon.
    """
    entries = np.flatnonzero((index["input"] != _NO_SYMBOL) & ~np.isin(index["input"], flags))
    owner = entries - 1 - index["input"][entries]
    first = index["target"][entries].astype(np.int64) - _IN_TRANSITIONS
    used = np.isin(owner, indexed)
    entries, owner, first = entries[used], owner[used], first[used]
    reads = np.where(np.isin(table["input"], flags), 0, table["input"])
    if not ((first >= 0) & (first < len(table))).all() or (reads[first] != index["input"][entries]).any():
        cursor.fail("the HFST file is damaged: its index points to the wrong transitions")
    runs, heads = run_starts(reads), np.append(np.flatnonzero(reads == _NO_SYMBOL), len(table))
    last = np.append(runs[runs.searchsorted(first, "right")], heads[heads.searchsorted(listed, "right")])
    first, owner = np.append(first, listed + 1), np.append(owner, listed + _IN_TRANSITIONS)
    if (last - first).sum() > len(table):
        cursor.fail("the HFST file is damaged: its states share transitions")
    return owner.repeat(last - first), table[ranges(first, last)]
