"""A session's order requests: each is written down, then sent to the venue, and never sent again.

Every handler reads all of its fields before it changes anything, as reading can raise `Invalid`.
"""

import asyncio
import functools
from collections.abc import Awaitable, Callable

from exchange.bridges.fix.execution_reports import ExecutionReporter, order_refusal
from exchange.bridges.fix.messages import Field, Message, NotServed
from exchange.bridges.fix.orders import SIDES, FixOrder, MassCancel, Request, read_symbol
from exchange.bridges.fix.session import Handlers, Session
from exchange.bridges.fix.store import SessionStore, Use
from exchange.bridges.fix.tags import BusinessFault, ExecType, MsgType, OrdStatus, Tag
from exchange.bridges.fix.terms import Terms
from exchange.bridges.fix.venue_client import VenueClient
from exchange.client.asynchronous import AsyncClient
from exchange.client.results import Order, Report
from exchange_protocol.codes import Reason
from exchange_protocol.errors import Rejected

ONE_SYMBOL, ALL_ORDERS = "1", "7"  # MassCancelRequestType and MassStatusReqType
REPORT_BATCH = 32
NO_SYMBOL, NO_SIDE = "[N/A]", "7"  # for a report that is about no order

_DUPLICATE = Rejected(Reason.DUPLICATE_ORDER_ID, "that ClOrdID has already been used")
_UNKNOWN = Rejected(Reason.UNKNOWN_ORDER, "the account has no such order in that symbol")
_NOT_APPLIED = Rejected(Reason.NONE, "the session broke off, and the venue never took this order")
_UNANSWERED = Rejected(
    Reason.NONE, "the session broke off before this was answered: send it again if it still applies"
)


def _is_resent(message: Message) -> bool:
    return message.flag(Tag.PossDupFlag) or message.flag(Tag.PossResend)


async def _look_up(client: AsyncClient, order_id: int, symbol: str) -> Order | None:
    """A symbol that is no longer listed has no orders."""
    return await client.find_order(order_id, symbol) if symbol in client.instruments else None


