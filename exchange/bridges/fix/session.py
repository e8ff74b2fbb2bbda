"""The FIX session layer of one connection, with no I/O.

Its driver passes each message to `receive`, calls `tick` now and then, and `resend_some` while
`is_resending`. It commits the store before it sends what `outgoing` holds.

A message that comes early is not queued. The ResendRequest asks for everything from the gap on, so
it will come again, and a client cannot make the session hold anything.
"""

import time
from collections.abc import Callable, Iterable, Mapping
from typing import NamedTuple

from exchange.bridges.fix.messages import (
    VENUE,
    VERSION,
    Field,
    Invalid,
    Message,
    encode,
    encode_fields,
    timestamp,
)
from exchange.bridges.fix.store import AccountStore, Sent, State
from exchange.bridges.fix.tags import DEFINED_TYPES, Fault, MsgType, Tag

MAX_HEARTBEAT_S = 3600
MAX_SKEW_S = 120
PATIENCE = 1.2  # heartbeat intervals of silence before a TestRequest, and as many after it
ASK_AGAIN_S = 5.0
RESEND_BATCH = 64
UNSUPPORTED_TYPE = 3  # BusinessRejectReason

# Anything else is stale by the time it is asked for, and is replaced by a gap fill.
_KEPT = {
    MsgType.ExecutionReport,
    MsgType.OrderCancelReject,
    MsgType.OrderMassCancelReport,
    MsgType.BusinessMessageReject,
    MsgType.Reject,
}
_FATAL = Fault.COMP_ID, Fault.SENDING_TIME

Handlers = Mapping[str, Callable[[Message], None]]


class Clock(NamedTuple):
    utc: Callable[[], float] = time.time
    steady: Callable[[], float] = time.monotonic


class Logon(NamedTuple):
    comp_id: str
    token: str
    number: int
    heartbeat_s: int
    reset: bool
    cancel_on_disconnect: bool

    def starts_over(self, state: State) -> bool:
        return self.reset or (state.may_restart and self.number == 1)


def _check_header(message: Message, comp_id: str, now: float) -> None:
    for tag, expected in ((Tag.SenderCompID, comp_id), (Tag.TargetCompID, VENUE)):
        if message.text(tag) != expected:
            raise Invalid(Fault.COMP_ID, tag, f"must be {expected}")
    sent = message.time(Tag.SendingTime)
    if abs(sent - now) > MAX_SKEW_S:
        complaint = f"is more than {MAX_SKEW_S} s from the venue's UTC time, {timestamp(now)}"
        raise Invalid(Fault.SENDING_TIME, Tag.SendingTime, complaint)
    is_copy = message.flag(Tag.PossDupFlag) and message.type != MsgType.SequenceReset
    if is_copy and message.time(Tag.OrigSendingTime) > sent:
        raise Invalid(Fault.SENDING_TIME, Tag.OrigSendingTime, "is later than SendingTime")


def read_logon(message: Message, now: float) -> Logon:
    """Raises `Invalid`."""
    if message.text(Tag.BeginString) != VERSION:
        raise Invalid(Fault.OUT_OF_RANGE, Tag.BeginString, f"must be {VERSION}")
    if message.type != MsgType.Logon:
        raise Invalid(Fault.OTHER, None, "the first message must be a Logon")
    if message.defect:
        raise message.defect
    _check_header(message, message.text(Tag.SenderCompID), now)
    message.choice(Tag.EncryptMethod, ("0",))
    logon = Logon(
        message.text(Tag.SenderCompID),
        message.optional(Tag.Password) or "",
        message.whole(Tag.MsgSeqNum, 1),
        message.whole(Tag.HeartBtInt, 0, MAX_HEARTBEAT_S),
        message.flag(Tag.ResetSeqNumFlag),
        message.flag(Tag.CancelOnDisconnect),
    )
    if logon.reset and logon.number != 1:
        raise Invalid(Fault.OUT_OF_RANGE, Tag.MsgSeqNum, "must be 1 with ResetSeqNumFlag")
    return logon


