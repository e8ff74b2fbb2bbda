"""An order as FIX sees it, and how to read one from a message. These structs are stored."""

from decimal import Decimal
from typing import Literal

import msgspec

from exchange.bridges.fix.messages import Field, Message
from exchange.bridges.fix.tags import OrdStatus, Tag
from exchange.client.commands import Changes, Instructions
from exchange.client.results import Report, SideName
from exchange_protocol.codes import MAX_QUANTITY, Reason
from exchange_protocol.errors import Rejected
from exchange_protocol.prices import EXACT

SIDES: dict[str, SideName] = {"1": "buy", "2": "sell", "5": "sell", "6": "sell"}  # 5, 6: short
DAY, POST_ONLY = "0", "6"
AVERAGE_PLACES = 6  # beyond those of the prices

_TIFS = {DAY: "day", "1": "gtc", "3": "ioc", "4": "fok"}
_STPS = {"0": "none", "1": "cancel_incoming", "2": "cancel_resting", "3": "cancel_both"}
_TYPES = {  # whether it has a price, and a stop price
    "1": (False, False),
    "2": (True, False),
    "3": (False, True),
    "4": (True, True),
}
# To ignore one of these would be to trade on terms that the client did not give.
_UNSUPPORTED = (
    Tag.MinQty,
    Tag.ExpireTime,
    Tag.ExpireDate,
    Tag.EffectiveTime,
    Tag.CashOrderQty,
    Tag.MaxShow,
    Tag.PegOffsetValue,
    Tag.DiscretionInst,
)


class Request(msgspec.Struct, omit_defaults=True):
    """A command that is on its way to the venue. `name` is its ClOrdID."""

    kind: Literal["new", "cancel", "replace"]
    name: str
    quantity: int = 0
    price: Decimal | None = None
    stop_price: Decimal | None = None


class MassCancel(msgspec.Struct, omit_defaults=True):
    id: int
    name: str
    scope: str
    symbol: str | None
    side: str | None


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
    display: int | None = None
    label: str | None = None  # the client's own Account(1)
    price: Decimal | None = None
    stop_price: Decimal | None = None
    quantity: int = 0
    filled: int = 0
    remaining: int = 0
    seen_quantity: int = 0  # of the fills whose prices are known
    seen_value: Decimal = Decimal(0)
    requests: list[Request] = []
    in_doubt: bool = False  # some of its reports may have been missed

    @property
    def is_live(self) -> bool:
        return self.status in (OrdStatus.PENDING_NEW, OrdStatus.NEW, OrdStatus.PARTIAL)

    @property
    def average_price(self) -> Decimal:
        if not self.seen_quantity:
            return Decimal(0)
        step = Decimal(1).scaleb(int(self.seen_value.as_tuple().exponent) - AVERAGE_PLACES)
        average = EXACT.divide(self.seen_value, self.seen_quantity)
        return EXACT.normalize(EXACT.quantize(average, step))

    def set_amounts(self, filled: int, remaining: int) -> None:
        self.filled, self.remaining, self.in_doubt = filled, remaining, False
        live = OrdStatus.PARTIAL if filled else OrdStatus.NEW
        self.status = live if remaining else OrdStatus.FILLED

    def follow(self, report: Report) -> None:
        self.set_amounts(report.filled, report.remaining)
        self.quantity = report.filled + report.remaining
        if report.type == "canceled":
            self.quantity += report.quantity
            expired = report.reason == Reason.EXPIRED
            self.status = OrdStatus.EXPIRED if expired else OrdStatus.CANCELED
        if report.type != "fill":
            self.price = report.price
        elif report.price is not None:
            self.seen_quantity += report.quantity
            self.seen_value = EXACT.fma(report.price, report.quantity, self.seen_value)

    def describe(self) -> list[Field]:
        """What every ExecutionReport says of it."""
        return [
            (Tag.OrdStatus, self.status),
            (Tag.Account, self.label),
            (Tag.Symbol, self.symbol),
            (Tag.Side, self.side),
            (Tag.OrderQty, self.quantity or None),
            (Tag.OrdType, self.type),
            (Tag.Price, self.price),
            (Tag.StopPx, self.stop_price),
            (Tag.TimeInForce, self.tif),
            (Tag.ExecInst, POST_ONLY if self.post_only else None),
            (Tag.MaxFloor, self.display),
            (Tag.LeavesQty, self.remaining),
            (Tag.CumQty, self.filled),
            (Tag.AvgPx, self.average_price),
        ]


