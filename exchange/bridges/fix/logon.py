"""Reading a Logon, which chooses the version and the session, and refusing one."""

from typing import NamedTuple

from exchange.bridges.fix.dictionary import dictionary
from exchange.bridges.fix.messages import (
    Address,
    Invalid,
    Message,
    Route,
    encode,
    encode_fields,
    timestamp,
)
from exchange.bridges.fix.store import State
from exchange.bridges.fix.tags import Fault, MsgType, Tag
from exchange.bridges.fix.versions import FIX44, FIX50SP2, FIXT, VERSIONS
from exchange_protocol.settings import DEFAULT_COMP_ID, FixSettings

MAX_HEARTBEAT_S = 3600
MAX_SKEW_S = 120
FATAL = Fault.COMP_ID, Fault.SENDING_TIME


class Logon(NamedTuple):
    address: Address
    route: Route
    token: str
    number: int
    heartbeat_s: int
    reset: bool
    cancel_on_disconnect: bool

    @property
    def session(self) -> str:
        """What tells it from the account's other sessions. This is stored."""
        sub_ids = (self.route.get(tag, "") for tag in (Tag.SenderSubID, Tag.TargetSubID))
        return self.family + "\x01".join(sub_ids)

    @property
    def family(self) -> str:
        """How the names begin of the sessions that differ from it only by their SubIDs."""
        return f"{self.address.version}\x01{self.address.venue}\x01"

    @property
    def may_take_over(self) -> bool:
        """Whether it may go on from a session with other SubIDs, or from that of format 1."""
        return self.address[:2] == (FIX44, DEFAULT_COMP_ID)

    def starts_over(self, state: State) -> bool:
        return self.reset or (state.may_restart and self.number == 1)


def check_header(message: Message, address: Address, now: float) -> None:
    for tag, expected in ((Tag.SenderCompID, address.client), (Tag.TargetCompID, address.venue)):
        if message.text(tag) != expected:
            raise Invalid(Fault.COMP_ID, tag, f"must be {expected}")
    sent = message.time(Tag.SendingTime)
    if abs(sent - now) > MAX_SKEW_S:
        complaint = f"is more than {MAX_SKEW_S} s from the venue's UTC time, {timestamp(now)}"
        raise Invalid(Fault.SENDING_TIME, Tag.SendingTime, complaint)
    is_copy = message.flag(Tag.PossDupFlag) and message.type != MsgType.SequenceReset
    if is_copy and message.time(Tag.OrigSendingTime) > sent:
        raise Invalid(Fault.SENDING_TIME, Tag.OrigSendingTime, "is later than SendingTime")


def check_fields(message: Message, version: str, strict: bool) -> None:
    if message.defect:
        raise message.defect
    if strict:
        dictionary(version).validate(message)
    if version == FIXT and Tag.ApplVerID in message:
        message.choice(Tag.ApplVerID, (FIX50SP2,))


def _address(message: Message) -> Address:
    """Whether it has a TargetCompID is left to `check_header`, so that a refusal can say so."""
    venue = message.optional(Tag.TargetCompID) or DEFAULT_COMP_ID
    return Address(message.text(Tag.BeginString), venue, message.text(Tag.SenderCompID))


def read_logon(message: Message, now: float, settings: FixSettings) -> Logon:
    """Raises `Invalid`."""
    if message.text(Tag.BeginString) not in VERSIONS:
        raise Invalid(Fault.OUT_OF_RANGE, Tag.BeginString, f"must be one of {', '.join(VERSIONS)}")
    if message.type != MsgType.Logon:
        raise Invalid(Fault.OTHER, None, "the first message must be a Logon")
    address, names = _address(message), settings.comp_ids
    if names and address.venue not in names:
        complaint = f"must be {' or '.join(names)}, unless `fix.comp_id` has {address.venue!a}"
        raise Invalid(Fault.COMP_ID, Tag.TargetCompID, complaint)
    check_header(message, address, now)
    check_fields(message, address.version, settings.strict)
    message.choice(Tag.EncryptMethod, ("0",))
    if address.version == FIXT and message.text(Tag.DefaultApplVerID) != FIX50SP2:
        raise Invalid(Fault.OUT_OF_RANGE, Tag.DefaultApplVerID, "must be 9, for FIX 5.0 SP2")
    logon = Logon(
        address=address,
        route=message.return_route,
        token=message.optional(Tag.Password) or "",
        number=message.whole(Tag.MsgSeqNum, 1),
        heartbeat_s=message.whole(Tag.HeartBtInt, 0, MAX_HEARTBEAT_S),
        reset=message.flag(Tag.ResetSeqNumFlag),
        cancel_on_disconnect=message.flag(Tag.CancelOnDisconnect),
    )
    if logon.reset and logon.number != 1:
        raise Invalid(Fault.OUT_OF_RANGE, Tag.MsgSeqNum, "must be 1 with ResetSeqNumFlag")
    return logon


def refusal(first: Message, error: Exception, now: float, strict: bool) -> bytes:
    """The Logout for a refused Logon, which is outside the session's numbering.

    An engine counts it all the same, and would later pass over a real message. So only a client
    that is starting from 1 gets it. A strict venue gives it only for a fault in the Logon's fields.
    """
    try:
        address, number = _address(first), first.whole(Tag.MsgSeqNum)
    except Invalid:
        return b""
    is_logon = first.type == MsgType.Logon and address.version in VERSIONS
    is_told = not strict or (is_logon and isinstance(error, Invalid) and error.fault not in FATAL)
    if number > 1 or not is_told:
        return b""
    body = encode_fields([*first.return_route.items(), (Tag.Text, str(error))])
    return encode(MsgType.Logout, address, 1, timestamp(now), body)
