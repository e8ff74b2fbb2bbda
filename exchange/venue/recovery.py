"""Starting a run from whatever the last one left.

Each old shard is replayed by its own rules, a piece at a time. The reports and trades that it had
not delivered go to the archives, and its books are dealt out to the new shards as fresh snapshots.
No file changes until everything is checked, and the manifest is replaced last. So a folder of an
older format is migrated by the same steps, and a crash at any of them leaves one that opens.
"""

import secrets
from decimal import Decimal
from typing import Any

import numpy as np
from msgspec.structs import replace

from exchange.files import config
from exchange.files.config import LIST_SYMBOLS
from exchange.venue import plan
from exchange.venue.archives import Archives, flagged_in_format_1
from exchange.venue.data_folder import (
    RUNS_KEPT,
    DataFolder,
    Manifest,
    StoredInstrument,
    boot_id,
    read_manifest,
)
from exchange_protocol.codes import MAX_SYMBOLS, PARTS, Role
from exchange_protocol.errors import BadInput, StorageError
from exchange_protocol.names import counted
from exchange_protocol.prices import EXACT
from exchange_protocol.records import COMMAND, ORDER_ROW
from exchange_protocol.settings import InstrumentSettings, Settings, build_directory
from gateway import accounts, disconnects
from matcher import journal, tables
from matcher.book import EXTRA, HOLDING
from matcher.engine import Engine
from matcher.snapshot import Snapshot, restore, take_snapshot
from matcher.snapshot_file import read_snapshot, write_snapshot
from ringbuf.background import say
from ringbuf.files import drafting
from ringbuf.jit import Array

_CARRIED_OVER = ["phase", "last_price", "last_order_id", "trades", "order_events", "phase_changes"]


def _new_id() -> int:
    return secrets.randbits(52) | 1


def _unit(instrument: InstrumentSettings) -> Decimal:
    return instrument.lot if instrument.lot % 1 else Decimal(1)


def _gather(parts: list[Array], dtype: np.dtype[Any]) -> Array:
    as_bytes = [part.view(np.uint8) for part in parts]
    return np.concatenate([np.zeros(0, np.uint8), *as_bytes]).view(dtype)


