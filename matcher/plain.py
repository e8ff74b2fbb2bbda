"""A short way through for most messages: those with no instruction, which make no trade.

Each function either does all that the full rules would have done and returns True, or changes
nothing and returns False. The model tests hold both ways to the same outcome.
"""

from exchange_protocol.codes import (
    MAX_PRICE,
    EventKind,
    Kind,
    Reason,
    ReportFlag,
    ReportKind,
    Side,
    TimeInForce,
)
from exchange_protocol.records import TERMS
from matcher.accounts import at_open_order_limit, check_limits
from matcher.book import COUNTED, NONE, Book
from matcher.funds import touch
from matcher.index import probe
from matcher.ladder import ladder_of, reaches
from matcher.output import announce_in_room, report_in_room, write_terms
from matcher.queues import (
    join_level,
    leave_level,
    new_order,
    next_venue_id,
    renumber,
    retire_order,
    set_remaining,
    start_counting,
)
from ringbuf.jit import Record, i64, inline
from ringbuf.native import copy_record, recast, unlikely

WHOLE_OUTCOME = ReportFlag.OWN | ReportFlag.LAST
MOST_REPORTS, MOST_EVENTS = 3, 2  # of one command


@inline
def _has_sound_terms(command: Record) -> bool:
    return not unlikely(not 0 < command.price <= MAX_PRICE or command.quantity == 0)


@inline
def _crosses(book: Book, command: Record, side: int) -> bool:
    return reaches(ladder_of(book, command.symbol, 1 - side), command.price)


@inline
def _report(book: Book, command: Record, kind: ReportKind, venue_id: int) -> Record:
    """A report lies over a COMMAND too, so it starts as a copy of one. Its `remaining` and `filled`
    are then the command's `display` and `stop_price`, which are zero here."""
    report = report_in_room(book)
    copy_record(report, command)
    report.kind, report.reason, report.flags = kind, Reason.NONE, WHOLE_OUTCOME
    report.account, report.venue_id = command.account, venue_id
    return report


@inline
def _refuse_unknown(book: Book, command: Record) -> bool:
    _report(book, command, ReportKind.REJECTED, 0).reason = Reason.UNKNOWN_ORDER
    return True


@inline
def _is_allowed(book: Book, command: Record, slot: int, side: int) -> bool:
    if slot == NONE and at_open_order_limit(book, command, 1):
        return False
    terms = side, command.price, i64(command.quantity)
    return check_limits(book, command, slot, *terms, False) == Reason.NONE


@inline
def _set_open(book: Book, slot: int, remaining: int, counts: bool) -> None:
    if counts:
        set_remaining(book, slot, remaining)
    book.orders[slot].remaining = remaining


@inline
def _add(book: Book, command: Record, hashed: int, counts: bool) -> bool:
    state, side, quantity = book.state[0], i64(command.side), command.quantity
    if unlikely(side > Side.SELL or command.tif > TimeInForce.IOC) or not _has_sound_terms(command):
        return False
    if unlikely(book.holders[command.account, command.symbol] == NONE):
        return False
    bucket = probe(book, command, hashed)
    if unlikely(book.buckets[bucket] != NONE) or _crosses(book, command, side):
        return False
    is_checked = counts and book.accounts[command.account].is_checked
    if is_checked and not _is_allowed(book, command, NONE, side):
        return False
    venue_id = next_venue_id(book, command.symbol)
    if unlikely(state.writes_terms) and command.tif:
        write_terms(recast(report_in_room(book), TERMS), command, venue_id)
    accepted = _report(book, command, ReportKind.ACCEPTED, venue_id)
    accepted.remaining = quantity
    if command.tif == TimeInForce.IOC:
        accepted.flags = ReportFlag.OWN
        _report(book, command, ReportKind.CANCELED, venue_id).reason = Reason.UNFILLED
        return True
    slot = new_order(book, command, bucket)
    order = book.orders[slot]
    order.stp, order.venue_id, order.shown = book.accounts[command.account].stp, venue_id, quantity
    if is_checked:
        start_counting(book, slot)
    join_level(book, ladder_of(book, command.symbol, side), slot, command.price)
    announce_in_room(book, command, order, EventKind.ADD, i64(quantity))
    return True


@inline
def _cancel(book: Book, command: Record, hashed: int, counts: bool) -> bool:
    bucket = probe(book, command, hashed)
    if book.buckets[bucket] == NONE:
        return _refuse_unknown(book, command)
    slot = book.buckets[bucket]
    order = book.orders[slot]
    if unlikely(order.flags & ~COUNTED != 0):
        return False
    report = _report(book, command, ReportKind.CANCELED, order.venue_id)
    report.side, report.reason, report.price = order.side, Reason.REQUESTED, order.price
    report.quantity, report.filled = order.remaining, order.filled
    leave_level(book, ladder_of(book, command.symbol, order.side), order)
    announce_in_room(book, command, order, EventKind.DELETE, i64(order.shown))
    _set_open(book, slot, 0, counts)
    retire_order(book, bucket)
    return True


@inline
def _move(book: Book, command: Record, hashed: int, counts: bool) -> bool:
    if not _has_sound_terms(command):
        return False
    slot = book.buckets[probe(book, command, hashed)]
    if slot == NONE:
        return _refuse_unknown(book, command)
    order, quantity = book.orders[slot], command.quantity
    side = i64(order.side)
    keeps_place = (command.price == order.price) & (quantity <= order.remaining)
    is_special = order.flags & ~COUNTED | order.display
    if unlikely(is_special != 0) or keeps_place or _crosses(book, command, side):
        return False
    is_checked = counts and book.accounts[command.account].is_checked
    if is_checked and not _is_allowed(book, command, slot, side):
        return False
    ladder = ladder_of(book, command.symbol, side)
    leave_level(book, ladder, order)
    announce_in_room(book, command, order, EventKind.DELETE, i64(order.shown))
    renumber(book, slot)
    _set_open(book, slot, 0, counts)
    order.price, order.shown = command.price, quantity
    _set_open(book, slot, i64(quantity), counts)
    report = _report(book, command, ReportKind.MODIFIED, order.venue_id)
    report.side, report.remaining, report.filled = side, quantity, order.filled
    join_level(book, ladder, slot, command.price)
    announce_in_room(book, command, order, EventKind.ADD, i64(quantity))
    return True


@inline
def plain_room(book: Book) -> int:
    """For how many commands there is room in the book and its output. No more may be applied."""
    state = book.state[0]
    orders = min(state.capacity, state.index_limit) - state.live
    reports, events = len(book.reports) - state.reports, len(book.events) - state.events
    return i64(max(0, min(orders, reports // MOST_REPORTS, events // MOST_EVENTS)))


@inline
def apply_plain(book: Book, command: Record, hashed: int, counts: bool) -> bool:
    """`counts` is a constant, which is false only if no account has limits or cash."""
    if unlikely(not book.is_plain[command.symbol] or command.account >= len(book.accounts)):
        return False
    special = i64(command.refusal | command.flags | command.stp | command.display)
    special |= command.stop_price | book.instruments[command.symbol].phase
    if unlikely(special != 0):
        return False
    if counts:
        touch(book, command.symbol)
    if command.kind == Kind.NEW:
        return _add(book, command, hashed, counts)
    if command.kind == Kind.CANCEL:
        return _cancel(book, command, hashed, counts)
    return bool(command.kind == Kind.MODIFY) and _move(book, command, hashed, counts)
