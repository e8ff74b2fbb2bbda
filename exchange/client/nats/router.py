"""What presents several venues to a client as one, with no I/O. It outlives each connection.

An upstream is the session with one venue. Its symbols and shards are numbered after those of the
upstreams before it. One that breaks is resumed without disturbing the others.
"""

import abc
import secrets
import time
from collections.abc import Sequence
from typing import Generic, TypeVar

import numpy as np

from exchange.client.nats.market import Listing, some_of
from exchange_protocol.codes import Kind, NoticeKind, Reason
from exchange_protocol.errors import Rejected
from exchange_protocol.frames import Notice, Splitter, error_notice
from exchange_protocol.prices import Directory
from exchange_protocol.records import FRAME

# A venue that is back within this time, as after a restart of its bridge, was not down.
GRACE_S = 2.0
LEADING = bytes([Kind.INSTRUCTIONS, Kind.LEG, Kind.TEXT])  # these go as one with what they lead to


class Upstream(abc.ABC):
    def __init__(self, listing: Listing, first_symbol: int, first_shard: int) -> None:
        self.listing = listing
        self.first_symbol = first_symbol
        self.first_shard = first_shard
        self.outgoing = bytearray()
        self.origin = 0  # the venue's history, as its last welcome named it
        self.is_wanted = self.is_ready = self.is_down = self.has_changed = False
        self.final_notice: Rejected | None = None
        self._payload = listing.placed().encode()
        self._splitter = Splitter()
        self._down_from = 0.0

    @abc.abstractmethod
    def login(self) -> bytes: ...

    @abc.abstractmethod
    def read_welcome(self, welcome: Notice) -> None: ...

    @abc.abstractmethod
    def read(self, piece: Notice | bytes) -> None: ...

    @abc.abstractmethod
    def give_up(self) -> None:
        """The venue is down: answer for it."""

    @property
    def is_overdue(self) -> bool:
        return not self.is_down and time.monotonic() >= self._down_from

    def begin(self) -> None:
        """The client has a new connection."""
        self.is_wanted = self.is_ready = self.is_down = False
        self._down_from = self._down_from and time.monotonic() + GRACE_S

    def connect(self) -> None:
        self.final_notice, self._splitter = None, Splitter()
        self.outgoing[:] = self.login()

    def receive(self, data: bytes) -> None:
        for piece in self._splitter.feed(data):
            if self.has_changed:
                return
            if isinstance(piece, bytes) or piece.kind == NoticeKind.ANSWER:
                self.read(piece)
            elif piece.kind == NoticeKind.ERROR:
                self.final_notice = piece.error()
            elif piece.payload != self._payload or piece.shards not in (0, self.listing.shards):
                self.has_changed = True
            else:
                self.read_welcome(piece)

    def disconnect(self, may_have_arrived: int) -> None:
        if self.is_ready:
            self.excuse()
        self.is_ready = False
        self.outgoing.clear()

    def excuse(self, seconds: float | None = None) -> None:
        """Its absence until now does not count against it, nor for `seconds` more."""
        self._down_from = max(self._down_from, time.monotonic() + (seconds or GRACE_S))

    def declare_down(self) -> None:
        self.is_down = True
        self.give_up()

    def error(self) -> Rejected:
        why = f" ({self.final_notice})" if self.final_notice else ""
        symbols = some_of(self.listing.symbols)
        return Rejected(Reason.VENUE_DOWN, f"the venue that owns {symbols} is down{why}")


SomeUpstream = TypeVar("SomeUpstream", bound=Upstream)


class Router(abc.ABC, Generic[SomeUpstream]):
    login_bytes: int

    def __init__(self, listings: Sequence[Listing]) -> None:
        self.upstreams: list[SomeUpstream] = []
        self.outgoing = bytearray()  # to the client
        self.has_ended = False
        self.login = b""
        self._partial = b""
        symbols = shards = 0
        for listing in sorted(listings, key=lambda each: each.symbols[0]):
            self.upstreams.append(self.make_upstream(listing, symbols, shards))
            symbols, shards = symbols + len(listing.instruments), shards + listing.shards
        parts = [
            upstream.listing.placed(upstream.first_symbol, upstream.first_shard)
            for upstream in self.upstreams
        ]
        self.upstream_of = np.repeat(np.arange(len(parts)), [len(part) for part in parts])
        self.welcome = Notice(
            NoticeKind.WELCOME,
            Directory(each for part in parts for each in part).encode(),
            epoch=secrets.randbits(52) | 1,
            depth_levels=min(each.depth_levels for each in listings),
            shards=shards,
        )

    @abc.abstractmethod
    def make_upstream(
        self, listing: Listing, first_symbol: int, first_shard: int
    ) -> SomeUpstream: ...

    @abc.abstractmethod
    def log_in(self) -> None: ...

    @abc.abstractmethod
    def route(self, frames: bytes) -> None: ...

    @abc.abstractmethod
    def review(self) -> None:
        """Called after anything has happened."""

    @property
    def is_stale(self) -> bool:
        """A venue came back with other instruments or shards, so the numbering no longer holds."""
        return any(upstream.has_changed for upstream in self.upstreams)

    def begin(self) -> None:
        self.outgoing.clear()
        self.has_ended, self.login, self._partial = False, b"", b""
        for upstream in self.upstreams:
            upstream.begin()

    def receive(self, data: bytes) -> None:
        data = self._partial + data
        if not self.login and len(data) >= self.login_bytes:
            self.login, data = data[: self.login_bytes], data[self.login_bytes :]
            self.log_in()
        whole = len(data) - len(data) % FRAME if self.login else 0
        while whole and data[whole - FRAME] in LEADING:
            whole -= FRAME
        self._partial = data[whole:]
        if whole:
            self.route(data[:whole])

    def end(self, error: Rejected | None = None) -> None:
        if error and not self.has_ended:
            self.outgoing += error_notice(error)
        self.has_ended = True
