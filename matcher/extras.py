"""The pool of what few orders need, and among those the heap of the ones that expire."""

from matcher.book import NEVER, NONE, SPECIAL, Book
from ringbuf.jit import Record, i64, inline, outlined, u32
from ringbuf.native import clear_record


@inline
def extra_of(book: Book, slot: int) -> Record:
    """Slot 0, which is empty and must stay so, if the order has none."""
    return book.extras[book.extra_slots[slot] if book.orders[slot].flags & SPECIAL else NONE]


@inline
def partner_of(book: Book, slot: int) -> int:
    return u32(extra_of(book, slot).partner)


@inline
def is_trailing(extra: Record) -> bool:
    return bool(extra.trail != 0 or extra.trail_ppm != 0)


@outlined
def add_extra(book: Book, slot: int) -> None:
    state, order = book.state[0], book.orders[slot]
    at = state.free_extra
    if at != NONE:
        state.free_extra = book.extras[at].partner
    else:
        state.extras_used += 1
        at = state.extras_used
    extra = book.extras[at]
    clear_record(extra)
    extra.order, extra.symbol, extra.first_id = slot, order.symbol, order.venue_id
    book.extra_slots[slot] = at
    order.flags |= SPECIAL


@inline
def drop_extra(book: Book, slot: int) -> None:
    state, extra = book.state[0], extra_of(book, slot)
    if extra.heap_at:
        state.expiries -= 1
        if extra.heap_at <= state.expiries:
            _sift(book, book.expiries[state.expiries + 1], i64(extra.heap_at))
    extra.order, extra.partner = NONE, state.free_extra
    state.free_extra = book.extra_slots[slot]


@inline
def _expires_first(book: Book, one: int, other: int) -> bool:
    left, right = book.extras[one], book.extras[other]
    return bool((left.expire_ns, left.first_id) < (right.expire_ns, right.first_id))


@inline
def _put(book: Book, extra: int, at: int) -> None:
    book.expiries[at], book.extras[extra].heap_at = extra, at


@outlined
def _sift(book: Book, extra: int, at: int) -> None:
    """Put an extra in the heap, from the hole `at`."""
    heap, size = book.expiries, book.state[0].expiries
    while at > 1 and _expires_first(book, extra, heap[at // 2]):
        _put(book, heap[at // 2], at)
        at //= 2
    while 2 * at <= size:
        child = 2 * at
        if child < size and _expires_first(book, heap[child + 1], heap[child]):
            child += 1
        if not _expires_first(book, heap[child], extra):
            break
        _put(book, heap[child], at)
        at = child
    _put(book, extra, at)


@inline
def schedule_expiry(book: Book, slot: int) -> None:
    book.state[0].expiries += 1
    _sift(book, book.extra_slots[slot], book.state[0].expiries)


@inline
def next_expiry(book: Book) -> int:
    return i64(book.extras[book.expiries[1]].expire_ns if book.state[0].expiries else NEVER)
