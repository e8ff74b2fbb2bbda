"""What an order's trades set off: stops, which wait in ladders by stop price, and exits."""

from exchange_protocol.codes import Phase, Reason, ReportFlag, ReportKind, Side
from matcher.book import EXITS, NONE, READY, STOPS, Book
from matcher.checks import new_value
from matcher.entry import run, set_value
from matcher.extras import extra_of, partner_of
from matcher.ladder import ladder_of, reaches
from matcher.links import cancel_alone, cancel_unqueued
from matcher.matching import band, execute
from matcher.output import report_terms
from matcher.queues import dequeue, first_order, renumber, start_counting
from ringbuf.jit import Record, inline, outlined


@inline
def _stops_due(book: Book, symbol: int) -> tuple[bool, bool]:
    """Whether the prices printed by this command reach a buy stop, and a sell stop."""
    state = book.state[0]
    if not state.high or book.instruments[symbol].phase != Phase.OPEN:
        return False, False
    buys = reaches(ladder_of(book, symbol, STOPS + Side.BUY), state.high)
    sells = reaches(ladder_of(book, symbol, STOPS + Side.SELL), state.low)
    return buys, sells


@inline
def _rank(book: Book, slot: int) -> tuple[int, int]:
    order = book.orders[slot]
    distance = book.levels[order.level].price - book.instruments[order.symbol].last_price
    return abs(distance), order.venue_id


@outlined
def _trigger(book: Book, command: Record, symbol: int, buys: bool, sells: bool) -> None:
    buy = first_order(book, ladder_of(book, symbol, STOPS + Side.BUY))
    sell = first_order(book, ladder_of(book, symbol, STOPS + Side.SELL))
    slot = buy if buys and (not sells or _rank(book, buy) < _rank(book, sell)) else sell
    order, limit_order = book.orders[slot], partner_of(book, slot)
    if limit_order != NONE:
        extra_of(book, slot).partner = NONE
        cancel_alone(book, command, limit_order, Reason.LINKED)
        start_counting(book, slot)
    dequeue(book, slot)
    order.flags ^= ReportFlag.WAITING
    renumber(book, slot)
    report_terms(book, command, slot, ReportKind.TRIGGERED)
    low, high = band(book.instruments[symbol])
    if order.flags & ReportFlag.MARKET or low <= order.price <= high:
        execute(book, command, slot)
    else:
        cancel_unqueued(book, command, slot, Reason.PRICE_BAND)


@outlined
def _start_exits(book: Book, command: Record, first: int) -> None:
    """Of two, the first is the take-profit. It goes last, as it may trade."""
    order = book.orders[first]
    set_value(
        book,
        first,
        order.price,
        new_value(book, first, order.price, extra_of(book, first).stop_price),
    )
    start_counting(book, first)
    for slot in (partner_of(book, first), first):
        if slot != NONE:
            dequeue(book, slot)
            book.orders[slot].flags ^= ReportFlag.HELD
            renumber(book, slot)
            report_terms(book, command, slot, ReportKind.MODIFIED)
            run(book, command, slot)


@inline
def follow_through(book: Book, command: Record, symbol: int) -> None:
    """Run every stop that is due, then start an entry's exits, until there are none of either."""
    state, exits = book.state[0], ladder_of(book, symbol, EXITS)
    while True:
        buys, sells = _stops_due(book, symbol)
        if buys or sells:
            _trigger(book, command, symbol, buys, sells)
            continue
        state.high = 0  # prices from before an exit starts are nothing to it
        if exits.best_key != READY:
            return
        _start_exits(book, command, first_order(book, exits))
