"""Streaming the lines of an input file or pipe, in batches."""

import codecs
import gzip
import io
import select
import sys
from collections.abc import Iterator
from contextlib import ExitStack
from typing import Any

from fstcore.errors import FormatError
from fstcore.formats.files import GZIP_MAGIC, FilePath, detect_encoding, reporting, undecodable
from fstcore.limits import MAX_LINE_LENGTH

_BATCH_CHARACTERS = 1 << 20
_BATCH_LINES = 1 << 13


def line_batches(path: FilePath | None, encoding: str | None = None) -> Iterator[list[str]]:
    """Yield the lines of a file, or of standard input, without their ends.

    A batch ends early when no more input is waiting, so a typed line is answered at once.
    """
    name = "standard input" if path is None else path
    with reporting(name), ExitStack() as stack:
        raw: Any = sys.stdin.buffer if path is None else stack.enter_context(open(path, "rb"))
        stream = gzip.GzipFile(fileobj=raw) if raw.peek(2).startswith(GZIP_MAGIC) else raw
        data = stream.read1(1 << 16)
        while data in (b"\xef", b"\xef\xbb", b"\xff", b"\xfe") and (more := stream.read1(1 << 16)):
            data += more  # a byte-order mark in pieces
        decoder = codecs.getincrementaldecoder(detect_encoding(data, encoding))()
        newlines = io.IncrementalNewlineDecoder(decoder, translate=True)
        batch: list[str] = []
        pending, size, count = "", 0, 0
        while True:
            try:
                text = newlines.decode(data, final=not data)
            except UnicodeDecodeError as error:
                if batch:
                    yield batch
                raise undecodable(name, error, count) from None
            *lines, pending = (pending + text).split("\n")
            if len(lines[0] if lines else pending) > MAX_LINE_LENGTH:
                raise FormatError(
                    name, f"the line is past the limit of {MAX_LINE_LENGTH} characters", count + 1
                )
            if not data and (pending := pending.removesuffix("\x1a")):
                lines.append(pending)
            batch += [line.removeprefix("\ufeff") for line in lines] if "\ufeff" in text else lines
            size, count = size + len(text), count + len(lines)
            if batch and (not data or size >= _BATCH_CHARACTERS or len(batch) >= _BATCH_LINES or _idle(raw)):
                for first in range(0, len(batch), 2 * _BATCH_LINES):
                    yield batch[first : first + 2 * _BATCH_LINES]
                batch, size = [], 0
            if not data:
                return
            data = stream.read1(1 << 16)


def read_lines(path: FilePath | None, encoding: str | None = None, limit: int | None = None) -> list[str]:
    """Return the lines of a text file, or the first `limit` of them, read as the commands read input."""
    lines: list[str] = []
    for batch in line_batches(path, encoding):
        lines += batch
        if limit is not None and len(lines) >= limit:
            break
    return lines[:limit]


def _idle(stream: Any) -> bool:
    try:
        return not select.select([stream], [], [], 0.005)[0]
    except (OSError, ValueError):  # it cannot be polled
        return bool(stream.isatty())
