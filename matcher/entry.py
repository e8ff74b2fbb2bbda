"""New orders and modifies: every check is made first, so that a refusal changes nothing."""

from exchange_protocol.codes import (
    MAX_PRICE,
    MAX_SLICES,
    EventKind,
    Flag,
    Phase,
    Reason,
    ReportFlag,
    ReportKind,
    SelfTrade,
    Side,
    TimeInForce,
)
from matcher.accounts import at_open_order_limit, check_limits
from matcher.book import NONE, Book
from matcher.ladder import reaches
from matcher.matching import band, cancel_queued, opposite_ladder, withdraw
from matcher.output import announce, report_order
from matcher.owners import ensure_holding
from matcher.queues import (
    count_at_level,
    is_waiting,
    new_order,
    next_venue_id,
    renumber,
    set_remaining,
)
from matcher.stops import park
from ringbuf.jit import Record, i64, inline, outlined
from ringbuf.native import unlikely

NEW_FLAGS = Flag.MARKET | Flag.POST_ONLY
QUANTITY_FLAGS = Flag.KEEP_QUANTITY | Flag.TOTAL_QUANTITY | Flag.REDUCE_BY
MODIFY_FLAGS = Flag.KEEP_PRICE | QUANTITY_FLAGS


@inline
def _whole_lots(instrument: Record, quantity: int) -> bool:
    return bool(quantity > 0 and (instrument.lot == 1 or quantity % instrument.lot == 0))


@inline
def _outside_band(instrument: Record, price: int) -> bool:
    low, high = band(instrument)
    return not low <= price <= high


@inline
def _check_phase(instrument: Record) -> Reason:
    if instrument.phase == Phase.HALT:
        return Reason.HALTED
    return Reason.CLOSED if instrument.phase == Phase.CLOSE else Reason.NONE


@inline
def _would_trade(book: Book, order: Record, price: int) -> bool:
    is_open = book.instruments[order.symbol].phase == Phase.OPEN
    return bool(is_open and reaches(opposite_ladder(book, order), price))


@inline
def _check_fields(instrument: Record, command: Record) -> Reason:
    market, post_only = command.flags & Flag.MARKET, command.flags & Flag.POST_ONLY
    if (
        command.side > Side.SELL
        or command.tif > TimeInForce.FOK
        or command.stp > SelfTrade.CANCEL_BOTH
        or command.flags & ~NEW_FLAGS
    ):
        return Reason.BAD_COMMAND
    if not _whole_lots(instrument, i64(command.quantity)):
        return Reason.BAD_QUANTITY
    if not (command.price == 0 if market else 1 <= command.price <= MAX_PRICE):
        return Reason.BAD_PRICE
    if not 0 <= command.stop_price <= MAX_PRICE:
        return Reason.BAD_STOP_PRICE
    if command.display or post_only:
        if market or command.tif >= TimeInForce.IOC or (post_only and command.stop_price):
            return Reason.CONFLICTING_INSTRUCTIONS
        display = i64(command.display)
        if display and (display % instrument.lot or command.quantity > display * MAX_SLICES):
            return Reason.BAD_DISPLAY
    return Reason.NONE


@outlined
def _check_account(book: Book, command: Record, stays: bool) -> Reason:
    if stays and at_open_order_limit(book, command):
        return Reason.OPEN_ORDER_LIMIT
    price = command.price if command.price else command.stop_price
    quantity = i64(command.quantity)
    return check_limits(book, command, command.side, price, quantity, quantity)


@inline
def check_new(book: Book, command: Record, bucket: int) -> Reason:
    state, instrument = book.state[0], book.instruments[command.symbol]
    reason = _check_fields(instrument, command)
    if unlikely(reason != Reason.NONE):
        return reason
    is_stop = command.stop_price != 0
    stays = is_stop | ((command.tif < TimeInForce.IOC) & (command.price != 0))
    if unlikely(instrument.phase != Phase.OPEN):
        if instrument.phase != Phase.AUCTION:
            return _check_phase(instrument)
        if not stays:
            return Reason.IN_AUCTION
    if unlikely(book.buckets[bucket] != NONE):
        return Reason.DUPLICATE_ORDER_ID
    is_banded = unlikely(instrument.band_ppm != 0) and command.price != 0 and not is_stop
    if is_banded and _outside_band(instrument, command.price):
        return Reason.PRICE_BAND
    if unlikely(command.flags & Flag.POST_ONLY != 0) and _would_trade(book, command, command.price):
        return Reason.WOULD_TRADE
    # An order that trades either ends or frees a slot before it rests, so it needs no room.
    is_full = unlikely(state.live >= state.capacity)
    if is_full and stays and (is_stop or not _would_trade(book, command, command.price)):
        return Reason.BOOK_FULL
    if unlikely(state.checks_limits):
        return _check_account(book, command, stays)
    return Reason.NONE


