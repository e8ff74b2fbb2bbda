"""The file of bars: those of a second, a minute and a day, from which any other length is made."""

import sqlite3
from collections import Counter
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from exchange_protocol.bars import DAY_S, bar_span, fold
from exchange_protocol.databases import fit_the_log
from exchange_protocol.hours import Hours
from exchange_protocol.records import BAR, Records

FILE = "bars.sqlite3"
FORMAT = 1
LENGTHS = 1, 60, DAY_S
CHUNK = 4096  # rows

_FIELDS = ["symbol", "time_ns", "open", "high", "low", "close", "volume", "trades", "value"]
_PACKED = np.dtype([(name, BAR[name]) for name in _FIELDS])
_SCHEMA = f"""
    PRAGMA journal_mode = WAL;
    CREATE TABLE IF NOT EXISTS bars (
        seconds, {", ".join(_FIELDS)}, PRIMARY KEY (seconds, symbol, time_ns)
    ) WITHOUT ROWID;
    CREATE TABLE IF NOT EXISTS marks (symbol INTEGER PRIMARY KEY, last_trade, reset_at);
    CREATE TABLE IF NOT EXISTS pruned (seconds, symbol, up_to_ns, PRIMARY KEY (seconds, symbol));
    PRAGMA user_version = {FORMAT};
"""
_ADD = """
    INSERT INTO bars VALUES ({}, ?, ?, ?, ?, ?, ?, ?, ?, ?) ON CONFLICT DO UPDATE SET
        high = max(high, excluded.high), low = min(low, excluded.low), close = excluded.close,
        volume = volume + excluded.volume, trades = trades + excluded.trades,
        value = value + excluded.value
"""
_OF_ONE = "seconds = ? AND symbol = ?"


class BarStore:
    """One process writes and others read. It keeps about `most` bars of each symbol and length."""

    def __init__(self, path: Path | str, hours: Hours, most: int = 0, sync: bool = False) -> None:
        self._db = sqlite3.connect(path)
        self._hours = hours
        self._most = most
        self._room: Counter[tuple[int, int]] = Counter()  # writes until it is next pruned
        if most:
            self._db.execute(f"PRAGMA synchronous = {'NORMAL' if sync else 'OFF'}")
            fit_the_log(self._db)
            self._db.executescript(_SCHEMA)

    def close(self) -> None:
        self._db.close()

    def marks(self) -> list[tuple[int, int, int]]:
        """Each symbol, its last trade that is in the bars, and its last before a reset."""
        return self._db.execute("SELECT * FROM marks").fetchall()

    def add(self, rows: Records, marks: list[tuple[int, int, int]], reset: list[int]) -> None:
        """All or none of: forget the symbols in `reset`, then add bars in order of symbol."""
        with self._db as db:
            for table in ("bars", "pruned") if reset else ():
                named = [(seconds, symbol) for seconds in LENGTHS for symbol in reset]
                db.executemany(f"DELETE FROM {table} WHERE {_OF_ONE}", named)
            for seconds in LENGTHS:
                rows = fold(rows, seconds, self._hours)
                db.executemany(_ADD.format(seconds), rows[_FIELDS].tolist())
                for symbol in rows["symbol"].tolist():
                    self._room[seconds, symbol] -= 1
                    if self._room[seconds, symbol] < 0:
                        self._prune(seconds, symbol)
            db.executemany("REPLACE INTO marks VALUES (?, ?, ?)", marks)

    def read(
        self, symbol: int, seconds: int, start_ns: int, end_ns: int, backward: bool = False
    ) -> Iterator[Records]:
        """Bars of any length, a run at a time. One bar may be split between two runs."""
        named = max(each for each in LENGTHS if seconds % each == 0), symbol
        query = f"SELECT up_to_ns FROM pruned WHERE {_OF_ONE}"
        for (up_to_ns,) in self._db.execute(
            query, named
        ).fetchall():  # or a bar would lack its start
            start_ns = max(start_ns, bar_span(up_to_ns, seconds, self._hours)[1])
        found = self._db.execute(
            f"SELECT {', '.join(_FIELDS)} FROM bars WHERE {_OF_ONE} AND time_ns >= ? "
            f"AND time_ns < ? ORDER BY time_ns {'DESC' * backward}",
            (*named, start_ns, end_ns),
        )
        size = 128
        while chunk := found.fetchmany(size):
            rows, size = np.zeros(len(chunk), BAR), CHUNK
            rows[_FIELDS] = np.array(chunk[::-1] if backward else chunk, _PACKED)
            yield fold(rows, seconds, self._hours)

    def _prune(self, *named: int) -> None:
        self._room[named[0], named[1]] = self._most // 8
        query = f"SELECT time_ns FROM bars WHERE {_OF_ONE} ORDER BY time_ns DESC LIMIT 1 OFFSET ?"
        for (up_to_ns,) in self._db.execute(query, (*named, self._most)).fetchall():
            self._db.execute(
                f"DELETE FROM bars WHERE {_OF_ONE} AND time_ns <= ?", (*named, up_to_ns)
            )
            self._db.execute("REPLACE INTO pruned VALUES (?, ?, ?)", (*named, up_to_ns))
