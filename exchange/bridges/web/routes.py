"""The JSON routes. One table serves them and describes them."""

from collections.abc import Awaitable, Callable
from typing import Any, NamedTuple, TypeVar

from msgspec.structs import asdict, replace

from exchange.bridges.context import Context
from exchange.bridges.switches import SWITCHES
from exchange.bridges.web import schemas
from exchange.bridges.web.order_fields import given_fields, order_arguments, order_name
from exchange.bridges.web.pool import Pool
from exchange.bridges.web.streams import PATIENCE_S
from exchange.client.asynchronous import AsyncFeed
from exchange.client.events import Status, Trade
from exchange.client.relay import RelayClient
from exchange.client.results import Balance, Depth, Order
from exchange_protocol.codes import Action, Reason
from exchange_protocol.errors import Rejected, VenueUnavailable
from exchange_protocol.hours import Clock
from exchange_protocol.prices import Directory, Instrument
from exchange_protocol.status import VenueStatus


class ApiRequest(NamedTuple):
    """A request that has been checked. `client` is logged in if the route needs an account."""

    client: RelayClient
    pool: Pool
    context: Context
    directory: Directory
    path: dict[str, str]
    query: Any
    body: Any

    @property
    def symbol(self) -> str:
        return self.directory.find(self.path["symbol"]).symbol

    @property
    def order(self) -> tuple[int | str, str]:
        return order_name(self.path["id"], bool(self.query.by)), self.symbol


class Route(NamedTuple):
    method: str
    path: str
    handler: Callable[[ApiRequest], Awaitable[Any]]
    needs_account: bool
    query: type[schemas.Strict]
    body: type[schemas.Strict] | None
    status: int
    lingers: bool
    asks_matchers: bool


Handler = TypeVar("Handler", bound=Callable[[ApiRequest], Awaitable[Any]])
ROUTES: list[Route] = []


def _route(
    method: str,
    path: str,
    *,
    public: bool = False,
    query: type[schemas.Strict] = schemas.Strict,
    body: type[schemas.Strict] | None = None,
    status: int = 200,
    lingers: bool = True,
    asks_matchers: bool = True,
) -> Callable[[Handler], Handler]:
    """The handler's name, docstring and return type go into the OpenAPI document."""

    def register(handler: Handler) -> Handler:
        ROUTES.append(
            Route(method, path, handler, not public, query, body, status, lingers, asks_matchers)
        )
        return handler

    return register


def _describe(each: Instrument) -> schemas.Instrument:
    return schemas.Instrument(each.symbol, each.tick, each.lot, each.shard, each.reference_price)


def _without_fills(order: Order, seen: int | None = None) -> Order:
    """Earlier fills are known only if this login happened to see them, so none are given."""
    return replace(order, fills=[] if seen is None else order.fills[seen:])


@_route("GET", "/v1/instruments", public=True, asks_matchers=False)
async def list_instruments(request: ApiRequest) -> schemas.Instruments:
    """Every instrument."""
    return schemas.Instruments(list(map(_describe, request.directory)))


@_route("GET", "/v1/instruments/{symbol}", public=True)
async def get_instrument(request: ApiRequest) -> schemas.Instrument:
    """One instrument."""
    return _describe(request.directory.find(request.symbol))


@_route("GET", "/v1/depth/{symbol}", public=True, query=schemas.DepthQuery)
async def get_depth(request: ApiRequest) -> Depth:
    """The best levels of each side, as [price, quantity, orders]."""
    return await request.client.depth(request.symbol, request.query.levels)


@_route("GET", "/v1/trades/{symbol}", public=True, query=schemas.TradesQuery)
async def list_trades(request: ApiRequest) -> schemas.Trades:
    """The latest trades that the venue still retains."""
    symbol, trades = request.symbol, []
    async with AsyncFeed(
        request.context.venue, [symbol], "trades", history=request.query.limit
    ) as feed:
        while (event := await feed.poll()) and event.sequence <= feed.trades_so_far[symbol]:
            if isinstance(event, Trade):
                trades.append(event)
    return schemas.Trades(trades)


