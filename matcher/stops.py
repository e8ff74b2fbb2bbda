"""Stop orders wait in ladders of their own, by stop price, until a trade wakes them."""

from exchange_protocol.codes import Phase, Reason, ReportFlag, ReportKind, Side
from matcher.book import STOPS, Book
from matcher.index import find_bucket
from matcher.ladder import ladder_of, reaches
from matcher.matching import band, cancel_unqueued, execute, note_price
from matcher.output import report_order
from matcher.queues import dequeue, enqueue, first_order, renumber
from ringbuf.jit import Record, i64, inline, outlined


@outlined
def park(book: Book, slot: int, stop_price: int) -> None:
    """Make a stop order wait. One that the last trade has reached is woken by the same command."""
    order = book.orders[slot]
    order.shown = 0
    enqueue(book, slot, stop_price)
    last_price = book.instruments[order.symbol].last_price
    if last_price:
        note_price(book.state[0], last_price)


@inline
def stops_due(book: Book, symbol: int) -> tuple[bool, bool]:
    """Whether the prices printed by this command reach a buy stop, and a sell stop."""
    state = book.state[0]
    buys = reaches(ladder_of(book, symbol, STOPS + Side.BUY), state.high)
    sells = reaches(ladder_of(book, symbol, STOPS + Side.SELL), state.low)
    return buys, sells


@inline
def _rank(book: Book, slot: int) -> tuple[int, int]:
    order = book.orders[slot]
    distance = book.levels[order.level].price - book.instruments[order.symbol].last_price
    return abs(distance), order.venue_id


@outlined
def trigger_stops(book: Book, command: Record, symbol: int) -> None:
    """Run every stop that is due, and those that their trades make due."""
    instrument = book.instruments[symbol]
    while instrument.phase == Phase.OPEN:
        buys, sells = stops_due(book, symbol)
        if not (buys or sells):
            return
        buy = first_order(book, ladder_of(book, symbol, STOPS + Side.BUY))
        sell = first_order(book, ladder_of(book, symbol, STOPS + Side.SELL))
        slot = buy if buys and (not sells or _rank(book, buy) < _rank(book, sell)) else sell
        order = book.orders[slot]
        dequeue(book, order)
        order.flags ^= ReportFlag.WAITING
        renumber(book, slot)
        report_order(book, command, order, ReportKind.TRIGGERED, i64(order.remaining))
        low, high = band(instrument)
        if order.flags & ReportFlag.MARKET or low <= order.price <= high:
            execute(book, command, slot)
        else:
            cancel_unqueued(book, command, find_bucket(book, order), Reason.PRICE_BAND)
