"""How each SQLite file of a data folder is opened, and brought up to this release's format."""

import os
import resource
import sqlite3
from collections.abc import Sequence
from pathlib import Path

from exchange_protocol.errors import StorageError

PAGE_BYTES, USUAL_LOG_PAGES = 4096, 1000  # SQLite's defaults


def _largest_file() -> int | None:
    most = resource.getrlimit(resource.RLIMIT_FSIZE)[0]
    return None if most == resource.RLIM_INFINITY else most


def fit_the_log(database: sqlite3.Connection) -> None:
    """Or under `ulimit -f` the write-ahead log fills up while the database is still empty."""
    if most := _largest_file():
        pages = min(USUAL_LOG_PAGES, most // PAGE_BYTES // 4 + 1)
        database.execute(f"pragma wal_autocheckpoint = {pages}")


def cause_of(error: Exception) -> str:
    """SQLite says only "disk I/O error" of a file that may not grow."""
    if getattr(error, "sqlite_errorname", "").startswith("SQLITE_IOERR") and (
        most := _largest_file()
    ):
        return f"{error}: `ulimit -f` allows files of {most // 1024:,} KB, so raise it"
    return str(error)


def open_database(path: Path, sync: bool, upgrades: Sequence[str]) -> sqlite3.Connection:
    """`upgrades[n]` leads from format n to the latest, `len(upgrades)`. A new file has format 0."""
    os.close(os.open(path, os.O_RDWR | os.O_CREAT, 0o600))
    database, latest = sqlite3.connect(path), len(upgrades)
    try:
        (found,) = database.execute("pragma user_version").fetchone()
        if not 0 <= found <= latest:
            raise StorageError(f"{path} has format {found}; this release reads {latest}")
        # A new file holds nothing to lose, and waiting for the disk would slow every start.
        database.execute(f"pragma synchronous = {'full' if sync or found else 'off'}")
        database.execute("pragma journal_mode = wal")
        fit_the_log(database)
        if found < latest:
            script = f"begin; {upgrades[found]} pragma user_version = {latest}; commit;"
            database.executescript(script)
        database.execute(f"pragma synchronous = {'full' if sync else 'normal'}")
    except BaseException:
        database.close()
        raise
    return database