@_route("POST", "/v1/orders", body=schemas.NewOrder, status=201)
async def place_order(request: ApiRequest) -> Order:
    """Place an order. The answer has the fills that it made at once."""
    body, client = request.body, request.client
    arguments = order_arguments(body, request.directory.find(body.symbol))
    return await (client.submit_oco(**arguments) if body.oco else client.submit(**arguments))


@_route("GET", "/v1/orders", query=schemas.OrdersQuery)
async def list_orders(request: ApiRequest) -> schemas.Orders:
    """The account's live orders."""
    query = request.query
    page, total = await request.client.page_of_orders(query.symbol, query.offset, query.limit)
    return schemas.Orders(list(map(_without_fills, page)), total)


@_route("DELETE", "/v1/orders", query=schemas.CancelQuery)
async def cancel_orders(request: ApiRequest) -> schemas.Canceled:
    """Cancel all of the account's orders, or those in one symbol or on one side."""
    return schemas.Canceled(
        await request.client.cancel_all(request.query.symbol, request.query.side)
    )


@_route("GET", "/v1/orders/{symbol}/{id}", query=schemas.NameQuery)
async def get_order(request: ApiRequest) -> Order:
    """One live order."""
    order = await request.client.order(*request.order)
    if order is None:
        raise Rejected(Reason.UNKNOWN_ORDER)
    return _without_fills(order)


@_route("PATCH", "/v1/orders/{symbol}/{id}", query=schemas.NameQuery, body=schemas.OrderChanges)
async def modify_order(request: ApiRequest) -> Order:
    """Modify an order. The answer has the fills that it made meanwhile."""
    changes = given_fields(request.body, request.directory.find(request.symbol))
    before = await request.client.order(*request.order)
    order = await request.client.modify(*request.order, **changes)
    return _without_fills(order, len(before.fills) if before else 0)


@_route("DELETE", "/v1/orders/{symbol}/{id}", query=schemas.NameQuery)
async def cancel_order(request: ApiRequest) -> Order:
    """Cancel an order."""
    return _without_fills(await request.client.cancel(*request.order))


@_route("GET", "/v1/history/orders", query=schemas.PastOrdersQuery)
async def list_past_orders(request: ApiRequest) -> schemas.PastOrders:
    """The account's orders, live and finished, newest first."""
    page = await request.client.orders(**asdict(request.query))
    return schemas.PastOrders(list(page), page.next, page.gaps)


@_route("GET", "/v1/history/orders/{id}", query=schemas.FindQuery)
async def find_order(request: ApiRequest) -> Order:
    """One order, live or finished, with its fills and legs."""
    name = order_name(request.path["id"], bool(request.query.by))
    order = await request.client.find_order(name, request.query.symbol)
    if order is None:
        raise Rejected(Reason.UNKNOWN_ORDER, f"the account's history has no order {name!r}")
    return order


@_route("GET", "/v1/history/fills", query=schemas.FillsQuery)
async def list_fills(request: ApiRequest) -> schemas.Fills:
    """The account's fills, newest first."""
    page = await request.client.fills(**asdict(request.query))
    return schemas.Fills(list(page), page.next, page.gaps)


@_route("GET", "/v1/balance")
async def get_balance(request: ApiRequest) -> Balance:
    """The account's cash, equity and buying power."""
    return await request.client.balance()


@_route("GET", "/v1/positions")
async def list_positions(request: ApiRequest) -> schemas.Positions:
    """The account's position in each symbol that it has traded."""
    return schemas.Positions(list((await request.client.positions()).values()))


@_route("DELETE", "/v1/positions", status=204)
async def reset_positions(request: ApiRequest) -> None:
    """Set the account's positions to zero. For admins."""
    await request.client.reset_positions()


@_route("GET", "/v1/phases", public=True)
async def list_phases(request: ApiRequest) -> schemas.Phases:
    """Every instrument's phase, and in an auction its indicative price."""
    symbols = [request.symbol] if request.path else list(request.directory.by_symbol)
    found: dict[str, Status] = {}
    async with AsyncFeed(request.context.venue, symbols, "status") as feed:
        while len(found) < len(symbols):
            event = await feed.poll(PATIENCE_S)
            if event is None:
                raise VenueUnavailable(f"the feed did not answer within {PATIENCE_S:g} s")
            if isinstance(event, Status):
                found[event.symbol] = event
    return schemas.Phases([found[symbol] for symbol in symbols])


