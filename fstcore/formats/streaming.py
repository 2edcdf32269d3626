"""Reading a large text file a chunk at a time, from a file or a pipe, gzipped or not."""

import codecs
import gzip
import zlib
from collections.abc import Iterator
from typing import IO, Any

import numpy as np

from fstcore.errors import FormatError
from fstcore.formats.files import GZIP_MAGIC, detect_encoding, undecodable, unpacked
from fstcore.limits import MAX_LINE_LENGTH

_CHUNK = 1 << 20


class PeekedFile:
    """A file whose start has been looked at. All of it can still be read once, even if it is a pipe."""

    def __init__(self, file: IO[bytes], path: object) -> None:
        self._file, self._path, self._unread = file, path, file.read(_CHUNK)
        self._is_packed = self._unread.startswith(GZIP_MAGIC)
        #: The first bytes of the content.
        self.head = self._unread
        if self._is_packed:
            self.head = zlib.decompressobj(31).decompress(self.head, _CHUNK)

    def read(self, size: int) -> bytes:
        """Return the next bytes as they are stored."""
        data, self._unread = self._unread[:size], self._unread[size:]
        return data or self._file.read(size)

    def whole(self) -> bytes:
        return unpacked(self._unread + self._file.read(), self._path)

    def text_head(self, encoding: str | None) -> bytes:
        """Return `head` as UTF-8 with line feeds, leaving out what cannot be decoded."""
        name = detect_encoding(self.head, encoding)
        head = self.head if name == "utf-8" else self.head.decode(name, "ignore").encode(errors="ignore")
        return head if b"\n" in head else head.replace(b"\r", b"\n")

    def text_chunks(self, encoding: str | None) -> Iterator[bytes]:
        """Yield the content as UTF-8, in chunks of whole lines. A carriage return may precede a line feed."""
        stream: Any = self
        stream = gzip.GzipFile(fileobj=stream, mode="rb") if self._is_packed else stream
        name, ends_in_returns = detect_encoding(self.head, encoding), b"\n" not in self.head
        decoder, pending, lines = codecs.getincrementaldecoder(name)(), b"", 0
        while True:
            data = stream.read(_CHUNK)
            is_last = not data
            if name != "utf-8" or not data.isascii() or decoder.getstate()[0]:
                try:
                    data = decoder.decode(data, is_last).encode()
                except UnicodeDecodeError as error:
                    raise undecodable(self._path, error, lines) from None
            if is_last:
                yield (pending + data).removesuffix(b"\x1a")  # the end-of-file mark of old Windows tools
                return
            data = pending + (data.replace(b"\r", b"\n") if ends_in_returns else data)
            end = data.rfind(b"\n") + 1
            pending, lines = data[end:], lines + int(np.count_nonzero(np.frombuffer(data, np.uint8) == 10))
            if len(pending) > MAX_LINE_LENGTH:
                raise FormatError(
                    self._path, f"the line is past the limit of {MAX_LINE_LENGTH} bytes", lines + 1
                )
            yield data[:end]
