"""Reading and writing machines. Formats are told by content on reading, and by name on writing."""

import mmap
import os
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from typing import Protocol

from fstcore.errors import FormatError, FstError
from fstcore.factored import FactoredFst, plain
from fstcore.formats import arpa, carmel, far, foma, hfst, k2, kaldi, native, openfst
from fstcore.formats.dialects import check_dialect
from fstcore.formats.files import FilePath, as_utf8, atomic_write, read_bytes, reporting
from fstcore.formats.relabel import with_epsilons, with_failure_arcs
from fstcore.formats.streaming import PeekedFile
from fstcore.formats.symbols import read_symbols
from fstcore.formats.text import read_text
from fstcore.formats.text_writer import write_att
from fstcore.formats.union import union_of
from fstcore.fst import Fst, as_symbols
from fstcore.ngrams.language_model import LanguageModel
from fstcore.symbols import SymbolTable

FORMATS = ("native", "text", "openfst", "carmel")

_SUFFIXES = {".txt": "text", ".att": "text", ".fst": "openfst", ".carmel": "carmel", ".wfst": "carmel"}
_ONE_AFTER_ANOTHER = {hfst.MAGIC: hfst.read_hfst, foma.MAGIC: foma.read_foma}


class OpenFstObject(Protocol):
    """A machine of pynini or pywrapfst."""

    def write_to_string(self) -> bytes: ...


AnyFst = Fst | OpenFstObject


def read(
    path: FilePath | AnyFst,
    isymbols: FilePath | Mapping[str, int] | None = None,
    osymbols: FilePath | Mapping[str, int] | None = None,
    acceptor: bool | None = None,
    weights: str = "cost",
    *,
    key: str | None = None,
    encoding: str | None = None,
    dialect: str | None = None,
    epsilon: str | int | Iterable[str | int] = (),
    failure: str | int | None = None,
    backoff: str = "failure",
) -> Fst:
    """Read a machine from a file in any supported format, or from a pynini or pywrapfst object.

    Parameters
    ----------
    isymbols, osymbols : symbol tables, as files or mappings. They replace any that the file embeds.
    acceptor, weights, dialect : for AT&T text, whether an arc has one label, "cost" or "prob", and whose.
    key : the machine to take from an archive.
    encoding : of text that is neither UTF-8 nor UTF-16.
    epsilon, failure : symbols to read as epsilon, and the symbol that failure arcs read.
    backoff : whether an ARPA model backs off by "failure" arcs or by "epsilon" arcs.
    """
    _check_weights(weights)
    check_dialect(dialect, path)
    if backoff not in ("failure", "epsilon"):
        raise FstError(f'backoff={backoff!r} is neither "failure" nor "epsilon"')
    tables = _symbols(isymbols, encoding), _symbols(osymbols, encoding)
    if not isinstance(path, str | os.PathLike):
        fst, path = _with_symbols(as_fst(path), *tables), "the machine"
    elif isinstance(data := _arpa_or_content(path, tables[0] or tables[1], encoding, backoff), Fst):
        _refuse_key(path, key)
        fst, failure = data, None
    elif (binary := _read_binary(data, path, key)) is not None:
        if weights != "cost":
            raise FormatError(path, "a binary file holds costs; leave out --weights prob")
        fst = _with_symbols(binary, *tables)
    else:
        fst = _read_text(as_utf8(bytes(data), path, encoding), path, tables, acceptor, weights, key, dialect)
    if backoff == "epsilon" and isinstance(fst, FactoredFst) and isinstance(fst.factors, LanguageModel):
        fst = arpa.with_epsilon_backoff(fst, drops_symbols=False)
    epsilon = [epsilon] if isinstance(epsilon, str | int) else list(epsilon)
    if fst.stack and (epsilon or failure is not None or tables != (None, None)):
        raise FormatError(
            path, "the networks of a stack cannot be given other symbols; choose one with --key"
        )
    fst = with_epsilons(fst, epsilon, path) if epsilon else fst
    return fst if failure is None else with_failure_arcs(fst, failure, path)


