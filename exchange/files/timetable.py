"""Checks the settings of the clock, the schedule and `follow`, and puts them in one spelling."""

import datetime
import zoneinfo
from typing import Any

from msgspec.structs import replace

from exchange.files.dates import read_moment, time_of_day
from exchange_protocol.errors import BadInput
from exchange_protocol.hours import MINUTE_NS
from exchange_protocol.settings import WEEKDAYS, ScheduleSettings, Settings


def as_text(key: str, value: Any) -> Any:
    """TOML and Python have their own types for dates and times."""
    if isinstance(value, datetime.date | datetime.time):
        return value.isoformat()
    return str(value) if key == "start" and isinstance(value, int) else value


def with_timetable(settings: Settings) -> Settings:
    """A symbol that is followed is listed, and has simulated traders."""
    schedule = settings.schedule and _checked(settings.schedule)
    if settings.start is not None:
        try:
            read_moment(settings.start, zoneinfo.ZoneInfo((schedule or ScheduleSettings()).zone))
        except ValueError as cause:
            raise BadInput(f"`start`: {cause}") from None
    for each in settings.instruments:
        if each.symbol in settings.follow and each.band_percent:
            raise BadInput(f"{each.symbol} follows a file, so it cannot have `band_percent`")
    return replace(
        settings,
        schedule=schedule,
        symbols=[*settings.symbols, *settings.follow],
        simulate=settings.simulate or bool(settings.follow),
    )


def _minutes(key: str, text: str) -> int:
    try:
        time_ns, zone = time_of_day(text)
    except ValueError:
        time_ns, zone = 1, None
    if zone or time_ns % MINUTE_NS:
        raise BadInput(f"`schedule.{key}` must be a time such as 09:30, not {text!r}")
    return time_ns // MINUTE_NS


def _checked(schedule: ScheduleSettings) -> ScheduleSettings:
    try:
        zoneinfo.ZoneInfo(schedule.zone)
    except (ValueError, KeyError, OSError):
        message = f"`schedule.zone` must be a name such as Europe/London, not {schedule.zone!r}"
        raise BadInput(message) from None
    opens, closes = _minutes("open", schedule.open), _minutes("close", schedule.close)
    if opens >= closes:
        raise BadInput("`schedule.close` must be after `open`, on the same day: the last is 24:00")
    if schedule.opening_auction_minutes > opens:
        raise BadInput("`schedule.opening_auction_minutes` must not reach back past midnight")
    if schedule.closing_auction_minutes >= closes - opens:
        raise BadInput("`schedule.closing_auction_minutes` must be less than the trading day")
    weekdays = [each.lower()[:3] for each in schedule.weekdays]
    if not weekdays or set(weekdays) - set(WEEKDAYS):
        raise BadInput(f"`schedule.weekdays` must list some of {', '.join(WEEKDAYS)}")
    times = [f"{each // 60:02}:{each % 60:02}" for each in (opens, closes)]
    return replace(schedule, open=times[0], close=times[1], weekdays=weekdays)
