"""`GET /v2/account/activities`."""

import bisect
from typing import Annotated, Literal

import msgspec
from msgspec import Meta

from exchange.bridges.alpaca.formats import (
    LAST_NS,
    MICROSECOND_NS,
    Json,
    OrderId,
    execution_id,
    execution_time,
    read_time,
    stamp,
    text,
)
from exchange.bridges.alpaca.holdings import all_fills
from exchange.bridges.alpaca.orders import Orders
from exchange.client.results import AccountFill
from exchange_protocol.hours import Hours, to_datetime


class Query(msgspec.Struct):
    activity_types: str = "FILL"
    category: Literal["trade_activity", "non_trade_activity"] = "trade_activity"
    date: str | None = None
    after: str | None = None
    until: str | None = None
    direction: Literal["asc", "desc"] = "desc"
    page_size: Annotated[int, Meta(ge=1, le=100)] = 100
    page_token: str | None = None


async def activities(orders: Orders, query: Query, hours: Hours) -> list[Json]:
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
    async for fill in all_fills(orders.client, since, until, rising):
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
        "id": f"{to_datetime(fill.time_ns):%Y%m%d%H%M%S%f}"[:-3] + f"::{name}",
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
