"""The history's SQLite file, and its answers. A row's `body` is the JSON that a client is sent."""

import sqlite3
from pathlib import Path
from typing import Any

import msgspec

from exchange.client.questions import Answer, Fills, Find, HistoryGap, Listing, Orders, References
from exchange_protocol.databases import open_database

FILE = "history.sqlite3"
MOST_GAPS = 100
MOST_FILLS = 10_000  # that come with one order

# `cost` is an order's fills in ticks, as text because it may pass 64 bits. A `claim` is a text id
# that has been granted to a command whose outcome has not been seen, and `is_lost` never will be.
_SCHEMA = """
create table if not exists accounts (
    account integer primary key, epoch, reports, terms, time_ns, unpruned);
create table if not exists orders (
    number integer primary key, account, time_ns, symbol, id, reference, status, is_live, parent,
    cost, body);
create index if not exists orders_by_time on orders (account, time_ns);
create index if not exists orders_by_id on orders (account, id, symbol);
create index if not exists live_orders on orders (account, time_ns) where is_live;
create unique index if not exists orders_by_text on orders (account, reference)
    where reference is not null;
create index if not exists legs on orders (parent) where parent is not null;
create table if not exists fills (
    number integer primary key, account, time_ns, symbol, parent, body);
create index if not exists fills_by_time on fills (account, time_ns);
create index if not exists fills_by_order on fills (parent);
create table if not exists claims (
    account, reference, id, request, is_lost, unique (account, reference));
create index if not exists claims_by_order on claims (account, id);
create table if not exists gaps (account, after_ns, before_ns, missed);
"""


def signed(number: int) -> int:
    """An id as SQLite can hold it."""
    return number - 2**64 * (number >= 2**63)


def open_store(folder: Path, sync: bool) -> sqlite3.Connection:
    return open_database(folder / FILE, sync, [_SCHEMA])


def clear(store: sqlite3.Connection) -> None:
    for (table,) in store.execute("select name from sqlite_master where type = 'table'").fetchall():
        store.execute(f"delete from {table}")


def prune(store: sqlite3.Connection, account: int, most: int) -> None:
    """Keep all of the account's orders that are known to be live, and the latest of the rest."""
    for table, order, spare in (
        ("orders", "time_ns", "not is_live"),
        ("orders", "time_ns", "status = 'unknown'"),
        ("fills", "time_ns", "1"),
        ("claims", "rowid", "1"),
    ):
        own = f"from {table} where account = :account and {spare}"
        older = f"select rowid {own} order by {order} desc, rowid desc limit -1 offset :most"
        store.execute(
            f"delete from {table} where rowid in ({older})", {"account": account, "most": most}
        )


def _order(store: sqlite3.Connection, number: int, status: str, body: bytes) -> dict[str, Any]:
    legs = store.execute("select number, status, body from orders where parent = ?", [number])
    order: dict[str, Any] = msgspec.json.decode(body)
    return order | {"status": status, "legs": [_order(store, *leg) for leg in legs.fetchall()]}


def find(store: sqlite3.Connection, account: int, question: Find) -> list[dict[str, Any]]:
    key = (
        ("reference", question.id)
        if isinstance(question.id, str)
        else ("id", signed(question.id % 2**64))
    )
    row = store.execute(
        f"select number, status, body from orders where account = ? and {key[0]} = ?"
        " and symbol = coalesce(?, symbol) order by number desc limit 1",
        [account, key[1], question.symbol],
    ).fetchone()
    if row is None:
        return []
    fills = store.execute("select body from fills where parent = ? limit ?", [row[0], MOST_FILLS])
    return [_order(store, *row) | {"fills": [msgspec.Raw(body) for (body,) in fills]}]


def references(store: sqlite3.Connection, account: int, question: References) -> list[Any]:
    rows = store.execute(
        "select symbol, id, reference from orders indexed by live_orders where account = ?"
        " and is_live and reference is not null and symbol = coalesce(?, symbol)",
        [account, question.symbol],
    )
    return [(symbol, number % 2**64, text) for symbol, number, text in rows]


def _page(
    store: sqlite3.Connection, account: int, asked: Listing, source: str, *values: object
) -> Answer[Any]:
    """`source` selects from a table, and has a condition for `values`."""
    beyond, way = (">", "asc") if asked.oldest_first else ("<", "desc")
    parts = asked.after.split("-") if asked.after else []
    place: list[int | str] = [min(int(each), 2**63 - 1) for each in parts[:2]]
    place += [bytes.fromhex(each).decode() for each in parts[2:]]
    keys = ", ".join(("time_ns", "number", "symbol")[: len(place)])
    past_it = f"and ({keys}) {beyond} ({', '.join('?' * len(place))})" if place else ""
    rows = store.execute(
        f"select time_ns, number, {source} and account = ? and time_ns between ? and ?"
        f" and symbol = coalesce(?, symbol) {past_it}"
        f" order by time_ns {way}, number {way} limit ?",
        [*values, account, asked.since, asked.until, asked.symbol, *place, asked.limit + 1],
    ).fetchall()
    gaps = store.execute(
        "select after_ns, before_ns, missed from gaps where account = ? and before_ns >= ?"
        " and after_ns <= ? order by rowid desc limit ?",
        [account, asked.since, asked.until, MOST_GAPS],
    )
    found = [(*row[:2], row[2:]) for row in rows[: asked.limit]]
    return Answer(found, len(rows) > asked.limit, [HistoryGap(*gap) for gap in gaps])


def orders(store: sqlite3.Connection, account: int, question: Orders) -> Answer[Any]:
    groups = {None: "1", "open": "is_live", "closed": "not is_live"}
    condition, values = (
        (groups[question.status], [])
        if question.status in groups
        else ("status = ?", [question.status])
    )
    page = _page(store, account, question, f"status, body from orders where {condition}", *values)
    page.rows = [
        (time_ns, number, _order(store, number, *rest)) for time_ns, number, rest in page.rows
    ]
    return page


def fills(store: sqlite3.Connection, account: int, question: Fills) -> Answer[Any]:
    page = _page(store, account, question, "body from fills where 1")
    page.rows = [(time_ns, number, msgspec.Raw(body)) for time_ns, number, (body,) in page.rows]
    return page
