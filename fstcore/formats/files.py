"""Reading files as people save them, and writing them so that nothing is lost."""

import codecs
import gzip
import io
import os
import re
import shutil
import stat
import sys
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import IO, Any

from fstcore.errors import FormatError, FstError, quoted
from fstcore.limits import MAX_EXPANSION, MAX_UNPACKED_BYTES

FilePath = str | os.PathLike[str]

GZIP_MAGIC = b"\x1f\x8b"
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_DESCRIPTOR = re.compile(r"(/dev|/proc/(?P<process>[0-9]+)(/task/[0-9]+)?)/fd/(?P<number>[0-9]{1,9})")
_MAX_SYMBOLIC_LINKS = 40


@contextmanager
def reporting(path: object) -> Iterator[None]:
    """Turn what the system or gzip raises about a file into an error that names it."""
    try:
        yield
    except BrokenPipeError:
        raise
    except (EOFError, zlib.error, gzip.BadGzipFile) as error:
        raise FormatError(path, f"the gzip data is truncated or damaged ({error})") from None
    except OSError as error:
        raise FormatError(path, error.strerror or str(error)) from None


def read_bytes(path: FilePath) -> bytes:
    """Return a file's content, unpacked if it is gzipped."""
    with reporting(path), open(path, "rb") as file:
        return unpacked(file.read(), path)


def unpacked(data: bytes, path: object) -> bytes:
    if not data.startswith(GZIP_MAGIC):
        return data
    packed, content = io.BytesIO(data), io.BytesIO()
    with gzip.GzipFile(fileobj=packed) as stream:
        while content.write(stream.read(1 << 22)):
            check_expansion(path, packed.tell(), content.tell())
    return content.getvalue()


def check_expansion(path: object, packed: int, unpacked: int) -> None:
    if unpacked > max(MAX_UNPACKED_BYTES, MAX_EXPANSION * packed):
        raise FormatError(
            path,
            f"it expands past the limit for a compressed file, which is {MAX_UNPACKED_BYTES >> 20} MiB or "
            f"{MAX_EXPANSION} times its size; if it is sound, unpack it first",
        )


def with_line_feeds(text: str, has_line_feeds: bool) -> str:
    """Make every line end a line feed. In a file that has line feeds, a lone carriage return is a space."""
    if "\r" not in text:
        return text
    if not has_line_feeds:
        return text.replace("\r", "\n")
    return re.sub(r"\r*\n\r*", "\n", text).rstrip("\r").replace("\r", " ")


def detect_encoding(head: bytes, encoding: str | None) -> str:
    """Return the encoding that a text marks, else the one asked for, else UTF-8 or unmarked UTF-16."""
    if encoding is not None:
        try:
            "".encode(encoding)
        except LookupError:
            raise FstError(f"there is no text encoding {quoted(encoding)}") from None
    for mark, name in _MARKS:
        if head.startswith(mark):
            return name
    if encoding is not None and codecs.lookup(encoding).name != "utf-16":
        return encoding
    even, odd = head[:4096:2].count(0), head[1:4096:2].count(0)
    if encoding is not None or max(even, odd) * 4 > len(head[:4096]) > 8 * min(even, odd):
        return "utf-16-be" if even > odd else "utf-16-le"
    return "utf-8"


def undecodable(path: object, error: UnicodeDecodeError, lines_before: int = 0) -> FormatError:
    line = lines_before + error.object[: error.start].decode(error.encoding, "replace").count("\n") + 1
    cause = f"byte 0x{error.object[error.start]:02x} is not {error.encoding.upper()} text"
    return FormatError(path, f"{cause}; name the file's encoding, as in --encoding cp1252", line)


