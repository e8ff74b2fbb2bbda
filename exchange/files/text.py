"""Users' text files, as editors and spreadsheets really save them."""

import codecs
import gzip
import io
import zlib
from typing import IO, Any, cast

DAMAGED_GZIP = (EOFError, gzip.BadGzipFile, zlib.error)  # what reading may raise

_MARKS = [  # UTF-32 first: its little-endian mark starts with UTF-16's
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]


def _encoding(start: bytes) -> str:
    for mark, encoding in _MARKS:
        if start.startswith(mark):
            return encoding
    if start[1:2] == b"\0":
        return "utf-16-le"
    return "utf-16-be" if start[:1] == b"\0" else "utf-8-sig"


class _Rejoined(io.RawIOBase):
    """A stream with the bytes that were taken from its start put back."""

    def __init__(self, start: bytes, rest: io.BufferedReader) -> None:
        self._start = start
        self._rest = rest

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        data = self._start[: len(buffer)] or self._rest.read1(len(buffer))
        self._start = self._start[len(buffer) :]
        buffer[: len(data)] = data
        return len(data)


def _with_start(stream: io.BufferedReader) -> tuple[bytes, io.BufferedReader]:
    start = stream.peek(4)
    if 0 < len(start) < 4:  # a pipe may deliver a mark in pieces
        start = stream.read(4)
        stream = io.BufferedReader(_Rejoined(start, stream))
    return start, stream


def open_text(raw: IO[bytes]) -> io.TextIOWrapper:
    """Read a stream as text: gzipped or not, UTF-8, 16 or 32, with any line ends.

    A byte that is not valid becomes U+FFFD. That is harmless in a comment or a title saved in an
    old code page, and readers refuse it where it matters.
    """
    stream = cast(io.BufferedReader, raw if hasattr(raw, "peek") else io.BufferedReader(raw))
    start, stream = _with_start(stream)
    if start.startswith(b"\x1f\x8b"):
        start, stream = _with_start(cast(io.BufferedReader, gzip.GzipFile(fileobj=stream)))
    return io.TextIOWrapper(stream, _encoding(start), errors="replace")
