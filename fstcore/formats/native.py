"""The native file: checked arrays that are used in place. docs/formats.md gives the layout."""

import json
import mmap
import struct
import zlib
from collections.abc import Mapping
from dataclasses import asdict, replace
from itertools import pairwise
from typing import Any

import numpy as np

from fstcore.arrays import Array, chunks, release, starts_of
from fstcore.errors import FormatError, FstError
from fstcore.factored import FactoredFst
from fstcore.file_order import FileOrder
from fstcore.formats.files import FilePath, atomic_write
from fstcore.formats.native_factors import describe_factors, load_factors
from fstcore.fst import ARRAY_TYPES, Fst
from fstcore.indexes import leaving, sweep_order
from fstcore.indexes.columns import TYPES, Columns, checked_columns, find_columns
from fstcore.limits import usable_cores
from fstcore.rules import SpeechRules, TextRules
from fstcore.symbols import SymbolTable

MAGIC = b"FSTCORE\0"
VERSION = 5

_PREFIX = struct.Struct("<8sIIQ")  # magic, version, CRC-32 of the header, length of the header
_ALIGNMENT = 64
_INDEXED_ARCS = 1 << 20
_ORDERED_STATES = 1 << 10
_UNSIGNED = {1: "u1", 2: "<u2", 4: "<u4"}
_SYMBOL_TYPES = {"labels": "<i4", "starts": "<i8", "text": "u1"}


def _padded(size: int) -> int:
    return size + -size % _ALIGNMENT


def _checksum(array: Array) -> int:
    """Add up the bytes as 64-bit words. Unlike a CRC, this runs at the speed of memory."""
    data = array.view(np.uint8)
    whole = len(data) - len(data) % 8
    total = sum(int(piece.sum()) for _, piece in chunks(data[:whole].view("<u8")))
    return (total + int.from_bytes(data[whole:].tobytes(), "little")) % 2**64


def write_native(fst: Fst, path: FilePath, notes: dict[str, Any] | None = None) -> None:
    """Write a model, with its channel, and any JSON `notes` (a checkpoint's progress)."""
    arrays: list[Array] = []

    def place(array: Array) -> dict[str, int]:
        offset = sum(_padded(earlier.nbytes) for earlier in arrays)
        arrays.append(array)
        return {"offset": offset, "count": len(array), "sum": _checksum(array)}

    def place_symbols(symbols: SymbolTable | None) -> dict[str, Any] | None:
        if symbols is None:
            return None
        names = [symbol.encode(errors="surrogatepass") for symbol in symbols]
        return {
            "labels": place(np.array(list(symbols.values()), "<i4")),
            "starts": place(starts_of(list(map(len, names)))),
            "text": place(np.frombuffer(b"".join(names), np.uint8)),
            "bare": None if symbols.bare is None else sorted(symbols[symbol] for symbol in symbols.bare),
        }

    def place_sweep_indexes(machine: Fst) -> dict[str, Any]:
        """Store the indexes of dense Viterbi, if the machine is large and dense and this is no checkpoint."""
        entries: dict[str, Any] = {}
        columns, states = None, machine.num_states
        if notes:
            return entries
        if machine.num_arcs >= max(_INDEXED_ARCS, 16 * states):
            entries["columns"] = None
            if (columns := find_columns(machine, usable_cores())) is not None:
                entries["columns"] = {name: place(getattr(columns, name)) for name in TYPES}
                entries["columns"]["shift"] = columns.shift
        swept_arcs = machine.num_arcs if columns is None else len(columns.source)
        if states >= _ORDERED_STATES and 8 * states <= swept_arcs <= sweep_order.MAX_SWEPT_ARCS:
            order = sweep_order.find_sweep_order(machine, columns)
            entries["sweep_order"] = {name: place(each) for name, each in order._asdict().items()}
        return entries

    def place_leaving(machine: Fst) -> dict[str, Any]:
        """Store a speech graph's arcs by source, so that one utterance needs no pass over them all."""
        if machine.speech.beam is None or machine.num_arcs < _INDEXED_ARCS:
            return {}
        index = leaving.find_leaving(machine)
        return {"leaving": {name: place(each) for name, each in index._asdict().items()}}

    def place_file_order(order: FileOrder | None) -> dict[str, Any] | None:
        if order is None:
            return None
        return {"place": place(order.place), "bytes": order.place.itemsize, "acyclic": order.known_acyclic}

    def describe(machine: Fst) -> dict[str, Any]:
        isymbols = place_symbols(machine.isymbols)
        entry: dict[str, Any] = {
            "isymbols": isymbols,
            "osymbols": isymbols if machine.osymbols is machine.isymbols else place_symbols(machine.osymbols),
            "text": asdict(machine.text),
            "speech": asdict(machine.speech),
            "failure": machine.failure,
        }
        if isinstance(machine, FactoredFst):
            entry["speech"] = asdict(replace(machine.speech, word_starts=0))  # that counts plain states
            return entry | {"factors": describe_factors(machine.factors, place)}
        return entry | {
            "states": machine.num_states,
            "start": machine.start,
            "arrays": {name: place(getattr(machine, name)) for name in ARRAY_TYPES},
            "checksum": machine.checksum,
            "flag_rules": machine.flag_rules,
            "file_order": place_file_order(machine.file_order),
            "stack": list(map(describe, machine.stack)),
            "members": list(map(describe, machine.members)),
            "channel": None if machine.channel is None else describe(machine.channel),
            **place_sweep_indexes(machine),
            **place_leaving(machine),
        }

    model = describe(fst)
    size = sum(_padded(array.nbytes) for array in arrays)
    header = json.dumps({"model": model, "bytes": size, "notes": notes or {}}).encode()
    header = header.ljust(_padded(_PREFIX.size + len(header)) - _PREFIX.size)
    with atomic_write(path) as file:
        file.write(_PREFIX.pack(MAGIC, VERSION, zlib.crc32(header), len(header)) + header)
        for array in arrays:
            for _, piece in chunks(array):
                file.write(piece.tobytes())
            file.write(bytes(-array.nbytes % _ALIGNMENT))


