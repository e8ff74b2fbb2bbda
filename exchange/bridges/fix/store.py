"""What each session must remember, in one SQLite file of the data folder.

Sequence numbers, sent messages, orders and the place reached in the venue's reports change in one
transaction, which is committed before a byte goes to the client or a command to the venue. So
after a crash they agree with each other, and cover all that either side can have seen.
"""

import contextlib
import secrets
import sqlite3
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import NamedTuple

import msgspec

from exchange.bridges.fix.orders import FixOrder, MassCancel, Request
from exchange.client.results import Report
from exchange_protocol.databases import cause_of, open_database
from exchange_protocol.errors import BadInput, StorageError

FILE = "fix.sqlite3"
RETENTION = 100_000  # for each session: sent messages, ClOrdIDs, and reports since an order ended
MAX_SESSIONS = 256  # of an account

_NEW_IN_2 = """
CREATE TABLE sessions (session INTEGER PRIMARY KEY, account TEXT NOT NULL, name TEXT NOT NULL,
    state BLOB NOT NULL, UNIQUE (account, name));
CREATE TABLE answers (session INTEGER, sequence INTEGER, id TEXT, request BLOB,
    PRIMARY KEY (session, sequence)) WITHOUT ROWID;
"""
_SCHEMA = f"""
{_NEW_IN_2}
CREATE TABLE sent (session INTEGER, number INTEGER, kind TEXT, time TEXT, body BLOB, age INTEGER,
    PRIMARY KEY (session, number)) WITHOUT ROWID;
CREATE TABLE names (session INTEGER, name BLOB, symbol BLOB, id TEXT, age INTEGER,
    PRIMARY KEY (session, name)) WITHOUT ROWID;
CREATE INDEX names_by_age ON names (session, age);
CREATE TABLE orders (session INTEGER, symbol BLOB, id TEXT, name BLOB, ended INTEGER,
    waiting INTEGER, in_doubt INTEGER, body BLOB, PRIMARY KEY (session, symbol, id)) WITHOUT ROWID;
CREATE INDEX live_orders ON orders (session, name) WHERE ended IS NULL;
CREATE INDEX ended_orders ON orders (session, ended) WHERE ended IS NOT NULL;
CREATE INDEX waiting_orders ON orders (session) WHERE waiting;
CREATE INDEX doubtful_orders ON orders (session) WHERE in_doubt;
"""
# Format 1 had one session for each account. It has no name until a Logon inherits it.
_FROM_FORMAT_1 = f"""
{_NEW_IN_2}
INSERT INTO sessions SELECT account, name, '', state FROM accounts;
DROP TABLE accounts;
ALTER TABLE sent RENAME COLUMN account TO session;
ALTER TABLE names RENAME COLUMN account TO session;
ALTER TABLE orders RENAME COLUMN account TO session;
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
    is_drop_copy: bool = False  # it has sent no order and no MarketDataRequest


class Store:
    def __init__(self, folder: Path, sync: bool, retention: int = RETENTION) -> None:
        self.path = folder / FILE
        self.retention = retention
        with self.explaining():
            self.database = open_database(self.path, sync, [_SCHEMA, _FROM_FORMAT_1])

    def close(self) -> None:
        self.database.close()

    def only_session(self, account: str, family: str) -> str | None:
        """The name of the account's session in that family, if it has just one."""
        with self.explaining():
            rows = self.database.execute("SELECT name FROM sessions WHERE account = ?", (account,))
            names: list[str] = [name for (name,) in rows if name.startswith(family)]
        return names[0] if len(names) == 1 else None

    def forget_the_past(self, connected: Mapping[int, State]) -> None:
        """After a reset of the venue. The sessions that are `connected` have had its reports."""
        run = self.database.execute
        with self.explaining(), self.database:
            for session, saved in run("SELECT session, state FROM sessions").fetchall():
                state = connected.get(session) or msgspec.json.decode(saved, type=State)
                state.may_restart = True
                if session not in connected:
                    state.checkpoint, state.mass_cancels, state.is_drop_copy = (0, 0), [], True
                    run("DELETE FROM orders WHERE session = ?", (session,))
                row = msgspec.json.encode(state), session
                run("UPDATE sessions SET state = ? WHERE session = ?", row)
            for rows in ("sent", "names", "answers", "orders WHERE ended IS NOT NULL"):
                run(f"DELETE FROM {rows}")

    @contextlib.contextmanager
    def explaining(self) -> Iterator[None]:
        try:
            yield
        except (OSError, sqlite3.Error, msgspec.DecodeError) as error:
            raise StorageError(f"cannot use {self.path}: {cause_of(error)}") from None


