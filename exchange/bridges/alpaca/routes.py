"""Alpaca's REST routes, under `/v2`."""

import datetime
from collections.abc import Awaitable, Callable
from dataclasses import dataclass
from decimal import Decimal
from typing import Any, Literal, NamedTuple, TypeAlias, TypeVar

import msgspec

from exchange.bridges.alpaca import (
    activities,
    equity_history,
    listing,
    market_data,
    portfolio,
    rules,
)
from exchange.bridges.alpaca.errors import SERVED, ApiError, bad_field, translate
from exchange.bridges.alpaca.formats import Json, named_id, read_time, text
from exchange.bridges.alpaca.orders import Orders
from exchange.bridges.alpaca.service import Service
from exchange.bridges.alpaca.store import Configuration
from exchange.bridges.alpaca.tickets import NewOrder, Replacement
from exchange.client.results import Position
from exchange.client.serialize import from_json, from_plain
from exchange_protocol.errors import ExchangeError
from exchange_protocol.hours import DAY_NS, ONE_DAY
from exchange_protocol.prices import Instrument, to_decimal

Shape = TypeVar("Shape")

CALENDAR_DAYS = 366  # on each side of today, unless dates are given
MOST_DAYS = 40_000
KINDS = "{kind:bars|trades|quotes}"


@dataclass(frozen=True)
class Call:
    service: Service
    orders: Orders
    path: dict[str, str]
    given: dict[str, str]
    body: bytes

    def query(self, shape: type[Shape], **more: str) -> Shape:
        return from_plain(self.given | more, shape, strict=False)


Handler: TypeAlias = Callable[[Call], Awaitable[Any]]


class Route(NamedTuple):
    method: str
    path: str
    status: int
    trades: bool  # or else it asks nothing of the matchers
    handler: Handler


ROUTES: list[Route] = []


def _route(
    method: str, path: str, status: int = 200, trades: bool = True
) -> Callable[[Handler], Handler]:
    def add(handler: Handler) -> Handler:
        ROUTES.append(Route(method, f"/v2{path}", status, trades, handler))
        return handler

    return add


class _Options(msgspec.Struct):
    """The parameters of the routes that have only one or two."""

    client_order_id: str = ""
    cancel_orders: bool = False
    qty: Decimal | None = None
    percentage: Decimal | None = None
    status: Literal["active", "inactive"] = "active"
    asset_class: str = "us_equity"
    exchange: str = "NASDAQ"
    attributes: str = ""
    start: str | None = None
    end: str | None = None


def _may_short(call: Call) -> bool:
    return call.service.settings.terms(call.orders.account).short_selling is not False


@_route("GET", "/account")
async def get_account(call: Call) -> Json:
    return await portfolio.account(call.orders, call.service.mornings, _may_short(call))


@_route("GET", "/account/configurations", trades=False)
async def get_configuration(call: Call) -> Json:
    account = call.orders.account
    margin = call.service.settings.terms(account).margin or 1
    chosen = msgspec.structs.asdict(call.service.store.configuration(account))
    return chosen | {"max_margin_multiplier": text(margin)}


@_route("PATCH", "/account/configurations", trades=False)
async def set_configuration(call: Call) -> Any:
    now = await get_configuration(call)
    given = {key: each for key, each in from_json(call.body, Json).items() if each is not None}
    margin = now["max_margin_multiplier"]
    if to_decimal(given.get("max_margin_multiplier", margin)) != Decimal(margin):
        raise ApiError(422, "max_margin_multiplier is the account's `margin` in the settings")
    call.service.store.configure(call.orders.account, from_plain(now | given, Configuration))
    return await get_configuration(call)


@_route("GET", "/account/activities")
@_route("GET", "/account/activities/{activity_types}")
async def get_activities(call: Call) -> list[Json]:
    query = call.query(activities.Query, **call.path)
    return await activities.activities(call.orders, query, call.service.hours)


@_route("GET", "/account/portfolio/history")
async def get_history(call: Call) -> Json:
    query = call.query(equity_history.Query)
    return await equity_history.history(call.orders.client, query, call.service.hours)


