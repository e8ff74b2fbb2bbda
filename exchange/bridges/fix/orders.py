"""An order as FIX sees it. These structs are stored."""

from decimal import Decimal
from typing import Literal

import msgspec

from exchange.bridges.fix.messages import Field, Message, Route, timestamp
from exchange.bridges.fix.tags import OrdStatus, Tag
from exchange.client.results import Order, Report, SideName
from exchange_protocol.codes import Reason
from exchange_protocol.prices import EXACT, Amount

SIDES: dict[str, SideName] = {"1": "buy", "2": "sell", "5": "sell", "6": "sell"}  # 5, 6: short
POST_ONLY, REDUCE_ONLY, TRAILING = "6", "E", "a"  # ExecInst
GOOD_TILL_DATE, AT_THE_CLOSE = "6", "7"  # TimeInForce
AVERAGE_PLACES = 6  # beyond those of the prices


class Peg(msgspec.Struct, frozen=True):
    """A trailing stop's distance, as the client gave it."""

    offset: Decimal
    type: str | None = None


class Request(msgspec.Struct, omit_defaults=True):
    """A command that is on its way to the venue. `name` is its ClOrdID.

    The terms are those that a replace gives. What it leaves out stays as it is.
    """

    kind: Literal["new", "cancel", "replace"]
    name: str
    quantity: Amount = 0
    price: Decimal | None = None
    stop_price: Decimal | None = None
    peg: Peg | None = None
    side: str | None = None
    label: str | None = None
    route: Route = {}


class MassCancel(msgspec.Struct, omit_defaults=True):
    id: int
    name: str
    scope: str
    symbol: str | None
    side: str | None
    route: Route = {}


class FixOrder(msgspec.Struct, omit_defaults=True):
    """`id` is its client order id at the venue. With no `type`, it came by another interface."""

    symbol: str
    id: int
    side: str
    name: str | None = None
    status: OrdStatus = OrdStatus.PENDING_NEW
    type: str | None = None
    tif: str | None = None
    post_only: bool = False
    reduce_only: bool = False
    peg: Peg | None = None
    expire_ns: int | None = None
    display: Amount | None = None
    stp: str | None = None  # format 1 did not record it
    label: str | None = None  # the client's own Account(1)
    price: Decimal | None = None
    stop_price: Decimal | None = None
    quantity: Amount = 0
    filled: Amount = 0
    remaining: Amount = 0
    seen_quantity: Amount = 0  # of the fills whose prices are known
    seen_value: Decimal = Decimal(0)
    requests: list[Request] = []
    in_doubt: bool = False  # some of its reports may have been missed
    is_copy: bool = False  # of an order that another session entered
    route: Route = {}

    @property
    def is_live(self) -> bool:
        return self.status in (OrdStatus.PENDING_NEW, OrdStatus.NEW, OrdStatus.PARTIAL)

    @property
    def instructions(self) -> set[str]:
        held = {POST_ONLY: self.post_only, REDUCE_ONLY: self.reduce_only, TRAILING: self.peg}
        return {code for code, is_held in held.items() if is_held}

    @property
    def average_price(self) -> Decimal:
        if not self.seen_quantity:
            return Decimal(0)
        value, size = (Decimal(each).as_tuple() for each in (self.seen_value, self.seen_quantity))
        step = Decimal(1).scaleb(int(value.exponent) - int(size.exponent) - AVERAGE_PLACES)
        average = EXACT.divide(self.seen_value, self.seen_quantity)
        return EXACT.normalize(EXACT.quantize(average, step))

    def set_amounts(self, filled: Amount, remaining: Amount) -> None:
        self.filled, self.remaining, self.in_doubt = filled, remaining, False
        live = OrdStatus.PARTIAL if filled else OrdStatus.NEW
        self.status = live if remaining else OrdStatus.FILLED

    def follow(self, report: Report) -> None:
        self.set_amounts(report.filled, report.remaining)
        self.quantity = report.filled + report.remaining
        if report.type == "canceled":
            self.quantity += report.quantity
            self._end(report.reason)
        if report.type != "fill":
            self.price = report.price
        elif report.price is not None:
            self.seen_quantity += report.quantity
            self.seen_value = EXACT.fma(report.price, report.quantity, self.seen_value)

    def catch_up(self, now: Order) -> None:
        """With the order as the venue lists it, or as its history has it."""
        self.set_amounts(now.filled, now.remaining)
        self.quantity, self.price = now.quantity, now.price
        if now.status == "canceled":
            self._end(now.reason)
        if now.average_price and self.seen_quantity != now.filled:
            self.seen_quantity = now.filled
            self.seen_value = EXACT.multiply(now.average_price, now.filled)

    def _end(self, reason: Reason | None) -> None:
        self.status = OrdStatus.EXPIRED if reason == Reason.EXPIRED else OrdStatus.CANCELED

    def apply(self, request: Request) -> None:
        """Take on what the venue's report does not say of a request that succeeded."""
        self.name, self.route = request.name, request.route or self.route
        self.side, self.label = request.side or self.side, request.label or self.label
        self.stop_price, self.peg = request.stop_price or self.stop_price, request.peg or self.peg
        if request.kind == "replace":
            self.set_amounts(self.filled, self.remaining)
            self.quantity = self.filled + self.remaining

    def describe(self) -> list[Field]:
        """What every ExecutionReport says of it."""
        return [
            (Tag.OrdStatus, self.status),
            (Tag.Account, self.label),
            (Tag.Symbol, self.symbol),
            (Tag.Side, self.side),
            (Tag.OrderQty, EXACT.normalize(self.quantity) or None),
            (Tag.OrdType, self.type),
            (Tag.Price, self.price),
            (Tag.StopPx, self.stop_price),
            (Tag.TimeInForce, self.tif),
            (Tag.ExpireTime, self.expire_ns and timestamp(self.expire_ns // 1000 / 1e6)),
            (Tag.ExecInst, " ".join(sorted(self.instructions)) or None),
            (Tag.PegOffsetValue, self.peg.offset if self.peg else None),
            (Tag.PegOffsetType, self.peg.type if self.peg else None),
            (Tag.MaxFloor, self.display),
            (Tag.LeavesQty, self.remaining),
            (Tag.CumQty, self.filled),
            (Tag.AvgPx, self.average_price),
            (Tag.CopyMsgIndicator, "Y" if self.is_copy else None),
        ]


def read_symbol(message: Message) -> str:
    return listed_form(message.text(Tag.Symbol))


def listed_form(symbol: str) -> str:
    """The venue forgives case and spaces in a symbol, and reports it as listed."""
    return (symbol.isascii() and symbol.strip().upper()) or symbol
