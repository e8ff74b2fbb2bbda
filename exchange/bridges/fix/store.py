"""What each account's session must remember, in one SQLite file of the data folder.

Sequence numbers, sent messages, orders and the place reached in the venue's reports change in one
transaction, which is committed before a byte goes to the client or a command to the venue. So
after a crash they agree with each other, and cover all that either side can have seen.
"""

import contextlib
import os
import secrets
import sqlite3
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import NamedTuple

import msgspec

from exchange.bridges.fix.orders import FixOrder, MassCancel
from exchange_protocol.errors import StorageError

FILE = "fix.sqlite3"
FORMAT = 1
RETENTION = 100_000  # for each account: sent messages, ClOrdIDs, and reports since an order ended

_SCHEMA = f"""
BEGIN;
CREATE TABLE accounts (account INTEGER PRIMARY KEY, name TEXT NOT NULL UNIQUE, state BLOB NOT NULL);
CREATE TABLE sent (account INTEGER, number INTEGER, kind TEXT, time TEXT, body BLOB, age INTEGER,
    PRIMARY KEY (account, number)) WITHOUT ROWID;
CREATE TABLE names (account INTEGER, name BLOB, symbol BLOB, id TEXT, age INTEGER,
    PRIMARY KEY (account, name)) WITHOUT ROWID;
CREATE INDEX names_by_age ON names (account, age);
CREATE TABLE orders (account INTEGER, symbol BLOB, id TEXT, name BLOB, ended INTEGER,
    waiting INTEGER, in_doubt INTEGER, body BLOB, PRIMARY KEY (account, symbol, id)) WITHOUT ROWID;
CREATE INDEX live_orders ON orders (account, name) WHERE ended IS NULL;
CREATE INDEX ended_orders ON orders (account, ended) WHERE ended IS NOT NULL;
CREATE INDEX waiting_orders ON orders (account) WHERE waiting;
CREATE INDEX doubtful_orders ON orders (account) WHERE in_doubt;
PRAGMA user_version = {FORMAT};
COMMIT;
"""

_decode_order = msgspec.json.Decoder(FixOrder).decode


class Sent(NamedTuple):
    number: int
    kind: str
    time: str
    body: bytes


class Use(NamedTuple):
    """What a ClOrdID was used for. `is_recent` if since the sequence numbers were last reset."""

    order: FixOrder | None
    is_recent: bool


class State(msgspec.Struct):
    first_id: int  # OrderIDs and ExecIDs count from here
    next_in: int = 1
    next_out: int = 1
    checkpoint: tuple[int, int] = (0, 0)
    messages: int = 0
    executions: int = 0
    requests: int = 0
    requests_at_reset: int = 0
    mass_cancels: list[MassCancel] = []
    may_restart: bool = False  # the venue was reset, so the next Logon may count from 1


class Store:
    def __init__(self, folder: Path, sync: bool, retention: int = RETENTION) -> None:
        self.path = folder / FILE
        self.retention = retention
        with contextlib.ExitStack() as on_failure, self.explaining():
            os.close(os.open(self.path, os.O_RDWR | os.O_CREAT, 0o600))
            self.database = database = sqlite3.connect(self.path)
            on_failure.callback(database.close)
            (version,) = database.execute("PRAGMA user_version").fetchone()
            if version not in (0, FORMAT):
                raise StorageError(f"{self.path} has format {version}; this release reads {FORMAT}")
            # A new file holds nothing to lose, and waiting for the disk would slow every start.
            database.execute(f"PRAGMA synchronous = {'FULL' if sync else 'OFF'}")
            database.execute("PRAGMA journal_mode = WAL")
            if not version:
                database.executescript(_SCHEMA)
            database.execute(f"PRAGMA synchronous = {'FULL' if sync else 'NORMAL'}")
            on_failure.pop_all()

    def close(self) -> None:
        self.database.close()

    def forget_the_past(self, connected: Mapping[str, State]) -> None:
        """After a reset of the venue. The sessions that are `connected` have had its reports."""
        run = self.database.execute
        with self.explaining(), self.database:
            for account, name, saved in run("SELECT * FROM accounts").fetchall():
                state = connected.get(name) or msgspec.json.decode(saved, type=State)
                state.may_restart = True
                if name not in connected:
                    state.checkpoint, state.mass_cancels = (0, 0), []
                    run("DELETE FROM orders WHERE account = ?", (account,))
                row = msgspec.json.encode(state), account
                run("UPDATE accounts SET state = ? WHERE account = ?", row)
            for rows in ("sent", "names", "orders WHERE ended IS NOT NULL"):
                run(f"DELETE FROM {rows}")

    @contextlib.contextmanager
    def explaining(self) -> Iterator[None]:
        try:
            yield
        except (OSError, sqlite3.Error, msgspec.DecodeError) as error:
            raise StorageError(f"cannot use {self.path}: {error}") from None


