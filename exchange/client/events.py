"""What a feed yields. Each has a `type`, which is also its tag in JSON."""

from decimal import Decimal
from typing import ClassVar, Literal, TypeAlias

import msgspec

from exchange.client.results import Level, PhaseName, SideName
from exchange_protocol.prices import Amount


class _Event(msgspec.Struct, frozen=True, gc=False, tag_field="type"):
    symbol: str
    sequence: int
    time_ns: int


class Trade(_Event, frozen=True, tag="trade"):
    """`sequence` counts the symbol's trades. `side` is the aggressor's, and None in an auction."""

    type: ClassVar[Literal["trade"]] = "trade"
    price: Decimal
    quantity: Amount
    side: SideName | None
    trade_id: int


class DepthUpdate(_Event, frozen=True, tag="depth"):
    """The best levels, whole. `sequence` is that of the last order event that they include."""

    type: ClassVar[Literal["depth"]] = "depth"
    bids: list[Level]
    asks: list[Level]


class BestBidOffer(_Event, frozen=True, tag="bbo"):
    type: ClassVar[Literal["bbo"]] = "bbo"
    bid: Level | None
    ask: Level | None


class Status(_Event, frozen=True, tag="status"):
    """The phase, and in an auction what would trade if it ended now."""

    type: ClassVar[Literal["status"]] = "status"
    phase: PhaseName
    indicative_price: Decimal | None
    paired: Amount
    imbalance: Amount
    imbalance_side: SideName | None


class OrderEvent(_Event, frozen=True, tag="order"):
    """A change to one visible order at `price`. `quantity` is what was added, or taken away."""

    type: ClassVar[Literal["order"]] = "order"
    action: Literal["add", "execute", "reduce", "delete"]
    venue_id: int
    side: SideName
    price: Decimal
    quantity: Amount
    trade_id: int | None


class Uncross(_Event, frozen=True, tag="uncross"):
    """The total of an auction, after its executions."""

    type: ClassVar[Literal["uncross"]] = "uncross"
    price: Decimal
    quantity: Amount


class RestingOrder(msgspec.Struct, frozen=True, gc=False):
    venue_id: int
    side: SideName
    price: Decimal
    quantity: Amount


class Snapshot(_Event, frozen=True, tag="snapshot"):
    """Every visible order, in priority. Order events follow on from `sequence`."""

    type: ClassVar[Literal["snapshot"]] = "snapshot"
    orders: list[RestingOrder]


class Gap(_Event, frozen=True, tag="gap"):
    """`missed` trades from `sequence` on are gone. None if the venue was replaced."""

    type: ClassVar[Literal["gap"]] = "gap"
    missed: int | None


class Bar(msgspec.Struct, frozen=True, gc=False, tag_field="type", tag="bar"):
    """The trades of one interval, which begins at `time_ns`."""

    type: ClassVar[Literal["bar"]] = "bar"
    sequence: ClassVar[int] = 0
    symbol: str
    time_ns: int
    open: Decimal
    high: Decimal
    low: Decimal
    close: Decimal
    volume: Amount
    trades: int
    vwap: Decimal


Event: TypeAlias = (
    Trade | DepthUpdate | BestBidOffer | Status | OrderEvent | Uncross | Snapshot | Gap | Bar
)
