"""What requests and answers hold. The OpenAPI document is made from these."""

from decimal import Decimal
from typing import Annotated, Literal, TypeAlias

import msgspec
from msgspec import Meta

from exchange.client.events import Bar, Status, Trade
from exchange.client.questions import MOST_ITEMS, HistoryGap, StatusFilter
from exchange.client.results import AccountFill, Order, PhaseName, Position, SideName, TifName
from exchange_protocol.prices import Amount
from exchange_protocol.settings import Stp

Size: TypeAlias = int | Decimal | float


class Strict(msgspec.Struct, forbid_unknown_fields=True):
    # A misspelt "price" would make a market order, and a misspelt filter would cancel everything.
    pass


class DepthQuery(Strict):
    levels: Annotated[int, Meta(ge=1, le=1000)] = 10


class TradesQuery(Strict):
    limit: Annotated[int, Meta(ge=1, le=1000)] = 100


class OrdersQuery(Strict):
    symbol: str | None = None
    limit: Annotated[int, Meta(ge=1, le=10_000)] = 1000
    offset: Annotated[int, Meta(ge=0)] = 0


class NameQuery(Strict):
    by: Literal["reference"] | None = None  # the id is text, even if it is all digits


class FindQuery(NameQuery):
    symbol: str | None = None


class FillsQuery(Strict):
    symbol: str | None = None
    since: str | None = None
    until: str | None = None
    limit: Annotated[int, Meta(ge=1, le=MOST_ITEMS)] = 500
    after: str | None = None
    oldest_first: bool = False


class PastOrdersQuery(FillsQuery):
    status: StatusFilter | None = None


class CancelQuery(Strict):
    symbol: str | None = None
    side: SideName | None = None


class NewOrder(Strict):
    """With no price it is a market order, or with `stop_price` a stop.

    With `oco`, `price` and `stop_price` are two orders, of which one cancels the other.
    A `client_order_id` of digits alone is a number. Any other, and any `reference`, is a text id.
    """

    symbol: str
    side: SideName
    quantity: Size
    price: Decimal | float | None = None
    tif: TifName | None = None
    post_only: bool = False
    stop_price: Decimal | float | None = None
    display: Size | None = None
    stp: Stp | None = None
    client_order_id: str | int | None = None
    reference: str | None = None
    reduce_only: bool = False
    trail: Decimal | float | None = None
    trail_percent: Decimal | float | None = None
    expire_at: str | int | None = None
    take_profit: Decimal | float | None = None
    stop_loss: Decimal | float | None = None
    stop_limit: Decimal | float | None = None
    oco: bool = False
    exit_tif: str | None = None


class OrderChanges(Strict):
    """`quantity` is the new open quantity, and `total_quantity` counts fills too."""

    price: Decimal | float | None = None
    quantity: Size | None = None
    total_quantity: Size | None = None
    trail: Decimal | float | None = None
    trail_percent: Decimal | float | None = None
    stop_price: Decimal | float | None = None


class BarsQuery(Strict):
    interval: str = "1m"
    limit: Annotated[int, Meta(ge=1, le=10_000)] = 100
    start: str | None = None
    end: str | None = None


class NewPrice(Strict):
    price: Decimal | float
    gap: bool = False


class Advance(Strict):
    seconds: float


class NewPhase(Strict):
    phase: PhaseName


class NamedAccount(Strict):
    account: str


class NewSwitches(NamedAccount):
    """How many of the next messages of each FIX session to skip, and then to garble."""

    skip: Annotated[int, Meta(ge=0, lt=2**32)] | None = None
    garble: Annotated[int, Meta(ge=0, lt=2**32)] | None = None


class Instrument(msgspec.Struct):
    symbol: str
    tick: Decimal
    lot: Amount
    shard: int
    reference_price: Decimal | None


class Instruments(msgspec.Struct):
    instruments: list[Instrument]


class Trades(msgspec.Struct):
    """Oldest first."""

    trades: list[Trade]


class Orders(msgspec.Struct):
    """`total` counts those beyond `limit` and before `offset` too."""

    orders: list[Order]
    total: int


class Bars(msgspec.Struct):
    """Oldest first."""

    bars: list[Bar]


class Canceled(msgspec.Struct):
    canceled: int


class PastOrders(msgspec.Struct):
    """Give `next` as `after` for the rest. `gaps` say when the history missed reports."""

    orders: list[Order]
    next: str | None
    gaps: list[HistoryGap]


class Fills(msgspec.Struct):
    """Give `next` as `after` for the rest. `gaps` say when the history missed reports."""

    fills: list[AccountFill]
    next: str | None
    gaps: list[HistoryGap]


class Positions(msgspec.Struct):
    positions: list[Position]


class Phases(msgspec.Struct):
    phases: list[Status]


class Health(msgspec.Struct):
    status: str
