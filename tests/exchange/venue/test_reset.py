"""After a reset nothing of the past shows. The NATS tests and the page's have their own."""

import pytest

from exchange import Feed, Venue
from tests.exchange.bridges.fix.trader import Trader
from tests.exchange.bridges.web.support import request
from tests.support import PATIENCE, kill, kill_everything
from tests.wire import Wire, login, subscribe

BUY = "54=1|38=5|40=2|44=10"


def trade(venue, quantity):
    venue.set_book("AAPL", asks=[(10, quantity)])
    with venue.client("taker") as taker:
        taker.submit("AAPL", "buy", quantity)


def history(venue):
    with Feed(venue.address, "AAPL", "trades", history=100) as feed:
        shown = [each.quantity for each in iter(feed.poll, None)]
    assert [
        each["quantity"] for each in request(venue, "GET", "/v1/trades/AAPL").body["trades"]
    ] == shown
    return shown


@pytest.mark.slow
def test_earlier_trades_stay_out_of_the_history_through_any_restart(tmp_path):
    venue = Venue("AAPL", data_dir=tmp_path)
    with venue, Feed(venue.address, "AAPL", "trades", timeout=PATIENCE) as connected:
        trade(venue, 1)
        venue.reset()
        assert history(venue) == []
        trade(venue, 2)
        assert [next(connected).quantity, next(connected).quantity] == [1, 2]
        with Wire(venue.feed_address, login()[:64] + subscribe(1, next_trade=1)) as raw:
            raw.read()
            assert [raw.read(feed=True).kind for _ in range(3)] == [13, 1, 14]  # a gap for it
        for name in ("marketdata", "matcher 0"):
            kill(venue, name)
            assert history(venue) == [2]
        kill_everything(venue)
    with Venue(data_dir=tmp_path) as venue:
        assert history(venue) == [2]


def test_an_earlier_checkpoint_gets_a_gap_and_no_report(venue):
    with venue.client("taker") as taker:
        checkpoint = taker.checkpoint
    trade(venue, 1)
    venue.reset()
    with venue.client("taker", resume=checkpoint) as taker, venue.client("book") as maker:
        taker.sync(), maker.sync()
        assert [each.type for each in taker.reports(0)] == ["gap"]
        assert list(maker.reports(0)) == []


def test_an_order_that_was_delayed_does_not_land_in_the_next_test(venue):
    venue.add_latency("slow", 3600)
    with venue.client("slow", timeout=0.05) as slow, pytest.raises(TimeoutError):
        slow.submit("AAPL", "buy", 1, 1)
    with venue.client() as client:
        before = sum(each.messages for each in client.status().shards)
        venue.reset()
        client.sync()
        assert sum(each.messages for each in client.status().shards) == before + 1 + 2
        assert client.depth("AAPL").bids == []


@pytest.mark.parametrize(
    "how", ["counts from 1", "resets its numbers", "goes on", "stays connected"]
)
def test_a_fix_session_has_no_earlier_fill_order_or_id(venue, how):
    fix = Trader(venue).log_on()
    fix.order("a", BUY)
    if how != "stays connected":
        fix.log_out()
    venue.set_book("AAPL", asks=[(10, 2)])
    venue.reset()
    if how == "stays connected":
        fix.expect("150=F"), fix.expect("150=4")
    else:
        if how == "counts from 1":
            fix.next_out = fix.next_in = 1
        fix.connect(venue).log_on("141=Y" * (how == "resets its numbers"))
    fix.send("H", "11=a|55=AAPL|54=1")
    fix.expect("150=I|39=8|103=5")
    fix.send("2", "7=1|16=0")
    fix.read().check(f"35=4|36={fix.next_in - 1}")
    fix.read().check("150=I")
    fix.order("a", BUY)
    fix.close()
