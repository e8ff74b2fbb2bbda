"""Bytes to messages and back.

simplefix splits and joins fields, but trusts its input, so the frame is checked here first.
Values are read as Latin-1, so whatever bytes a client puts in an id come back unchanged.
"""

import re
from collections.abc import Container, Iterable
from datetime import UTC, datetime
from decimal import Decimal
from typing import TypeAlias

import simplefix

from exchange.bridges.fix.tags import Fault, Tag

VERSION = "FIX.4.4"
VENUE = "EXCHANGE"
MAX_BODY = 16_384
MAX_VALUE = 128
MAX_TEXT = 300
MAX_NUMBER = 2**31 - 1

Field: TypeAlias = tuple[Tag, str | int | Decimal | None]  # None leaves the field out

_START = re.compile(rb"8=FIX[^\x01=]{0,8}\x019=(\d{1,12})\x01(?=35=)")
_START_BYTES = 32  # no match of _START needs more
_TRAILER = re.compile(rb"\x0110=(\d{3})\x01")
_TRAILER_BYTES = 7
_BETWEEN_MESSAGES = re.compile(rb"\x0110=\d{3}\x01(?=8=FIX)")
_WHOLE = re.compile(r"-?[0-9]+")
_DECIMAL = re.compile(r"-?([0-9]+\.?[0-9]*|\.[0-9]+)")
_TIME = re.compile(r"(\d{4})(\d\d)(\d\d)-(\d\d):(\d\d):([0-5]\d|60)(\.\d{1,12})?", re.ASCII)


class Invalid(Exception):
    """A message breaks the rules of FIX, and earns a session-level Reject."""

    def __init__(self, fault: Fault, tag: int | None, complaint: str) -> None:
        name = f"{tag.name}({tag})" if isinstance(tag, Tag) else f"tag {tag}"
        super().__init__(complaint if tag is None else f"{name} {complaint}")
        self.fault = fault
        self.tag = tag


class TooLarge(Exception):
    """A message is longer than the venue will buffer."""


class Message:
    """Its readers raise `Invalid`. Fields that no one reads are not checked."""

    def __init__(self, frame: bytes) -> None:
        self.defect: Invalid | None = None
        self._values: dict[int, list[str]] = {}
        parser = simplefix.FixParser(allow_empty_values=True)
        parser.append_buffer(frame)
        try:
            parsed = parser.get_message()
        except simplefix.errors.ParsingError:
            parsed = None
        if parsed is None or parser.get_buffer():
            self.defect = Invalid(Fault.INVALID_TAG, None, "a field is not of the form tag=value")
        for raw_tag, value in parser.pairs if parsed is None else parsed.pairs:
            tag = int(raw_tag)
            self._values.setdefault(tag, []).append(value.decode("latin-1"))
            if not 0 < tag <= MAX_NUMBER:
                self.defect = Invalid(Fault.INVALID_TAG, None, "a tag number is out of range")
            elif not value:
                self.defect = Invalid(Fault.EMPTY, tag, "has no value")
        self.type = self._values[Tag.MsgType][0][:MAX_VALUE]

    def __contains__(self, tag: Tag) -> bool:
        return tag in self._values

    def text(self, tag: Tag) -> str:
        values = self._all(tag)
        if len(values) > 1:
            raise Invalid(Fault.REPEATED, tag, "appears more than once")
        return values[0]

    def optional(self, tag: Tag) -> str | None:
        return self.text(tag) if tag in self else None

    def choice(self, tag: Tag, allowed: Container[str]) -> str:
        if (value := self.text(tag)) not in allowed:
            raise Invalid(Fault.OUT_OF_RANGE, tag, f"cannot be {value!a} here")
        return value

    def flag(self, tag: Tag) -> bool:
        return tag in self and self.choice(tag, ("Y", "N")) == "Y"

    def whole(self, tag: Tag, low: int = 0, high: int = MAX_NUMBER) -> int:
        if not _WHOLE.fullmatch(value := self.text(tag)):
            raise Invalid(Fault.BAD_FORMAT, tag, "must be a whole number")
        if not low <= int(value) <= high:
            raise Invalid(Fault.OUT_OF_RANGE, tag, f"must be from {low} to {high}")
        return int(value)

    def decimal(self, tag: Tag) -> Decimal:
        if not _DECIMAL.fullmatch(value := self.text(tag)):
            raise Invalid(Fault.BAD_FORMAT, tag, "must be a plain number, such as 150.25")
        return Decimal(value)

    def optional_decimal(self, tag: Tag) -> Decimal | None:
        return self.decimal(tag) if tag in self else None

    def time(self, tag: Tag) -> float:
        """In seconds since 1970."""
        if found := _TIME.fullmatch(self.text(tag)):
            year, month, day, hour, minute, second = map(int, found.groups()[:6])
            try:
                start = datetime(year, month, day, hour, minute, tzinfo=UTC)
                return start.timestamp() + second + float(found[7] or 0)
            except ValueError:
                pass
        raise Invalid(Fault.BAD_FORMAT, tag, "must be a UTC time, as YYYYMMDD-HH:MM:SS.sss")

    def group(self, count: Tag, member: Tag) -> list[str]:
        """One field of each entry in a repeating group."""
        stated, values = self.whole(count, 1), self._all(member)
        if stated != len(values):
            raise Invalid(Fault.GROUP_COUNT, count, f"is {stated}, but {len(values)} follow")
        return values

    def _all(self, tag: Tag) -> list[str]:
        if tag not in self:
            raise Invalid(Fault.MISSING, tag, "is missing")
        values = self._values[tag]
        if not all(values):
            raise Invalid(Fault.EMPTY, tag, "has no value")
        if max(map(len, values)) > MAX_VALUE:
            raise Invalid(Fault.OUT_OF_RANGE, tag, f"has more than {MAX_VALUE} bytes")
        return values


