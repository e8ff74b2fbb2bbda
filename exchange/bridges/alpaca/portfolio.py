"""An account's money and positions. The past is worked back from the present, through its fills."""

import asyncio
import bisect
import datetime
import re
from collections import defaultdict
from collections.abc import AsyncIterator
from dataclasses import dataclass
from decimal import Decimal
from typing import Annotated, Literal

import msgspec
from msgspec import Meta

from exchange.bridges.alpaca import rules
from exchange.bridges.alpaca.errors import bad_field
from exchange.bridges.alpaca.formats import (
    LAST_NS,
    MICROSECOND_NS,
    Json,
    OrderId,
    bound,
    execution_id,
    execution_time,
    moment,
    named_id,
    ratio,
    read_time,
    stamp,
    text,
)
from exchange.bridges.alpaca.orders import Orders
from exchange.client.asynchronous import AsyncClient
from exchange.client.events import Bar
from exchange.client.results import AccountFill, Order, Position
from exchange_protocol.hours import DAY_NS, ONE_DAY, SECOND_NS, Hours
from exchange_protocol.prices import Amount

MOST_POINTS = 10_000
PAGE = 1000
TRIES = 5  # to read the present between two fills

_SECONDS = {"1Min": 60, "5Min": 300, "15Min": 900, "1H": 3600, "1D": 86_400}
_DAYS = {"D": 1, "W": 7, "M": 30, "A": 365}


class HistoryQuery(msgspec.Struct):
    period: str | None = None
    timeframe: Literal["1Min", "5Min", "15Min", "1H", "1D"] | None = None
    start: str | None = None
    end: str | None = None
    date_start: str | None = None
    date_end: str | None = None


class ActivityQuery(msgspec.Struct):
    activity_types: str = "FILL"
    category: Literal["trade_activity", "non_trade_activity"] = "trade_activity"
    date: str | None = None
    after: str | None = None
    until: str | None = None
    direction: Literal["asc", "desc"] = "desc"
    page_size: Annotated[int, Meta(ge=1, le=100)] = 100
    page_token: str | None = None


@dataclass
class Holdings:
    cash: Decimal
    shares: dict[str, Amount]
    prices: dict[str, Decimal]

    @property
    def equity(self) -> Decimal:
        return self.cash + sum(
            size * self.prices.get(each, 0) for each, size in self.shares.items()
        )


async def _fills(
    client: AsyncClient, since: int, until: int = LAST_NS, oldest_first: bool = False
) -> AsyncIterator[AccountFill]:
    after = None
    while True:
        page = await client.fills(
            None, bound(since), PAGE, until=bound(until), after=after, oldest_first=oldest_first
        )
        for fill in page:
            yield fill
        if not (after := page.next):
            return


async def holdings_at(client: AsyncClient, times: list[int]) -> list[Holdings]:
    """Just before each of these rising times. The prices are those of fills, for want of better."""
    for _ in range(TRIES):
        latest = await client.fills(limit=1)
        balance, positions = await asyncio.gather(client.balance(), client.positions())
        if latest == await client.fills(limit=1):
            break
    now = Holdings(
        balance.cash,
        defaultdict(int, {symbol: each.quantity for symbol, each in positions.items()}),
        {symbol: each.mark for symbol, each in positions.items() if each.mark},
    )
    found: list[Holdings] = []

    def note_those_after(time_ns: int) -> None:
        while len(found) < len(times) and times[-1 - len(found)] > time_ns:
            held = {symbol: size for symbol, size in now.shares.items() if size}
            found.append(Holdings(now.cash, held, {each: now.prices[each] for each in held}))

    has_begun = False
    async for fill in _fills(client, times[0]):
        if has_begun := has_begun or fill in latest:
            now.prices.setdefault(fill.symbol, fill.price)
            note_those_after(fill.time_ns)
            bought = fill.quantity if fill.side == "buy" else -fill.quantity
            now.shares[fill.symbol] -= bought
            now.cash += bought * fill.price + fill.fee
            now.prices[fill.symbol] = fill.price
    note_those_after(times[0] - 1)
    return found[::-1]


async def last_close(
    client: AsyncClient, symbol: str, before_ns: int, interval: str
) -> Decimal | None:
    bars = await client.bars(symbol, interval, 1, end=bound(before_ns))
    return bars[0].close if bars else None


