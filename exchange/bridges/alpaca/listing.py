"""`GET /v2/orders`."""

import bisect
from typing import Annotated, Literal

import msgspec
from msgspec import Meta

from exchange.bridges.alpaca.formats import LAST_NS, MICROSECOND_NS, Json, OrderId, bound, read_time
from exchange.bridges.alpaca.orders import OPEN, Orders
from exchange.client.results import Order, SideName
from exchange_protocol.hours import Hours
from exchange_protocol.names import split_symbols

MOST_ORDERS = 500


class Query(msgspec.Struct):
    status: Literal["open", "closed", "all"] = "open"
    limit: Annotated[int, Meta(ge=1)] = 50
    after: str | None = None
    until: str | None = None
    direction: Literal["asc", "desc"] = "desc"
    nested: bool = False
    side: SideName | None = None
    symbols: str = ""
    before_order_id: str | None = None
    after_order_id: str | None = None


async def listing(orders: Orders, query: Query, hours: Hours) -> list[Json]:
    since = read_time(query.after, "after", hours) + MICROSECOND_NS if query.after else 0
    until = max(0, read_time(query.until, "until", hours) - 1) if query.until else LAST_NS
    way, anchor = query.direction, None
    if given := query.before_order_id or query.after_order_id:
        anchor = orders.show(*await orders.by_id(given))
        at = read_time(anchor["submitted_at"], "", hours, bool(query.before_order_id))
        way = "desc" if query.before_order_id else "asc"
        since, until = (since, min(until, at)) if way == "desc" else (max(since, at), until)
    found = _Listing(orders, query, min(since, LAST_NS), until, way, anchor)
    await found.gather()
    rows = found.rows()
    return rows if way == query.direction else rows[::-1]


class _Listing:
    """Alpaca lists each revision as an order, at the time of its replace."""

    def __init__(
        self, orders: Orders, query: Query, since: int, until: int, way: str, anchor: Json | None
    ) -> None:
        self._orders, self._query, self._since, self._until = orders, query, since, until
        self._way = way
        self._anchor = anchor or {"id": None, "submitted_at": None}
        self._symbols = split_symbols(query.symbols)
        self._most = min(query.limit, MOST_ORDERS)
        self._seen: set[tuple[int, str]] = set()
        self._rows: list[tuple[tuple[str, int, int], Json]] = []

    def _add(self, order: Order, place: int) -> int:
        """Returns how many rows it gave that are sure to count toward the limit."""
        query, orders, count = self._query, self._orders, 0
        is_wanted = query.side in (None, order.side) and order.symbol in (
            self._symbols or [order.symbol]
        )
        if (order.id, order.symbol) in self._seen:
            return 0
        self._seen.add((order.id, order.symbol))
        for number in self._revisions_in_span(order):
            row = orders.show(order, number, query.nested)
            fits = query.status in ("all", "open" if row["status"] in OPEN else "closed")
            if (fits and is_wanted) or row["id"] == self._anchor["id"]:
                self._rows.append(((row["submitted_at"], place, number), row))
                is_tied = row["submitted_at"] == self._anchor["submitted_at"]
                count += not (is_tied or number or (order.role and query.nested))
        return count

    def _revisions_in_span(self, order: Order) -> range:
        """No more of them than can be listed."""
        chain = self._orders.revisions(order)

        def time_ns(number: int) -> int:
            return chain[number - 1].time_ns if number else order.created_ns or 0

        numbers = range(len(chain) + 1)
        first = bisect.bisect_left(numbers, self._since, key=time_ns)
        numbers = numbers[first : bisect.bisect_right(numbers, self._until, key=time_ns)]
        name = OrderId.parse(self._anchor["id"] or "")
        if name and name.id == order.id:
            numbers = range(
                max(first, name.revision - self._most),
                min(numbers.stop, name.revision + self._most + 1),
            )
        elif self._query.status == "open":
            numbers = range(max(first, len(chain)), numbers.stop)
        else:
            numbers = (
                numbers[: self._most + 1] if self._way == "asc" else numbers[-self._most - 1 :]
            )
        return numbers

    async def gather(self) -> None:
        way = self._way
        orders, client, step = self._orders, self._orders.client, 1 if way == "asc" else -1
        only = self._symbols[0] if len(self._symbols) == 1 and not self._anchor["id"] else None
        only = only if only in orders.directory.by_symbol else None
        status = "open" if self._query.status == "open" and not self._anchor["id"] else None
        after, count = None, 0
        while count < self._most:
            page = await client.orders(
                only,
                status,
                bound(self._since),
                MOST_ORDERS if after else self._most,
                until=bound(self._until),
                after=after,
                oldest_first=way == "asc",
            )
            count += sum(self._add(each, len(self._seen) * step) for each in page)
            if not (after := page.next):
                break
        # An order from outside the span, or beyond the limit, may have a revision within them.
        revised = orders.store.revised(orders.account, self._since, self._until, way)
        if status and revised:
            live = {(each.id, each.symbol) for each in await client.open_orders(only)}
            revised = [each for each in revised if each in live]
        revised = [each for each in revised if not self._symbols or each[1] in self._symbols]
        for name in revised[: self._most]:
            if name not in self._seen and (order := await client.find_order(*name)):
                self._add(order, -LAST_NS)
        for ticket in orders.store.unsent(orders.account, self._since, self._until):
            parent = ticket.order(orders.account)
            for order in (parent, *parent.legs):
                self._add(order, len(self._seen))

    def rows(self) -> list[Json]:
        self._rows.sort(key=lambda each: each[0], reverse=self._way == "desc")
        rows = [row for _, row in self._rows]
        ids = [row["id"] for row in rows]
        if self._anchor["id"] in ids:
            rows = rows[ids.index(self._anchor["id"]) + 1 :]
        inside = {leg["id"] for row in rows for leg in row["legs"] or ()}
        return [row for row in rows if row["id"] not in inside][: self._most]
