"""Streaming lattices from and to an archive: OpenFst's FAR, or Kaldi's text."""

import gzip
import mmap
import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from itertools import chain
from typing import Any

from fstcore.errors import FormatError, quoted
from fstcore.formats import far, kaldi, openfst
from fstcore.formats.files import (
    GZIP_MAGIC,
    FilePath,
    atomic_write,
    is_written_in_place,
    read_bytes,
    reporting,
)
from fstcore.formats.lines import line_batches
from fstcore.fst import Fst


def read_lattices(
    path: FilePath | None, acoustic_scale: float = 1.0, encoding: str | None = None
) -> Iterator[tuple[str | None, Fst]]:
    """Yield each lattice with its key. No path means standard input, which must hold Kaldi's text."""
    data, name = _binary(path), "standard input" if path is None else path
    if data is None:
        lines = chain.from_iterable(line_batches(path, encoding))
        for entry in kaldi.entries(lines, name):
            yield entry.key, kaldi.lattice_of(entry, name, acoustic_scale)
    elif acoustic_scale != 1:
        raise FormatError(name, "these lattices have one cost an arc; leave out --acoustic-scale")
    elif data[:4] == openfst.MAGIC:
        yield None, openfst.read_openfst(openfst.Cursor(data, name))
    else:
        yield from far.far_entries(data, name)


def _binary(path: FilePath | None) -> Any:
    if path is None or not os.path.isfile(path):
        return None
    with reporting(path), open(path, "rb") as file:
        packed = file.peek(2).startswith(GZIP_MAGIC)
        head = (gzip.GzipFile(fileobj=file) if packed else file).read(1000)
        if head[:4] not in (*far.MAGICS, openfst.MAGIC):
            return None
        return read_bytes(path) if packed else mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ)


def is_far(path: FilePath) -> bool:
    return os.fspath(path).removesuffix(".gz").lower().endswith(".far")


def packed_lattice(fst: Fst, path: FilePath) -> bytes:
    """Return a lattice as the archive of this name holds it."""
    return b"".join(openfst.openfst_bytes(fst)) if is_far(path) else kaldi.lattice_text(fst).encode()


@contextmanager
def lattice_writer(path: FilePath) -> Iterator[Callable[[str, bytes], None]]:
    """Yield a function that adds a key and its packed lattice. The archive appears only once it is whole."""
    with atomic_write(path) as file:
        if is_far(path):
            writer = far.FarWriter(file, not (os.fspath(path).endswith(".gz") or is_written_in_place(path)))
            yield writer.add
            writer.finish()
            return

        def add(key: str, lattice: bytes) -> None:
            if key.split() != [key]:
                raise FormatError(path, f"a Kaldi archive cannot hold the key {quoted(key)}; write a .far")
            file.write(f"{key} \n".encode() + lattice)

        yield add
