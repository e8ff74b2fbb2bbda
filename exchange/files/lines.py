"""The lines of a user's file or pipe, as they arrive, in bounded memory, and messages on them."""

import codecs
import io
import sys
from collections.abc import Iterator
from typing import IO, cast

from exchange.files.text import DAMAGED_GZIP, open_text
from exchange_protocol.errors import BadInput

LONGEST_LINE = 16_384  # characters
BLOCK = 1 << 16  # bytes

_CONTROLS = [chr(code) for code in range(0x20) if chr(code) not in "\t\n\v\f\r\x1a"]
_INVISIBLE = "\ufeff\u200b\x1a"  # marks left by joining files or pasting, and DOS's end of file
_NOT_TEXT = "this is not text: save it as CSV or plain text, or unpack it"


def bad_line(name: str, line: int, cause: str) -> BadInput:
    return BadInput(f"{name}, line {line}: {cause}")


def warn(message: str) -> None:
    """A command's note to its user, on standard error."""
    print(f"exchange: {message}", file=sys.stderr, flush=True)


def quoted(text: str) -> str:
    """A user's text, short and printable enough for a message."""
    return repr(text if len(text) <= 40 else text[:40] + "...")


def _is_binary(text: str) -> bool:
    return any(each in text for each in _CONTROLS)  # on a block, far quicker than a pattern


def _decoded(raw: IO[bytes]) -> Iterator[str]:
    text = open_text(raw)
    decoder = codecs.getincrementaldecoder(text.encoding)(errors="replace")
    newlines = io.IncrementalNewlineDecoder(decoder, translate=True)
    stream = cast(io.BufferedReader, text.detach())  # the caller closes `raw`
    while data := stream.read1(BLOCK):
        yield newlines.decode(data)
    yield newlines.decode(b"", final=True) + "\n"


def read_lines(raw: IO[bytes], name: str) -> Iterator[list[str]]:
    """Whole lines, as many at a time as have arrived. Those before a fault are not lost."""
    count, rest = 0, ""
    try:
        for text in _decoded(raw):
            for mark in _INVISIBLE:
                text = text.replace(mark, "")
            lines = (rest + text).split("\n")
            if _is_binary(text) or max(map(len, lines)) > LONGEST_LINE:
                for index, line in enumerate(lines):
                    if (binary := _is_binary(line)) or len(line) > LONGEST_LINE:
                        yield lines[:index]
                        too_long = f"the line is longer than {LONGEST_LINE:,} characters"
                        raise bad_line(name, count + index + 1, _NOT_TEXT if binary else too_long)
            rest = lines.pop()
            count += len(lines)
            yield lines
    except DAMAGED_GZIP:
        raise bad_line(name, count + 1, "the gzip data is cut short or damaged") from None
