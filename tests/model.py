"""The rules of docs/rules.md and docs/accounts.md in plain Python, to check the matcher against.

This file says what is accepted, and model_matching.py what then happens.
It shares only the codes with the matcher. Prices are ticks, accounts and symbols are numbers.

    model = Model(symbols=4)
    reports, events = model.apply(command)  # tuples, in the field order of REPORT and EVENT
"""

from types import SimpleNamespace

from exchange_protocol.codes import (
    ALL_SYMBOLS,
    MAX_PRICE,
    MAX_REFILLS,
    MAX_SLICES,
    EventKind,
    Flag,
    Kind,
    Phase,
    Reason,
    ReportFlag,
    ReportKind,
    SelfTrade,
)
from tests.model_matching import AT_ONCE, BUY, SELL, Matching, reaches
from tests.model_types import COMMAND_FIELDS, Listing, Market, Order, Report

QUANTITY_FLAGS = (Flag.KEEP_QUANTITY, Flag.TOTAL_QUANTITY, Flag.REDUCE_BY)


class Refused(Exception):
    pass


def refuse_if(condition, reason):
    if condition:
        raise Refused(reason)


class Model(Matching):
    """`instruments` is a list of Listing, and `accounts` maps a number to its Terms."""

    def __init__(self, instruments=None, accounts=None, capacity=2_000_000, *, symbols=1):
        super().__init__(accounts)
        listings = instruments or [Listing()] * symbols
        self.markets = [Market(number, each) for number, each in enumerate(listings)]
        self.capacity = capacity
        self.most_accounts, self.most_refills = 4096, MAX_REFILLS

    def depth(self, symbol):
        """Bids and asks, best first, each level as (price, shown quantity, orders)."""
        sides = {}, {}
        for levels, queue in zip(sides, self.markets[symbol].queues, strict=False):
            for order in queue:
                _, shown, count = levels.get(order.price, (0, 0, 0))
                levels[order.price] = order.price, shown + order.shown, count + 1
        return [list(levels.values()) for levels in sides]

    def orders(self):
        """Live orders by symbol, then bids, asks, buy stops and sell stops, each in priority."""
        return [order for market in self.markets for queue in market.queues for order in queue]

    def positions(self, account):
        """A Holding for each symbol that the account has traded."""
        return {symbol: held for symbol, held in self.holdings[account].items() if held.volume}

    def apply(self, command):
        if not isinstance(command, dict):
            command = dict(zip(command.dtype.names, command.item(), strict=True))
        self.command = c = SimpleNamespace(**{**dict.fromkeys(COMMAND_FIELDS, 0), **command})
        self.reports, self.events, self.printed, self.refills = [], [], [], 0
        own = Report(0, 0, 0, ReportFlag.OWN, c.account, c.symbol, 0, 0, c.client_order_id, 0, 0,
                     c.request, c.time_ns, 0)  # fmt: skip
        try:
            self._dispatch(c)
        except Refused as refusal:
            assert not self.reports and not self.events
            sent = {"side": c.side, "price": c.price, "quantity": c.quantity}
            self.reports = [own._replace(kind=ReportKind.REJECTED, reason=refusal.args[0], **sent)]
        if not self.reports or self.reports[-1].account != c.account:
            self.reports.append(own._replace(kind=ReportKind.DONE))
        last = self.reports[-1]
        self.reports[-1] = last._replace(flags=last.flags | ReportFlag.LAST)
        return self.reports, self.events

    def _dispatch(self, c):
        refuse_if(c.refusal, c.refusal)
        refuse_if(c.account >= self.most_accounts, Reason.BAD_COMMAND)
        is_for_all = c.symbol == ALL_SYMBOLS and c.kind > Kind.MODIFY
        refuse_if(c.symbol >= len(self.markets) and not is_for_all, Reason.UNKNOWN_SYMBOL)
        refuse_if(not Kind.NEW <= c.kind <= Kind.RESET, Reason.BAD_COMMAND)
        if c.kind > Kind.MODIFY:
            return self._bulk(c)
        market = self.markets[c.symbol]
        order = self.live.get((c.account, c.symbol, c.client_order_id))
        if c.kind == Kind.CANCEL:
            refuse_if(not order, Reason.UNKNOWN_ORDER)
            return self._cancel(market, order, Reason.REQUESTED)
        (self._enter if c.kind == Kind.NEW else self._modify)(c, market, order)
        return self._trigger_stops(market, "modify" if c.kind == Kind.MODIFY else "order")

    def _enter(self, c, market, namesake):
        is_market, post_only = c.flags & Flag.MARKET, c.flags & Flag.POST_ONLY
        can_rest = not is_market and c.tif not in AT_ONCE
        refuse_if(c.side > SELL or c.tif > 3 or c.stp > 4 or c.flags > 3, Reason.BAD_COMMAND)
        refuse_if(not c.quantity or c.quantity % market.lot, Reason.BAD_QUANTITY)
        refuse_if(c.price if is_market else not 0 < c.price <= MAX_PRICE, Reason.BAD_PRICE)
        refuse_if(not 0 <= c.stop_price <= MAX_PRICE, Reason.BAD_STOP_PRICE)
        refuse_if((post_only or c.display) and not can_rest, Reason.CONFLICTING_INSTRUCTIONS)
        refuse_if(post_only and c.stop_price, Reason.CONFLICTING_INSTRUCTIONS)
        refuse_if(c.display % market.lot, Reason.BAD_DISPLAY)
        refuse_if(0 < c.display * MAX_SLICES < c.quantity, Reason.BAD_DISPLAY)
        self._check_phase(market)
        stays = can_rest or c.stop_price
        refuse_if(market.phase == Phase.AUCTION and not stays, Reason.IN_AUCTION)
        refuse_if(namesake, Reason.DUPLICATE_ORDER_ID)
        terms = self.terms[c.account]
        order = Order(c.account, c.symbol, c.client_order_id, c.side, c.tif, c.flags,
                      c.stp or terms.stp, c.price, c.stop_price, c.display, c.quantity)  # fmt: skip
        crosses = not c.stop_price and self._check_price(market, order, c.price)
        refuse_if(stays and not crosses and len(self.live) >= self.capacity, Reason.BOOK_FULL)
        if stays and terms.max_open_orders:
            count = sum(account == c.account for account, _, _ in self.live) + c.open_elsewhere
            refuse_if(count >= terms.max_open_orders, Reason.OPEN_ORDER_LIMIT)
        self._check_limits(market, order, c.quantity, c.price or c.stop_price)
        self.live[order.key] = order
        order.venue_id = market.next_id()
        self._report(ReportKind.ACCEPTED, order, c.quantity)
        self._run(market, order)

    def _modify(self, c, market, order):
        keeps_price = c.flags & Flag.KEEP_PRICE
        modes = [flag for flag in QUANTITY_FLAGS if c.flags & flag]
        refuse_if(c.flags & ~(Flag.KEEP_PRICE | sum(QUANTITY_FLAGS)), Reason.BAD_COMMAND)
        refuse_if(len(modes) > 1, Reason.BAD_COMMAND)
        if modes != [Flag.KEEP_QUANTITY]:
            refuse_if(not c.quantity or c.quantity % market.lot, Reason.BAD_QUANTITY)
        refuse_if(not keeps_price and not 0 < c.price <= MAX_PRICE, Reason.BAD_PRICE)
        refuse_if(not 0 <= c.stop_price <= MAX_PRICE, Reason.BAD_STOP_PRICE)
        self._check_phase(market)
        refuse_if(not order, Reason.UNKNOWN_ORDER)
        refuse_if(c.stop_price and not order.stop_price, Reason.BAD_STOP_PRICE)
        refuse_if(not keeps_price and not order.price, Reason.CONFLICTING_INSTRUCTIONS)
        price, stop = order.price if keeps_price else c.price, c.stop_price or order.stop_price
        quantity = {
            0: c.quantity,
            Flag.KEEP_QUANTITY: order.remaining,
            Flag.TOTAL_QUANTITY: c.quantity - order.filled,
            Flag.REDUCE_BY: order.remaining - c.quantity,
        }[sum(modes)]
        if quantity <= 0:
            return self._cancel(market, order, Reason.REQUESTED)
        refuse_if(0 < order.display * MAX_SLICES < quantity, Reason.BAD_DISPLAY)
        if price != order.price and not stop:
            self._check_price(market, order, price)
        if (price, stop) != (order.price, order.stop_price) or quantity > order.remaining:
            self._check_limits(market, order, quantity, price or stop)
            self._see_modify(order)
            self._withdraw(market, order)
            order.price, order.stop_price, order.remaining = price, stop, quantity
            order.venue_id = market.next_id()
            self._report(ReportKind.MODIFIED, order, quantity)
            return self._run(market, order)
        self._see_modify(order)
        if quantity < order.shown:
            self._publish(market, EventKind.REDUCE, order, order.shown - quantity)
        order.remaining, order.shown = quantity, min(order.shown, quantity)
        return self._report(ReportKind.MODIFIED, order, quantity)

    def _see_modify(self, order):
        self.seen["modify of a partly filled order"] += order.filled > 0
        self.seen["modify of an iceberg"] += 0 < order.shown < order.remaining
        self.seen["modify of a waiting stop"] += order.stop_price > 0

    def _check_phase(self, market):
        refuse_if(market.phase == Phase.HALT, Reason.HALTED)
        refuse_if(market.phase == Phase.CLOSE, Reason.CLOSED)

    def _check_price(self, market, order, price):
        """Return whether the order would trade at that limit."""
        refuse_if(price and price not in market.band(), Reason.PRICE_BAND)
        best = market.queues[1 - order.side][:1] if market.phase == Phase.OPEN else []
        crosses = best and reaches(order.side, price, best[0].price)
        refuse_if(crosses and order.flags & Flag.POST_ONLY, Reason.WOULD_TRADE)
        return crosses

    def _check_limits(self, market, order, quantity, price):
        most = self.terms[order.account].limits(order.symbol)
        held = self.holdings[order.account][order.symbol]
        refuse_if(held.volume >= 2**62, Reason.VOLUME_LIMIT)
        refuse_if(0 < most.max_order_quantity < quantity, Reason.ORDER_SIZE_LIMIT)
        value, left = price * quantity, quantity
        for other in market.queues[1 - order.side] if most.max_order_value and not price else ():
            if other.account == order.account and order.stp == SelfTrade.CANCEL_RESTING:
                continue
            value += other.price * min(left, other.remaining)
            left -= min(left, other.remaining)
        refuse_if(0 < most.max_order_value < value, Reason.ORDER_VALUE_LIMIT)
        if most.max_position and (order.key not in self.live or quantity > order.remaining):
            same_side = market.queues[order.side] + market.queues[2 + order.side]
            mine = [o.remaining for o in same_side if o.account == order.account and o is not order]
            position = held.quantity if order.side == BUY else -held.quantity
            refuse_if(position + sum(mine) + quantity > most.max_position, Reason.POSITION_LIMIT)

    def _bulk(self, c):
        refuse_if(c.kind == Kind.PHASE and c.phase > Phase.CLOSE, Reason.BAD_COMMAND)
        if c.kind == Kind.MASS_CANCEL:
            refuse_if(c.side > SELL or c.flags not in (0, Flag.ONE_SIDE), Reason.BAD_COMMAND)
        whose = c.quantity - 1 if c.quantity else c.account  # an admin may name another account
        refuse_if(
            c.kind == Kind.RESET_POSITIONS and whose >= self.most_accounts, Reason.BAD_COMMAND
        )
        for market in self.markets if c.symbol == ALL_SYMBOLS else [self.markets[c.symbol]]:
            self.printed = []
            if c.kind == Kind.MASS_CANCEL:
                for order in market.orders():
                    if order.account == c.account and (not c.flags or order.side == c.side):
                        self._cancel(market, order, Reason.REQUESTED)
            elif c.kind == Kind.PHASE:
                self._set_phase(market, c.phase)
            elif c.kind == Kind.RESET_POSITIONS:
                self.holdings[whose].pop(market.symbol, None)
            else:
                for order in market.orders():
                    self._cancel(market, order, Reason.RESET)
                for holdings in self.holdings.values():
                    holdings.pop(market.symbol, None)
                market.last_price = 0
                if market.trades:
                    self._event(market, EventKind.RESET, 0, market.trades, 0, 0, phase=0)
                self._set_phase(market, Phase.OPEN)
