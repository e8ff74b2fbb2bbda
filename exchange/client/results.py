"""What calls return: snapshots that do not change afterwards."""

from decimal import Decimal
from typing import Literal, NamedTuple, TypeAlias

import msgspec
import numpy as np

from exchange_protocol.codes import PARTS, Reason
from exchange_protocol.prices import EXACT, Directory, Instrument
from exchange_protocol.records import DEPTH_ROW, POSITION_ROW, Records, codec

SideName: TypeAlias = Literal["buy", "sell"]
TifName: TypeAlias = Literal["gtc", "day", "ioc", "fok"]
PhaseName: TypeAlias = Literal["open", "auction", "halt", "close"]
OrderStatus: TypeAlias = Literal["open", "partial", "filled", "canceled", "untriggered"]
ReportType: TypeAlias = Literal[
    "accepted", "fill", "canceled", "modified", "triggered", "rejected", "gap"
]

SIDES: tuple[SideName, ...] = ("buy", "sell")
TIFS: tuple[TifName, ...] = ("gtc", "day", "ioc", "fok")
PHASES: tuple[PhaseName, ...] = ("open", "auction", "halt", "close")

_DEPTH_ROW = codec(DEPTH_ROW)


class Fill(msgspec.Struct, frozen=True, gc=False):
    price: Decimal
    quantity: int
    trade_id: int
    maker: bool
    time_ns: int


class Order(msgspec.Struct, frozen=True, gc=False):
    """An order as it stood when the call returned. `fills` are those that this client has seen."""

    id: int
    account: str
    symbol: str
    side: SideName
    price: Decimal | None
    quantity: int
    filled: int
    remaining: int
    status: OrderStatus
    fills: list[Fill]
    tif: TifName
    post_only: bool
    stop_price: Decimal | None
    display: int | None
    venue_id: int
    reason: Reason | None = None


class Report(msgspec.Struct, frozen=True, gc=False):
    """One thing that happened to one order. A "gap" says instead that `quantity` were missed."""

    type: ReportType
    sequence: int
    account: str
    symbol: str = ""
    client_order_id: int = 0
    side: SideName = "buy"
    price: Decimal | None = None
    quantity: int = 0
    filled: int = 0
    remaining: int = 0
    status: OrderStatus | None = None
    time_ns: int = 0
    venue_id: int | None = None
    trade_id: int | None = None
    maker: bool = False
    reason: Reason | None = None


class Level(NamedTuple):
    price: Decimal
    quantity: int
    orders: int


class Depth(msgspec.Struct, frozen=True):
    """The best levels of each side, best first."""

    bids: list[Level]
    asks: list[Level]


class Position(msgspec.Struct, frozen=True):
    """`cash` is after fees, `realised` before; `unrealised` is marked at the last trade."""

    symbol: str
    quantity: int = 0
    average_price: Decimal | None = None
    cash: Decimal = Decimal(0)
    realised: Decimal = Decimal(0)
    unrealised: Decimal = Decimal(0)
    fees: Decimal = Decimal(0)
    maker_fees: Decimal = Decimal(0)
    taker_fees: Decimal = Decimal(0)
    volume: int = 0


class Positions(dict[str, Position]):
    """By symbol, for those that the account has traded. Any other listed symbol reads as flat."""

    def __init__(self, directory: Directory) -> None:
        self._directory = directory

    def __missing__(self, symbol: str) -> Position:
        listed = str(symbol).strip().upper()
        if listed not in self._directory.by_symbol:
            raise KeyError(symbol)
        return self.get(listed) or Position(listed)


def decode_depth(rows: bytes | memoryview, instrument: Instrument) -> Depth:
    bids, asks, price = [], [], instrument.to_price
    for *_, bid, bid_quantity, ask, ask_quantity, bid_orders, ask_orders in _DEPTH_ROW.iter_unpack(
        rows
    ):
        if bid_orders:
            bids.append(Level(price(bid), bid_quantity, bid_orders))
        if ask_orders:
            asks.append(Level(price(ask), ask_quantity, ask_orders))
    return Depth(bids, asks)


def _wide(words: Records) -> int:
    return (int(words[1]) << 64) + int(words[0]) % 2**64


def decode_positions(payload: bytes, directory: Directory) -> Positions:
    positions = Positions(directory)
    for row in np.sort(np.frombuffer(payload, POSITION_ROW), order="symbol"):
        instrument = directory.by_number[row["symbol"]]
        money, quantity = instrument.to_money, int(row["quantity"])
        cash, cost = _wide(row["cash"]) * PARTS, _wide(row["cost"])
        maker_fees, taker_fees = _wide(row["maker_fees"]), _wide(row["taker_fees"])
        invested = cost if quantity > 0 else -cost
        positions[instrument.symbol] = Position(
            symbol=instrument.symbol,
            quantity=quantity,
            average_price=money(cost // abs(quantity)) if quantity else None,
            cash=money(cash - maker_fees - taker_fees),
            realised=money(cash + invested),
            unrealised=money(quantity * int(row["last_price"]) * PARTS - invested),
            fees=EXACT.add(money(maker_fees), money(taker_fees)),
            maker_fees=money(maker_fees),
            taker_fees=money(taker_fees),
            volume=int(row["volume"]),
        )
    return positions
