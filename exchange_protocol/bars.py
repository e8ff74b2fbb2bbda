"""Bars as arrays, in ticks and units, and how short ones make up longer ones."""

import re

import numpy as np

from exchange_protocol.errors import BadInput
from exchange_protocol.hours import DAY_NS, ONE_DAY, SECOND_NS, Hours
from exchange_protocol.records import BAR, Records

DAY_S = DAY_NS // SECOND_NS
_UNITS = {"s": 1, "sec": 1, "m": 60, "min": 60, "h": 3600, "hour": 3600, "d": DAY_S, "day": DAY_S}


def interval_seconds(interval: str) -> int:
    found = re.fullmatch(r"([0-9]{1,5}) ?([a-z]+)", str(interval).strip().lower())
    seconds = int(found[1]) * _UNITS.get(found[2], 0) if found else 0
    if not 1 <= seconds <= DAY_S or str(interval).strip().endswith("M"):  # which may mean months
        raise BadInput(f"the interval must be from 1s to 1d, such as 5m or 1h, not {interval!r}")
    return seconds


def bar_starts(times_ns: Records, seconds: int, hours: Hours) -> Records:
    """When the bar that holds each time begins. Bars are counted off from each midnight."""
    length_ns = seconds * SECOND_NS
    if 900 % seconds == 0:  # every zone's midnight is on a quarter of an hour
        return np.asarray(times_ns // length_ns * length_ns)
    days = {hours.local(each * DAY_NS).date() for each in np.unique(times_ns // DAY_NS).tolist()}
    days |= {day + ONE_DAY for day in days}
    midnights = np.array(sorted(map(hours.midnight, days)), np.int64)
    began: Records = midnights[np.searchsorted(midnights, times_ns, "right") - 1]
    return began if seconds == DAY_S else began + (times_ns - began) // length_ns * length_ns


def bar_span(time_ns: int, seconds: int, hours: Hours) -> tuple[int, int]:
    """The start and the end of the bar that holds a time. A day's last may be short."""
    start = int(bar_starts(np.array([time_ns]), seconds, hours)[0])
    tomorrow = hours.midnight(hours.local(time_ns).date() + ONE_DAY)
    return start, tomorrow if seconds == DAY_S else min(start + seconds * SECOND_NS, tomorrow)


def fold(rows: Records, seconds: int, hours: Hours) -> Records:
    """Join the neighbours that are of one symbol and fall in one bar of this length."""
    if not len(rows):
        return rows
    starts, symbols = bar_starts(rows["time_ns"], seconds, hours), rows["symbol"]
    is_new = (starts[1:] != starts[:-1]) | (symbols[1:] != symbols[:-1])
    firsts = np.flatnonzero(np.append(True, is_new))
    bars = np.zeros(len(firsts), BAR)
    bars["symbol"], bars["time_ns"] = symbols[firsts], starts[firsts]
    bars["open"], bars["close"] = rows["open"][firsts], rows["close"][np.append(firsts[1:], 0) - 1]
    bars["high"] = np.maximum.reduceat(rows["high"], firsts)
    bars["low"] = np.minimum.reduceat(rows["low"], firsts)
    for name in ("volume", "trades", "value"):
        bars[name] = np.add.reduceat(rows[name], firsts)
    return bars