class Mornings:
    """What each account held as the day began, which is worked out once a day."""

    def __init__(self, hours: Hours) -> None:
        self._hours = hours
        self._known: dict[str | None, tuple[int, Holdings]] = {}

    def clear(self) -> None:
        self._known.clear()

    async def of(self, client: AsyncClient) -> tuple[int, Holdings]:
        midnight = self._hours.midnight(self._hours.local((await client.clock()).time_ns).date())
        if (known := self._known.get(client.account)) and known[0] == midnight:
            return known
        (held,) = await holdings_at(client, [midnight])
        for symbol, price in held.prices.items():
            held.prices[symbol] = await last_close(client, symbol, midnight, "1d") or price
        self._known[client.account] = midnight, held
        return midnight, held


async def account(orders: Orders, mornings: Mornings, may_short: bool) -> Json:
    client, chosen = orders.client, orders.store.configuration(orders.account)
    (_, morning), first = await asyncio.gather(
        mornings.of(client), client.orders(limit=1, oldest_first=True)
    )
    balance, positions, clock = await asyncio.gather(
        client.balance(), client.positions(), client.clock()
    )
    values = [each.market_value for each in positions.values()]
    longs, shorts = (
        sum(each for each in values if each > 0),
        sum(each for each in values if each < 0),
    )
    power = max(balance.cash, Decimal(0)) if balance.buying_power is None else balance.buying_power
    equity, name = balance.cash + longs + shorts, named_id("account", orders.account)
    amounts: dict[str, Amount] = {
        "cash": balance.cash,
        "equity": equity,
        "portfolio_value": equity,
        "last_equity": morning.equity,
        "buying_power": power,
        "regt_buying_power": power,
        "daytrading_buying_power": 0,
        "non_marginable_buying_power": ratio(power, balance.margin),
        "multiplier": balance.margin,
        "long_market_value": longs,
        "short_market_value": shorts,
        "position_market_value": longs - shorts,
        "initial_margin": ratio(longs - shorts, balance.margin),
        "maintenance_margin": 0,
        "last_maintenance_margin": 0,
        "sma": 0,
        "accrued_fees": 0,
    }
    return {key: text(each) for key, each in amounts.items()} | {
        "id": name,
        "account_number": orders.account,
        "status": "ACTIVE",
        "currency": "USD",
        "created_at": stamp(first[0].created_ns if first else clock.time_ns),
        "shorting_enabled": may_short and not chosen.no_shorting,
        "trade_suspended_by_user": chosen.suspend_trade,
        "trading_blocked": False,
        "transfers_blocked": False,
        "account_blocked": False,
        "pattern_day_trader": False,
        "daytrade_count": 0,
    }


async def position(orders: Orders, held: Position, live: list[Order], mornings: Mornings) -> Json:
    midnight, morning = await mornings.of(orders.client)
    size, entry, symbol = held.quantity, held.average_price or Decimal(0), held.symbol
    price, sign = held.mark or entry, 1 if size > 0 else -1
    yesterday = await last_close(orders.client, symbol, midnight, "1d") or entry
    carried = sign * min(max(sign * morning.shares.get(symbol, 0), 0), sign * size)
    cost, value = size * entry, size * price
    cost_today = carried * yesterday + (size - carried) * entry
    spoken_for = rules.held_for_orders(size, (each for each in live if each.symbol == symbol))
    amounts = {
        "avg_entry_price": entry,
        "qty": size,
        "qty_available": size - sign * spoken_for,
        "cost_basis": cost,
        "market_value": value,
        "current_price": price,
        "lastday_price": yesterday,
        "change_today": ratio(price - yesterday, yesterday),
        "unrealized_pl": value - cost,
        "unrealized_plpc": ratio(value - cost, cost),
        "unrealized_intraday_pl": value - cost_today,
        "unrealized_intraday_plpc": ratio(value - cost_today, cost_today),
    }
    return {key: text(each) for key, each in amounts.items()} | {
        "asset_id": named_id("asset", symbol),
        "symbol": symbol,
        "exchange": "NASDAQ",
        "asset_class": "us_equity",
        "asset_marginable": True,
        "side": "long" if size > 0 else "short",
    }


async def activities(orders: Orders, query: ActivityQuery, hours: Hours) -> list[Json]:
    """Fills are the only kind that the venue has."""
    if "FILL" not in query.activity_types.upper().split(",") or query.category != "trade_activity":
        return []
    since = read_time(query.after, "after", hours) + MICROSECOND_NS if query.after else 0
    until = read_time(query.until, "until", hours) - 1 if query.until else LAST_NS
    if query.date:
        day = query.date[: len("YYYY-MM-DD")]
        since, until = (read_time(day, "date", hours, is_end) for is_end in (False, True))
    rising, token, read_ns = query.direction == "asc", (query.page_token or "")[-36:], None
    if token:
        read_ns = execution_time(token)
        since, until = (max(since, read_ns), until) if rising else (since, min(until, read_ns))
    rows: list[Json] = []
    async for fill in _fills(orders.client, since, until, rising):
        name = execution_id(fill.trade_id, fill.time_ns, fill.side)
        if fill.time_ns == read_ns:
            read_ns = None if name == token else read_ns
        elif len(rows) < query.page_size:
            rows.append(_activity(orders, fill, name))
        else:
            break
    return rows


