"""The terms that a NewOrderSingle or a replace asks for: every quantity, type and instruction."""

from collections.abc import Mapping
from decimal import Decimal

import msgspec

from exchange.bridges.fix.messages import Message
from exchange.bridges.fix.orders import (
    AT_THE_CLOSE,
    GOOD_TILL_DATE,
    POST_ONLY,
    REDUCE_ONLY,
    TRAILING,
    FixOrder,
    Peg,
    Request,
    read_symbol,
)
from exchange.bridges.fix.tags import MsgType, Tag
from exchange.client.commands import Changes, Instructions
from exchange.client.results import Order
from exchange_protocol.codes import MAX_QUANTITY, Reason
from exchange_protocol.errors import Rejected
from exchange_protocol.prices import EXACT, Amount, Instrument

DAY, MARKET, STOP, PEGGED, NO_STP = "0", "1", "3", "P", "0"
PRICE, BASIS_POINTS, TICKS = "0", "1", "2"  # PegOffsetType

_TIFS = {
    DAY: "day",
    "1": "gtc",
    "2": "opg",
    "3": "ioc",
    "4": "fok",
    GOOD_TILL_DATE: "gtd",
    AT_THE_CLOSE: "cls",
}
_STPS = {NO_STP: "none", "1": "cancel_incoming", "2": "cancel_resting", "3": "cancel_both"}
_TYPES = {  # whether it has a price, and a stop price
    MARKET: (False, False),
    "2": (True, False),
    STOP: (False, True),
    "4": (True, True),
    PEGGED: (False, False),
}
_EXPIRIES = range(10**18, 2**63)  # from 2001
_ONLY_TRAILING = "only a trailing stop, which has ExecInst a, takes OrdType P or a PegOffsetValue"
# To ignore one of these would be to trade on terms that the client did not give.
_UNSUPPORTED = (
    Tag.MinQty,
    Tag.ExpireDate,
    Tag.EffectiveTime,
    Tag.CashOrderQty,
    Tag.MaxShow,
    Tag.DiscretionInst,
)


def _unsupported(complaint: str) -> Rejected:
    return Rejected(Reason.BAD_COMMAND, complaint)


def _milliseconds(time_ns: int | None) -> int | None:
    """All that a report gives of a time, and so all that a replace can be asked to repeat."""
    return time_ns and time_ns // 10**6


def _as_listed(order: FixOrder, live: Order) -> FixOrder:
    """With the terms that only the venue's list gives. Once triggered, a stop is listed as none."""
    stop_price = live.stop_price if live.status == "untriggered" else order.stop_price
    if order.type:
        return msgspec.structs.replace(order, stop_price=stop_price)
    prices = live.price is not None, stop_price is not None
    peg = Peg(live.trail) if live.trail else None
    if live.trail_percent:
        peg = Peg(live.trail_percent * 100, BASIS_POINTS)
    return msgspec.structs.replace(
        order,
        type=PEGGED if peg else next(code for code, has in _TYPES.items() if has == prices),
        peg=peg,
        reduce_only=live.reduce_only,
        expire_ns=live.expire_ns,
        tif=next((code for code, name in _TIFS.items() if name == live.tif), None),
        post_only=live.post_only,
        display=live.display,
        stp=NO_STP,
        stop_price=stop_price,
    )


