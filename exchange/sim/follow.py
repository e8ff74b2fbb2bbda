"""Plays a file of bars: each is a path from its open, by its low and its high, to its close."""

import math
import random
from collections import deque
from collections.abc import Collection
from pathlib import Path

import numpy as np

from exchange.client.events import Trade
from exchange.files.bars import read_bars
from exchange.files.dates import read_moment
from exchange.sim import mover
from exchange.sim.orders import send
from exchange.sim.trader import Market
from exchange_protocol.bars import DAY_S, bar_starts
from exchange_protocol.errors import BadInput
from exchange_protocol.hours import SECOND_NS, Hours
from exchange_protocol.prices import Instrument
from exchange_protocol.records import Records
from exchange_protocol.settings import Settings, build_directory

FEWEST_MOVES, MOST_MOVES = 8, 20_000  # in one bar
STEP = 0.0005  # of the price, between one trade and the next within a move
MOST_STEPS = 40


class Recording:
    """A file's bars, and from when to when each is played."""

    def __init__(self, path: str | Path, instrument: Instrument, hours: Hours) -> None:
        self.name, self.rows, self.seconds, self.notes = read_bars(path, instrument, hours)
        times = self.rows["time_ns"]
        starts, ends = times, times + self.seconds * SECOND_NS
        ends[:-1] = np.minimum(ends[:-1], times[1:])
        self._whole_at = ends
        if hours.is_scheduled or self.seconds == DAY_S:
            midnights, counts = np.unique(bar_starts(times, DAY_S, hours), return_counts=True)
            days = [hours.trading_day(hours.local(each).date()) for each in midnights.tolist()]
            opens, closes = np.array([each[1:] if each else (0, 0) for each in days]).T
            starts = np.maximum(starts, opens.repeat(counts))
            ends = np.minimum(ends, closes.repeat(counts) - hours.closing_auction_ns)
            self._whole_at = np.where(starts < ends, ends, self._whole_at)
        self.played = np.flatnonzero(starts < ends)
        self.starts, self.ends = starts[self.played], ends[self.played]
        if not len(self.played):
            raise BadInput(f"{self.name} has no bar within the hours of [schedule]: change those")
        if outside := len(times) - len(self.played):
            self.notes.append(f"{self.name}: {outside:,} bars outside trading hours are not played")

    def before(self, time_ns: int) -> Records:
        """The bars that are over by then."""
        return self.rows[: np.searchsorted(self._whole_at, time_ns, "right")]


def read_recordings(settings: Settings) -> dict[str, Recording]:
    directory, hours = build_directory(settings), Hours(settings.schedule)
    return {
        symbol: Recording(path, directory.find(symbol), hours)
        for symbol, path in settings.follow.items()
    }


def first_time(settings: Settings, recordings: Collection[Recording]) -> int | None:
    """Where the clock starts: at `start`, or else at the first bar, if there is one."""
    if not settings.start:
        return min((int(each.starts[0]) for each in recordings), default=None)
    hours = Hours(settings.schedule)
    start_ns = read_moment(settings.start, hours.zone)
    for each in recordings:
        if start_ns >= each.ends[-1]:
            end = f"{hours.local(int(each.ends[-1])):%Y-%m-%d %H:%M}"
            raise BadInput(f"{each.name} ends at {end}: give an earlier `start`")
    return start_ns


def _prices(bar: Records, count: int, chance: random.Random) -> list[int]:
    first, high, low, last = (int(bar[name]) for name in ("open", "high", "low", "close"))
    turns = sorted(chance.sample(range(1, count - 1), 2))
    marks = [0, *turns, count - 1]
    prices = [first, *((low, high) if last >= first else (high, low)), last]
    moves, deviation = np.arange(count), (high - low) / 3 / math.sqrt(count)
    noise = np.cumsum([chance.gauss(0, deviation) for _ in range(count)])
    wander = noise - np.interp(moves, marks, noise[marks])
    path: Records = np.rint(np.interp(moves, marks, prices) + wander).clip(low, high)
    return list(map(int, path))


class Follower:
    """Its moves are about `pause_ns` apart."""

    def __init__(self, recording: Recording, market: Market, seed: int, pause_ns: float) -> None:
        self.recording = recording
        self.market = market
        self.price: int | None = None  # of the last trade
        self._seed = seed
        self._pause_ns = pause_ns
        self._next_bar = 0
        self._moves: deque[tuple[int, int, int]] = deque()  # time, price, and the bar's lots so far
        self._lots = 0
        self._end_ns = 0  # of the bar that is being played

    def seek(self, now_ns: int, last: Trade | None) -> None:
        """Leave out the moves before now, and the one for now if an earlier run has made it."""
        first_ns = now_ns + bool(last and last.time_ns >= now_ns)
        self._next_bar = int(np.searchsorted(self.recording.ends, now_ns, "right"))
        self._end_ns = now_ns
        if self._has_more() and self.recording.starts[self._next_bar] < first_ns:
            self._plan()
            while self._moves and self._moves[0][0] < first_ns:
                self._lots = self._moves.popleft()[2]

    @property
    def due_ns(self) -> int:
        """Of its next move, or else of the end of its bar, or else of the start of the next."""
        if self._moves:
            return self._moves[0][0]
        return self._end_ns or int(self.recording.starts[self._next_bar])

    @property
    def is_between_bars(self) -> bool:
        return not self._end_ns

    def ends_bar_by(self, now_ns: int) -> bool:
        return not self._moves and 0 < self._end_ns <= now_ns

    def quote_next_open(self) -> None:
        row = self.recording.rows[self.recording.played[self._next_bar]]
        send(self.market, mover.quotes(self.market, int(row["open"])))

    def act(self) -> bool:
        """Do what is due. False once the file is over."""
        if is_first := self.is_between_bars:
            self._plan()
        if not self._moves:
            self._end_ns = 0
            return self._has_more()
        _, price, lots = self._moves.popleft()
        start, self.price = self.price or price, price
        steps = min(1 + int(abs(math.log(price / start)) / STEP), MOST_STEPS)
        prices = [price] if is_first else mover.path(start, price, steps)
        last_lots = max(1, lots - self._lots - len(prices) + 1)
        self._lots += last_lots + len(prices) - 1
        frames = mover.walk(self.market, prices, price > start, last_lots)
        send(self.market, frames + mover.quotes(self.market, price))
        return True

    def _has_more(self) -> bool:
        return self._next_bar < len(self.recording.played)

    def _plan(self) -> None:
        recording, at, instrument = self.recording, self._next_bar, self.market.instrument
        start_ns, self._end_ns = int(recording.starts[at]), int(recording.ends[at])
        bar, length_ns = recording.rows[recording.played[at]], self._end_ns - start_ns
        count = int(min(max(length_ns / self._pause_ns, FEWEST_MOVES), MOST_MOVES))
        chance = random.Random(f"{self._seed} {instrument.symbol} {start_ns}")
        lots = int(bar["volume"]) // instrument.lot_units
        self._moves.extend(
            (start_ns + length_ns * move // count, price, lots * (move + 1) // count)
            for move, price in enumerate(_prices(bar, count, chance))
        )
        self._next_bar, self._lots = at + 1, 0
