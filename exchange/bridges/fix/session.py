"""The FIX session layer of one connection, with no I/O.

Its driver passes `receive` the message that is `due`, or else the next from the client. It calls
`tick` now and then, and `resend_some` while `is_resending`. It commits the store before it sends
what `outgoing` holds.

A ResendRequest asks for everything from the gap on, so a message that came early will come again.
Only a strict session queues it meanwhile, as the standard's test cases expect.
"""

import time
from collections.abc import Callable, Iterable, Mapping
from typing import NamedTuple

from exchange.bridges.fix.dictionary import dictionary
from exchange.bridges.fix.logon import FATAL, Logon, check_fields, check_header, read_logon
from exchange.bridges.fix.messages import (
    Field,
    Invalid,
    Message,
    NotServed,
    Route,
    encode,
    encode_fields,
    timestamp,
)
from exchange.bridges.fix.store import Sent, SessionStore
from exchange.bridges.fix.tags import BusinessFault, Fault, MsgType, Tag
from exchange.bridges.fix.versions import FIX50SP2, adapt
from exchange_protocol.settings import FixSettings

PATIENCE = 1.2  # heartbeat intervals of silence before a TestRequest, and as many after it
ASK_AGAIN_S = 5.0
RESEND_BATCH = 64
MAX_EARLY = 256
TEST_ID = "TEST"

# These are stale by the time they are asked for, and are replaced by a gap fill.
_NOT_KEPT = {
    *(MsgType.Logon, MsgType.Logout, MsgType.Heartbeat, MsgType.TestRequest, MsgType.ResendRequest),
    *(MsgType.MarketDataSnapshotFullRefresh, MsgType.MarketDataIncrementalRefresh),
    MsgType.MarketDataRequestReject,
}

Handlers = Mapping[str, Callable[[Message], None]]


class Clock(NamedTuple):
    utc: Callable[[], float] = time.time
    steady: Callable[[], float] = time.monotonic
    market_ns: Callable[[], int] = time.time_ns  # the venue's, which may be scripted


