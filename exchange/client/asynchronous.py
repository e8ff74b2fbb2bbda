"""The client and the feed for asyncio. They behave as `Client` and `Feed` do."""

import asyncio
from collections import deque
from collections.abc import AsyncIterator, Callable, Iterable
from types import TracebackType
from typing import Any, Generic, Self, TypeVar, Unpack

from exchange.client import market
from exchange.client.async_connection import AsyncConnection, feed_connection
from exchange.client.bars import Bars
from exchange.client.batch_session import BatchSession
from exchange.client.calls import Call
from exchange.client.commands import Changes, Instructions
from exchange.client.connector import Connector, checked_timeout, refuse_misplaced
from exchange.client.events import Event
from exchange.client.feed_session import DEFAULT_CHANNELS, FeedSession
from exchange.client.querying import OrderName, Paging
from exchange.client.questions import Page
from exchange.client.results import AccountFill, Balance, Depth, Order, Positions, Report
from exchange.client.trading import TradingSession
from exchange_protocol.codes import Phase, Side
from exchange_protocol.errors import ExchangeError, VenueUnavailable
from exchange_protocol.hours import Clock
from exchange_protocol.prices import Instrument, Price, Quantity
from exchange_protocol.records import Records
from exchange_protocol.status import VenueStatus
from exchange_protocol.times import Moment

Result = TypeVar("Result")


class _Connected:
    _connection: AsyncConnection

    async def connect(self) -> Self:
        await self._connection.open()
        return self

    async def close(self) -> None:
        await self._connection.close()

    async def __aenter__(self) -> Self:
        return await self.connect()

    async def __aexit__(
        self,
        kind: type[BaseException] | None,
        error: BaseException | None,
        at: TracebackType | None,
    ) -> None:
        await self.close()


