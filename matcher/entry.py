"""New orders and modifies that have passed their checks."""

from exchange_protocol.codes import (
    Flag,
    Instruction,
    Reason,
    ReportFlag,
    ReportKind,
    TimeInForce,
)
from matcher.book import COUNTED, NONE, SPECIAL, STOP_LOSS, TAKE_PROFIT, Book
from matcher.checks import (
    counted_for,
    first_stop_price,
    first_value,
    instructions_of,
    leg_of,
    new_terms,
    new_value,
)
from matcher.extras import add_extra, extra_of, is_trailing, partner_of, schedule_expiry
from matcher.index import find_bucket
from matcher.links import cancel_queued, filled_so_far, share_quantity
from matcher.matching import anchor_price, execute
from matcher.output import report_terms
from matcher.owners import ensure_holding
from matcher.placing import place, resize, withdraw
from matcher.queues import (
    count_open,
    is_held,
    is_seen,
    is_waiting,
    new_order,
    next_venue_id,
    renumber,
    set_remaining,
    start_counting,
)
from matcher.trailing import note_last_price
from ringbuf.jit import Record, i64, inline, outlined, u32
from ringbuf.native import unlikely


@inline
def _create(book: Book, command: Record, named: Record, bucket: int) -> int:
    slot = new_order(book, named, bucket)
    order = book.orders[slot]
    order.flags = named.flags & (Flag.MARKET | Flag.POST_ONLY)
    order.stp = command.stp if command.stp else book.accounts[command.account].stp
    order.filled, order.remaining = 0, command.quantity
    order.venue_id = next_venue_id(book, order.symbol)
    return slot


@outlined
def _add_terms(book: Book, command: Record, slot: int, stop_price: int, value: int) -> None:
    add_extra(book, slot)
    order, extra, given = book.orders[slot], extra_of(book, slot), instructions_of(book, command)
    extra.stop_price, extra.valued_at = stop_price, value
    order.flags |= ReportFlag.WAITING.value if stop_price else 0
    if given.flags & Instruction.REDUCE_ONLY:
        order.flags |= ReportFlag.REDUCE_ONLY
        extra.flags, extra.valued_at = Instruction.REDUCE_ONLY, 0
        book.watches[order.symbol].reduce_only += 1
    if order.tif == TimeInForce.GTD:
        extra.expire_ns = given.expire_ns
        schedule_expiry(book, slot)


@inline
def _pair(book: Book, one: int, other: int) -> None:
    extra_of(book, one).partner, extra_of(book, other).partner = other, one


@outlined
def _add_leg(book: Book, command: Record, parent: int, role: int) -> None:
    leg, is_pair = leg_of(book, command, role), extra_of(book, parent).flags & Instruction.OCO
    leg.side, leg.tif = (i64(command.side), command.tif) if is_pair else (1 - command.side, leg.tif)
    leg.flags, leg.display = 0 if leg.price else Flag.MARKET.value, 0
    slot = _create(book, command, leg, find_bucket(book, leg))
    _add_terms(book, command, slot, leg.stop_price, leg.price if leg.price else leg.stop_price)
    extra, first = extra_of(book, slot), u32(extra_of(book, parent).exit)
    extra.role, extra.parent_id = role, command.client_order_id
    if is_pair:
        _pair(book, parent, slot)
    else:
        book.orders[slot].flags |= ReportFlag.HELD
        extra.entry = parent
        if first == NONE:
            extra_of(book, parent).exit = slot
        else:
            _pair(book, first, slot)
    report_terms(book, command, slot, ReportKind.ACCEPTED)
    run(book, command, slot)


@outlined
def run(book: Book, command: Record, slot: int) -> None:
    """Let an order that is in no queue trade if it may, or else wait."""
    order = book.orders[slot]
    if is_seen(order):
        execute(book, command, slot)
        return
    place(book, command, slot)
    if is_waiting(order) and not is_held(order):
        note_last_price(book, order.symbol)


@inline
def accept(book: Book, command: Record, bucket: int) -> None:
    ensure_holding(book, command)
    slot = _create(book, command, command, bucket)
    if unlikely(
        command.flags & Flag.EXTENDED or command.stop_price or command.tif > TimeInForce.FOK
    ):
        _add_terms(book, command, slot, first_stop_price(book, command), first_value(book, command))
        extra, given = extra_of(book, slot), instructions_of(book, command)
        extra.flags, extra.trail, extra.trail_ppm = given.flags, given.trail, given.trail_ppm
        extra.mark = anchor_price(book.instruments[command.symbol])
    start_counting(book, slot)
    report_terms(book, command, slot, ReportKind.ACCEPTED)
    for role in (TAKE_PROFIT, STOP_LOSS):
        if unlikely(leg_of(book, command, role).kind != 0):
            _add_leg(book, command, slot, role)
    run(book, command, slot)


@inline
def set_value(book: Book, slot: int, price: int, value: int) -> None:
    """Change an order's price, and that at which it uses buying power."""
    order = book.orders[slot]
    counted = i64(order.remaining) if order.flags & COUNTED else 0
    if counted:
        count_open(book, slot, -counted)
    order.price = price
    if order.flags & SPECIAL and not order.flags & ReportFlag.REDUCE_ONLY:
        extra_of(book, slot).valued_at = value
    if counted:
        count_open(book, slot, counted)


@inline
def _follow_quantity(book: Book, command: Record, slot: int) -> None:
    order, first = book.orders[slot], u32(extra_of(book, slot).exit)
    share_quantity(book, command, slot)
    total = filled_so_far(order, i64(order.remaining))
    for leg in (first, partner_of(book, first)):
        if leg != NONE and book.orders[leg].remaining != total:
            resize(book, command, leg, total)


@inline
def modify(book: Book, command: Record, slot: int) -> None:
    order, extra, given = book.orders[slot], extra_of(book, slot), instructions_of(book, command)
    price, stop, quantity = new_terms(book, command, slot)
    if unlikely(quantity <= 0):
        cancel_queued(book, command, slot, Reason.REQUESTED)
        return
    is_moved = price != order.price or stop != extra.stop_price or is_trailing(given)
    if not is_moved and quantity <= order.remaining:
        resize(book, command, slot, quantity)
        _follow_quantity(book, command, slot)
        return
    withdraw(book, command, slot)
    value, counted = new_value(book, slot, price, stop), counted_for(book, slot)
    set_value(book, slot, price, value if counted == slot else price if price else stop)
    if unlikely(order.flags & SPECIAL != 0):
        if counted != slot:
            set_value(book, counted, book.orders[counted].price, value)
        extra.stop_price = stop
        if is_trailing(given):
            extra.trail, extra.trail_ppm = given.trail, given.trail_ppm
    set_remaining(book, slot, quantity)
    renumber(book, slot)
    report_terms(book, command, slot, ReportKind.MODIFIED)
    _follow_quantity(book, command, slot)
    run(book, command, slot)
