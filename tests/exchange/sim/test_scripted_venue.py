"""The clock, the schedule, moving the price and following files, at a real venue."""

import datetime
import json
import time
from decimal import Decimal

import pytest

from exchange import BadInput, Client, Feed, OutcomeUnknown, Reason, Venue, VenueUnavailable
from exchange.client import market
from exchange_protocol.hours import to_ns
from tests.exchange.bridges.web.support import request
from tests.support import (
    PATIENCE,
    complaint,
    frozen,
    kill,
    kill_everything,
    pids,
    refused,
    run,
    wait_for,
)

SECOND, DAY = 10**9, 86_400


def ns(text):
    return to_ns(datetime.datetime.fromisoformat(f"2024-03-{text}-05:00"))


def tape(venue, symbol="AAPL"):
    with Feed(venue.address, symbol, "trades", history=100_000) as feed:
        return list(iter(feed.poll, None))


def phase(venue):
    return request(venue, "GET", "/v1/phases/AAPL").body["phase"]


def prices(bars):
    return [(bar.time_ns, bar.open, bar.high, bar.low, bar.close) for bar in bars]


def test_a_fall_fires_a_stop_and_is_the_same_each_time(venue):
    def fall():
        venue.reset()
        venue.set_book("AAPL", asks=[(100, 10)])
        with venue.client("bot") as bot:
            bot.submit("AAPL", "buy", 10)
            bot.submit("AAPL", "sell", 10, stop_price=98)
            venue.move_price("AAPL", "95")
            assert bot.positions()["AAPL"].realised == -20
            depth = bot.depth("AAPL", 1)
        assert (depth.bids[0].price, depth.asks[0].price) == (Decimal("94.99"), Decimal("95.01"))
        return [(each.price, each.quantity) for each in tape(venue)]

    first = fall()
    assert first[-1][0] == 95
    assert fall() == first


@pytest.mark.slow
def test_the_routes_and_commands(venue):
    assert request(venue, "PUT", "/v1/prices/AAPL", {"price": "100"}).status == 204
    assert run("move", "aapl", "90", "--gap", venue=venue).stdout == "AAPL traded at 90\n"
    assert [each.price for each in tape(venue)] == [100, 90]
    off_tick = request(venue, "PUT", "/v1/prices/AAPL", {"price": "1.001"})
    assert off_tick.refusal == (422, "bad_price")
    now_ns = time.time_ns()
    later = request(venue, "POST", "/v1/clock/advance", {"seconds": DAY}).body
    assert int(later["time_ns"]) >= now_ns + DAY * SECOND
    assert (later["is_open"], later["next_open_ns"]) == (True, None)
    printed = json.loads(run("advance", "2d", "--json", venue=venue).stdout)
    assert printed["time_ns"] >= now_ns + 3 * DAY * SECOND
    assert request(venue, "POST", "/v1/clock/advance", {"seconds": -1}).status == 400
    venue.reset()
    assert now_ns <= int(request(venue, "GET", "/v1/clock").body["time_ns"]) <= time.time_ns()
    assert run("clock", venue=venue).stdout.endswith("always open\n")


def test_mistakes(venue):
    with venue.client() as client, Client(venue.address, None) as anyone:
        client.set_phase("AAPL", "halt")
        with refused(Reason.HALTED):
            venue.move_price("AAPL", 95)
        with refused(Reason.UNKNOWN_SYMBOL):
            venue.move_price("NOPE", 95)
        with refused(Reason.NOT_ADMIN):
            anyone.advance(1)
        for seconds in (-1, "1", float("nan"), 1e12):
            with pytest.raises(BadInput, match="from zero to ten years"):
                venue.advance(seconds)
    assert "--follow AAPL=aapl.csv" in complaint("up", "--follow", "aapl.csv", status=2)


def test_an_advance_is_not_sent_again_after_a_break(venue):
    with venue.client("admin", timeout=PATIENCE) as admin:
        connection, before = admin._connection, admin.clock().time_ns
        with frozen(pids(venue)["simulator"]):
            call = market.advance(admin._session, DAY)
            admin.sync()
            connection._drop()
            admin.sync()
        with pytest.raises(OutcomeUnknown):
            call.result()
        venue.advance(0)
        assert (admin.clock().time_ns - before) // (DAY * SECOND) == 1


