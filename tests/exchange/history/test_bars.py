import datetime
import itertools
import json
from decimal import Decimal
from fractions import Fraction

import numpy as np
import pytest

from exchange import (
    BAR_ROW,
    BadInput,
    Bar,
    BatchFeed,
    Client,
    EventKind,
    Feed,
    Instrument,
    Side,
    Venue,
)
from exchange.files.bars import read_bars
from exchange_protocol.hours import Hours, to_ns
from tests.exchange.bridges.web.support import request
from tests.support import PATIENCE, frozen, kill, kill_everything, orders, pids, run

SECOND = 10**9
START = to_ns(datetime.datetime.fromisoformat("2024-03-04T23:58-05:00"))
STILL = {"start": "2024-03-04 23:58", "speed": 0}


@pytest.fixture(scope="module")
def _still():
    with Venue("AAPL,MSFT", retention={"bars": 256, "trades": 64}, **STILL) as venue:
        yield venue
        assert "Traceback" not in venue.log


@pytest.fixture
def client(_still):
    _still.reset()
    with _still.client() as client:
        yield client


def trade(client, ticks, quantities, symbol=0):
    batch = orders(2 * len(ticks), symbol=symbol, price=np.repeat(ticks, 2))
    batch["quantity"], batch["side"][1::2] = np.repeat(quantities, 2), Side.SELL
    client.process(batch)


def summed(bars):
    volume = sum(each.volume for each in bars)
    ends = bars[0].open, bars[-1].close, sum(each.trades for each in bars), volume
    return max(each.high for each in bars), min(each.low for each in bars), *ends