class Framer:
    """Finds the messages in a stream, and passes over whatever is garbled."""

    def __init__(self) -> None:
        self.buffer = bytearray()

    def next_message(self) -> Message | None:
        """None if more bytes are needed. Raises `TooLarge`."""
        buffer = self.buffer
        while start := _START.search(buffer):
            header, length = start.end() - start.start(), int(start[1])
            del buffer[: start.start()]
            end = header + min(length, MAX_BODY)
            if len(buffer) < end + _TRAILER_BYTES or length > MAX_BODY:
                # A BodyLength that is too long shows when the next message begins inside it.
                if between := _BETWEEN_MESSAGES.search(buffer, header, end):
                    del buffer[: between.end()]
                    continue
                if len(buffer) < end + _TRAILER_BYTES:
                    return None
                raise TooLarge(f"a message's body has at most {MAX_BODY:,} bytes")
            if not (trailer := _TRAILER.match(buffer, end - 1)):
                del buffer[:header]
                continue
            frame, checksum = bytes(buffer[: trailer.end()]), int(trailer[1])
            del buffer[: len(frame)]
            if sum(frame[:end]) % 256 == checksum:
                return Message(frame)
        del buffer[:-_START_BYTES]
        return None


def timestamp(seconds: float) -> str:
    return datetime.fromtimestamp(seconds, UTC).strftime("%Y%m%d-%H:%M:%S.%f")[:-3]


def _append(message: simplefix.FixMessage, fields: Iterable[Field]) -> None:
    for tag, value in fields:
        if value is not None:
            text = f"{value:f}" if isinstance(value, Decimal) else str(value)
            safe = text[:MAX_TEXT].replace("\x01", " ").encode("latin-1", "replace")
            message.append_pair(b"%d" % tag, safe)


def encode_fields(fields: Iterable[Field]) -> bytes:
    message = simplefix.FixMessage()
    _append(message, fields)
    return bytes(message.encode(raw=True))


def encode(
    kind: str, target: str, number: int, now: str, body: bytes, first_sent: str | None = None
) -> bytes:
    """A whole message round an encoded body. With `first_sent` it is a possible duplicate."""
    header: list[Field] = [
        (Tag.MsgType, kind),
        (Tag.SenderCompID, VENUE),
        (Tag.TargetCompID, target),
        (Tag.MsgSeqNum, number),
        (Tag.PossDupFlag, first_sent and "Y"),
        (Tag.SendingTime, now),
        (Tag.OrigSendingTime, first_sent),
    ]
    fields = encode_fields(header) + body
    frame = b"8=%b\x019=%d\x01%b" % (VERSION.encode(), len(fields), fields)
    return b"%b10=%03d\x01" % (frame, sum(frame) % 256)