def version_of(data: bytes | mmap.mmap) -> int:
    return _PREFIX.unpack_from(data)[1]


def read_native(data: bytes | mmap.mmap, path: object) -> tuple[Fst, dict[str, Any]]:
    """Return the model, whose arrays are views of `data`, and the file's notes."""
    if len(data) < _PREFIX.size:
        raise FormatError(path, f"the file is truncated: it ends at byte {len(data)}, inside the header")
    _, version, crc, length = _PREFIX.unpack_from(data)
    if not 1 <= version <= VERSION:
        cause = f"this is native format {version}, and this fstcore reads up to {VERSION}; upgrade it"
        raise FormatError(path, cause)
    body = _PREFIX.size + length
    if body > len(data):
        raise FormatError(path, f"the file is truncated: it ends at byte {len(data)}, inside the header")
    if zlib.crc32(data[_PREFIX.size : body]) != crc or body % _ALIGNMENT:
        raise FormatError(path, "the file is damaged: the header fails its checksum")

    def load(entries: dict[str, Any], types: Mapping[str, Any]) -> dict[str, Any]:
        arrays = {}
        for name, dtype in types.items():
            offset, count = entries[name]["offset"], entries[name]["count"]
            if min(offset, count) < 0 or offset % _ALIGNMENT:
                raise FstError(f"the array {name} is out of place")
            arrays[name] = np.frombuffer(data, dtype, count, body + offset)
            if _checksum(arrays[name]) != entries[name]["sum"]:
                raise FstError(f"the array {name}, at byte {body + offset}, fails its checksum")
        return arrays

    def load_symbols(entries: dict[str, Any] | None) -> SymbolTable | None:
        if entries is None:
            return None
        labels, starts, text = load(entries, _SYMBOL_TYPES).values()
        blob = text.tobytes()
        names = [blob[first:last].decode(errors="surrogatepass") for first, last in pairwise(starts.tolist())]
        table = SymbolTable(zip(names, labels.tolist(), strict=True))
        return table if entries.get("bare") is None else SymbolTable(table, table.names(entries["bare"]))

    def load_file_order(entry: dict[str, Any] | None) -> FileOrder | None:
        if entry is None:
            return None
        return FileOrder(load(entry, {"place": _UNSIGNED[entry["bytes"]]})["place"], bool(entry["acyclic"]))

    def load_machine(entry: dict[str, Any]) -> Fst:
        isymbols = load_symbols(entry["isymbols"])
        common: dict[str, Any] = {
            "isymbols": isymbols,
            "osymbols": isymbols
            if entry["osymbols"] == entry["isymbols"]
            else load_symbols(entry["osymbols"]),
            "text": TextRules(**entry["text"]),
            "speech": SpeechRules(**entry.get("speech", {})),  # version 1 lacks this and what follows
            "failure": entry.get("failure"),
        }
        if "factors" in entry:  # since version 4
            return FactoredFst.of(load_factors(entry["factors"], load), **common)
        if type(entry["states"]) is not int or type(entry["start"]) is not int:
            raise FstError("the states are not whole numbers")
        if entry["states"] > 2**24 + 2 * len(data):
            raise FstError(f"it claims {entry['states']} states, far more than it has arcs for")
        fst = Fst(
            entry["states"],
            entry["start"],
            **load(entry["arrays"], ARRAY_TYPES),
            **common,
            channel=None if entry["channel"] is None else load_machine(entry["channel"]),
            flag_rules=entry.get("flag_rules", "hfst"),
            file_order=load_file_order(entry.get("file_order")),  # these are new in version 5
            stack=tuple(map(load_machine, entry.get("stack", ()))),
        )
        if entry.get("members"):
            fst = fst.with_members(list(map(load_machine, entry["members"])))
        if "checksum" in entry:
            vars(fst)["checksum"] = int(entry["checksum"])
        if stored := entry.get("columns"):
            unchecked = Columns(**load(stored, TYPES), shift=stored["shift"])
            fst.indexes["columns"] = checked_columns(fst, unchecked)
        elif "columns" in entry:
            fst.indexes["columns"] = None
        if stored := entry.get("sweep_order"):  # since version 3
            columns = fst.indexes.get("columns")
            order = sweep_order.SweepOrder(**load(stored, sweep_order.TYPES))
            fst.indexes[sweep_order.index_name(columns)] = sweep_order.checked_sweep_order(
                fst, columns, order
            )
        if stored := entry.get("leaving"):
            by_source = leaving.Leaving(**load(stored, leaving.TYPES))
            fst.indexes["leaving"] = leaving.checked_leaving(fst, by_source)
        return fst

    try:
        header = json.loads(data[_PREFIX.size : body])
        size = body + header["bytes"]
        if size == len(data):
            fst = load_machine(header["model"])
            release(np.frombuffer(data, np.uint8))
            return fst, dict(header["notes"])
    except (ValueError, KeyError, TypeError, OverflowError, RecursionError) as error:
        raise FormatError(path, f"the file is damaged: {error}") from None
    state = "truncated" if len(data) < size else "damaged"
    raise FormatError(path, f"the file is {state}: it has {len(data)} bytes, and its header says {size}")