def _arpa_or_content(
    path: FilePath, symbols: SymbolTable | None, encoding: str | None, backoff: str
) -> Fst | bytes | mmap.mmap:
    """Read an ARPA model as it streams by, or else return what `load` would."""
    with reporting(path), open(path, "rb") as file:
        peeked = PeekedFile(file, path)
        head = peeked.text_head(encoding)
        if b"\0" not in head[:64] and arpa.looks_like_arpa(head):
            return arpa.read_arpa(peeked.text_chunks(encoding), path, symbols, backoff == "failure")
        if peeked.head.startswith(arpa.KENLM_MAGIC):
            raise FormatError(path, "this is a KenLM binary; give the ARPA file that it was built from")
        return load(path) if os.path.isfile(path) else peeked.whole()


def _read_binary(data: bytes | mmap.mmap, path: FilePath, key: str | None) -> Fst | None:
    if data[:4] in far.MAGICS:
        return far.read_far(bytes(data), path, key)
    if data[:4] == openfst.MAGIC:
        _refuse_key(path, key)
        return openfst.read_openfst(openfst.Cursor(bytes(data), path))
    if len(data) and native.MAGIC.startswith(data[:8]):
        _refuse_key(path, key)
        return native.read_native(data, path)[0]
    for magic, read_one in _ONE_AFTER_ANOTHER.items():
        if data[: len(magic)] == magic:
            return _chosen(openfst.Cursor(bytes(data), path), read_one, key)
    if data[:4] == b"LTTB":
        raise FormatError(path, "this is an lttoolbox binary; export it with lt-print")
    kaldi.refuse_binary_archive(data[:1000], path)
    return None


def _chosen(cursor: openfst.Cursor, read_one: Callable[[openfst.Cursor], Fst], key: str | None) -> Fst:
    """Return the machine under `key`, or else them all: foma's as a stack, and HFST's as their union."""
    machines = [read_one(cursor)]
    while cursor.at < len(cursor.data):
        machines.append(read_one(cursor))
    by_key = {str(number): fst for number, fst in enumerate(machines, 1)}
    if key is not None and key not in by_key:
        cause = f"the file holds {len(machines)} machines; choose one with --key, from 1"
        raise FormatError(cursor.path, cause)
    if key is not None or len(machines) == 1:
        return by_key[key or "1"]
    if read_one is foma.read_foma:
        return replace(machines[0], stack=tuple(machines[1:]))
    return union_of(machines)


def _read_text(
    text: bytes,
    path: FilePath,
    tables: tuple[SymbolTable | None, SymbolTable | None],
    acceptor: bool | None,
    weights: str,
    key: str | None,
    dialect: str | None,
) -> Fst:
    if dialect is None and carmel.looks_like_carmel(text):
        _refuse_key(path, key)
        if tables != (None, None):
            raise FormatError(path, "a Carmel file names its own symbols; leave out the symbol tables")
        return carmel.read_carmel(text, path)
    if dialect == "k2" or (dialect is None and k2.looks_like_k2(text)):
        _refuse_key(path, key)
        if weights != "cost":
            raise FormatError(path, "k2's text holds scores; leave out --weights prob")
        return _with_symbols(k2.read_k2(text, path, acceptor), *tables)
    if dialect == "kaldi" or (dialect is None and kaldi.looks_like_lattice(text)):
        if weights != "cost":
            raise FormatError(path, "a Kaldi lattice holds costs; leave out --weights prob")
        return kaldi.read_lattice(text, path, key, *tables)
    return read_text(text, path, *tables, acceptor, weights, key, dialect)


def _refuse_key(path: FilePath, key: str | None) -> None:
    if key is not None:
        raise FormatError(path, "this file holds one machine and is no archive; leave out --key")


