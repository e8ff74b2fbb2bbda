"""Calls about the market as a whole: its clock and its bars, and moving the price or the clock."""

import datetime
from typing import TypeAlias

from exchange.client.bars import Bars
from exchange.client.calls import Call, Query, Script, Steps
from exchange.client.events import Bar
from exchange.client.questions import MOST_ITEMS, BarsAsked
from exchange.client.session import Session
from exchange.client.trading import TradingSession
from exchange_protocol.bars import interval_seconds
from exchange_protocol.codes import Action, Kind, Reason
from exchange_protocol.directions import LONGEST_ADVANCE_NS
from exchange_protocol.errors import BadInput, Rejected
from exchange_protocol.hours import SECOND_NS, Clock
from exchange_protocol.prices import Price, to_seconds, to_whole
from exchange_protocol.records import CONTROL, codec
from exchange_protocol.times import Moment, to_time_ns

Bound: TypeAlias = Moment | datetime.date | None
Duration: TypeAlias = float | datetime.timedelta

_pack_control = codec(CONTROL).pack


class _Direction(Query[None]):
    """It is not sent again after a break, as it may have been carried out."""

    changes_state = True
    heard = property(lambda self: self.sent, lambda self, value: None)


def direct(
    session: Session, action: Action, symbol: str = "", amount: int = 0, gap: bool = False
) -> Call[None]:
    tag = session.new_tag()
    frame = _pack_control(Kind.CONTROL, action, 0, gap, amount, tag, symbol.encode(), b"")
    return session.start(_Direction(tag, frame, 1, bytes, lambda parts: None))


def _bound(moment: Bound, what: str) -> int | str | None:
    """Text goes to the venue as it is, which knows the zone."""
    if isinstance(moment, datetime.date):
        return moment.isoformat()
    if moment is None or (isinstance(moment, str) and not (moment.isdigit() and len(moment) > 14)):
        return moment and moment[:64]
    return to_time_ns(moment, what)


def bars(
    session: TradingSession, symbol: str, interval: str, limit: int, start: Bound, end: Bound
) -> Call[Bars]:
    if not 1 <= (most := to_whole(limit) or 0) <= MOST_ITEMS:
        raise BadInput(f"limit must be from 1 to {MOST_ITEMS:,}, not {limit!r}")
    question = BarsAsked(
        symbol=str(symbol),
        seconds=interval_seconds(interval),
        limit=most,
        start=_bound(start, "start"),
        end=_bound(end, "end"),
    )

    def script() -> Script[Bars]:
        try:
            (found,) = yield session.ask(question, list[Bar])
        except Rejected as error:
            raise BadInput(error.message) if error.reason == Reason.BAD_COMMAND else error from None
        return Bars(found)

    return Steps(script())


def clock(session: TradingSession) -> Call[Clock]:
    return session.control(Action.CLOCK, Clock)


def move_price(session: Session, symbol: str, price: Price, gap: bool) -> Call[None]:
    instrument = session.tracker.directory.find(symbol)
    ticks = instrument.to_ticks(price)
    return direct(session, Action.MOVE_PRICE, instrument.symbol, ticks, bool(gap))


def advance(session: Session, seconds: Duration) -> Call[None]:
    length = (
        seconds.total_seconds() if isinstance(seconds, datetime.timedelta) else to_seconds(seconds)
    )
    if length is None or not 0 <= length * SECOND_NS <= LONGEST_ADVANCE_NS:
        raise BadInput(f"advance by a number of seconds, from zero to ten years, not {seconds!r}")
    return direct(session, Action.ADVANCE, amount=round(length * 10**6) * 1000)
