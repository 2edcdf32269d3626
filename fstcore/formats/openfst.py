"""OpenFst's binary files: vector and const machines with standard, log or log64 arcs."""

import struct
from collections import deque
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NoReturn

import numpy as np

from fstcore.arrays import Array, ranges, split_by_size, starts_of
from fstcore.errors import FormatError, FstError, quoted
from fstcore.file_order import FileOrder
from fstcore.formats.special import unsupported_symbol
from fstcore.fst import Fst
from fstcore.jit import compiled_late
from fstcore.symbols import SymbolTable

MAGIC = struct.pack("<i", 2125659606)
_SYMBOLS_MAGIC = 2125658996
_WEIGHTS = {"standard": "<f4", "log": "<f4", "log64": "<f8"}
_CONST_COUNTERS = {"const": "<u4", "const8": "u1", "const16": "<u2", "const64": "<u8"}
_HAS_ISYMBOLS, _HAS_OSYMBOLS, _ALIGNED = 1, 2, 4
_EXPANDED_AND_MUTABLE, _ACYCLIC = 3, 1 << 35  # among a header's properties
_WORTH_COMPILING = 1_000_000  # states


def _arc_type(weight: str, padded: bool) -> np.dtype[Any]:
    return np.dtype([("ilabel", "<i4"), ("olabel", "<i4"), ("cost", weight), ("target", "<i4")], align=padded)


class Cursor:
    """A position in binary data. Nothing is read or allocated past the data's end."""

    def __init__(self, data: bytes, path: object, at: int = 0) -> None:
        self.data, self.path, self.at = data, path, at
        #: The last symbol tables that were read, with their bytes. An archive mostly repeats them.
        self.tables: deque[tuple[bytes, SymbolTable]] = deque(maxlen=2)

    def fail(self, cause: str) -> NoReturn:
        raise FormatError(f"{self.path}, byte {self.at}", cause)

    def skip(self, size: int, what: str) -> int:
        if not 0 <= size <= len(self.data) - self.at:
            remaining = len(self.data) - self.at
            self.fail(
                f"the file is truncated or damaged: {what} would take {size} bytes, and {remaining} remain"
            )
        self.at += size
        return self.at - size

    def unpack(self, layout: str, what: str) -> tuple[Any, ...]:
        return struct.unpack_from(layout, self.data, self.skip(struct.calcsize(layout), what))

    def string(self, what: str) -> str:
        first = self.skip(self.unpack("<i", what)[0], what)
        return self.data[first : self.at].decode(errors="backslashreplace")

    def array(self, dtype: np.dtype[Any], count: int, what: str) -> Array:
        return np.frombuffer(self.data, dtype, count, self.skip(dtype.itemsize * count, what))


