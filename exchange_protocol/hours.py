"""A venue's days and trading hours, in nanoseconds since 1970."""

import datetime
import zoneinfo
from collections.abc import Iterator
from typing import NamedTuple

import msgspec

from exchange_protocol.codes import Phase
from exchange_protocol.settings import WEEKDAYS, ScheduleSettings

SECOND_NS = 10**9
MINUTE_NS, HOUR_NS, DAY_NS = 60 * SECOND_NS, 3600 * SECOND_NS, 86_400 * SECOND_NS
ONE_DAY = datetime.timedelta(days=1)
_EPOCH = datetime.datetime(1970, 1, 1, tzinfo=datetime.UTC)


class Clock(msgspec.Struct, frozen=True):
    """`is_open` goes by the schedule. With none it is true, and there is no next open or close."""

    time_ns: int
    is_open: bool
    next_open_ns: int | None
    next_close_ns: int | None
    speed: float


class TradingDay(NamedTuple):
    day: datetime.date
    open_ns: int
    close_ns: int


def to_ns(moment: datetime.datetime) -> int:
    """Of a time that has a zone."""
    return (moment - _EPOCH) // datetime.timedelta(microseconds=1) * 1000


def to_datetime(time_ns: int) -> datetime.datetime:
    """In UTC, to the microsecond."""
    return _EPOCH + datetime.timedelta(microseconds=time_ns // 1000)


class Hours:
    """With no schedule every day trades, and the usual hours serve only to play daily bars in."""

    def __init__(self, schedule: ScheduleSettings | None) -> None:
        self.is_scheduled = schedule is not None
        schedule = schedule or ScheduleSettings(weekdays=list(WEEKDAYS))
        self.zone = zoneinfo.ZoneInfo(schedule.zone)
        self._open, self._close = (
            datetime.timedelta(hours=int(text[:2]), minutes=int(text[3:]))
            for text in (schedule.open, schedule.close)
        )
        self._weekdays = {WEEKDAYS.index(name) for name in schedule.weekdays}
        self._holidays = set(schedule.holidays)
        self._opening_auction_ns = schedule.opening_auction_minutes * MINUTE_NS
        self.closing_auction_ns = schedule.closing_auction_minutes * MINUTE_NS

    def local(self, time_ns: int) -> datetime.datetime:
        return to_datetime(time_ns).astimezone(self.zone)

    def midnight(self, day: datetime.date) -> int:
        return self._at(day, datetime.timedelta())

    def trading_day(self, day: datetime.date) -> TradingDay | None:
        if day.weekday() not in self._weekdays or day in self._holidays:
            return None
        return TradingDay(day, self._at(day, self._open), self._at(day, self._close))

    def trading_days(self, first: datetime.date) -> Iterator[TradingDay]:
        """Without end."""
        while True:
            if found := self.trading_day(first):
                yield found
            first += ONE_DAY

    def changes(self, after_ns: int) -> Iterator[tuple[int, Phase]]:
        """Each later change of phase, and when it comes. Two may come at one time."""
        for _, open_ns, close_ns in self.trading_days(self.local(after_ns).date()):
            planned = [(open_ns - self._opening_auction_ns, Phase.AUCTION)]
            planned = planned * bool(self._opening_auction_ns) + [(open_ns, Phase.OPEN)]
            if self.closing_auction_ns:
                planned.append((close_ns - self.closing_auction_ns, Phase.AUCTION))
            yield from (each for each in (*planned, (close_ns, Phase.CLOSE)) if each[0] > after_ns)

    def phase_at(self, time_ns: int) -> Phase:
        today = self.trading_day(self.local(time_ns).date())
        if not today or not today.open_ns - self._opening_auction_ns <= time_ns < today.close_ns:
            return Phase.CLOSE
        is_continuous = today.open_ns <= time_ns < today.close_ns - self.closing_auction_ns
        return Phase.OPEN if is_continuous else Phase.AUCTION

    def next_change(self, after_ns: int, phase: Phase) -> int:
        return next(time_ns for time_ns, each in self.changes(after_ns) if each == phase)

    def clock(self, time_ns: int, speed: float) -> Clock:
        if not self.is_scheduled:
            return Clock(time_ns, True, None, None, speed)
        opens, closes = (self.next_change(time_ns, each) for each in (Phase.OPEN, Phase.CLOSE))
        return Clock(time_ns, closes <= opens, opens, closes, speed)

    def _at(self, day: datetime.date, on_the_wall: datetime.timedelta) -> int:
        return to_ns(datetime.datetime.combine(day, datetime.time(), self.zone) + on_the_wall)
