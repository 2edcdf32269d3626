"""OpenFst archives (FAR), of both the STTable and STList kinds."""

import struct
from array import array
from collections.abc import Callable, Iterator
from functools import partial
from typing import IO

import numpy as np

from fstcore.errors import FormatError, quoted
from fstcore.formats.openfst import Cursor, packed_string, read_openfst
from fstcore.fst import Fst

MAGICS = _TABLE_MAGIC, _LIST_MAGIC = struct.pack("<i", 2125656924), struct.pack("<i", 5656924)


def read_far(data: bytes, path: object, key: str | None) -> Fst:
    """Return the machine under `key`, which may be left out if the archive holds only one."""
    cursor = _opened(data, path)
    entries = _table_entries(cursor) if data.startswith(_TABLE_MAGIC) else _list_entries(cursor)
    if not entries:
        raise FormatError(path, "the archive holds no machines")
    if key is None and len(entries) == 1:
        (key,) = entries
    if key is None or key not in entries:
        several = f"the archive holds {len(entries)} machines"
        problem = several if key is None else f"there is no key {quoted(key)}"
        names = ", ".join(map(quoted, list(entries)[:20])) + (", ..." if len(entries) > 20 else "")
        raise FormatError(path, f"{problem}; choose one with --key: {names}")
    return entries[key]()


def far_entries(data: bytes, path: object) -> Iterator[tuple[str, Fst]]:
    """Yield each key with its machine, reading one at a time."""
    cursor, has_index = _opened(data, path), data[:4] == _TABLE_MAGIC
    count = len(_offsets(_opened(data, path))) if has_index else 0
    while (count or not has_index) and (key := cursor.string("a key")):
        yield key, read_openfst(cursor)
        count -= 1


def _opened(data: bytes, path: object) -> Cursor:
    cursor = Cursor(data, path, 4)
    if cursor.unpack("<i", "the header")[0] != 1:
        cursor.fail("this version of the archive format is unknown, or the file is damaged")
    return cursor


class FarWriter:
    """Writes an STTable, which needs its keys in order. If they turn out not to be, it becomes an STList."""

    def __init__(self, file: IO[bytes], can_go_back: bool) -> None:
        self._file, self._at, self._offsets, self._last = file, 8, array("q"), b""
        self._began_as_table = self._is_table = can_go_back
        file.write((_TABLE_MAGIC if can_go_back else _LIST_MAGIC) + struct.pack("<i", 1))

    def add(self, key: str, machine: bytes) -> None:
        self._is_table, self._last = self._is_table and key.encode() > self._last, key.encode()
        self._offsets.append(self._at)
        self._at += self._file.write(packed_string(key)) + self._file.write(machine)

    def finish(self) -> None:
        count = struct.pack("<q", len(self._offsets))
        index = count + np.array(self._offsets, "<i8").tobytes() + count
        self._file.write(index if self._is_table else packed_string(""))
        if self._began_as_table and not self._is_table:
            self._file.seek(0)
            self._file.write(_LIST_MAGIC)


def _offsets(cursor: Cursor) -> list[int]:
    data = cursor.data
    (count,) = struct.unpack("<q", data[-8:])
    cursor.at = index = len(data) - 16 - 8 * count
    if not 8 <= index <= len(data) - 16 or cursor.unpack("<q", "the index")[0] != count:
        raise FormatError(cursor.path, "the archive is truncated or damaged: the index at its end is missing")
    offsets = cursor.array(np.dtype("<i8"), count, "the index").tolist()
    if not all(8 <= offset < index for offset in offsets):
        cursor.fail("the archive is damaged: its index points outside it")
    return offsets


def _table_entries(cursor: Cursor) -> dict[str, Callable[[], Fst]]:
    entries: dict[str, Callable[[], Fst]] = {}
    for offset in _offsets(cursor):
        entry = Cursor(cursor.data, cursor.path, offset)
        entries[entry.string("a key")] = partial(read_openfst, entry)
    return entries


def _list_entries(cursor: Cursor) -> dict[str, Callable[[], Fst]]:
    """Return a reader for each machine of an STList. It has no index, so all are read once to find them."""
    entries: dict[str, Callable[[], Fst]] = {}
    while key := cursor.string("a key"):
        entries[key] = partial(read_openfst, Cursor(cursor.data, cursor.path, cursor.at))
        read_openfst(cursor)
    return entries
