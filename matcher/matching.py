"""Continuous matching: an incoming order trades with the book, then rests or is canceled."""

from exchange_protocol.codes import (
    ID_BITS,
    MAX_PRICE,
    PARTS,
    EventKind,
    Phase,
    Reason,
    ReportFlag,
    ReportKind,
    SelfTrade,
    Side,
    TimeInForce,
)
from matcher.accounts import settle
from matcher.book import Book
from matcher.index import find_bucket
from matcher.ladder import ladder_of, reaches
from matcher.liquidity import dry_run
from matcher.output import announce, next_event, report_order
from matcher.queues import (
    append,
    count_at_level,
    dequeue,
    enqueue,
    first_order,
    is_waiting,
    renumber,
    retire_order,
    set_remaining,
    slice_of,
    unlink,
)
from ringbuf.jit import Record, i64, inline, outlined
from ringbuf.native import unlikely


@inline
def anchor_price(instrument: Record) -> int:
    """The last price, or before any trade the reference price, or 0."""
    return i64(instrument.last_price if instrument.last_price else instrument.reference_price)


@inline
def band(instrument: Record) -> tuple[int, int]:
    """The lowest and highest price that an order may have."""
    anchor = anchor_price(instrument)
    if instrument.band_ppm == 0 or anchor == 0:
        return 1, MAX_PRICE
    width = anchor * instrument.band_ppm // PARTS
    return max(1, anchor - width), min(MAX_PRICE, anchor + width)


@inline
def opposite_ladder(book: Book, order: Record) -> Record:
    return ladder_of(book, order.symbol, 1 - i64(order.side))


@inline
def cancel_unqueued(book: Book, command: Record, bucket: int, reason: Reason) -> None:
    order = book.orders[book.buckets[bucket]]
    quantity = i64(order.remaining)
    set_remaining(book, order, 0)
    report_order(book, command, order, ReportKind.CANCELED, quantity).reason = reason
    retire_order(book, bucket)


@inline
def withdraw(book: Book, command: Record, order: Record) -> None:
    """Take an order out of its queue, and off the feed."""
    dequeue(book, order)
    if not is_waiting(order):
        announce(book, command, order, EventKind.DELETE, i64(order.shown))


@outlined
def cancel_queued(book: Book, command: Record, order: Record, reason: Reason) -> None:
    withdraw(book, command, order)
    cancel_unqueued(book, command, find_bucket(book, order), reason)


@inline
def note_price(state: Record, price: int) -> None:
    """Have the stops checked against `price` once the current order is done."""
    state.low = min(state.low, price) if state.high else price
    state.high = max(state.high, price)


@inline
def print_trade(book: Book, command: Record, symbol: int, side: int, price: int, size: int) -> int:
    """Make a trade public, with its aggressor's `side`, and return its id."""
    state, instrument = book.state[0], book.instruments[symbol]
    state.trades += 1
    instrument.trades += 1
    instrument.last_price = price
    note_price(state, price)
    trade_id = i64(symbol) << ID_BITS | instrument.trades
    if state.publishes:
        event = next_event(book, EventKind.TRADE, symbol, instrument.trades, command.time_ns)
        event.side = side
        event.phase = instrument.phase
        event.price = price
        event.quantity = size
        event.trade_id = trade_id
    return i64(trade_id)


@inline
def _fill(
    book: Book, command: Record, order: Record, price: int, size: int, trade_id: int, maker: bool
) -> None:
    set_remaining(book, order, order.remaining - size)
    order.filled += size
    settle(book, order, price, size, maker)
    report = report_order(book, command, order, ReportKind.FILL, size)
    report.flags |= ReportFlag.MAKER.value if maker else 0
    report.price = price
    report.venue_id = trade_id


@outlined
def _refill(book: Book, command: Record, slot: int, wanted: int) -> None:
    """Show an iceberg's next slice. Past the command's limit, show all that is about to trade."""
    state, order = book.state[0], book.orders[slot]
    level = book.levels[order.level]
    state.refills += 1
    if state.refills > state.most_refills and wanted:
        count_at_level(book, level, order, -1)
        order.shown = min(order.remaining, wanted)
        count_at_level(book, level, order, 1)
    else:
        unlink(book, level, order)
        order.shown = slice_of(order)
        append(book, level, slot)
    renumber(book, slot)
    announce(book, command, order, EventKind.ADD, i64(order.shown))


@inline
def fill_resting(
    book: Book, command: Record, slot: int, price: int, size: int, trade_id: int, wanted: int
) -> None:
    """Fill part or all of what a resting order shows. `wanted` is still to trade after this."""
    order = book.orders[slot]
    level = book.levels[order.level]
    _fill(book, command, order, price, size, trade_id, True)
    announce(book, command, order, EventKind.EXECUTE, size, trade_id)
    order.shown -= size
    level.shown -= size
    if order.remaining == 0:
        dequeue(book, order)
        retire_order(book, find_bucket(book, order))
    elif unlikely(order.shown == 0):
        _refill(book, command, slot, wanted)


@inline
def _can_fill(book: Book, order: Record, limit: int) -> bool:
    named = i64(order.account), i64(order.symbol), i64(order.side), i64(order.stp)
    return dry_run(book, *named, limit, i64(order.remaining))[0] == 0


@inline
def _sweep(book: Book, command: Record, order: Record, limit: int) -> bool:
    """Trade up to `limit`. False if self-trade prevention ends the incoming order."""
    ladder = opposite_ladder(book, order)
    while order.remaining and reaches(ladder, limit):
        slot = first_order(book, ladder)
        resting = book.orders[slot]
        if unlikely(order.stp != SelfTrade.NONE and resting.account == order.account):
            if order.stp != SelfTrade.CANCEL_INCOMING:
                cancel_queued(book, command, resting, Reason.SELF_TRADE)
            if order.stp != SelfTrade.CANCEL_RESTING:
                return False
            continue
        price, size = resting.price, i64(min(order.remaining, resting.shown))
        trade_id = print_trade(book, command, order.symbol, i64(order.side), price, size)
        fill_resting(book, command, slot, price, size, trade_id, order.remaining - size)
        _fill(book, command, order, price, size, trade_id, False)
    return True


@inline
def execute(book: Book, command: Record, slot: int) -> None:
    """Run an order that is in no queue: a new one, a modified one or a triggered stop."""
    order = book.orders[slot]
    instrument, opposite = book.instruments[order.symbol], opposite_ladder(book, order)
    limit, rests, reason = order.price, order.tif < TimeInForce.IOC, Reason.UNFILLED
    if order.flags & ReportFlag.MARKET:
        low, high = band(instrument)
        limit, rests = high if order.side == Side.BUY else low, False
    if reaches(opposite, limit) and instrument.phase == Phase.OPEN:
        killed = unlikely(order.tif == TimeInForce.FOK) and not _can_fill(book, order, limit)
        if not killed and not _sweep(book, command, order, limit):
            rests, reason = False, Reason.SELF_TRADE
        if order.remaining == 0:
            retire_order(book, find_bucket(book, order))
            return
    if rests:
        order.shown = slice_of(order)
        enqueue(book, slot, order.price)
        announce(book, command, order, EventKind.ADD, i64(order.shown))
    else:
        cancel_unqueued(book, command, find_bucket(book, order), reason)
