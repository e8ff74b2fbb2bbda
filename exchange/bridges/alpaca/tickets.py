"""An order as a bot asks for it: the checks that need no account, and the venue's terms for it."""

from decimal import Decimal
from typing import Annotated, Literal, TypeAlias

import msgspec
from msgspec import Meta
from msgspec.structs import replace

from exchange.bridges.alpaca.errors import ApiError, bad_field
from exchange.client import commands
from exchange.client.commands import Instructions
from exchange.client.results import Order, RoleName, SideName
from exchange_protocol.errors import Rejected
from exchange_protocol.prices import EXACT, Amount, Instrument, to_decimal

Tif: TypeAlias = Literal["day", "gtc", "ioc", "fok", "opg", "cls"]
ClientId: TypeAlias = Annotated[str, Meta(max_length=128)]

_PRICES = {
    "market": set(),
    "limit": {"limit_price"},
    "stop": {"stop_price"},
    "stop_limit": {"limit_price", "stop_price"},
    "trailing_stop": {"trail_price", "trail_percent"},
}


class _Numbers(msgspec.Struct, kw_only=True, frozen=True, omit_defaults=True):
    def __post_init__(self) -> None:
        for name, value in msgspec.structs.asdict(self).items():
            if isinstance(value, Decimal) and (to_decimal(value) or 0) <= 0:
                raise ValueError(f"{name} must be > 0")


class Exit(_Numbers, kw_only=True, frozen=True):
    limit_price: Decimal | None = None
    stop_price: Decimal | None = None


class NewOrder(_Numbers, kw_only=True, frozen=True):
    symbol: str = ""
    side: SideName | None = None
    type: Literal["market", "limit", "stop", "stop_limit", "trailing_stop"]
    time_in_force: Tif
    qty: Decimal | None = None
    notional: Decimal | None = None
    limit_price: Decimal | None = None
    stop_price: Decimal | None = None
    trail_price: Decimal | None = None
    trail_percent: Decimal | None = None
    extended_hours: bool | None = None
    client_order_id: ClientId | None = None
    order_class: Literal["", "simple", "bracket", "oco", "oto", "mleg"] | None = None
    take_profit: Exit | None = None
    stop_loss: Exit | None = None
    position_intent: (
        Literal["buy_to_open", "buy_to_close", "sell_to_open", "sell_to_close"] | None
    ) = None


class Replacement(_Numbers, kw_only=True, frozen=True):
    qty: Decimal | None = None
    limit_price: Decimal | None = None
    stop_price: Decimal | None = None
    trail: Decimal | None = None
    time_in_force: Tif | None = None
    client_order_id: ClientId | None = None


class Ticket(msgspec.Struct, kw_only=True, frozen=True):
    """`id` is the venue's, chosen beforehand. The legs have those that follow it."""

    id: int
    time_ns: int
    side: SideName
    asked: NewOrder
    # Any but "sent" is the status of an order that the venue has never had.
    state: Literal["sent", "accepted", "canceled", "rejected"] = "sent"
    ended_ns: int | None = None

    @property
    def is_plain(self) -> bool:
        """Whether the venue's own record says all that there is to say of it."""
        asked = self.asked
        extras = asked.notional, asked.extended_hours, asked.position_intent, asked.stop_loss
        return self.state == "sent" and not (any(extras) or asked.take_profit)

    def instructions(self) -> Instructions:
        asked, stop = self.asked, self.asked.stop_loss or Exit()
        terms: Instructions = {
            "tif": asked.time_in_force,
            "client_order_id": asked.client_order_id or None,
            "stop_limit": stop.limit_price,
        }
        if asked.order_class == "oco":
            return terms | {"stop_price": stop.stop_price}
        return terms | {
            "stop_price": asked.stop_price,
            "trail": asked.trail_price,
            "trail_percent": asked.trail_percent,
            "take_profit": (asked.take_profit or Exit()).limit_price,
            "stop_loss": stop.stop_price,
            "exit_tif": "day" if asked.time_in_force == "day" else "gtc",
        }

    def order(self, account: str, quantity: Amount = 0) -> Order:
        """As it stands before the venue has it."""
        asked, size = self.asked, self.asked.qty or quantity
        order = Order(
            id=self.id,
            account=account,
            symbol=asked.symbol,
            side=self.side,
            price=asked.limit_price,
            quantity=size,
            filled=0,
            remaining=size,
            status="open",
            fills=[],
            tif=asked.time_in_force,
            post_only=False,
            stop_price=asked.stop_price,
            display=None,
            venue_id=0,
            trail=asked.trail_price,
            trail_percent=asked.trail_percent,
            created_ns=self.time_ns,
            updated_ns=self.ended_ns or self.time_ns,
        )
        is_pair = asked.order_class == "oco"
        exits: dict[RoleName, Exit | None] = {
            "take_profit": None if is_pair else asked.take_profit,
            "stop_loss": asked.stop_loss,
        }
        legs: list[Order] = []
        for role, terms in exits.items():
            if terms:
                leg = replace(
                    order,
                    id=self.id + 1 + len(legs),
                    side=self.side if is_pair else opposite(self.side),
                    price=terms.limit_price,
                    stop_price=terms.stop_price if role == "stop_loss" else None,
                    status="untriggered" if is_pair else "held",
                    role=role,
                    parent_id=self.id,
                )
                legs.append(leg)
        return replace(order, legs=legs, reference=asked.client_order_id or None)


