"""A shard's whole state as plain arrays, with no slots or links: enough to rebuild its books."""

from typing import Annotated, NamedTuple

import numpy as np

from exchange_protocol.codes import (
    ID_BITS,
    MAX_PRICE,
    MAX_REFILLS,
    MAX_SYMBOLS,
    NO_ACCOUNT,
    PARTS,
    Phase,
    ReportFlag,
    Role,
    SelfTrade,
    TimeInForce,
)
from exchange_protocol.errors import StorageError
from exchange_protocol.records import ORDER_ROW
from matcher import queries
from matcher.accounts import MAX_VOLUME
from matcher.book import COUNTED, EXTRA, HOLDING, NONE, SPECIAL, Book
from matcher.engine import STEP
from matcher.extras import add_extra, extra_of, partner_of, schedule_expiry
from matcher.funds import watch_funds
from matcher.index import find_bucket, grow_index
from matcher.owners import ensure_holding
from matcher.placing import home_of
from matcher.pools import RULES_VERSION, create_book, make_room
from matcher.queues import enqueue, is_held, is_waiting, new_order, start_counting
from ringbuf.jit import Array, Record, compiled, inline, u16
from ringbuf.native import copy_record

_DERIVED = [
    "first",
    "last",
    "orders",
    "next_holder",
    "open",
    "open_value",
    "worth",
    "trial",
    "trial_number",
]
_LINKS = ["order", "partner", "entry", "exit"]


class Snapshot(NamedTuple):
    """`reports` counts those that the shard had made, and `time_ns` is its latest command's."""

    instruments: Array
    accounts: Array
    limits: Array
    holdings: Array
    orders: Array  # of ORDER_ROW, in any order: a queue's order is that of its venue ids
    extras: Array  # whose links are venue ids
    prefixes: Array
    capacity: int
    reports: int = 0
    time_ns: int = 0
    most_refills: int = MAX_REFILLS
    version: int = RULES_VERSION


def bytes_to_save(book: Book) -> int:
    """How many `take_snapshot` would go through."""
    pools = "orders", "holdings", "extras"
    used = (getattr(book, name)[: book.state[f"{name}_used"][0]] for name in pools)
    return sum(each.nbytes for each in (*used, book.instruments, book.accounts, book.limits))


def take_snapshot(book: Book, reports: int = 0) -> Snapshot:
    state = book.state[0]
    holdings = book.holdings[: state["holdings_used"] + 1]
    holdings = holdings.compress(holdings["volume"] != 0)
    for name in _DERIVED:
        holdings[name] = 0
    capacity, *rest = state[["capacity", "time_ns", "most_refills", "version"]].item()
    tables = book.instruments.copy(), book.accounts, book.limits
    extras = book.extras[: state["extras_used"] + 1]
    extras = extras.compress(extras["order"] != NONE)
    for name in _LINKS:
        extras[name] = book.orders["venue_id"][extras[name]]
    held = holdings, queries.orders(book), extras, book.prefixes[:-1].copy()
    return Snapshot(*tables, *held, capacity, reports, *rest)


def restore(snapshot: Snapshot) -> Book:
    _check(snapshot)
    held, orders = snapshot.holdings, snapshot.orders.take(np.argsort(snapshot.orders["venue_id"]))
    book = create_book(snapshot.capacity, *snapshot[:3])
    for name in ("time_ns", "most_refills", "version"):
        book.state[name] = getattr(snapshot, name)
    book.prefixes[:-1] = snapshot.prefixes
    book.accounts["is_checked"][held["account"][held["volume"] >= MAX_VOLUME]] = True
    book.state["has_checks"] = book.accounts["is_checked"].any()
    extras = _with_slots(snapshot.extras, orders)
    for rows, put in ((held, put_holdings_back), (orders, put_back)):
        for start in range(0, len(rows), STEP):
            make_room(book, STEP)
            if not put(book, rows[start : start + STEP], extras):
                raise StorageError("the snapshot holds one order or position twice")
    for name in set(HOLDING.names or ()) - set(_DERIVED):
        book.holdings[name][1 : len(held) + 1] = held[name]
    return book


