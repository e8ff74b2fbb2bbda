"""Trailing stops follow each trade. One that is reached joins the ordinary stops, and is due."""

from exchange_protocol.codes import MAX_PRICE, PARTS, Phase, Side
from matcher.book import NONE, STOPS, TRAILING, Book
from matcher.extras import extra_of
from matcher.ladder import ladder_of
from matcher.queues import dequeue, enqueue, first_order
from ringbuf.jit import Record, i64, inline, outlined
from ringbuf.native import unlikely


@inline
def trailing_stop(terms: Record, side: int, mark: int) -> int:
    distance = terms.trail + (mark * terms.trail_ppm + PARTS - 1) // PARTS
    return i64(mark + distance if side == Side.BUY else mark - distance)


@outlined
def _follow(book: Book, symbol: int, price: int) -> None:
    watch, is_open = book.watches[symbol], book.instruments[symbol].phase == Phase.OPEN
    watch.calm_low, watch.calm_high = 1, MAX_PRICE
    following = first_order(book, ladder_of(book, symbol, TRAILING))
    while following != NONE:
        slot, following = following, book.orders[following].next
        side, extra = i64(book.orders[slot].side), extra_of(book, slot)
        extra.mark = min(extra.mark, price) if side == Side.BUY else max(extra.mark, price)
        stop = extra.stop_price = trailing_stop(extra, side, extra.mark)
        low, high = (extra.mark, stop - 1) if side == Side.BUY else (stop + 1, extra.mark)
        if is_open and not low <= price <= high:
            dequeue(book, slot)
            enqueue(book, slot, STOPS + side, stop)
        else:
            watch.calm_low, watch.calm_high = max(watch.calm_low, low), min(watch.calm_high, high)


@inline
def note_price(book: Book, symbol: int, price: int) -> None:
    """Have the stops checked against `price` once the current order is done."""
    state = book.state[0]
    state.low = min(state.low, price) if state.high else price
    state.high = max(state.high, price)
    if unlikely(ladder_of(book, symbol, TRAILING).best != NONE):
        watch = book.watches[symbol]
        if not watch.calm_low <= price <= watch.calm_high:
            _follow(book, symbol, price)


@outlined
def note_last_price(book: Book, symbol: int) -> None:
    """So that a stop which the last trade has reached is woken by the current command."""
    book.watches[symbol].calm_high = 0
    if book.instruments[symbol].last_price:
        note_price(book, symbol, book.instruments[symbol].last_price)
