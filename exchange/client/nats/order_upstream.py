"""An account's session with one venue of a market.

After a break it does as `Session` does: it resumes the reports, sends a SYNC, and takes a command
that has no outcome by then to be unapplied. Symbol numbers in here are the venue's own.
"""

import time
from typing import Protocol

import numpy as np

from exchange.client import commands
from exchange.client.nats.market import Listing
from exchange.client.nats.router import LEADING, Upstream
from exchange.client.tracker import LAST, OWN
from exchange_protocol.codes import ALL_SYMBOLS, Kind, NoticeKind, Reason, ReportKind
from exchange_protocol.frames import Login, Notice
from exchange_protocol.records import (
    COMMAND,
    CONTROL,
    COUNT_ROW,
    DEPTH_ROW,
    FRAME,
    ORDER_ROW,
    POSITION_ROW,
    REPORT,
    Records,
)

SETTLE_EVERY = 16_384  # commands or reports
MOST_UNKNOWN = 2**17
_QUERY = int(Kind.ORDERS)
_ROWS: dict[int, np.dtype[np.void]] = {
    Kind.ORDERS: ORDER_ROW,
    Kind.ORDER: ORDER_ROW,  # TERMS among these have their symbol in the same place
    Kind.ORDER_PAGE: ORDER_ROW,
    Kind.ORDER_COUNTS: COUNT_ROW,
    Kind.BALANCE: POSITION_ROW,
    Kind.DEPTH: DEPTH_ROW,
    Kind.POSITIONS: POSITION_ROW,
}
_IS_LAST = ~np.isin(np.arange(256), list(LEADING))  # by kind: it ends a command or a query


class Owner(Protocol):
    login: bytes
    credentials: Login
    is_welcomed: bool

    def report(self, reports: bytes) -> None: ...
    def answer(self, upstream: "OrderUpstream", kind: int, answer: Notice) -> None: ...
    def note_gap(self, missed: int) -> None: ...


def editable(data: bytes | bytearray, record: np.dtype[np.void] = COMMAND) -> Records:
    return np.frombuffer(bytearray(data), record)


def _without_leading(frames: Records) -> Records:
    return frames.compress(_IS_LAST.take(frames["kind"]))


def refusals(frames: Records, reason: Reason) -> Records:
    frames = _without_leading(frames)
    reports = np.zeros(len(frames), REPORT)
    for name in ("side", "symbol", "quantity", "client_order_id", "price", "request"):
        reports[name] = frames[name]
    reports["kind"], reports["reason"] = ReportKind.REJECTED, reason
    reports["flags"], reports["time_ns"] = OWN | LAST, time.time_ns()
    return reports


def tag_of(frame: bytes) -> int:
    return int(np.frombuffer(frame, CONTROL if frame[0] == Kind.CONTROL else COMMAND)["request"][0])


