"""How each SQLite file of a data folder is opened, and brought up to this release's format."""

import os
import sqlite3
from collections.abc import Sequence
from pathlib import Path

from exchange_protocol.errors import StorageError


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
        if found < latest:
            script = f"begin; {upgrades[found]} pragma user_version = {latest}; commit;"
            database.executescript(script)
        database.execute(f"pragma synchronous = {'full' if sync else 'normal'}")
    except BaseException:
        database.close()
        raise
    return database
