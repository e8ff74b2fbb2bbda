"""The retained reports and trades, carried from one run to the next.

The old files are only read. Their logs, and whatever a replay finds that they lack, go to drafts.
"""

import contextlib
from pathlib import Path

import numpy as np

from exchange.venue.data_folder import Manifest, boot_id
from exchange_protocol.codes import MAX_SHARDS, MAX_SYMBOLS, EventKind, ReportKind
from exchange_protocol.errors import StorageError
from exchange_protocol.records import EVENT, REPORT
from exchange_protocol.settings import Settings
from gateway import accounts, report_logs
from marketdata import tape
from ringbuf.archive import ArchiveFile, StoredArchive
from ringbuf.jit import Array

_FILES = report_logs.FILE, tape.FILE


def seal(folder: Path) -> list[str]:
    return [StoredArchive(folder / name).checksum() for name in _FILES]


def flagged_in_format_1(folder: Path) -> set[int]:
    """Accounts that had asked for cancel on disconnect, which was then kept with the reports."""
    with contextlib.suppress(OSError, ValueError):
        return set(np.flatnonzero(StoredArchive(folder / report_logs.FILE).logs["flags"]).tolist())
    return set()


def _trusted(folder: Path, old: Manifest) -> list[StoredArchive]:
    try:
        is_whole = old.seal == seal(folder) if old.seal else old.boot == boot_id()
        return [StoredArchive(folder / name) for name in _FILES] if is_whole else []
    except (OSError, ValueError):
        return []


class Archives:
    """`follow_on` says whether they have all that the last run's had."""

    def __init__(self, folder: Path, old: Manifest, settings: Settings, names: int) -> None:
        self._folder, self._settings, self._names = folder, settings, names
        self._drafts = [folder / f"{name}.draft" for name in _FILES]
        self._start(_trusted(folder, old) if old.run else [])

    def _start(self, stored: list[StoredArchive]) -> None:
        retention, logs = self._settings.retention, self._settings.limits.accounts
        self.follow_on = bool(stored)
        self.reports = ArchiveFile(self._drafts[0], REPORT, retention.reports, MAX_SHARDS, 2 * logs)
        self.trades = ArchiveFile(self._drafts[1], EVENT, retention.trades, MAX_SYMBOLS, 1)
        if stored:
            accounts_then = len(stored[0].logs) // stored[0].version  # version 1 kept no terms
            self.reports.copy_from(
                stored[0], lambda log: log % accounts_then + log // accounts_then * logs
            )
            self.trades.copy_from(stored[1])
        self.trades.make_room(0)
        for account in range(self._names):
            self.reports.make_room(account)
            self.reports.make_room(account + logs)

    def start_over(self) -> None:
        self.reports.close()
        self.trades.close()
        self._start([])

    def delivered(self, shard: int) -> int:
        return int(self.reports.archive.marks["mark"][shard])

    def add(self, shard: int, reports: Array, events: Array) -> None:
        """Take a replay's output: reports that are new, and events that may not be."""
        counts = np.bincount(reports["account"])
        if len(counts) > self._names:
            raise StorageError(
                f"{self._folder / accounts.FILE} has lost accounts: restore it from a copy"
            )
        is_terms = reports["kind"] == ReportKind.TERMS
        counts = np.bincount(reports["account"] + is_terms * self._settings.limits.accounts)
        for log in np.flatnonzero(counts).tolist():
            self.reports.make_room(log, int(counts[log]))
        report_logs.post(self.reports.archive, shard, reports)
        is_new = events["sequence"] > self.trades.archive.marks["mark"][events["symbol"]]
        is_kept = (events["kind"] == EventKind.TRADE) & is_new | (events["kind"] == EventKind.RESET)
        self.trades.make_room(0, int(is_kept.sum()))
        tape.keep_trades(self.trades.archive, events)

    def put_in_place(self) -> None:
        for draft, name in zip(self._drafts, _FILES, strict=True):
            draft.replace(self._folder / name)


def discard_drafts(folder: Path) -> None:
    for name in _FILES:
        (folder / f"{name}.draft").unlink(missing_ok=True)
