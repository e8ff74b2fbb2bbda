"""What a WebSocket is sent: market data and reports, each with a bound on what may wait."""

import asyncio
import time
from collections import deque
from collections.abc import AsyncGenerator, Iterator
from typing import Annotated, Any

from msgspec import Meta
from msgspec.structs import asdict

from exchange.bridges.web.sampler import Sampler
from exchange.bridges.web.schemas import Strict
from exchange.client.async_connection import AsyncConnection
from exchange.client.asynchronous import AsyncFeed
from exchange.client.connector import Connector
from exchange.client.events import Snapshot
from exchange.client.feed_session import DEFAULT_CHANNELS, channel_bits
from exchange.client.relay import Run
from exchange.client.results import Report
from exchange_protocol.codes import Channel
from exchange_protocol.errors import BadInput
from exchange_protocol.names import split_symbols

BYTES_PER_SECOND = 2_000_000
BURST_S = 0.25
TURN_BYTES = 16_384
SNAPSHOT_ORDERS = 1000
MOST_REPORTS = 65_536  # that wait for one socket
PATIENCE_S = 10.0  # with the feed


class Subscribe(Strict, tag_field="op", tag="subscribe"):
    symbols: list[str] | None = None
    channels: tuple[str, ...] = DEFAULT_CHANNELS
    levels: int | None = None
    history: Annotated[int, Meta(ge=0, le=100_000)] = 0
    interval_ms: Annotated[int, Meta(ge=20, le=60_000)] | None = None
    resets: bool = False
    interval: str = "1m"  # of bars


class Throttle:
    """An allowance, so that a flood leaves the loop free for orders.

    All market data shares one. Each socket's reports have their own, so no account delays another.
    """

    def __init__(self) -> None:
        self._paid_until = 0.0

    async def pay(self, size: int) -> None:
        now = time.monotonic()
        self._paid_until = max(self._paid_until, now - BURST_S) + size / BYTES_PER_SECOND
        await asyncio.sleep(max(0, self._paid_until - now))


def _in_parts(snapshot: Snapshot) -> Iterator[dict[str, Any]]:
    orders = snapshot.orders
    for start in range(0, len(orders) or 1, SNAPSHOT_ORDERS):
        end = start + SNAPSHOT_ORDERS
        part = {"orders": orders[start:end], "more": end < len(orders)}
        yield {"type": snapshot.type} | asdict(snapshot) | part


async def _every_event(venue: str, wanted: Subscribe) -> AsyncGenerator[Any, None]:
    """It reads only as fast as it is read. The venue then conflates depth and announces gaps."""
    options: dict[str, Any] = {"levels": wanted.levels, "history": wanted.history}
    options["interval"] = wanted.interval
    async with AsyncFeed(venue, wanted.symbols, wanted.channels, **options) as feed:
        yield None
        while event := await feed.poll(None):
            for message in _in_parts(event) if isinstance(event, Snapshot) else (event,):
                yield message


async def _samples(venue: str, wanted: Subscribe, interval_s: float) -> AsyncGenerator[Any, None]:
    sampler = Sampler(wanted.symbols, list(wanted.channels), wanted.levels, wanted.history)
    link = AsyncConnection(
        sampler, Connector(venue, True), PATIENCE_S, lambda: not sampler.is_full()
    )
    try:
        await link.open()
        yield None
        while await link.until(sampler.has_news, None):
            for message in sampler.sample():
                yield message
            await link.until(sampler.is_full, interval_s)
    finally:
        await link.close()


def market_data(venue: str, wanted: Subscribe) -> AsyncGenerator[Any, None]:
    """It yields None once subscribed, and then messages."""
    if wanted.symbols is not None and not split_symbols(wanted.symbols):
        raise BadInput("name at least one symbol, or leave out `symbols` for all")
    if wanted.interval_ms is None:
        return _every_event(venue, wanted)
    if channel_bits(wanted.channels) & Channel.ORDERS:
        raise BadInput("the orders channel cannot be sampled: leave out `interval_ms`")
    if channel_bits(wanted.channels) & Channel.BARS:
        raise BadInput("the bars channel cannot be sampled: leave out `interval_ms`")
    return _samples(venue, wanted, wanted.interval_ms / 1000)


class Reports:
    """An account's reports on their way out. Past `most`, the oldest give way to a gap."""

    def __init__(self, most: int) -> None:
        self._waiting: deque[Run | Report] = deque()
        self._room = most
        self._missed = 0
        self._next: Report | None = None  # the one that follows a gap
        self._news = asyncio.Event()

    def add(self, news: Run | Report) -> None:
        self._waiting.append(news)
        self._room -= len(news) if isinstance(news, Run) else 1
        while self._room < 0:
            oldest, count = self._waiting[0], 1
            if isinstance(oldest, Run):
                count = min(len(oldest), -self._room)
                self._missed += oldest.skip(count)
            else:
                self._missed += max(1, int(oldest.quantity))
            self._make_room(count)
        self._news.set()

    async def messages(self) -> AsyncGenerator[Any, None]:
        while True:
            yield {"type": "report", "report": await self.take()}

    async def take(self) -> Report:
        report, self._next = self._next, None
        if report:
            return report
        while not report:
            while not self._waiting:
                self._news.clear()
                await self._news.wait()
            oldest = self._waiting[0]
            report = oldest.take() if isinstance(oldest, Run) else oldest
            self._make_room(1)
        if self._missed:
            self._next, missed, self._missed = report, self._missed, 0
            return Report("gap", report.sequence, report.account, quantity=missed)
        return report

    def _make_room(self, count: int) -> None:
        self._room += count
        oldest = self._waiting[0]
        if not (isinstance(oldest, Run) and len(oldest)):
            self._waiting.popleft()
