"""Making a book, and the room in its pools.

Where address space is free, every pool is reserved at its limit and takes memory only as it is
used. Under `ulimit -v` they start small instead, and are copied to larger ones between batches.
"""

import contextlib
import resource

import numpy as np

from exchange_protocol.codes import MAX_PRICE, MAX_REFILLS, NO_ACCOUNT, Role
from exchange_protocol.records import COMMAND, EVENT, REPORT, SHARE
from matcher import book as layout
from matcher.book import INDEX_SPARSITY, LADDERS, SMALLEST_INDEX_BITS, TRIE_LEVELS, Book
from ringbuf.jit import Array
from ringbuf.memory import lazy_array

RULES_VERSION = 2
HEADROOM = 64 * 2**20  # bytes that growing leaves for Python, besides those for a snapshot
_POOLS = {
    "orders": layout.ORDER,
    "owner_links": layout.OWNER_LINK,
    "siblings": np.dtype("u4"),
    "extra_slots": np.dtype("u4"),
    "extras": layout.EXTRA,
    "expiries": np.dtype("u4"),
    "levels": layout.LEVEL,
    "details": layout.LEVEL_DETAIL,
    "nodes": layout.NODE,
    "buckets": np.dtype("u4"),
    "holdings": layout.HOLDING,
}
_SPARSE = {"siblings", "details", "extra_slots", "extras", "expiries"}


def _rows_for(book: Book, commands: int) -> dict[str, int]:
    """How long each pool must be, for any `commands` more to fit."""
    state, commands = book.state[0], commands + len(Role)  # legs may have come already
    # Slot 0, and one for an incoming order that meets a full book.
    slots = min(int(state["live"]) + commands, int(state["capacity"])) + 2
    new_nodes = (commands + int(state["waiting"])) * 2 * TRIE_LEVELS
    return dict.fromkeys(_POOLS, slots) | {
        "nodes": min(
            int(state["nodes_used"]) + new_nodes, (slots + len(book.ladders)) * TRIE_LEVELS
        )
        + 1,
        "buckets": max(layout.LARGE_INDEX, 1 << (slots * INDEX_SPARSITY).bit_length()),
        "holdings": min(int(state["holdings_used"]) + commands, book.holders.size) + 1,
    }


def _pool(name: str, rows: int) -> Array:
    return lazy_array(_POOLS[name], rows, dense=name not in _SPARSE)


def make_room(book: Book, commands: int) -> None:
    """Raises OSError if the memory is not to be had. The book is then whole, as it was."""
    limits = _rows_for(book, 2**31)
    for name, rows in _rows_for(book, commands).items():
        old = getattr(book, name)
        if rows > len(old):
            headroom = lazy_array(np.uint8, HEADROOM + 2 * book.orders.nbytes)
            new = _pool(name, min(max(rows, len(old) * 3 // 2), limits[name]))
            new[: len(old)].view(np.uint8)[:] = old.view(np.uint8)
            setattr(book, name, new)
            del headroom


def create_book(capacity: int, instruments: Array, accounts: Array, limits: Array) -> Book:
    book = Book(
        **{name: np.zeros(1, record) for name, record in _POOLS.items()},
        state=np.zeros(1, layout.STATE),
        ladders=np.zeros(len(instruments) * LADDERS, layout.LADDER),
        instruments=instruments.copy(),
        prefixes=np.zeros(layout.BLANK + 1, COMMAND),
        tick=np.zeros(1, COMMAND),
        limit_order=np.zeros(1, COMMAND),
        watches=np.zeros(len(instruments), layout.WATCH),
        stale=np.zeros(len(instruments), np.uint16),
        shares=np.zeros(len(accounts), SHARE),
        hashes=np.zeros(layout.HASHES, np.uint64),
        is_plain=np.zeros(2**16, np.bool_),
        accounts=accounts.copy(),
        open_orders=np.zeros(len(accounts), np.int64),
        limits=limits.copy(),
        holders=lazy_array(np.uint32, len(accounts), len(instruments)),
        first_holders=np.zeros(len(instruments), np.uint32),
        heartbeat=np.zeros(1, np.int64),
        reports=lazy_array(REPORT, layout.OUTPUT_RECORDS),
        events=lazy_array(EVENT, layout.OUTPUT_RECORDS),
    )
    book.ladders["best_key"] = layout.NO_KEY
    # Bids and sell stops are served from the highest price down, so their keys are complements.
    book.ladders["flip"] = [MAX_PRICE, 0, 0, MAX_PRICE, 0, 0, 0, 0] * len(instruments)
    state = book.state[0]
    state["capacity"], state["most_refills"], state["grows"] = capacity, MAX_REFILLS, True
    state["index_shift"] = 64 - SMALLEST_INDEX_BITS
    state["index_mask"] = (1 << SMALLEST_INDEX_BITS) - 1
    state["index_limit"] = (1 << SMALLEST_INDEX_BITS) // layout.SMALL_INDEX_SPARSITY
    state["version"] = RULES_VERSION
    book.tick["account"] = NO_ACCOUNT
    has_limits = limits.view("i8").max(axis=1)[accounts["limits"]] | accounts["max_open_orders"] > 0
    book.accounts["is_checked"] = has_limits | accounts["has_cash"] | accounts["long_only"]
    state["has_checks"] = book.accounts["is_checked"].any()
    book.is_plain[: len(instruments)] = (instruments["lot"] == 1) & (instruments["band_ppm"] == 0)
    if resource.getrlimit(resource.RLIMIT_AS)[0] == resource.RLIM_INFINITY:
        with contextlib.suppress(OSError):  # the system may not overcommit
            pools = {name: _pool(name, rows) for name, rows in _rows_for(book, 2**31).items()}
            for name, pool in pools.items():
                setattr(book, name, pool)
            state["grows"] = False
    make_room(book, 0)
    return book
