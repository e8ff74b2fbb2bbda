"""Bars, trades and quotes, as Alpaca's data API gives them."""

import datetime
import itertools
import re
from collections.abc import Awaitable, Callable
from typing import Annotated, Literal, TypeAlias

import msgspec
from msgspec import Meta

from exchange.bridges.alpaca.errors import ApiError
from exchange.bridges.alpaca.formats import Json, bound, read_time
from exchange.bridges.web.streams import PATIENCE_S
from exchange.client.async_connection import feed_connection
from exchange.client.asynchronous import AsyncClient, AsyncFeed
from exchange.client.events import Bar, BestBidOffer, Trade
from exchange.client.feed_session import FeedSession
from exchange.client.questions import MOST_ITEMS
from exchange_protocol.errors import VenueUnavailable
from exchange_protocol.hours import DAY_NS, MINUTE_NS, Hours, to_datetime
from exchange_protocol.names import split_symbols
from exchange_protocol.prices import Amount

# Rows in the order asked for, each with a key after which the next page starts.
Rows: TypeAlias = list[tuple[int, Json]]
Source: TypeAlias = Callable[[str, int | None, int], Awaitable[Rows]]

MOST_TRADES = 50_000  # of a symbol: how far back a query looks
EXCHANGE, TAPE = "V", "C"

_UNITS = {"Min": "T", "Hour": "H", "Day": "D", "Week": "W", "Month": "M"}
_COUNTS = {"T": range(1, 60), "H": range(1, 24), "D": [1], "W": [1], "M": [1, 2, 3, 4, 6, 12]}


class Query(msgspec.Struct):
    symbols: str = ""
    timeframe: str = ""
    start: str | None = None
    end: str | None = None
    limit: Annotated[int, Meta(ge=1, le=MOST_ITEMS)] = 1000
    page_token: Annotated[str, Meta(pattern=r"^\S+~\d{1,19}$")] | None = None
    sort: Literal["asc", "desc"] = "asc"


def _number(amount: Amount) -> int | float:
    return int(amount) if amount == int(amount) else float(amount)


def show_bar(bar: Bar) -> Json:
    prices = {"o": bar.open, "h": bar.high, "l": bar.low, "c": bar.close, "vw": bar.vwap}
    counts = {"t": to_datetime(bar.time_ns), "v": _number(bar.volume), "n": bar.trades}
    return counts | {key: float(price) for key, price in prices.items()}


def show_trade(trade: Trade) -> Json:
    return {
        "t": to_datetime(trade.time_ns),
        "p": float(trade.price),
        "s": _number(trade.quantity),
        "i": trade.sequence,
        "x": EXCHANGE,
        "c": ["@"],
        "z": TAPE,
    }


def show_quote(quote: BestBidOffer) -> Json:
    shown: Json = {"t": to_datetime(quote.time_ns), "c": ["R"], "z": TAPE}
    for side, level in (("b", quote.bid), ("a", quote.ask)):
        shown[f"{side}p"] = float(level.price) if level else 0.0
        shown[f"{side}s"] = _number(level.quantity) if level else 0
        shown[f"{side}x"] = EXCHANGE
    return shown


def _joined(bars: list[Bar], time_ns: int) -> Bar:
    volume = sum(each.volume for each in bars)
    return msgspec.structs.replace(
        bars[-1],
        time_ns=time_ns,
        open=bars[0].open,
        high=max(each.high for each in bars),
        low=min(each.low for each in bars),
        volume=volume,
        trades=sum(each.trades for each in bars),
        vwap=sum(each.vwap * each.volume for each in bars) / volume if volume else bars[-1].close,
    )


