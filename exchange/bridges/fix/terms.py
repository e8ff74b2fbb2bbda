"""The terms that a NewOrderSingle or a replace asks for: every quantity, type and instruction."""

from decimal import Decimal

import msgspec

from exchange.bridges.fix.messages import Message
from exchange.bridges.fix.orders import POST_ONLY, FixOrder, Request
from exchange.bridges.fix.tags import MsgType, Tag
from exchange.client.commands import Changes, Instructions
from exchange.client.results import Order
from exchange_protocol.codes import MAX_QUANTITY, Reason
from exchange_protocol.errors import Rejected

DAY, MARKET, NO_STP = "0", "1", "0"

_TIFS = {DAY: "day", "1": "gtc", "3": "ioc", "4": "fok"}
_STPS = {NO_STP: "none", "1": "cancel_incoming", "2": "cancel_resting", "3": "cancel_both"}
_TYPES = {  # whether it has a price, and a stop price
    MARKET: (False, False),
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


def _unsupported(complaint: str) -> Rejected:
    return Rejected(Reason.BAD_COMMAND, complaint)


def _shares(value: Decimal | None, tag: Tag, reason: Reason) -> int | None:
    if value is not None and not (0 < value <= MAX_QUANTITY and value == int(value)):
        complaint = f"{tag.name} must be a whole number from 1 to {MAX_QUANTITY:,}, not {value:f}"
        raise Rejected(reason, complaint)
    return None if value is None else int(value)


def _as_listed(order: FixOrder, live: Order) -> FixOrder:
    """With the terms that only the venue's list gives. Once triggered, a stop is listed as none."""
    stop_price = live.stop_price if live.status == "untriggered" else order.stop_price
    if order.type:
        return msgspec.structs.replace(order, stop_price=stop_price)
    prices = live.price is not None, stop_price is not None
    return msgspec.structs.replace(
        order,
        type=next(code for code, has in _TYPES.items() if has == prices),
        tif=next((code for code, name in _TIFS.items() if name == live.tif), None),
        post_only=live.post_only,
        display=live.display,
        stp=NO_STP,
        stop_price=stop_price,
    )


class Terms:
    """Making one raises `Invalid`, and changes nothing. Its methods raise `Rejected`."""

    def __init__(self, message: Message) -> None:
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
        self._instruction = message.optional(Tag.ExecInst)
        self._stp = message.optional(Tag.SelfMatchPreventionInstruction)

    def enter(self, order: FixOrder) -> Instructions:
        """Write them into a new order, and return the keywords that submit it."""
        order.price, order.stop_price = self._price, self._stop_price
        order.quantity = self._quantity or 0
        self._check_values()
        self._check_prices(self._type, is_new=True)
        order.type, order.tif, order.post_only = self._type, self._tif or DAY, self._is_post_only
        order.display = _shares(self._display, Tag.MaxFloor, Reason.BAD_DISPLAY)
        order.stp, order.remaining = self._stp or NO_STP, order.quantity
        return Instructions(
            tif=_TIFS[order.tif],
            post_only=order.post_only,
            stop_price=order.stop_price,
            display=order.display,
            stp=_STPS[order.stp],
            client_order_id=order.id,
        )

    def describe(self, request: Request) -> None:
        """Write them into a replace, so that its answer can be recognised."""
        request.quantity = self._quantity or 0
        request.price, request.stop_price = self._price, self._stop_price
        self._check_values()

    def replace(self, order: FixOrder, live: Order | None = None) -> Changes:
        """The keywords that modify an order, which is `live` at the venue."""
        order = _as_listed(order, live) if live else order
        for tag, asked, held in (
            (Tag.OrdType, self._type, order.type),
            (Tag.TimeInForce, self._tif, order.tif),
            (Tag.ExecInst, self._is_post_only or None, order.post_only),
            (Tag.MaxFloor, self._display, order.display),
            (Tag.SelfMatchPreventionInstruction, self._stp, order.stp or self._stp),
        ):
            if asked not in (None, held):
                raise _unsupported(f"{tag.name} cannot be changed: cancel, and send a new order")
        if order.post_only and not self._is_post_only:  # FIX does not carry ExecInst forward
            raise _unsupported(f"ExecInst cannot be changed: give 18={POST_ONLY} again")
        self._check_prices(order.type, is_new=False)
        # Once a stop has triggered the venue refuses any stop price, so only a new one is sent.
        stop_price = None if self._stop_price == order.stop_price else self._stop_price
        return Changes(total_quantity=self._quantity, price=self._price, stop_price=stop_price)

    @property
    def _quantity(self) -> int | None:
        return _shares(self._given_quantity, Tag.OrderQty, Reason.BAD_QUANTITY)

    @property
    def _is_post_only(self) -> bool:
        return self._instruction == POST_ONLY

    def _check_values(self) -> None:
        for tag in filter(self._given.__contains__, _UNSUPPORTED):
            raise _unsupported(f"the venue does not support {tag.name}({tag})")
        for tag, value, allowed in (
            (Tag.OrdType, self._type, list(_TYPES)),
            (Tag.TimeInForce, self._tif, list(_TIFS)),
            (Tag.ExecInst, self._instruction, [POST_ONLY]),
            (Tag.SelfMatchPreventionInstruction, self._stp, list(_STPS)),
        ):
            if value is not None and value not in allowed:
                raise _unsupported(f"{tag.name} takes {', '.join(allowed)}, not {value!a}")

    def _check_prices(self, kind: str | None, is_new: bool) -> None:
        assert kind
        prices = (Tag.Price, self._price), (Tag.StopPx, self._stop_price)
        for (tag, price), is_needed in zip(prices, _TYPES[kind], strict=True):
            if is_needed != (price is not None) and (is_new or tag in self._given):
                verb = f"needs a {tag.name} above zero" if is_needed else f"takes no {tag.name}"
                raise Rejected(Reason.BAD_PRICE, f"OrdType {kind} {verb}")