def refusal(first: Message, why: str, now: float) -> bytes:
    """The Logout for a refused Logon, which is outside the session's numbering.

    An engine counts it all the same, and would later pass over a real message. So only a client
    that is starting from 1 gets it.
    """
    try:
        comp_id, number = first.text(Tag.SenderCompID), first.whole(Tag.MsgSeqNum)
    except Invalid:
        return b""
    body = encode_fields([(Tag.Text, why)])
    return encode(MsgType.Logout, comp_id, 1, timestamp(now), body) if number <= 1 else b""


class Session:
    def __init__(self, store: AccountStore, clock: Clock) -> None:
        self.outgoing = bytearray()
        self.held = bytearray()  # new messages, which wait for the end of a resend
        self.has_ended = False
        self.clock = clock
        self._store = store
        self._state = store.state
        self._handlers: Handlers = {}
        self._comp_id = ""
        self._heartbeat_s = 0
        self._heard_at = self._spoke_at = clock.steady()
        self._tested_at: float | None = None
        self._asked = 0, 0.0  # the start of the last ResendRequest that we sent, and when
        self._to_resend = range(0)

    @property
    def is_resending(self) -> bool:
        return bool(self._to_resend)

    def log_on(self, logon: Logon, handlers: Handlers) -> None:
        """Answer a Logon whose sender is who it says. `handlers` take the business messages."""
        self._comp_id, self._heartbeat_s = logon.comp_id, logon.heartbeat_s
        self._handlers = handlers
        self.excuse_silence()
        if logon.starts_over(self._state):
            self._store.reset_numbers()
        if logon.number < self._state.next_in:
            self._too_low(logon.number)
            return
        self._state.may_restart = False
        reply: list[Field] = [(Tag.EncryptMethod, 0), (Tag.HeartBtInt, logon.heartbeat_s)]
        self.send(MsgType.Logon, [*reply, (Tag.ResetSeqNumFlag, "Y" if logon.reset else None)])
        if logon.number > self._state.next_in:
            self._ask_for_resend()
        else:
            self._state.next_in += 1

    def send(self, kind: MsgType, fields: Iterable[Field] = ()) -> None:
        sent = Sent(self._state.next_out, kind, timestamp(self.clock.utc()), encode_fields(fields))
        self._state.next_out += 1
        if kind in _KEPT:
            self._store.keep(sent)
        queue = self.held if self._to_resend else self.outgoing
        queue += encode(kind, self._comp_id, sent.number, sent.time, sent.body)
        self._spoke_at = self.clock.steady()

    def log_out(self, why: str | None = None) -> None:
        self._end_resend()
        self.send(MsgType.Logout, [(Tag.Text, why)])
        self.has_ended = True

    def excuse_silence(self) -> None:
        """Count the client as heard, as when it is the venue that is not listening."""
        self._heard_at, self._tested_at = self.clock.steady(), None

    def tick(self) -> None:
        now, interval = self.clock.steady(), self._heartbeat_s
        if not interval or self.has_ended:
            return
        if self._tested_at is not None and now - self._tested_at >= PATIENCE * interval:
            self.log_out("no answer came to a TestRequest")
        elif self._tested_at is None and now - self._heard_at >= PATIENCE * interval:
            self._tested_at = now
            self.send(MsgType.TestRequest, [(Tag.TestReqID, self._state.next_out)])
        elif now - self._spoke_at >= interval:
            self.send(MsgType.Heartbeat)

    def receive(self, message: Message) -> None:
        self.excuse_silence()
        try:
            message.choice(Tag.BeginString, (VERSION,))
            number = message.whole(Tag.MsgSeqNum)
        except Invalid as error:
            self.log_out(str(error))
            return
        try:
            self._place(message, number)
        except Invalid as error:
            self._reject(message, number, error)

    def resend_some(self) -> None:
        """Send again the next few messages that were asked for, and fill the gaps between them."""
        now, wanted = timestamp(self.clock.utc()), self._to_resend
        start, found = wanted.start, self._store.sent(wanted, RESEND_BATCH)
        for sent in found:
            self._fill_gap(start, sent.number, now)
            first_sent = min(sent.time, now)  # the clock may have been set back
            self.outgoing += encode(
                sent.kind, self._comp_id, sent.number, now, sent.body, first_sent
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
            body = encode_fields([(Tag.GapFillFlag, "Y"), (Tag.NewSeqNo, stop)])
            self.outgoing += encode(MsgType.SequenceReset, self._comp_id, start, now, body, now)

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
            _check_header(message, self._comp_id, self.clock.utc())
        except Invalid as error:
            is_early = number > expected and kind not in (MsgType.Logon, MsgType.SequenceReset)
            if error.fault in _FATAL or not is_early:  # a lesser fault waits for its turn
                raise
        if kind == MsgType.SequenceReset and not message.flag(Tag.GapFillFlag):
            self._state.next_in = expected  # this form has no place in the sequence
            self._state.next_in = message.whole(Tag.NewSeqNo, expected)
        elif kind == MsgType.Logon and message.flag(Tag.ResetSeqNumFlag):
            self.log_on(read_logon(message, self.clock.utc()), self._handlers)
        elif number == expected:
            self._act(message, number)
        elif number < expected:
            if not message.flag(Tag.PossDupFlag):
                self._too_low(number)
        elif kind == MsgType.Logout:
            self.log_out()  # the gap is asked for at the next Logon
        else:
            if kind == MsgType.ResendRequest:  # or each side would wait for the other
                self._begin_resend(message)
            self._ask_for_resend()

    def _act(self, message: Message, number: int) -> None:
        kind = message.type
        if message.defect:
            raise message.defect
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
        elif kind not in DEFINED_TYPES:
            raise Invalid(Fault.INVALID_TYPE, Tag.MsgType, f"is not one of {VERSION}")
        elif kind not in (MsgType.Heartbeat, MsgType.Reject, MsgType.BusinessMessageReject):
            fields: list[Field] = [
                (Tag.RefSeqNum, number),
                (Tag.RefMsgType, kind),
                (Tag.BusinessRejectReason, UNSUPPORTED_TYPE),
                (Tag.Text, f"the venue does not take messages of type {kind}"),
            ]
            self.send(MsgType.BusinessMessageReject, fields)

    def _begin_resend(self, message: Message) -> None:
        first, last = message.whole(Tag.BeginSeqNo, 1), message.whole(Tag.EndSeqNo)
        if 0 < last < first:
            raise Invalid(Fault.OUT_OF_RANGE, Tag.EndSeqNo, "must be 0, or at least BeginSeqNo")
        newest = self._state.next_out - 1
        if first > newest:
            raise Invalid(Fault.OUT_OF_RANGE, Tag.BeginSeqNo, f"is past the last sent, {newest}")
        self._to_resend = range(first, min(last or newest, newest) + 1)

    def _ask_for_resend(self) -> None:
        expected, now = self._state.next_in, self.clock.steady()
        if expected != self._asked[0] or now - self._asked[1] >= ASK_AGAIN_S:
            self._asked = expected, now
            self.send(MsgType.ResendRequest, [(Tag.BeginSeqNo, expected), (Tag.EndSeqNo, 0)])

    def _too_low(self, number: int) -> None:
        self.log_out(f"MsgSeqNum too low, expecting {self._state.next_in} but received {number}")

    def _reject(self, message: Message, number: int, error: Invalid) -> None:
        fields: list[Field] = [
            (Tag.RefSeqNum, number),
            (Tag.RefTagID, error.tag),
            (Tag.RefMsgType, message.type or None),
            (Tag.SessionRejectReason, error.fault),
            (Tag.Text, str(error)),
        ]
        self.send(MsgType.Reject, fields)
        if error.fault in _FATAL:
            self.log_out(str(error))
