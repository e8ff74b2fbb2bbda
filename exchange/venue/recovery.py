"""Starting a run from whatever the last one left.

Each old shard is replayed, the reports and trades that it had not delivered go to the archives,
and its books are dealt out to the new shards as fresh snapshots. Everything is read and checked
before anything is written, and the manifest is replaced last.
"""

import secrets
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from msgspec.structs import replace

from exchange.files import config
from exchange.files.config import LIST_SYMBOLS
from exchange.venue import plan
from exchange.venue.data_folder import (
    DataFolder,
    Manifest,
    StoredInstrument,
    boot_id,
    read_manifest,
)
from exchange_protocol.codes import MAX_SHARDS, MAX_SYMBOLS, PARTS, EventKind
from exchange_protocol.errors import BadInput, StorageError
from exchange_protocol.prices import EXACT
from exchange_protocol.records import EVENT, ORDER_ROW, REPORT
from exchange_protocol.settings import InstrumentSettings, Settings, build_directory
from gateway import accounts, report_logs
from marketdata import tape
from matcher import journal, tables
from matcher.engine import Engine
from matcher.snapshot import HOLDING_ROW, Snapshot, restore, take_snapshot
from ringbuf import archive
from ringbuf.archive import Archive
from ringbuf.jit import Array

_CARRIED_OVER = ["phase", "last_price", "last_order_id", "trades", "order_events", "phase_changes"]


class Replayed(NamedTuple):
    snapshot: Snapshot
    first_report: int
    next_report: int
    undelivered: list[Array]
    trades: list[Array]


class Archives(NamedTuple):
    mail: Archive
    trades: Archive


def _open_archives(folder: Path, accounts: int) -> Archives:
    mail = archive.open_archive(folder / report_logs.FILE, REPORT, accounts)
    return Archives(mail, archive.open_archive(folder / tape.FILE, EVENT, 1))


def seal(folder: Path) -> list[str]:
    return list(map(archive.checksum, _open_archives(folder, len(accounts.read_names(folder)))))


def _trusted_archives(folder: Path, old: Manifest, accounts: int) -> Archives | None:
    try:
        found = _open_archives(folder, accounts)
    except (OSError, ValueError):
        return None
    is_whole = old.seal == list(map(archive.checksum, found)) if old.seal else old.boot == boot_id()
    return found if is_whole else None


def _replay(segment: journal.Segment, delivered: int | None) -> Replayed:
    count, undelivered, trades = segment.reports, [], []

    def take(reports: Array, events: Array) -> None:
        nonlocal count
        if delivered is not None:
            undelivered.append(reports[max(0, delivered - count) :].copy())
            trades.append(
                events.compress(np.isin(events["kind"], (EventKind.TRADE, EventKind.RESET)))
            )
        count += len(reports)

    book = restore(segment.snapshot)
    Engine(book, take, publishes=True).drain(segment.commands)
    return Replayed(take_snapshot(book), segment.reports, count, undelivered, trades)


def _gather(parts: list[Array], dtype: np.dtype[Any]) -> Array:
    return np.concatenate([np.zeros(0, np.uint8), *(part.view(np.uint8) for part in parts)]).view(
        dtype
    )