def test_each_length_and_span(client):
    for ticks, quantity, pause in (1000, 1, 1), (1200, 3, 59), (900, 2, 60), (1100, 4, 0):
        trade(client, [ticks], [quantity])
        client.advance(pause)
    first = Bar("AAPL", START, 10, 12, 10, 12, 4, 2, Decimal("11.5"))
    assert client.bars("AAPL")[0] == first

    def closes(*interval, **options):
        bars = client.bars("aapl", *interval, **options)
        return [((each.time_ns - START) // SECOND, each.close) for each in bars]

    assert closes("1s") == [(0, 10), (1, 12), (60, 9), (120, 11)]
    assert closes("5m") == [(-180, 9), (120, 11)]
    assert closes("1d") == [(120 - 86_400, 9), (120, 11)]
    assert closes(limit=2) == closes(start=START + 1) == [(60, 9), (120, 11)]
    assert closes(start=datetime.date(2024, 3, 4), limit=2) == [(0, 12), (60, 9)]
    assert closes(end="2024-03-05") == closes(end=START + 61 * SECOND) == [(0, 12), (60, 9)]
    assert client.bars("MSFT") == []
    for mistake in {"limit": 0}, {"limit": 10_001}, {"start": "soon"}, {"end": 5}:
        with pytest.raises(BadInput):
            client.bars("AAPL", **mistake)


def test_from_http_the_command_and_pandas(client, _still, tmp_path):
    trade(client, [1000, 1001], [1, 2])
    answer = request(_still, "GET", "/v1/bars/AAPL?interval=1h&start=2024-03-04").body
    assert [(each["close"], each["vwap"]) for each in answer["bars"]] == [("10.01", "10.00666667")]
    assert request(_still, "GET", "/v1/bars/AAPL?interval=1w").status == 400
    assert json.loads(run("bars", "AAPL", "--json", venue=_still).stdout)[0]["volume"] == 3
    client.advance(60)
    trade(client, [1002], [1])
    (tmp_path / "f").write_text(run("bars", "AAPL", "--csv", venue=_still).stdout)
    rows = read_bars(tmp_path / "f", Instrument("A", 0, Decimal("0.01"), 1, 0, 0), Hours(None)).rows
    assert rows[["time_ns", "close"]].tolist() == [(START, 1001), (START + 60 * SECOND, 1002)]
    frame = client.bars("AAPL").to_pandas()
    assert (frame.index[0].value, frame["close"].tolist()) == (START, [10.01, 10.02])
    assert client.bars("MSFT").to_pandas().empty


def test_the_feed_sends_each_bar_once_it_is_over(client, _still):
    with Feed(_still.address, channels="bars", interval="30s", timeout=PATIENCE) as feed:
        for _ in range(2):
            trade(client, [1000, 1100], [1, 1])
            client.advance(29)
            trade(client, [900], [1])
            client.advance(1)
            trade(client, [500], [1], symbol=1)
            client.advance(3600)
            expected = client.bars("AAPL", "30s") + client.bars("MSFT", "30s")
            assert [next(feed), next(feed)] == expected
            _still.reset()
        assert feed.poll() is None


def test_they_are_exact_in_a_flood_that_overruns_the_retained_trades(client, _still):
    ticks, quantities = np.random.default_rng(1).integers(1, 5000, (2, 100_000))
    with frozen(pids(_still)["history"]):
        trade(client, ticks, quantities)
    (bar,) = client.bars("AAPL")
    assert [int(each * 100) for each in (bar.open, bar.high, bar.low, bar.close)] == [
        ticks[0], ticks.max(), ticks.min(), ticks[-1]
    ]  # fmt: skip
    assert (bar.volume, bar.trades) == (quantities.sum(), len(ticks))
    vwap = Fraction(int(ticks @ quantities), 100 * bar.volume)
    assert abs(Fraction(bar.vwap) - vwap) <= Fraction(1, 10**8)


def test_the_oldest_go_and_leave_no_part_of_a_bar(client):
    for _ in range(170):
        trade(client, [1000], [1])
        client.advance(1)
    assert 128 <= len(client.bars("AAPL", "1s", limit=1000)) <= 128 + 16
    assert {each.trades for each in client.bars("AAPL", "10s")} == {10}
    assert sum(each.trades for each in client.bars("AAPL", "1m")) == 170


@pytest.mark.slow
def test_they_outlast_any_crash_and_a_damaged_file(tmp_path):
    venue, count = Venue("AAPL", data_dir=tmp_path, **STILL), 0
    with venue, venue.client() as client:
        for name in ("marketdata", "matcher 0", "history", None):
            trade(client, [1000] * 50, [1] * 50)
            count += 50
            if name:
                kill(venue, name)
                assert client.bars("AAPL")[0].trades == count
        kill_everything(venue)
    for is_damaged in (False, True):
        with Venue(data_dir=tmp_path, **STILL) as venue, venue.client() as client:
            assert [each.trades for each in client.bars("AAPL")] == [count]
            assert ("is damaged" in venue.log) == is_damaged
        (tmp_path / "bars.sqlite3").write_bytes(b"x" * 4096)


@pytest.mark.slow
@pytest.mark.parametrize("schedule", [None, pytest.param({}, marks=pytest.mark.slow)])
def test_a_simulated_symbol_has_a_past_that_agrees_with_itself(schedule):
    instruments = [{"symbol": "A", "reference_price": 50}, {"symbol": "B", "lot": "0.001"}]
    options = {"simulate": True, "start": "2024-03-04 10:00:30", "speed": 0, "schedule": schedule}
    with Venue(instruments=instruments, **options) as venue, Client(venue.address, None) as client:
        now_ns = client.clock().time_ns
        days, minutes = client.bars("A", "1d", limit=2000), client.bars("A", limit=10_000)
        assert now_ns - days[0].time_ns > 2 * 366 * 86_400 * SECOND
        assert [each.close for each in minutes if each.time_ns < now_ns - 30 * SECOND][-1] == 50
        assert all(0 < each.low <= each.vwap <= each.high for each in days + minutes)
        by_day = itertools.groupby(minutes, lambda each: Hours(None).local(each.time_ns).date())
        whole = [summed(list(group)) for _, group in by_day][1:]
        assert whole == [summed([each]) for each in days[-len(whole) :]]
        old = client.bars("A", start=days[-40].time_ns, end=days[-39].time_ns, limit=2000)
        assert summed(old) == summed([days[-40]])
        assert len(old) == (1440 if schedule is None else 390)
        other = client.bars("B", "1h")
        assert isinstance(other[0].volume, Decimal)
        assert 0.5 < client.bars("B", "1d")[-2].volume / days[-2].volume < 2  # whatever the lot
        venue.advance(3600)
        venue.move_price("A", 45)
        assert client.bars("A", limit=1)[0].low == 45
        venue.reset()
        assert (client.bars("A", "1d", limit=2000), client.bars("B", "1h")) == (days, other)


def test_a_batch_of_the_feed_has_bars_in_their_own_layout(venue):
    with BatchFeed(venue.address, "AAPL", "bars", interval="1s", timeout=PATIENCE) as feed:
        venue.set_book("AAPL", bids=[(10, 2)], asks=[(10, 2)])
        venue.advance(2)
        rows = (each.view(BAR_ROW)[each["kind"] == EventKind.BAR] for each in feed)
        assert next(filter(len, rows))[["close", "volume"]].tolist() == [(1000, 2)]
