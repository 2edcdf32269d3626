"""OpenFst archives (FAR), of both the STTable and STList kinds."""

import struct
from collections.abc import Callable
from functools import partial

import numpy as np

from fstcore.errors import FormatError, quoted
from fstcore.formats.openfst import Cursor, read_openfst
from fstcore.fst import Fst

_TABLE_MAGIC = struct.pack("<i", 2125656924)
MAGICS = (_TABLE_MAGIC, struct.pack("<i", 5656924))


def read_far(data: bytes, path: object, key: str | None) -> Fst:
    """Return the machine under `key`, which may be left out if the archive holds only one."""
    cursor = Cursor(data, path, 4)
    if cursor.unpack("<i", "the header")[0] != 1:
        cursor.fail("this version of the archive format is unknown, or the file is damaged")
    entries = _table_entries(cursor) if data.startswith(_TABLE_MAGIC) else _list_entries(cursor)
    if not entries:
        raise FormatError(path, "the archive holds no machines")
    if key is None and len(entries) == 1:
        (key,) = entries
    if key is None or key not in entries:
        problem = (
            f"the archive holds {len(entries)} machines" if key is None else f"there is no key {quoted(key)}"
        )
        names = ", ".join(map(quoted, list(entries)[:20])) + (", ..." if len(entries) > 20 else "")
        raise FormatError(path, f"{problem}; choose one with --key: {names}")
    return entries[key]()


def _table_entries(cursor: Cursor) -> dict[str, Callable[[], Fst]]:
    data = cursor.data
    (count,) = struct.unpack("<q", data[-8:])
    cursor.at = index = len(data) - 16 - 8 * count
    if not 8 <= index <= len(data) - 16 or cursor.unpack("<q", "the index")[0] != count:
        raise FormatError(cursor.path, "the archive is truncated or damaged: the index at its end is missing")
    entries: dict[str, Callable[[], Fst]] = {}
    for offset in cursor.array(np.dtype("<i8"), count, "the index").tolist():
        if not 8 <= offset < index:
            cursor.fail("the archive is damaged: its index points outside it")
        entry = Cursor(data, cursor.path, offset)
        entries[entry.string("a key")] = partial(read_openfst, entry)
    return entries


def _list_entries(cursor: Cursor) -> dict[str, Callable[[], Fst]]:
    """With no index, a machine must be read to find the next. Only its place is kept."""
    entries: dict[str, Callable[[], Fst]] = {}
    while key := cursor.string("a key"):
        entries[key] = partial(read_openfst, Cursor(cursor.data, cursor.path, cursor.at))
        read_openfst(cursor)
    return entries
