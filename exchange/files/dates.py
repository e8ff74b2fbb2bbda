"""Dates and times as people and programs write them. What could be read in two ways is refused."""

import contextlib
import datetime
import functools
import re
import zoneinfo

from exchange.files.lines import quoted
from exchange_protocol.hours import DAY_NS, HOUR_NS, SECOND_NS

FIRST_YEAR, LAST_YEAR = 1970, 2199

_EPOCH = datetime.date(1970, 1, 1)
_SPREADSHEET_EPOCH = 25_569  # the number that a spreadsheet gives to 1970-01-01
_MONTHS = "january february march april may june july august september october november december"
_WEEKDAY = re.compile(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,?\s*", re.IGNORECASE)
_TIME = re.compile(
    r"(?P<hour>\d\d?)(?::(?P<minute>\d\d)(?::(?P<second>\d\d)(?:[.,](?P<part>\d{1,9}))?)?)?"
    r"\s*(?:(?P<half>[ap])\.?m\.?)?\s*(?P<zone>[a-z+-].*)?",
    re.IGNORECASE | re.ASCII,
)
_PACKED_TIME = re.compile(r"^(\d\d?)(\d\d)(\d\d)?(?![\d:])")
_OFFSET = re.compile(r"(?:UTC|GMT)?([+-])(\d\d?):?([0-5]\d)?")
_DATE_AND_TIME = re.compile(r"(\d{8})[T\s]?(\d{4}.*)|(.*?\d),?[T\s_]\s*(\d\d?:\d\d.*)", re.ASCII)
_NUMBER = re.compile(r"\d+(\.\d+)?", re.ASCII)
_US_ZONES = {"EST": -5, "EDT": -4, "PST": -8, "PDT": -7}
_CACHED = 2**17


class DayComesFirst(Exception):
    """Earlier dates were read with the month first, so they must be read again."""


def _day(year: int, month: int, day: int) -> int | None:
    year += 0 if year > 99 else 1900 if year >= 70 else 2000
    try:
        return (datetime.date(year, month, day) - _EPOCH).days
    except (ValueError, OverflowError):
        return None


def _readings(text: str) -> tuple[int | None, int | None]:
    """Days since 1970, if the month comes before the day, and if it comes after."""
    text = re.sub(r"(?<=\d)(st|nd|rd|th)\b", "", _WEEKDAY.sub("", text).lower())
    parts = re.findall(r"[0-9]+|[^\W\d]+", text)
    if len(parts) == 1 and len(text) == 8:
        parts = [text[:4], text[4:6], text[6:]]
    numbers = [int(each) for each in parts if each.isascii() and each.isdigit()]
    if len(parts) != 3 or len(numbers) < 2:
        return None, None
    if len(numbers) == 2:
        word = next(each for each in parts if not (each.isascii() and each.isdigit()))
        months = [at for at, name in enumerate(_MONTHS.split(), 1) if name.startswith(word)]
        day, year = numbers[::-1] if len(parts[0]) == 4 and parts[0] != word else numbers
        found = _day(year, months[0], day) if months and len(word) > 2 else None
        return found, found
    first, second, third = numbers
    if len(parts[0]) == 4:
        return _day(first, second, third), _day(first, second, third)
    return _day(third, first, second), _day(third, second, first)


def _zone(text: str) -> datetime.tzinfo:
    name = text.upper()
    if name in ("Z", "UTC", "GMT", *_US_ZONES):
        return datetime.timezone(datetime.timedelta(hours=_US_ZONES.get(name, 0)))
    if offset := _OFFSET.fullmatch(name):
        minutes = (int(offset[2]) * 60 + int(offset[3] or 0)) * (-1 if offset[1] == "-" else 1)
        return datetime.timezone(datetime.timedelta(minutes=minutes))
    return zoneinfo.ZoneInfo("America/New_York" if name == "ET" else text)


@functools.lru_cache(_CACHED)
def time_of_day(text: str) -> tuple[int, datetime.tzinfo | None]:
    """Nanoseconds since midnight, and the zone if one is given. Raises ValueError."""
    packed = _PACKED_TIME.sub(lambda found: f"{found[1]}:{found[2]}:{found[3] or '00'}", text)
    if (found := _TIME.fullmatch(packed)) and (found["minute"] or found["half"]):
        hour, minute, second = (int(found[name] or 0) for name in ("hour", "minute", "second"))
        if found["half"]:
            hour = hour % 12 + 12 * (found["half"] in "pP") if hour <= 12 else 99
        seconds = hour * 3600 + minute * 60 + second
        if seconds <= 86_400 and max(minute, second) < 60:
            time_ns = seconds * SECOND_NS + int((found["part"] or "").ljust(9, "0"))
            with contextlib.suppress(ValueError, KeyError, OSError):
                return time_ns, _zone(found["zone"]) if found["zone"] else None
    raise ValueError(f"{quoted(text)} is not a time such as 09:30 or 14:30:00+00:00")


@functools.lru_cache(_CACHED)
def _offset_ns(zone: datetime.tzinfo, hour: int) -> int:
    offset = zone.utcoffset(datetime.datetime(1970, 1, 1) + datetime.timedelta(hours=hour))
    return int(offset.total_seconds()) * SECOND_NS if offset else 0


def _from_number(text: str) -> tuple[int, datetime.tzinfo | None] | None:
    whole = len(text.partition(".")[0])
    if whole == 5:
        return round((float(text) - _SPREADSHEET_EPOCH) * 86_400) * SECOND_NS, None
    if whole in (9, 10):
        return round(float(text) * 1000) * 10**6, datetime.UTC
    is_packed = whole == 12 and text.startswith(("19", "20"))  # as in 201901020930
    scale = {12: 10**6, 13: 10**6, 15: 1000, 16: 1000, 18: 1, 19: 1}.get(whole)
    return (int(text[:whole]) * scale, datetime.UTC) if scale and not is_packed else None


class Dates:
    """Reads the dates of one file, whose times are in `zone` unless they say otherwise.

    `01/02/2024` is read by the order that other dates show. Until one has, `doubt` holds it.
    """

    def __init__(self, zone: datetime.tzinfo, day_first: bool | None = None) -> None:
        self.doubt: str | None = None
        self._zone = zone
        self._day_first = day_first
        self._days: dict[str, int] = {}

    def read(self, text: str, time: str = "") -> tuple[int, int]:
        """Nanoseconds since 1970: as written, and in UTC. Raises ValueError with the cause."""
        if not time and text[10:11] in ("T", " ") and text[:10] in self._days:
            text, time = text[:10], text[11:]
        day = self._days.get(text)
        if day is None and _NUMBER.fullmatch(text) and (counted := _from_number(text)):
            written_ns, zone = counted
            if time:
                written_ns, zone = written_ns + time_of_day(time)[0], time_of_day(time)[1]
        else:
            if day is None and (both := _DATE_AND_TIME.fullmatch(text)):
                text, time = both[1] or both[3], time or both[2] or both[4]
            time_ns, zone = time_of_day(time) if time else (0, None)
            written_ns = (self._days.get(text) or self._read_day(text)) * DAY_NS + time_ns
        if not 0 <= written_ns < 84_006 * DAY_NS:
            raise ValueError(f"{quoted(text)} is not in the years {FIRST_YEAR} to {LAST_YEAR}")
        hour = written_ns // HOUR_NS
        return written_ns, written_ns - _offset_ns(zone or self._zone, hour)

    def explain_doubt(self) -> str:
        both = {_EPOCH + datetime.timedelta(each or 0) for each in _readings(self.doubt or "")}
        either = " or ".join(map(str, sorted(both)))
        return f"day and month could be swapped in {quoted(self.doubt or '')}: write {either}"

    def _read_day(self, text: str) -> int:
        month_first, day_first = both = _readings(text)
        if both == (None, None):
            raise ValueError(f"{quoted(text)} is not a date such as 2024-01-31")
        if None in both and self._day_first is None:
            if month_first is None and self.doubt:
                raise DayComesFirst
            self._day_first, self.doubt = month_first is None, None
        elif month_first != day_first and self._day_first is None:
            self.doubt = self.doubt or text
        if (day := day_first if self._day_first else month_first) is None:
            usual = "day" if self._day_first else "month"
            raise ValueError(f"other dates have the {usual} first, and {quoted(text)} cannot")
        if len(self._days) == _CACHED:
            self._days.clear()
        self._days[text] = day
        return day


def read_moment(text: str, zone: datetime.tzinfo) -> int:
    """One date, perhaps with a time, in nanoseconds since 1970. Raises ValueError."""
    dates = Dates(zone)
    time_ns = dates.read(text.strip())[1]
    if dates.doubt:
        raise ValueError(dates.explain_doubt())
    return time_ns
