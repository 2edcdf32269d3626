"""Emissions in NumPy's .npy and .npz files."""

import os
import zipfile
import zlib
from collections.abc import Iterator
from tokenize import TokenError

import numpy as np

from fstcore.arrays import Array
from fstcore.errors import FormatError
from fstcore.formats.files import FilePath, check_expansion, reporting

_FAULTS = ValueError, OSError, EOFError, MemoryError, zipfile.BadZipFile, zlib.error, TokenError


def holds_scores(path: FilePath) -> bool:
    if not os.path.isfile(path):  # looking into a pipe would consume it
        return False
    with reporting(path), open(path, "rb") as file:
        return file.read(6).startswith((b"\x93NUMPY", b"PK\x03\x04", b"PK\x05\x06"))


def read_scores(path: FilePath) -> Iterator[tuple[str | None, Array]]:
    """Yield each input with its name in the archive, if any. An array of three axes is several inputs."""
    for name, matrix in read_scores_or_faults(path):
        if isinstance(matrix, str):
            raise FormatError(path, matrix)
        yield name, matrix


def read_scores_or_faults(path: FilePath) -> Iterator[tuple[str | None, Array | str]]:
    """`read_scores`, with the cause in place of an archive's member that cannot be read."""
    try:
        loaded = np.load(path, mmap_mode="r", allow_pickle=False)
    except _FAULTS as error:
        raise FormatError(path, _cause(error)) from None
    for member in () if isinstance(loaded, np.ndarray) else loaded.zip.infolist():
        check_expansion(path, member.compress_size, member.file_size)
    for name in [None] if isinstance(loaded, np.ndarray) else loaded.files:
        try:
            array = np.asarray(loaded if name is None else loaded[name])
        except _FAULTS as error:
            yield name, _cause(error)
            continue
        for matrix in array if array.ndim == 3 else [array]:
            yield name, matrix


def _cause(error: BaseException) -> str:
    return f"this is not a whole .npy or .npz file of numbers ({error})"
