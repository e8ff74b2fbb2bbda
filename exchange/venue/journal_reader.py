"""Reads the journal of a data folder, whether or not its venue is running."""

import heapq
import itertools
import tempfile
from collections.abc import Callable, Iterator
from decimal import Decimal
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

from exchange.venue.data_folder import JOURNAL, read_manifest
from exchange_protocol.codes import (
    NO_SIDE,
    PARTS,
    EventKind,
    Flag,
    Instruction,
    Kind,
    Phase,
    Reason,
    ReportKind,
    SelfTrade,
    Side,
    TimeInForce,
)
from exchange_protocol.errors import StorageError
from exchange_protocol.prices import EXACT, Instrument
from exchange_protocol.records import COMMAND, EVENT, FRAME, INSTRUCTIONS, REPORT, codec
from gateway.accounts import read_names
from matcher import engine, snapshot
from matcher.book import Book
from matcher.journal import CHUNK, Segment, SegmentName, list_segments
from matcher.snapshot_file import read_snapshot
from ringbuf import jit
from ringbuf.jit import Array

Row: TypeAlias = tuple[Any, ...]

COMMAND_COLUMNS = [
    "time_ns", "kind", "account", "symbol", "client_order_id", "side", "price", "quantity", "tif",
    "flags", "stop_price", "display", "stp", "phase", "refusal", "trail", "trail_percent",
    "expire_ns", "take_profit", "stop_loss", "stop_limit",
]  # fmt: skip
TRADE_COLUMNS = [
    "time_ns", "symbol", "trade_id", "price", "quantity", "aggressor",
    "buyer", "buy_order_id", "seller", "sell_order_id",
]  # fmt: skip

_unpack_instructions = codec(INSTRUCTIONS, "flags", "trail_ppm", "trail", "expire_ns").unpack_from
_unpack_leg = codec(COMMAND, "price", "stop_price").unpack_from


def _named(choices: Any, value: int) -> Any:
    """A journal also holds commands that were refused for values that have no name."""
    return choices._value2member_map_.get(value, value)


def _folded(leading: bytes) -> tuple[int, ...]:
    """The fields of the INSTRUCTIONS, then the take-profit, the stop-loss and its limit."""
    instructions, take_profit, stop = (0, 0, 0, 0), 0, (0, 0)
    for at in range(0, len(leading), FRAME):
        price, stop_price = _unpack_leg(leading, at)
        if leading[at] == Kind.INSTRUCTIONS:
            instructions = _unpack_instructions(leading, at)
        elif stop_price:
            stop = stop_price, price
        else:
            take_profit = price
    return *instructions, take_profit, *stop


