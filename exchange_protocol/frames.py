"""The frames around orders and events: logins, notices, and cutting a byte stream into them."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from exchange_protocol.codes import PROTOCOL_VERSION, Kind, NoticeKind, Reason
from exchange_protocol.errors import Rejected, VenueUnavailable
from exchange_protocol.prices import Directory
from exchange_protocol.records import (
    ANSWER_PIECE,
    FRAME,
    LOGIN,
    MAGIC,
    NOTICE,
    TEXT,
    Records,
    codec,
)

_LOGIN, _NOTICE, _PIECE = codec(LOGIN), codec(NOTICE), codec(ANSWER_PIECE)
_TEXT = codec(TEXT, "kind", "symbol", "text", "request")
_FROM_NOTICE = bytes(range(128, 256))
_MARK_NOTICES = bytes.maketrans(_FROM_NOTICE, b"\xff" * 128)


class Login(NamedTuple):
    flags: int = 0
    session: int = 0
    epoch: int = 0
    next_report: int = 0
    account: bytes = b""
    version: int = PROTOCOL_VERSION

    def encode(self) -> bytes:
        return _LOGIN.pack(MAGIC, self.version, *self[:-1])


def read_login(data: bytes) -> Login | None:
    """The login that opens a connection, or None until it is whole. Garbage is refused at once."""
    if not MAGIC.startswith(data[: len(MAGIC)]):
        message = f"this port speaks the exchange's binary protocol, which starts with {MAGIC!r}"
        raise Rejected(Reason.BAD_FRAME, message)
    if len(data) < FRAME:
        return None
    _, version, flags, session, epoch, next_report, account = _LOGIN.unpack_from(data)
    if not 1 <= version <= PROTOCOL_VERSION:
        message = f"the venue speaks protocol versions 1 to {PROTOCOL_VERSION}, not {version}"
        raise Rejected(Reason.BAD_VERSION, message)
    return Login(flags, session, epoch, next_report, account.rstrip(b"\0"), version)


class Notice(NamedTuple):
    kind: int
    payload: bytes = b""
    reason: int = 0
    shard: int = 0
    request: int = 0
    epoch: int = 0
    next_report: int = 0
    missed: int = 0
    version: int = PROTOCOL_VERSION
    feed_port: int = 0
    depth_levels: int = 0
    shards: int = 0
    run: int = 0
    follows: int = 0

    @property
    def origin(self) -> int:
        """What to give as the epoch of the next login."""
        return self.run or self.epoch

    def replaces(self, origin: int) -> bool:
        """Whether the venue's history does not go on from the one that a client knew."""
        return origin not in (0, self.epoch, self.follows)

    def encode(self) -> bytes:
        length = len(self.payload)
        head = _NOTICE.pack(self.kind, self.reason, self.shard, length, *self[4:])
        return head + self.payload + bytes(-length % FRAME)

    def error(self) -> Rejected:
        return Rejected(Reason(self.reason), self.payload.decode(errors="replace"))


class Lineage(NamedTuple):
    """A venue's epoch, and the runs that its data folder has been through, this one last.

    A copy of the folder has the same epoch, but not the runs that came after it was made.
    """

    epoch: int
    runs: Sequence[int]

    def greet(self, welcome: Notice, login: Login, directory: Directory) -> Notice:
        """Raises `Rejected` if the client's version cannot express every instrument."""
        return welcome._replace(
            payload=directory.encode(login.version),
            version=login.version,
            epoch=self.epoch,
            run=self.runs[-1],
            follows=login.epoch if login.epoch in self.runs else 0,
        )


def text_frames(text: bytes, symbol: int, request: int) -> bytes:
    """A text id or a question, as the frames that lead up to its command. It has no zero byte."""
    size = TEXT["text"].itemsize
    parts = (text[start : start + size] for start in range(0, len(text), size))
    return b"".join(_TEXT.pack(Kind.TEXT, symbol, part, request) for part in parts)


def pieces(
    payload: bytes | memoryview, most: int, *head: int, reason: int = 0
) -> Iterator[Records]:
    """A message for a ring, in pieces of up to `most` frames after their ANSWER_PIECE."""
    for start in range(0, len(payload) or 1, most * FRAME):
        body = payload[start : start + most * FRAME]
        ends = start == 0, start + len(body) == len(payload)
        piece = bytearray(_PIECE.pack(*head, len(body), reason, *ends, b""))
        yield np.frombuffer(piece + body + bytes(-len(body) % FRAME), ANSWER_PIECE)


def error_notice(error: Rejected) -> bytes:
    return Notice(NoticeKind.ERROR, error.message.encode(), error.reason).encode()


class Splitter:
    """Cuts what a venue sends, split at any byte, into notices and runs of whole records."""

    def __init__(self) -> None:
        self._pieces: list[bytes] = []
        self._missing = 0
        self._greeted = False

    def feed(self, data: bytes) -> Iterator[Notice | bytes]:
        if self._pieces:
            self._pieces.append(data)
            self._missing -= len(data)
            if self._missing > 0:
                return
            data, self._pieces = b"".join(self._pieces), []
        if not self._greeted and data and data[0] not in (NoticeKind.WELCOME, NoticeKind.ERROR):
            raise VenueUnavailable("what answers at that address is not an exchange venue")
        self._greeted = self._greeted or bool(data)
        at, whole = 0, len(data) - len(data) % FRAME
        kinds = data[:whole:FRAME].translate(_MARK_NOTICES)
        needed = FRAME
        while at < whole:
            notice_at = kinds.find(255, at // FRAME) * FRAME
            if notice_at != at:
                end = whole if notice_at < 0 else notice_at
                yield data[at:end]
                at = end
                continue
            kind, reason, shard, length, *rest = _NOTICE.unpack_from(data, at)
            size = FRAME + length + -length % FRAME
            if at + size > whole:
                needed = size
                break
            yield Notice(kind, data[at + FRAME : at + FRAME + length], reason, shard, *rest)
            at += size
        if at < len(data):
            self._pieces, self._missing = [data[at:]], needed - (len(data) - at)