class Session:
    """`tamper` has each new message on its way out, but for a Logon and a Logout."""

    def __init__(
        self,
        store: SessionStore,
        clock: Clock,
        logon: Logon,
        settings: FixSettings,
        tamper: Callable[[bytes], bytes] = lambda frame: frame,
    ) -> None:
        self.outgoing = bytearray()
        self.held = bytearray()  # new messages, which wait for the end of a resend
        self.has_ended = False
        self.dropped_for: str | None = None  # why it ended with no Logout
        self.clock = clock
        self.is_strict = settings.strict
        self.route: Route = {}  # back to the sender of the message in hand
        self._store = store
        self._state = store.state
        self._logon = logon
        self._address = logon.address
        self._settings = settings
        self._tamper = tamper
        self._handlers: Handlers = {}
        self._early: dict[int, Message | None] = {}  # None has been acted on
        self._heard_at = self._spoke_at = clock.steady()
        self._tested_at: float | None = None
        self._asked = 0, 0.0  # the start of the last ResendRequest that we sent, and when
        self._to_resend = range(0)

    @property
    def is_resending(self) -> bool:
        return bool(self._to_resend)

    @property
    def due(self) -> Message | None:
        """One that came early, and whose turn it now is."""
        return self._early.get(self._state.next_in)

    def log_on(self, handlers: Handlers) -> None:
        """Answer a Logon whose sender is who it says. `handlers` take the business messages."""
        logon, self._handlers = self._logon, handlers
        self._early.clear()
        self.excuse_silence()
        if logon.starts_over(self._state):
            self._store.reset_numbers()
        if logon.number < self._state.next_in:
            self._too_low(logon.number)
            return
        self._state.may_restart = False
        reply: list[Field] = [
            (Tag.EncryptMethod, 0),
            (Tag.HeartBtInt, logon.heartbeat_s),
            (Tag.ResetSeqNumFlag, "Y" if logon.reset else None),
            (Tag.DefaultApplVerID, FIX50SP2),
        ]
        self.send(MsgType.Logon, reply)
        if logon.number > self._state.next_in:
            self._on_early(logon.number, None)
        else:
            self._state.next_in += 1

    def send(self, kind: MsgType, fields: Iterable[Field] = (), route: Route | None = None) -> None:
        """`route` is that of the request, for an answer that is not given at once."""
        header = self._logon.route | (self.route or route or {})
        body = encode_fields([*header.items(), *adapt(self._address.version, kind, fields)])
        sent = Sent(self._state.next_out, kind, timestamp(self.clock.utc()), body)
        self._state.next_out += 1
        if kind not in _NOT_KEPT:
            self._store.keep(sent)
        frame = encode(kind, self._address, sent.number, sent.time, sent.body)
        queue = self.held if self._to_resend else self.outgoing
        queue += frame if kind in (MsgType.Logon, MsgType.Logout) else self._tamper(frame)
        self._spoke_at = self.clock.steady()

    def log_out(self, why: str | None = None) -> None:
        self._end_resend()
        self.send(MsgType.Logout, [(Tag.Text, why)])
        self.has_ended = True

    def excuse_silence(self) -> None:
        """Count the client as heard, as when it is the venue that is not listening."""
        self._heard_at, self._tested_at = self.clock.steady(), None

    def tick(self) -> None:
        now, interval = self.clock.steady(), self._logon.heartbeat_s
        if not interval or self.has_ended:
            return
        if self._tested_at is not None and now - self._tested_at >= PATIENCE * interval:
            (self._drop if self.is_strict else self.log_out)("no answer came to a TestRequest")
        elif self._tested_at is None and now - self._heard_at >= PATIENCE * interval:
            self._tested_at = now
            self.send(MsgType.TestRequest, [(Tag.TestReqID, TEST_ID)])
        elif now - self._spoke_at >= interval:
            self.send(MsgType.Heartbeat)

    def receive(self, message: Message) -> None:
        self._heard_at = self.clock.steady()
        is_answer = message.type == MsgType.Heartbeat and (Tag.TestReqID, TEST_ID) in message.fields
        if is_answer or not self.is_strict:
            self._tested_at = None
        try:
            message.choice(Tag.BeginString, (self._address.version,))
            number = message.whole(Tag.MsgSeqNum)
        except Invalid as error:
            self.log_out(str(error))
            return
        self.route = message.return_route
        try:
            self._place(message, number)
        except (Invalid, NotServed) as error:
            self.reject(message, error)
        self.route = {}
        for early in sorted(self._early):
            if early == self._state.next_in and not self._early[early]:
                self._state.next_in += 1
            if early < self._state.next_in:
                del self._early[early]

    def resend_some(self) -> None:
        """Send again the next few messages that were asked for, and fill the gaps between them."""
        now, wanted = timestamp(self.clock.utc()), self._to_resend
        start, found = wanted.start, self._store.sent(wanted, RESEND_BATCH)
        for sent in found:
            self._fill_gap(start, sent.number, now)
            first_sent = min(sent.time, now)  # the clock may have been set back
            self.outgoing += encode(
                sent.kind, self._address, sent.number, now, sent.body, first_sent
            )
            start = sent.number + 1
        self._to_resend = range(start, wanted.stop)
        if len(found) < RESEND_BATCH or not self._to_resend:
            self._fill_gap(start, wanted.stop, now)
            self._end_resend()
        self._spoke_at = self.clock.steady()
        self.excuse_silence()

    def _fill_gap(self, start: int, stop: int, now: str) -> None:
        if start < stop:
            fields: list[Field] = [(Tag.GapFillFlag, "Y"), (Tag.NewSeqNo, stop)]
            body = encode_fields([*self._logon.route.items(), *fields])
            self.outgoing += encode(MsgType.SequenceReset, self._address, start, now, body, now)

    def _end_resend(self) -> None:
        self._to_resend = range(0)
        self.outgoing += self.held
        self.held.clear()

    def _place(self, message: Message, number: int) -> None:
        """Decide by its number what becomes of a message."""
        kind, expected = message.type, self._state.next_in
        if number == expected:
            self._state.next_in += 1  # a message that is rejected still uses up its number
        try:
            check_header(message, self._address, message.arrived or self.clock.utc())
        except Invalid as error:
            is_early = number > expected and kind not in (MsgType.Logon, MsgType.SequenceReset)
            if error.fault in FATAL or not is_early:  # a lesser fault waits for its turn
                raise
        if kind == MsgType.SequenceReset and not message.flag(Tag.GapFillFlag):
            self._state.next_in = expected  # this form has no place in the sequence
            self._check(message)
            self._state.next_in = message.whole(Tag.NewSeqNo, expected)
        elif kind == MsgType.Logon and message.flag(Tag.ResetSeqNumFlag):
            self._logon = read_logon(message, self.clock.utc(), self._settings)
            self.log_on(self._handlers)
        elif kind == MsgType.Logon and self.is_strict:
            self._drop("a second Logon came")
        elif number == expected:
            self._act(message, number)
        elif number < expected:
            if not message.flag(Tag.PossDupFlag):
                self._too_low(number)
        elif kind == MsgType.Logout:
            self.log_out()  # the gap is asked for at the next Logon
        elif kind == MsgType.ResendRequest:  # served now, or each side would wait for the other
            self._check(message)
            self._begin_resend(message)
            self._on_early(number, None)
        else:
            message.arrived = self.clock.utc()
            self._on_early(number, message)

    def _check(self, message: Message) -> None:
        kind, version = message.type, self._address.version
        is_defined = kind in dictionary(version).types or kind.startswith("U")  # U: user-defined
        if not (is_defined or message.defect):
            raise Invalid(Fault.INVALID_TYPE, Tag.MsgType, f"is not one of {version}")
        check_fields(message, version, self.is_strict)

    def _act(self, message: Message, number: int) -> None:
        kind = message.type
        self._check(message)
        if handler := self._handlers.get(kind):
            handler(message)
        elif kind == MsgType.TestRequest:
            self.send(MsgType.Heartbeat, [(Tag.TestReqID, message.text(Tag.TestReqID))])
        elif kind == MsgType.ResendRequest:
            self._begin_resend(message)
        elif kind == MsgType.SequenceReset:
            self._state.next_in = message.whole(Tag.NewSeqNo, number + 1)
        elif kind == MsgType.Logout:
            self.log_out()
        elif kind == MsgType.Logon:
            raise Invalid(Fault.OTHER, None, "the session is already logged on")
        elif kind not in (MsgType.Heartbeat, MsgType.Reject, MsgType.BusinessMessageReject):
            complaint = f"the venue does not take messages of type {kind}"
            raise NotServed(BusinessFault.UNSUPPORTED_TYPE, complaint)

    def _begin_resend(self, message: Message) -> None:
        first, last = message.whole(Tag.BeginSeqNo, 1), message.whole(Tag.EndSeqNo)
        if 0 < last < first:
            raise Invalid(Fault.OUT_OF_RANGE, Tag.EndSeqNo, "must be 0, or at least BeginSeqNo")
        newest = self._state.next_out - 1
        if first > newest:
            raise Invalid(Fault.OUT_OF_RANGE, Tag.BeginSeqNo, f"is past the last sent, {newest}")
        self._to_resend = range(first, min(last or newest, newest) + 1)

    def _on_early(self, number: int, message: Message | None) -> None:
        if self.is_strict and len(self._early) < MAX_EARLY:
            self._early.setdefault(number, message)
        expected, now = self._state.next_in, self.clock.steady()
        if expected != self._asked[0] or now - self._asked[1] >= ASK_AGAIN_S:
            self._asked = expected, now
            self.send(MsgType.ResendRequest, [(Tag.BeginSeqNo, expected), (Tag.EndSeqNo, 0)])

    def _too_low(self, number: int) -> None:
        self.log_out(f"MsgSeqNum too low, expecting {self._state.next_in} but received {number}")

    def _drop(self, why: str) -> None:
        self.dropped_for, self.has_ended = why, True

    def reject(self, message: Message, error: Invalid | NotServed) -> None:
        number, route = message.whole(Tag.MsgSeqNum), message.return_route
        fields: list[Field] = [(Tag.RefSeqNum, number), (Tag.RefMsgType, message.type or None)]
        if isinstance(error, NotServed):
            fields.append((Tag.BusinessRejectRefID, message.business_id))
            fields += [(Tag.BusinessRejectReason, error.fault), (Tag.Text, str(error))]
            self.send(MsgType.BusinessMessageReject, fields, route)
            return
        fields += [(Tag.RefTagID, error.tag), (Tag.SessionRejectReason, error.fault)]
        self.send(MsgType.Reject, [*fields, (Tag.Text, str(error))], route)
        if error.fault in FATAL:
            self.log_out(str(error))