class JournalReader:
    """Rows come by run, and within one by time. `notes` says afterwards what was not there."""

    def __init__(self, folder: Path) -> None:
        manifest = read_manifest(folder)
        if manifest is None or not manifest.run:
            raise StorageError(
                f"{folder} is not a data folder: give what `exchange up --data-dir` had"
            )
        self.notes: list[str] = []
        self._folder = folder / JOURNAL
        self._segments = [name for name in list_segments(self._folder) if name.run <= manifest.run]
        self._names = read_names(folder)
        self._books: dict[SegmentName, Book] = {}  # before a segment that may have no snapshot
        self._instruments = [
            Instrument(each.symbol, n, each.tick, each.unit, 0, 0)
            for n, each in enumerate(manifest.instruments)
        ]

    def commands(self) -> Iterator[Row]:
        return self._rows(self._commands_of)

    def trades(self) -> Iterator[Row]:
        jit.prepare(jit.entry_points(engine, snapshot))
        return self._rows(self._trades_of)

    def _rows(self, read: Callable[[SegmentName, Segment], Iterator[Row]]) -> Iterator[Row]:
        def of_shard(names: list[SegmentName]) -> Iterator[Row]:
            for name in names:
                path = name.path(self._folder)
                try:
                    segment = Segment(path)
                    if segment.torn:
                        self.notes.append(f"{path} ends in {segment.torn:,} bytes of a torn batch")
                    yield from read(name, segment)
                except StorageError as error:
                    if not isinstance(error.__cause__, FileNotFoundError):
                        raise
                    self.notes.append(f"{path} was deleted by its venue before it could be read")

        starts = {name[:2] for name in self._segments if name.number == 0}
        if any(name[:2] not in starts for name in self._segments) or (1, 0) not in starts:
            self.notes.append(
                "older history has been deleted: `journal.history_mb` sets how much stays"
            )
        for _, of_run in itertools.groupby(self._segments, lambda name: name.run):
            shards = [
                list(names) for _, names in itertools.groupby(of_run, lambda name: name.shard)
            ]
            yield from heapq.merge(*map(of_shard, shards), key=lambda row: row[0])

    def _account(self, number: int) -> str:
        return self._names[number] if number < len(self._names) else f"#{number}"

    def _commands_of(self, _: SegmentName, segment: Segment) -> Iterator[Row]:
        leading = b""
        for commands in segment.commands():
            for row, fields in enumerate(commands.tolist()):
                if fields[0] in (Kind.INSTRUCTIONS, Kind.LEG):
                    leading += commands[row].tobytes()
                elif fields[0] != Kind.FUNDS:
                    yield self._command_row(fields, leading)
                    leading = b""

    def _command_row(self, fields: Row, leading: bytes) -> Row:
        kind, side, tif, flags, stp, phase, symbol, quantity, display = fields[:9]
        order_id, price, stop_price, _, time_ns, account, refusal = fields[9:16]
        if kind == Kind.TICK:
            return time_ns, Kind.TICK, *[None] * (len(COMMAND_COLUMNS) - 2)
        instrument = self._instruments[symbol] if symbol < len(self._instruments) else None
        is_new, is_order = kind == Kind.NEW, kind <= Kind.MODIFY
        size = instrument.to_quantity if instrument and is_order else int
        more, ppm, trail, expire_ns, take_profit, stop_loss, stop_limit = _folded(leading)
        words = [flag.name.lower() for flag in Flag if flags & flag & ~Flag.EXTENDED]
        words += [flag.name.lower() for flag in Instruction if more & flag]

        def to_price(ticks: int) -> Decimal | None:
            return instrument.to_price(ticks) if instrument and ticks else None

        return (
            time_ns,
            _named(Kind, kind),
            self._account(account),
            instrument and instrument.symbol,
            order_id if is_order else None,
            _named(Side, side) if is_new or flags & Flag.ONE_SIDE else None,
            to_price(price),
            size(quantity) or None,
            _named(TimeInForce, tif) if is_new else None,
            " ".join(words) or None,
            to_price(stop_price),
            size(display) or None,
            _named(SelfTrade, stp) if stp else None,
            _named(Phase, phase) if kind == Kind.PHASE else None,
            _named(Reason, refusal) if refusal else None,
            to_price(trail),
            EXACT.divide(ppm, PARTS // 100) if ppm else None,
            expire_ns or None,
            *map(to_price, (take_profit, stop_loss, stop_limit)),
        )

    def _trades_of(self, name: SegmentName, segment: Segment) -> Iterator[Row]:
        book = self._books.pop(name, None)
        if book is None and (saved := name.find_snapshot(self._folder)):
            book = snapshot.restore(read_snapshot(saved))
        if book is None:
            self.notes.append(f"{segment.path} is left out, as the books before it are gone")
            return
        # One command may trade more than memory holds, so each batch's trades wait in a file.
        with tempfile.TemporaryFile() as fills, tempfile.TemporaryFile() as prints:

            def take(reports: Array, events: Array) -> None:
                fills.write(reports.compress(reports["kind"] == ReportKind.FILL).tobytes())
                prints.write(events.compress(events["kind"] == EventKind.TRADE).tobytes())

            replay = engine.Engine(book, take, publishes=True)
            for commands in segment.commands():
                replay.drain(commands)
                for file in (fills, prints):
                    file.truncate()
                    file.seek(0)
                while len(trades := np.frombuffer(prints.read(CHUNK * FRAME), EVENT)):
                    both = np.frombuffer(fills.read(2 * trades.nbytes), REPORT)
                    yield from self._trade_rows(trades, both)
                fills.seek(0)
                prints.seek(0)
        self._books[name._replace(number=name.number + 1)] = book

    def _trade_rows(self, trades: Array, fills: Array) -> Iterator[Row]:
        buys, sells = (
            fills[fills["side"] == side][["account", "client_order_id"]].tolist() for side in Side
        )
        public = trades[["time_ns", "symbol", "trade_id", "price", "quantity", "side"]].tolist()
        for (time_ns, symbol, trade_id, price, quantity, side), buy, sell in zip(
            public, buys, sells, strict=True
        ):
            instrument = self._instruments[symbol]
            aggressor = None if side == NO_SIDE else Side(side)
            terms = instrument.to_price(price), instrument.to_quantity(quantity), aggressor
            parties = self._account(buy[0]), buy[1], self._account(sell[0]), sell[1]
            yield time_ns, instrument.symbol, trade_id, *terms, *parties
