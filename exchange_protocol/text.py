"""Users' text files, as editors and spreadsheets really save them."""

import codecs
import gzip
import io
from typing import IO, cast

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


def open_text(raw: IO[bytes]) -> io.TextIOWrapper:
    """Read a stream as text: gzipped or not, UTF-8, 16 or 32, with any line ends.

    A byte that is not valid becomes U+FFFD. That is harmless in a comment or a title saved in an
    old code page, and readers refuse it where it matters.
    """
    stream = cast(io.BufferedReader, raw if hasattr(raw, "peek") else io.BufferedReader(raw))
    if stream.peek(2).startswith(b"\x1f\x8b"):
        stream = cast(io.BufferedReader, gzip.GzipFile(fileobj=stream))
    return io.TextIOWrapper(stream, _encoding(stream.peek(4)), errors="replace")
