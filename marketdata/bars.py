"""Makes bars of every trade. It is done here, as only this process is sure to see them all.

Trades are stored as bars long before the archive overwrites them, and with each symbol's last
sequence, so a successor finds in the archive exactly those that it lacks.
"""

import sqlite3
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Annotated

import numpy as np

from exchange_protocol.bars import bar_span, fold
from exchange_protocol.codes import EventKind
from exchange_protocol.databases import cause_of
from exchange_protocol.hours import Hours
from exchange_protocol.records import BAR, EVENT, FRAME
from exchange_protocol.settings import Settings
from marketdata.bar_store import FILE, BarStore
from marketdata.tape import Tape
from ringbuf.archive import ArchiveFile
from ringbuf.background import say
from ringbuf.clock import venue_time
from ringbuf.jit import Array, compiled, machine_code
from ringbuf.native import clear_record
from ringbuf.wiring import Wiring

STORE_S = 1.0
MOST_WAITING = 131_072  # trades
ASKED, ANSWERED = 0, 1  # in `Wiring.bar_requests`


@compiled
def gather(
    events: Annotated[Array, EVENT],
    marks: Annotated[Array, "i8", 2],
    latest: Annotated[Array, "i8"],
    bars: Annotated[Array, BAR],
) -> int:
    """Make bars of a second, and return how many. `latest` counts up to each symbol's last."""
    count = 0
    for index in range(len(events)):
        trade = events[index]
        if trade.kind != EventKind.TRADE or trade.sequence <= marks[1, trade.symbol]:
            continue
        marks[0, trade.symbol] = trade.sequence
        time_ns, bar = trade.time_ns // 10**9 * 10**9, bars[max(0, latest[trade.symbol] - 1)]
        if latest[trade.symbol] == 0 or bar.time_ns != time_ns:
            bar, count = bars[count], count + 1
            latest[trade.symbol] = count
            clear_record(bar)
            bar.symbol, bar.time_ns = trade.symbol, time_ns
            bar.open = bar.low = trade.price
        bar.high, bar.low = max(bar.high, trade.price), min(bar.low, trade.price)
        bar.close = trade.price
        bar.trades += 1
        bar.volume += trade.quantity
        bar.value += float(trade.price) * trade.quantity
    return count


class BarSubscription:
    """One subscriber's. It has been sent every bar that began before `from_ns`."""

    def __init__(self, seconds: int, symbols: list[int], send: Callable[[bytes], None]) -> None:
        self.seconds = seconds
        self.symbols = symbols
        self.send = send
        self.from_ns = self.due_ns = 0