def write(
    fst: AnyFst, path: FilePath, format: str | None = None, *, weights: str = "cost", acceptor: bool = False
) -> None:
    """Write a machine atomically, as "native", "text", "openfst" or "carmel".

    By default .txt and .att mean text, .fst means OpenFst, .carmel and .wfst mean Carmel, and any other
    name means native. A further .gz compresses the file. `weights` and `acceptor` apply to text.
    """
    fst = as_fst(fst)
    _check_weights(weights)
    format = check_writable(path, format, factors=fst.channel is not None)
    if format != "native" and fst.stack:
        raise FormatError(
            path,
            "only the native format holds a stack of networks; name the file .fstc, or choose one with --key",
        )
    if format != "native" and "failure arcs" in fst.special:
        raise FormatError(
            path,
            "only the native format marks failure arcs; name the file .fstc, or leave out --failure, "
            "or for an ARPA model give --backoff epsilon",
        )
    fst = fst if format == "native" else plain(fst)
    if format == "carmel" and fst.special:
        raise FormatError(path, f"a Carmel file cannot hold {fst.special[0]}")
    if format == "native":
        native.write_native(fst, path)
    elif format == "text":
        write_att(fst, path, weights, acceptor)
    elif format == "carmel":
        carmel.write_carmel(fst, path)
    else:
        with atomic_write(path) as file:
            file.writelines(openfst.openfst_bytes(fst))


def check_writable(path: FilePath, format: str | None, factors: bool) -> str:
    """Return the format to write. Long work calls this first, so as not to fail at its end."""
    suffix = os.path.splitext(os.fspath(path).removesuffix(".gz"))[1].lower()
    format = format or _SUFFIXES.get(suffix, "native")
    if format not in FORMATS:
        raise FstError(f"format={format!r} is not one of {', '.join(FORMATS)}")
    if factors and format != "native":
        raise FormatError(
            path,
            "only the native format holds a model of two factors; name the file .fstc, or write one part "
            "with fstcore convert --part model|channel|composed",
        )
    if os.path.isdir(path):
        raise FormatError(path, "this is a folder; name a file")
    if not os.path.exists(path) and not os.access(os.path.dirname(os.path.realpath(path)), os.W_OK):
        raise FormatError(path, "its folder does not exist or cannot be written to")
    return format


def as_fst(machine: AnyFst) -> Fst:
    """Return an Fst as it is, and convert a pynini or pywrapfst object."""
    if isinstance(machine, Fst):
        return machine
    if not hasattr(machine, "write_to_string"):
        raise FstError(
            f"expected an Fst or a pynini machine, not a {type(machine).__name__}; fstcore.read opens files"
        )
    return openfst.read_openfst(openfst.Cursor(machine.write_to_string(), "the OpenFst object"))


def load(path: FilePath) -> bytes | mmap.mmap:
    """Map a native file, and read any other."""
    if os.path.isfile(path):
        with reporting(path), open(path, "rb") as file:
            if file.read(len(native.MAGIC)) == native.MAGIC:
                return mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ)
    return read_bytes(path)


def _check_weights(weights: str) -> None:
    if weights not in ("cost", "prob"):
        raise FstError(f'weights={weights!r} is neither "cost" nor "prob"')


def _symbols(table: FilePath | Mapping[str, int] | None, encoding: str | None) -> SymbolTable | None:
    return read_symbols(table, encoding) if isinstance(table, str | os.PathLike) else as_symbols(table)


def _with_symbols(fst: Fst, isymbols: SymbolTable | None, osymbols: SymbolTable | None) -> Fst:
    if isinstance(fst, FactoredFst):
        return fst.changed(isymbols=isymbols or fst.isymbols, osymbols=osymbols or fst.osymbols)
    if isymbols is not None and fst.channel is not None:
        fst = replace(fst, channel=replace(fst.channel, isymbols=isymbols))
    elif isymbols is not None:
        fst = replace(fst, isymbols=isymbols)
    return fst if osymbols is None else replace(fst, osymbols=osymbols)
