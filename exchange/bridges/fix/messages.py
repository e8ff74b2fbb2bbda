"""A message's fields, read and written.

simplefix's parser takes `3_8` for a tag and any byte for the end of raw data, so it is not used.
Values are read as Latin-1, so whatever bytes a client puts in an id come back unchanged.
"""

import re
from collections.abc import Container, Iterable
from datetime import UTC, datetime
from decimal import Decimal
from typing import NamedTuple, TypeAlias

from simplefix.data import RAW_DATA

from exchange.bridges.fix.tags import BusinessFault, Fault, Tag

MAX_VALUE = 128
MAX_TEXT = 300
MAX_NUMBER = 2**31 - 1

Field: TypeAlias = tuple[int, str | int | Decimal | None]  # None leaves the field out
Route: TypeAlias = dict[int, str]  # the header fields that lead an answer back to who asked

WHOLE = re.compile(r"-?[0-9]+")
DECIMAL = re.compile(r"-?([0-9]+\.?[0-9]*|\.[0-9]+)")
_TAG = re.compile(r"0|-?[1-9][0-9]{0,8}")
_LENGTH = re.compile(r"[0-9]{1,18}")
_TIME = re.compile(r"(\d{4})(\d\d)(\d\d)-(\d\d):(\d\d):([0-5]\d|60)(\.\d{1,12})?", re.ASCII)
LENGTH_TAGS: dict[int, int] = {data: length for length, data in RAW_DATA if data != length}
_OPPOSITES = (
    (Tag.SenderSubID, Tag.TargetSubID),
    (Tag.SenderLocationID, Tag.TargetLocationID),
    (Tag.OnBehalfOfCompID, Tag.DeliverToCompID),
    (Tag.OnBehalfOfSubID, Tag.DeliverToSubID),
    (Tag.OnBehalfOfLocationID, Tag.DeliverToLocationID),
)
_REVERSED = {*_OPPOSITES, *((back, forth) for forth, back in _OPPOSITES)}
# The fields by which business messages are known. One's own id comes before any that it cites.
_ID_TAGS = (
    *(571, 568, 664, 859, 755, 70, 17, 66, 548, 513, 721, 710, 693, 649, 117, 131, 644, 11, 584),
    *(23, 2, 262, 320, 324, 335, 777, 791, 833, 894, 902, 909, 923, 933, 390, 391, 164, 148),
)


class Address(NamedTuple):
    """A session's BeginString and its two CompIDs."""

    version: str
    venue: str
    client: str


class Invalid(Exception):
    """A message breaks the rules of FIX, and earns a session-level Reject."""

    def __init__(self, fault: Fault, tag: int | None, complaint: str) -> None:
        name = f"{Tag(tag).name}({tag})" if tag and tag in Tag._value2member_map_ else f"tag {tag}"
        super().__init__(complaint if tag is None else f"{name} {complaint}")
        self.fault = fault
        self.tag = tag


class NotServed(Exception):
    """A well-formed message that has no refusal of its own, and earns a BusinessMessageReject."""

    def __init__(self, fault: BusinessFault, complaint: str) -> None:
        super().__init__(complaint)
        self.fault = fault


