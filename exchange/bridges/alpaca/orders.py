"""The venue's orders as Alpaca shows them, and how to find one."""

from decimal import Decimal
from typing import NamedTuple

from exchange.bridges.alpaca.errors import ApiError, bad_field
from exchange.bridges.alpaca.formats import Json, OrderId, named_id, stamp, text
from exchange.bridges.alpaca.store import Chain, Store
from exchange.bridges.alpaca.tickets import Ticket
from exchange.client.relay import RelayClient
from exchange.client.results import Order
from exchange_protocol.codes import Reason
from exchange_protocol.errors import Rejected

OPEN = {"accepted", "pending_new", "new", "partially_filled", "held"}

_STATUSES = {
    "open": "new",
    "untriggered": "new",
    "partial": "partially_filled",
    "unknown": "done_for_day",
}
_ENDINGS = {
    "filled": "filled_at",
    "canceled": "canceled_at",
    "expired": "expired_at",
    "rejected": "failed_at",
    "replaced": "replaced_at",
}


class Found(NamedTuple):
    order: Order
    revision: int  # how many replaces came before the one that was named


def status_of(status: str, reason: Reason | None) -> str:
    return "expired" if reason == Reason.EXPIRED else _STATUSES.get(status, status)


def progress(
    status: str, time_ns: int | None, filled: Decimal | int, price: Decimal | None
) -> Json:
    """The fields of an order that its events change."""
    ended = {key: stamp(time_ns) if each == status else None for each, key in _ENDINGS.items()}
    return ended | {
        "status": status,
        "updated_at": stamp(time_ns),
        "filled_qty": text(filled),
        "filled_avg_price": text(price),
    }


def _type(order: Order) -> str:
    if order.trail or order.trail_percent:
        return "trailing_stop"
    if order.stop_price:
        return "stop_limit" if order.price else "stop"
    return "limit" if order.price else "market"


def _class(order: Order) -> str:
    """Of an order that came by another interface."""
    if order.role or len(order.legs) == 2:
        return "bracket"
    return "simple" if not order.legs else "oco" if order.legs[0].side == order.side else "oto"


def _high_water_mark(order: Order, tick: Decimal) -> Decimal | None:
    sign, stop = 1 if order.side == "sell" else -1, order.stop_price
    if stop and order.trail_percent:  # the stop was rounded away from the mark
        ticks = stop / (1 - sign * order.trail_percent / 100) / tick
        return ticks.to_integral_value("ROUND_CEILING" if sign > 0 else "ROUND_FLOOR") * tick
    return stop + sign * order.trail if stop and order.trail else None


class Orders:
    """Those of the client's account."""

    def __init__(self, client: RelayClient, store: Store) -> None:
        self.client, self.store = client, store
        self.account = client.session.account
        self.directory = client.session.tracker.directory

    def revisions(self, order: Order) -> Chain:
        return self.store.chain(self.account, order.id, order.symbol)

    def name(self, order: Order, revision: int | None = None) -> str:
        number = len(self.revisions(order)) if revision is None else revision
        return str(OrderId(order.id, self.directory.by_symbol[order.symbol].number, number))

    def ticket(self, order: Order) -> Ticket | None:
        found = self.store.ticket(self.account, order.parent_id or order.id)
        return found if found and found.asked.symbol == order.symbol else None

    def show(self, order: Order, revision: int | None = None, nested: bool = False) -> Json:
        """As of one revision, or else the latest."""
        revisions, ticket = self.revisions(order), self.ticket(order)
        number = len(revisions) if revision is None else revision
        status, updated_ns = status_of(order.status, order.reason), order.updated_ns
        created_ns, client_id = order.created_ns, order.reference
        if number:
            created_ns, client_id = revisions[number - 1].time_ns, revisions[number - 1].client_id
        if is_replaced := number < len(revisions):
            order = revisions[number].old(order)
            status, updated_ns = "replaced", revisions[number].time_ns
        if ticket and ticket.state != "sent":
            status = "held" if order.role and ticket.state == "accepted" else ticket.state
        asked = ticket.asked if ticket and not order.role else None
        name, tick = self.name(order, number), self.directory.by_symbol[order.symbol].tick
        legs = [self.show(leg) for leg in order.legs if nested and not is_replaced]
        return {
            "id": name,
            "client_order_id": client_id or name,
            "created_at": stamp(ticket.time_ns if ticket and not number else created_ns),
            "submitted_at": stamp(created_ns),
            "expires_at": stamp(order.expire_ns),
            "replaces": self.name(order, number - 1) if number else None,
            "replaced_by": self.name(order, number + 1) if is_replaced else None,
            "asset_id": named_id("asset", order.symbol),
            "symbol": order.symbol,
            "asset_class": "us_equity",
            "notional": text(asked.notional if asked else None),
            "qty": None if asked and asked.notional else text(order.quantity),
            "order_class": ticket.asked.order_class if ticket else _class(order),
            "order_type": _type(order),
            "type": _type(order),
            "side": order.side,
            "position_intent": asked.position_intent if asked else None,
            "time_in_force": "gtc" if order.tif == "gtd" else order.tif,
            "limit_price": text(order.price),
            "stop_price": text(order.stop_price),
            "extended_hours": bool(asked and asked.extended_hours),
            "legs": legs or None,
            "trail_price": text(order.trail),
            "trail_percent": text(order.trail_percent),
            "hwm": text(_high_water_mark(order, tick)),
        } | progress(status, updated_ns, order.filled, order.average_price)

    def queued(self, symbol: str | None = None) -> list[Order]:
        """With their legs."""
        waiting = (each.order(self.account) for each in self.store.queued(self.account))
        parents = [each for each in waiting if symbol in (None, each.symbol)]
        return [each for order in parents for each in (order, *order.legs)]

    async def live(self, symbol: str | None = None) -> list[Order]:
        return await self.client.open_orders(symbol) + self.queued(symbol)

    async def _by_id(self, given: str) -> Found | None:
        name = OrderId.parse(given)
        if name is None or name.symbol >= len(self.directory):
            return None
        symbol = self.directory.by_number[name.symbol].symbol
        order = await self.client.find_order(name.id, symbol)
        for before in range(0 if order else 3):  # one that was never sent, or either of its legs
            if (ticket := self.store.ticket(self.account, name.id - before)) and (
                ticket.state != "sent" and ticket.asked.symbol == symbol
            ):
                parent = ticket.order(self.account)
                order = next((each for each in (parent, *parent.legs) if each.id == name.id), order)
        if order is None or name.revision > len(self.revisions(order)):
            return None
        return Found(order, name.revision)

    async def by_id(self, given: str) -> Found:
        if found := await self._by_id(given):
            return found
        raise ApiError(404, f"order not found for {given}")

    async def by_client_id(self, given: str) -> Found | None:
        """An order that was given no client id has its id for one."""
        try:
            order = await self.client.find_order(given)
        except Rejected as error:
            if error.reason != Reason.BAD_COMMAND:
                raise
            raise bad_field(f"client_order_id: {error}") from None
        if order:
            return Found(order, 0)
        if ticket := self.store.unsent_named(self.account, given):
            return Found(ticket.order(self.account), 0)
        if named := self.store.revision_named(self.account, given):
            order = await self.client.find_order(*named[:2])
            return Found(order, named[2]) if order else None
        return await self._by_id(given)
