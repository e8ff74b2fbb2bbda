"""The rules of docs/rules.md and docs/accounts.md in plain Python, to check the matcher against.

This file says what is accepted, and the other model_*.py what then happens.
It shares only the codes with the matcher. Prices are ticks, accounts and symbols are numbers.

    model = Model(symbols=4)
    reports, events = model.apply(command)  # tuples, in the field order of REPORT and EVENT
"""

from types import SimpleNamespace

from exchange_protocol.codes import (
    ALL_SYMBOLS,
    MAX_PRICE,
    MAX_QUANTITY,
    MAX_REFILLS,
    MAX_SLICES,
    NO_ACCOUNT,
    PARTS,
    EventKind,
    Flag,
    Instruction,
    Kind,
    Phase,
    Reason,
    ReportFlag,
    ReportKind,
    TimeInForce,
)
from tests.model_limits import Limits, Refused, refuse_if
from tests.model_matching import AT_ONCE, SELL, reaches
from tests.model_types import (
    COMMAND_FIELDS,
    TRAILING,
    Listing,
    Market,
    Order,
    Report,
    trailing_stop,
)

NOTHING = SimpleNamespace(flags=0, trail=0, trail_ppm=0, expire_ns=0)
QUANTITY_FLAGS = (Flag.KEEP_QUANTITY, Flag.TOTAL_QUANTITY, Flag.REDUCE_BY)


