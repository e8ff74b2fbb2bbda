"""The pool of orders, and the queue of orders at each level."""

from exchange_protocol.codes import ReportFlag, TimeInForce
from matcher.book import COUNTED, NONE, SPECIAL, STOPS, Book
from matcher.extras import extra_of
from matcher.funds import watch_funds
from matcher.index import empty_bucket
from matcher.ladder import ladder_of, level_for, next_level, remove_level
from matcher.owners import disown, holding_of, own
from matcher.wide import add_product
from ringbuf.jit import Record, i64, inline, outlined, u32
from ringbuf.native import choose, copy_record, unlikely


@inline
def new_order(book: Book, named: Record, bucket: int) -> int:
    """Take a slot for a copy of the command `named`, and index it in its empty `bucket`.

    Its account must have a holding in the symbol.
    """
    state = book.state[0]
    slot = state.free_order
    if slot != NONE:
        state.free_order = book.orders[slot].next
    else:
        state.orders_used += 1
        slot = state.orders_used
    account, holding = named.account, holding_of(book, named.account, named.symbol)
    state.live += 1
    book.open_orders[account] += 1
    book.buckets[bucket] = slot
    own(book, holding, slot)
    order = book.orders[slot]
    copy_record(order, named)
    order.account = account
    return u32(slot)


@inline
def retire_order(book: Book, bucket: int) -> None:
    """Forget an order that is in no queue and has nothing remaining."""
    state, slot = book.state[0], book.buckets[bucket]
    order = book.orders[slot]
    empty_bucket(book, bucket)
    disown(book, holding_of(book, order.account, order.symbol), slot)
    order.next = state.free_order
    state.free_order = slot
    state.live -= 1
    book.open_orders[order.account] -= 1


@inline
def valued_at(book: Book, slot: int) -> int:
    order = book.orders[slot]
    return i64(extra_of(book, slot).valued_at if order.flags & SPECIAL else order.price)


@inline
def count_open(book: Book, slot: int, quantity: int) -> None:
    order = book.orders[slot]
    holding = holding_of(book, order.account, order.symbol)
    holding.open[order.side] += quantity
    add_product(holding.open_value[order.side], valued_at(book, slot), quantity)


@inline
def set_remaining(book: Book, slot: int, remaining: int) -> None:
    order = book.orders[slot]
    if unlikely(order.flags & COUNTED != 0):
        count_open(book, slot, remaining - i64(order.remaining))
    order.remaining = remaining


@inline
def start_counting(book: Book, slot: int) -> None:
    order = book.orders[slot]
    if book.accounts[order.account].is_checked and not order.flags & COUNTED:
        order.flags |= COUNTED
        count_open(book, slot, i64(order.remaining))
        if book.accounts[order.account].has_cash and not book.watches[order.symbol].has_funds:
            watch_funds(book, order.symbol)


@inline
def next_venue_id(book: Book, symbol: int) -> int:
    instrument = book.instruments[symbol]
    instrument.last_order_id += 1
    return i64(instrument.last_order_id)


@inline
def renumber(book: Book, slot: int) -> None:
    """Give an order the next public id. It takes one whenever it loses its priority."""
    order = book.orders[slot]
    order.venue_id = next_venue_id(book, order.symbol)
    holding = holding_of(book, order.account, order.symbol)
    disown(book, holding, slot)
    own(book, holding, slot)


@inline
def is_waiting(order: Record) -> bool:
    return bool(order.flags & ReportFlag.WAITING != 0)


@inline
def is_held(order: Record) -> bool:
    return bool(order.flags & ReportFlag.HELD != 0)


@inline
def is_seen(order: Record) -> bool:
    """Whether the feed shows a queued order."""
    return bool(
        not order.flags & (ReportFlag.WAITING | ReportFlag.HELD) and order.tif < TimeInForce.OPG
    )


@inline
def slice_of(order: Record) -> int:
    """How much an order shows when it joins a queue."""
    return u32(min(order.display, order.remaining) if order.display else order.remaining)


@inline
def _count_rare(book: Book, order: Record, sign: int) -> None:
    detail = book.details[order.level]
    detail.hidden += sign * (i64(order.remaining) - i64(order.shown)) if order.display else 0
    detail.day_orders += sign if order.tif == TimeInForce.DAY else 0


@inline
def count_at_level(book: Book, level: Record, order: Record, sign: int) -> None:
    """Add an order to its level's totals, or with a `sign` of -1 take it away."""
    level.orders += sign
    level.shown += sign * order.shown
    if unlikely(order.display != 0 or order.tif == TimeInForce.DAY):
        _count_rare(book, order, sign)


@inline
def append(book: Book, level: Record, slot: int) -> None:
    order, last = book.orders[slot], level.last
    order.next = NONE
    order.previous = last
    # Writing to slot 0 is harmless, and cheaper than a branch that cannot be predicted.
    book.orders[last].next = slot
    level.first = choose(last == NONE, slot, level.first)
    level.last = slot
    count_at_level(book, level, order, 1)


@inline
def unlink(book: Book, level: Record, order: Record) -> None:
    before, after = order.previous, order.next
    book.orders[before].next = after
    book.orders[after].previous = before
    level.first = choose(before == NONE, after, level.first)
    level.last = choose(after == NONE, before, level.last)
    count_at_level(book, level, order, -1)


@inline
def join_level(book: Book, ladder: Record, slot: int, price: int) -> None:
    level = level_for(book, ladder, price)
    book.orders[slot].level = level
    append(book, book.levels[level], slot)


@inline
def leave_level(book: Book, ladder: Record, order: Record) -> None:
    slot = order.level
    level = book.levels[slot]
    unlink(book, level, order)
    if level.orders == 0:
        remove_level(book, ladder, slot)


@outlined
def enqueue(book: Book, slot: int, which: int, price: int) -> None:
    """Put an order at the back of the queue at `price`, in one of its symbol's ladders."""
    order = book.orders[slot]
    if order.flags & SPECIAL:
        extra_of(book, slot).ladder = which
        book.state[0].waiting += which >= STOPS
    join_level(book, ladder_of(book, order.symbol, which), slot, price)


@inline
def dequeue(book: Book, slot: int) -> None:
    order = book.orders[slot]
    which = i64(extra_of(book, slot).ladder if order.flags & SPECIAL else order.side)
    book.state[0].waiting -= which >= STOPS
    leave_level(book, ladder_of(book, order.symbol, which), order)


@inline
def first_order(book: Book, ladder: Record) -> int:
    """The order with the highest priority, or NONE."""
    return u32(book.levels[ladder.best].first)


@inline
def next_order(book: Book, ladder: Record, order: Record) -> int:
    """The order that follows in priority, at this level or the next, or NONE."""
    if order.next != NONE:
        return u32(order.next)
    return u32(book.levels[next_level(book, ladder, order.level)].first)


@inline
def open_at(book: Book, level: int) -> int:
    """All that the level in this slot could trade, reserves included."""
    return i64(book.levels[level].shown + book.details[level].hidden)
