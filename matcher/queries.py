"""Reading a book without changing it."""

from typing import Annotated

import numpy as np

from exchange_protocol.codes import EventKind, Side
from exchange_protocol.records import COMMAND, COUNT_ROW, DEPTH_ROW, ORDER_ROW, POSITION_ROW
from matcher.book import NONE, Book
from matcher.index import find_bucket
from matcher.ladder import ladder_of, next_level
from matcher.owners import holding_of
from matcher.queues import is_waiting
from ringbuf.jit import Array, Record, compiled, i64, inline
from ringbuf.memory import lazy_array
from ringbuf.native import clear_record

ANY = -1


@inline
def best_price(book: Book, symbol: int, side: int) -> int:
    """In ticks, or 0 if the side is empty."""
    return i64(book.levels[ladder_of(book, symbol, side).best].price)


@compiled
def best_prices(book: Book, symbol: int) -> tuple[int, int]:
    return best_price(book, symbol, Side.BUY.value), best_price(book, symbol, Side.SELL.value)


@compiled
def write_depth(book: Book, symbol: int, time_ns: int, rows: Annotated[Array, DEPTH_ROW]) -> int:
    """Fill `rows` with the best levels, a bid and an ask to a row. An empty book takes one."""
    bids, asks = ladder_of(book, symbol, Side.BUY.value), ladder_of(book, symbol, Side.SELL.value)
    bid, ask = bids.best, asks.best
    for rank in range(len(rows)):
        row = rows[rank]
        row.kind = EventKind.DEPTH
        row.symbol = symbol
        row.rank = rank
        row.sequence = book.instruments[symbol].order_events
        row.time_ns = time_ns
        level = book.levels[bid]
        row.bid_price, row.bid_quantity, row.bid_orders = level.price, level.shown, level.orders
        level = book.levels[ask]
        row.ask_price, row.ask_quantity, row.ask_orders = level.price, level.shown, level.orders
        bid, ask = next_level(book, bids, bid), next_level(book, asks, ask)
        row.last = rank == len(rows) - 1 or (bid == NONE and ask == NONE)
        if row.last:
            return rank + 1
    return 0


@inline
def _describe(book: Book, order: Record, row: Record) -> None:
    clear_record(row)
    row.side, row.tif, row.flags, row.stp = order.side, order.tif, order.flags, order.stp
    row.account, row.symbol = order.account, order.symbol
    row.remaining, row.shown, row.display = order.remaining, order.shown, order.display
    row.client_order_id, row.venue_id = order.client_order_id, order.venue_id
    row.price, row.filled = order.price, order.filled
    row.stop_price = book.levels[order.level].price if is_waiting(order) else 0


@compiled
def write_all_orders(book: Book, rows: Annotated[Array, ORDER_ROW]) -> int:
    """In no order."""
    count = 0
    for slot in range(1, book.state[0].orders_used + 1):
        if book.orders[slot].remaining:
            _describe(book, book.orders[slot], rows[count])
            count += 1
    return count


@compiled
def write_own_orders(
    book: Book, account: int, symbol: int, skip: int, rows: Annotated[Array, ORDER_ROW]
) -> int:
    """By symbol and venue id, as many as fit. `skip` applies within each symbol."""
    count = 0
    for each in range(max(symbol, 0), len(book.instruments) if symbol == ANY else symbol + 1):
        holding = holding_of(book, account, each)
        slot = holding.first if skip < holding.orders else NONE
        for _ in range(skip if slot != NONE else 0):
            slot = book.owner_links[slot].next
        while slot != NONE and count < len(rows):
            _describe(book, book.orders[slot], rows[count])
            slot, count = book.owner_links[slot].next, count + 1
    return count


@compiled
def write_order(
    book: Book, named: Annotated[Array, COMMAND], rows: Annotated[Array, ORDER_ROW]
) -> int:
    slot = book.buckets[find_bucket(book, named[0])]
    _describe(book, book.orders[slot], rows[0])
    return 0 if slot == NONE else 1


def depth(book: Book, symbol: int, levels: int, time_ns: int = 0) -> Array:
    rows = np.empty(min(levels, int(book.state["levels_used"][0]) + 1), DEPTH_ROW)
    return rows[: write_depth(book, symbol, time_ns, rows)]


def orders(book: Book) -> Array:
    rows = lazy_array(ORDER_ROW, int(book.state["live"][0]), dense=True)
    return rows[: write_all_orders(book, rows)]


def own_orders(
    book: Book, account: int, symbol: int = ANY, skip: int = 0, most: int = 2**62
) -> Array:
    held = (
        book.holdings["orders"][book.holders[account, symbol]]
        if symbol != ANY
        else book.open_orders[account]
    )
    rows = np.empty(min(int(held), most), ORDER_ROW)
    return rows[: write_own_orders(book, account, symbol, skip, rows)]


def order_counts(book: Book, account: int) -> Array:
    counts = book.holdings["orders"][book.holders[account]]
    rows = np.zeros(np.count_nonzero(counts), COUNT_ROW)
    rows["symbol"], rows["orders"] = np.flatnonzero(counts), counts[counts > 0]
    return rows


def order(book: Book, named: Array) -> Array:
    """The order that a one-command array names, if it is live."""
    rows = np.empty(1, ORDER_ROW)
    return rows[: write_order(book, named, rows)]


def positions(book: Book, account: int) -> Array:
    slots = book.holders[account]
    traded = np.flatnonzero(book.holdings["volume"][slots])
    holdings, rows = book.holdings.take(slots[traded]), np.zeros(len(traded), POSITION_ROW)
    rows["symbol"], rows["quantity"] = traded, holdings["position"]
    rows["last_price"] = book.instruments["last_price"][traded]
    for name in ("volume", "cash", "cost", "maker_fees", "taker_fees"):
        rows[name] = holdings[name]
    return rows
