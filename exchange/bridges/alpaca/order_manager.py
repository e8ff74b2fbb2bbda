"""Enters, replaces and cancels orders, and keeps those that must wait for the open.

An account's changes take turns, so that Alpaca's refusals see every earlier order. Once a command
has succeeded nothing more is asked of the venue: a failure then would invite a second order.
"""

import asyncio
import contextlib
import secrets
from collections import defaultdict
from collections.abc import Callable
from decimal import Decimal
from typing import Protocol

from msgspec.structs import replace

from exchange.bridges.alpaca import rules, tickets
from exchange.bridges.alpaca.errors import SERVED, ApiError, not_unique
from exchange.bridges.alpaca.formats import Json, text
from exchange.bridges.alpaca.orders import OPEN, Found, Orders, progress
from exchange.bridges.alpaca.store import Revision
from exchange.bridges.alpaca.tickets import NewOrder, Replacement, Ticket
from exchange.client.commands import Changes
from exchange.client.results import Order
from exchange_protocol.codes import Reason
from exchange_protocol.errors import Rejected, StorageError
from exchange_protocol.prices import EXACT, Amount, Instrument

MOST_QUEUED = 1000  # of an account
LEVELS = 100  # that a notional order is sized against

_NOT_NOW = Reason.CLOSED, Reason.HALTED, Reason.IN_AUCTION
_REPLACEABLE = "price", "stop_price", "quantity", "trail", "trail_percent"


class Listener(Protocol):
    def announce(self, event: str, order: Json) -> None:
        """Of an order that the venue does not have."""

    def expect_replace(self, order: Order) -> None:
        """The order's next report of a modify is that of a replace."""


class OrderManager:
    def __init__(self, on_queued: Callable[[], None]) -> None:
        self.turns: defaultdict[str, asyncio.Lock] = defaultdict(asyncio.Lock)
        self.listeners: defaultdict[str, set[Listener]] = defaultdict(set)
        self._on_queued = on_queued

    async def submit(self, orders: Orders, asked: NewOrder) -> Json:
        if asked.order_class == "mleg":
            raise ApiError(422, f"mleg orders are not supported: {SERVED}")
        instrument = _tradable(orders, asked.symbol)
        asked = tickets.checked(asked, instrument)
        async with self.turns[orders.account]:
            ticket = Ticket(
                id=10**11 + secrets.randbelow(9 * 10**11 - 2),
                time_ns=(await orders.client.clock()).time_ns,
                side=asked.side or "buy",
                asked=asked,
            )
            quantity, cost = await _admit(orders, ticket, instrument)
            if not ticket.is_plain:
                orders.store.save(orders.account, ticket)
            try:
                entered = await _enter(orders, ticket, quantity)
            except Rejected as error:
                orders.store.discard(orders.account, ticket)
                if error.reason == Reason.BUYING_POWER:
                    raise _too_dear((await orders.client.balance()).buying_power, cost) from None
                if error.reason not in _NOT_NOW:
                    raise
                return await self._queue(orders, ticket, cost)
        order = ticket.order(orders.account, quantity)
        order = replace(order, stop_price=entered.stop_price)
        return orders.show(order, nested=True) | {"status": "pending_new"}

    async def _queue(self, orders: Orders, ticket: Ticket, cost: Decimal) -> Json:
        tif, waiting = ticket.asked.time_in_force, orders.store.queued(orders.account)
        if tif in ("ioc", "fok"):
            raise ApiError(422, f"{tif} orders are only accepted during market hours")
        if len(waiting) >= MOST_QUEUED:
            raise ApiError(403, f"at most {MOST_QUEUED:,} orders can wait for the open")
        power = (await orders.client.balance()).buying_power
        if power is not None and cost > power:
            raise _too_dear(power, cost)
        shown = self._mark(orders, replace(ticket, state="accepted"))
        self._on_queued()
        return shown

    def _mark(self, orders: Orders, ticket: Ticket) -> Json:
        orders.store.save(orders.account, ticket)
        order = ticket.order(orders.account)
        for each in map(orders.show, (order, *order.legs)):
            for listener in self.listeners[orders.account]:
                listener.announce(each["status"], each)
        return orders.show(order, nested=True)

    async def release(self, orders: Orders, is_ready: Callable[[str], bool]) -> None:
        """Enter the orders that were waiting for those symbols, in the order that they came.

        One that only its type keeps out, as a market order in an auction, holds up no other type.
        """
        async with self.turns[orders.account]:
            shut: set[tuple[str, str | None]] = set()  # a symbol, and a type or None for all
            for ticket in orders.store.queued(orders.account):
                symbol, kind = ticket.asked.symbol, ticket.asked.type
                if not is_ready(symbol) or shut & {(symbol, kind), (symbol, None)}:
                    continue
                try:
                    if not await _release(orders, ticket):
                        shut.add((symbol, kind))
                except (Rejected, ApiError) as error:
                    reason = getattr(error, "reason", None)
                    if reason in (*_NOT_NOW, Reason.RATE_LIMIT, Reason.VENUE_DOWN):
                        shut.add((symbol, kind if reason == Reason.IN_AUCTION else None))
                    else:
                        now_ns = (await orders.client.clock()).time_ns
                        self._mark(orders, replace(ticket, state="rejected", ended_ns=now_ns))

    async def cancel(self, orders: Orders, name: str) -> None:
        async with self.turns[orders.account]:
            order, revision = await orders.by_id(name)
            status, ticket = orders.show(order, revision)["status"], orders.ticket(order)
            if ticket and ticket.state == "accepted":
                now_ns = (await orders.client.clock()).time_ns
                self._mark(orders, replace(ticket, state="canceled", ended_ns=now_ns))
                return
            if status in OPEN:
                # To cancel one of a group is to cancel all, which for the venue takes the entry.
                entry = [order.parent_id] if order.status == "held" and order.parent_id else []
                for target in (*entry, order.id):
                    try:
                        await orders.client.cancel(target, order.symbol)
                        return
                    except Rejected as error:
                        if error.reason != Reason.UNKNOWN_ORDER:
                            raise
                status = orders.show(*await orders.by_id(name))["status"]
            if status != "canceled":
                raise ApiError(422, f'order is already in "{status}" state')

    async def replace(self, orders: Orders, name: str, asked: Replacement) -> Json:
        async with self.turns[orders.account]:
            found = await orders.by_id(name)
            order, changes = found.order, _changes(orders, found, asked)
            if asked.client_order_id and await orders.by_client_id(asked.client_order_id):
                raise not_unique()
            await _admit_change(orders, order, changes)
            now_ns = (await orders.client.clock()).time_ns
            try:
                changed = await orders.client.modify(order, **changes)
            except Rejected as error:
                if error.reason == Reason.UNKNOWN_ORDER:
                    raise ApiError(422, "order is not open") from None
                if error.reason == Reason.BUYING_POWER:
                    raise ApiError(403, "insufficient buying power") from None
                raise
            if changed.status == "canceled" and changed.reason == Reason.REQUESTED:
                raise ApiError(
                    422, "qty must be > filled_qty: fills reached it, so the order ended"
                )
            was = {key: getattr(order, key) for key in (*_REPLACEABLE, "filled", "average_price")}
            revision = Revision(time_ns=now_ns, client_id=asked.client_order_id or None, was=was)
            orders.store.revise(order, found.revision + 1, revision)
            for listener in self.listeners[orders.account]:
                listener.expect_replace(order)
        new = replace(order, **{key: getattr(changed, key) for key in _REPLACEABLE})
        shown = orders.show(new, nested=True)
        return shown | progress(shown["status"], now_ns, order.filled, order.average_price)


