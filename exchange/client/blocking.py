"""The blocking client and feed. Any number of threads may share one."""

import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from typing import Any, Generic, Self, TypeVar, Unpack, cast

from exchange.client import market
from exchange.client.bars import Bars
from exchange.client.batch_session import BatchSession
from exchange.client.closing import Closing
from exchange.client.commands import Changes, Instructions
from exchange.client.connection import Connection, FeedConnection, TradingConnection
from exchange.client.connector import checked_timeout, refuse_misplaced
from exchange.client.events import Event
from exchange.client.feed_session import DEFAULT_CHANNELS, FeedSession
from exchange.client.querying import OrderName, Paging
from exchange.client.questions import Page
from exchange.client.results import AccountFill, Balance, Depth, Order, Positions, Report
from exchange.client.trading import TradingSession
from exchange_protocol.codes import Phase, Side
from exchange_protocol.errors import VenueUnavailable
from exchange_protocol.hours import Clock
from exchange_protocol.prices import Instrument, Price, Quantity
from exchange_protocol.records import Records
from exchange_protocol.status import VenueStatus
from exchange_protocol.times import Moment

Item = TypeVar("Item")


class _Connected(Closing):
    _connection: Connection[Any]

    def close(self) -> None:
        self._connection.close()

    def _take(self, take: Callable[[], Item | None], timeout: float | None) -> Item | None:
        """The next item, for this thread alone. None after `timeout`, or if closed meanwhile."""
        item, was_closed = None, self._connection.closed

        def is_done() -> bool:
            nonlocal item
            item = take()
            return item is not None or (self._connection.closed and not was_closed)

        self._connection.run_until(is_done, timeout)
        return item


class Client(_Connected):
    """One account at a venue. A call returns once its whole outcome is known.

    A call that has made no progress for `timeout` seconds raises `OutcomeUnknown` if it may have
    changed something, or else `VenueUnavailable`.
    """

    _connection: TradingConnection

    def __init__(
        self,
        address: str | None = None,
        account: str | None = "default",
        *,
        token: str | None = None,
        timeout: float = 10.0,
        cancel_on_disconnect: bool = False,
        missed_reports: bool = True,
        resume: tuple[int, int] | None = None,
        on_report: Callable[[Report], None] | None = None,
    ) -> None:
        if account == "default":
            refuse_misplaced(address, self, "account")
        self.account = account
        self._session = TradingSession(
            account, token, cancel_on_disconnect, missed_reports, resume, on_report
        )
        self._connection = TradingConnection(self._session, address, timeout)
        self._call = self._connection.call
        self._one_batch = threading.RLock()

    @property
    def timeout(self) -> float:
        return self._connection.timeout

    @timeout.setter
    def timeout(self, seconds: float) -> None:
        self._connection.timeout = checked_timeout(seconds)

    @property
    def instruments(self) -> dict[str, Instrument]:
        return self._session.tracker.directory.by_symbol

    @property
    def checkpoint(self) -> tuple[int, int]:
        """Pass this as `resume`, and a later client's reports go on from here."""
        with self._connection.lock:
            return self._session.epoch, self._session.next_report

    def submit(
        self,
        symbol: str,
        side: str | Side,
        quantity: Quantity,
        price: Price | None = None,
        **instructions: Unpack[Instructions],
    ) -> Order:
        """Enter an order, a market order if it has no price."""
        return self._call(self._session.submit, symbol, side, quantity, price, instructions)

    def cancel(self, order: OrderName, symbol: str | None = None) -> Order:
        return self._call(self._session.cancel, order, symbol)

    def modify(
        self, order: OrderName, symbol: str | None = None, **changes: Unpack[Changes]
    ) -> Order:
        return self._call(self._session.modify, order, symbol, changes)

    def cancel_all(self, symbol: str | None = None, side: str | Side | None = None) -> int:
        """Cancel this account's orders, and return how many there were."""
        return self._call(self._session.cancel_all, symbol, side)

    def process(self, commands: Records) -> Records:
        """Send an array of COMMAND, and return the array of REPORT that it caused this account."""
        with self._one_batch:
            return self._call(self._session.process, commands)

    def order(self, order: OrderName, symbol: str | None = None) -> Order | None:
        """The order as the venue has it, or None if it is not live: `find_order` has those too."""
        return self._call(self._session.order, order, symbol)

    def open_orders(self, symbol: str | None = None) -> list[Order]:
        return self._call(self._session.open_orders, symbol)

    def submit_oco(
        self,
        symbol: str,
        side: str | Side,
        quantity: Quantity,
        price: Price,
        **instructions: Unpack[Instructions],
    ) -> Order:
        """A limit order, and as its leg a stop at `stop_price`, which share one quantity."""
        return self._call(self._session.submit, symbol, side, quantity, price, instructions, True)

    def find_order(self, order: OrderName, symbol: str | None = None) -> Order | None:
        """The order with this text id, or the latest with this number, live or finished."""
        return self._call(self._session.find_order, order, symbol)

    def orders(
        self,
        symbol: str | None = None,
        status: str | None = None,
        since: Moment | None = None,
        limit: int = 500,
        **paging: Unpack[Paging],
    ) -> Page[Order]:
        """The account's orders, live and finished, newest first."""
        return self._call(self._session.orders, symbol, status, since, limit, paging)

    def fills(
        self,
        symbol: str | None = None,
        since: Moment | None = None,
        limit: int = 500,
        **paging: Unpack[Paging],
    ) -> Page[AccountFill]:
        """The account's fills, newest first."""
        return self._call(self._session.fills, symbol, since, limit, paging)

    def balance(self) -> Balance:
        return self._call(self._session.balance)

    def depth(self, symbol: str, levels: int = 10) -> Depth:
        return self._call(self._session.depth, symbol, levels)

    def positions(self) -> Positions:
        return self._call(self._session.positions)

    def status(self) -> VenueStatus:
        return self._call(self._session.status)

    def bars(
        self,
        symbol: str,
        interval: str = "1m",
        limit: int = 100,
        *,
        start: market.Bound = None,
        end: market.Bound = None,
    ) -> Bars:
        """Oldest first: the last `limit`, or with `start` the first from then on."""
        return self._call(market.bars, self._session, symbol, interval, limit, start, end)

    def clock(self) -> Clock:
        return self._call(market.clock, self._session)

    def move_price(self, symbol: str, price: Price, *, gap: bool = False) -> None:
        """Walk the market to a price with real trades, or with `gap` jump there. For admins."""
        self._call(market.move_price, self._session, symbol, price, gap)

    def advance(self, seconds: market.Duration) -> None:
        """Move the venue's clock on, through all that is due on the way. For admins."""
        self._call(market.advance, self._session, seconds)

    def set_phase(self, symbol: str | None, phase: str | Phase) -> None:
        """Change one instrument's phase, or with None that of all."""
        self._call(self._session.set_phase, symbol, phase)

    def reset_positions(self, account: str | None = None) -> None:
        """Set this account's positions, cash and fees to zero, or those of the account named."""
        number = None if account is None else self._call(self._session.account_number, account)
        self._call(self._session.reset_positions, number)

    def sync(self) -> None:
        """Wait until every report of what the venue has done so far has arrived."""
        self._call(self._session.sync)

    def reports(self, timeout: float | None = None) -> Iterator[Report]:
        """Reports that no call has returned, until none has come for `timeout` seconds."""
        tracker = self._session.tracker
        while report := self._take(tracker.next_unread, timeout):
            yield report
            if self._connection.closed and not tracker.has_unread():
                return


