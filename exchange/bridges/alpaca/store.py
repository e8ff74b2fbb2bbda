"""What Alpaca says of an order or an account that the venue has no place for, in SQLite."""

import functools
import sqlite3
from collections.abc import Callable, Sequence
from decimal import Decimal
from pathlib import Path
from typing import Any, Literal

import msgspec

from exchange.bridges.alpaca.tickets import Ticket
from exchange.client.results import Order
from exchange_protocol.databases import cause_of, open_database
from exchange_protocol.errors import StorageError

FILE = "alpaca.sqlite3"
PRUNE_EVERY = 1024  # rows
MOST_REVISED = 10_000  # replaces that one listing looks through

_SCHEMA = """
create table tickets (account, id, client_id, state, time_ns, body, unique (account, id));
create index tickets_by_text on tickets (account, client_id);
create index unsent on tickets (state, account) where state != 'sent';
create table revisions (account, id, symbol, number, client_id, time_ns, body);
create index revisions_by_order on revisions (account, id, symbol, number);
create index revisions_by_text on revisions (account, client_id);
create index revisions_by_time on revisions (account, time_ns);
create table configurations (account primary key, body);
"""


class Revision(msgspec.Struct, kw_only=True, frozen=True):
    """A replace: when it came, the new order's client id, and what the old one was by then."""

    time_ns: int
    client_id: str | None
    was: dict[str, Decimal | None]

    def old(self, order: Order) -> Order:
        return msgspec.structs.replace(order, **self.was)


class Chain:
    """An order's replaces, oldest first. There may be very many, so each is read when asked for."""

    _OWN = "from revisions where account = ? and id = ? and symbol = ?"

    def __init__(self, run: Callable[..., list[Any]], key: tuple[str, str, str]) -> None:
        self._run, self._key = run, key
        last = run(f"select number {self._OWN} order by number desc limit 1", *key)
        self._length: int = last[0][0] if last else 0

    def __len__(self) -> int:
        return self._length

    def __getitem__(self, index: int) -> Revision:
        ((body,),) = self._run(f"select body {self._OWN} and number = ?", *self._key, index + 1)
        return msgspec.json.decode(body, type=Revision)


class Configuration(msgspec.Struct, kw_only=True, frozen=True):
    """Only the first three have any effect."""

    no_shorting: bool = False
    suspend_trade: bool = False
    fractional_trading: bool = True
    trade_confirm_email: Literal["all", "none"] = "none"
    ptp_no_exception_entry: bool = False
    dtbp_check: Literal["both", "entry", "exit"] = "entry"
    pdt_check: Literal["both", "entry", "exit"] = "entry"


class Store:
    """The file is made by the first write. It keeps the latest `most` tickets and revisions."""

    def __init__(self, folder: Path, sync: bool, most: int) -> None:
        self._path, self._sync, self._most = folder / FILE, sync, most

    @functools.cached_property
    def _file(self) -> sqlite3.Connection:
        file = open_database(self._path, self._sync, [_SCHEMA])
        file.isolation_level = None  # each statement is a transaction
        return file

    def close(self) -> None:
        if "_file" in vars(self):
            vars(self).pop("_file").close()

    def _run(self, statement: str, *values: object) -> list[Any]:
        try:
            if not (
                statement.startswith("replace") or "_file" in vars(self) or self._path.exists()
            ):
                return []
            return self._file.execute(statement, values).fetchall()
        except (sqlite3.Error, OSError) as error:
            raise StorageError(f"cannot use {self._path} ({cause_of(error)})") from None

    def _add(self, table: str, row: Sequence[object], spare: str) -> None:
        marks = ", ".join("?" * len(row))
        self._run(f"replace into {table} values ({marks})", *row)
        if (last := self._run("select last_insert_rowid()")[0][0]) % PRUNE_EVERY == 0:
            self._run(f"delete from {table} where rowid <= ?1 and {spare}", last - self._most)

    def clear(self) -> None:
        for table in ("tickets", "revisions", "configurations"):
            self._run(f"delete from {table}")

    def save(self, account: str, ticket: Ticket) -> None:
        names = account, str(ticket.id), ticket.asked.client_order_id
        row = *names, ticket.state, ticket.time_ns, msgspec.json.encode(ticket)
        self._add("tickets", row, "state != 'accepted'")

    def discard(self, account: str, ticket: Ticket) -> None:
        self._run("delete from tickets where account = ? and id = ?", account, str(ticket.id))

    def _tickets(self, account: str, condition: str, *values: object) -> list[Ticket]:
        query = f"select body from tickets where account = ? and {condition}"
        rows = self._run(query, account, *values)
        return [msgspec.json.decode(body, type=Ticket) for (body,) in rows]

    def ticket(self, account: str, order_id: int) -> Ticket | None:
        return next(iter(self._tickets(account, "id = ?", str(order_id))), None)

    def queued(self, account: str) -> list[Ticket]:
        # SQLite uses the partial index only if its condition is spelt out.
        return self._tickets(account, "state != 'sent' and state = 'accepted' order by rowid")

    def unsent(self, account: str, since: int, until: int) -> list[Ticket]:
        condition = "state != 'sent' and time_ns between ? and ? order by rowid"
        return self._tickets(account, condition, since, until)

    def unsent_named(self, account: str, client_id: str) -> Ticket | None:
        found = self._tickets(account, "client_id = ? and +state != 'sent'", client_id)
        return next(iter(found), None)

    def waiting_accounts(self) -> list[str]:
        query = "select distinct account from tickets where state != 'sent' and state = 'accepted'"
        return [account for (account,) in self._run(query)]

    def revise(self, order: Order, number: int, revision: Revision) -> None:
        names = order.account, str(order.id), order.symbol, number, revision.client_id
        row = *names, revision.time_ns, msgspec.json.encode(revision)
        # A chain goes whole or not at all, as its length is part of its order's id.
        recent = "select account, id from revisions where rowid > ?1"
        self._add("revisions", row, f"(account, id) not in ({recent})")

    def chain(self, account: str, order_id: int, symbol: str) -> Chain:
        return Chain(self._run, (account, str(order_id), symbol))

    def revision_named(self, account: str, client_id: str) -> tuple[int, str, int] | None:
        """Its order's id and symbol, and its number."""
        query = "select id, symbol, number from revisions where account = ? and client_id = ?"
        rows = self._run(query, account, client_id)
        return next(((int(each), symbol, number) for each, symbol, number in rows), None)

    def revised(self, account: str, since: int, until: int, way: str) -> list[tuple[int, str]]:
        """The id and symbol of each order that was replaced in a span, `asc` or `desc`."""
        query = "select id, symbol from revisions where account = ? and time_ns between ? and ?"
        query += f" order by time_ns {way}, rowid {way} limit {MOST_REVISED}"
        rows = self._run(query, account, since, until)
        return [(int(each), symbol) for each, symbol in dict.fromkeys(rows)]

    def configuration(self, account: str) -> Configuration:
        rows = self._run("select body from configurations where account = ?", account)
        return msgspec.json.decode(rows[0][0] if rows else b"{}", type=Configuration)

    def configure(self, account: str, chosen: Configuration) -> None:
        self._run("replace into configurations values (?, ?)", account, msgspec.json.encode(chosen))