def read_openfst(cursor: Cursor) -> Fst:
    """Read the machine at the cursor, and leave the cursor after it."""
    if cursor.unpack("4s", "the header")[0] != MAGIC:
        cursor.fail("the file is damaged: no machine begins here")
    kind, arc_kind = cursor.string("the FST type"), cursor.string("the arc type")
    version, flags, properties, start, num_states, num_arcs = cursor.unpack("<iiQqqq", "the header")
    if kind != "vector" and kind not in _CONST_COUNTERS:
        raise FormatError(
            cursor.path,
            f"the OpenFst type {quoted(kind)} is not supported; convert it with fstconvert --fst_type=vector",
        )
    if arc_kind not in _WEIGHTS:
        raise FormatError(
            cursor.path,
            f"the arc type {quoted(arc_kind)} is not supported; convert it to standard, log or log64 arcs "
            "(for a Kaldi lattice, with lattice-to-fst)",
        )
    if version not in (1, 2):
        cursor.fail(f"version {version} of the {kind} type is unknown, or the file is damaged")
    isymbols = _read_symbols(cursor) if flags & _HAS_ISYMBOLS else None
    osymbols = _read_symbols(cursor) if flags & _HAS_OSYMBOLS else None
    if kind == "vector":
        finals, sizes, arcs = _read_vector(cursor, _WEIGHTS[arc_kind], num_states)
    else:
        aligned = bool(flags & _ALIGNED) or version == 1
        finals, sizes, arcs = _read_const(cursor, _WEIGHTS[arc_kind], kind, aligned, num_states, num_arcs)
    if not -1 <= start < len(finals) or arcs["target"].max(initial=-1) >= len(finals):
        cursor.fail(f"the file is damaged: it names a state past its {len(finals)} states")
    if start == -1:
        return replace(Fst.empty(), isymbols=isymbols, osymbols=osymbols)
    for symbols, side in ((isymbols, "ilabel"), (osymbols, "olabel")):
        special = [symbol for symbol in symbols or () if symbol.startswith("@")]
        if symbols and (found := unsupported_symbol(s for s in special if (arcs[side] == symbols[s]).any())):
            raise FormatError(cursor.path, found[1])
    states = np.arange(len(finals), dtype=np.int32)
    # The last state is listed even if it is not final, so that the number of states is kept.
    ending = np.append(np.flatnonzero(finals[:-1] != np.inf), len(finals) - 1)
    try:
        columns = (arcs[name] for name in ("target", "ilabel", "olabel", "cost"))
        target, ilabel, olabel, cost = map(np.ascontiguousarray, columns)
        fields, weights = (states.repeat(sizes), target, ilabel, olabel, cost), (ending, finals[ending])
        order = FileOrder.as_listed(fields[0], bool(properties & _ACYCLIC))
        return Fst.from_arcs(*fields, start, weights, isymbols=isymbols, osymbols=osymbols, file_order=order)
    except FstError as error:
        raise FormatError(cursor.path, f"the machine is not valid: {error}") from None


def _read_symbols(cursor: Cursor) -> SymbolTable:
    what, first = "a symbol table", cursor.at
    for data, table in cursor.tables:
        if cursor.data[first : first + len(data)] == data:
            cursor.at += len(data)
            return table
    if cursor.unpack("<i", what)[0] != _SYMBOLS_MAGIC:
        cursor.fail("the file is damaged: a symbol table should begin here")
    cursor.string(what)
    _, count = cursor.unpack("<qq", what)
    cursor.at = cursor.skip(12 * count, f"{count} symbols")
    entries = [(cursor.string(what), cursor.unpack("<q", what)[0]) for _ in range(count)]
    try:
        table = SymbolTable(entries)
    except FstError as error:
        cursor.fail(str(error))
    cursor.tables.append((cursor.data[first : cursor.at], table))
    return table