class Recovery:
    """Reads a folder and checks it against new settings. `begin_run` then writes the new run."""

    def __init__(self, folder: DataFolder, settings: Settings, say: Callable[[str], None]) -> None:
        self._folder = folder
        self._say = say
        self._old = old = read_manifest(folder.path) or Manifest()
        stored_names = accounts.read_names(folder.path) if old.run else []
        self._archives = _trusted_archives(folder.path, old, len(stored_names)) if old.run else None
        self._torn: list[tuple[Path, int, int]] = []
        self._shards = [self._read_shard(shard) for shard in range(old.shards)]
        self._orders = _gather([each.snapshot.orders for each in self._shards], ORDER_ROW)
        self._holdings = _gather([each.snapshot.holdings for each in self._shards], HOLDING_ROW)
        self._names = list(
            dict.fromkeys([*stored_names, *(each.name for each in settings.accounts)])
        )
        self.settings = plan.assign_shards(self._in_stored_order(settings))
        self._check_room(len(stored_names))
        if not settings.symbols:
            config.check(self.settings)

    def _read_shard(self, shard: int) -> Replayed:
        folder = self._folder.journal
        segment = journal.Segment(journal.latest_segment(folder, self._old.run, shard).path(folder))
        if len(segment.snapshot.instruments) != len(self._old.instruments):
            raise StorageError(f"{segment.path} does not belong with the folder's venue.json")
        if segment.torn:
            self._torn.append((segment.path, segment.size, segment.torn))
        delivered = int(self._archives.mail.marks["mark"][shard]) if self._archives else None
        replayed = _replay(segment, delivered)
        if delivered is not None and not replayed.first_report <= delivered <= replayed.next_report:
            self._archives = None
        return replayed

    def _in_stored_order(self, settings: Settings) -> Settings:
        """Stored instruments keep their numbers, and new ones follow."""
        wanted = {each.symbol: each for each in settings.instruments}
        instruments = []
        by_symbol = np.argsort(self._orders["symbol"], kind="stable")
        counts = np.bincount(self._orders["symbol"], minlength=len(self._old.instruments))
        for number, rows in enumerate(np.split(by_symbol, counts.cumsum())[:-1]):
            stored, orders = self._old.instruments[number], self._orders.take(rows)
            described = (
                wanted.pop(stored.symbol, None) if settings.symbols else self._as_stored(number)
            )
            instruments.append(self._fit(stored, described, orders, number))
        instruments += wanted.values()
        if not instruments:
            raise BadInput(f"{self._folder.path} has no venue to resume: {LIST_SYMBOLS}")
        if len(instruments) > MAX_SYMBOLS:
            raise StorageError(
                f"with those in {self._folder.path} that is over {MAX_SYMBOLS:,} symbols"
            )
        return replace(
            settings, instruments=instruments, symbols=[each.symbol for each in instruments]
        )

    def _as_stored(self, number: int) -> InstrumentSettings:
        rows = (each.snapshot.instruments[number] for each in self._shards)
        row, stored = max(rows, key=lambda each: each["lot"]), self._old.instruments[number]
        return InstrumentSettings(
            symbol=stored.symbol,
            tick=stored.tick,
            lot=max(1, int(row["lot"])),
            reference_price=EXACT.multiply(stored.tick, int(row["reference_price"])) or None,
            band_percent=EXACT.divide(int(row["band_ppm"]), PARTS // 100) or None,
        )

    def _fit(
        self,
        stored: StoredInstrument,
        wanted: InstrumentSettings | None,
        orders: Array,
        number: int,
    ) -> InstrumentSettings:
        traded = any(each.snapshot.instruments["trades"][number] for each in self._shards)
        held = f"{len(orders):,} orders{' and trades' * traded}"
        has = f"{self._folder.path} holds {held} in {stored.symbol}"
        if wanted is None:
            if len(orders) or traded:
                raise StorageError(
                    f"{has}, which is not listed: list it, or use another --data-dir"
                )
            self._say(f"{stored.symbol} stays listed, as {self._folder.path} has it")
            return self._as_stored(number)
        if wanted.tick != stored.tick and (len(orders) or traded):
            raise StorageError(
                f"{has} at a tick of {stored.tick:f}: it cannot become {wanted.tick:f}"
            )
        if (orders["remaining"] % wanted.lot).any() or (orders["display"] % wanted.lot).any():
            raise StorageError(f"{has}, not all in lots of {wanted.lot}: keep the earlier `lot`")
        return wanted

    def _check_room(self, stored_accounts: int) -> None:
        settings, path = self.settings, self._folder.path
        if any(
            (rows["account"] >= stored_accounts).any() for rows in (self._orders, self._holdings)
        ):
            raise StorageError(f"{path / accounts.FILE} has lost accounts: restore it from a copy")
        if len(self._names) > settings.limits.accounts:
            raise StorageError(f"there are {len(self._names):,} accounts: raise `limits.accounts`")
        self._shard_of = np.array([each.shard for each in settings.instruments])
        most = np.bincount(self._shard_of[self._orders["symbol"]]).max(initial=0)
        if most > settings.capacity:
            raise StorageError(f"{path} holds {most:,} orders for one shard: raise `capacity`")

    def begin_run(self) -> tuple[Manifest, Array]:
        """Returns the new manifest, and the number of each shard's next report."""
        folder, settings, old = self._folder, self.settings, self._old
        with journal.writing(folder.path):
            # From here the archives change, so their seal must go first.
            trusted_boot = boot_id() if self._archives else ""
            folder.write_manifest(replace(old, seal=None, boot=trusted_boot))
            for path, size, torn in self._torn:
                journal.Appender(path, size, settings.fsync).close(0)
                self._say(f"cut a torn tail of {torn:,} bytes from {path}")
            accounts.write_names(folder.path, self._names, settings.fsync)
            positions = self._update_archives()
            for name in journal.list_segments(folder.journal):
                if name.run > old.run:  # of a start that did not finish
                    name.path(folder.journal).unlink()
            for draft in folder.journal.glob("*.draft"):
                draft.unlink()
        self._write_snapshots(old.run + 1, positions)
        manifest = Manifest(
            epoch=old.epoch if self._archives else secrets.randbits(52) | 1,
            run=old.run + 1,
            shards=settings.shards or 0,
            instruments=[StoredInstrument(each.symbol, each.tick) for each in settings.instruments],
            boot=boot_id(),
        )
        folder.write_manifest(manifest)
        if old.run:
            self._say(f"resumed {len(self._orders):,} orders from {folder.path}")
        if old.run and not self._archives:
            self._say(
                "recent reports and trades could not be trusted; clients will be told of a gap"
            )
        return manifest, positions

    def _update_archives(self) -> Array:
        settings, old = self.settings, self._archives
        if old:
            touched = report_logs.scratch_for(old.mail)
            for shard, replayed in enumerate(self._shards):
                for reports, prints in zip(replayed.undelivered, replayed.trades, strict=True):
                    self._reserve(old, reports, prints)
                    report_logs.post(old.mail, shard, reports, touched)
                    tape.keep_trades(old.trades, prints)
        mail = self._shaped(
            report_logs.FILE,
            old and old.mail,
            REPORT,
            settings.retention.reports,
            MAX_SHARDS,
            settings.limits.accounts,
        )
        trades = self._shaped(
            tape.FILE, old and old.trades, EVENT, settings.retention.trades, MAX_SYMBOLS, 1
        )
        for replayed in self._shards:
            listed = np.flatnonzero(replayed.snapshot.instruments["lot"])
            trades.marks["mark"][listed] = replayed.snapshot.instruments["trades"][listed]
        return mail.marks["mark"][: settings.shards].copy()

    def _reserve(self, old: Archives, reports: Array, prints: Array) -> None:
        (mail, trades), folder = old, self._folder.path
        counts = np.bincount(reports["account"])[: len(mail.records)]
        for account in np.flatnonzero(counts).tolist():
            head = mail.logs["head"][account]
            archive.reserve(folder / report_logs.FILE, mail, account, head, counts[account])
        news = (prints["sequence"] > trades.marks["mark"][prints["symbol"]]).sum()
        news += (prints["kind"] == EventKind.RESET).sum()
        archive.reserve(folder / tape.FILE, trades, 0, trades.logs["head"][0], news)

    def _shaped(
        self,
        name: str,
        old: Archive | None,
        record: np.dtype[Any],
        retention: int,
        sources: int,
        logs: int,
    ) -> Archive:
        if old and (old.records.shape[1], len(old.logs)) == (retention, logs):
            return old
        draft = self._folder.path / f"{name}.draft"
        try:
            archive.create_archive(draft, retention, sources, logs)
            new = archive.open_archive(draft, record, len(old.records) if old else 0)
            if old:
                for log, entry in enumerate(old.logs[: len(old.records)]):
                    held = min(entry["head"] - entry["oldest"], retention)
                    archive.reserve(draft, new, log, entry["head"] - held, held)
                archive.copy_archive(old, new)
            draft.replace(self._folder.path / name)
        finally:
            draft.unlink(missing_ok=True)
        return new

    def _write_snapshots(self, run: int, positions: Array) -> None:
        settings, directory = self.settings, build_directory(self.settings)
        terms = tables.account_tables(settings, directory, self._names)
        for shard, position in enumerate(positions.tolist()):
            instruments = tables.instrument_table(settings, directory, shard)
            for replayed in self._shards:
                stored = replayed.snapshot.instruments
                moved = np.flatnonzero(
                    stored["lot"] * instruments["lot"][: len(stored)].astype(bool)
                )
                for field in _CARRIED_OVER:
                    instruments[field][moved] = stored[field][moved]
            held = (
                rows.compress(self._shard_of[rows["symbol"]] == shard)
                for rows in (self._holdings, self._orders)
            )
            path = journal.SegmentName(run, shard, 0).path(self._folder.journal)
            snapshot = Snapshot(settings.capacity, instruments, *terms, *held)
            journal.write_segment(path, snapshot, position, 0, settings.fsync)
