"""A shard's whole state as plain arrays, with no slots or links: enough to rebuild its books."""

from typing import Annotated, NamedTuple

import numpy as np

from exchange_protocol.codes import (
    MAX_PRICE,
    MAX_REFILLS,
    MAX_SYMBOLS,
    NO_ACCOUNT,
    PARTS,
    Phase,
    ReportFlag,
    SelfTrade,
    TimeInForce,
)
from exchange_protocol.errors import StorageError
from exchange_protocol.records import ORDER_ROW
from matcher import queries
from matcher.accounts import MAX_VOLUME
from matcher.book import HOLDING, NONE, Book
from matcher.engine import STEP
from matcher.index import find_bucket, grow_index
from matcher.owners import ensure_holding
from matcher.pools import create_book, make_room
from matcher.queues import enqueue, is_waiting, new_order, set_remaining
from ringbuf.jit import Array, compiled, i64

_DERIVED = ["first", "last", "orders", "next_holder", "open"]  # a holding's, from its orders


class Snapshot(NamedTuple):
    """`reports` counts those that the shard had made, and `time_ns` is its latest command's."""

    instruments: Array
    accounts: Array
    limits: Array
    holdings: Array
    orders: Array  # of ORDER_ROW, in any order: a queue's order is that of its venue ids
    capacity: int
    reports: int = 0
    time_ns: int = 0
    most_refills: int = MAX_REFILLS


def take_snapshot(book: Book, reports: int = 0) -> Snapshot:
    state = book.state[0]
    holdings = book.holdings[: state["holdings_used"] + 1]
    holdings = holdings.compress(holdings["volume"] != 0)
    for name in _DERIVED:
        holdings[name] = 0
    capacity, *rest = state[["capacity", "time_ns", "most_refills"]].item()
    tables = book.instruments.copy(), book.accounts, book.limits
    return Snapshot(*tables, holdings, queries.orders(book), capacity, reports, *rest)


def restore(snapshot: Snapshot) -> Book:
    _check(snapshot)
    held, orders = snapshot.holdings, snapshot.orders
    book = create_book(snapshot.capacity, *snapshot[:3])
    book.state["time_ns"], book.state["most_refills"] = snapshot.time_ns, snapshot.most_refills
    for rows, put in (
        (held, put_holdings_back),
        (orders.take(np.argsort(orders["venue_id"])), put_back),
    ):
        for start in range(0, len(rows), STEP):
            make_room(book, STEP)
            if not put(book, rows[start : start + STEP]):
                raise StorageError("the snapshot holds one order or position twice")
    for name in set(HOLDING.names or ()) - set(_DERIVED):
        book.holdings[name][1 : len(held) + 1] = held[name]
    for symbol in held["symbol"][held["volume"] >= MAX_VOLUME]:
        book.state["checks_limits"], book.is_plain[symbol] = True, False
    return book


@compiled
def put_holdings_back(book: Book, rows: Annotated[Array, HOLDING]) -> bool:
    for index in range(len(rows)):
        if book.holders[rows[index].account, rows[index].symbol] != NONE:
            return False
        ensure_holding(book, rows[index])
    return True


@compiled
def put_back(book: Book, rows: Annotated[Array, ORDER_ROW]) -> bool:
    for index in range(len(rows)):
        row = rows[index]
        bucket = find_bucket(book, row)
        if book.buckets[bucket] != NONE:
            return False
        ensure_holding(book, row)
        slot = new_order(book, row, bucket)
        order = book.orders[slot]
        order.flags, order.stp, order.shown = row.flags, row.stp, row.shown
        order.filled, order.venue_id = row.filled, row.venue_id
        set_remaining(book, order, i64(row.remaining))
        enqueue(book, slot, row.stop_price if is_waiting(order) else row.price)
        if book.state[0].live > book.state[0].index_limit:
            grow_index(book)
    return True


def _within(values: Array, low: int, high: int) -> bool:
    return not values.size or bool(low <= values.min() and values.max() <= high)


def _check(snapshot: Snapshot) -> None:
    """Compiled code has no bounds checks, and anything can write a file with a good checksum."""
    instruments, accounts, limits, holdings, orders, capacity, *_ = snapshot
    waiting = orders["flags"] & ReportFlag.WAITING != 0
    market = orders["flags"] & ReportFlag.MARKET != 0
    is_sound = (
        len(orders) <= capacity <= 2**26
        and 0 < len(instruments) == limits.shape[1] <= MAX_SYMBOLS
        and 0 < len(accounts) < NO_ACCOUNT
        and capacity > 0
        and _within(instruments["lot"], 0, 2**32)
        and _within(instruments["phase"], 0, Phase.CLOSE)
        and _within(instruments["band_ppm"], 0, PARTS)
        and _within(instruments["reference_price"], 0, MAX_PRICE)
        and _within(instruments["last_price"], 0, MAX_PRICE)
        and _within(accounts["limits"], 0, len(limits) - 1)
        and _within(accounts["stp"], SelfTrade.NONE, SelfTrade.CANCEL_BOTH)
        and all(_within(rows["account"], 0, len(accounts) - 1) for rows in (holdings, orders))
        and all(_within(rows["symbol"], 0, len(instruments) - 1) for rows in (holdings, orders))
        and _within(orders["side"], 0, 1)
        and _within(orders["tif"], 0, TimeInForce.FOK)
        and _within(orders["flags"], 0, ReportFlag.MAKER - 1)
        and _within(orders["stp"], SelfTrade.NONE, SelfTrade.CANCEL_BOTH)
        and _within(orders["price"][~market], 1, MAX_PRICE)
        and _within(orders["price"][market], 0, 0)
        and _within(orders["stop_price"][waiting], 1, MAX_PRICE)
        and (waiting | ~market).all()
        and (waiting == (orders["shown"] == 0)).all()
        and (np.maximum(orders["shown"], 1) <= orders["remaining"]).all()
    )
    if not is_sound:
        raise StorageError("the snapshot holds a value that is out of range")