@_route("GET", "/clock", trades=False)
async def get_clock(call: Call) -> Json:
    """With no schedule the next close is always a day away, so that no bot winds down for it."""
    clock = await call.orders.client.clock()
    times = {
        "timestamp": clock.time_ns,
        "next_open": clock.next_open_ns or clock.time_ns + DAY_NS,
        "next_close": clock.next_close_ns or clock.time_ns + DAY_NS,
    }
    local = call.service.hours.local
    return {key: local(each) for key, each in times.items()} | {"is_open": clock.is_open}


@_route("GET", "/calendar", trades=False)
async def get_calendar(call: Call) -> list[Json]:
    query, hours = call.query(_Options), call.service.hours
    schedule = call.service.settings.schedule

    def read(given: str, what: str) -> datetime.date:
        return hours.local(read_time(given[: len("YYYY-MM-DD")], what, hours)).date()

    today = hours.local((await call.orders.client.clock()).time_ns).date()
    last = read(query.end, "end") if query.end else None
    span = CALENDAR_DAYS * ONE_DAY
    first = read(query.start, "start") if query.start else min(today, last or today) - span
    count = ((last or max(today, first) + span) - first).days + 1
    if count > MOST_DAYS:
        raise bad_field(f"a calendar spans at most {MOST_DAYS:,} days")
    opens, closes = (schedule.open, schedule.close) if schedule else ("00:00", "24:00")
    closes = min(closes, "23:59")  # alpaca-py cannot read 24:00
    times = {"open": opens, "close": closes}
    times |= {f"session_{key}": each.replace(":", "") for key, each in times.items()}
    days = (first + each * ONE_DAY for each in range(count))
    return [
        {"date": day, "settlement_date": day, **times} for day in days if hours.trading_day(day)
    ]


def _asset(instrument: Instrument, may_short: bool) -> Json:
    return {
        "id": named_id("asset", instrument.symbol),
        "class": "us_equity",
        "exchange": "NASDAQ",
        "symbol": instrument.symbol,
        "name": instrument.symbol,
        "status": "active",
        "tradable": True,
        "marginable": True,
        "shortable": may_short,
        "easy_to_borrow": may_short,
        "fractionable": instrument.is_fractional,
        "attributes": [],
    }


def _named(call: Call) -> Instrument | None:
    """By the symbol or the asset id in the path."""
    name, directory = call.path["name"], call.orders.directory
    by_id = (each for each in directory if named_id("asset", each.symbol) == name.lower())
    return directory.by_symbol.get(name.upper()) or next(by_id, None)


@_route("GET", "/assets", trades=False)
async def get_assets(call: Call) -> list[Json]:
    query, may_short = call.query(_Options), _may_short(call)
    if query.asset_class != "us_equity":
        raise ApiError(422, f"the asset class {query.asset_class} is not supported: {SERVED}")
    if (query.status, query.exchange, query.attributes) != ("active", "NASDAQ", ""):
        return []
    return [_asset(each, may_short) for each in call.orders.directory]


@_route("GET", "/assets/{name:.+}", trades=False)
async def get_asset(call: Call) -> Json:
    if instrument := _named(call):
        return _asset(instrument, _may_short(call))
    raise ApiError(404, f"asset not found for {call.path['name']}")


@_route("POST", "/orders")
async def submit_order(call: Call) -> Json:
    return await call.service.manager.submit(call.orders, from_json(call.body, NewOrder))


@_route("GET", "/orders")
async def get_orders(call: Call) -> list[Json]:
    return await listing.listing(call.orders, call.query(listing.Query), call.service.hours)


@_route("GET", "/orders:by_client_order_id")
async def get_order_by_client_id(call: Call) -> Json:
    given = call.query(_Options).client_order_id
    if found := await call.orders.by_client_id(given):
        return call.orders.show(*found, nested=True)
    raise ApiError(404, f"order not found for {given}")


@_route("GET", "/orders/{id}")
async def get_order(call: Call) -> Json:
    return call.orders.show(*await call.orders.by_id(call.path["id"]), nested=True)


@_route("PATCH", "/orders/{id}")
async def replace_order(call: Call) -> Json:
    asked = from_json(call.body, Replacement)
    return await call.service.manager.replace(call.orders, call.path["id"], asked)


@_route("DELETE", "/orders/{id}", 204)
async def cancel_order(call: Call) -> None:
    await call.service.manager.cancel(call.orders, call.path["id"])


