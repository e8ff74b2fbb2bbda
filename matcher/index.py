"""Finds a live order by account, symbol and client order id.

Open addressing with linear probing. A bucket holds an order's slot, and the order holds the key.
The table is sized to the live orders, not to the capacity, so that it stays in the cache.
"""

from matcher.book import INDEX_SPARSITY, LARGE_INDEX, NONE, SMALL_INDEX_SPARSITY, Book
from ringbuf.jit import Record, i64, inline, outlined, u64

GOLDEN = u64(0x9E3779B97F4A7C15)
ACCOUNT_STEP, SYMBOL_STEP = u64(0x6659FD93), u64(0x7F4A7C15)
ONE = u64(1)


@inline
def hash_of(named: Record) -> int:
    """Of the name of an order, or of the order that a command names."""
    owner = u64(named.account) * ACCOUNT_STEP + u64(named.symbol) * SYMBOL_STEP
    # The golden ratio spreads consecutive ids best, but crowds those in steps such as 2^16.
    # The fold leaves the first as they are, as a set, and scatters the others.
    folded = named.client_order_id ^ named.client_order_id >> u64(7)
    return u64((folded + owner) * GOLDEN)


@inline
def home_bucket(book: Book, hashed: int) -> int:
    """Where the search for a name begins."""
    return u64(hashed >> book.state[0].index_shift)


@inline
def find_bucket(book: Book, named: Record) -> int:
    """The bucket that holds the named order, or else the empty one where it belongs."""
    return probe(book, named, hash_of(named))


@inline
def probe(book: Book, named: Record, hashed: int) -> int:
    """The same, given the name's hash."""
    bucket = home_bucket(book, hashed)
    while book.buckets[bucket] != NONE:
        order = book.orders[book.buckets[bucket]]
        if (
            order.client_order_id == named.client_order_id
            and order.account == named.account
            and order.symbol == named.symbol
        ):
            break
        bucket = (bucket + ONE) & book.state[0].index_mask
    return bucket


@inline
def empty_bucket(book: Book, hole: int) -> None:
    """Remove an entry, and move back those that had probed past it."""
    mask = book.state[0].index_mask
    bucket = (hole + ONE) & mask
    while book.buckets[bucket] != NONE:
        home = home_bucket(book, hash_of(book.orders[book.buckets[bucket]]))
        if (bucket - home) & mask >= (bucket - hole) & mask:
            book.buckets[hole] = book.buckets[bucket]
            hole = bucket
        bucket = (bucket + ONE) & mask
    book.buckets[hole] = NONE


@outlined
def grow_index(book: Book) -> None:
    state = book.state[0]
    book.buckets[: i64(state.index_mask) + 1] = NONE
    state.index_shift -= ONE
    state.index_mask = state.index_mask << ONE | ONE
    size = i64(state.index_mask) + 1
    state.index_limit = size // (SMALL_INDEX_SPARSITY if size < LARGE_INDEX else INDEX_SPARSITY)
    for slot in range(1, state.orders_used + 1):
        if book.orders[slot].remaining:
            book.buckets[find_bucket(book, book.orders[slot])] = slot