class Model(Limits):
    """`instruments` is a list of Listing, and `accounts` maps a number to its Terms."""

    def __init__(self, instruments=None, accounts=None, capacity=2_000_000, *, symbols=1):
        super().__init__(accounts)
        listings = instruments or [Listing()] * symbols
        self.markets = [Market(number, each) for number, each in enumerate(listings)]
        self.shard = self.markets  # those whose holdings count towards buying power
        self.has_expiries = False
        self.prefix = {}  # the instructions and the legs that await their command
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
        c = SimpleNamespace(**{**dict.fromkeys(COMMAND_FIELDS, 0), **command})
        self.reports, self.events, self.printed = [], [], []
        if c.kind == Kind.INSTRUCTIONS:  # whose fields lie over a command's
            given = {"flags": c.side, "trail_ppm": c.quantity, "trail": c.client_order_id}
            self.prefix = {"given": SimpleNamespace(**given, expire_ns=c.price)}
        elif c.kind == Kind.LEG:
            self.prefix["stop" if c.stop_price else "take"] = c
        elif c.kind != Kind.FUNDS:
            self._expire(c.time_ns)
        if Kind.TICK <= c.kind <= Kind.FUNDS:
            return self.reports, self.events
        self.command, self.refills, self.lead = c, 0, {}
        if c.flags & Flag.EXTENDED:
            self.lead, self.prefix = self.prefix, {}
        earlier = len(self.reports), len(self.events)
        own = Report(0, 0, 0, ReportFlag.OWN, c.account, c.symbol, 0, 0, c.client_order_id, 0, 0,
                     c.request, c.time_ns, 0)  # fmt: skip
        try:
            self._dispatch(c)
        except Refused as refusal:
            assert (len(self.reports), len(self.events)) == earlier
            sent = {"side": c.side, "price": c.price, "quantity": c.quantity}
            self.reports += [own._replace(kind=ReportKind.REJECTED, reason=refusal.args[0], **sent)]
        if not self.reports or not self.reports[-1].flags & ReportFlag.OWN:
            self.reports.append(own._replace(kind=ReportKind.DONE))
        last = self.reports[-1]
        self.reports[-1] = last._replace(flags=last.flags | ReportFlag.LAST)
        return self.reports, self.events

    def _expire(self, time_ns):
        self.command = SimpleNamespace(account=NO_ACCOUNT, request=0, time_ns=time_ns)
        while self.has_expiries and (
            due := [o for o in self.live.values() if 0 < o.expire_ns <= time_ns]
        ):
            order, self.refills = min(due, key=lambda each: (each.expire_ns, each.first_id)), 0
            self.seen["an entry that expires in part"] += bool(order.exits and order.filled)
            self._cancel(self.markets[order.symbol], order, Reason.EXPIRED)
            self._follow_through(self.markets[order.symbol], "expiry")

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
        return self._follow_through(market, "modify" if c.kind == Kind.MODIFY else "order")

    def _check_fields(self, c, market):
        is_market, post_only = c.flags & Flag.MARKET, c.flags & Flag.POST_ONLY
        refuse_if(c.side > SELL or c.tif > 6 or c.stp > 4 or c.flags & 124, Reason.BAD_COMMAND)
        refuse_if(c.flags & Flag.EXTENDED and "given" not in self.lead, Reason.BAD_COMMAND)
        refuse_if(not c.quantity or c.quantity % market.lot, Reason.BAD_QUANTITY)
        refuse_if(c.price if is_market else not 0 < c.price <= MAX_PRICE, Reason.BAD_PRICE)
        refuse_if(not 0 <= c.stop_price <= MAX_PRICE, Reason.BAD_STOP_PRICE)
        is_called, can_rest = c.tif >= TimeInForce.OPG, not is_market and c.tif not in AT_ONCE
        conflicts = (post_only or c.display) and (is_called or not can_rest)
        refuse_if(
            conflicts or (c.stop_price and (post_only or is_called)),
            Reason.CONFLICTING_INSTRUCTIONS,
        )
        refuse_if(c.display % market.lot, Reason.BAD_DISPLAY)
        refuse_if(0 < c.display * MAX_SLICES < c.quantity, Reason.BAD_DISPLAY)
        return can_rest and not is_called

    def _check_trail(self, given, side, mark):
        stop = trailing_stop(side, mark, given.trail, given.trail_ppm)
        is_sound = (
            given.trail <= MAX_PRICE
            and given.trail_ppm < PARTS
            and not (given.trail and given.trail_ppm)
        )
        refuse_if(not (is_sound and mark and 0 < stop <= MAX_PRICE), Reason.BAD_TRAIL)
        return stop

    def _check_instructions(self, c, market, given, legs, can_rest):
        """Returns the order's first stop price."""
        take, stop, stop_price = self.lead.get("take"), self.lead.get("stop"), c.stop_price
        is_pair, reduces = given.flags & Instruction.OCO, given.flags & Instruction.REDUCE_ONLY
        refuse_if(given.flags > 7, Reason.BAD_COMMAND)
        is_timed = c.tif == TimeInForce.GTD
        refuse_if(given.expire_ns <= c.time_ns if is_timed else given.expire_ns, Reason.BAD_EXPIRY)
        has_exits = legs and not is_pair
        refuse_if(reduces and (c.display or has_exits), Reason.CONFLICTING_INSTRUCTIONS)
        if given.trail or given.trail_ppm:
            refuse_if(
                c.price or c.stop_price or c.tif >= TimeInForce.OPG or has_exits,
                Reason.CONFLICTING_INSTRUCTIONS,
            )
            stop_price = self._check_trail(given, c.side, market.anchor)
            refuse_if(
                len(market.queues[TRAILING]) >= market.listing.most_trailing, Reason.TRAILING_LIMIT
            )
        conflicts = is_pair and (take or not stop or not can_rest or c.stop_price)
        refuse_if(conflicts or any(leg.tif > 1 for leg in legs), Reason.CONFLICTING_INSTRUCTIONS)
        refuse_if(
            (take and not 0 < take.price <= MAX_PRICE)
            or (stop and not 0 <= stop.price <= MAX_PRICE),
            Reason.BAD_PRICE,
        )
        refuse_if(stop and not 0 < stop.stop_price <= MAX_PRICE, Reason.BAD_STOP_PRICE)
        if stop and (is_pair or take):
            side, limit = (c.side, c.price) if is_pair else (1 - c.side, take.price)
            refuse_if(reaches(1 - side, stop.stop_price, limit), Reason.BAD_LEG)
        ids = [each.client_order_id for each in (c, *legs)]
        is_taken = any((c.account, c.symbol, each) in self.live for each in ids[1:])
        refuse_if(is_taken or len(set(ids)) < len(ids), Reason.DUPLICATE_ORDER_ID)
        refuse_if(reduces and not self._held(c).against(c.side), Reason.NO_POSITION)
        return stop_price

    def _enter(self, c, market, namesake):
        can_rest, given = self._check_fields(c, market), self.lead.get("given", NOTHING)
        legs = [self.lead[role] for role in ("take", "stop") if role in self.lead]
        stop_price = self._check_instructions(c, market, given, legs, can_rest)
        self._check_phase(market, c.tif)
        waits = stop_price or c.tif >= TimeInForce.OPG
        stays = bool(can_rest or waits)
        refuse_if(market.phase == Phase.AUCTION and not stays, Reason.IN_AUCTION)
        refuse_if(namesake, Reason.DUPLICATE_ORDER_ID)
        terms, is_pair = self.terms[c.account], given.flags & Instruction.OCO
        order = Order(c.account, c.symbol, c.client_order_id, c.side, c.tif, c.flags & 3,
                      c.stp or terms.stp, c.price, stop_price, c.display, c.quantity,
                      trail=given.trail, trail_ppm=given.trail_ppm, mark=market.anchor,
                      expire_ns=given.expire_ns, reduce_only=bool(given.flags & 1))  # fmt: skip
        crosses = not stop_price and self._check_price(market, order, c.price) and not waits
        is_full = len(self.live) + len(legs) >= self.capacity
        self.seen["legs that do not fit"] += is_full and len(self.live) < self.capacity
        refuse_if(is_full and (legs or (stays and not crosses)), Reason.BOOK_FULL)
        if (stays or legs) and terms.max_open_orders:
            count = sum(account == c.account for account, _, _ in self.live) + c.open_elsewhere
            refuse_if(count + stays + len(legs) > terms.max_open_orders, Reason.OPEN_ORDER_LIMIT)
        value = max(
            c.price or stop_price, *(leg.price or leg.stop_price for leg in legs if is_pair), 0
        )
        if waits and not value:
            value = market.anchor or [*(o.price for o in market.queues[1 - c.side]), MAX_PRICE][0]
        self._check_limits(market, order, c.quantity, value)
        self._accept(market, order, value)
        for given_leg in legs:
            self._add_leg(market, order, given_leg, is_pair)
        self._run(market, order)

    def _accept(self, market, order, value):
        self.live[order.key] = order
        self.has_expiries |= bool(order.expire_ns)
        self._renumber(market, order, ReportKind.ACCEPTED)
        order.first_id, order.last_stop = order.venue_id, order.stop_price
        order.value = 0 if order.reduce_only else value

    def _add_leg(self, market, parent, given, is_pair):
        side, tif = (parent.side, parent.tif) if is_pair else (1 - parent.side, given.tif)
        leg = Order(parent.account, parent.symbol, given.client_order_id, side, tif,
                    int(not given.price), parent.stp, given.price, given.stop_price, 0,
                    parent.remaining, is_held=not is_pair, reduce_only=parent.reduce_only,
                    expire_ns=parent.expire_ns * bool(is_pair))  # fmt: skip
        if other := (parent if is_pair else next(iter(parent.exits), None)):
            leg.partner, other.partner = other, leg
        if not is_pair:
            leg.entry = parent
            parent.exits.append(leg)
        self._accept(market, leg, leg.price or leg.stop_price)
        self._run(market, leg)

    def _modify(self, c, market, order):
        keeps_price, given = c.flags & Flag.KEEP_PRICE, self.lead.get("given", NOTHING)
        modes, trails = (
            [flag for flag in QUANTITY_FLAGS if c.flags & flag],
            given.trail or given.trail_ppm,
        )
        refuse_if(
            c.flags & ~(Flag.KEEP_PRICE | Flag.EXTENDED | sum(QUANTITY_FLAGS)), Reason.BAD_COMMAND
        )
        refuse_if(len(modes) > 1, Reason.BAD_COMMAND)
        if c.flags & Flag.EXTENDED:
            refuse_if(
                not trails or given.flags or given.expire_ns or len(self.lead) > 1,
                Reason.BAD_COMMAND,
            )
        if modes != [Flag.KEEP_QUANTITY]:
            refuse_if(not c.quantity or c.quantity % market.lot, Reason.BAD_QUANTITY)
        refuse_if(not keeps_price and not 0 < c.price <= MAX_PRICE, Reason.BAD_PRICE)
        refuse_if(not 0 <= c.stop_price <= MAX_PRICE, Reason.BAD_STOP_PRICE)
        self._check_phase(market, order.tif if order else 0)
        refuse_if(not order, Reason.UNKNOWN_ORDER)
        if order.is_trailing or not order.stop_price:
            refuse_if(c.stop_price not in (0, order.last_stop), Reason.BAD_STOP_PRICE)
        price, stop = (
            order.price if keeps_price else c.price,
            order.stop_price and (c.stop_price or order.stop_price),
        )
        quantity = {
            0: c.quantity,
            Flag.KEEP_QUANTITY: order.remaining,
            Flag.TOTAL_QUANTITY: c.quantity - order.filled,
            Flag.REDUCE_BY: order.remaining - c.quantity,
        }[sum(modes)]
        conflicts = (price and not order.price) or (order.is_held and quantity != order.remaining)
        refuse_if(conflicts or (trails and not order.is_trailing), Reason.CONFLICTING_INSTRUCTIONS)
        stop = self._check_trail(given, order.side, order.mark) if trails else stop
        other, value = order.partner, price or stop or order.value
        if other:
            limit, pair_stop = (other.price, stop) if stop else (price, other.stop_price)
            refuse_if(reaches(1 - order.side, pair_stop, limit), Reason.BAD_LEG)
            value = max(value, other.price or other.stop_price)
        if quantity <= 0:
            return self._cancel(market, order, Reason.REQUESTED)
        counted = other if other and stop else order
        is_moved = trails or (price, stop) != (order.price, order.stop_price)
        if not order.is_held:
            refuse_if(0 < counted.display * MAX_SLICES < quantity, Reason.BAD_DISPLAY)
            if price != order.price and not stop:
                self._check_price(market, order, price)
            if (
                (price, stop) != (order.price, order.stop_price)
                or quantity > order.remaining
                or (stop and c.stop_price)
            ):
                self._check_limits(market, counted, quantity, value)
        self._see_modify(order)
        loses_place = is_moved or quantity > order.remaining
        if loses_place:
            self._withdraw(market, order)
            order.price, order.stop_price, order.remaining = price, stop, quantity
            order.last_stop = stop or order.last_stop
            if not order.reduce_only:
                order.value, counted.value = price or stop, value
            if trails:
                order.trail, order.trail_ppm = given.trail, given.trail_ppm
            self._renumber(market, order)
        else:
            self._resize(market, order, quantity)
        self._share(market, order)
        for leg in order.exits:
            if leg.remaining != (total := min(order.filled + quantity, MAX_QUANTITY)):
                self._resize(market, leg, total)
        return self._run(market, order) if loses_place else None

    def _see_modify(self, order):
        self.seen["modify of a leg"] += bool(order.partner or order.entry)
        self.seen["modify of a partly filled order"] += order.filled > 0
        self.seen["modify of an iceberg"] += 0 < order.shown < order.remaining
        self.seen["modify of a waiting stop"] += order.stop_price > 0

    def _check_phase(self, market, tif):
        refuse_if(market.phase == Phase.HALT, Reason.HALTED)
        refuse_if(market.phase == Phase.CLOSE and tif < TimeInForce.OPG, Reason.CLOSED)

    def _check_price(self, market, order, price):
        """Return whether the order would trade at that limit."""
        refuse_if(price and price not in market.band(), Reason.PRICE_BAND)
        best = market.queues[1 - order.side][:1] if market.phase == Phase.OPEN else []
        crosses = best and reaches(order.side, price, best[0].price)
        refuse_if(crosses and order.flags & Flag.POST_ONLY, Reason.WOULD_TRADE)
        return crosses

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
                own = [
                    o
                    for o in market.orders()
                    if o.account == c.account and (not c.flags or o.side == c.side)
                ]
                linked = [o for o in own if o.partner or o.entry or o.exits]
                self.seen["mass cancel of a leg"] += bool(linked and c.flags)
                for order in sorted(linked, key=lambda each: each.venue_id) + own:
                    if order.remaining:
                        self._cancel(market, order, Reason.REQUESTED)
            elif c.kind == Kind.PHASE:
                self._set_phase(market, c.phase)
            elif c.kind == Kind.RESET_POSITIONS:
                self.holdings[whose].pop(market.symbol, None)
            else:
                for order in market.orders():
                    if order.remaining:
                        self._cancel(market, order, Reason.RESET)
                for holdings in self.holdings.values():
                    holdings.pop(market.symbol, None)
                market.last_price = 0
                if market.trades:
                    self._event(market, EventKind.RESET, 0, market.trades, 0, 0, phase=0)
                self._set_phase(market, Phase.OPEN)