def _activity(orders: Orders, fill: AccountFill, name: str) -> Json:
    chain = orders.store.chain(orders.account, fill.order_id, fill.symbol)
    revision = bisect.bisect_left(chain, fill.filled, key=lambda each: each.was["filled"] or 0)
    number = orders.directory.by_symbol[fill.symbol].number
    return {
        "id": f"{moment(fill.time_ns):%Y%m%d%H%M%S%f}"[:-3] + f"::{name}",
        "activity_type": "FILL",
        "type": "partial_fill" if fill.remaining else "fill",
        "transaction_time": stamp(fill.time_ns),
        "symbol": fill.symbol,
        "side": fill.side,
        "price": text(fill.price),
        "qty": text(fill.quantity),
        "cum_qty": text(fill.filled),
        "leaves_qty": text(fill.remaining),
        "order_id": str(OrderId(fill.order_id, number, revision)),
        "order_status": "partially_filled" if fill.remaining else "filled",
    }


def _days(query: HistoryQuery, hours: Hours, now_ns: int) -> tuple[int, int]:
    """The first and the last nanosecond that are asked for."""
    period = re.fullmatch(r"([1-9][0-9]{0,3})([DWMA])", query.period or "1M")
    if not period:
        raise bad_field("period must be a count and then D, W, M or A, such as 1M")
    days = int(period[1]) * _DAYS[period[2]]
    start, end = query.start or query.date_start, query.end or query.date_end
    first = read_time(start, "start", hours) if start else None
    last = read_time(end, "end", hours, True) if end else now_ns
    if first is not None and query.period and not end:
        last = first + days * DAY_NS - 1
    last = min(last, now_ns)
    if first is None:
        first = hours.midnight(hours.local(max(0, last - (days - 1) * DAY_NS)).date())
    return first, last


def _points(first: int, last: int, seconds: int, hours: Hours) -> list[tuple[int, int]]:
    """The start and the end of each interval in which the market is open."""
    points: list[tuple[int, int]] = []
    day: datetime.date = hours.local(first).date()
    while (midnight := hours.midnight(day)) <= last:
        today, day = hours.trading_day(day), day + ONE_DAY
        if today:
            tomorrow = hours.midnight(day)
            step = tomorrow - midnight if seconds == _SECONDS["1D"] else seconds * SECOND_NS
            opens, closes = today[1:] if hours.is_scheduled else (midnight, tomorrow)
            starts = range(midnight, min(closes, last + 1), step)
            points += [(at, at + step) for at in starts if at + step > max(opens, first)]
        if len(points) > MOST_POINTS:
            raise bad_field(f"that is over {MOST_POINTS:,} points: ask for a longer timeframe")
    return points


async def history(client: AsyncClient, query: HistoryQuery, hours: Hours) -> Json:
    """Each point is labelled with the start of its interval, and valued at the end."""
    now_ns = (await client.clock()).time_ns
    first, last = _days(query, hours, now_ns)
    days = (last - first) / DAY_NS
    timeframe = query.timeframe or ("1Min" if days < 6 else "15Min" if days < 29 else "1D")
    points = _points(first, last, _SECONDS[timeframe], hours)
    times = [points[0][0] if points else first, *(end for _, end in points)]
    held, interval = await holdings_at(client, times), f"{_SECONDS[timeframe]}s"
    for symbol in {symbol for each in held for symbol in each.shares}:
        price, start = await last_close(client, symbol, times[0], interval), times[0]
        bars: list[Bar] = []
        while page := await client.bars(
            symbol, interval, MOST_POINTS, start=bound(start), end=bound(times[-1])
        ):
            bars += page
            start = page[-1].time_ns + 1
        bars.reverse()
        for time_ns, each in zip(times, held, strict=True):
            while bars and bars[-1].time_ns < time_ns:
                price = bars.pop().close
            if price and time_ns <= now_ns:  # the unfinished interval has the marks of the present
                each.prices[symbol] = price
    base, *equities = (each.equity for each in held)
    return {
        "timestamp": [start // SECOND_NS for start, _ in points],
        "equity": [float(each) for each in equities],
        "profit_loss": [float(each - base) for each in equities],
        "profit_loss_pct": [float(ratio(each - base, base)) for each in equities],
        "base_value": float(base),
        "timeframe": timeframe,
    }
