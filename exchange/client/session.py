"""A client's side of the order port, with no I/O: bytes in, bytes out.

Its driver calls `connect` on each new socket, sends what `outgoing` holds, and passes what it
reads to `receive`. After a break the session resumes from its last report and sends a SYNC, which
passes through every matcher behind all that the old connection sent. A command that has no
outcome by then was never applied, and is sent again.
"""

import secrets
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from exchange.client import commands
from exchange.client.calls import Call, Command, OrderCommand, Query, Steps, Stream
from exchange.client.results import Report
from exchange.client.tracker import (
    DONE,
    FLAGS,
    KIND,
    ORDER_ID,
    OWN,
    REQUEST,
    SYMBOL,
    OrderTracker,
    RawReport,
    unpack_reports,
)
from exchange_protocol.codes import Kind, LoginFlag, NoticeKind, Reason
from exchange_protocol.errors import BadInput, ExchangeError, OutcomeUnknown, VenueUnavailable
from exchange_protocol.frames import Login, Notice, Splitter
from exchange_protocol.names import TOKEN_BYTES, check_account_name
from exchange_protocol.prices import Directory
from exchange_protocol.records import FRAME, REPORT

SomeCall = TypeVar("SomeCall", bound=Call[Any])


class Session:
    """One account's session with a venue, over as many connections as it takes."""

    def __init__(
        self,
        account: str | None,
        token: str | None = None,
        cancel_on_disconnect: bool = False,
        missed_reports: bool = True,
        resume: tuple[int, int] | None = None,
        on_report: Callable[[Report], None] | None = None,
        fund: bool = False,
    ) -> None:
        if account is not None:
            check_account_name(account)
        if not isinstance(token, str | None):
            raise BadInput(f"a token is text, not {type(token).__name__}")
        self._token = (token or "").encode()
        if len(self._token) > TOKEN_BYTES:
            raise BadInput(f"a token has at most {TOKEN_BYTES} bytes")
        self.account = account or ""
        self.tracker = OrderTracker(Directory([]), on_report)
        self.epoch, self.next_report = resume or (0, 0)
        self.welcome = Notice(NoticeKind.WELCOME)
        self.logged_in = False
        self.shutdown_notice: str | None = None  # why the venue said that it was stopping
        self.outgoing = bytearray()
        self._flags = LoginFlag.CANCEL_ON_DISCONNECT if cancel_on_disconnect else 0
        self._flags |= 0 if missed_reports else LoginFlag.NEW_REPORTS_ONLY
        self._flags |= LoginFlag.FUND if fund else 0
        self._id = secrets.randbits(63) | 1
        self._next_tag = secrets.randbits(62)  # other sessions of the account see these tags too
        self._calls: dict[int, Call[Any]] = {}
        self._stream: Stream[Any] | None = None
        self._splitter = Splitter()
        self._may_send = False
        self._missed_reports = False

    def connect(self) -> None:
        self.disconnect()
        login = Login(self._flags, self._id, self.epoch, self.next_report, self.account.encode())
        self.outgoing += login.encode() + self._token.ljust(TOKEN_BYTES, b"\0")

    def disconnect(self) -> None:
        self.logged_in = self._may_send = False
        self.outgoing.clear()
        self._splitter = Splitter()
        self._calls.pop(0, None)

    def new_tag(self, count: int = 1) -> int:
        self._next_tag += count
        return self._next_tag - count + 1

    def start(self, call: SomeCall) -> SomeCall:
        if call.parts:
            self._calls[call.tag] = call
            if isinstance(call, Stream):
                self._stream = call
            if self._may_send:
                self._send(call)
        return call

    def top_up(self) -> None:
        """Send what the stream under way now has room for."""
        if self._stream and self._may_send:
            self._send(self._stream)

    def abandon(self, call: Call[Any], why: str) -> None:
        """Stop waiting for a call. If its outcome still comes, it is an ordinary report."""
        if isinstance(call, Steps):
            while call.current:
                self.abandon(call.current, why)
            return
        if isinstance(call, OrderCommand) and call.reports and not self._missed_reports:
            self.tracker.outcome(call.reports, self.account, call.frame)
        if call.sent and call.changes_state:
            advice = "the command may or may not have been applied: see find_order()"
            if call.frame[:1] == bytes([Kind.TEXT]):
                advice += ", or send it again with the same id"
            self.finish(call, OutcomeUnknown(f"{why}; {advice}"))
        else:
            self.finish(call, VenueUnavailable(why))

    def abandon_all(self, why: str) -> None:
        for call in list(self._calls.values()):
            self.abandon(call, why)

    def receive(self, data: bytes) -> None:
        """Raises `Rejected` if the venue refuses the login or a frame."""
        for piece in self._splitter.feed(data):
            if isinstance(piece, bytes):
                self.read_reports(piece)
            elif piece.kind == NoticeKind.ANSWER:
                query = self._calls.get(piece.request)
                if isinstance(query, Query):
                    query.absorb(piece)
                    if not query.parts:
                        self.finish(query)
                elif piece.missed:  # one venue of a market went down with this command in flight
                    stream = self._stream
                    call = query or (stream if stream and piece.request >= stream.tag else None)
                    if call:
                        self.abandon(call, str(piece.error()))
                elif query:  # an order whose text id was refused
                    self.finish(query, piece.error())
            elif piece.kind == NoticeKind.WELCOME:
                self.read_welcome(piece)
            elif piece.reason == Reason.SHUTDOWN:
                self.shutdown_notice = str(piece.error())
            elif piece.kind == NoticeKind.ERROR:
                raise piece.error()

    def _send(self, call: Call[Any]) -> None:
        call.sent = True
        self.outgoing += call.next_frames() if isinstance(call, Stream) else call.frame

    def finish(self, call: Call[Any], error: ExchangeError | None = None) -> None:
        self._calls.pop(call.tag, None)
        if call is self._stream:
            self._stream = None
        call.parts, call.error = 0, error or call.error
        if call.on_done:
            call.on_done()

    def read_reports(self, data: bytes) -> None:
        first = self.next_report
        batch = self._stream
        if batch is None:
            for sequence, raw in enumerate(unpack_reports(data), first):
                self.next_report = sequence + 1
                self._read_report(raw, sequence, False)
            return
        self.next_report += len(data) // FRAME
        reports = np.frombuffer(data, REPORT)
        in_batch = batch.absorb(reports)
        if in_batch is not None:
            rows = np.flatnonzero(~in_batch | self.tracker.concerns(reports))
            for row, raw in zip(rows.tolist(), reports[rows].tolist(), strict=True):
                try:
                    self._read_report(raw, first + row, in_batch[row])
                except BaseException:  # a listener's: the later reports must come again
                    self.next_report = first + row + 1
                    self.abandon(batch, "the batch was interrupted")
                    raise
        if not batch.parts:
            self.finish(batch)
        self.top_up()

    def _read_report(self, raw: RawReport, sequence: int, returned: bool) -> None:
        call = self._calls.get(raw[REQUEST]) if raw[FLAGS] & OWN else None
        if not isinstance(call, Command):
            self.tracker.track(raw, sequence, self.account, returned)
            return
        call.absorb(raw)
        is_subject = False
        if isinstance(call, OrderCommand) and not call.error:
            is_named = call.subject[1] == raw[ORDER_ID] or raw[ORDER_ID] in call.legs
            is_subject = is_named and call.subject[0] == raw[SYMBOL] and raw[KIND] != DONE
            if is_subject:
                call.reports.append(raw)
            if not call.parts:
                call.value = self.tracker.outcome(call.reports, self.account, call.frame)
        if not call.parts:
            self.finish(call)
        if is_subject:
            self.tracker.notify(raw, sequence, self.account)
        else:
            self.tracker.track(raw, sequence, self.account, call.error is not None)

    def read_welcome(self, welcome: Notice) -> None:
        directory = Directory.decode(welcome.payload)
        replaced = welcome.replaces(self.epoch)
        if replaced:
            self.abandon_all("the venue was replaced by one that does not share its history")
        elif self.welcome.shards not in (0, welcome.shards):
            for call in [each for each in self._calls.values() if each.is_for_every_shard]:
                self.abandon(call, "the venue restarted with another number of shards")
        if replaced or welcome.missed:
            missed = max(0, welcome.missed)
            self.tracker.announce_gap(welcome.next_report, self.account, missed, directory)
            self._missed_reports = True
        self.tracker.directory = directory
        self.welcome, self.epoch, self.next_report = welcome, welcome.origin, welcome.next_report
        self.logged_in, self.shutdown_notice = True, None
        if any(call.sent and call.changes_state for call in self._calls.values()):
            frame = commands.general(Kind.SYNC, None)
            barrier = self._calls[0] = Query(0, frame, welcome.shards, len, len)
            barrier.on_done = lambda: None if barrier.error else self._send_outstanding()
            self._send(barrier)
        else:
            self._send_outstanding()

    def _send_outstanding(self) -> None:
        for call in list(self._calls.values()):
            again = call.unanswered_frames() if isinstance(call, Stream) else b""
            in_doubt = call.sent and call.changes_state and self._missed_reports
            if in_doubt or call.heard or again is None:
                self.abandon(call, "the connection broke and part of the outcome was missed")
            else:
                self.outgoing += again
                self._send(call)
        self._may_send, self._missed_reports = True, False
