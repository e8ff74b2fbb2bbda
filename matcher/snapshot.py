"""A shard's whole state as plain arrays, with no slots or links: enough to rebuild its books."""

from typing import Annotated, NamedTuple

import numpy as np

from exchange_protocol.codes import MAX_PRICE, PARTS, Phase, ReportFlag, SelfTrade, TimeInForce
from exchange_protocol.errors import StorageError
from exchange_protocol.records import ORDER_ROW
from matcher import queries
from matcher.accounts import MAX_VOLUME
from matcher.book import HOLDING, NONE, Book, create_book
from matcher.index import find_bucket, grow_index
from matcher.queues import enqueue, is_waiting, new_order, set_remaining
from ringbuf.jit import Array, compiled, i64

HOLDING_ROW = np.dtype([("account", "<i8"), ("symbol", "<i8"), ("holding", HOLDING)])


class Snapshot(NamedTuple):
    capacity: int
    instruments: Array
    accounts: Array
    limits: Array
    holdings: Array  # of HOLDING_ROW
    orders: Array  # of ORDER_ROW, in any order: a queue's order is that of its venue ids


def take_snapshot(book: Book) -> Snapshot:
    state = book.state[0]
    accounts, symbols = np.nonzero(book.holdings[: state["accounts_traded"]]["volume"])
    holdings = np.zeros(len(accounts), HOLDING_ROW)
    holdings["account"], holdings["symbol"] = accounts, symbols
    holdings["holding"] = book.holdings[accounts, symbols]
    holdings["holding"]["open"] = 0  # summed again as the orders are put back
    tables = book.instruments.copy(), book.accounts, book.limits
    return Snapshot(int(state["capacity"]), *tables, holdings, queries.orders(book))


def restore(snapshot: Snapshot, open_orders: Array | None = None) -> Book:
    _check(snapshot)
    book = create_book(*snapshot[:4], open_orders)
    held = snapshot.holdings
    book.holdings[held["account"], held["symbol"]] = held["holding"]
    book.state["accounts_traded"] = held["account"].max(initial=-1) + 1
    for symbol in held["symbol"][held["holding"]["volume"] >= MAX_VOLUME]:
        book.state["checks_limits"], book.is_plain[symbol] = True, False
    if not put_back(book, snapshot.orders.take(np.argsort(snapshot.orders["venue_id"]))):
        raise StorageError("the snapshot holds one order twice")
    return book


@compiled
def put_back(book: Book, rows: Annotated[Array, ORDER_ROW]) -> bool:
    for index in range(len(rows)):
        row = rows[index]
        bucket = find_bucket(book, row)
        if book.buckets[bucket] != NONE:
            return False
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
    capacity, instruments, accounts, limits, holdings, orders = snapshot
    waiting = orders["flags"] & ReportFlag.WAITING != 0
    market = orders["flags"] & ReportFlag.MARKET != 0
    is_sound = (
        len(orders) <= capacity <= 2**26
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