class MarketData:
    """For one request."""

    def __init__(
        self, client: AsyncClient, venue: str, hours: Hours, query: Query, now_ns: int
    ) -> None:
        self._client, self._venue, self._hours, self._query = client, venue, hours, query
        self._now_ns, self._rising = now_ns, query.sort == "asc"
        self._this_minute = now_ns // MINUTE_NS * MINUTE_NS  # its bar is not out yet
        self._end = read_time(query.end, "end", hours, True) if query.end else now_ns + DAY_NS
        today = hours.midnight(hours.local(now_ns).date())
        self._start = read_time(query.start, "start", hours) if query.start else today
        named = split_symbols(query.symbols)
        self.symbols = sorted(each for each in named if each in client.instruments)
        if not self.symbols:
            listed = ", ".join(itertools.islice(client.instruments, 8))
            raise ApiError(400, f"invalid symbol: the venue lists {listed}, not {query.symbols!r}")
        if query.start and query.end and self._end < self._start:
            raise ApiError(400, "end should not be before start")

    async def page(self, kind: str) -> tuple[dict[str, list[Json]], str | None]:
        """Rows by symbol, and the token of the next page."""
        sources: dict[str, Source] = {"bars": self._bars, "trades": self._trades}
        source, room, token = sources.get(kind, self._quotes), self._query.limit, None
        first, _, key = (self._query.page_token or "").rpartition("~")
        found: dict[str, list[Json]] = {}
        for symbol in (each for each in self.symbols if each >= first):
            rows = await source(symbol, int(key) if symbol == first else None, room + 1)
            if taken := rows[:room]:
                found[symbol], token = [row for _, row in taken], f"{symbol}~{taken[-1][0]}"
            if len(rows) > room:
                return found, token
            room -= len(rows)
        return found, None

    async def _bars(self, symbol: str, key: int | None, most: int) -> Rows:
        frame = re.fullmatch(r"([0-9]{1,2})([A-Za-z]+)", self._query.timeframe)
        count, unit = (int(frame[1]), _UNITS.get(frame[2], frame[2])) if frame else (0, "")
        if count not in _COUNTS.get(unit, ()):
            choices = "1-59Min, 1-23Hour, 1Day, 1Week, or 1, 2, 3, 4, 6 or 12Month"
            raise ApiError(400, f"invalid timeframe {self._query.timeframe!r}: give {choices}")
        start, end = self._start, min(self._end + 1, self._this_minute)
        if key is not None:
            start, end = (max(start, key + 1), end) if self._rising else (start, min(end, key))
        if unit in ("W", "M"):
            days = await self._read(symbol, "1d", start, self._this_minute, MOST_ITEMS, True)
            spans = itertools.groupby(days, lambda bar: self._began(bar.time_ns, count, unit))
            bars = [_joined(list(each), at) for at, each in spans if start <= at < end]
        else:
            interval = f"{count}{'m' if unit == 'T' else unit.lower()}"
            bars = await self._read(symbol, interval, start, end, most, self._rising)
        return [(each.time_ns, show_bar(each)) for each in bars[:: 1 if self._rising else -1]]

    async def _read(
        self, symbol: str, interval: str, start: int, end: int, most: int, rising: bool
    ) -> list[Bar]:
        """Oldest first: the first `most` of a span, or its last."""
        bars: list[Bar] = []
        while len(bars) < most and start < end and bound(end):
            wanted, first = min(most - len(bars), MOST_ITEMS), bound(start) if rising else None
            page = await self._client.bars(symbol, interval, wanted, start=first, end=bound(end))
            inside = [each for each in page if each.time_ns >= start]
            bars = bars + inside if rising else inside + bars
            if len(inside) < wanted:
                break
            start, end = (page[-1].time_ns + 1, end) if rising else (start, page[0].time_ns)
        return bars

    def _began(self, time_ns: int, count: int, unit: str) -> int:
        day = self._hours.local(time_ns).date()
        if unit == "W":
            return self._hours.midnight(day - datetime.timedelta(days=day.weekday()))
        return self._hours.midnight(day.replace(month=(day.month - 1) // count * count + 1, day=1))

    async def _last_trades(self, symbols: list[str], count: int) -> list[Trade]:
        """Of each symbol. The feed has sent them all by the time that it is connected."""
        session = FeedSession(symbols, "trades", None, count)
        async with feed_connection(session, self._venue):
            return [each for each in session.events if isinstance(each, Trade)]

    async def _trades(self, symbol: str, key: int | None, most: int) -> Rows:
        sign = 1 if self._rising else -1
        trades = (
            each
            for each in (await self._last_trades([symbol], MOST_TRADES))[::sign]
            if self._start <= each.time_ns <= self._end
            if key is None or sign * each.sequence > sign * key
        )
        return [(each.sequence, show_trade(each)) for each in itertools.islice(trades, most)]

    async def _quotes(self, symbol: str, key: int | None, most: int) -> Rows:
        """The venue keeps no past quotes, so there is only the one that stands."""
        if key is not None or self._start > self._now_ns:
            return []
        quotes = await self._latest_quotes([symbol])
        return [(0, each) for each in quotes.values() if each["t"] <= to_datetime(self._end)]

    async def _latest_quotes(self, symbols: list[str]) -> dict[str, Json]:
        quotes: dict[str, Json] = {}
        async with AsyncFeed(self._venue, symbols, "bbo") as feed:
            while len(quotes) < len(symbols):
                if (event := await feed.poll(PATIENCE_S)) is None:
                    raise VenueUnavailable(f"the feed gave no quote within {PATIENCE_S:g} s")
                if isinstance(event, BestBidOffer):
                    at = to_datetime(event.time_ns or self._now_ns)
                    quotes[event.symbol] = show_quote(event) | {"t": at}
        return quotes

    async def latest(self, kind: str) -> dict[str, Json]:
        """A symbol that has none is left out."""
        if kind == "quotes":
            return await self._latest_quotes(self.symbols)
        trades = await self._last_trades(self.symbols, 1) if kind == "trades" else []
        found = {each.symbol: show_trade(each) for each in trades}
        for symbol in (each for each in self.symbols if each not in found):
            end = self._this_minute if kind == "bars" else None
            for bar in await self._client.bars(symbol, "1m", 1, end=end):
                # Before its first trade a symbol may have a past, of which only bars are known.
                close = Trade(symbol, 0, bar.time_ns, bar.close, 0, None, 0)
                found[symbol] = show_bar(bar) if kind == "bars" else show_trade(close)
        return found

    async def snapshots(self) -> dict[str, Json]:
        trades, quotes, bars = [await self.latest(each) for each in ("trades", "quotes", "bars")]
        found = {}
        for symbol in self.symbols:
            days = [None, None, *map(show_bar, await self._client.bars(symbol, "1d", 2))]
            found[symbol] = {
                "latestTrade": trades.get(symbol),
                "latestQuote": quotes.get(symbol),
                "minuteBar": bars.get(symbol),
                "dailyBar": days[-1],
                "prevDailyBar": days[-2],
            }
        return found
