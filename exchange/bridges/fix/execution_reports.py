"""From the venue's reports to ExecutionReports, and the answers to requests that it refused.

An order's commands go through one matcher in the order they were sent, so a report that answers
one answers the oldest. That needs nothing but the store, and so holds across a crash.
"""

from collections.abc import Iterable
from decimal import Decimal

import msgspec

from exchange.bridges.fix.messages import Field, Route, timestamp
from exchange.bridges.fix.orders import FixOrder, MassCancel, Request
from exchange.bridges.fix.session import Session
from exchange.bridges.fix.store import SessionStore
from exchange.bridges.fix.tags import ExecType, MsgType, OrdStatus, Tag
from exchange.client.results import Order, Report, SideName
from exchange_protocol.codes import EXPLANATIONS, Reason
from exchange_protocol.errors import Rejected

NO_ORDER = "NONE"
OTHER = 99
TOO_LATE = 0  # CxlRejReason
PARTIAL_DECLINE, BY_THE_EXCHANGE = 5, 8  # ExecRestatementReason

_CUT = "the quantity of the reduce-only order was cut"
_ORDER_REJECT_REASONS = {
    Reason.UNKNOWN_SYMBOL: 1,
    Reason.HALTED: 2,
    Reason.CLOSED: 2,
    Reason.OPEN_ORDER_LIMIT: 3,
    Reason.ORDER_SIZE_LIMIT: 3,
    Reason.ORDER_VALUE_LIMIT: 3,
    Reason.POSITION_LIMIT: 3,
    Reason.VOLUME_LIMIT: 3,
    Reason.RATE_LIMIT: 3,
    Reason.BUYING_POWER: 3,
    Reason.NO_SHORT_SELLING: 3,
    Reason.NO_POSITION: 3,
    Reason.TRAILING_LIMIT: 3,
    Reason.BAD_EXPIRY: 4,
    Reason.UNKNOWN_ORDER: 5,
    Reason.DUPLICATE_ORDER_ID: 6,
    Reason.BAD_COMMAND: 11,
    Reason.CONFLICTING_INSTRUCTIONS: 11,
    Reason.BAD_TRAIL: 11,
    Reason.BAD_QUANTITY: 13,
    Reason.BAD_DISPLAY: 13,
}
_CANCEL_REJECT_REASONS = {Reason.UNKNOWN_ORDER: 1, Reason.DUPLICATE_ORDER_ID: 6}
_MASS_CANCEL_REJECT_REASONS = {Reason.BAD_COMMAND: 0, Reason.UNKNOWN_SYMBOL: 1}


def order_refusal(why: Rejected) -> list[Field]:
    return [(Tag.OrdRejReason, _ORDER_REJECT_REASONS.get(why.reason, OTHER)), (Tag.Text, str(why))]


def _is_cut(report: Report, order: FixOrder) -> bool:
    """Whether it could be the venue's cut of a reduce-only order, which has yet to follow it."""
    is_smaller = report.filled + report.remaining < order.quantity and report.price == order.price
    return report.type == "modified" and order.reduce_only and is_smaller


def _answers(report: Report, request: Request, order: FixOrder) -> bool:
    """False for what the market did to the order, or another connection of the account."""
    if request.kind == "new" or report.type == "rejected":
        return True
    if report.type == "canceled" and report.reason == Reason.REQUESTED:
        return request.kind == "cancel" or 0 < request.quantity <= report.filled
    return (
        (report.type, request.kind) == ("modified", "replace")
        and request.price in (None, report.price)
        and request.quantity in (0, report.filled + report.remaining)
        and (request.quantity > 0 or not _is_cut(report, order))
    )


