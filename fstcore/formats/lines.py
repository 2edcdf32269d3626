"""Streaming the lines of an input file or pipe, in batches."""

import codecs
import gzip
import os
import select
import sys
from collections.abc import Iterator
from contextlib import ExitStack
from typing import Any

from fstcore.errors import FormatError
from fstcore.formats.files import (
    GZIP_MAGIC,
    FilePath,
    check_expansion,
    detect_encoding,
    reporting,
    undecodable,
    with_line_feeds,
)
from fstcore.formats.kaldi import refuse_binary_archive
from fstcore.limits import MAX_LINE_LENGTH

_BATCH_CHARACTERS = 1 << 20
_BATCH_LINES = 1 << 13


def line_batches(
    path: FilePath | None, encoding: str | None = None, held: bool = False, characters: int | None = None
) -> Iterator[list[str]]:
    """Yield the lines of a file, or of standard input, without their ends.

    A batch ends early when no more input is waiting, so a typed line is answered at once. `held` says that
    the caller keeps every line, which puts a limit on what a compressed file may expand to. `characters` is
    the size of a batch.
    """
    name = "standard input" if path is None else path
    most_characters = characters or _BATCH_CHARACTERS
    most_lines = _BATCH_LINES * max(1, 4 * most_characters // _BATCH_CHARACTERS if characters else 1)
    with reporting(name), ExitStack() as stack:
        raw: Any = sys.stdin.buffer if path is None else stack.enter_context(open(path, "rb"))
        stream = gzip.GzipFile(fileobj=raw) if raw.peek(2).startswith(GZIP_MAGIC) else raw
        data = stream.read1(1 << 16)
        while data in (b"\xef", b"\xef\xbb", b"\xff", b"\xfe") and (more := stream.read1(1 << 16)):
            data += more  # a byte-order mark in pieces
        refuse_binary_archive(data, name)
        decoder = codecs.getincrementaldecoder(detect_encoding(data, encoding))()
        splitter = _LineSplitter()
        batch: list[str] = []
        size, count = 0, 0
        while True:
            try:
                text = decoder.decode(data, final=not data)
            except UnicodeDecodeError as error:
                if batch:
                    yield batch
                raise undecodable(name, error, count) from None
            if held and stream is not raw and path is not None and os.path.isfile(path):
                check_expansion(name, raw.tell(), stream.tell())
            lines = splitter.split(text, last=not data)
            if len(lines[0] if lines else splitter.pending) > MAX_LINE_LENGTH:
                cause = f"the line is past the limit of {MAX_LINE_LENGTH} characters"
                raise FormatError(name, cause, count + 1)
            batch += [line.removeprefix("\ufeff") for line in lines] if "\ufeff" in text else lines
            size, count = size + len(text), count + len(lines)
            if batch and (not data or size >= most_characters or len(batch) >= most_lines or _idle(raw)):
                for first in range(0, len(batch), 2 * most_lines):
                    yield batch[first : first + 2 * most_lines]
                batch, size = [], 0
            if not data:
                return
            data = stream.read1(1 << 16)


class _LineSplitter:
    """Cuts text into lines. A lone carriage return ends one only in a text without line feeds."""

    def __init__(self) -> None:
        self.pending = ""
        self._has_line_feeds: bool | None = None

    def split(self, text: str, last: bool) -> list[str]:
        """Return the lines that this much more text completes."""
        is_long = len(self.pending) + len(text) > MAX_LINE_LENGTH
        if self._has_line_feeds is None and ("\n" in text or last or is_long):
            self._has_line_feeds = "\n" in text
        if not last and (self._has_line_feeds is None or (self._has_line_feeds and "\n" not in text)):
            self.pending += text
            return []
        text = self.pending + text
        last_return = -1 if self._has_line_feeds else text.rfind("\r")
        end = len(text) if last else 1 + max(text.rfind("\n"), last_return)
        whole, self.pending = text[:end].removesuffix("\x1a"), text[end:]
        whole = whole.lstrip("\r") if self._has_line_feeds else whole
        lines = with_line_feeds(whole, bool(self._has_line_feeds)).split("\n")
        return lines if lines[-1] else lines[:-1]


def read_lines(path: FilePath | None, encoding: str | None = None, limit: int | None = None) -> list[str]:
    """Return the lines of a text file, or the first `limit` of them, read as the commands read input."""
    lines: list[str] = []
    for batch in line_batches(path, encoding, held=True):
        lines += batch
        if limit is not None and len(lines) >= limit:
            break
    return lines[:limit]


def _idle(stream: Any) -> bool:
    try:
        return not select.select([stream], [], [], 0.005)[0]
    except (OSError, ValueError):  # it cannot be polled
        return bool(stream.isatty())
