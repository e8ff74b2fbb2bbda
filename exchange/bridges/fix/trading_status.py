"""Phases as FIX tells of them: SecurityStatus for a symbol, TradingSessionStatus for the venue."""

import functools
from typing import NamedTuple

from exchange.bridges.fix.feeds import Phases
from exchange.bridges.fix.market_data import SNAPSHOT, SUBSCRIBE, UNSUBSCRIBE
from exchange.bridges.fix.messages import Field, Message, NotServed, Route
from exchange.bridges.fix.orders import read_symbol
from exchange.bridges.fix.session import Handlers, Session
from exchange.bridges.fix.tags import BusinessFault, MsgType, Tag
from exchange.bridges.fix.venue_client import VenueClient
from exchange.client.results import PhaseName

RESUME = 3
DAY_SESSION = "1"

_SECURITY_STATUS: dict[PhaseName, int] = {"open": 17, "auction": 21, "halt": 2, "close": 18}
# The venue's status is that of the first of these phases that any symbol is in.
_SESSION_STATUS: dict[PhaseName, int] = {"open": 2, "auction": 4, "halt": 1, "close": 3}


class _Asker(NamedTuple):
    ids: list[Field]
    route: Route


class TradingStatus:
    """A session has one subscription for each symbol, and one for the venue: its latest."""

    def __init__(self, session: Session, venue_client: VenueClient, phases: Phases) -> None:
        self._session = session
        self._venue_client = venue_client
        self._phases = phases
        self._subscribers: dict[str | None, _Asker] = {}
        self._told: PhaseName | None = None  # to the subscriber for the venue

    @property
    def handlers(self) -> Handlers:
        return {
            MsgType.SecurityStatusRequest: self._request_security,
            MsgType.TradingSessionStatusRequest: self._request_session,
        }

    async def start(self) -> None:
        await self._phases.add(self._hear)

    def close(self) -> None:
        self._phases.remove(self._hear)

    @property
    def _overall(self) -> PhaseName:
        return next(phase for phase in _SESSION_STATUS if self._phases.counts[phase])

    def _request_security(self, message: Message) -> None:
        symbol, request_id = read_symbol(message), message.text(Tag.SecurityStatusReqID)
        self._venue_client.require_listed(symbol)
        asker = _Asker([(Tag.SecurityStatusReqID, request_id)], self._session.route)
        if self._register(message, symbol, asker):
            self._send_security(asker, symbol, _SECURITY_STATUS[self._phases.of[symbol]], "N")

    def _request_session(self, message: Message) -> None:
        ids: list[Field] = [(Tag.TradSesReqID, message.text(Tag.TradSesReqID))]
        ids.append((Tag.TradingSessionID, message.optional(Tag.TradingSessionID) or DAY_SESSION))
        if self._register(message, None, asker := _Asker(ids, self._session.route)):
            self._send_session(asker, self._overall, "N")

    def _register(self, message: Message, subject: str | None, asker: _Asker) -> bool:
        """True if it is to be answered now."""
        action = message.choice(Tag.SubscriptionRequestType, (SNAPSHOT, SUBSCRIBE, UNSUBSCRIBE))
        if action == UNSUBSCRIBE:
            self._subscribers.pop(subject, None)
            return False
        if not self._phases.are_known.is_set():
            raise NotServed(BusinessFault.NOT_AVAILABLE, "the feed cannot be reached: ask again")
        if action == SUBSCRIBE:
            self._subscribers[subject] = asker
        return True

    def _hear(self, symbol: str, before: PhaseName, phase: PhaseName) -> None:
        self._venue_client.later(functools.partial(self._announce, symbol, before, phase))

    def _announce(self, symbol: str, before: PhaseName, phase: PhaseName) -> None:
        subscriber = self._subscribers.get(symbol)
        if subscriber or "halt" in (before, phase):
            status = RESUME if (before, phase) == ("halt", "open") else _SECURITY_STATUS[phase]
            self._send_security(subscriber or _Asker([], {}), symbol, status, "Y")
        if (subscriber := self._subscribers.get(None)) and self._overall != self._told:
            self._send_session(subscriber, self._overall, "Y")

    def _send_security(self, asker: _Asker, symbol: str, status: int, unsolicited: str) -> None:
        fields = [*asker.ids, (Tag.Symbol, symbol), (Tag.UnsolicitedIndicator, unsolicited)]
        fields.append((Tag.SecurityTradingStatus, status))
        self._session.send(MsgType.SecurityStatus, fields, asker.route)

    def _send_session(self, asker: _Asker, phase: PhaseName, unsolicited: str) -> None:
        if asker is self._subscribers.get(None):
            self._told = phase
        fields = [*asker.ids, (Tag.UnsolicitedIndicator, unsolicited)]
        fields.append((Tag.TradSesStatus, _SESSION_STATUS[phase]))
        self._session.send(MsgType.TradingSessionStatus, fields, asker.route)