def _with_slots(stored: Array, orders: Array) -> Array:
    """The extras in the order of their orders, which get the slots from 1 on."""
    extras, ids = stored.take(np.argsort(stored["order"])), np.append(0, orders["venue_id"])
    for name in _LINKS:
        slots = np.searchsorted(ids, extras[name]).clip(0, len(orders))
        is_near = (ids[slots] >> ID_BITS == extras["symbol"]) & np.isin(ids[slots], stored["order"])
        if not ((ids[slots] == extras[name]) & (is_near | (slots == NONE))).all():
            raise StorageError("the snapshot links to an order that it does not hold")
        extras[name] = slots
    return extras


@inline
def _hold(book: Book, row: Record) -> None:
    ensure_holding(book, row)
    if book.accounts[row.account].has_cash:
        watch_funds(book, u16(row.symbol))


@inline
def _put_extra_back(book: Book, slot: int, row: Record, extras: Array) -> None:
    """A stop from format 1 has none stored."""
    state, order = book.state[0], book.orders[slot]
    is_stored = state.trials < len(extras) and extras[state.trials].order == slot
    if not (is_stored or order.shown == 0 or order.flags & ReportFlag.REDUCE_ONLY):
        return
    add_extra(book, slot)
    extra = extra_of(book, slot)
    extra.valued_at = row.price if row.price else row.stop_price
    if is_stored:
        copy_record(extra, extras[state.trials])
        state.trials += 1  # which any count will do for, afterwards
    extra.symbol, extra.heap_at = order.symbol, 0
    extra.stop_price = row.stop_price if is_waiting(order) else extra.stop_price
    book.watches[order.symbol].reduce_only += order.flags & ReportFlag.REDUCE_ONLY != 0
    if extra.expire_ns:
        schedule_expiry(book, slot)


@compiled
def put_holdings_back(
    book: Book, rows: Annotated[Array, HOLDING], _: Annotated[Array, EXTRA]
) -> bool:
    for index in range(len(rows)):
        if book.holders[rows[index].account, rows[index].symbol] != NONE:
            return False
        _hold(book, rows[index])
    return True


@compiled
def put_back(
    book: Book, rows: Annotated[Array, ORDER_ROW], extras: Annotated[Array, EXTRA]
) -> bool:
    for index in range(len(rows)):
        row = rows[index]
        bucket = find_bucket(book, row)
        if book.buckets[bucket] != NONE:
            return False
        _hold(book, row)
        slot = new_order(book, row, bucket)
        order = book.orders[slot]
        order.side, order.tif, order.display = row.side, row.tif, row.display
        order.flags, order.stp, order.shown = row.flags, row.stp, row.shown
        order.filled, order.venue_id, order.remaining = row.filled, row.venue_id, row.remaining
        _put_extra_back(book, slot, row, extras)
        if not (is_held(order) or (is_waiting(order) and partner_of(book, slot) != NONE)):
            start_counting(book, slot)
        enqueue(book, slot, *home_of(book, slot))
        if book.state[0].live > book.state[0].index_limit:
            grow_index(book)
    return True


def _within(values: Array, low: int, high: int) -> bool:
    return not values.size or bool(low <= values.min() and values.max() <= high)


def _check(snapshot: Snapshot) -> None:
    """Compiled code has no bounds checks, and anything can write a file with a good checksum."""
    instruments, accounts, limits, holdings, orders, extras, prefixes, capacity, *_ = snapshot
    waiting = orders["flags"] & ReportFlag.WAITING != 0
    market = orders["flags"] & ReportFlag.MARKET != 0
    is_outside = (
        waiting | (orders["flags"] & ReportFlag.HELD != 0) | (orders["tif"] >= TimeInForce.OPG)
    )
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
        and _within(orders["tif"], 0, TimeInForce.CLS)
        and not (orders["flags"] & (COUNTED | SPECIAL)).any()
        and len(prefixes) == len(Role)
        and _within(extras["stop_price"], 0, MAX_PRICE)
        and _within(extras["trail"], 0, MAX_PRICE)
        and _within(extras["mark"], 0, MAX_PRICE)
        and _within(orders["stp"], SelfTrade.NONE, SelfTrade.CANCEL_BOTH)
        and _within(orders["price"][~market], 1, MAX_PRICE)
        and _within(orders["price"][market], 0, 0)
        and _within(orders["stop_price"][waiting], 1, MAX_PRICE)
        and (is_outside | ~market).all()
        and (is_outside == (orders["shown"] == 0)).all()
        and (np.maximum(orders["shown"], 1) <= orders["remaining"]).all()
    )
    if not is_sound:
        raise StorageError("the snapshot holds a value that is out of range")