def _tradable(orders: Orders, symbol: str) -> Instrument:
    try:
        return orders.directory.find(symbol)
    except Rejected as error:
        is_of_another_market = "/" in symbol or len(symbol) > len("YYMMDDC00000000")
        cause = SERVED if is_of_another_market else error.message.rpartition(": ")[2]
        raise ApiError(422, f'asset "{symbol[:40]}" not found: {cause}') from None


def _too_dear(power: Decimal | None, cost: Decimal) -> ApiError:
    amounts = {"buying_power": f"{text(power)}", "cost_basis": f"{text(cost)}"}
    return ApiError(403, "insufficient buying power", 0, **amounts)


async def _size(orders: Orders, asked: NewOrder) -> tuple[Amount, Decimal | None]:
    """The quantity, and the market's price. A notional buys what the book has for it."""
    client, instrument = orders.client, orders.directory.find(asked.symbol)
    depth = await client.depth(asked.symbol, LEVELS if asked.notional else 1)
    levels = depth.asks if asked.side == "buy" else depth.bids
    market = levels[0].price if levels else None
    if market is None:
        bars = await client.bars(asked.symbol, "1m", 1)
        market = bars[0].close if bars else instrument.reference_price
    if asked.notional is None:
        return asked.qty or 0, market
    left, shares, price = asked.notional, Decimal(0), asked.limit_price or asked.stop_price
    for level in [] if price else levels:
        price = level.price
        if price * level.quantity >= left:
            break
        left, shares = left - price * level.quantity, shares + level.quantity
    if not (price := price or market):
        raise ApiError(422, f"{asked.symbol} has no price yet by which to size a notional order")
    return tickets.in_lots(shares + EXACT.divide(left, price), instrument), market


async def _position(orders: Orders, symbol: str) -> Amount:
    return (await orders.client.positions())[symbol].quantity