def as_utf8(data: bytes, path: object, encoding: str | None) -> bytes:
    """Return a text file as UTF-8 with no byte-order mark and with LF line ends."""
    encoding = detect_encoding(data, encoding)
    if encoding != "utf-8" or not data.isascii():
        try:
            data = data.decode(encoding).replace("\n\ufeff", "\n").encode()
        except UnicodeDecodeError as error:
            if encoding == "utf-8" and b"\0" in data:
                raise FormatError(path, "this is binary data, in no format that fstcore reads") from None
            raise undecodable(path, error) from None
    if b"\0" in data:
        line = data.count(b"\n", 0, data.index(b"\0")) + 1
        raise FormatError(path, "a NUL byte: this is binary data, or text that needs --encoding", line)
    if b"\r" in data:
        data = data.replace(b"\r\n", b"\n")
    if b"\r" in data:
        data = with_line_feeds(data.decode(), b"\n" in data).encode()
    return data.removesuffix(b"\x1a")  # the end-of-file mark of old Windows tools


@contextmanager
def atomic_write(path: FilePath) -> Iterator[IO[bytes]]:
    """Yield a file that takes the place of `path` only once it is whole. A name in .gz is gzipped.

    An open descriptor, a pipe or a device cannot be replaced, and is written in place.
    """
    with reporting(path), _in_place(path) if is_written_in_place(path) else _replacing(path) as file:
        if os.fspath(path).endswith(".gz"):
            packed: Any
            with gzip.GzipFile("", "wb", 6, file, mtime=0) as packed:
                yield packed
        else:
            yield file


def is_written_in_place(path: FilePath) -> bool:
    return _descriptor(path) is not None or (os.path.exists(path) and not os.path.isfile(path))


def _descriptor(path: FilePath) -> re.Match[str] | None:
    """Return the process and the number of the descriptor that a name such as /dev/stdout leads to."""
    name = os.fspath(path)
    for _ in range(_MAX_SYMBOLIC_LINKS):
        folder = os.path.realpath(os.path.dirname(name))
        found = _DESCRIPTOR.fullmatch(os.path.join(folder, os.path.basename(name)))
        if found or not os.path.islink(name):
            return found
        name = os.path.join(folder, os.readlink(name))
    return None


def _in_place(path: FilePath) -> IO[bytes]:
    """Open without truncating. A descriptor of this process is shared, so that the shell's offset moves."""
    found = _descriptor(path)
    if found is None:
        return open(path, "wb")
    if found["process"] not in (None, os.path.basename(os.path.realpath("/proc/self"))):
        return open(path, "ab")
    if sys.stdout is not None:
        sys.stdout.flush()
    return open(int(found["number"]), "wb", closefd=False)


@contextmanager
def _replacing(path: FilePath) -> Iterator[IO[bytes]]:
    destination = os.path.realpath(path)
    partial = os.path.join(os.path.dirname(destination), f".fstcore-{os.urandom(6).hex()}.partial")
    try:
        unnamed = _unnamed_file(os.path.dirname(destination))
        with unnamed or open(partial, "xb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
            if unnamed is not None:
                _name(unnamed, partial)
        with suppress(FileNotFoundError):
            os.chmod(partial, stat.S_IMODE(os.stat(destination).st_mode))
        os.replace(partial, destination)
    finally:
        with suppress(OSError):
            os.unlink(partial)


def _unnamed_file(folder: str) -> IO[bytes] | None:
    """Open a file without a name, if the system can. It leaves nothing behind if the process is killed."""
    try:
        return open(os.open(folder, os.O_TMPFILE | os.O_RDWR, 0o666), "w+b")
    except (AttributeError, OSError):
        return None


def _name(file: IO[bytes], path: str) -> None:
    try:
        os.link(f"/proc/self/fd/{file.fileno()}", path, src_dir_fd=file.fileno(), follow_symlinks=True)
    except OSError:
        file.seek(0)
        with open(path, "xb") as copy:
            shutil.copyfileobj(file, copy)
            copy.flush()
            os.fsync(copy.fileno())


def write_text(path: FilePath, text: str) -> None:
    with atomic_write(path) as file:
        file.write(text.encode())
