"""The part of the model that trades: matching, stops, exits, expiry and auctions."""

from bisect import insort
from math import inf

from exchange_protocol.codes import (
    MAX_PRICE,
    NO_SIDE,
    EventKind,
    Phase,
    Reason,
    ReportKind,
    SelfTrade,
    TimeInForce,
)
from tests.model_links import Links
from tests.model_types import AT_CLOSE, AT_OPEN, TRAILING, trailing_stop

BUY, SELL = 0, 1
AT_ONCE = (TimeInForce.IOC, TimeInForce.FOK)


def reaches(side, limit, price):
    return price <= limit if side == BUY else price >= limit


class Matching(Links):
    def _run(self, market, order):
        """An order that is in no queue trades, then waits, rests or is canceled."""
        if not order.is_public:
            self._queue(market, order)
            if order.stop_price and not order.is_held:
                self._note(market, market.last_price)
            return
        band, queue = market.band(), market.queues[1 - order.side]
        limit = order.price or (band[-1] if order.side == BUY else band[0])
        if market.phase == Phase.OPEN and queue and reaches(order.side, limit, queue[0].price):
            most = self._held(order).against(order.side) if order.reduce_only else inf
            if not most:
                self._finish(market, order, Reason.POSITION_CLOSED)
                return
            if most < order.remaining:
                order.remaining = most
                self._report(ReportKind.MODIFIED, order, most)
            if (
                order.tif != TimeInForce.FOK
                or not self._trial(market, order, order.stp, limit, order.remaining)[0]
            ):
                self._match(market, order, limit)
        if order.remaining and (not order.price or order.tif in AT_ONCE):
            self._finish(market, order, Reason.UNFILLED)
        elif order.remaining:
            self._queue(market, order)
            self._share(market, order)

    def _held(self, order):
        return self.holdings[order.account][order.symbol]

    def _trial(self, market, order, stp, limit, left):
        """What would be left, and the cost of the rest. The rules interact, so try it on a copy."""
        queue, cost, is_fok = market.queues[1 - order.side], 0, order.tif == TimeInForce.FOK
        within = [other for other in queue if reaches(order.side, limit, other.price)]
        trial = [
            (each.rank[0], n, each.shown, each.remaining, each) for n, each in enumerate(within)
        ]
        room = {
            each.account: self._held(each).quantity * (1 - 2 * order.side)
            for each in [order, *within]
        }
        while trial and left:
            key, turn, shown, remaining, other = trial.pop(0)
            if other.account == order.account and stp != SelfTrade.NONE:
                self.seen["FOK with self-trade prevention"] += is_fok
                if stp != SelfTrade.CANCEL_RESTING:
                    break
                continue
            self.seen["FOK with a reduce-only order"] += is_fok and other.reduce_only
            self.seen["FOK with a linked order"] += is_fok and bool(other.partner or other.exits)
            size = min(left, shown, max(0, room[other.account]) if other.reduce_only else inf)
            room[other.account] -= size
            room[order.account] += size
            left, remaining, cost = left - size, remaining - shown, cost + size * other.price
            if remaining:
                self.seen["FOK with an iceberg"] += is_fok
                insort(
                    trial, (key, turn + len(queue), min(other.display, remaining), remaining, other)
                )
        return left, cost

    def _match(self, market, order, limit):
        queue = market.queues[1 - order.side]
        while order.remaining and queue and reaches(order.side, limit, queue[0].price):
            other = queue[0]
            if other.account == order.account and order.stp != SelfTrade.NONE:
                if order.stp != SelfTrade.CANCEL_INCOMING:
                    self._cancel(market, other, Reason.SELF_TRADE)
                if order.stp != SelfTrade.CANCEL_RESTING:
                    self._finish(market, order, Reason.SELF_TRADE)
                continue
            if other.reduce_only:
                self._cut(market, other, self._held(other).against(other.side))
            if not other.remaining:
                continue
            self.seen["an exact fill"] += order.remaining == other.remaining == other.shown
            self.seen["an entry that ends in mid-sweep"] += (
                bool(other.exits) and order.remaining > other.remaining
            )
            size = min(order.remaining, other.shown)
            trade_id = self._print(market, order.side, other.price, size)
            self._fill_resting(market, other, other.price, size, trade_id, order.remaining - size)
            self._fill(order, other.price, size, trade_id, maker=False)
            if not order.remaining:
                self._end(market, order)
            self.seen["an emptied best level"] += bool(queue) and queue[0].price != other.price

    def _note(self, market, price):
        """A price, unless it is 0, that stops are to be checked against."""
        self.printed += [price] * bool(price)
        for order in market.queues[TRAILING][:] if price else ():
            order.mark = max(order.mark, price) if order.side else min(order.mark, price)
            stop = trailing_stop(order.side, order.mark, order.trail, order.trail_ppm)
            self.seen["a trailing stop that moves"] += stop != order.stop_price
            order.stop_price = order.last_stop = stop
            if market.phase == Phase.OPEN and reaches(order.side, price, stop):
                order.queue.remove(order)
                self._join_stops(market, order)

    def _print(self, market, side, price, size):
        market.trades += 1
        market.last_price = price
        self._note(market, price)
        trade_id = market.first_id + market.trades
        self._event(market, EventKind.TRADE, side, market.trades, price, size, trade_id=trade_id)
        return trade_id

    def _fill(self, order, price, size, trade_id, maker):
        order.remaining -= size
        order.filled += size
        self._report(ReportKind.FILL, order, size, price=price, venue_id=trade_id, maker=maker)
        terms, held = self.terms[order.account], self._held(order)
        assert not order.reduce_only or size <= held.against(order.side), "through zero"
        held.trade(size if order.side == BUY else -size, price)
        if maker:
            held.maker_fees += price * size * terms.maker_fee_ppm
        else:
            held.taker_fees += price * size * terms.taker_fee_ppm

    def _fill_resting(self, market, order, price, size, trade_id, wanted):
        self._fill(order, price, size, trade_id, maker=True)
        if order.is_public:
            self._publish(market, EventKind.EXECUTE, order, size, trade_id)
        order.shown -= size
        if not order.remaining:
            order.queue.remove(order)
            self._end(market, order)
            return
        if not order.shown:
            order.venue_id, self.refills = market.next_id(), self.refills + 1
            if wanted and self.refills > self.most_refills:
                self.seen["an iceberg past the limit of refills"] += 1
                order.shown = min(order.remaining, wanted)
                self._publish(market, EventKind.ADD, order, order.shown)
            else:
                order.queue.remove(order)
                self._queue(market, order)
        self._share(market, order)

    def _follow_through(self, market, cause):
        while True:
            if self._trigger_a_stop(market, cause):
                self.seen["an exit that waits for a cascade"] += bool(self.ready)
                cause = "stop"
                continue
            self.printed = []
            if not self.ready:
                return
            self.seen[f"exits that start in phase {Phase(market.phase).name}"] += 1
            legs, cause = self.ready.pop(0), "exit"
            legs[0].value = max(each.price or each.stop_price for each in legs)
            for leg in reversed(legs):
                leg.queue.remove(leg)
                leg.is_held = False
                self._renumber(market, leg)
                self._run(market, leg)

    def _trigger_a_stop(self, market, cause):
        prices = self.printed if market.phase == Phase.OPEN else []
        firsts = market.queues[2][:1] + market.queues[3][:1]
        due = [o for o in firsts if any(reaches(o.side, each, o.stop_price) for each in prices)]
        if not due:
            return False
        self.seen["stops due on both sides"] += len(due) == 2
        self.seen[f"a stop set off by {cause}"] += 1
        order = min(due, key=lambda o: (abs(o.stop_price - market.last_price), o.venue_id))
        if other := order.partner:
            self.seen["a stop that cancels its pair"] += 1
            order.partner = other.partner = None
            self._cancel(market, other, Reason.LINKED)
        self._withdraw(market, order)
        order.stop_price = 0
        self._renumber(market, order, ReportKind.TRIGGERED)
        if order.price and order.price not in market.band():
            self._finish(market, order, Reason.PRICE_BAND)
        else:
            self._run(market, order)
        return True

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
            if order.tif == TimeInForce.DAY and order.remaining and not order.is_held:
                self._cancel(market, order, Reason.EXPIRED)
        self._note(market, market.last_price * (phase != Phase.CLOSE))
        self._follow_through(market, "auction")

    def _cut_before_uncross(self, market):
        for side in (BUY, SELL):
            room, others = {}, market.queues[1 - side]
            for order in market.queues[side][:]:
                limits = [
                    each.price or (1 if each.side else MAX_PRICE) for each in [order, *others[:1]]
                ]
                if not (others and reaches(side, *limits)):
                    break
                room.setdefault(order.account, self._held(order).quantity * (2 * side - 1))
                if order.reduce_only:
                    self.seen["a reduce-only order in an uncross"] += 1
                    self._cut(market, order, max(0, room[order.account]))
                room[order.account] -= order.remaining

    def _uncross(self, market, phase):
        called = market.queues[AT_OPEN if phase == Phase.OPEN else AT_CLOSE][:]
        for order in called:
            order.queue.remove(order)
            order.shown = order.remaining
            place = order.price * (2 * order.side - 1) if order.price else -inf, order.venue_id
            self._join(order, market.queues[order.side], *place)
        if any(order.reduce_only for order in market.orders()):
            self._cut_before_uncross(market)
        price, volume, _ = market.clearing()
        left = volume
        while left:
            pair = market.queues[BUY][0], market.queues[SELL][0]
            self.seen["a market order in an uncross"] += not all(each.price for each in pair)
            size = min(left, *(order.shown for order in pair))
            trade_id = self._print(market, NO_SIDE, price, size)
            for order in pair:
                self._fill_resting(market, order, price, size, trade_id, left - size)
            left -= size
        if volume:
            market.order_events += 1
            terms = NO_SIDE, market.order_events, price, volume
            self._event(market, EventKind.UNCROSS, *terms, trade_id=trade_id, phase=phase)
        for order in called:
            if order.remaining:
                self._cancel(market, order, Reason.UNFILLED)