def read_symbol(message: Message) -> str:
    return listed_form(message.text(Tag.Symbol))


def listed_form(symbol: str) -> str:
    """The venue forgives case and spaces in a symbol, and reports it as listed."""
    return (symbol.isascii() and symbol.strip().upper()) or symbol


def _unsupported(complaint: str) -> Rejected:
    return Rejected(Reason.BAD_COMMAND, complaint)


def _shares(value: Decimal, tag: Tag, reason: Reason) -> int:
    if not (0 < value <= MAX_QUANTITY and value == int(value)):
        complaint = f"{tag.name} must be a whole number from 1 to {MAX_QUANTITY:,}, not {value:f}"
        raise Rejected(reason, complaint)
    return int(value)


class Terms:
    """What a NewOrderSingle or a replace asks for.

    Making one raises `Invalid`, and changes nothing. Its methods raise `Rejected`.
    """

    def __init__(self, message: Message) -> None:
        self._type = message.text(Tag.OrdType)
        self._quantity = message.decimal(Tag.OrderQty)
        # Some clients fill in a price that does not apply with a zero.
        self._price = message.optional_decimal(Tag.Price) or None
        self._stop_price = message.optional_decimal(Tag.StopPx) or None
        self._display = message.optional_decimal(Tag.MaxFloor)
        self._tif = message.optional(Tag.TimeInForce)
        self._instruction = message.optional(Tag.ExecInst)
        self._stp = message.optional(Tag.SelfMatchPreventionInstruction)
        self._unsupported = [tag for tag in _UNSUPPORTED if tag in message]

    def enter(self, order: FixOrder) -> Instructions:
        """Write them into a new order, and return the keywords that submit it."""
        order.price, order.stop_price = self._price, self._stop_price
        order.quantity = _shares(self._quantity, Tag.OrderQty, Reason.BAD_QUANTITY)
        self._check()
        order.type, order.tif, order.post_only = self._type, self._tif or DAY, self._is_post_only
        if self._display is not None:
            order.display = _shares(self._display, Tag.MaxFloor, Reason.BAD_DISPLAY)
        order.remaining = order.quantity
        return Instructions(
            tif=_TIFS[order.tif],
            post_only=order.post_only,
            stop_price=order.stop_price,
            display=order.display,
            stp=_STPS.get(self._stp or ""),
            client_order_id=order.id,
        )

    def replace(self, order: FixOrder, name: str) -> tuple[Request, Changes]:
        quantity = _shares(self._quantity, Tag.OrderQty, Reason.BAD_QUANTITY)
        self._check()
        for tag, asked, held in (
            (Tag.OrdType, self._type, order.type),
            (Tag.TimeInForce, self._tif, order.tif),
            (Tag.ExecInst, self._is_post_only or None, order.post_only),
            (Tag.MaxFloor, self._display, order.display),
        ):
            if order.type and asked not in (None, held):
                raise _unsupported(f"{tag.name} cannot be changed: cancel, and send a new order")
        # Once a stop has triggered the venue refuses any stop price, so only a new one is sent.
        known = {
            order.stop_price,
            *(each.stop_price or order.stop_price for each in order.requests),
        }
        stop_price = None if known == {self._stop_price} else self._stop_price
        changes = Changes(total_quantity=quantity, price=self._price, stop_price=stop_price)
        return Request("replace", name, quantity, self._price, stop_price), changes

    @property
    def _is_post_only(self) -> bool:
        return self._instruction == POST_ONLY

    def _check(self) -> None:
        for tag in self._unsupported:
            raise _unsupported(f"the venue does not support {tag.name}({tag})")
        for tag, value, allowed in (
            (Tag.OrdType, self._type, list(_TYPES)),
            (Tag.TimeInForce, self._tif, list(_TIFS)),
            (Tag.ExecInst, self._instruction, [POST_ONLY]),
            (Tag.SelfMatchPreventionInstruction, self._stp, list(_STPS)),
        ):
            if value is not None and value not in allowed:
                raise _unsupported(f"{tag.name} takes {', '.join(allowed)}, not {value!a}")
        prices = (Tag.Price, self._price), (Tag.StopPx, self._stop_price)
        for (tag, price), is_needed in zip(prices, _TYPES[self._type], strict=True):
            if is_needed != (price is not None):
                verb = f"needs a {tag.name} above zero" if is_needed else f"takes no {tag.name}"
                raise Rejected(Reason.BAD_PRICE, f"OrdType {self._type} {verb}")
