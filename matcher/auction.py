"""The call auction: the one price that clears a crossed book, and the trades at it."""

from exchange_protocol.codes import MAX_PRICE, NO_SIDE, EventKind, Side
from matcher.book import NONE, Book
from matcher.ladder import ladder_of, next_level, previous_level, reaches
from matcher.matching import anchor_price, fill_resting, print_trade
from matcher.output import next_event
from matcher.queues import first_order, open_at
from ringbuf.jit import Record, i64, inline, outlined


@outlined
def clearing(book: Book, symbol: int) -> tuple[int, int, int]:
    """The auction's price, its volume, and demand less supply there. Zeros if nothing crosses.

    Every tick is a candidate. Demand and supply change only at levels, so the walk goes up
    through the stretches between them and tries the tick of each that is nearest the anchor.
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
        price, volume = min(max(anchor, start), end), min(demand, supply)
        rank = (volume, -abs(demand - supply), -abs(price - anchor))
        if rank > best_rank:
            best, best_rank = (price, volume, demand - supply), rank
        if end == book.levels[bid].price:
            demand -= open_at(book, bid)
            bid = previous_level(book, bids, bid)
        start = end + 1
    return best


@inline
def uncross(book: Book, command: Record, symbol: int) -> None:
    price, volume, _ = clearing(book, symbol)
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