class _Feed(_Connected, Generic[Item]):
    _session_type = FeedSession

    def __init__(
        self,
        address: str | None = None,
        symbols: str | Iterable[str] | None = None,
        channels: str | Iterable[str] = DEFAULT_CHANNELS,
        *,
        levels: int | None = None,
        history: int = 0,
        interval: str = "1m",
        timeout: float | None = None,
        reconnect: float = 10.0,
    ) -> None:
        if symbols is None:
            refuse_misplaced(address, self, "symbols")
        self.timeout = timeout
        self._session = self._session_type(symbols, channels, levels, history, interval)
        self._queue: deque[Item] = cast(Any, self._session.events)
        self._connection = FeedConnection(self._session, address, reconnect)

    @property
    def instruments(self) -> dict[str, Instrument]:
        return self._session.directory.by_symbol

    @property
    def trades_so_far(self) -> dict[str, int]:
        """How many trades each symbol had made when the feed last subscribed."""
        return self._session.trades_so_far

    @property
    def levels(self) -> int:
        """The most that a depth update has on each side."""
        return self._session.levels

    def poll(self, timeout: float | None = 0) -> Item | None:
        """The next event, or None if there is none within `timeout` seconds."""
        event = self._next_queued()
        return self._take(self._next_queued, timeout) if event is None else event

    def _next_queued(self) -> Item | None:
        try:
            return self._queue.popleft()
        except IndexError:
            return None

    def __iter__(self) -> Self:
        return self

    def __next__(self) -> Item:
        try:
            event = None if self._connection.closed else self.poll(self.timeout)
        except VenueUnavailable:
            if self._session.shutdown_notice:
                raise StopIteration from None
            raise
        if event is not None:
            return event
        if self._connection.closed:
            raise StopIteration
        raise TimeoutError(f"no event came within {self.timeout:g} s")


class Feed(_Feed[Event]):
    """Market data for some symbols, or for all. No trade after its creation is missed silently.

    Iterating raises TimeoutError after `timeout` seconds with no event. It ends when the venue has
    stopped and not come back within `reconnect` seconds, and raises if it vanished instead.
    """


class BatchFeed(_Feed[Records]):
    """A `Feed` that yields arrays of EVENT, each with all that one read brought."""

    _session_type = BatchSession
