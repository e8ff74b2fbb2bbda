"""What calls return: snapshots that do not change afterwards."""

import decimal
from decimal import Decimal
from typing import Literal, NamedTuple, TypeAlias

import msgspec
import numpy as np

from exchange_protocol.codes import PARTS, Reason
from exchange_protocol.money import NO_CASH
from exchange_protocol.prices import EXACT, Amount, Directory, Instrument
from exchange_protocol.records import DEPTH_ROW, POSITION_ROW, Records, codec

SideName: TypeAlias = Literal["buy", "sell"]
TifName: TypeAlias = Literal["gtc", "day", "ioc", "fok", "gtd", "opg", "cls"]
PhaseName: TypeAlias = Literal["open", "auction", "halt", "close"]
OrderStatus: TypeAlias = Literal[
    "open", "partial", "filled", "canceled", "untriggered", "held", "unknown"
]
RoleName: TypeAlias = Literal["take_profit", "stop_loss"]
ReportType: TypeAlias = Literal[
    "accepted", "fill", "canceled", "modified", "triggered", "rejected", "gap"
]

SIDES: tuple[SideName, ...] = ("buy", "sell")
TIFS: tuple[TifName, ...] = ("gtc", "day", "ioc", "fok", "gtd", "opg", "cls")
ROLES: tuple[RoleName | None, ...] = (None, "take_profit", "stop_loss")
PHASES: tuple[PhaseName, ...] = ("open", "auction", "halt", "close")

_DEPTH_ROW = codec(DEPTH_ROW)


class Fill(msgspec.Struct, frozen=True, gc=False):
    price: Decimal
    quantity: Amount
    trade_id: int
    maker: bool
    time_ns: int


class AccountFill(Fill, frozen=True):
    """A fill as the history has it. A negative `fee` is a rebate."""

    symbol: str
    side: SideName
    fee: Decimal
    order_id: int
    reference: str | None
    filled: Amount  # of the order, with this
    remaining: Amount


class Order(msgspec.Struct, frozen=True, gc=False):
    """An order as it stood when the call returned. `fills` are those that this client has seen.

    Only the history knows `fees` and the times, and only there can a status be "unknown".
    """

    id: int
    account: str
    symbol: str
    side: SideName
    price: Decimal | None
    quantity: Amount
    filled: Amount
    remaining: Amount
    status: OrderStatus
    fills: list[Fill]
    tif: TifName
    post_only: bool
    stop_price: Decimal | None
    display: Amount | None
    venue_id: int
    reason: Reason | None = None
    average_price: Decimal | None = None  # if all of its fills are known
    reference: str | None = None
    reduce_only: bool = False
    trail: Decimal | None = None
    trail_percent: Decimal | None = None
    expire_ns: int | None = None
    role: RoleName | None = None  # of a leg
    parent_id: int | None = None
    legs: "list[Order]" = []
    fees: Decimal | None = None
    created_ns: int | None = None
    updated_ns: int | None = None


class Report(msgspec.Struct, frozen=True, gc=False):
    """One thing that happened to one order. A "gap" says instead that `quantity` were missed."""

    type: ReportType
    sequence: int
    account: str
    symbol: str = ""
    client_order_id: int = 0
    side: SideName = "buy"
    price: Decimal | None = None
    quantity: Amount = 0
    filled: Amount = 0
    remaining: Amount = 0
    status: OrderStatus | None = None
    time_ns: int = 0
    venue_id: int | None = None
    trade_id: int | None = None
    maker: bool = False
    reason: Reason | None = None


class Level(NamedTuple):
    price: Decimal
    quantity: Amount
    orders: int


class Depth(msgspec.Struct, frozen=True):
    """The best levels of each side, best first."""

    bids: list[Level]
    asks: list[Level]


class Position(msgspec.Struct, frozen=True):
    """`cash` is after fees, `realised` before; `unrealised` is marked at the last trade."""

    symbol: str
    quantity: Amount = 0
    average_price: Decimal | None = None
    cash: Decimal = Decimal(0)
    realised: Decimal = Decimal(0)
    unrealised: Decimal = Decimal(0)
    fees: Decimal = Decimal(0)
    maker_fees: Decimal = Decimal(0)
    taker_fees: Decimal = Decimal(0)
    volume: Amount = 0
    mark: Decimal | None = None
    market_value: Decimal = Decimal(0)


class Balance(msgspec.Struct, frozen=True):
    """With no `cash` set, an account starts from zero and has no buying power to check."""

    cash: Decimal
    equity: Decimal
    buying_power: Decimal | None
    margin: Decimal
    starting_cash: Decimal | None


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
    bids, asks, price, size = [], [], instrument.to_price, instrument.to_quantity
    for *_, bid, bid_quantity, ask, ask_quantity, bid_orders, ask_orders in _DEPTH_ROW.iter_unpack(
        rows
    ):
        if bid_orders:
            bids.append(Level(price(bid), size(bid_quantity), bid_orders))
        if ask_orders:
            asks.append(Level(price(ask), size(ask_quantity), ask_orders))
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
            quantity=instrument.to_quantity(quantity),
            average_price=instrument.to_average(cost // abs(quantity)) if quantity else None,
            cash=money(cash - maker_fees - taker_fees),
            realised=money(cash + invested),
            unrealised=money(quantity * int(row["last_price"]) * PARTS - invested),
            fees=EXACT.add(money(maker_fees), money(taker_fees)),
            maker_fees=money(maker_fees),
            taker_fees=money(taker_fees),
            volume=instrument.to_quantity(int(row["volume"])),
            mark=instrument.to_price(int(row["mark"])) if row["mark"] else None,
            market_value=money(quantity * int(row["mark"]) * PARTS),
        )
    return positions


def decode_balance(payloads: list[bytes], directory: Directory) -> Balance:
    """From each shard: a row for the account's capital, and one for each holding."""
    start = cash = equity = power = margin = Decimal(0)
    has_cash = False
    with decimal.localcontext(EXACT):
        for payload in payloads:
            capital, *holdings = np.frombuffer(payload, POSITION_ROW)
            own, margin = (
                Decimal(max(0, int(capital["quantity"]))) / PARTS,
                Decimal(int(capital["volume"])) / 100,
            )
            has_cash |= bool(capital["quantity"] != NO_CASH)
            start, cash, equity, power = start + own, cash + own, equity + own, power + own * margin
            for row in holdings:
                money = directory.by_number[row["symbol"]].to_money
                flow = money(
                    _wide(row["cash"]) * PARTS - _wide(row["maker_fees"]) - _wide(row["taker_fees"])
                )
                value = money(int(row["quantity"]) * int(row["mark"]) * PARTS)
                cash, equity = cash + flow, equity + flow + value
                power += (flow + value) * margin - abs(value) - money(_wide(row["committed"]))
    if not has_cash:
        return Balance(cash, equity, None, margin, None)
    return Balance(cash, equity, max(power, Decimal(0)), margin, start)


def average_price(instrument: Instrument, ticks: int, units: int) -> Decimal | None:
    """Of `units` that cost `ticks` in all, to a millionth of a tick."""
    if units and ticks % units == 0:
        return instrument.to_price(ticks // units)
    return instrument.to_average(ticks * PARTS // units) if units else None