@inline
def accept(book: Book, command: Record, bucket: int) -> int:
    """Admit a checked order. Return its slot if it is to be executed now, or else NONE."""
    ensure_holding(book, command)
    slot = new_order(book, command, bucket)
    order, quantity = book.orders[slot], i64(command.quantity)
    order.flags = command.flags | (ReportFlag.WAITING.value if command.stop_price else 0)
    order.stp = command.stp if command.stp else book.accounts[command.account].stp
    order.filled = 0
    set_remaining(book, order, quantity)
    order.venue_id = next_venue_id(book, order.symbol)
    report_order(book, command, order, ReportKind.ACCEPTED, quantity)
    if unlikely(command.stop_price != 0):
        park(book, slot, command.stop_price)
        return NONE
    return slot


@inline
def _new_terms(command: Record, order: Record) -> tuple[int, int]:
    """The price and the open quantity that a modify asks for."""
    price = order.price if command.flags & Flag.KEEP_PRICE else command.price
    quantity = i64(command.quantity)
    if command.flags & Flag.KEEP_QUANTITY:
        return price, i64(order.remaining)
    if command.flags & Flag.TOTAL_QUANTITY:
        return price, quantity - order.filled
    return price, order.remaining - quantity if command.flags & Flag.REDUCE_BY else quantity


@inline
def check_modify(book: Book, command: Record, slot: int) -> Reason:
    instrument, order = book.instruments[command.symbol], book.orders[slot]
    how = i64(command.flags & QUANTITY_FLAGS)
    if unlikely(command.flags & ~MODIFY_FLAGS != 0 or how & (how - 1) != 0):
        return Reason.BAD_COMMAND
    if how != Flag.KEEP_QUANTITY and not _whole_lots(instrument, i64(command.quantity)):
        return Reason.BAD_QUANTITY
    if not (command.flags & Flag.KEEP_PRICE or 1 <= command.price <= MAX_PRICE):
        return Reason.BAD_PRICE
    if unlikely(not 0 <= command.stop_price <= MAX_PRICE):
        return Reason.BAD_STOP_PRICE
    if unlikely(instrument.phase > Phase.AUCTION):
        return _check_phase(instrument)
    if slot == NONE:
        return Reason.UNKNOWN_ORDER
    if command.stop_price and not is_waiting(order):
        return Reason.BAD_STOP_PRICE
    price, quantity = _new_terms(command, order)
    if unlikely(order.flags & ReportFlag.MARKET != 0) and price:
        return Reason.CONFLICTING_INSTRUCTIONS
    if quantity <= 0:
        return Reason.NONE
    if order.display and quantity > i64(order.display) * MAX_SLICES:
        return Reason.BAD_DISPLAY
    repriced = price != order.price
    is_banded = unlikely(instrument.band_ppm != 0) and repriced and not is_waiting(order)
    if is_banded and _outside_band(instrument, price):
        return Reason.PRICE_BAND
    if unlikely(order.flags & ReportFlag.POST_ONLY != 0) and _would_trade(book, order, price):
        return Reason.WOULD_TRADE
    added = quantity - order.remaining
    if unlikely(book.state[0].checks_limits) and (added > 0 or repriced or command.stop_price):
        price = price if price else _stop_price(book, command, order)
        return check_limits(book, command, order.side, price, quantity, added)
    return Reason.NONE


@inline
def _stop_price(book: Book, command: Record, order: Record) -> int:
    return i64(command.stop_price if command.stop_price else book.levels[order.level].price)


@inline
def modify(book: Book, command: Record, slot: int) -> int:
    """Apply a checked modify. Return the slot if the order is to be executed again, or NONE."""
    order = book.orders[slot]
    level = book.levels[order.level]
    price, quantity = _new_terms(command, order)
    if unlikely(quantity <= 0):
        cancel_queued(book, command, order, Reason.REQUESTED)
        return NONE
    stop_price = _stop_price(book, command, order)
    if price == order.price and quantity <= order.remaining and stop_price == level.price:
        count_at_level(book, level, order, -1)
        if order.shown > quantity:
            announce(book, command, order, EventKind.REDUCE, order.shown - quantity)
            order.shown = quantity
        set_remaining(book, order, quantity)
        count_at_level(book, level, order, 1)
        report_order(book, command, order, ReportKind.MODIFIED, quantity)
        return NONE
    withdraw(book, command, order)
    order.price = price
    set_remaining(book, order, quantity)
    renumber(book, slot)
    report_order(book, command, order, ReportKind.MODIFIED, quantity)
    if unlikely(is_waiting(order)):
        park(book, slot, stop_price)
        return NONE
    return slot
