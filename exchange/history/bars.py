"""Answers questions about bars: a symbol's past, and then what the market-data process stored."""

import contextlib
import functools
import itertools
import os
import sqlite3
import time
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path

import numpy as np

from exchange.client.bars import decode_bars
from exchange.client.events import Bar
from exchange.client.questions import BarsAsked
from exchange.files.dates import read_moment
from exchange.history.past import MadeUpPast, Past, RecordedPast
from exchange_protocol.bars import bar_span, fold
from exchange_protocol.codes import Reason
from exchange_protocol.errors import Rejected
from exchange_protocol.hours import Hours
from exchange_protocol.prices import Directory, Instrument
from exchange_protocol.records import BAR, Records
from exchange_protocol.settings import Settings, build_directory
from marketdata.bar_store import FILE, BarStore
from marketdata.bars import ANSWERED, ASKED
from ringbuf.clock import LAST_NS
from ringbuf.wiring import Wiring

PATIENCE_S = 2.0  # for the latest trades, behind a shard that is stuck


class BarHistory:
    """`files` has, for each followed symbol, its bars' length and those that are over by a time."""

    def __init__(
        self,
        settings: Settings,
        wiring: Wiring,
        folder: Path,
        files: Mapping[str, tuple[int, Callable[[int], Records]]],
    ) -> None:
        self._settings = settings
        self._wiring = wiring
        self._path = folder / FILE
        self._files = files
        self._hours = Hours(settings.schedule)
        self._store: BarStore | None = None

    @functools.cached_property
    def _directory(self) -> Directory:
        return build_directory(self._settings)

    def answer(self, asked: BarsAsked) -> list[Bar]:
        instrument = self._directory.find(asked.symbol or "")
        start_ns, end_ns = self._time_ns(asked.start, "start"), self._time_ns(asked.end, "end")
        rows = self._find(instrument, asked.seconds, start_ns, end_ns, asked.limit)
        return decode_bars(rows.tobytes(), instrument)

    def close(self) -> None:
        if self._store:
            self._store.close()

    def _time_ns(self, moment: int | str | None, what: str) -> int | None:
        if not isinstance(moment, str):
            return moment and min(moment, LAST_NS)
        try:
            return read_moment(moment, self._hours.zone)
        except ValueError as cause:
            raise Rejected(Reason.BAD_COMMAND, f"{what}: {cause}") from None

    def _find(
        self,
        instrument: Instrument,
        seconds: int,
        start_ns: int | None,
        end_ns: int | None,
        limit: int,
    ) -> Records:
        """The bars that begin in a span: its first `limit`, or with no start its last."""
        backward, hours = start_ns is None, self._hours
        start_ns, end_ns = start_ns or 0, LAST_NS if end_ns is None else end_ns
        first_ns, after_ns = bar_span(start_ns, seconds, hours)
        span = (
            first_ns if first_ns == start_ns else after_ns,
            bar_span(end_ns - 1, seconds, hours)[1],
        )
        past = self._past(instrument)
        sources = [past.read(seconds, *span, backward)] if past else []
        sources.append(self._stored(instrument.number, seconds, span, backward))
        step, runs, starts = -1 if backward else 1, [], set[int]()
        for run in itertools.chain(*sources[::step]):
            runs.append(fold(run, seconds, hours))
            starts.update(runs[-1]["time_ns"].tolist())
            if len(starts) > limit:  # one more, to be sure that the last is whole
                break
        rows = np.concatenate([np.zeros(0, BAR), *runs[::step]])
        bars = fold(rows.take(np.argsort(rows["time_ns"], kind="stable")), seconds, hours)
        return bars[-limit:] if backward else bars[:limit]

    def _past(self, instrument: Instrument) -> Past | None:
        settings, began_ns = self._settings, int(self._wiring.clock["began_ns"][0])
        if instrument.symbol in self._files:
            seconds, before = self._files[instrument.symbol]
            return RecordedPast(before(began_ns), seconds)
        if not settings.simulate:
            return None
        price = (instrument.reference_price or settings.simulation.price) / instrument.tick
        return MadeUpPast(instrument, max(1, round(price)), settings.seed, self._hours, began_ns)

    def _stored(
        self, symbol: int, seconds: int, span: tuple[int, int], backward: bool
    ) -> Iterator[Records]:
        requests, deadline = self._wiring.bar_requests, time.monotonic() + PATIENCE_S
        requests[ASKED] += 1
        with contextlib.suppress(BlockingIOError):
            os.write(self._wiring.feed_bell.ring, b"\0")
        while requests[ANSWERED] != requests[ASKED] and time.monotonic() < deadline:
            time.sleep(0.0002)
        try:
            self._store = self._store or BarStore(self._path, self._hours)
            yield from self._store.read(symbol, seconds, *span, backward)
        except sqlite3.Error as error:
            self._store = None
            message = f"cannot read the bars in {self._path} ({error})"
            raise Rejected(Reason.VENUE_DOWN, message) from None
