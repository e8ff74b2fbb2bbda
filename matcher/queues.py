"""The pool of orders, and the queue of orders at each level."""

from exchange_protocol.codes import ReportFlag
from matcher.book import NONE, STOPS, Book
from matcher.index import empty_bucket
from matcher.ladder import ladder_of, level_for, next_level, remove_level
from ringbuf.jit import Record, i64, inline, u32
from ringbuf.native import choose, unlikely


@inline
def new_order(book: Book, named: Record, bucket: int) -> int:
    """Take a slot for the order that `named` names, and index it in its empty `bucket`."""
    state = book.state[0]
    slot = state.free_order
    if slot != NONE:
        state.free_order = book.orders[slot].next
    else:
        state.orders_used += 1
        slot = state.orders_used
    state.live += 1
    book.open_orders[named.account] += 1
    book.buckets[bucket] = slot
    order = book.orders[slot]
    order.client_order_id = named.client_order_id
    order.account = named.account
    order.symbol = named.symbol
    order.side = named.side
    order.tif = named.tif
    order.price = named.price
    order.display = named.display
    return u32(slot)


@inline
def retire_order(book: Book, bucket: int) -> None:
    """Forget an order that is in no queue and has nothing remaining."""
    state, slot = book.state[0], book.buckets[bucket]
    order = book.orders[slot]
    empty_bucket(book, bucket)
    order.next = state.free_order
    state.free_order = slot
    state.live -= 1
    book.open_orders[order.account] -= 1


@inline
def set_remaining(book: Book, order: Record, remaining: int) -> None:
    if unlikely(book.state[0].tracks_open):
        holding = book.holdings[order.account, order.symbol]
        holding.open[order.side] += remaining - i64(order.remaining)
    order.remaining = remaining


@inline
def next_venue_id(book: Book, symbol: int) -> int:
    instrument = book.instruments[symbol]
    instrument.last_order_id += 1
    return i64(instrument.last_order_id)


@inline
def renumber(book: Book, order: Record) -> None:
    """Give an order the next public id. It takes one whenever it loses its priority."""
    order.venue_id = next_venue_id(book, order.symbol)


@inline
def is_waiting(order: Record) -> bool:
    return bool(order.flags & ReportFlag.WAITING != 0)


@inline
def home_ladder(book: Book, order: Record) -> Record:
    return ladder_of(book, order.symbol, order.side + (STOPS if is_waiting(order) else 0))


@inline
def slice_of(order: Record) -> int:
    """How much an order shows when it joins a queue."""
    return u32(min(order.display, order.remaining) if order.display else order.remaining)


@inline
def append(book: Book, level: Record, slot: int) -> None:
    order, last = book.orders[slot], level.last
    order.next = NONE
    order.previous = last
    # Writing to slot 0 is harmless, and cheaper than a branch that cannot be predicted.
    book.orders[last].next = slot
    level.first = choose(last == NONE, slot, level.first)
    level.last = slot
    level.orders += 1
    level.shown += order.shown


@inline
def unlink(book: Book, level: Record, order: Record) -> None:
    before, after = order.previous, order.next
    book.orders[before].next = after
    book.orders[after].previous = before
    level.first = choose(before == NONE, after, level.first)
    level.last = choose(after == NONE, before, level.last)
    level.orders -= 1
    level.shown -= order.shown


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


@inline
def enqueue(book: Book, slot: int, price: int) -> None:
    """Put an order at the back of the queue at `price`, which for a waiting stop is its stop."""
    join_level(book, home_ladder(book, book.orders[slot]), slot, price)


@inline
def dequeue(book: Book, order: Record) -> None:
    leave_level(book, home_ladder(book, order), order)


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
def open_at(book: Book, level: Record) -> int:
    """All that a level could trade, reserves included."""
    total, slot = 0, level.first
    while slot != NONE:
        total += book.orders[slot].remaining
        slot = book.orders[slot].next
    return total
