"""Finds the messages in a stream of bytes, and passes over whatever is garbled."""

import re
from collections.abc import Callable

from exchange.bridges.fix.messages import Message

MAX_BODY = 16_384

_START = re.compile(rb"8=FIX[^\x01=]{0,8}\x019=(\d{1,12})\x01(?=35=)")
_START_SO_FAR = re.compile(
    rb"8(=(F(I(X[^\x01=]{0,8}(\x01(9(=(\d{1,12}(\x01(35?)?)?)?)?)?)?)?)?)?)?\Z"
)
_SEPARATOR = re.compile(rb"8=FIX[T.\dSP]*([^\x01=\w.][^\x01=]{0,4})9=")
_TRAILER = re.compile(rb"\x0110=(\d{3})\x01")
_TRAILER_BYTES = 7
_BETWEEN_MESSAGES = re.compile(rb"\x0110=\d{3}\x01(?=8=FIX)")


class TooLarge(Exception):
    """A message is longer than the venue will buffer."""


class Framer:
    """`on_frame` is given each frame that is read, with the cause if it is garbled.

    A `strict` one believes a BodyLength that is too long, and so loses what that takes in.
    """

    def __init__(
        self,
        on_frame: Callable[[bytes, str | None], None] = lambda frame, cause: None,
        strict: bool = False,
    ) -> None:
        self.buffer = bytearray()
        self._on_frame = on_frame
        self._strict = strict
        self._is_skipping = False  # the rest of something that has been reported

    def give_up(self) -> None:
        """No more will come, so a message that has begun is garbled."""
        if start := _START.match(self.buffer):
            self._skip_wrong_length(start.end(), int(start[1]), len(self.buffer))
        self._skip(len(self.buffer))

    def next_message(self) -> Message | None:
        """None if more bytes are needed. Raises `TooLarge`."""
        buffer = self.buffer
        while start := _START.search(buffer):
            header, length = start.end() - start.start(), int(start[1])
            self._skip(start.start())
            self._is_skipping = False
            end = header + min(length, MAX_BODY)
            if len(buffer) < end + _TRAILER_BYTES or length > MAX_BODY:
                # A BodyLength that is too long shows when the next message begins inside it.
                is_believed = self._strict and length <= MAX_BODY
                if not is_believed and (between := _BETWEEN_MESSAGES.search(buffer, header, end)):
                    self._skip_wrong_length(header, length, between.end())
                    continue
                if len(buffer) < end + _TRAILER_BYTES:
                    return None
                raise TooLarge(f"a message's body has at most {MAX_BODY:,} bytes")
            if not (trailer := _TRAILER.match(buffer, end - 1)):
                self._skip_wrong_length(header, length, end if self._strict else header)
                continue
            frame, stated = bytes(buffer[: trailer.end()]), int(trailer[1])
            del buffer[: len(frame)]
            if (checksum := sum(frame[:end]) % 256) == stated:
                self._on_frame(frame, None)
                return Message(frame[:end])
            self._on_frame(frame, f"CheckSum is {stated:03}, but should be {checksum:03}")
        so_far = _START_SO_FAR.search(buffer)
        self._skip(so_far.start() if so_far else len(buffer))
        return None

    def _skip_wrong_length(self, header: int, length: int, count: int) -> None:
        trailer = _TRAILER.search(self.buffer, header - 1, header + MAX_BODY)
        cause = f"BodyLength is {length}, but no CheckSum of three digits follows that many bytes"
        if trailer:
            cause = f"BodyLength is {length}, but should be {trailer.start() + 1 - header}"
        self._on_frame(bytes(self.buffer[: trailer.end() if trailer else header + length]), cause)
        self._is_skipping = True
        del self.buffer[:count]

    def _skip(self, count: int) -> None:
        skipped = bytes(self.buffer[:count])
        del self.buffer[:count]
        if self._is_skipping:
            skipped = b"".join(skipped.partition(b"8=FIX")[1:])
        if skipped.strip():
            self._is_skipping = True
            cause = "a message must start with BeginString(8), BodyLength(9) and MsgType(35)"
            if found := _SEPARATOR.search(skipped):
                cause = f"fields must end with SOH (byte 1), not {found[1].decode('latin-1')!a}"
            self._on_frame(skipped, cause)
