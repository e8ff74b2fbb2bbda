"""Reads the journal of a data folder, whether or not its venue is running."""

import heapq
import itertools
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

from exchange.venue.data_folder import JOURNAL, read_manifest
from exchange_protocol.codes import (
    NO_SIDE,
    EventKind,
    Flag,
    Kind,
    Phase,
    Reason,
    ReportKind,
    SelfTrade,
    Side,
    TimeInForce,
)
from exchange_protocol.errors import StorageError
from exchange_protocol.prices import Instrument
from gateway.accounts import read_names
from matcher.engine import Engine
from matcher.journal import Segment, SegmentName, list_segments
from matcher.process import process
from matcher.snapshot import put_back, restore
from ringbuf import jit
from ringbuf.jit import Array

Row: TypeAlias = tuple[Any, ...]

COMMAND_COLUMNS = [
    "time_ns", "kind", "account", "symbol", "client_order_id", "side", "price", "quantity", "tif",
    "flags", "stop_price", "display", "stp", "phase", "refusal",
]  # fmt: skip
TRADE_COLUMNS = [
    "time_ns", "symbol", "trade_id", "price", "quantity", "aggressor",
    "buyer", "buy_order_id", "seller", "sell_order_id",
]  # fmt: skip
_CHUNK = 65_536


def _named(choices: Any, value: int) -> Any:
    """A journal also holds commands that were refused for values that have no name."""
    return choices._value2member_map_.get(value, value)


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
        self._instruments = [
            Instrument(each.symbol, n, each.tick, 1, 0, 0)
            for n, each in enumerate(manifest.instruments)
        ]

    def commands(self) -> Iterator[Row]:
        return self._rows(self._commands_of)

    def trades(self) -> Iterator[Row]:
        jit.prepare([process, put_back])
        return self._rows(self._trades_of)

    def _rows(self, read: Callable[[Segment], Iterator[Row]]) -> Iterator[Row]:
        def of_shard(names: list[SegmentName]) -> Iterator[Row]:
            for name in names:
                path = name.path(self._folder)
                try:
                    segment = Segment(path)
                except StorageError:
                    if path.exists():
                        raise
                    self.notes.append(f"{path} was deleted by its venue before it could be read")
                    continue
                if segment.torn:
                    self.notes.append(
                        f"{segment.path} ends in {segment.torn:,} bytes of a torn batch"
                    )
                yield from read(segment)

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

    def _commands_of(self, segment: Segment) -> Iterator[Row]:
        for start in range(0, len(segment.commands), _CHUNK):
            for fields in segment.commands[start : start + _CHUNK].tolist():
                kind, side, tif, flags, stp, phase, symbol, quantity, display = fields[:9]
                order_id, price, stop_price, _, time_ns, account, refusal = fields[9:16]
                instrument = self._instruments[symbol] if symbol < len(self._instruments) else None
                is_new = kind == Kind.NEW
                yield (
                    time_ns,
                    _named(Kind, kind),
                    self._account(account),
                    instrument and instrument.symbol,
                    order_id if kind <= Kind.MODIFY else None,
                    _named(Side, side) if is_new or flags & Flag.ONE_SIDE else None,
                    instrument.to_price(price) if instrument and price else None,
                    quantity or None,
                    _named(TimeInForce, tif) if is_new else None,
                    " ".join(flag.name.lower() for flag in Flag if flags & flag) if flags else None,
                    instrument.to_price(stop_price) if instrument and stop_price else None,
                    display or None,
                    _named(SelfTrade, stp) if stp else None,
                    _named(Phase, phase) if kind == Kind.PHASE else None,
                    _named(Reason, refusal) if refusal else None,
                )

    def _trades_of(self, segment: Segment) -> Iterator[Row]:
        fills: list[Array] = []
        prints: list[Array] = []

        def take(reports: Array, events: Array) -> None:
            fills.append(reports.compress(reports["kind"] == ReportKind.FILL))
            prints.append(events.compress(events["kind"] == EventKind.TRADE))

        engine = Engine(restore(segment.snapshot), take, publishes=True)
        for start in range(0, len(segment.commands), _CHUNK):
            engine.drain(segment.commands[start : start + _CHUNK])
            both, trades = np.concatenate(fills), np.concatenate(prints)
            fills.clear()
            prints.clear()
            buys, sells = (
                both[both["side"] == side][["account", "client_order_id"]].tolist() for side in Side
            )
            public = trades[["time_ns", "symbol", "trade_id", "price", "quantity", "side"]].tolist()
            for (time_ns, symbol, trade_id, price, quantity, side), buy, sell in zip(
                public, buys, sells, strict=True
            ):
                instrument = self._instruments[symbol]
                terms = (
                    instrument.to_price(price),
                    quantity,
                    None if side == NO_SIDE else Side(side),
                )
                parties = self._account(buy[0]), buy[1], self._account(sell[0]), sell[1]
                yield time_ns, instrument.symbol, trade_id, *terms, *parties
