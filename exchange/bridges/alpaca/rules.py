"""Alpaca's own refusals, which bots depend on and the venue's other interfaces do not make."""

from collections.abc import Iterable
from decimal import Decimal

from exchange.bridges.alpaca.errors import ApiError
from exchange.bridges.alpaca.formats import text
from exchange.bridges.alpaca.tickets import NewOrder, is_fractional
from exchange.client.results import Order, SideName
from exchange_protocol.prices import Amount


def closing_side(position: Amount) -> SideName | None:
    return None if not position else "sell" if position > 0 else "buy"


def held_for_orders(position: Amount, live: Iterable[Order]) -> Amount:
    """How much of a position is spoken for. Two orders of which only one can fill count once."""
    groups: dict[int | None, Amount] = {}
    for order in live:
        if order.side == closing_side(position) and order.status != "held":
            groups[order.parent_id if order.role else order.id] = order.remaining
    return min(sum(groups.values()), _size(position))


def _size(position: Amount) -> Amount:
    return position if position > 0 else -position


def check_shares(order: Order, position: Amount, others: list[Order]) -> None:
    if order.side != closing_side(position):
        return
    held = held_for_orders(position, others)
    if order.remaining > (available := _size(position) - held):
        counts = f"requested: {text(order.remaining)}, available: {text(available)}"
        raise ApiError(
            403,
            f"insufficient qty available for order ({counts})",
            available=f"{text(available)}",
            existing_qty=f"{text(_size(position))}",
            held_for_orders=f"{text(held)}",
            symbol=order.symbol,
        )


def wash_partner(order: Order, others: list[Order]) -> tuple[Order, str] | None:
    """An open order that this one might trade with, and Alpaca's words for why."""
    parents = {each.parent_id for each in others}

    def is_exempt(each: Order) -> bool:
        is_linked = each.role or each.legs or each.id in parents
        return bool(is_linked or each.trail or each.trail_percent)

    for other in [] if is_exempt(order) else others:
        if other.side != order.side and not is_exempt(other):
            buy, sell = (order, other) if order.side == "buy" else (other, order)
            if buy.price is None or sell.price is None:
                return other, "opposite side market/stop order exists"
            if buy.price >= sell.price:
                return other, "opposite side limit order exists at a crossing price"
    return None


def check_direction(asked: NewOrder, position: Amount, live: list[Order], may_short: bool) -> None:
    closes = asked.side == closing_side(position)
    if asked.order_class == "oco" and not closes:
        raise ApiError(422, "oco orders must be exit orders")
    if asked.order_class in ("bracket", "oto") and closes:
        raise ApiError(422, f"{asked.order_class} orders must be entry orders")
    inferred = f"{asked.side}_to_{'close' if closes else 'open'}"
    if asked.position_intent not in (None, inferred):
        told = f"inferred: {inferred}, specified: {asked.position_intent}"
        raise ApiError(422, f"position intent mismatch, {told}")
    if asked.side == "sell" and not closes:
        if not may_short:
            raise ApiError(403, "account is not allowed to short")
        if is_fractional(asked):
            raise ApiError(422, "fractional orders cannot be sold short")
    if not position and any(each.side != asked.side and each.status != "held" for each in live):
        kinds = ["a short sell", "a long buy"][:: 1 if asked.side == "sell" else -1]
        raise ApiError(403, "cannot open {} while {} order is open".format(*kinds))


def check_stop_loss(asked: NewOrder, market: Decimal | None, tick: Decimal) -> None:
    """It must be a tick clear of both the market and the entry's limit."""
    stop = asked.stop_loss.stop_price if asked.stop_loss else None
    sells = (asked.side == "sell") == (asked.order_class == "oco")
    for base in filter(None, (market, asked.limit_price)):
        if stop and (base - stop if sells else stop - base) < tick:
            bound = f"<= base_price - {tick:f}" if sells else f">= base_price + {tick:f}"
            raise ApiError(422, f"stop_loss.stop_price must be {bound}", base_price=f"{base:f}")