async def _outcome(work: Awaitable[Json | None]) -> Json:
    """One part of a 207."""
    try:
        return {"status": 200, "body": await work}
    except ExchangeError as error:
        return {"status": translate(error).status, "body": translate(error).body}


@_route("DELETE", "/orders", 207)
async def cancel_orders(call: Call) -> list[Json]:
    orders, cancel = call.orders, call.service.manager.cancel
    names = [orders.name(each) for each in await orders.live()]
    return [{"id": name} | await _outcome(cancel(orders, name)) for name in names]


async def _held(call: Call) -> list[Position]:
    """The position that the path names, or else all."""
    held = [each for each in (await call.orders.client.positions()).values() if each.quantity]
    if "name" in call.path:
        instrument = _named(call)
        held = [each for each in held if instrument and each.symbol == instrument.symbol]
        if not held:
            raise ApiError(404, "position does not exist")
    return held


@_route("GET", "/positions")
@_route("GET", "/positions/{name:.+}")
async def get_positions(call: Call) -> Json | list[Json]:
    held, live, mornings = await _held(call), await call.orders.live(), call.service.mornings
    shown = [await portfolio.position(call.orders, each, live, mornings) for each in held]
    return shown[0] if call.path else shown


async def _close(call: Call, held: Position, query: _Options) -> Json:
    size, lot = abs(Decimal(held.quantity)), call.orders.directory.find(held.symbol).lot
    if query.percentage is not None:
        if query.qty is not None or not 0 < (to_decimal(query.percentage) or 0) <= 100:
            raise bad_field("give qty, or a percentage above 0 and up to 100, but not both")
        size = size * query.percentage / 100 // lot * lot
    terms = {"symbol": held.symbol, "type": "market", "time_in_force": "day"}
    terms |= {"qty": str(size if query.qty is None else query.qty)}
    side = rules.closing_side(held.quantity)
    # With the intent, an order that comes too late is refused and opens no position.
    asked = from_plain(terms | {"side": side, "position_intent": f"{side}_to_close"}, NewOrder)
    return await call.service.manager.submit(call.orders, asked)


@_route("DELETE", "/positions/{name:.+}")
async def close_position(call: Call) -> Json:
    return await _close(call, (await _held(call))[0], call.query(_Options))


@_route("DELETE", "/positions", 207)
async def close_positions(call: Call) -> list[Json]:
    if call.query(_Options).cancel_orders:
        await cancel_orders(call)
    outcomes = []
    for held in await _held(call):
        outcome = await _outcome(_close(call, held, _Options()))
        outcomes.append({"symbol": held.symbol, "order_id": outcome["body"].get("id"), **outcome})
    return outcomes


async def _market(call: Call) -> market_data.MarketData:
    client, service = call.orders.client, call.service
    query, now_ns = call.query(market_data.Query, **call.path), (await client.clock()).time_ns
    return market_data.MarketData(client, service.venue, service.hours, query, now_ns)


@_route("GET", f"/stocks/{KINDS}", trades=False)
@_route("GET", f"/stocks/{{symbols:.+}}/{KINDS}", trades=False)
async def get_rows(call: Call) -> Json:
    market, kind = await _market(call), call.path["kind"]
    rows, token = await market.page(kind)
    if "symbols" not in call.path:
        return {kind: rows, "next_page_token": token}
    symbol = market.symbols[0]
    return {kind: rows.get(symbol, []), "symbol": symbol, "next_page_token": token}


@_route("GET", f"/stocks/{KINDS}/latest", trades=False)
@_route("GET", f"/stocks/{{symbols:.+}}/{KINDS}/latest", trades=False)
async def get_latest(call: Call) -> Json:
    market, kind = await _market(call), call.path["kind"]
    found, symbol = await market.latest(kind), market.symbols[0]
    if "symbols" not in call.path:
        return {kind: found}
    if symbol not in found:
        raise ApiError(404, f"no {kind[:-1]} found for {symbol}")
    return {kind[:-1]: found[symbol], "symbol": symbol}


@_route("GET", "/stocks/snapshots", trades=False)
@_route("GET", "/stocks/{symbols:.+}/snapshot", trades=False)
async def get_snapshots(call: Call) -> Json:
    market = await _market(call)
    found, symbol = await market.snapshots(), market.symbols[0]
    return {"symbol": symbol, **found[symbol]} if call.path else found