@_route("PUT", "/v1/phases", body=schemas.NewPhase, status=204)
async def set_phases(request: ApiRequest) -> None:
    """Set every instrument's phase. For admins."""
    await request.client.set_phase(None, request.body.phase)


@_route("GET", "/v1/phases/{symbol}", public=True)
async def get_phase(request: ApiRequest) -> Status:
    """One instrument's phase, and in an auction its indicative price."""
    return (await list_phases(request)).phases[0]


@_route("PUT", "/v1/phases/{symbol}", body=schemas.NewPhase, status=204)
async def set_phase(request: ApiRequest) -> None:
    """Set one instrument's phase. For admins."""
    await request.client.set_phase(request.symbol, request.body.phase)


@_route("GET", "/v1/bars/{symbol}", public=True, query=schemas.BarsQuery, asks_matchers=False)
async def list_bars(request: ApiRequest) -> schemas.Bars:
    """The latest bars, or with `start` the first from then on."""
    return schemas.Bars(await request.client.bars(request.symbol, **asdict(request.query)))


@_route("GET", "/v1/clock", public=True, asks_matchers=False)
async def get_clock(request: ApiRequest) -> Clock:
    """The venue's time, and when it next opens and closes."""
    return await request.client.clock()


@_route("POST", "/v1/clock/advance", body=schemas.Advance)
async def advance_clock(request: ApiRequest) -> Clock:
    """Move the clock on, through all that is due on the way. For admins."""
    await request.client.advance(request.body.seconds)
    return await request.client.clock()


@_route("PUT", "/v1/prices/{symbol}", body=schemas.NewPrice, status=204)
async def move_price(request: ApiRequest) -> None:
    """Walk the market to a price with real trades, or with `gap` jump there. For admins."""
    await request.client.move_price(request.symbol, request.body.price, gap=request.body.gap)


@_route("DELETE", "/v1/state", status=204, lingers=False)
async def reset(request: ApiRequest) -> None:
    """Empty and open every book, and forget positions, reports and trades. For admins."""
    await request.client.control(Action.CLEAR)  # only an admin gets past this
    request.context.switches.clear()  # or the reports of the reset would be lost
    async with request.pool.resetting():
        await request.client.reset()
        for forget in request.context.on_reset:
            await forget()


@_route(
    "PUT", "/v1/switches", body=schemas.NewSwitches, status=204, lingers=False, asks_matchers=False
)
async def set_switches(request: ApiRequest) -> None:
    """Skip or garble the next FIX messages to an account. For admins."""
    account = request.body.account
    await request.client.control(Action.ACCOUNT_NUMBER, account)  # only an admin gets past this
    for switch in SWITCHES:
        if (count := getattr(request.body, switch)) is not None:
            request.context.switches.set(account, switch, count)


@_route(
    "POST",
    "/v1/disconnect",
    body=schemas.NamedAccount,
    status=204,
    lingers=False,
    asks_matchers=False,
)
async def disconnect(request: ApiRequest) -> None:
    """Drop an account's connections on every interface, with no warning. For admins."""
    account = request.body.account
    await request.client.control(Action.ACCOUNT_NUMBER, account)  # only an admin gets past this
    for drop in request.context.on_disconnect:
        drop(account)
    await request.client.control(Action.DISCONNECT, account)


@_route("GET", "/v1/status", public=True, asks_matchers=False)
async def get_status(request: ApiRequest) -> VenueStatus:
    """Each shard's counters, latency and ring fill."""
    return await request.client.status()


@_route("GET", "/healthz", public=True)
async def get_health(request: ApiRequest) -> schemas.Health:
    """Whether a message passes through the gateway, every matcher and the feed."""
    await request.client.sync()
    async with AsyncFeed(request.context.venue, request.directory.by_number[0].symbol, "trades"):
        return schemas.Health("ok")
