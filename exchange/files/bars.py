"""Files of price bars, as data vendors and spreadsheets save them."""

import contextlib
import itertools
import re
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from exchange.files.bar_columns import PRICES, Columns, is_header, read_header
from exchange.files.dates import Dates, DayComesFirst
from exchange.files.lines import bad_line, quoted
from exchange.files.table import Table
from exchange_protocol.bars import DAY_S
from exchange_protocol.codes import MAX_PRICE
from exchange_protocol.errors import BadInput
from exchange_protocol.hours import DAY_NS, HOUR_NS, SECOND_NS, Hours
from exchange_protocol.names import counted
from exchange_protocol.prices import Instrument
from exchange_protocol.records import BAR, Records

MOST_ROWS = 5_000_000
MOST_VOLUME = 2**50  # units in one bar
CHUNK = 8192  # rows
SPLIT = 1.8  # an open this many times above or below the last close

_MISSING = {"", "-", "null", "nan", "n/a", "na", "none", "#n/a"}
_CURRENCY = re.compile(r"^(?:US)?[$€£¥]\s*|\s*[$€£¥]$")
_SCALES = {"K": 1e3, "M": 1e6, "B": 1e9}


class BarFile(NamedTuple):
    """`rows` are oldest first, and each is `seconds` long. `notes` are for the user."""

    name: str
    rows: Records
    seconds: int
    notes: list[str]


class _HasOtherSymbols(Exception):
    pass


def read_bars(path: str | Path, instrument: Instrument, hours: Hours) -> BarFile:
    day_first, is_mixed = None, False
    while True:
        try:
            with Path(path).expanduser().open("rb") as raw:
                notes: list[str] = []
                table = Table(raw, str(path), is_row=is_header, warn=notes.append)
                dates = Dates(hours.zone, day_first)
                return _Reader(table, instrument, hours, dates, notes).read(is_mixed)
        except OSError as error:
            raise BadInput(f"cannot read {path}: {error.strerror or error}") from None
        except DayComesFirst:
            day_first = True
        except _HasOtherSymbols:
            is_mixed = True


