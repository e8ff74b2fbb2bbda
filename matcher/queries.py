"""Reading a book without changing it."""

from typing import Annotated

import numpy as np

from exchange_protocol.codes import EventKind, Flag, Side, TimeInForce
from exchange_protocol.records import COMMAND, COUNT_ROW, DEPTH_ROW, ORDER_ROW, POSITION_ROW, TERMS
from matcher.book import NONE, PUBLIC_FLAGS, SPECIAL, Book
from matcher.extras import extra_of
from matcher.funds import committed, mark_of
from matcher.index import find_bucket
from matcher.ladder import ladder_of, next_level
from matcher.output import write_all_terms
from matcher.owners import holding_of
from matcher.queues import is_waiting
from ringbuf.jit import Array, Record, compiled, i64, inline
from ringbuf.memory import lazy_array
from ringbuf.native import clear_record, recast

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
def _describe(book: Book, slot: int, row: Record) -> None:
    order = book.orders[slot]
    clear_record(row)
    row.side, row.tif, row.flags, row.stp = (
        order.side,
        order.tif,
        order.flags & PUBLIC_FLAGS,
        order.stp,
    )
    row.account, row.symbol = order.account, order.symbol
    row.remaining, row.shown, row.display = order.remaining, order.shown, order.display
    row.client_order_id, row.venue_id = order.client_order_id, order.venue_id
    row.price, row.filled = order.price, order.filled
    row.stop_price = extra_of(book, slot).stop_price if is_waiting(order) else 0


@inline
def _list(book: Book, slot: int, rows: Array, count: int, with_terms: bool) -> int:
    """Add an order to `count` rows. With its terms that may take two, and they come first."""
    if with_terms and book.orders[slot].flags & SPECIAL:
        write_all_terms(book, slot, recast(rows[count], TERMS))
        count += 1
    _describe(book, slot, rows[count])
    if not with_terms and rows[count].tif > TimeInForce.FOK:
        rows[count].tif = TimeInForce.GTC
    return count + 1


@compiled
def write_all_orders(book: Book, rows: Annotated[Array, ORDER_ROW]) -> int:
    """In no order."""
    count = 0
    for slot in range(1, book.state[0].orders_used + 1):
        if book.orders[slot].remaining:
            _describe(book, slot, rows[count])
            count += 1
    return count


@compiled
def write_own_orders(
    book: Book,
    account: int,
    symbol: int,
    skip: int,
    most: int,
    with_terms: bool,
    rows: Annotated[Array, ORDER_ROW],
) -> int:
    """By symbol and venue id. `skip` applies within each symbol."""
    count = 0
    for each in range(max(symbol, 0), len(book.instruments) if symbol == ANY else symbol + 1):
        holding = holding_of(book, account, each)
        slot = holding.first if skip < holding.orders else NONE
        for _ in range(skip if slot != NONE else 0):
            slot = book.owner_links[slot].next
        while slot != NONE and most:
            count = _list(book, slot, rows, count, with_terms)
            slot, most = book.owner_links[slot].next, most - 1
    return count


@compiled
def write_order(
    book: Book, named: Annotated[Array, COMMAND], rows: Annotated[Array, ORDER_ROW]
) -> int:
    slot = book.buckets[find_bucket(book, named[0])]
    return 0 if slot == NONE else _list(book, slot, rows, 0, named[0].flags & Flag.EXTENDED != 0)


@compiled
def write_positions(
    book: Book, account: int, with_open: bool, rows: Annotated[Array, POSITION_ROW]
) -> int:
    """Where the account has traded, and if `with_open` where it has orders too."""
    count = 0
    for symbol in range(len(book.instruments)):
        holding = holding_of(book, account, symbol)
        if holding.volume or (with_open and holding.orders):
            row, count = rows[count], count + 1
            row.symbol, row.quantity, row.volume = symbol, holding.position, holding.volume
            row.last_price, row.mark = book.instruments[symbol].last_price, mark_of(book, symbol)
            row.committed[0], row.committed[1] = committed(book.accounts[account], holding)
            for word in range(2):
                row.cash[word], row.cost[word] = holding.cash[word], holding.cost[word]
                row.maker_fees[word] = holding.maker_fees[word]
                row.taker_fees[word] = holding.taker_fees[word]
    return count


def depth(book: Book, symbol: int, levels: int, time_ns: int = 0) -> Array:
    rows = np.empty(min(levels, int(book.state["levels_used"][0]) + 1), DEPTH_ROW)
    return rows[: write_depth(book, symbol, time_ns, rows)]


def orders(book: Book) -> Array:
    rows = lazy_array(ORDER_ROW, int(book.state["live"][0]), dense=True)
    return rows[: write_all_orders(book, rows)]


def own_orders(
    book: Book,
    account: int,
    symbol: int = ANY,
    skip: int = 0,
    most: int = 2**62,
    with_terms: bool = True,
) -> Array:
    held = (
        book.holdings["orders"][book.holders[account, symbol]]
        if symbol != ANY
        else book.open_orders[account]
    )
    most = min(int(held), most)
    rows = np.empty(most + min(most, int(book.state["extras_used"][0])), ORDER_ROW)
    return rows[: write_own_orders(book, account, symbol, skip, most, with_terms, rows)]


def order_counts(book: Book, account: int) -> Array:
    counts = book.holdings["orders"][book.holders[account]]
    rows = np.zeros(np.count_nonzero(counts), COUNT_ROW)
    rows["symbol"], rows["orders"] = np.flatnonzero(counts), counts[counts > 0]
    return rows


def order(book: Book, named: Array) -> Array:
    """The order that a one-command array names, if it is live."""
    rows = np.empty(2, ORDER_ROW)
    return rows[: write_order(book, named, rows)]


def positions(book: Book, account: int, with_open: bool = False) -> Array:
    rows = np.zeros(np.count_nonzero(book.holders[account]), POSITION_ROW)
    return rows[: write_positions(book, account, with_open, rows)]


def balance(book: Book, account: int, cash: int, margin: int, is_first: bool) -> Array:
    """The answer to BALANCE: the account's capital, which one shard counts, then its holdings."""
    rows = np.concatenate(
        [np.zeros(1, POSITION_ROW), positions(book, account, True)], dtype=POSITION_ROW
    )
    rows["quantity"][0], rows["volume"][0] = cash if is_first else min(cash, 0), margin
    return rows
