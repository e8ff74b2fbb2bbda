"""`GET /v2/account/portfolio/history`."""

import datetime
import re
from typing import Literal

import msgspec

from exchange.bridges.alpaca.errors import bad_field
from exchange.bridges.alpaca.formats import Json, bound, ratio, read_time
from exchange.bridges.alpaca.holdings import holdings_at, last_close
from exchange.client.asynchronous import AsyncClient
from exchange.client.events import Bar
from exchange_protocol.hours import DAY_NS, ONE_DAY, SECOND_NS, Hours

MOST_POINTS = 10_000

_SECONDS = {"1Min": 60, "5Min": 300, "15Min": 900, "1H": 3600, "1D": 86_400}
_DAYS = {"D": 1, "W": 7, "M": 30, "A": 365}


class Query(msgspec.Struct):
    period: str | None = None
    timeframe: Literal["1Min", "5Min", "15Min", "1H", "1D"] | None = None
    start: str | None = None
    end: str | None = None
    date_start: str | None = None
    date_end: str | None = None


def _days(query: Query, hours: Hours, now_ns: int) -> tuple[int, int]:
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


async def history(client: AsyncClient, query: Query, hours: Hours) -> Json:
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
