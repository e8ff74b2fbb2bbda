"""Where an order waits when it is not trading, and how it leaves or shrinks there."""

from exchange_protocol.codes import EventKind, ReportKind, TimeInForce
from matcher.book import AT_OPEN, EXITS, QUEUED, STOPS, TRAILING, Book
from matcher.extras import extra_of, is_trailing
from matcher.output import announce, report_order
from matcher.queues import (
    count_at_level,
    dequeue,
    enqueue,
    is_held,
    is_seen,
    is_waiting,
    set_remaining,
    slice_of,
)
from ringbuf.jit import Record, i64, inline, outlined


@inline
def home_of(book: Book, slot: int) -> tuple[int, int]:
    """The ladder and the price at which an order queues."""
    order, extra = book.orders[slot], extra_of(book, slot)
    if is_held(order):
        return EXITS, QUEUED
    if is_waiting(order):
        return (TRAILING, QUEUED) if is_trailing(extra) else (STOPS + order.side, extra.stop_price)
    if order.tif >= TimeInForce.OPG:
        return AT_OPEN + order.tif - TimeInForce.OPG.value, QUEUED
    return i64(order.side), order.price


@outlined
def place(book: Book, command: Record, slot: int) -> None:
    order = book.orders[slot]
    order.shown = slice_of(order) if is_seen(order) else 0
    enqueue(book, slot, *home_of(book, slot))
    if is_seen(order):
        announce(book, command, order, EventKind.ADD, i64(order.shown))


@outlined
def withdraw(book: Book, command: Record, slot: int) -> None:
    """Take an order out of its queue, and off the feed."""
    order = book.orders[slot]
    dequeue(book, slot)
    if is_seen(order):
        announce(book, command, order, EventKind.DELETE, i64(order.shown))


@outlined
def resize(book: Book, command: Record, slot: int, quantity: int) -> None:
    """Change a queued order's quantity, and leave it its place."""
    order = book.orders[slot]
    level = book.levels[order.level]
    count_at_level(book, level, order, -1)
    if order.shown > quantity and is_seen(order):
        announce(book, command, order, EventKind.REDUCE, order.shown - quantity)
    order.shown = min(i64(order.shown), quantity)
    set_remaining(book, slot, quantity)
    count_at_level(book, level, order, 1)
    report_order(book, command, order, ReportKind.MODIFIED, quantity)
