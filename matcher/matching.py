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
from matcher.book import SPECIAL, Book
from matcher.ladder import ladder_of, reaches
from matcher.links import cancel_queued, cancel_unqueued, cut_queued, end, reducible, share_quantity
from matcher.liquidity import can_fill
from matcher.output import announce, next_event, report_order
from matcher.placing import place
from matcher.queues import (
    append,
    count_at_level,
    dequeue,
    first_order,
    renumber,
    set_remaining,
    slice_of,
    unlink,
)
from matcher.trailing import note_price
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
def print_trade(book: Book, command: Record, symbol: int, side: int, price: int, size: int) -> int:
    """Make a trade public, with its aggressor's `side`, and return its id."""
    state, instrument = book.state[0], book.instruments[symbol]
    state.trades += 1
    instrument.trades += 1
    instrument.last_price = price
    note_price(book, symbol, price)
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
    book: Book, command: Record, slot: int, price: int, size: int, trade_id: int, maker: bool
) -> None:
    order = book.orders[slot]
    set_remaining(book, slot, order.remaining - size)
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
    _fill(book, command, slot, price, size, trade_id, True)
    if order.tif < TimeInForce.OPG:
        announce(book, command, order, EventKind.EXECUTE, size, trade_id)
    order.shown -= size
    level.shown -= size
    if order.remaining == 0:
        dequeue(book, slot)
        end(book, command, slot, Reason.NONE)
        return
    if unlikely(order.shown == 0):
        _refill(book, command, slot, wanted)
    if unlikely(order.flags & SPECIAL != 0):
        share_quantity(book, command, slot)


@inline
def _sweep(book: Book, command: Record, incoming: int, limit: int) -> bool:
    """Trade up to `limit`. False if self-trade prevention ends the incoming order."""
    order = book.orders[incoming]
    ladder = opposite_ladder(book, order)
    while order.remaining and reaches(ladder, limit):
        slot = first_order(book, ladder)
        resting = book.orders[slot]
        if unlikely(order.stp != SelfTrade.NONE and resting.account == order.account):
            if order.stp != SelfTrade.CANCEL_INCOMING:
                cancel_queued(book, command, slot, Reason.SELF_TRADE)
            if order.stp != SelfTrade.CANCEL_RESTING:
                return False
            continue
        if unlikely(resting.flags & ReportFlag.REDUCE_ONLY != 0):
            cut_queued(book, command, slot, reducible(book, resting))
            if resting.remaining == 0:
                continue
        price, size = resting.price, i64(min(order.remaining, resting.shown))
        trade_id = print_trade(book, command, order.symbol, i64(order.side), price, size)
        fill_resting(book, command, slot, price, size, trade_id, order.remaining - size)
        _fill(book, command, incoming, price, size, trade_id, False)
    return True


@inline
def may_rest(order: Record) -> bool:
    """Of an order, or of the command for one."""
    is_at_once = order.tif == TimeInForce.IOC or order.tif == TimeInForce.FOK
    return not (is_at_once or order.flags & ReportFlag.MARKET)


@inline
def _cut_incoming(book: Book, command: Record, slot: int) -> bool:
    """False if a reduce-only order has nothing to reduce."""
    order = book.orders[slot]
    most = reducible(book, order)
    if 0 < most < order.remaining:
        set_remaining(book, slot, most)
        report_order(book, command, order, ReportKind.MODIFIED, most)
    return most > 0


@outlined
def execute(book: Book, command: Record, slot: int) -> None:
    """Run an order that is in no queue: a new one, a modified one, an exit or a triggered stop."""
    order = book.orders[slot]
    instrument, opposite = book.instruments[order.symbol], opposite_ladder(book, order)
    limit, rests, reason = order.price, may_rest(order), Reason.UNFILLED
    if order.flags & ReportFlag.MARKET:
        low, high = band(instrument)
        limit = high if order.side == Side.BUY else low
    if reaches(opposite, limit) and instrument.phase == Phase.OPEN:
        reduces = unlikely(order.flags & ReportFlag.REDUCE_ONLY != 0)
        if reduces and not _cut_incoming(book, command, slot):
            rests, reason = False, Reason.POSITION_CLOSED
        elif order.tif == TimeInForce.FOK and not can_fill(book, order, limit):
            rests = False
        elif not _sweep(book, command, slot, limit):
            rests, reason = False, Reason.SELF_TRADE
        if order.remaining == 0:
            end(book, command, slot, Reason.NONE)
            return
    if not rests:
        cancel_unqueued(book, command, slot, reason)
        return
    place(book, command, slot)
    if unlikely(order.flags & SPECIAL != 0):
        share_quantity(book, command, slot)