def _open_store(path: Path, hours: Hours, settings: Settings) -> BarStore:
    most = max(1, settings.retention.bars // len(settings.instruments))
    for is_last_try in (False, True):
        try:
            path.touch(0o600)
            store = BarStore(path, hours, most, settings.fsync)
            store.marks()
        except (sqlite3.OperationalError, OSError) as error:
            say(f"cannot keep bars in {path} ({error})")
            break
        except sqlite3.DatabaseError as error:
            if not is_last_try:
                say(f"{path} is damaged ({error}), so bars start again from the retained trades")
                for suffix in ("", "-wal", "-shm"):
                    Path(f"{path}{suffix}").unlink(missing_ok=True)
        else:
            return store
    return BarStore(":memory:", hours, most)


class BarKeeper:
    def __init__(
        self, settings: Settings, wiring: Wiring, folder: Path, archive: ArchiveFile, tape: Tape
    ) -> None:
        self.subscriptions: dict[object, BarSubscription] = {}
        self._wiring = wiring
        self._requests = wiring.bar_requests.data
        self._hours = Hours(settings.schedule)
        self._store = _open_store(folder / FILE, self._hours, settings)
        self._resets = tape.symbols["reset_at"]
        self._time = machine_code(venue_time)
        self._era = self._current_era()
        self._most_bytes = min(settings.retention.trades // 2, MOST_WAITING) * FRAME
        self._store_at = 0.0
        self._has_failed = False
        self._round: Iterator[None] | None = None
        self._marks = np.zeros((2, len(self._resets)), np.int64)  # last trades, and resets
        for symbol, *marks in self._store.marks():
            if symbol < len(self._resets):  # a power loss may have cost the journal its end
                self._marks[:, symbol] = np.minimum(marks, tape.trades.marks["mark"][symbol])
        self._waiting = bytearray()
        for piece in archive.held(0):
            self._waiting += piece.compress(
                piece["sequence"] > self._marks[0, piece["symbol"]]
            ).tobytes()
        self.store()

    def add(self, events: Array) -> None:
        self._waiting += events.view(np.uint8).data
        if len(self._waiting) >= self._most_bytes:
            self.store()

    def subscribe(self, key: object, subscription: BarSubscription) -> None:
        self.subscriptions[key] = subscription
        self._begin(subscription, self._time(self._wiring.clock))

    def tend(self) -> bool:
        """Answer the history, and send the bars that are over. True if it must be called again."""
        if not self._round and (
            self._requests[ASKED] != self._requests[ANSWERED] or self._is_due()
        ):
            self._round = self._catch_up()
        if self._round and next(self._round, True):
            self._round = None
            return self._requests[ASKED] != self._requests[ANSWERED]
        return self._round is not None

    def run_periodic_tasks(self) -> None:
        if time.monotonic() >= self._store_at:
            self.store()

    def close(self) -> None:
        self.store()
        self._store.close()

    def store(self) -> None:
        self._store_at = time.monotonic() + STORE_S
        reset = np.flatnonzero(self._resets > self._marks[1])
        if not (self._waiting or len(reset)):
            return
        events, self._waiting = np.frombuffer(self._waiting, EVENT), bytearray()
        bars, marks = np.empty(len(events), BAR), self._marks.copy()
        marks[1, reset] = self._resets[reset]
        bars = bars[: machine_code(gather)(events, marks, np.zeros(len(self._resets), "i8"), bars)]
        bars = bars.take(np.argsort(bars["symbol"], kind="stable"))
        changed = np.flatnonzero((marks != self._marks).any(axis=0))
        try:
            rows = list(zip(changed.tolist(), *marks[:, changed].tolist(), strict=True))
            self._store.add(bars, rows, reset.tolist())
            self._marks = marks
        except sqlite3.Error as error:
            if not self._has_failed:
                say(f"bars will lack some trades, which could not be stored ({cause_of(error)})")
            self._has_failed = True

    def _current_era(self) -> int:
        clock = self._wiring.clock
        return int(clock["era"][0, clock["version"][0] & 1])

    def _begin(self, subscription: BarSubscription, time_ns: int) -> None:
        span = bar_span(time_ns, subscription.seconds, self._hours)
        subscription.from_ns, subscription.due_ns = span

    def _is_due(self) -> bool:
        if not self.subscriptions:
            return False
        now_ns = self._time(self._wiring.clock)
        return self._era != self._current_era() or any(
            each.due_ns <= now_ns for each in self.subscriptions.values()
        )

    def _catch_up(self) -> Iterator[None]:
        """Wait for the trades of every command so far, as some may belong in a bar that is over."""
        wiring, asked, era = self._wiring, self._requests[ASKED], self._current_era()
        now_ns = self._time(wiring.clock)
        for controls in (wiring.commands.controls, wiring.events.controls):
            heads = controls["head"].copy()
            while (controls["tail"] < heads).any():
                yield
        self.store()
        self._requests[ANSWERED] = asked
        for subscription in list(self.subscriptions.values()):
            if era != self._era:  # the clock has been put back
                self._begin(subscription, min(int(wiring.clock["began_ns"][0]), now_ns))
            if subscription.due_ns <= now_ns:
                self._send(subscription, now_ns)
        self._era = era

    def _send(self, subscription: BarSubscription, now_ns: int) -> None:
        from_ns, seconds = subscription.from_ns, subscription.seconds
        self._begin(subscription, now_ns)
        runs = [
            run
            for symbol in subscription.symbols
            for run in self._store.read(symbol, seconds, from_ns, subscription.from_ns)
        ]
        if runs:
            bars = fold(np.concatenate(runs), seconds, self._hours)
            bars["kind"] = EventKind.BAR
            subscription.send(bars.take(np.argsort(bars["time_ns"], kind="stable")).tobytes())
