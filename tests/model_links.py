"""The model's queues and reports, and what linked orders do to each other."""

import itertools
from bisect import insort
from collections import Counter, defaultdict

from exchange_protocol.codes import (
    MAX_QUANTITY,
    EventKind,
    Reason,
    ReportFlag,
    ReportKind,
    TimeInForce,
)
from tests.model_types import AT_CLOSE, AT_OPEN, HELD, TRAILING, Event, Holding, Report, Terms

CALLED_OFF = (Reason.REQUESTED, Reason.RESET)


class Links:
    def __init__(self, accounts):
        self.terms = defaultdict(Terms, accounts or {})
        self.live = {}  # by account, symbol and client order id
        self.holdings = defaultdict(lambda: defaultdict(Holding))
        self.seen = Counter()  # meetings of features, so that tests can tell what they reached
        self.command, self.reports, self.events, self.printed = None, [], [], []
        self.ready = []  # the exits of each entry that has ended
        self._arrivals = itertools.count()

    def _join(self, order, queue, *rank):
        order.queue, order.rank = queue, (*rank, next(self._arrivals))
        insort(queue, order, key=lambda each: each.rank)

    def _join_stops(self, market, order):
        self._join(order, market.queues[2 + order.side], order.stop_price * (1 - 2 * order.side))

    def _queue(self, market, order):
        if order.is_public:
            place = order.price * (2 * order.side - 1), order.venue_id
            self._join(order, market.queues[order.side], *place)
            order.shown = min(order.display or order.remaining, order.remaining)
            self._publish(market, EventKind.ADD, order, order.shown)
        elif order.is_held or order.is_trailing:
            self._join(order, market.queues[HELD if order.is_held else TRAILING])
        elif order.stop_price:
            self._join_stops(market, order)
        else:
            self._join(order, market.queues[AT_OPEN if order.tif == TimeInForce.OPG else AT_CLOSE])

    def _withdraw(self, market, order):
        order.queue.remove(order)
        if order.shown and order.is_public:
            self._publish(market, EventKind.DELETE, order, order.shown)
        order.shown = 0

    def _resize(self, market, order, quantity):
        if quantity < order.shown and order.is_public:
            self._publish(market, EventKind.REDUCE, order, order.shown - quantity)
        order.remaining, order.shown = quantity, min(order.shown, quantity)
        self._report(ReportKind.MODIFIED, order, quantity)

    def _renumber(self, market, order, kind=ReportKind.MODIFIED):
        order.venue_id = market.next_id()
        self._report(kind, order, order.remaining)

    def _share(self, market, order):
        other = order.partner
        if not other or other.remaining == order.remaining:
            return
        self.seen["a linked iceberg"] += bool(order.display or other.display)
        if order.remaining < other.remaining:
            self._resize(market, other, order.remaining)
        else:
            self._withdraw(market, other)
            other.remaining = order.remaining
            self._renumber(market, other)
            self._queue(market, other)

    def _cut(self, market, order, most):
        self.seen["a reduce-only order cut"] += most < order.remaining
        if not most:
            self._cancel(market, order, Reason.POSITION_CLOSED)
        elif most < order.remaining:
            self._resize(market, order, most)
            self._share(market, order)

    def _cancel(self, market, order, reason):
        self._withdraw(market, order)
        self._finish(market, order, reason)

    def _finish(self, market, order, reason):
        quantity, order.remaining = order.remaining, 0
        self._report(ReportKind.CANCELED, order, quantity, reason=reason)
        self._end(market, order, reason)

    def _end(self, market, order, reason=Reason.NONE):
        del self.live[order.key]
        if order.entry:
            order.entry.exits.remove(order)
        if other := order.partner:
            self.seen["self-trade prevention on a leg"] += reason == Reason.SELF_TRADE
            order.partner = other.partner = None
            if not order.is_held:
                self._cancel(
                    market,
                    other,
                    reason if reason in (*CALLED_OFF, Reason.EXPIRED) else Reason.LINKED,
                )
        if reason in CALLED_OFF or not order.filled:
            for leg in order.exits[:]:
                self._cancel(market, leg, reason if reason in CALLED_OFF else Reason.LINKED)
        elif order.exits:
            self.ready.append(order.exits)
            for leg in order.exits:
                leg.entry, leg.remaining = None, min(order.filled, MAX_QUANTITY)

    def _report(self, kind, order, quantity, reason=0, price=0, venue_id=0, maker=False):
        c, own = self.command, order.account == self.command.account
        flags = order.report_flags | ReportFlag.MAKER * maker | ReportFlag.OWN * own
        self.reports.append(
            Report(kind, order.side, reason, flags, order.account, order.symbol, quantity,
                   order.remaining, order.client_order_id, price or order.price, order.filled,
                   c.request * own, c.time_ns, venue_id or order.venue_id)
        )  # fmt: skip

    def _publish(self, market, kind, order, quantity, trade_id=0):
        market.order_events += 1
        terms = order.side, market.order_events, order.price, quantity
        self._event(market, kind, *terms, order_id=order.venue_id, trade_id=trade_id)

    def _event(self, market, kind, side, sequence, price, quantity, **rest):
        head = kind, side, market.symbol, market.phase, sequence, self.command.time_ns
        event = Event(*head, price, quantity, 0, 0, 0)
        self.events.append(event._replace(**rest))
