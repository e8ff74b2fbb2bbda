"""What requests and answers hold. The OpenAPI document is made from these."""

from decimal import Decimal
from typing import Annotated

import msgspec
from msgspec import Meta

from exchange.client.events import Bar, Status, Trade
from exchange.client.results import Order, PhaseName, Position, SideName, TifName
from exchange_protocol.settings import Stp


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


class CancelQuery(Strict):
    symbol: str | None = None
    side: SideName | None = None


class NewOrder(Strict):
    """With no price it is a market order, or with `stop_price` a stop."""

    symbol: str
    side: SideName
    quantity: int
    price: Decimal | float | None = None
    tif: TifName = "gtc"
    post_only: bool = False
    stop_price: Decimal | float | None = None
    display: int | None = None
    stp: Stp | None = None
    client_order_id: str | int | None = None


class OrderChanges(Strict):
    """`quantity` is the new open quantity, and `total_quantity` counts fills too."""

    price: Decimal | float | None = None
    quantity: int | None = None
    total_quantity: int | None = None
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
    lot: int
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


class Positions(msgspec.Struct):
    positions: list[Position]


class Phases(msgspec.Struct):
    phases: list[Status]


class Health(msgspec.Struct):
    status: str