class _Reader:
    def __init__(
        self, table: Table, instrument: Instrument, hours: Hours, dates: Dates, notes: list[str]
    ) -> None:
        self._table = table
        self._instrument = instrument
        self._hours = hours
        self._dates = dates
        self._notes = notes
        self._oddities: dict[str, tuple[int, int]] = {}  # the first line of each, and how many
        self._doubted_line = 0

    def read(self, is_mixed: bool) -> BarFile:
        name, symbol = self._table.name, self._instrument.symbol
        columns, cells = read_header(self._table, symbol, self._notes.append)
        rows, parts, count = self._rows(columns, cells, is_mixed), [], 0
        while chunk := list(itertools.islice(rows, CHUNK)):
            parts.append(self._convert(columns, chunk))
            if (count := count + len(chunk)) > MOST_ROWS:
                raise self._table.error(f"there are over {MOST_ROWS:,} bars: use a part of them")
        if not parts:
            raise BadInput(f"{name} has no bars{f' of {symbol}' * is_mixed}")
        if self._dates.doubt:
            raise bad_line(name, self._doubted_line, self._dates.explain_doubt())
        bars, written_ns, lines = (np.concatenate(each) for each in zip(*parts, strict=True))
        parts.clear()
        seconds = self._length(bars, written_ns)
        bars = self._in_order(bars, lines)
        first, last = (self._hours.local(int(each)) for each in bars["time_ns"][[0, -1]])
        shape = "%Y-%m-%d" if seconds == DAY_S else "%Y-%m-%d %H:%M %Z"
        held = f"{counted(len(bars), 'bar')} of {_spelled(seconds)}"
        span = f"{first:{shape}} to {last:{shape}}"
        summary = f"{name}: {held}, {span}, from the columns {columns.describe()}"
        for what, (line, count) in self._oddities.items():
            more = f" (and {count - 1:,} more)" if count > 1 else ""
            self._notes.append(f"{name}, line {line}{more}: {what}")
        return BarFile(name, bars, seconds, [summary, *self._notes])

    def _note(self, what: str, lines: Records | list[int]) -> None:
        if len(lines):
            first, count = self._oddities.get(what, (int(min(lines)), 0))
            self._oddities[what] = first, count + len(lines)

    def _rows(
        self, columns: Columns, rows: Iterator[list[str]], is_mixed: bool
    ) -> Iterator[tuple[int, int, int, list[str]]]:
        """Each row's line, its time as written and in UTC, and its cells."""
        table, dates, places, width = self._table, self._dates, columns.places, len(columns.cells)
        date, time, symbol = places["date"], places.get("time"), places.get("symbol")
        prices, only = [places[name] for name in PRICES], None
        for cells in rows:
            if len(cells) > width:
                raise table.error(f"the row has {len(cells)} cells, and the header {width}")
            if len(cells) < width:
                cells += [""] * (width - len(cells))
            if symbol is not None and cells[symbol] != only:
                if is_mixed and cells[symbol].upper() != self._instrument.symbol:
                    continue
                if only is not None and not is_mixed:
                    raise _HasOtherSymbols
                only = cells[symbol]
            try:
                times = dates.read(cells[date], "" if time is None else cells[time])
            except ValueError as cause:
                if cells == columns.cells:  # files were joined
                    continue
                raise table.error(str(cause)) from None
            if dates.doubt and not self._doubted_line:
                self._doubted_line = table.line
            if cells[prices[0]].lower() in _MISSING and all(
                cells[at].lower() in _MISSING for at in prices
            ):
                self._note("a row with no prices is left out", [table.line])
            else:
                yield table.line, *times, cells

    def _convert(
        self, columns: Columns, chunk: list[tuple[int, int, int, list[str]]]
    ) -> tuple[Records, Records, Records]:
        *numbers, rows = zip(*chunk, strict=True)
        lines, written_ns, times_ns = (np.array(each, np.int64) for each in numbers)
        cells, tick = list(zip(*rows, strict=True)), self._instrument.tick

        def read(name: str, is_valid: Callable[[Records], Records], allowed: str) -> Records:
            if name not in columns.places:
                return np.zeros(len(chunk))
            texts = cells[columns.places[name]]
            values = self._numbers(texts, name, lines)
            for row in np.flatnonzero(~is_valid(values))[:1]:
                cause = f"the {name} {quoted(texts[row])} must be {allowed}"
                raise bad_line(self._table.name, lines[row], cause)
            return values

        bars, size = np.zeros(len(chunk), BAR), float(tick)
        bars["symbol"], bars["time_ns"] = self._instrument.number, times_ns
        allowed = f"from one tick, {tick:f}, to {self._instrument.to_price(MAX_PRICE):,f}"
        is_off = np.zeros(len(chunk), bool)
        for name in PRICES:
            ticks = (
                read(name, lambda at: (at > size / 2) & (at <= size * MAX_PRICE), allowed) / size
            )
            bars[name] = np.rint(ticks)
            is_off |= abs(ticks - bars[name]) > np.minimum(ticks * 1e-6, 0.1)  # a float32's noise
        self._note(f"prices are rounded to the tick, {tick:f}", lines[is_off])
        highs, lows = (
            each.reduce([bars[at] for at in PRICES]) for each in (np.maximum, np.minimum)
        )
        for row in np.flatnonzero(bars["high"] < bars["low"])[:1]:
            raise bad_line(self._table.name, lines[row], "the high is below the low")
        is_outside = (highs != bars["high"]) | (lows != bars["low"])
        self._note("the high or low is widened to take in the open and close", lines[is_outside])
        bars["high"], bars["low"] = highs, lows
        unit = float(self._instrument.unit)
        for name, step, most in ("volume", unit, MOST_VOLUME), ("trades", 1.0, 2**32 - 1):
            limit = step * most
            values = read(name, lambda at, top=limit: (at >= 0) & (at <= top), f"0 to {limit:,.0f}")  # type: ignore[misc]
            bars[name] = np.rint(values / step)
        vwap = read("vwap", lambda at: at >= 0, "zero or more") / size
        bars["value"] = np.where(vwap, vwap, (highs + lows + bars["close"]) / 3) * bars["volume"]
        return bars, written_ns, lines

    def _numbers(self, texts: tuple[str, ...], name: str, lines: Records) -> Records:
        numbers = self._table.numbers
        if numbers.usual == "." and "_" not in (joined := "".join(texts)) and joined.isascii():
            with contextlib.suppress(ValueError):
                values = np.array(list(map(float, texts)))
                numbers.decimal(next((each for each in texts if "." in each), "0"), name)
                if np.isfinite(values).all():
                    return values
        values = np.zeros(len(texts))
        for row, text in enumerate(texts):
            if name in PRICES or text.lower() not in _MISSING:
                scale = _SCALES.get(text[-1:].upper(), 1) if name == "volume" else 1
                digits = _CURRENCY.sub("", text if scale == 1 else text[:-1])
                try:
                    values[row] = float(numbers.decimal(digits, f"the {name}")) * scale
                except ValueError as cause:
                    raise bad_line(self._table.name, lines[row], str(cause)) from None
        return values

    def _length(self, bars: Records, written_ns: Records) -> int:
        """The usual step from one row to the next. Daily bars are moved to their days' starts."""
        steps = abs(np.diff(np.sort(bars["time_ns"])))
        steps, counts = np.unique(steps[steps > 0], return_counts=True)
        if len(steps) and steps[0] < 20 * HOUR_NS:
            if steps[0] < SECOND_NS:
                raise BadInput(f"{self._table.name} has rows less than a second apart: give bars")
            within_day = steps < 20 * HOUR_NS
            return int(steps[within_day][counts[within_day].argmax()] // SECOND_NS)
        days = (written_ns // DAY_NS).astype("datetime64[D]").tolist()  # whatever the zone
        bars["time_ns"] = [self._hours.midnight(day) for day in days]
        return DAY_S

    def _in_order(self, bars: Records, lines: Records) -> Records:
        steps = np.diff(bars["time_ns"])
        if (steps <= 0).all():
            bars, lines = bars[::-1], lines[::-1]
        elif (steps < 0).any():
            is_odd = steps < 0 if (steps < 0).sum() * 2 < len(steps) else steps > 0
            self._note("rows are put in order of time", lines[1:][is_odd])
            order = np.argsort(bars["time_ns"], kind="stable")
            bars, lines = bars[order], lines[order]
        repeats = np.flatnonzero(np.diff(bars["time_ns"]) == 0) + 1
        for row in repeats[bars[repeats] != bars[repeats - 1]][:1]:
            earlier, later = sorted(lines[row - 1 : row + 1])
            raise bad_line(self._table.name, later, f"line {earlier} has another bar for this time")
        self._note("a repeated row is left out", lines[repeats])
        if len(repeats):
            bars, lines = np.delete(bars, repeats), np.delete(lines, repeats)
        jumps = abs(np.log(bars["open"][1:] / bars["close"][:-1]))
        self._note(
            "the price jumps as at a split, and is played so", lines[1:][jumps > np.log(SPLIT)]
        )
        return bars


def _spelled(seconds: int) -> str:
    unit, size = next(
        each for each in (("d", DAY_S), ("h", 3600), ("m", 60), ("s", 1)) if seconds % each[1] == 0
    )
    return f"{seconds // size}{unit}"