class OrderUpstream(Upstream):
    def __init__(self, owner: Owner, listing: Listing, first_symbol: int, first_shard: int) -> None:
        super().__init__(listing, first_symbol, first_shard)
        self._owner = owner
        self._next_report = 0
        self._written = 0  # bytes, on this tunnel
        self._held = bytearray()  # frames that have not reached the venue
        # Commands that may have. The gateway overwrites two fields, so here `time_ns` is the end of
        # the command in its tunnel, and `account` counts the shards that have finished with it.
        self._sent = bytearray()
        self._ended = bytearray()  # tags that are still to be counted in `_sent`
        self._unknown = np.zeros(0, np.uint64)  # sorted tags that must never be sent again
        self._queries: dict[int, tuple[bytes, set[int]]] = {}  # with the shards that have answered
        self._barrier: set[int] = set()

    def begin(self) -> None:
        super().begin()
        self._held.clear()  # the client sends again what it still wants
        self._queries.clear()

    def login(self) -> bytes:
        login = self._owner.credentials._replace(epoch=self.origin, next_report=self._next_report)
        self._written = 2 * FRAME
        return login.encode() + self._owner.login[FRAME:]

    def send(self, frames: Records) -> None:
        if len(self._unknown) and frames["request"].min() <= self._unknown[-1]:
            again = np.isin(frames["request"], self._unknown) & (frames["kind"] < _QUERY)
            self._declare_unknown(frames.compress(again))
            frames = frames.compress(~again)
        if self.is_ready:
            self._forward(frames)
        elif self.is_down:
            self._refuse(frames)
        else:
            self._held += frames.tobytes()

    def read_welcome(self, welcome: Notice) -> None:
        replaced = welcome.replaces(self.origin)
        if replaced or welcome.missed:
            self._declare_unknown(self._take_unfinished())
            self._owner.note_gap(-1 if replaced else welcome.missed)
        self.origin, self._next_report = welcome.origin, welcome.next_report
        if self._sent:
            self._barrier = set(range(welcome.shards))
            self._write(commands.general(Kind.SYNC, None))
        else:
            self._resume()

    def read(self, piece: Notice | bytes) -> None:
        if isinstance(piece, bytes):
            reports = editable(piece, REPORT)
            self._next_report += len(reports)
            self._ended += reports["request"][reports["flags"] & LAST != 0].tobytes()
            self._report(reports)
            if len(self._ended) > SETTLE_EVERY * 8:
                self._settle()
        elif piece.request in self._queries:
            self._read_answer(piece)
        elif piece.request and piece.reason:  # an order whose text id was refused has no report
            self._ended += np.uint64(piece.request).tobytes()
            self._owner.answer(self, Kind.NEW, piece)
        elif not (piece.request or self.is_ready):
            self._barrier.discard(piece.shard)
            if not self._barrier:
                self._resume()

    def disconnect(self, may_have_arrived: int) -> None:
        super().disconnect(may_have_arrived)
        sent = self._take_unfinished()
        arrived = sent["time_ns"] <= may_have_arrived
        sent["time_ns"] = 0
        self._sent += sent.compress(arrived).tobytes()
        asked = b"".join(frame for frame, _ in self._queries.values())
        self._held[:0] = sent.compress(~arrived).tobytes() + asked
        self._queries.clear()

    def give_up(self) -> None:
        self._declare_unknown(self._take_unfinished())
        held, self._held = editable(self._held), bytearray()
        self._refuse(held)

    def _write(self, data: bytes) -> None:
        self.outgoing += data
        self._written += len(data)

    def _forward(self, frames: Records) -> None:
        start, is_query = self._written, frames["kind"] >= _QUERY
        self._write(data := frames.tobytes())
        ends = lasts = np.flatnonzero(_IS_LAST.take(frames["kind"]))
        if len(ends) < len(frames):  # what leads up to a frame shares its fate
            lasts = ends.repeat(np.diff(ends, prepend=-1))
            is_query = is_query[lasts]
        frames["time_ns"], frames["account"] = start + (lasts + 1) * FRAME, 0
        if is_query.any():
            for last in ends[is_query[ends]].tolist():
                query = data[lasts.searchsorted(last) * FRAME : (last + 1) * FRAME]
                self._queries[tag_of(query[-FRAME:])] = query, set()
            frames = frames.compress(~is_query)
        self._sent += frames.tobytes()

    def _parts(self, frames: Records) -> Records:
        is_for_all = (frames["symbol"] == ALL_SYMBOLS) & (frames["kind"] != Kind.CONTROL)
        return np.where(is_for_all, self.listing.shards, 1)

    def _settle(self) -> None:
        sent, ended = np.frombuffer(self._sent, COMMAND), np.frombuffer(self._ended, np.uint64)
        ended, tags = np.sort(ended), sent["request"].copy()
        counts = ended.searchsorted(tags, "right") - ended.searchsorted(tags, "left")
        sent["account"] += counts.astype(np.uint16)
        self._sent = bytearray(sent.compress(sent["account"] < self._parts(sent)).tobytes())
        self._ended = bytearray()

    def _take_unfinished(self) -> Records:
        self._settle()
        sent, self._sent = editable(self._sent), bytearray()
        return sent

    def _resume(self) -> None:
        self.is_ready, self.is_down = True, False
        sent = self._take_unfinished()
        self._declare_unknown(sent.compress(sent["account"] > 0))
        again = sent.compress(sent["account"] == 0).tobytes() if self._owner.is_welcomed else b""
        held, self._held = self._held, bytearray()
        self._forward(editable(again + held))

    def _report(self, reports: Records) -> None:
        if self.first_symbol:
            symbols = reports["symbol"]
            symbols[symbols != ALL_SYMBOLS] += self.first_symbol
        self._owner.report(reports.tobytes())

    def _read_answer(self, answer: Notice) -> None:
        query, shards = self._queries[answer.request]
        frame = query[-FRAME:]
        shards.add(answer.shard)
        if answer.reason or len(shards) == self._parts(np.frombuffer(frame, COMMAND))[0]:
            del self._queries[answer.request]
        if frame[0] in _ROWS and not answer.reason:
            rows = editable(answer.payload, _ROWS[frame[0]])
            first = int(frame[0] == Kind.BALANCE)  # whose first row is the account's capital
            rows["symbol"][first:] += self.first_symbol
            answer = answer._replace(payload=rows.tobytes())
        self._owner.answer(self, frame[0], answer._replace(shard=self.first_shard + answer.shard))

    def _fail(self, kind: int, tag: int) -> None:
        words = self.error().message.encode()
        notice = Notice(
            NoticeKind.ANSWER, words, Reason.VENUE_DOWN, request=tag, missed=int(kind < _QUERY)
        )
        self._owner.answer(self, kind, notice)

    def _refuse(self, frames: Records) -> None:
        frames = _without_leading(frames)
        is_query = frames["kind"] >= _QUERY
        for query in frames.compress(is_query):
            self._fail(query["kind"], tag_of(query.tobytes()))
        refused = frames.compress(~is_query)
        self._report(refusals(refused.repeat(self._parts(refused)), Reason.VENUE_DOWN))

    def _declare_unknown(self, frames: Records) -> None:
        if len(frames):
            self._unknown = np.union1d(self._unknown, frames["request"])[-MOST_UNKNOWN:]
        for tag in _without_leading(frames)["request"].tolist():
            self._fail(Kind.NEW, tag)
