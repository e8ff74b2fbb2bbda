"""The JSON routes. One table serves them and describes them."""

import asyncio
from collections.abc import Awaitable, Callable
from typing import Any, NamedTuple, TypeVar

from msgspec.structs import asdict, replace

from exchange.bridges.web import shapes
from exchange.bridges.web.wire import whole_number
from exchange.client.asynchronous import AsyncClient, AsyncFeed
from exchange.client.events import Status, Trade
from exchange.client.results import Depth, Order
from exchange_protocol.codes import Reason
from exchange_protocol.errors import Rejected, VenueUnavailable
from exchange_protocol.prices import Directory, Instrument
from exchange_protocol.status import VenueStatus

HEALTH_S = 2.0
FEED_S = 10.0


class Ask(NamedTuple):
    """A request that has been checked. `client` is logged in if the route needs an account."""

    client: AsyncClient
    venue: str
    directory: Directory
    path: dict[str, str]
    query: Any
    body: Any

    @property
    def symbol(self) -> str:
        return self.directory.find(self.path["symbol"]).symbol

    @property
    def order(self) -> tuple[int, str]:
        return whole_number(self.path["id"], "an order id"), self.symbol


class Route(NamedTuple):
    method: str
    path: str
    handler: Callable[[Ask], Awaitable[Any]]
    needs_account: bool
    query: type[shapes.Strict]
    body: type[shapes.Strict] | None
    status: int


Handler = TypeVar("Handler", bound=Callable[[Ask], Awaitable[Any]])
ROUTES: list[Route] = []


def _route(
    method: str,
    path: str,
    *,
    public: bool = False,
    query: type[shapes.Strict] = shapes.Strict,
    body: type[shapes.Strict] | None = None,
    status: int = 200,
) -> Callable[[Handler], Handler]:
    """The handler's name, docstring and return type go into the OpenAPI document."""

    def register(handler: Handler) -> Handler:
        ROUTES.append(Route(method, path, handler, not public, query, body, status))
        return handler

    return register


def _describe(each: Instrument) -> shapes.Instrument:
    return shapes.Instrument(each.symbol, each.tick, each.lot, each.shard, each.reference_price)


def _without_fills(order: Order, seen: int | None = None) -> Order:
    """Earlier fills are known only if this login happened to see them, so none are given."""
    return replace(order, fills=[] if seen is None else order.fills[seen:])


@_route("GET", "/v1/instruments", public=True)
async def list_instruments(ask: Ask) -> shapes.Instruments:
    """Every instrument."""
    return shapes.Instruments(list(map(_describe, ask.directory)))


@_route("GET", "/v1/instruments/{symbol}", public=True)
async def get_instrument(ask: Ask) -> shapes.Instrument:
    """One instrument."""
    return _describe(ask.directory.find(ask.symbol))


@_route("GET", "/v1/depth/{symbol}", public=True, query=shapes.DepthQuery)
async def get_depth(ask: Ask) -> Depth:
    """The best levels of each side, as [price, quantity, orders]."""
    return await ask.client.depth(ask.symbol, ask.query.levels)


@_route("GET", "/v1/trades/{symbol}", public=True, query=shapes.TradesQuery)
async def list_trades(ask: Ask) -> shapes.Trades:
    """The latest trades that the venue still retains."""
    symbol, trades = ask.symbol, []
    async with AsyncFeed(ask.venue, [symbol], "trades", history=ask.query.limit) as feed:
        while (event := await feed.poll()) and event.sequence <= feed.trades_so_far[symbol]:
            if isinstance(event, Trade):
                trades.append(event)
    return shapes.Trades(trades)


@_route("POST", "/v1/orders", body=shapes.NewOrder, status=201)
async def place_order(ask: Ask) -> Order:
    """Place an order. The answer has the fills that it made at once."""
    fields = asdict(ask.body)
    if fields["client_order_id"] is not None:
        fields["client_order_id"] = whole_number(fields["client_order_id"], "client_order_id")
    return await ask.client.submit(**fields)