@pytest.fixture(scope="module")
def _scheduled():
    schedule = {"holidays": ["2024-03-05"], "opening_auction_minutes": 5}
    accounts = [{"name": "bot", "token": "b"}, {"name": "boss", "token": "a", "admin": True}]
    options = {"accounts": accounts, "account_defaults": {"max_order_quantity": 100}}
    with Venue("AAPL", start="2024-03-04 09:00", speed=0, schedule=schedule, **options) as venue:
        yield venue
        assert "Traceback" not in venue.log


@pytest.fixture
def scheduled(_scheduled):
    _scheduled.reset()
    return _scheduled


def test_the_schedule_drives_phases_and_day_orders(scheduled):
    with scheduled.client("bot") as bot:
        clock = bot.clock()
        assert (clock.time_ns, clock.is_open) == (ns("04T09:00"), False)
        assert (clock.next_open_ns, clock.next_close_ns) == (ns("04T09:30"), ns("04T16:00"))
        with refused(Reason.CLOSED):
            bot.submit("AAPL", "buy", 1, 10)
        with refused(Reason.NOT_ADMIN):
            bot.advance(1)
        scheduled.advance(datetime.timedelta(minutes=25))
        assert phase(scheduled) == "auction"
        bot.submit("AAPL", "buy", 2, 10, tif="day")
        bot.submit("AAPL", "sell", 1, 10)
        scheduled.advance(DAY + 3600)
        bot.sync()
        assert [(each.type, each.time_ns) for each in bot.reports(0)] == [
            ("fill", ns("04T09:30")),
            ("fill", ns("04T09:30")),
            ("canceled", ns("04T16:00")),
        ]
        assert (phase(scheduled), bot.clock().next_open_ns) == ("close", ns("06T09:30"))
        scheduled.advance(DAY)
        scheduled.move_price("AAPL", 9)
        assert tape(scheduled)[-1].time_ns == ns("06T10:25")
        assert max(each.p99_us for each in bot.status().shards) < PATIENCE * 1e6  # not years
        scheduled.reset()
        assert (bot.clock(), phase(scheduled)) == (clock, "close")


def test_timed_and_auction_orders_go_by_the_venues_clock(scheduled):
    with scheduled.client("bot") as bot, scheduled.client("boss") as boss:
        bought = bot.submit("AAPL", "buy", 5, 10, tif="opg")
        boss.submit("AAPL", "sell", 5, 10, tif="opg")
        scheduled.advance(3600)
        assert bot.find_order(bought).status == "filled"
        bot.submit("AAPL", "buy", 1, 9, tif="gtd", expire_at=ns("04T11:00"))
        scheduled.advance(3599)
        assert bot.open_orders()
        scheduled.advance(1)
        assert not bot.open_orders()


@pytest.mark.slow
def test_the_clock_does_not_go_back_across_a_crash_and_a_missed_close_is_made_up(tmp_path):
    options = {"data_dir": tmp_path, "schedule": {}, "start": "2024-03-04 10:00"}
    venue = Venue("AAPL,MSFT", speed=10, **options)
    with venue, venue.client() as client:
        client.submit("AAPL", "buy", 1, 10, tif="day")
        client.set_phase("MSFT", "halt")
        venue.advance(60)
        kill(venue, "simulator")
        venue.advance(0)
        seen_ns = client.clock().time_ns
        assert seen_ns >= ns("04T10:01")
        kill_everything(venue)
    with Venue(speed=0, **options) as venue, venue.client() as client:
        assert seen_ns <= client.clock().time_ns < ns("04T16:00")
        assert len(client.open_orders()) == 1
        with refused(Reason.HALTED):
            client.submit("MSFT", "buy", 1, 10)
    with Venue(**options | {"start": "2024-03-05 10:00"}) as venue, venue.client() as client:
        assert (client.open_orders(), phase(venue)) == ([], "open")