class Recovery:
    """Reads a folder and checks it against new settings. `begin_run` then writes the new run."""

    def __init__(self, folder: DataFolder, settings: Settings) -> None:
        self._folder = folder
        self._old = old = read_manifest(folder.path) or Manifest()
        stored_names = accounts.read_names(folder.path) if old.run else []
        self._names = list(
            dict.fromkeys([*stored_names, *(each.name for each in settings.accounts)])
        )
        if len(self._names) > settings.limits.accounts:
            raise StorageError(f"there are {len(self._names):,} accounts: raise `limits.accounts`")
        self._segments: list[journal.Segment] = []
        with journal.writing(folder.path):
            self.archives = Archives(folder.path, old, settings, len(self._names))
            self._shards = [self._replay(shard) for shard in range(old.shards)]
        self._orders = _gather([each.orders for each in self._shards], ORDER_ROW)
        self._holdings = _gather([each.holdings for each in self._shards], HOLDING)
        self._extras = _gather([each.extras for each in self._shards], EXTRA)
        self.time_ns = max((each.time_ns for each in self._shards), default=0)
        self.settings = plan.assign_shards(self._in_stored_order(settings))
        self._check_room(len(stored_names))
        if not settings.symbols:
            config.check(self.settings)

    def _replay(self, shard: int) -> Snapshot:
        folder, archives = self._folder.journal, self.archives
        saved, names = journal.current_segments(folder, self._old.run, shard)
        snapshot, segments = (
            read_snapshot(saved),
            [journal.Segment(name.path(folder)) for name in names],
        )
        if len(snapshot.instruments) != len(self._old.instruments):
            raise StorageError(f"{saved} does not belong with the folder's venue.json")
        self._segments += segments
        count, delivered = snapshot.reports, archives.delivered(shard)

        def take(reports: Array, events: Array) -> None:
            nonlocal count
            if archives.follow_on and delivered >= snapshot.reports:
                archives.add(shard, reports[max(0, delivered - count) :], events)
            count += len(reports)

        book = restore(snapshot)
        engine = Engine(book, take, publishes=True)
        book.state["publishes_orders"] = False
        for segment in segments:
            for commands in segment.commands():
                engine.drain(commands)
        if archives.follow_on and not snapshot.reports <= delivered <= count:
            archives.start_over()
        return take_snapshot(book)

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
        rows = (each.instruments[number] for each in self._shards)
        row, stored = max(rows, key=lambda each: each["lot"]), self._old.instruments[number]
        return InstrumentSettings(
            symbol=stored.symbol,
            tick=stored.tick,
            lot=stored.unit * max(1, int(row["lot"])),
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
        traded = any(each.instruments["trades"][number] for each in self._shards)
        held = f"{counted(len(orders), 'order')}{' and trades' * traded}"
        has = f"{self._folder.path} holds {held} in {stored.symbol}"
        if wanted is None:
            if len(orders) or traded:
                raise StorageError(
                    f"{has}, which is not listed: list it, or use another --data-dir"
                )
            say(f"{stored.symbol} stays listed, as {self._folder.path} has it")
            return self._as_stored(number)
        if wanted.tick != stored.tick and (len(orders) or traded):
            raise StorageError(
                f"{has} at a tick of {stored.tick:f}: it cannot become {wanted.tick:f}"
            )
        if _unit(wanted) != stored.unit and (len(orders) or traded):
            raise StorageError(
                f"{has}, counted in units of {stored.unit:f}: keep the earlier `lot`"
            )
        lot = int(wanted.lot / _unit(wanted))
        if (orders["remaining"] % lot).any() or (orders["display"] % lot).any():
            raise StorageError(f"{has}, not all in lots of {wanted.lot}: keep the earlier `lot`")
        return wanted

    def _check_room(self, stored_accounts: int) -> None:
        settings, path = self.settings, self._folder.path
        if any(
            (rows["account"] >= stored_accounts).any() for rows in (self._orders, self._holdings)
        ):
            raise StorageError(f"{path / accounts.FILE} has lost accounts: restore it from a copy")
        self._shard_of = np.array([each.shard for each in settings.instruments])
        most = np.bincount(self._shard_of[self._orders["symbol"]]).max(initial=0)
        if most > settings.capacity:
            raise StorageError(f"{path} holds {most:,} orders for one shard: raise `capacity`")

    def begin_run(self) -> tuple[Manifest, Array]:
        """Returns the new manifest, and the number of each shard's next report."""
        folder, settings, old, archives = self._folder, self.settings, self._old, self.archives
        positions = archives.reports.archive.marks["mark"][: settings.shards].copy()
        for each in self._shards:
            listed = np.flatnonzero(each.instruments["lot"])
            archives.trades.archive.marks["mark"][listed] = each.instruments["trades"][listed]
        with journal.writing(folder.path):
            # From here the archives change, so their seal must go first.
            folder.write_manifest(replace(old, seal=None, boot=boot_id() * archives.follow_on))
            for segment in (each for each in self._segments if each.torn):
                journal.Appender(segment.path, segment.size, settings.fsync).close(0)
                say(f"cut a torn tail of {segment.torn:,} bytes from {segment.path}")
            accounts.write_names(folder.path, self._names, settings.fsync)
            if old.format == 1 and (flagged := flagged_in_format_1(folder.path)):
                disconnects.write_accounts(folder.path, flagged, settings.fsync)
            archives.put_in_place()
            for path in folder.journal.glob("[0-9]*-*"):
                if path.suffix == ".draft" or int(path.name.partition("-")[0]) > old.run:
                    path.unlink()  # of a snapshot or a start that did not finish
            self._write_snapshots(old.run + 1, positions)
        manifest = Manifest(
            epoch=old.epoch if archives.follow_on else _new_id(),
            run=old.run + 1,
            run_ids=[*old.run_ids * archives.follow_on, _new_id()][-RUNS_KEPT:],
            shards=settings.shards or 0,
            instruments=[
                StoredInstrument(each.symbol, each.tick, _unit(each))
                for each in settings.instruments
            ],
            boot=boot_id(),
        )
        folder.write_manifest(manifest)
        if old.run:
            replayed = sum(each.count for each in self._segments)
            after = f", after replaying {counted(replayed, 'command')}" if replayed else ""
            say(f"resumed {counted(len(self._orders), 'order')} from {folder.path}{after}")
        if old.run and not archives.follow_on:
            say("recent reports and trades could not be trusted; clients will be told of a gap")
        return manifest, positions

    def _write_snapshots(self, run: int, positions: Array) -> None:
        settings, directory = self.settings, build_directory(self.settings)
        granted = accounts.read_names(self._folder.path, accounts.GRANTS)
        terms = tables.account_tables(settings, directory, self._names, granted)
        # An account with no name yet has no cash until the gateway, knowing the name, says so.
        terms[0]["has_cash"][len(self._names) :] = False
        for shard, position in enumerate(positions.tolist()):
            instruments = tables.instrument_table(settings, directory, shard)
            for replayed in self._shards:
                stored = replayed.instruments
                moved = np.flatnonzero(
                    stored["lot"] * instruments["lot"][: len(stored)].astype(bool)
                )
                for field in _CARRIED_OVER:
                    instruments[field][moved] = stored[field][moved]
            holdings, orders, extras = (
                rows.compress(self._shard_of[rows["symbol"]] == shard)
                for rows in (self._holdings, self._orders, self._extras)
            )
            name, folder = journal.SegmentName(run, shard, 0), self._folder.journal
            snapshot = Snapshot(
                instruments,
                *terms,
                holdings,
                orders,
                extras,
                np.zeros(len(Role), COMMAND),
                settings.capacity,
                position,
                self.time_ns,
            )
            with drafting(name.snapshot_path(folder), settings.fsync) as file:
                write_snapshot(file, snapshot)
            journal.start_segment(name.path(folder), 0, settings.fsync)
