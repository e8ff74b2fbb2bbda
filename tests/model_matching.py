"""The half of the model that trades: matching, stops, auctions, and what is reported."""

from bisect import bisect_left, insort
from collections import Counter, defaultdict

from exchange_protocol.codes import (
    NO_SIDE,
    EventKind,
    Phase,
    Reason,
    ReportFlag,
    ReportKind,
    SelfTrade,
    TimeInForce,
)
from tests.model_types import Event, Holding, Report, Terms

BUY, SELL = 0, 1
AT_ONCE = (TimeInForce.IOC, TimeInForce.FOK)


def reaches(side, limit, price):
    return price <= limit if side == BUY else price >= limit


class Matching:
    def __init__(self, accounts):
        self.terms = defaultdict(Terms, accounts or {})
        self.live = {}  # by account, symbol and client order id
        self.holdings = defaultdict(lambda: defaultdict(Holding))
        self.seen = Counter()  # meetings of features, so that tests can tell what they reached
        self.command, self.reports, self.events, self.printed = None, [], [], []

    def _run(self, market, order):
        """An order that is in no queue trades, then waits, rests or is canceled."""
        if not order.stop_price and market.phase == Phase.OPEN:
            band = market.band()
            limit = order.price or (band[-1] if order.side == BUY else band[0])
            if order.tif != TimeInForce.FOK or self._can_fill(market, order, limit):
                self._match(market, order, limit)
            if order.remaining and (not order.price or order.tif in AT_ONCE):
                self._finish(order, Reason.UNFILLED)
        if order.remaining:
            self._queue(market, order)

    def _can_fill(self, market, order, limit):
        """Try it on a copy of the queue, as the rules for icebergs and self-trades interact."""
        left, queue = order.remaining, market.queues[1 - order.side]
        trial = []
        for other in queue:
            if not reaches(order.side, limit, other.price):
                break
            trial.append((other.rank[0], len(trial), other.shown, other.remaining, other))
        while trial and left > 0:
            key, turn, shown, remaining, other = trial.pop(0)
            if other.account == order.account and order.stp != SelfTrade.NONE:
                self.seen["FOK with self-trade prevention"] += 1
                if order.stp != SelfTrade.CANCEL_RESTING:
                    break
                continue
            left, remaining = left - shown, remaining - shown
            if remaining:
                self.seen["FOK with an iceberg"] += 1
                insort(
                    trial, (key, turn + len(queue), min(other.display, remaining), remaining, other)
                )
        return left <= 0

    def _match(self, market, order, limit):
        queue = market.queues[1 - order.side]
        while order.remaining and queue and reaches(order.side, limit, queue[0].price):
            other = queue[0]
            if other.account == order.account and order.stp != SelfTrade.NONE:
                if order.stp != SelfTrade.CANCEL_INCOMING:
                    self._cancel(market, other, Reason.SELF_TRADE)
                if order.stp != SelfTrade.CANCEL_RESTING:
                    self._finish(order, Reason.SELF_TRADE)
                continue
            self.seen["an exact fill"] += order.remaining == other.remaining == other.shown
            size = min(order.remaining, other.shown)
            trade_id = self._print(market, order.side, other.price, size)
            self._fill_resting(market, other, other.price, size, trade_id, order.remaining - size)
            self._fill(order, other.price, size, trade_id, maker=False)
            self.seen["an emptied best level"] += bool(queue) and queue[0].price != other.price

    def _print(self, market, side, price, size):
        market.trades += 1
        market.last_price = price
        self.printed.append(price)
        trade_id = market.first_id + market.trades
        self._event(market, EventKind.TRADE, side, market.trades, price, size, trade_id=trade_id)
        return trade_id

    def _fill(self, order, price, size, trade_id, maker):
        order.remaining -= size
        order.filled += size
        self._report(ReportKind.FILL, order, size, price=price, venue_id=trade_id, maker=maker)
        if not order.remaining:
            del self.live[order.key]
        terms, held = self.terms[order.account], self.holdings[order.account][order.symbol]
        held.trade(size if order.side == BUY else -size, price)
        if maker:
            held.maker_fees += price * size * terms.maker_fee_ppm
        else:
            held.taker_fees += price * size * terms.taker_fee_ppm

    def _fill_resting(self, market, order, price, size, trade_id, wanted):
        self._fill(order, price, size, trade_id, maker=True)
        self._publish(market, EventKind.EXECUTE, order, size, trade_id)
        order.shown -= size
        if order.shown:
            return
        if order.remaining:
            order.venue_id, self.refills = market.next_id(), self.refills + 1
        if order.remaining and wanted and self.refills > self.most_refills:
            self.seen["an iceberg past the limit of refills"] += 1
            order.shown = min(order.remaining, wanted)
            self._publish(market, EventKind.ADD, order, order.shown)
        elif market.queues[order.side].pop(0).remaining:
            self._queue(market, order)

    def _trigger_stops(self, market, cause):
        first = market.last_price
        while market.phase == Phase.OPEN and first:
            prices = [first, *self.printed]
            due = [order for order in market.queues[2][:1] if order.stop_price <= max(prices)]
            due += [order for order in market.queues[3][:1] if order.stop_price >= min(prices)]
            if not due:
                return
            self.seen["stops due on both sides"] += len(due) == 2
            self.seen[f"a stop set off by {cause}"] += bool(self.printed)
            order = min(due, key=lambda o: (abs(o.stop_price - market.last_price), o.venue_id))
            self._withdraw(market, order)
            order.stop_price, order.venue_id, cause = 0, market.next_id(), "stop"
            self._report(ReportKind.TRIGGERED, order, order.remaining)
            if order.price and order.price not in market.band():
                self._finish(order, Reason.PRICE_BAND)
            else:
                self._run(market, order)

    def _set_phase(self, market, phase):
        if phase == market.phase:
            return
        if phase in (Phase.OPEN, Phase.CLOSE):
            self._uncross(market, phase)
        market.phase = phase
        market.phase_changes += 1
        price, volume, excess = market.clearing()
        side = NO_SIDE if not excess else BUY if excess > 0 else SELL
        number = market.phase_changes
        self._event(market, EventKind.STATUS, side, number, price, volume, imbalance=abs(excess))
        for order in market.orders() if phase == Phase.CLOSE else ():
            if order.tif == TimeInForce.DAY:
                self._cancel(market, order, Reason.EXPIRED)
        self._trigger_stops(market, "auction")

    def _uncross(self, market, phase):
        price, volume, _ = market.clearing()
        left = volume
        while left:
            pair = market.queues[BUY][0], market.queues[SELL][0]
            size = min(left, *(order.shown for order in pair))
            trade_id = self._print(market, NO_SIDE, price, size)
            for order in pair:
                self._fill_resting(market, order, price, size, trade_id, left - size)
            left -= size
        if volume:
            market.order_events += 1
            terms = NO_SIDE, market.order_events, price, volume
            self._event(market, EventKind.UNCROSS, *terms, trade_id=trade_id, phase=phase)

    def _queue(self, market, order):
        insort(market.queue_of(order), order, key=lambda each: each.rank)
        if not order.stop_price:
            order.shown = min(order.display or order.remaining, order.remaining)
            self._publish(market, EventKind.ADD, order, order.shown)

    def _withdraw(self, market, order):
        queue = market.queue_of(order)
        del queue[bisect_left(queue, order.rank, key=lambda each: each.rank)]
        if order.shown:
            self._publish(market, EventKind.DELETE, order, order.shown)
        order.shown = 0

    def _cancel(self, market, order, reason):
        self._withdraw(market, order)
        self._finish(order, reason)

    def _finish(self, order, reason):
        quantity, order.remaining = order.remaining, 0
        del self.live[order.key]
        self._report(ReportKind.CANCELED, order, quantity, reason=reason)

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