def opposite(side: SideName) -> SideName:
    return "sell" if side == "buy" else "buy"


def in_lots(quantity: Decimal, instrument: Instrument) -> Decimal:
    """A fraction that is finer than the lot is rounded down."""
    if not instrument.is_fractional and quantity != int(quantity):
        raise _not_fractionable(instrument)
    if instrument.is_fractional:
        quantity = EXACT.subtract(quantity, EXACT.remainder(quantity, instrument.lot)) or quantity
    instrument.to_units(quantity, "qty")
    return quantity


def _not_fractionable(instrument: Instrument) -> ApiError:
    mend = "give it a `lot` below 1 in the venue's settings"
    return ApiError(403, f'asset "{instrument.symbol}" is not fractionable: {mend}')


def check_prices(instrument: Instrument, **prices: Decimal | None) -> None:
    for name, price in prices.items():
        if price is not None and EXACT.remainder(price, instrument.tick):
            cause = "sub-penny increment does not fulfill minimum pricing criteria"
            raise ApiError(
                422, f"invalid {name} {price:f}. {cause}: the tick is {instrument.tick:f}"
            )


def checked(asked: NewOrder, instrument: Instrument) -> NewOrder:
    """In one spelling. It refuses now what the venue would, as the order may have to wait."""
    if asked.side is None:
        raise bad_field("side is required: buy or sell")
    if (asked.qty is None) == (asked.notional is None):
        raise bad_field("qty or notional is required, and only one of them")
    asked = _with_exits(replace(asked, symbol=instrument.symbol))
    _check_type(asked)
    if asked.qty:
        asked = replace(asked, qty=in_lots(asked.qty, instrument))
    elif not instrument.is_fractional:
        raise _not_fractionable(instrument)
    if asked.notional and asked.notional < 1:
        raise ApiError(422, "notional amount must be >= 1.00")
    if is_fractional(asked) and asked.time_in_force != "day":
        raise ApiError(422, "fractional orders must be DAY orders")
    if is_fractional(asked) and (asked.order_class != "simple" or asked.type == "trailing_stop"):
        raise ApiError(422, "fractional orders must be simple orders")
    for each in (asked, asked.take_profit or Exit(), asked.stop_loss or Exit()):
        check_prices(instrument, limit_price=each.limit_price, stop_price=each.stop_price)
    check_prices(instrument, trail_price=asked.trail_price)
    side = asked.side or "buy"
    terms = Ticket(id=0, time_ns=0, side=side, asked=asked).instructions()
    try:
        commands.checked_reference(asked.client_order_id or "-")
    except Rejected as error:
        raise bad_field(f"client_order_id: {error}") from None
    size, is_pair = asked.qty or instrument.lot, asked.order_class == "oco"
    commands.new_order(instrument, side, size, asked.limit_price, terms, 0, 0, is_pair=is_pair)
    return asked


def is_fractional(asked: NewOrder) -> bool:
    return asked.qty is None or asked.qty != int(asked.qty)


def _check_type(asked: NewOrder) -> None:
    needed = _PRICES[asked.type]
    given = {name for names in _PRICES.values() for name in names if getattr(asked, name)}
    for name in sorted(given - needed):
        raise bad_field(f"{asked.type} orders require no {name}")
    if asked.type == "trailing_stop" and len(given) != 1:
        raise bad_field("trailing_stop orders require one of trail_price and trail_percent")
    if asked.type != "trailing_stop" and given != needed:
        raise bad_field(f"{asked.type} orders require {' and '.join(sorted(needed))}")
    lasts = asked.time_in_force in ("day", "gtc")
    if not lasts and (asked.type not in ("market", "limit") or asked.order_class != "simple"):
        raise bad_field("time_in_force must be day or gtc for stop orders and those with legs")
    if asked.extended_hours and not (
        lasts and asked.type == "limit" and asked.order_class == "simple"
    ):
        raise ApiError(422, "extended hours order must be DAY or GTC limit orders, with no legs")


def _with_exits(asked: NewOrder) -> NewOrder:
    kind, take, stop = asked.order_class or "simple", asked.take_profit, asked.stop_loss
    if kind == "simple":
        return replace(asked, order_class=kind, take_profit=None, stop_loss=None)
    if (take and not take.limit_price) or (stop and not stop.stop_price):
        raise bad_field("take_profit requires limit_price, and stop_loss requires stop_price")
    if kind == "oto" and bool(take) == bool(stop):
        raise bad_field("oto orders require one of take_profit and stop_loss")
    if kind != "oto" and not (take and stop):
        raise bad_field(f"{kind} orders require take_profit.limit_price and stop_loss.stop_price")
    if asked.type == "trailing_stop" or (kind == "oco" and asked.type != "limit"):
        raise bad_field(f"{kind} orders cannot be of type {asked.type}")
    if take and take.limit_price and stop and stop.stop_price:
        sells = (asked.side == "sell") == (kind == "oco")
        gap = take.limit_price - stop.stop_price
        if (gap if sells else -gap) <= 0:
            sign = ">" if sells else "<"
            raise ApiError(422, f"take_profit.limit_price must be {sign} stop_loss.stop_price")
    return replace(asked, limit_price=take.limit_price) if take and kind == "oco" else asked
