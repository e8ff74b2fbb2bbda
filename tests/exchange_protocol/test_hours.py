import datetime
import itertools

import pytest

from exchange import BadInput, Phase
from exchange.files.config import load_settings
from exchange_protocol.bars import bar_span, interval_seconds
from exchange_protocol.hours import Clock, Hours, to_ns


def ns(text):
    return to_ns(datetime.datetime.fromisoformat(text))


def hours(**schedule):
    return Hours(load_settings(symbols="A", schedule=schedule).schedule)


def test_a_weekend_a_holiday_and_a_change_of_the_clocks():
    usual = hours(holidays=["2024-03-11"], opening_auction_minutes=5, closing_auction_minutes=10)
    changes = list(itertools.islice(usual.changes(ns("2024-03-08T12:00-05:00")), 4))
    assert changes == [
        (ns("2024-03-08T15:50-05:00"), Phase.AUCTION),
        (ns("2024-03-08T16:00-05:00"), Phase.CLOSE),
        (ns("2024-03-12T09:25-04:00"), Phase.AUCTION),
        (ns("2024-03-12T09:30-04:00"), Phase.OPEN),
    ]
    for (_, before), (time_ns, phase) in itertools.pairwise(changes):
        assert (usual.phase_at(time_ns - 1), usual.phase_at(time_ns)) == (before, phase)
    closed = changes[1][0]
    assert usual.clock(closed, 1) == Clock(
        closed, False, changes[3][0], ns("2024-03-12T16:00-04:00"), 1
    )
    assert usual.clock(closed - 1, 1).is_open


def test_a_day_that_never_ends_closes_and_opens_at_midnight():
    always = hours(zone="UTC", open=datetime.time(0), close="24:00", weekdays=["Monday", "tue"])
    midnight = ns("2024-03-05T00:00Z")
    changes = always.changes(midnight - 1)
    assert [next(changes), next(changes)] == [(midnight, Phase.CLOSE), (midnight, Phase.OPEN)]
    assert always.clock(midnight - 1, 1).is_open


@pytest.mark.parametrize(
    ("zone", "interval", "moment", "start", "end"),
    [
        ("America/New_York", "1d", "2024-03-11T03:59Z", "2024-03-10T05:00Z", "2024-03-11T04:00Z"),
        ("Asia/Kolkata", "1h", "2024-03-10T20:00Z", "2024-03-10T19:30Z", "2024-03-10T20:30Z"),
        ("UTC", "7h", "2024-03-10T22:00Z", "2024-03-10T21:00Z", "2024-03-11T00:00Z"),
        ("UTC", "5Min", "2024-03-10T22:04Z", "2024-03-10T22:00Z", "2024-03-10T22:05Z"),
    ],
)
def test_bars_are_counted_from_midnight(zone, interval, moment, start, end):
    span = bar_span(ns(moment), interval_seconds(interval), hours(zone=zone))
    assert span == (ns(start), ns(end))


@pytest.mark.parametrize("interval", ["0s", "2d", "1w", "1M", 60, ""])
def test_a_bad_interval(interval):
    with pytest.raises(BadInput, match="from 1s to 1d"):
        interval_seconds(interval)


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"start": "soon"}, "`start`: 'soon' is not a date"),
        ({"start": "03/04/2024"}, "write 2024-03-04 or 2024-04-03"),
        ({"speed": -1}, "speed"),
        ({"schedule": {"zone": "Mars"}}, "such as Europe/London"),
        ({"schedule": {"open": "9.30"}}, "such as 09:30"),
        ({"schedule": {"close": "09:00"}}, "must be after `open`"),
        ({"schedule": {"weekdays": []}}, "some of mon, tue"),
        ({"schedule": {"closing_auction_minutes": 390}}, "less than the trading day"),
        ({"schedule": {"opening_auction_minutes": 600}}, "past midnight"),
        ({"follow": {"a": "f"}, "instruments": [{"symbol": "A", "band_percent": 5}]}, "follows"),
    ],
)
def test_bad_settings(settings, cause):
    with pytest.raises(BadInput, match=cause):
        load_settings(symbols="A", **settings)


def test_a_file_may_use_tomls_own_dates(tmp_path):
    (tmp_path / "v.toml").write_text(
        'start = 2024-03-08T09:00:00\nfollow = {"brk-b" = "B.csv"}\n'
        "[schedule]\nopen = 08:00:00\nholidays = [2024-07-04]\n"
    )
    settings = load_settings(tmp_path / "v.toml")
    assert (settings.start, settings.schedule.open) == ("2024-03-08T09:00:00", "08:00")
    assert settings.schedule.holidays == [datetime.date(2024, 7, 4)]
    assert (settings.symbols, settings.follow) == (["BRK-B"], {"BRK-B": "B.csv"})
