"""The call auction: the one price that clears a crossed book, and the trades at it."""

from exchange_protocol.codes import MAX_PRICE, NO_SIDE, EventKind, Phase, Reason, ReportFlag, Side
from matcher.book import AT_CLOSE, AT_OPEN, NO_KEY, NONE, Book
from matcher.ladder import ladder_of, next_level, previous_level, reaches
from matcher.links import cancel_queued, cut_queued
from matcher.liquidity import on_trial
from matcher.matching import anchor_price, fill_resting, print_trade
from matcher.output import next_event
from matcher.queues import (
    count_at_level,
    dequeue,
    enqueue,
    first_order,
    next_order,
    open_at,
    unlink,
)
from ringbuf.jit import Record, i64, inline, outlined


@outlined
def clearing(book: Book, symbol: int, low: int, high: int) -> tuple[int, int, int]:
    """The auction's price, its volume, and demand less supply there. Zeros if nothing crosses.

    Every tick from `low` to `high` is a candidate. Demand and supply change only at levels, so the
    walk goes up through the stretches between them and tries each at its tick nearest the anchor.
    """
    bids = ladder_of(book, symbol, Side.BUY.value)
    asks = ladder_of(book, symbol, Side.SELL.value)
    if asks.best == NONE or not reaches(bids, book.levels[asks.best].price):
        return 0, 0, 0
    start, anchor = book.levels[asks.best].price, anchor_price(book.instruments[symbol])
    demand, supply, bid, ask, at = 0, 0, bids.best, asks.best, bids.best
    while at != NONE and book.levels[at].price >= start:
        demand += open_at(book, at)
        bid, at = at, next_level(book, bids, at)
    best, best_rank = (0, 0, 0), (0, 0, 0)
    while bid != NONE:
        if ask != NONE and book.levels[ask].price == start:
            supply += open_at(book, ask)
            ask = next_level(book, asks, ask)
        end = min(book.levels[bid].price, MAX_PRICE if ask == NONE else book.levels[ask].price - 1)
        price, volume = min(max(anchor, start, low), end, high), min(demand, supply)
        rank = (volume, -abs(demand - supply), -abs(price - anchor))
        if rank > best_rank and max(start, low) <= min(end, high):
            best, best_rank = (price, volume, demand - supply), rank
        if end == book.levels[bid].price:
            demand -= open_at(book, bid)
            bid = previous_level(book, bids, bid)
        start = end + 1
    return best


@inline
def _insert(book: Book, slot: int, price: int) -> None:
    """Put an order in the book for an uncross, ahead of any later one; a market order of all.

    They come oldest first, so each level's `own` keeps the place that its search has reached.
    """
    order = book.orders[slot]
    dequeue(book, slot)
    order.shown = order.remaining
    enqueue(book, slot, i64(order.side), price)
    level, detail = book.levels[order.level], book.details[order.level]
    after = book.orders[detail.own].next if detail.own != NONE else level.first
    while order.price and book.orders[after].venue_id < order.venue_id:
        after = book.orders[after].next
    detail.own = slot
    if after != slot:
        unlink(book, level, order)
        order.previous, order.next = book.orders[after].previous, after
        book.orders[order.previous].next = book.orders[after].previous = slot
        level.first = slot if order.previous == NONE else level.first
        count_at_level(book, level, order, 1)


@inline
def _admit(book: Book, first: int, at_market: bool) -> tuple[bool, bool]:
    """Insert a chain's limit orders, or its market orders. Says on which sides there were some."""
    slot, buys, sells = first, False, False
    while slot != NONE:
        order = book.orders[slot]
        if (order.price == 0) == at_market:
            is_buy = order.side == Side.BUY
            _insert(book, slot, order.price if order.price else MAX_PRICE if is_buy else 1)
            buys, sells = buys or is_buy, sells or not is_buy
        slot = book.siblings[slot]
    slot = first
    while slot != NONE:
        book.details[book.orders[slot].level].own, slot = NONE, book.siblings[slot]
    return buys, sells


@inline
def _price_range(book: Book, symbol: int) -> tuple[int, int]:
    """From the lowest limit in the book to the highest."""
    low, high = NO_KEY, 0
    for side in range(2):
        ladder = ladder_of(book, symbol, side)
        at = ladder.best
        while at != NONE:
            low, high = min(low, book.levels[at].price), max(high, book.levels[at].price)
            at = next_level(book, ladder, at)
    return low, high


@outlined
def _cut_reduce_only(book: Book, command: Record, symbol: int) -> None:
    """Each that crosses is cut to the position that would be left once those ahead have traded."""
    for side in range(2):
        ladder, sold = ladder_of(book, symbol, side), 2 * side - 1
        following = first_order(book, ladder)
        book.state[0].trials += 1
        while following != NONE:
            slot, order = following, book.orders[following]
            if not reaches(ladder_of(book, symbol, 1 - side), book.levels[order.level].price):
                break
            following, holding = (
                next_order(book, ladder, order),
                on_trial(book, i64(order.account), i64(symbol)),
            )
            if order.flags & ReportFlag.REDUCE_ONLY:
                cut_queued(book, command, slot, max(0, holding.trial * sold))
            holding.trial -= order.remaining * sold


@outlined
def uncross(book: Book, command: Record, symbol: int, phase: int) -> None:
    """With the orders that have waited for this phase, of which what is left is canceled."""
    first = slot = first_order(
        book, ladder_of(book, symbol, AT_OPEN if phase == Phase.OPEN else AT_CLOSE)
    )
    while slot != NONE:
        book.siblings[slot] = book.orders[slot].next
        slot = book.siblings[slot]
    low, high, anchor = 1, MAX_PRICE, anchor_price(book.instruments[symbol])
    if first != NONE:
        _admit(book, first, False)
        low, high = _price_range(book, symbol)
        buys, sells = _admit(book, first, True)
        if buys and sells and anchor:
            low, high = min(low, anchor), max(high, anchor)
    if book.watches[symbol].reduce_only:
        _cut_reduce_only(book, command, symbol)
    _trade(book, command, symbol, low, high)
    while first != NONE:
        if book.orders[first].remaining:
            cancel_queued(book, command, first, Reason.UNFILLED)
        first = book.siblings[first]


@inline
def _trade(book: Book, command: Record, symbol: int, low: int, high: int) -> None:
    price, volume, _ = clearing(book, symbol, low, high)
    left, trade_id = volume, 0
    while left:
        buy = first_order(book, ladder_of(book, symbol, Side.BUY.value))
        sell = first_order(book, ladder_of(book, symbol, Side.SELL.value))
        size = i64(min(book.orders[buy].shown, book.orders[sell].shown))
        trade_id = print_trade(book, command, symbol, NO_SIDE, price, size)
        left -= size
        for slot in (buy, sell):
            fill_resting(book, command, slot, price, size, trade_id, left)
    if volume and book.state[0].publishes:
        instrument = book.instruments[symbol]
        instrument.order_events += 1
        sequence = instrument.order_events
        event = next_event(book, EventKind.UNCROSS, symbol, sequence, command.time_ns)
        event.side = NO_SIDE
        event.phase = command.phase
        event.price = price
        event.quantity = volume
        event.trade_id = trade_id
