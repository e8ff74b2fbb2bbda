"""What a symbol did before the venue began: rows of a file, or minutes that are made up."""

import datetime
import math
import zlib
from collections.abc import Iterator
from typing import Protocol

import numpy as np

from exchange_protocol.bars import DAY_S
from exchange_protocol.codes import MAX_PRICE, MAX_QUANTITY
from exchange_protocol.hours import MINUTE_NS, ONE_DAY, Hours
from exchange_protocol.prices import Instrument
from exchange_protocol.records import BAR, Records

DAYS = 1100  # of the calendar
DAILY_VOLATILITY = 0.015
OVERNIGHT = 0.3  # the part of that which falls between a close and the next open
LOTS_A_MINUTE, LOTS_A_TRADE = 20_000, 80  # about what the simulated traders do
CHUNK = 4096  # rows


class Past(Protocol):
    def read(self, seconds: int, start_ns: int, end_ns: int, backward: bool) -> Iterator[Records]:
        """Runs of rows, each oldest first, from which bars of this length can be made."""


class RecordedPast:
    def __init__(self, rows: Records, seconds: int) -> None:
        self._rows = rows
        self._seconds = seconds

    def read(self, seconds: int, start_ns: int, end_ns: int, backward: bool) -> Iterator[Records]:
        if seconds == DAY_S or seconds % self._seconds == 0:
            first, last = np.searchsorted(self._rows["time_ns"], [start_ns, end_ns]).tolist()
            for at in range(first, last, CHUNK)[:: -1 if backward else 1]:
                yield self._rows[at : min(at + CHUNK, last)]


class MadeUpPast:
    """A random walk that ends at `price` ticks. Each day's minutes are made when asked for."""

    def __init__(
        self, instrument: Instrument, price: float, seed: int, hours: Hours, began_ns: int
    ) -> None:
        self._instrument = instrument
        self._price = price
        # On a fractional lot the simulated traders deal in whole shares, if an order can hold them.
        per_share = min(math.ceil(1 / instrument.unit), MAX_QUANTITY // LOTS_A_TRADE)
        self._lot_units = instrument.lot_units * per_share
        self._seed = [seed, zlib.crc32(instrument.symbol.encode())]
        self._hours = hours
        self._end_ns = began_ns // MINUTE_NS * MINUTE_NS
        self._today = hours.local(began_ns).date()

    def read(self, seconds: int, start_ns: int, end_ns: int, backward: bool) -> Iterator[Records]:
        if seconds % 60 or start_ns >= self._end_ns:
            return
        days = self._days(start_ns)
        for age, first_ns, minutes, opened, closed in days if backward else list(days)[::-1]:
            if first_ns < end_ns:
                rows = self._minutes(age, first_ns, minutes, opened, closed)
                yield rows[(rows["time_ns"] >= start_ns) & (rows["time_ns"] < end_ns)]

    def _span(self, day: datetime.date) -> tuple[int, int]:
        if not self._hours.is_scheduled:
            return self._hours.midnight(day), self._hours.midnight(day + ONE_DAY)
        found = self._hours.trading_day(day)
        return (found.open_ns, found.close_ns) if found else (0, 0)

    def _days(self, start_ns: int) -> Iterator[tuple[int, int, int, float, float]]:
        """Newest first: age in days, start, minutes, and the logarithms of open and close."""
        moves = np.random.default_rng(self._seed).normal(0, DAILY_VOLATILITY, (DAYS, 2)).tolist()
        closed = math.log(self._price)
        for age, (by_day, by_night) in enumerate(moves):
            first_ns, last_ns = self._span(self._today - age * ONE_DAY)
            if 0 < last_ns <= start_ns:
                return
            if (minutes := (min(last_ns, self._end_ns) - first_ns) // MINUTE_NS) > 0:
                opened = closed - by_day * math.sqrt(minutes * MINUTE_NS / (last_ns - first_ns))
                yield age, first_ns, minutes, opened, closed
                closed = opened - by_night * OVERNIGHT * self._hours.is_scheduled

    def _minutes(
        self, age: int, first_ns: int, count: int, opened: float, closed: float
    ) -> Records:
        chance = np.random.default_rng([*self._seed, age, 1])
        deviation = DAILY_VOLATILITY / math.sqrt(max(count, 390))
        walk = np.append(0, chance.normal(0, deviation, count).cumsum())
        logs = opened + walk + np.linspace(0, closed - opened - walk[-1], count + 1)
        logs[-1] = closed
        wicks = abs(chance.normal(0, deviation / 2, (2, count)))
        highs, lows = np.maximum(logs[:-1], logs[1:]), np.minimum(logs[:-1], logs[1:])
        rows = np.zeros(count, BAR)
        prices = logs[:-1], highs + wicks[0], lows - wicks[1], logs[1:]
        for name, price in zip(("open", "high", "low", "close"), prices, strict=True):
            rows[name] = np.rint(np.exp(price)).clip(1, MAX_PRICE)
        lots = 4 + (LOTS_A_MINUTE * chance.lognormal(0, 0.4, count)).astype(np.int64)
        rows["symbol"] = self._instrument.number
        rows["time_ns"] = first_ns + np.arange(count) * MINUTE_NS
        rows["volume"], rows["trades"] = lots * self._lot_units, 4 + lots // LOTS_A_TRADE
        rows["value"] = (rows["high"] + rows["low"] + rows["close"]) / 3 * rows["volume"]
        return rows