DAILY = [("07", 10, 12, 9, 11), ("08", 20, 22, 19, 20), ("11", 19, 21, 15, 15)]
MINUTES = [("08T09:29", 1, 1, 1, 1), ("08T09:30", 5, 7, 4, 6), ("08T09:33", 6, 6, 3, 4)]


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    folder = tmp_path_factory.mktemp("bars")
    for name, rows in ("AAPL", DAILY), ("MSFT", MINUTES):
        lines = ["2024-03-{},{},{},{},{}".format(*row) for row in rows]
        (folder / name).write_text("\n".join(["date,open,high,low,close", *lines]))
    return {name: folder / name for name in ("AAPL", "MSFT")}


@pytest.mark.slow
def test_files_play_together_exactly_at_any_speed(files):
    with Venue(follow=files, speed=1e9) as venue, venue.client() as client:
        wait_for(lambda: "AAPL has come to the end" in venue.log)
        daily = prices(client.bars("AAPL", "1d", start="2024-03-01", limit=2))
        assert daily == [(ns(f"{day}T00:00"), *rest) for day, *rest in DAILY[:2]]
        minutes = prices(client.bars("MSFT", "1m", end="2024-03-08 09:34"))
        assert minutes == [(ns(at), *rest) for at, *rest in MINUTES]
        assert "3 bars of 1d, 2024-03-07 to 2024-03-11, from the columns date, open" in venue.log


@pytest.mark.slow
def test_a_followed_market_is_stepped_through_and_reset(files):
    options = {"follow": files, "speed": 0, "start": "2024-03-08", "schedule": {}}
    with Venue("SPY", **options) as venue, venue.client() as bot:

        def start():
            return bot.clock().time_ns, prices(bot.bars("AAPL", "1d")), bot.depth("SPY")

        first = start()
        assert first[:2] == (
            ns("08T09:30"),
            [(ns("07T00:00"), 10, 12, 9, 11), (ns("08T00:00"), 20, 20, 20, 20)],
        )
        assert "1 bars outside trading hours are not played" in venue.log
        bot.submit("AAPL", "buy", 10, 18)
        bot.submit("AAPL", "sell", 3, tif="opg")
        venue.advance(6.5 * 3600)  # the close, and so on to Monday's open
        assert bot.clock().time_ns == ns("11T08:30")  # in summer time
        assert [(each.side, each.price) for each in bot.fills()] == [("sell", Decimal("18.99"))]
        kill(venue, "simulator")
        venue.advance(6.5 * 3600)
        assert prices(bot.bars("AAPL", "1d"))[-1][2:] == (21, 15, 15)
        assert bot.fills()[0].price == 18
        assert "and carries on from 15.00" in venue.log
        venue.reset()
        assert start() == first


def test_a_bad_file_stops_the_start(tmp_path):
    (tmp_path / "f").write_text("date,open,high,low,close\n2024-03-07,1,1,1,x\n")
    with pytest.raises(VenueUnavailable, match="line 2: the close 'x' is not a number"):
        Venue(follow={"A": tmp_path / "f"})


@pytest.mark.slow
def test_a_restart_plays_no_move_twice(tmp_path):
    (path := tmp_path / "bars.csv").write_text(
        "date,open,high,low,close,volume\n2024-03-07,10,12,9,11,50000\n2024-03-08,20,22,19,20,60000"
    )
    options = {"follow": {"AAPL": path}, "speed": 0, "data_dir": tmp_path / "data"}
    with Venue(**options) as venue:
        for seconds in (0, 900, 100):  # at the open, at a later move, and between two
            venue.advance(seconds)
            before = tape(venue)
            kill(venue, "simulator")
            venue.advance(0)
            assert tape(venue) == before
        venue.advance(6.5 * 3600 - 1000)
        before = tape(venue)
    with Venue(**options) as venue, venue.client() as client:
        assert tape(venue) == before
        venue.advance(6.5 * 3600 - 1)
        assert [bar.volume for bar in client.bars("AAPL", "1d")] == [50_000, 60_000]