async def _admit(orders: Orders, ticket: Ticket, instrument: Instrument) -> tuple[Amount, Decimal]:
    """Its quantity, and about how much buying power it takes."""
    asked, chosen = ticket.asked, orders.store.configuration(orders.account)
    if chosen.suspend_trade:
        raise ApiError(403, "new orders are rejected by user request")
    if tickets.is_fractional(asked) and not chosen.fractional_trading:
        raise ApiError(403, "fractional trading is disabled for this account")
    if asked.client_order_id and await orders.by_client_id(asked.client_order_id):
        raise not_unique()
    (quantity, market), position, live = await asyncio.gather(
        _size(orders, asked), _position(orders, asked.symbol), orders.live(asked.symbol)
    )
    order = ticket.order(orders.account, quantity)
    _check_wash_trade(orders, order, live)
    rules.check_direction(asked, position, live, not chosen.no_shorting)
    rules.check_shares(order, position, live)
    rules.check_stop_loss(asked, market, instrument.tick)
    adds = asked.side != rules.closing_side(position)
    price = asked.limit_price or asked.stop_price or market or Decimal(0)
    return quantity, price * quantity * adds


def _check_wash_trade(orders: Orders, order: Order, others: list[Order]) -> None:
    if partner := rules.wash_partner(order, others):
        raise ApiError(
            403,
            "potential wash trade detected. use complex orders",
            reject_reason=partner[1],
            existing_order_id=orders.name(partner[0]),
        )


async def _enter(orders: Orders, ticket: Ticket, quantity: Amount) -> Order:
    asked, client, terms = ticket.asked, orders.client, ticket.instructions()
    client.session.number_orders_from(ticket.id)
    if asked.order_class == "oco" and asked.limit_price:
        return await client.submit_oco(
            asked.symbol, ticket.side, quantity, asked.limit_price, **terms
        )
    return await client.submit(asked.symbol, ticket.side, quantity, asked.limit_price, **terms)


async def _release(orders: Orders, ticket: Ticket) -> bool:
    """False for a market order that has nothing to trade with yet."""
    asked, client = ticket.asked, orders.client
    await client.sync()  # an earlier try, whose outcome was lost, has then had its reports
    if not await client.find_order(ticket.id, asked.symbol):
        depth = await client.depth(asked.symbol, 1)
        if asked.type == "market" and not (depth.asks if ticket.side == "buy" else depth.bids):
            return False
        await _enter(orders, ticket, (await _size(orders, asked))[0])
    with contextlib.suppress(StorageError):  # the next try will find that the venue has it
        orders.store.save(orders.account, replace(ticket, state="sent"))
    return True


def _changes(orders: Orders, found: Found, asked: Replacement) -> Changes:
    order, shown, ticket = found.order, orders.show(*found), orders.ticket(found.order)
    instrument = orders.directory.find(order.symbol)
    if shown["status"] == "replaced":
        raise ApiError(422, "order already replaced")
    if shown["status"] not in OPEN:
        raise ApiError(422, "order is not open")
    if ticket and ticket.state == "accepted":
        raise ApiError(422, "cannot replace order in accepted status")
    if shown["notional"]:
        raise ApiError(422, "notional orders cannot be replaced")
    if asked.time_in_force not in (None, shown["time_in_force"]):
        raise ApiError(422, "this venue cannot change time_in_force: cancel and send a new order")
    tickets.check_prices(instrument, limit_price=asked.limit_price, stop_price=asked.stop_price)
    total = asked.qty and tickets.in_lots(asked.qty, instrument)
    if total and total <= order.filled:
        raise ApiError(422, "qty must be > filled_qty")
    changes: Changes = {}
    if total and total != order.quantity:
        changes["total_quantity"] = total
    if asked.limit_price not in (None, order.price):
        changes["price"] = asked.limit_price
    if asked.stop_price not in (None, order.stop_price):
        changes["stop_price"] = asked.stop_price
    if asked.trail not in (None, order.trail, order.trail_percent):
        changes["trail_percent" if order.trail_percent else "trail"] = asked.trail
    if not changes:
        raise ApiError(422, "order parameters are not changed")
    return changes


async def _admit_change(orders: Orders, order: Order, changes: Changes) -> None:
    position, live = await asyncio.gather(
        _position(orders, order.symbol), orders.live(order.symbol)
    )
    group = order.parent_id or order.id
    others = [each for each in live if (each.parent_id or each.id) != group]
    total, price = changes.get("total_quantity"), changes.get("price")
    new = replace(order, price=Decimal(price) if price else order.price)
    _check_wash_trade(orders, new, others)
    if total and order.status != "held":
        rules.check_shares(replace(new, remaining=Decimal(total) - order.filled), position, others)
