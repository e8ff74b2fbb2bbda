"""`/stream`: the account's reports, as Alpaca's trade updates."""

import asyncio
from collections import Counter
from decimal import Decimal

from aiohttp import web

from exchange.bridges.alpaca.errors import ApiError, translate
from exchange.bridges.alpaca.formats import Json, execution_id, ratio, text
from exchange.bridges.alpaca.orders import Orders, progress, status_of
from exchange.bridges.alpaca.service import Login, Service
from exchange.bridges.alpaca.stream import Stream
from exchange.bridges.web.streams import MOST_REPORTS, Reports
from exchange.client.relay import Relay, RelayClient, Run
from exchange.client.results import Order, Report
from exchange_protocol.errors import ExchangeError
from exchange_protocol.prices import Amount

UPDATES = "trade_updates"
TRIES = 20  # to read the positions between two reports


def _average(order: Order, filled: Amount) -> Decimal | None:
    """The price of the order's first so many shares."""
    if filled == order.filled or not filled:
        return order.average_price if filled else None
    cost, left = Decimal(0), filled
    for fill in order.fills:
        cost, left = cost + fill.price * min(fill.quantity, left), max(0, left - fill.quantity)
    return order.average_price if left else ratio(cost, filled)


class TradeStream(Stream):
    _orders: Orders

    def __init__(self, service: Service, request: web.Request) -> None:
        super().__init__(service, request)
        self._reports: Reports | None = None  # while it listens
        self._announcements: asyncio.Queue[Json] = asyncio.Queue(MOST_REPORTS)
        self._positions: dict[str, Amount] = {}
        self._held: set[tuple[str, int]] = set()
        self._replaces: Counter[tuple[str, int]] = Counter()  # whose reports are still to come

    def forget_the_past(self) -> None:
        self._positions.clear()
        self._held.clear()
        self._replaces.clear()

    def announce(self, event: str, order: Json) -> None:
        if self._announcements.full():
            self.drop()
        else:
            self._announcements.put_nowait(_update(event, order))

    def expect_replace(self, order: Order) -> None:
        self._replaces[order.symbol, order.id] += 1

    async def _complain(self, error: ExchangeError) -> None:
        data = {"error_message": translate(error).body["message"]}
        if self.login:
            await self._send({"action": "error", "stream": "error", "data": data})
        else:
            await self._answer_login("unauthorized", **data)

    async def _answer_login(self, status: str, **more: str) -> None:
        data = {"action": "authenticate", "status": status, **more}
        await self._send({"stream": "authorization", "data": data})

    async def _obey(self, message: Json) -> None:
        action, data = message.get("action"), message.get("data")
        data = data if isinstance(data, dict) else {}
        if action in ("auth", "authenticate") and not self.login:
            key, secret = data.get("key_id"), data.get("secret_key")
            await self._log_in(
                self._service.login(message.get("key", key), message.get("secret", secret))
            )
        elif action == "listen" and self.login and isinstance(data.get("streams"), list):
            streams = [UPDATES] * (UPDATES in data["streams"])
            await (self._begin() if streams else self._end())
            await self._send({"stream": "listening", "data": {"streams": streams}})
        else:
            raise ApiError(400, "authenticate once, and then listen with data.streams")

    async def _log_in(self, login: Login) -> None:
        relay = Relay(*login, self._hear, missed_reports=False, fund=True)
        client = await self._opened.enter_async_context(RelayClient(self._service.venue, relay))
        self.login, self._orders = login, Orders(client, self._service.store)
        self._opened.callback(self._service.manager.listeners[login.account].discard, self)
        await self._answer_login("authorized")

    def _hear(self, news: Run | Report) -> None:
        if self._reports:
            self._reports.add(news)

    async def _begin(self) -> None:
        if self._reports:
            return
        client, manager = self._orders.client, self._service.manager
        async with manager.turns[self._orders.account]:
            for _ in range(TRIES):
                self._reports, before = Reports(MOST_REPORTS), client.checkpoint
                live, positions = await asyncio.gather(client.open_orders(), client.positions())
                if client.checkpoint == before:
                    break
            self._replaces.clear()
            self._positions = {symbol: each.quantity for symbol, each in positions.items()}
            self._held = {(each.symbol, each.id) for each in live if each.status == "held"}
            manager.listeners[self._orders.account].add(self)
        self._start("reports", self._send_reports())
        self._start("announcements", self._send_announcements())

    async def _end(self) -> None:
        self._service.manager.listeners[self._orders.account].discard(self)
        await self._stop_all()
        self._reports = None

    async def _send_announcements(self) -> None:
        while True:
            await self._send(await self._announcements.get())

    async def _send_reports(self) -> None:
        client, order = self._orders.client, None
        while self._reports:
            report = await self._reports.take()
            if report.type == "gap":
                raise ApiError(500, "some trade updates were missed: read the orders again")
            if report.type in ("rejected", "triggered"):
                continue
            key = report.symbol, report.client_order_id
            is_known = order and (order.symbol, order.id) == key and order.filled >= report.filled
            if not (is_known and report.type == "fill"):
                order = await client.find_order(report.client_order_id, report.symbol)
            # A replace that is under way is noted only once its modify has succeeded.
            async with self._service.manager.turns[self._orders.account]:
                updates = self._updates(report, order) if order else []
            for update in updates:
                await self._send(update)

    def _updates(self, report: Report, order: Order) -> list[Json]:
        key, orders = (order.symbol, order.id), self._orders
        revision = max(0, len(orders.revisions(order)) - self._replaces[key])
        status = status_of(report.status or "", report.reason)

        def shown(status: str, revision: int) -> Json:
            now = progress(status, report.time_ns, report.filled, _average(order, report.filled))
            link = {} if status == "replaced" else {"replaced_by": None}
            return orders.show(order, revision) | now | link

        was_held = key in self._held
        (self._held.add if status == "held" else self._held.discard)(key)
        if report.type == "fill":
            bought = report.quantity if report.side == "buy" else -report.quantity
            self._positions[order.symbol] = self._positions.get(order.symbol, 0) + bought
            fill = {
                "execution_id": execution_id(report.trade_id or 0, report.time_ns, report.side),
                "price": text(report.price),
                "qty": text(report.quantity),
                "position_qty": text(self._positions[order.symbol]),
            }
            event = "partial_fill" if report.remaining else "fill"
            return [_update(event, shown(status, revision), **fill)]
        event = "held" if status == "held" else "new"
        if report.type == "modified" and self._replaces[key]:
            self._replaces -= Counter([key])
            old, new = shown("replaced", revision), shown(status, revision + 1)
            return [_update("replaced", old), _update(event, new)]
        if report.type == "modified":  # Alpaca has no event for a change that keeps the id
            return [_update(event, shown(status, revision))] * (was_held and event == "new")
        is_entry = report.type == "accepted" and event == "new"
        events = ["pending_new"] * is_entry + [status]
        return [_update(each, shown(each, revision)) for each in events]


def _update(event: str, order: Json, **more: str | None) -> Json:
    data = {"event": event, "timestamp": order["updated_at"], "order": order, **more}
    return {"stream": UPDATES, "data": data}