class Terms:
    """Making one raises `Invalid`, and changes nothing. Its methods raise `Rejected`."""

    def __init__(
        self, message: Message, instruments: Mapping[str, Instrument], strict: bool
    ) -> None:
        self._symbol = read_symbol(message)
        self._instrument, self._strict = instruments.get(self._symbol), strict
        if message.type == MsgType.NewOrderSingle:  # a replace need give only what changes
            message.text(Tag.OrdType)
            message.text(Tag.OrderQty)
        self._type = message.optional(Tag.OrdType)
        self._given_quantity = message.optional_decimal(Tag.OrderQty)
        # Some clients fill in a price that does not apply: with a zero, or with the last quote.
        price = message.optional_decimal(Tag.Price)
        self._price = None if self._type == MARKET else price or None
        self._stop_price = message.optional_decimal(Tag.StopPx) or None
        self._given = {tag for tag in (Tag.Price, Tag.StopPx, *_UNSUPPORTED) if tag in message}
        self._display = message.optional_decimal(Tag.MaxFloor)
        self._tif = message.optional(Tag.TimeInForce)
        self._expire_ns = None
        if Tag.ExpireTime in message:
            self._expire_ns = round(message.time(Tag.ExpireTime) * 1e6) * 1000
        given = message.optional(Tag.ExecInst)
        self._instructions = None if given is None else set(given.split(" "))
        self._offset_type = message.optional(Tag.PegOffsetType)
        offset = message.optional_decimal(Tag.PegOffsetValue)
        self._peg = None if offset is None else Peg(offset, self._offset_type)
        self._stp = message.optional(Tag.SelfMatchPreventionInstruction)

    def enter(self, order: FixOrder) -> Instructions:
        """Write them into a new order, and return the keywords that submit it."""
        order.price, order.stop_price = self._price, self._stop_price
        order.quantity = self._quantity or 0
        self._check_values()
        asked = self._instructions or set()
        if TRAILING in asked and not (self._peg and self._type in (STOP, PEGGED)):
            raise _unsupported("a trailing stop needs a PegOffsetValue, and OrdType 3 or P")
        if TRAILING not in asked and (self._peg or self._type == PEGGED):
            raise _unsupported(_ONLY_TRAILING)
        self._check_prices(self._type, TRAILING in asked, is_new=True)
        order.type, order.peg, order.expire_ns = self._type, self._peg, self._expire_ns
        order.tif = self._tif or (GOOD_TILL_DATE if self._expire_ns else DAY)
        if (order.tif == GOOD_TILL_DATE) != bool(self._expire_ns):
            raise Rejected(Reason.BAD_EXPIRY, "TimeInForce 6, and no other, needs an ExpireTime")
        order.post_only, order.reduce_only = POST_ONLY in asked, REDUCE_ONLY in asked
        order.display = self._amount(self._display, Tag.MaxFloor, Reason.BAD_DISPLAY)
        order.stp, order.remaining = self._stp or NO_STP, order.quantity
        trail, percent = self._distance
        return Instructions(
            tif=_TIFS[order.tif],
            post_only=order.post_only,
            stop_price=order.stop_price,
            display=order.display,
            stp=_STPS[order.stp],
            client_order_id=order.id,
            reduce_only=order.reduce_only,
            expire_at=order.expire_ns,
            trail=trail,
            trail_percent=percent,
        )

    def describe(self, request: Request) -> None:
        """Write them into a replace, so that its answer can be recognised."""
        request.quantity = self._quantity or 0
        request.price, request.stop_price, request.peg = self._price, self._stop_price, self._peg
        self._check_values()

    def replace(self, order: FixOrder, live: Order | None = None) -> Changes:
        """The keywords that modify an order, which is `live` at the venue."""
        order = _as_listed(order, live) if live else order
        for tag, asked, held in (
            (Tag.OrdType, self._type, order.type),
            (Tag.TimeInForce, self._tif, order.tif),
            (Tag.ExpireTime, _milliseconds(self._expire_ns), _milliseconds(order.expire_ns)),
            (Tag.ExecInst, self._instructions, order.instructions),
            (Tag.MaxFloor, self._display, order.display),
            (Tag.SelfMatchPreventionInstruction, self._stp, order.stp or self._stp),
        ):
            if asked not in (None, held):
                raise _unsupported(f"{tag.name} cannot be changed: cancel, and send a new order")
        if self._strict and order.instructions and not self._instructions:
            held = " ".join(sorted(order.instructions))  # which FIX does not carry forward
            raise _unsupported(f"ExecInst cannot be changed: give 18={held} again")
        if self._peg and not order.peg:
            raise _unsupported(_ONLY_TRAILING)
        if order.peg and not self._peg and self._offset_type not in (None, order.peg.type or PRICE):
            raise _unsupported("a new PegOffsetType needs a PegOffsetValue")
        self._check_prices(order.type, order.peg is not None, is_new=False)
        # Once a stop has triggered the venue refuses any stop price, so only a new one is sent.
        stop_price = None if self._stop_price == order.stop_price else self._stop_price
        trail, percent = self._distance
        return Changes(
            total_quantity=self._quantity,
            price=self._price,
            stop_price=stop_price,
            trail=trail,
            trail_percent=percent,
        )

    @property
    def _quantity(self) -> Amount | None:
        return self._amount(self._given_quantity, Tag.OrderQty, Reason.BAD_QUANTITY)

    @property
    def _distance(self) -> tuple[Decimal | None, Decimal | None]:
        """As a price, or as a percentage. Engines differ on the sign, and the side settles it."""
        if not self._peg:
            return None, None
        size = self._peg.offset.copy_abs()
        if self._peg.type == BASIS_POINTS:
            return None, EXACT.divide(size, 100)
        if self._peg.type == TICKS and self._instrument:
            return EXACT.multiply(size, self._instrument.tick), None
        return size, None

    def _amount(self, value: Decimal | None, tag: Tag, reason: Reason) -> Amount | None:
        if value is None:
            return None
        if (listed := self._instrument) and listed.is_fractional:
            return listed.to_quantity(listed.to_units(f"{value:f}", tag.name, reason))
        if not (0 < value <= MAX_QUANTITY and value == int(value)):
            if not listed:
                raise Rejected(Reason.UNKNOWN_SYMBOL, f"the venue does not list {self._symbol!a}")
            allowed = f"a whole number from 1 to {MAX_QUANTITY:,}"
            raise Rejected(reason, f"{tag.name} must be {allowed}, not {value:f}")
        return int(value)

    def _check_values(self) -> None:
        for tag in filter(self._given.__contains__, _UNSUPPORTED):
            raise _unsupported(f"the venue does not support {tag.name}({tag})")
        if self._expire_ns is not None and self._expire_ns not in _EXPIRIES:
            raise Rejected(Reason.BAD_EXPIRY, "ExpireTime must be still to come, and before 2262")
        codes = [POST_ONLY, REDUCE_ONLY, TRAILING]
        for tag, value, allowed in (
            (Tag.OrdType, self._type, list(_TYPES)),
            (Tag.TimeInForce, self._tif, list(_TIFS)),
            *((Tag.ExecInst, each, codes) for each in sorted(self._instructions or ())),
            (Tag.PegOffsetType, self._offset_type, [PRICE, BASIS_POINTS, TICKS]),
            (Tag.SelfMatchPreventionInstruction, self._stp, list(_STPS)),
        ):
            if value is not None and value not in allowed:
                raise _unsupported(f"{tag.name} takes {', '.join(allowed)}, not {value!a}")

    def _check_prices(self, kind: str | None, trails: bool, is_new: bool) -> None:
        assert kind
        prices = (Tag.Price, self._price), (Tag.StopPx, self._stop_price)
        needs = _TYPES[PEGGED if trails else kind]
        for (tag, price), is_needed in zip(prices, needs, strict=True):
            if is_needed != (price is not None) and (is_new or tag in self._given):
                verb = f"needs a {tag.name} above zero" if is_needed else f"takes no {tag.name}"
                what = "a trailing stop" if trails else f"OrdType {kind}"
                raise Rejected(Reason.BAD_PRICE, f"{what} {verb}")