class ExecutionReporter:
    def __init__(self, session: Session, store: SessionStore) -> None:
        self.listings = 0  # mass statuses under way, which must miss no report of what they list
        self._session = session
        self._store = store

    def execution(
        self,
        order: FixOrder,
        kind: ExecType,
        details: Iterable[Field] = (),
        report: Report | None = None,
        name: str | None = None,
        route: Route | None = None,
        restatement: int = BY_THE_EXCHANGE,
    ) -> None:
        state = self._store.state
        state.executions += 1
        exec_id = 0 if kind == ExecType.STATUS else f"{state.first_id}-{state.executions}"
        if report and report.trade_id and order.type:  # a fill has one id in every session
            exec_id = f"{order.id}-T{report.trade_id}"
        seconds = (report.time_ns if report else self._session.clock.market_ns()) / 1e9
        fields: list[Field] = [
            (Tag.OrderID, NO_ORDER if order.status == OrdStatus.REJECTED else order.id),
            (Tag.ClOrdID, name or order.name),
            (Tag.ExecID, exec_id),
            (Tag.ExecType, kind),
            (Tag.ExecRestatementReason, restatement if kind == ExecType.RESTATED else None),
            *order.describe(),
            (Tag.TransactTime, timestamp(seconds)),
            *details,
        ]
        self._session.send(MsgType.ExecutionReport, fields, route or order.route)

    def reject_order(self, order: FixOrder, why: Rejected) -> None:
        order.status, order.remaining, order.in_doubt = OrdStatus.REJECTED, 0, False
        self.execution(order, ExecType.REJECTED, order_refusal(why))

    def reject_change(
        self, request: Request, order: FixOrder | None, why: Rejected, named: str | None = None
    ) -> None:
        """`named` is the OrigClOrdID that was sent, for when the order has no ClOrdID to give."""
        code, text = _CANCEL_REJECT_REASONS.get(why.reason, OTHER), str(why)
        if order and not order.is_live and why.reason == Reason.UNKNOWN_ORDER:
            code, text = TOO_LATE, f"too late: the order is {order.status.name.lower()}"
        fields: list[Field] = [
            (Tag.OrderID, order.id if order and order.status != OrdStatus.REJECTED else NO_ORDER),
            (Tag.ClOrdID, request.name),
            (Tag.OrigClOrdID, (order and order.name) or named or NO_ORDER),
            (Tag.OrdStatus, order.status if order else OrdStatus.REJECTED),
            (Tag.CxlRejResponseTo, 1 if request.kind == "cancel" else 2),
            (Tag.CxlRejReason, code),
            (Tag.Text, text),
        ]
        self._session.send(MsgType.OrderCancelReject, fields, request.route)

    def refuse(self, order: FixOrder, request: Request, why: Rejected) -> None:
        """Answer a request that was on its way."""
        order.requests.remove(request)
        if request.kind == "new":
            self.reject_order(order, why)
        else:
            self.reject_change(request, order, why)
        self._store.put(order)

    def mass_cancel(self, request: MassCancel, outcome: int | Rejected) -> None:
        fields: list[Field] = [
            (Tag.ClOrdID, request.name),
            (Tag.OrderID, request.id),
            (Tag.MassActionReportID, request.id),
            (Tag.MassCancelRequestType, request.scope),
            (Tag.Symbol, request.symbol),
            (Tag.Side, request.side),
        ]
        if isinstance(outcome, Rejected):
            # FIX 4.4 lists 99 for other causes, yet makes the field one character long.
            code = _MASS_CANCEL_REJECT_REASONS.get(outcome.reason)
            fields += [(Tag.MassCancelResponse, 0), (Tag.MassCancelRejectReason, code)]
            fields += [(Tag.Text, str(outcome))]
        else:
            fields += [(Tag.MassCancelResponse, request.scope), (Tag.TotalAffectedOrders, outcome)]
        self._session.send(MsgType.OrderMassCancelReport, fields, request.route)

    def report(self, report: Report) -> None:
        order = self._store.order(report.symbol, report.client_order_id)
        oldest = order.requests[0] if order and order.requests else None
        request = oldest if order and oldest and _answers(report, oldest, order) else None
        if report.type == "rejected":
            if order and request:
                self.refuse(order, request, Rejected(report.reason or Reason.NONE))
            return
        if order is None or not order.is_live:  # entered elsewhere, where ids can recur
            original = self._store.original(report.symbol, report.client_order_id)
            if original and not (order or self.listings or self._store.state.is_drop_copy):
                return
            waiting, request = order.requests if order else [], None
            order = self._adopt(report.symbol, report.client_order_id, report.side, original)
            order.requests = waiting
        if request:
            order.requests.remove(request)
            self._store.note_answer(report, request)
        elif order.is_copy and (request := self._request_behind(report, order)):
            request.route = {}
        is_cut = not request and _is_cut(report, order)
        order.follow(report)
        kind, details = self._describe(report, order, is_cut)
        if request and request.kind != "new":
            details.append((Tag.OrigClOrdID, order.name))
            kind = ExecType.REPLACED if request.kind == "replace" else kind
        if request:
            order.apply(request)
        why = PARTIAL_DECLINE if is_cut else BY_THE_EXCHANGE
        self.execution(order, kind, details, report, restatement=why)
        self._store.put(order)

    def _request_behind(self, report: Report, copy: FixOrder) -> Request | None:
        """The other session's request that this answers. That session may be ahead, or behind."""
        if report.type not in ("accepted", "modified", "canceled"):
            return None
        if request := self._store.answered_elsewhere(report):
            return request
        if not (original := self._store.original(copy.symbol, copy.id)):
            return None
        waiting = [each for each in original.requests if each.kind != "new"]
        seen = next((n for n, each in enumerate(waiting, 1) if each.name == copy.name), 0)
        return next((each for each in waiting[seen:] if _answers(report, each, copy)), None)

    def status(self, listed: Order, details: list[Field], route: Route) -> None:
        """Of an order from the venue's list. The session has had any later report of it."""
        if not (order := self._store.order(listed.symbol, listed.id)):
            original = self._store.original(listed.symbol, listed.id)
            order = self._adopt(listed.symbol, listed.id, listed.side, original)
            order.catch_up(listed)
            self._store.put(order)
        self.execution(order, ExecType.STATUS, details, route=route)

    def _adopt(
        self, symbol: str, order_id: int, side: SideName, original: FixOrder | None
    ) -> FixOrder:
        """Only a drop copy is given other sessions' ClOrdIDs, as it has none that could clash."""
        if not (original and self._store.state.is_drop_copy):
            return FixOrder(symbol, order_id, "1" if side == "buy" else "2")
        unseen = {"seen_quantity": 0, "seen_value": Decimal(0), "requests": [], "route": {}}
        return msgspec.structs.replace(original, is_copy=True, **unseen)

    def restate(self, order: FixOrder, now: Order | None) -> None:
        """Bring an order whose reports may have been missed into line with the venue's."""
        was_new = order.status == OrdStatus.PENDING_NEW
        before = order.status, order.filled, order.remaining, order.price
        order.requests = [each for each in order.requests if each.kind != "new"]
        order.in_doubt = False
        text = "reports were missed"
        if now and now.status != "unknown":
            order.catch_up(now)
        elif order.is_live:
            order.status, order.remaining = OrdStatus.DONE, 0
            fate = "is not live, if it ever was" if was_new else "has ended"
            text += f", and the order {fate}: it may have filled more than CumQty says"
        if before != (order.status, order.filled, order.remaining, order.price):
            self.execution(order, ExecType.RESTATED, [(Tag.Text, text)])
        self._store.put(order)

    @staticmethod
    def _describe(report: Report, order: FixOrder, is_cut: bool) -> tuple[ExecType, list[Field]]:
        if report.type == "accepted":
            is_waiting = report.status in ("untriggered", "held")
            return ExecType.NEW, [(Tag.WorkingIndicator, "N" if is_waiting else None)]
        if report.type == "fill":
            return ExecType.TRADE, [
                (Tag.LastQty, report.quantity),
                (Tag.LastPx, report.price),
                (Tag.SecondaryExecID, report.trade_id),
                (Tag.LastLiquidityInd, 1 if report.maker else 2),
            ]
        if report.type == "triggered":
            return ExecType.RESTATED, [(Tag.WorkingIndicator, "Y"), (Tag.Text, "stop triggered")]
        if report.type == "modified":
            return ExecType.RESTATED, [(Tag.Text, _CUT if is_cut else None)]
        kind = ExecType.EXPIRED if order.status == OrdStatus.EXPIRED else ExecType.CANCELED
        if kind == ExecType.EXPIRED and order.expire_ns:
            return kind, [(Tag.Text, "the order expired at its time")]
        return kind, [(Tag.Text, EXPLANATIONS.get(report.reason or Reason.NONE))]