class OrderManager:
    def __init__(self, session: Session, store: SessionStore, venue_client: VenueClient) -> None:
        self._is_recovering = True
        self._is_looking_up = False
        self._session = session
        self._store = store
        self._venue_client = venue_client
        self._reporter = ExecutionReporter(session, store)
        self._gaps = 0
        venue_client.on_report = self._on_report

    @property
    def is_busy(self) -> bool:
        """It can take no request yet."""
        return self._is_recovering or self._is_looking_up

    @property
    def handlers(self) -> Handlers:
        return {
            MsgType.NewOrderSingle: self._new,
            MsgType.OrderCancelRequest: self._change,
            MsgType.OrderCancelReplaceRequest: self._change,
            MsgType.OrderStatusRequest: self._status,
            MsgType.OrderMassCancelRequest: self._mass_cancel,
            MsgType.OrderMassStatusRequest: self._mass_status,
        }

    def recover(self) -> None:
        """Settle what the last connection left unanswered. Take no request until that is done."""
        self._reconcile()
        self._venue_client.call(AsyncClient.sync, lambda _: self._refuse_the_unanswered())

    def _refuse_the_unanswered(self) -> None:
        for order in self._store.waiting_orders():
            for request in order.requests[:]:
                if request.kind != "new":
                    self._reporter.refuse(order, request, _UNANSWERED)
                elif not order.in_doubt:
                    self._reporter.refuse(order, request, _NOT_APPLIED)
        for mass_cancel in self._store.state.mass_cancels[:]:
            self._end_mass_cancel(mass_cancel, _UNANSWERED)
        self._is_recovering = False

    def _on_report(self, report: Report) -> None:
        if report.type == "gap":
            self._store.doubt_live_orders()
            self._reconcile()
        else:
            self._reporter.report(report)

    def _reconcile(self) -> None:
        """Any report that comes meanwhile clears its order's doubt, so no answer is stale."""
        self._gaps += 1
        self._look_up_the_doubtful(self._gaps)

    def _look_up_the_doubtful(self, gap: int) -> None:
        keys = [(order.id, order.symbol) for order in self._store.doubtful_orders(REPORT_BATCH)]

        async def look_up(client: AsyncClient) -> list[Order | None]:
            return await asyncio.gather(*(_look_up(client, *key) for key in keys))

        def restate(found: list[Order | None] | Rejected) -> None:
            if gap != self._gaps or isinstance(found, Rejected):
                return
            for (order_id, symbol), now in zip(keys, found, strict=True):
                if (order := self._store.order(symbol, order_id)) and order.in_doubt:
                    self._reporter.restate(order, now)
            self._look_up_the_doubtful(gap)

        if keys:
            self._venue_client.call(look_up, restate)

    def _terms(self, message: Message) -> Terms:
        return Terms(message, self._venue_client.instruments, self._session.is_strict)

    def _earlier_use(self, message: Message) -> Use | None:
        """A reset of the sequence numbers frees the ClOrdIDs of orders that have ended."""
        is_resent, use = _is_resent(message), self._store.find(message.text(Tag.ClOrdID))
        if use and use.order and use.order.is_copy:  # the ClOrdID is another session's
            return None
        counts = use and (is_resent or use.is_recent or (use.order and use.order.is_live))
        return use if counts else None

    def _answer_again(self, order: FixOrder) -> None:
        if not self._session.is_strict:  # the standard's test cases have it ignored
            self._reporter.execution(order, ExecType.STATUS)

    def _new(self, message: Message) -> None:
        name, side = message.text(Tag.ClOrdID), message.choice(Tag.Side, SIDES)
        symbol, label = read_symbol(message), message.optional(Tag.Account)
        route = self._session.route
        order = FixOrder(symbol, self._store.next_id, side, name, label=label, route=route)
        terms = self._terms(message)
        if earlier := self._earlier_use(message):
            if earlier.order is None:
                self._reporter.reject_order(order, _DUPLICATE)
            elif _is_resent(message):
                self._answer_again(earlier.order)
            else:  # the standard has this carry the state of the first order, which lives on
                refusal = order_refusal(_DUPLICATE)
                self._reporter.execution(earlier.order, ExecType.REJECTED, refusal, name=name)
            return
        self._store.use(name, order)
        try:
            instructions = terms.enter(order)
        except Rejected as why:
            self._reporter.reject_order(order, why)
            self._store.put(order)
            return
        arguments = order.symbol, SIDES[side], order.quantity, order.price
        request = Request("new", name, stop_price=order.stop_price, side=side, label=label)
        self._send(order, request, lambda c: c.submit(*arguments, **instructions))

    def _change(self, message: Message) -> None:
        is_cancel = message.type == MsgType.OrderCancelRequest
        name, side = message.text(Tag.ClOrdID), message.choice(Tag.Side, SIDES)
        self._store.state.is_drop_copy = False  # so OrigClOrdID cannot be another session's
        order, named = self._named(message, Tag.OrigClOrdID), message.optional(Tag.OrigClOrdID)
        terms = None if is_cancel else self._terms(message)
        request = Request("cancel" if is_cancel else "replace", name, route=self._session.route)
        if terms:
            request.side, request.label = side, message.optional(Tag.Account)
        if earlier := self._earlier_use(message):
            if earlier.order and _is_resent(message):
                self._answer_again(earlier.order)
            else:
                self._reporter.reject_change(request, order, _DUPLICATE, named)
            return
        self._store.use(name, order)
        try:
            if not (order and order.is_live):
                raise Rejected(_UNKNOWN.reason, _UNKNOWN.message)
            if SIDES[side] != SIDES[order.side]:
                raise Rejected(Reason.BAD_COMMAND, f"the order's Side is {order.side}")
            if terms:
                self._replace(order, request, terms)
            else:
                self._send(order, request, lambda client: client.cancel(order.id, order.symbol))
        except Rejected as why:
            self._reporter.reject_change(request, order, why, named)

    def _replace(self, order: FixOrder, request: Request, terms: Terms) -> None:
        terms.describe(request)
        key = order.id, order.symbol
        if order.type and not order.stop_price:
            changes = terms.replace(order)
            self._send(order, request, lambda client: client.modify(*key, **changes))
            return

        # Reports give neither the terms of an order from elsewhere nor a stop price that was moved.
        async def look_up_and_modify(client: AsyncClient) -> Order:
            if not (live := await client.order(*key)):
                raise Rejected(_UNKNOWN.reason, _UNKNOWN.message)
            return await client.modify(*key, **terms.replace(order, live))

        self._is_looking_up = True  # or a later request would overtake this one
        self._send(order, request, look_up_and_modify, holds_up=True)

    def _status(self, message: Message) -> None:
        side, order = message.choice(Tag.Side, SIDES), self._named(message, Tag.ClOrdID)
        details = [] if order else order_refusal(_UNKNOWN)
        details.append((Tag.OrdStatusReqID, message.optional(Tag.OrdStatusReqID)))
        name = message.optional(Tag.ClOrdID)
        unknown = FixOrder(read_symbol(message), 0, side, name, OrdStatus.REJECTED)
        self._reporter.execution(order or unknown, ExecType.STATUS, details)

    def _mass_status(self, message: Message) -> None:
        request_id, scope = message.text(Tag.MassStatusReqID), message.text(Tag.MassStatusReqType)
        symbol = read_symbol(message) if scope == ONE_SYMBOL else None
        side = SIDES[message.choice(Tag.Side, SIDES)] if Tag.Side in message else None
        if scope not in (ONE_SYMBOL, ALL_ORDERS):
            complaint = "MassStatusReqType takes 1 (a symbol) or 7 (all orders)"
            raise NotServed(BusinessFault.OTHER, complaint)
        if symbol:
            self._venue_client.require_listed(symbol)
        route = self._session.route

        def details(number: int, total: int) -> list[Field]:
            return [
                (Tag.MassStatusReqID, request_id),
                (Tag.TotNumReports, total),
                (Tag.LastRptRequested, "Y" if number == total else "N"),
            ]

        def report(orders: list[Order], start: int) -> None:
            for number, order in enumerate(orders[start : start + REPORT_BATCH], start + 1):
                self._reporter.status(order, details(number, len(orders)), route)
            if start + REPORT_BATCH < len(orders):
                self._venue_client.later(functools.partial(report, orders, start + REPORT_BATCH))
            else:
                self._reporter.listings -= 1

        def listed(outcome: list[Order] | Rejected) -> None:
            self._is_looking_up = False
            if isinstance(outcome, Rejected):
                self._session.reject(message, NotServed(BusinessFault.OTHER, str(outcome)))
            elif orders := [each for each in outcome if side in (None, each.side)]:
                report(orders, 0)
                return
            else:
                none = FixOrder(
                    symbol or NO_SYMBOL, 0, NO_SIDE, None, OrdStatus.REJECTED, route=route
                )
                fields = [*details(0, 0), (Tag.Text, "no order is live")]
                self._reporter.execution(none, ExecType.STATUS, fields)
            self._reporter.listings -= 1

        self._reporter.listings += 1
        self._is_looking_up = True  # or a later request would overtake this one
        self._venue_client.call(lambda client: client.open_orders(symbol), listed)

    def _named(self, message: Message, tag: Tag) -> FixOrder | None:
        """By any ClOrdID of its chain, or else by its OrderID."""
        symbol, order_id = read_symbol(message), message.optional(Tag.OrderID)
        use = self._store.find(message.text(tag)) if tag in message or not order_id else None
        if use and use.order:
            return use.order if use.order.symbol == symbol else None
        return self._store.order(symbol, order_id) if order_id else None

    def _send(
        self,
        order: FixOrder,
        request: Request,
        start: Callable[[AsyncClient], Awaitable[Order]],
        holds_up: bool = False,
    ) -> None:
        def then(outcome: Order | Rejected) -> None:
            """What the client itself refused has had no report."""
            self._is_looking_up &= not holds_up
            now = self._store.order(order.symbol, order.id)
            if now and request in now.requests:
                why = outcome if isinstance(outcome, Rejected) else _UNANSWERED
                self._reporter.refuse(now, request, why)

        order.requests.append(request)
        self._store.put(order)
        self._venue_client.call(start, then)

    def _mass_cancel(self, message: Message) -> None:
        scope = message.choice(Tag.MassCancelRequestType, list("1234567"))
        symbol = read_symbol(message) if scope == ONE_SYMBOL else None
        side = message.choice(Tag.Side, SIDES) if Tag.Side in message else None
        request = MassCancel(self._store.next_id, message.text(Tag.ClOrdID), scope, symbol, side)
        request.route = self._session.route
        if self._earlier_use(message):
            self._reporter.mass_cancel(request, _DUPLICATE)
            return
        self._store.use(request.name, None)
        if scope not in (ONE_SYMBOL, ALL_ORDERS):
            complaint = "MassCancelRequestType takes 1 (a symbol) or 7 (all orders)"
            self._reporter.mass_cancel(request, Rejected(Reason.BAD_COMMAND, complaint))
            return
        self._store.state.mass_cancels.append(request)
        self._venue_client.call(
            lambda client: client.cancel_all(symbol, SIDES.get(side or "")),
            functools.partial(self._end_mass_cancel, request),
        )

    def _end_mass_cancel(self, request: MassCancel, outcome: int | Rejected) -> None:
        self._store.state.mass_cancels.remove(request)
        self._reporter.mass_cancel(request, outcome)