class AccountStore:
    """One connection's view of its account. After a failed transaction it must be thrown away.

    Clients' text is held as bytes, which may include NUL, and ids as text, as they use all 64 bits.
    """

    def __init__(self, store: Store, name: str) -> None:
        self._store = store
        self._run = store.database.execute
        # Sixteen digits keep clear of the twelve that the Python clients choose.
        fresh = msgspec.json.encode(State(10**15 + secrets.randbelow(7 * 10**15)))
        with store.explaining(), store.database:
            self._run("INSERT OR IGNORE INTO accounts (name, state) VALUES (?, ?)", (name, fresh))
            query = "SELECT account, state FROM accounts WHERE name = ?"
            self._account, self._saved = self._run(query, (name,)).fetchone()
            self.state = msgspec.json.decode(self._saved, type=State)

    @contextlib.contextmanager
    def transaction(self) -> Iterator[None]:
        """All accounts share one database connection, so do not await inside this."""
        with self._store.explaining(), self._store.database:
            messages = self.state.messages
            yield
            if self.state.messages != messages:
                self._prune()
            if (state := msgspec.json.encode(self.state)) != self._saved:
                self._run("UPDATE accounts SET state = ? WHERE account = ?", (state, self._account))
                self._saved = state

    def reset_numbers(self) -> None:
        self.state.next_in = self.state.next_out = 1
        self.state.requests_at_reset = self.state.requests
        self._run("DELETE FROM sent WHERE account = ?", (self._account,))

    def keep(self, sent: Sent) -> None:
        self.state.messages += 1
        row = self._account, *sent, self.state.messages
        self._run("INSERT INTO sent VALUES (?, ?, ?, ?, ?, ?)", row)

    def sent(self, numbers: range, most: int) -> list[Sent]:
        rows = self._run(
            "SELECT number, kind, time, body FROM sent"
            " WHERE account = ? AND number >= ? AND number < ? ORDER BY number LIMIT ?",
            (self._account, numbers.start, numbers.stop, most),
        )
        return [Sent(*row) for row in rows]

    @property
    def next_id(self) -> int:
        """An OrderID that is free until the next call of `use`."""
        return self.state.first_id + self.state.requests

    def use(self, name: str, order: FixOrder | None) -> None:
        self.state.requests += 1
        key = (order.symbol.encode(), str(order.id)) if order else (None, None)
        row = self._account, name.encode(), *key, self.state.requests
        self._run("INSERT OR REPLACE INTO names VALUES (?, ?, ?, ?, ?)", row)

    def find(self, name: str) -> Use | None:
        query = "SELECT symbol, id, age FROM names WHERE account = ? AND name = ?"
        if row := self._run(query, (self._account, name.encode())).fetchone():
            order = self.order(row[0].decode(), row[1]) if row[1] else None
            return Use(order, row[2] > self.state.requests_at_reset)
        live = self._select("live_orders", "name = ? AND ended IS NULL", name.encode())
        return Use(live[0], False) if live else None

    def order(self, symbol: str, order_id: int | str) -> FixOrder | None:
        found = self._select(None, "symbol = ? AND id = ?", symbol.encode(), str(order_id))
        return found[0] if found else None

    def put(self, order: FixOrder) -> None:
        key = self._account, order.symbol.encode(), str(order.id)
        ended = None if order.is_live or order.requests else self.state.executions
        marks = order.name and order.name.encode(), ended, bool(order.requests), order.in_doubt
        row = *key, *marks, msgspec.json.encode(order)
        self._run("INSERT OR REPLACE INTO orders VALUES (?, ?, ?, ?, ?, ?, ?, ?)", row)

    def waiting_orders(self) -> list[FixOrder]:
        return self._select("waiting_orders", "waiting")

    def doubt_live_orders(self) -> None:
        query = "UPDATE orders SET in_doubt = 1 WHERE account = ? AND ended IS NULL"
        self._run(query, (self._account,))

    def doubtful_orders(self, most: int) -> list[FixOrder]:
        return self._select("doubtful_orders", "in_doubt LIMIT ?", most)

    def _select(self, index: str | None, condition: str, *values: object) -> list[FixOrder]:
        # With no statistics SQLite may scan all of the account's orders instead.
        table = f"orders INDEXED BY {index}" if index else "orders"
        query = f"SELECT body, in_doubt FROM {table} WHERE account = ? AND {condition}"
        return [
            msgspec.structs.replace(_decode_order(body), in_doubt=bool(in_doubt))
            for body, in_doubt in self._run(query, (self._account, *values)).fetchall()
        ]

    def _prune(self) -> None:
        state, kept = self.state, self._store.retention
        oldest = "SELECT number FROM sent WHERE account = ?1 AND age > ?2 ORDER BY number LIMIT 1"
        for count, query in (
            (state.messages, f"DELETE FROM sent WHERE account = ?1 AND number < ({oldest})"),
            (state.requests, "DELETE FROM names WHERE account = ? AND age <= ?"),
            (state.executions, "DELETE FROM orders WHERE account = ? AND ended <= ?"),
        ):
            if count > kept:
                self._run(query, (self._account, count - kept))