class Message:
    """Its readers raise `Invalid`. Fields that no one reads are checked only for a `defect`."""

    def __init__(self, frame: bytes) -> None:
        """`frame` ends with the delimiter before the CheckSum."""
        self.defect: Invalid | None = None
        self.fields: list[tuple[int, str]] = []
        self.arrived: float | None = None  # if it then had to wait for its turn
        self._values: dict[int, list[str]] = {}
        text, start = frame.decode("latin-1"), 0
        while start < len(text):
            start = self._read_field(text, start) + 1
        self.type = self._values[Tag.MsgType][0][:MAX_VALUE]

    def _read_field(self, text: str, start: int) -> int:
        """Returns where it ends."""
        end = text.index("\x01", start)
        name, equals, value = text[start:end].partition("=")
        if not equals:
            self._note(Fault.STRAY_DELIMITER, self.fields[-1][0], "is followed by no tag=value")
            return end
        if not _TAG.fullmatch(name):
            self._note(Fault.INVALID_TAG, None, "a field is not of the form tag=value")
            return end
        tag = int(name)
        if tag in LENGTH_TAGS and (lengths := self._values.get(LENGTH_TAGS[tag])):  # raw data
            start = end - len(value)
            size = int(lengths[-1]) if _LENGTH.fullmatch(lengths[-1]) else -1
            if size >= 0 and text.startswith("\x01", start + size):
                end, value = start + size, text[start : start + size]
            else:
                self._note(Fault.INVALID_TAG, tag, f"does not end where {LENGTH_TAGS[tag]} says")
        if tag <= 0 or tag == Tag.CheckSum:
            self._note(Fault.INVALID_TAG, tag, "cannot be in a message's body")
        elif not value:
            self._note(Fault.EMPTY, tag, "has no value")
        elif tag in (Tag.BodyLength, Tag.MsgType) and tag in self._values:
            self._note(Fault.REPEATED, tag, "appears more than once")
        self.fields.append((tag, value))
        self._values.setdefault(tag, []).append(value)
        return end

    def _note(self, fault: Fault, tag: int | None, complaint: str) -> None:
        self.defect = self.defect or Invalid(fault, tag, complaint)

    @property
    def return_route(self) -> Route:
        found = ((back, self._first(tag)) for tag, back in _REVERSED if tag in self._values)
        return {int(tag): value for tag, value in sorted(found) if value}

    @property
    def business_id(self) -> str | None:
        return next(filter(None, map(self._first, _ID_TAGS)), None)

    def _first(self, tag: int) -> str:
        """For a field that is only sent back, and so must not be a cause to refuse."""
        return self._values.get(tag, [""])[0][:MAX_VALUE]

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
        if not WHOLE.fullmatch(value := self.text(tag)):
            raise Invalid(Fault.BAD_FORMAT, tag, "must be a whole number")
        if not low <= int(value) <= high:
            raise Invalid(Fault.OUT_OF_RANGE, tag, f"must be from {low} to {high}")
        return int(value)

    def decimal(self, tag: Tag) -> Decimal:
        if not DECIMAL.fullmatch(value := self.text(tag)):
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


def timestamp(seconds: float) -> str:
    return datetime.fromtimestamp(seconds, UTC).strftime("%Y%m%d-%H:%M:%S.%f")[:-3]


def encode_fields(fields: Iterable[Field]) -> bytes:
    def text(value: str | int | Decimal) -> str:
        plain = f"{value:f}" if isinstance(value, Decimal) else str(value)
        return plain[:MAX_TEXT].replace("\x01", " ")

    joined = "".join(f"{tag:d}={text(value)}\x01" for tag, value in fields if value is not None)
    return joined.encode("latin-1", "replace")


def encode(
    kind: str, address: Address, number: int, now: str, body: bytes, first_sent: str | None = None
) -> bytes:
    """A whole message round an encoded route and body. `first_sent` makes a possible duplicate."""
    header: list[Field] = [
        (Tag.MsgType, kind),
        (Tag.SenderCompID, address.venue),
        (Tag.TargetCompID, address.client),
        (Tag.MsgSeqNum, number),
        (Tag.PossDupFlag, first_sent and "Y"),
        (Tag.SendingTime, now),
        (Tag.OrigSendingTime, first_sent),
    ]
    fields = encode_fields(header) + body
    frame = b"8=%b\x019=%d\x01%b" % (address.version.encode("latin-1"), len(fields), fields)
    return b"%b10=%03d\x01" % (frame, sum(frame) % 256)


def with_wrong_checksum(frame: bytes) -> bytes:
    return b"%b%03d\x01" % (frame[:-4], (int(frame[-4:-1]) + 1) % 256)