class AsyncClient(_Connected):
    """Many calls may be under way at once. They reach the venue in the order they began."""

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
        self.timeout = checked_timeout(timeout)
        self._trading = TradingSession(
            account, token, cancel_on_disconnect, missed_reports, resume, on_report
        )
        self._connection = AsyncConnection(
            self._trading,
            Connector(address, for_feed=False),
            self.timeout,
            on_failure=lambda error: self._trading.abandon_all(f"the client stopped on {error!r}"),
        )
        self._one_batch = asyncio.Lock()

    @property
    def instruments(self) -> dict[str, Instrument]:
        return self._trading.tracker.directory.by_symbol

    @property
    def checkpoint(self) -> tuple[int, int]:
        return self._trading.epoch, self._trading.next_report

    async def close(self) -> None:
        self._trading.abandon_all("the client was closed")
        await super().close()

    async def submit(
        self,
        symbol: str,
        side: str | Side,
        quantity: Quantity,
        price: Price | None = None,
        **instructions: Unpack[Instructions],
    ) -> Order:
        return await self._wait(self._session.submit(symbol, side, quantity, price, instructions))

    async def cancel(self, order: OrderName, symbol: str | None = None) -> Order:
        return await self._wait(self._session.cancel(order, symbol))

    async def modify(
        self, order: OrderName, symbol: str | None = None, **changes: Unpack[Changes]
    ) -> Order:
        return await self._wait(self._session.modify(order, symbol, changes))

    async def cancel_all(self, symbol: str | None = None, side: str | Side | None = None) -> int:
        return await self._wait(self._session.cancel_all(symbol, side))

    async def process(self, commands: Records) -> Records:
        async with self._one_batch:
            return await self._wait(self._session.process(commands))

    async def order(self, order: OrderName, symbol: str | None = None) -> Order | None:
        return await self._wait(self._session.order(order, symbol))

    async def open_orders(self, symbol: str | None = None) -> list[Order]:
        return await self._wait(self._session.open_orders(symbol))

    async def submit_oco(
        self,
        symbol: str,
        side: str | Side,
        quantity: Quantity,
        price: Price,
        **instructions: Unpack[Instructions],
    ) -> Order:
        return await self._wait(
            self._session.submit(symbol, side, quantity, price, instructions, True)
        )

    async def find_order(self, order: OrderName, symbol: str | None = None) -> Order | None:
        return await self._wait(self._session.find_order(order, symbol))

    async def orders(
        self,
        symbol: str | None = None,
        status: str | None = None,
        since: Moment | None = None,
        limit: int = 500,
        **paging: Unpack[Paging],
    ) -> Page[Order]:
        return await self._wait(self._session.orders(symbol, status, since, limit, paging))

    async def fills(
        self,
        symbol: str | None = None,
        since: Moment | None = None,
        limit: int = 500,
        **paging: Unpack[Paging],
    ) -> Page[AccountFill]:
        return await self._wait(self._session.fills(symbol, since, limit, paging))

    async def balance(self) -> Balance:
        return await self._wait(self._session.balance())

    async def depth(self, symbol: str, levels: int = 10) -> Depth:
        return await self._wait(self._session.depth(symbol, levels))

    async def positions(self) -> Positions:
        return await self._wait(self._session.positions())

    async def status(self) -> VenueStatus:
        return await self._wait(self._session.status())

    async def bars(
        self,
        symbol: str,
        interval: str = "1m",
        limit: int = 100,
        *,
        start: market.Bound = None,
        end: market.Bound = None,
    ) -> Bars:
        """Oldest first: the last `limit`, or with `start` the first from then on."""
        return await self._wait(market.bars(self._session, symbol, interval, limit, start, end))

    async def clock(self) -> Clock:
        return await self._wait(market.clock(self._session))

    async def move_price(self, symbol: str, price: Price, *, gap: bool = False) -> None:
        """Walk the market to a price with real trades, or with `gap` jump there. For admins."""
        await self._wait(market.move_price(self._session, symbol, price, gap))

    async def advance(self, seconds: market.Duration) -> None:
        """Move the venue's clock on, through all that is due on the way. For admins."""
        await self._wait(market.advance(self._session, seconds))

    async def set_phase(self, symbol: str | None, phase: str | Phase) -> None:
        await self._wait(self._session.set_phase(symbol, phase))

    async def reset_positions(self, account: str | None = None) -> None:
        session = self._session
        number = None if account is None else await self._wait(session.account_number(account))
        await self._wait(session.reset_positions(number))

    async def sync(self) -> None:
        await self._wait(self._session.sync())

    async def reports(self, timeout: float | None = None) -> AsyncIterator[Report]:
        tracker = self._session.tracker
        connection = self._connection
        while await connection.until(lambda: connection.closed or tracker.has_unread(), timeout):
            for report in iter(tracker.next_unread, None):
                yield report
            if connection.closed:
                return

    @property
    def _session(self) -> TradingSession:
        self._connection.require_open()
        return self._trading

    async def _wait(self, call: Call[Result]) -> Result:
        done = asyncio.Event()
        call.on_done = done.set
        self._connection.flush()
        try:
            while parts := call.parts:
                try:
                    async with asyncio.timeout(self.timeout):
                        await done.wait()
                except TimeoutError:
                    if call.parts == parts:
                        break
        finally:
            if call.parts:
                late = f"the venue did not answer within {self.timeout:g} s"
                self._trading.abandon(
                    call, self._connection.refusal or self._trading.shutdown_notice or late
                )
        return call.result()


class _Feed(_Connected, Generic[Result]):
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
        self._connection = feed_connection(self._session, address, reconnect)

    @property
    def instruments(self) -> dict[str, Instrument]:
        return self._session.directory.by_symbol

    @property
    def trades_so_far(self) -> dict[str, int]:
        """How many trades each symbol had made when the feed last subscribed."""
        return self._session.trades_so_far

    async def poll(self, timeout: float | None = 0) -> Result | None:
        events: deque[Any] = self._session.events
        return (
            events.popleft()
            if events or await self._connection.until(events.__len__, timeout)
            else None
        )

    def __aiter__(self) -> Self:
        return self

    async def __anext__(self) -> Result:
        if self._connection.closed:
            raise StopAsyncIteration
        try:
            event = await self.poll(self.timeout)
        except ExchangeError as error:
            if self._connection.closed or (
                isinstance(error, VenueUnavailable) and self._session.shutdown_notice
            ):
                raise StopAsyncIteration from None
            raise
        if event is None:
            raise TimeoutError(f"no event came within {self.timeout:g} s")
        return event


class AsyncFeed(_Feed[Event]):
    """`Feed`, as an async iterator."""


class AsyncBatchFeed(_Feed[Records]):
    """`BatchFeed`, as an async iterator."""

    _session_type = BatchSession