def _read_vector(cursor: Cursor, weight: str, num_states: int) -> tuple[Array, Array, Array]:
    arc_type, head = _arc_type(weight, padded=False), np.dtype(weight).itemsize + 8
    if num_states != -1:  # which means "to the end of the file"
        cursor.at = cursor.skip(head * num_states, f"{num_states} states")
    room = len(cursor.data) - cursor.at
    words = np.frombuffer(cursor.data, "<u4", room // 4, cursor.at)
    head_words, arc_words = head // 4, arc_type.itemsize // 4
    places = np.empty((room // head if num_states == -1 else num_states) + 1, np.int64)
    if len(places) > _WORTH_COMPILING:
        count = compiled_late(_find_states)(words, head_words, arc_words, places)
    else:  # a memoryview is read much faster than an array
        count = _find_states(words.view(np.uint8).data.cast("I"), head_words, arc_words, places.data)
    cursor.at += 4 * int(places[count])
    if count < num_states or (num_states == -1 and cursor.at < len(cursor.data)):
        size = cursor.unpack("<fq" if head == 12 else "<dq", "a state")[1]
        cursor.skip(size * arc_type.itemsize, "a state's arcs")
    in_arc, places = np.ones(places[count], bool), places[:count]
    for k in range(head_words):
        in_arc[places + k] = False
    finals = np.stack([words[places + k] for k in range(head_words - 2)], axis=1).view(weight)[:, 0]
    return finals, words[places + head_words - 2], words[: len(in_arc)][in_arc].view(arc_type)


def _find_states(words: Any, head_words: int, arc_words: int, places: Any) -> int:
    """Note where each state begins, and where the last ends. Return how many are whole."""
    at = count = 0
    while count + 1 < len(places) and at + head_words <= len(words):
        end = at + head_words + arc_words * int(words[at + head_words - 2])
        if words[at + head_words - 1] or end > len(words):
            break
        places[count], at, count = at, end, count + 1
    places[count] = at
    return count


def _read_const(
    cursor: Cursor, weight: str, kind: str, aligned: bool, num_states: int, num_arcs: int
) -> tuple[Array, Array, Array]:
    counters = [(name, _CONST_COUNTERS[kind]) for name in ("first", "size", "ieps", "oeps")]
    cursor.skip(-cursor.at % 16 if aligned else 0, "padding")
    state_type = np.dtype([("final", weight), *counters], align=True)
    states = cursor.array(state_type, num_states, f"{num_states} states")
    cursor.skip(-cursor.at % 16 if aligned else 0, "padding")
    arcs = cursor.array(_arc_type(weight, padded=True), num_arcs, f"{num_arcs} arcs")
    sizes = states["size"].astype(np.int64)
    starts = starts_of(sizes)
    misplaced = (starts[:-1] != states["first"].astype(np.int64)) & (sizes != 0)
    if (states["size"].astype(np.uint64) > num_arcs).any() or starts[-1] != num_arcs or misplaced.any():
        cursor.fail("the file is damaged: the states' ranges do not cover the arcs")
    return states["final"], sizes, arcs


def packed_string(text: str) -> bytes:
    data = text.encode(errors="surrogatepass")
    return struct.pack("<i", len(data)) + data


_packed_tables: deque[tuple[SymbolTable, bytes]] = deque(maxlen=2)


def _packed_table(table: SymbolTable) -> bytes:
    """Return a symbol table's bytes. They are cached, since a decoder's lattices share their tables."""
    for known, data in list(_packed_tables):
        if known is table:
            return data
    sizes = struct.pack("<qq", max(table.values(), default=0) + 1, len(table))
    entries = b"".join(packed_string(symbol) + struct.pack("<q", label) for symbol, label in table.items())
    data = struct.pack("<i", _SYMBOLS_MAGIC) + packed_string("fstcore") + sizes + entries
    _packed_tables.append((table, data))
    return data


def openfst_bytes(fst: Fst, arc_kind: str = "standard", symbols: bool = True) -> Iterator[bytes]:
    """Yield a vector file in pieces."""
    isymbols, osymbols = (fst.isymbols, fst.osymbols) if symbols else (None, None)
    flags = _HAS_ISYMBOLS * (isymbols is not None) | _HAS_OSYMBOLS * (osymbols is not None)
    yield MAGIC + packed_string("vector") + packed_string(arc_kind)
    known_acyclic = fst.file_order is not None and fst.file_order.known_acyclic
    properties = _EXPANDED_AND_MUTABLE | (_ACYCLIC if known_acyclic else 0)
    yield struct.pack("<iiQqqq", 2, flags, properties, fst.start, fst.num_states, fst.num_arcs)
    yield from (_packed_table(table) for table in (isymbols, osymbols) if table is not None)

    # Everything in the body is made of 32-bit words: three for a state and four for an arc.
    order, ilabel = fst.arcs_by_source(), fst.ilabel
    starts = starts_of(np.bincount(fst.source, minlength=fst.num_states))
    for first, last in split_by_size(starts, 1 << 20):
        arcs, sizes = order[starts[first] : starts[last]], np.diff(starts[first : last + 1])
        heads = starts_of(3 + 4 * sizes)
        words = np.zeros(heads[-1], "<i4")
        words[heads[:-1]] = fst.final_cost_of[first:last].astype("<f4").view("<i4")
        words[heads[:-1] + 1] = sizes
        columns = [ilabel[arcs], fst.olabel[arcs], fst.cost[arcs].view("<i4"), fst.target[arcs]]
        words[ranges(heads[:-1] + 3, heads[1:])] = np.stack(columns, axis=1).ravel()
        yield words.tobytes()
