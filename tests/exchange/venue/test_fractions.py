"""The tools around a venue, on a fractional lot and on the orders that take several frames."""

import json
from decimal import Decimal

import pytest

from exchange import Venue
from exchange.load.run import Plan, run_load
from exchange.sim import Simulation
from tests.exchange.replay.test_replay import SMALL, replay
from tests.support import run, wait_for

COIN = {"symbol": "BTC/USD", "lot": "0.0001"}


def test_a_fractional_lot_is_simulated_as_whole_shares_are():
    whole, fractional = Simulation(), Simulation(lot="0.0001")
    whole.run(5), fractional.run(5)
    assert whole.trades
    assert fractional.trades == whole.trades
    assert fractional.book.depth(20) == whole.book.depth(20)


@pytest.mark.slow
def test_replay_and_load(tmp_path):
    (path := tmp_path / "flow.csv").write_text(SMALL + "34200.09,1,15,500000,1000700,-1\n")
    with Venue("AAPL", instruments=[COIN]) as venue, venue.client() as client:
        whole, _ = replay(venue, path)
        fractional, warning = replay(venue, path, symbol="BTC/USD")
        assert fractional["reproduced"] == whole["reproduced"] == 3
        assert "1 messages are above the largest order" in warning
        assert client.depth("BTC/USD").bids == client.depth("AAPL").bids
        venue.reset()
        run_load(venue.address, Plan(2000, symbols=["BTC/USD"], keep_orders=True))
        depth = client.depth("BTC/USD")
        assert depth.bids + depth.asks
        assert all(each.quantity <= each.orders / Decimal(100) for each in depth.bids + depth.asks)


@pytest.mark.slow
def test_the_journal_has_a_row_for_each_order(tmp_path):
    terms = {"instruments": [COIN], "account_defaults": {"cash": 1000}, "shards": 2}
    with Venue("AAPL", data_dir=tmp_path, **terms) as venue, venue.client("alice") as client:
        client.submit("BTC/USD", "sell", "0.5", 50, client_order_id="text")
        client.submit("BTC/USD", "buy", "0.015", 50, take_profit=55, stop_loss=45, stop_limit=44)
        client.submit("BTC/USD", "buy", 1, trail_percent="1.5")
        soon = client.orders()[0].created_ns + 3 * 10**9
        timed = client.submit("AAPL", "buy", 1, 1, expire_at=soon)
        wait_for(lambda: not client.order(timed))
    rows = [json.loads(line) for line in run("journal", tmp_path).stdout.splitlines()]
    assert {row["kind"] for row in rows} == {"new", "tick"}
    named, bracket, trailing, gtd = (row for row in rows if row["kind"] == "new")
    assert (named["quantity"], named["flags"], named["stop_loss"]) == ("0.5", "named", None)
    exits = [bracket[key] for key in ("take_profit", "stop_loss", "stop_limit", "flags")]
    assert exits == ["55.00", "45.00", "44.00", None]
    assert (trailing["trail_percent"], gtd["tif"], gtd["expire_ns"]) == ("1.5", "gtd", soon)
    assert json.loads(run("journal", tmp_path, "--trades").stdout)["quantity"] == "0.015"
