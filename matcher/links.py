"""How an order ends, and what that, or a new quantity, means for the orders linked to it."""

from exchange_protocol.codes import MAX_QUANTITY, Reason, ReportFlag, ReportKind
from matcher.book import EXITS, NONE, READY, SPECIAL, Book
from matcher.extras import drop_extra, extra_of, partner_of
from matcher.funds import against
from matcher.index import find_bucket
from matcher.output import report_order, report_terms
from matcher.owners import holding_of
from matcher.placing import place, resize, withdraw
from matcher.queues import dequeue, enqueue, is_held, renumber, retire_order, set_remaining
from ringbuf.jit import Record, i64, inline, outlined, u32
from ringbuf.native import unlikely


@inline
def _retire(book: Book, slot: int) -> None:
    order = book.orders[slot]
    if unlikely(order.flags & SPECIAL != 0):
        book.watches[order.symbol].reduce_only -= order.flags & ReportFlag.REDUCE_ONLY != 0
        drop_extra(book, slot)
    retire_order(book, find_bucket(book, order))


@inline
def _report_canceled(book: Book, command: Record, slot: int, reason: Reason) -> None:
    order = book.orders[slot]
    quantity = i64(order.remaining)
    set_remaining(book, slot, 0)
    report_order(book, command, order, ReportKind.CANCELED, quantity).reason = reason


@outlined
def cancel_alone(book: Book, command: Record, slot: int, reason: Reason) -> None:
    """Cancel a queued order that nothing links to any more."""
    withdraw(book, command, slot)
    _report_canceled(book, command, slot, reason)
    _retire(book, slot)


@inline
def filled_so_far(order: Record, more: int) -> int:
    return i64(min(order.filled + more, MAX_QUANTITY))


@outlined
def _unlink(book: Book, command: Record, slot: int, reason: Reason) -> None:
    order, extra = book.orders[slot], extra_of(book, slot)
    is_called_off = reason == Reason.REQUESTED or reason == Reason.RESET
    passed_on = reason if is_called_off else Reason.LINKED
    if extra.entry != NONE:
        extra_of(book, u32(extra.entry)).exit = extra.partner
    if extra.partner != NONE:
        extra_of(book, u32(extra.partner)).partner = NONE
        if not is_held(order):
            why = reason if reason == Reason.EXPIRED else passed_on
            cancel_alone(book, command, u32(extra.partner), why)
    first = u32(extra.exit)
    for leg in (first, partner_of(book, first)):
        if leg != NONE and (is_called_off or not order.filled):
            cancel_alone(book, command, leg, passed_on)
        elif leg != NONE:
            dequeue(book, leg)
            extra_of(book, leg).entry = NONE
            set_remaining(book, leg, filled_so_far(order, 0))
            enqueue(book, leg, EXITS, READY)


@inline
def end(book: Book, command: Record, slot: int, reason: Reason) -> None:
    """An order that is in no queue has nothing remaining. With no `reason`, it has filled."""
    if unlikely(book.orders[slot].flags & SPECIAL != 0):
        _unlink(book, command, slot, reason)
    _retire(book, slot)


@outlined
def cancel_unqueued(book: Book, command: Record, slot: int, reason: Reason) -> None:
    _report_canceled(book, command, slot, reason)
    end(book, command, slot, reason)


@inline
def cancel_queued(book: Book, command: Record, slot: int, reason: Reason) -> None:
    withdraw(book, command, slot)
    cancel_unqueued(book, command, slot, reason)


@outlined
def share_quantity(book: Book, command: Record, slot: int) -> None:
    """Give the other of a live pair the same quantity. If that is more, it loses its place."""
    other, quantity = partner_of(book, slot), i64(book.orders[slot].remaining)
    if other == NONE or quantity == book.orders[other].remaining:
        return
    if quantity < book.orders[other].remaining:
        resize(book, command, other, quantity)
        return
    withdraw(book, command, other)
    set_remaining(book, other, quantity)
    renumber(book, other)
    report_terms(book, command, other, ReportKind.MODIFIED)
    place(book, command, other)


@inline
def reducible(book: Book, order: Record) -> int:
    return against(holding_of(book, order.account, order.symbol), i64(order.side))


@outlined
def cut_queued(book: Book, command: Record, slot: int, most: int) -> None:
    """Cut a reduce-only order down to `most`, and cancel it at zero."""
    if not most:
        cancel_queued(book, command, slot, Reason.POSITION_CLOSED)
    elif book.orders[slot].remaining > most:
        resize(book, command, slot, most)
        share_quantity(book, command, slot)