@_route("GET", "/v1/orders", query=shapes.OrdersQuery)
async def list_orders(ask: Ask) -> shapes.Orders:
    """The account's live orders."""
    orders = await ask.client.open_orders(ask.query.symbol)
    page = orders[ask.query.offset :][: ask.query.limit]
    return shapes.Orders(list(map(_without_fills, page)), len(orders))


@_route("DELETE", "/v1/orders", query=shapes.CancelQuery)
async def cancel_orders(ask: Ask) -> shapes.Canceled:
    """Cancel all of the account's orders, or those in one symbol or on one side."""
    return shapes.Canceled(await ask.client.cancel_all(ask.query.symbol, ask.query.side))


@_route("GET", "/v1/orders/{symbol}/{id}")
async def get_order(ask: Ask) -> Order:
    """One live order."""
    order = await ask.client.order(*ask.order)
    if order is None:
        raise Rejected(Reason.UNKNOWN_ORDER)
    return _without_fills(order)


@_route("PATCH", "/v1/orders/{symbol}/{id}", body=shapes.OrderChanges)
async def modify_order(ask: Ask) -> Order:
    """Modify an order. The answer has the fills that it made meanwhile."""
    before = await ask.client.order(*ask.order)
    order = await ask.client.modify(*ask.order, **asdict(ask.body))
    return _without_fills(order, len(before.fills) if before else 0)


@_route("DELETE", "/v1/orders/{symbol}/{id}")
async def cancel_order(ask: Ask) -> Order:
    """Cancel an order."""
    return _without_fills(await ask.client.cancel(*ask.order))


@_route("GET", "/v1/positions")
async def list_positions(ask: Ask) -> shapes.Positions:
    """The account's position in each symbol that it has traded."""
    return shapes.Positions(list((await ask.client.positions()).values()))


@_route("DELETE", "/v1/positions", status=204)
async def reset_positions(ask: Ask) -> None:
    """Set the account's positions to zero. For admins."""
    await ask.client.reset_positions()


@_route("GET", "/v1/phases", public=True)
async def list_phases(ask: Ask) -> shapes.Phases:
    """Every instrument's phase, and in an auction its indicative price."""
    symbols = [ask.symbol] if ask.path else list(ask.directory.by_symbol)
    found: dict[str, Status] = {}
    async with AsyncFeed(ask.venue, symbols, "status") as feed:
        while len(found) < len(symbols):
            event = await feed.poll(FEED_S)
            if event is None:
                raise VenueUnavailable(f"the feed did not answer within {FEED_S:g} s")
            if isinstance(event, Status):
                found[event.symbol] = event
    return shapes.Phases([found[symbol] for symbol in symbols])


@_route("PUT", "/v1/phases", body=shapes.NewPhase, status=204)
async def set_phases(ask: Ask) -> None:
    """Set every instrument's phase. For admins."""
    await ask.client.set_phase(None, ask.body.phase)


@_route("GET", "/v1/phases/{symbol}", public=True)
async def get_phase(ask: Ask) -> Status:
    """One instrument's phase, and in an auction its indicative price."""
    return (await list_phases(ask)).phases[0]


@_route("PUT", "/v1/phases/{symbol}", body=shapes.NewPhase, status=204)
async def set_phase(ask: Ask) -> None:
    """Set one instrument's phase. For admins."""
    await ask.client.set_phase(ask.symbol, ask.body.phase)


@_route("GET", "/v1/status", public=True)
async def get_status(ask: Ask) -> VenueStatus:
    """Each shard's counters, latency and ring fill."""
    return await ask.client.status()


@_route("GET", "/healthz", public=True)
async def get_health(ask: Ask) -> shapes.Health:
    """Whether a message passes through the gateway and every matcher."""
    try:
        async with asyncio.timeout(HEALTH_S):
            await ask.client.sync()
    except TimeoutError:
        raise VenueUnavailable(f"the matchers did not answer within {HEALTH_S:g} s") from None
    return shapes.Health("ok")