class SessionStore:
    """One connection's view of its session. After a failed transaction it must be thrown away.

    Clients' text is held as bytes, which may include NUL, and ids as text, as they use all 64 bits.
    """

    def __init__(
        self, store: Store, account: str, name: str = "", inherits: str | None = None
    ) -> None:
        """A new session takes over the one that it `inherits`. That of format 1 has no name."""
        self.account = account
        self._store = store
        self._run = run = store.database.execute
        with store.explaining(), store.database:
            if inherits is not None:
                query = "UPDATE OR IGNORE sessions SET name = ? WHERE account = ? AND name = ?"
                run(query, (name, account, inherits))
            names = run("SELECT name FROM sessions WHERE account = ?", (account,)).fetchall()
            if (name,) not in names:
                if len(names) >= MAX_SESSIONS:
                    raise BadInput(f"{account!r} has its {MAX_SESSIONS} FIX sessions: use one")
                # Sixteen digits keep clear of the twelve that the Python clients choose.
                fresh = State(10**15 + secrets.randbelow(7 * 10**15), is_drop_copy=True)
                row = account, name, msgspec.json.encode(fresh)
                run("INSERT INTO sessions VALUES (NULL, ?, ?, ?)", row)
            query = "SELECT session, state FROM sessions WHERE account = ? AND name = ?"
            found: tuple[int, bytes] = run(query, (account, name)).fetchone()
            self.number, self._saved = found
            self.state = msgspec.json.decode(self._saved, type=State)

    @contextlib.contextmanager
    def transaction(self) -> Iterator[None]:
        """All sessions share one database connection, so do not await inside this."""
        with self._store.explaining(), self._store.database:
            messages = self.state.messages
            yield
            if self.state.messages != messages:
                self._prune()
            if (state := msgspec.json.encode(self.state)) != self._saved:
                self._run("UPDATE sessions SET state = ? WHERE session = ?", (state, self.number))
                self._saved = state

    def reset_numbers(self) -> None:
        self.state.next_in = self.state.next_out = 1
        self.state.requests_at_reset = self.state.requests
        self._run("DELETE FROM sent WHERE session = ?", (self.number,))

    def keep(self, sent: Sent) -> None:
        self.state.messages += 1
        row = self.number, *sent, self.state.messages
        self._run("INSERT INTO sent VALUES (?, ?, ?, ?, ?, ?)", row)

    def sent(self, numbers: range, most: int) -> list[Sent]:
        rows = self._run(
            "SELECT number, kind, time, body FROM sent"
            " WHERE session = ? AND number >= ? AND number < ? ORDER BY number LIMIT ?",
            (self.number, numbers.start, numbers.stop, most),
        )
        return [Sent(*row) for row in rows]

    @property
    def next_id(self) -> int:
        """An OrderID that is free until the next call of `use`."""
        return self.state.first_id + self.state.requests

    def use(self, name: str, order: FixOrder | None) -> None:
        self.state.requests += 1
        self.state.is_drop_copy = False
        key = (order.symbol.encode(), str(order.id)) if order else (None, None)
        row = self.number, name.encode(), *key, self.state.requests
        self._run("INSERT OR REPLACE INTO names VALUES (?, ?, ?, ?, ?)", row)

    def find(self, name: str) -> Use | None:
        query = "SELECT symbol, id, age FROM names WHERE session = ? AND name = ?"
        if row := self._run(query, (self.number, name.encode())).fetchone():
            order = self.order(row[0].decode(), row[1]) if row[1] else None
            return Use(order, row[2] > self.state.requests_at_reset)
        live = self._select("live_orders", "name = ? AND ended IS NULL", name.encode())
        live = [each for each in live if self.state.is_drop_copy or not each.is_copy]
        return Use(live[0], False) if live else None

    def order(self, symbol: str, order_id: int | str) -> FixOrder | None:
        found = self._select(None, "symbol = ? AND id = ?", symbol.encode(), str(order_id))
        return self._without_copied_name(found[0]) if found else None

    def _without_copied_name(self, order: FixOrder) -> FixOrder:
        """Once a session has ClOrdIDs of its own, another's could be taken for one of them."""
        if order.is_copy and not self.state.is_drop_copy:
            order.is_copy, order.name = False, None
        return order

    def original(self, symbol: str, order_id: int) -> FixOrder | None:
        """The order as another session of the account has it, if that one entered it."""
        rows = self._run(
            "SELECT body FROM sessions CROSS JOIN orders USING (session)"
            " WHERE account = ? AND session != ? AND symbol = ? AND id = ?",
            (self.account, self.number, symbol.encode(), str(order_id)),
        )
        orders = (_decode_order(body) for (body,) in rows.fetchall())
        return next((each for each in orders if each.type and each.name and not each.is_copy), None)

    def note_answer(self, report: Report, request: Request) -> None:
        """For the account's drop copies, if it has any other session."""
        row = self.number, report.sequence, str(report.client_order_id)
        self._run(
            "INSERT OR REPLACE INTO answers SELECT ?1, ?2, ?3, ?4"
            " FROM sessions WHERE account = ?5 AND session != ?1 LIMIT 1",
            (*row, msgspec.json.encode(request), self.account),
        )

    def answered_elsewhere(self, report: Report) -> Request | None:
        row = self._run(
            "SELECT request FROM sessions CROSS JOIN answers USING (session)"
            " WHERE account = ? AND sequence = ? AND id = ?",
            (self.account, report.sequence, str(report.client_order_id)),
        ).fetchone()
        return msgspec.json.decode(row[0], type=Request) if row else None

    def put(self, order: FixOrder) -> None:
        key = self.number, order.symbol.encode(), str(order.id)
        ended = None if order.is_live or order.requests else self.state.executions
        marks = order.name and order.name.encode(), ended, bool(order.requests), order.in_doubt
        row = *key, *marks, msgspec.json.encode(order)
        self._run("INSERT OR REPLACE INTO orders VALUES (?, ?, ?, ?, ?, ?, ?, ?)", row)

    def waiting_orders(self) -> list[FixOrder]:
        return self._select("waiting_orders", "waiting")

    def doubt_live_orders(self) -> None:
        query = "UPDATE orders SET in_doubt = 1 WHERE session = ? AND ended IS NULL"
        self._run(query, (self.number,))

    def doubtful_orders(self, most: int) -> list[FixOrder]:
        return self._select("doubtful_orders", "in_doubt LIMIT ?", most)

    def _select(self, index: str | None, condition: str, *values: object) -> list[FixOrder]:
        # With no statistics SQLite may scan all of the session's orders instead.
        table = f"orders INDEXED BY {index}" if index else "orders"
        query = f"SELECT body, in_doubt FROM {table} WHERE session = ? AND {condition}"
        return [
            msgspec.structs.replace(_decode_order(body), in_doubt=bool(in_doubt))
            for body, in_doubt in self._run(query, (self.number, *values)).fetchall()
        ]

    def _prune(self) -> None:
        state, kept = self.state, self._store.retention
        oldest = "SELECT number FROM sent WHERE session = ?1 AND age > ?2 ORDER BY number LIMIT 1"
        for count, query in (
            (state.messages, f"DELETE FROM sent WHERE session = ?1 AND number < ({oldest})"),
            (state.requests, "DELETE FROM names WHERE session = ? AND age <= ?"),
            (state.executions, "DELETE FROM orders WHERE session = ? AND ended <= ?"),
            (state.checkpoint[1], "DELETE FROM answers WHERE session = ? AND sequence <= ?"),
        ):
            if count > kept:
                self._run(query, (self.number, count - kept))
