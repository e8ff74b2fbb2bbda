import re
import shutil
import subprocess
import sys

import pytest

from exchange import Feed, Rejected, Venue
from exchange.sim import Trader, run_live
from tests.support import PATIENCE, ROOT, environment, kill, kill_everything, pids, wait_for

TUTORIAL = ROOT / "examples" / "tutorial"


@pytest.fixture(scope="module")
def market():
    with Venue("AAPL,MSFT", simulate=True, simulation={"rate": 20}) as venue:
        yield venue
        assert "Traceback" not in venue.log


def middle(client, symbol="AAPL"):
    """Once the book is ten deep on both sides, and not crossed."""

    def look():
        depth = client.depth(symbol)
        is_full = len(depth.bids) == len(depth.asks) == 10 and depth.bids[0] < depth.asks[0]
        return is_full and (depth.bids[0].price + depth.asks[0].price) / 2

    return wait_for(look, "a full book")


def await_trade(venue, symbol="AAPL"):
    with Feed(venue.address, symbol, "trades", timeout=PATIENCE) as feed:
        return next(feed)


def phase(venue, symbol):
    with Feed(venue.address, symbol, "status", timeout=PATIENCE) as feed:
        return next(feed).phase


def move_price(client, price):
    wall = client.submit("AAPL", "buy", 10**7, price)
    wait_for(lambda: len(client.depth("AAPL").asks) == 10, "asks above the order")
    client.cancel(wall)


def python(*arguments, venue=None, **options):
    env = environment(EXCHANGE_VENUE=venue.address) if venue else environment()
    done = subprocess.run(
        [sys.executable, *arguments], env=env, capture_output=True, text=True, **options
    )
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def test_orders_fill_both_ways(market):
    with market.client("carol") as carol:
        assert carol.submit("MSFT", "buy", 100).status == "filled"
        carol.submit("MSFT", "buy", 50, carol.depth("MSFT").bids[0].price)
        wait_for(lambda: not carol.open_orders(), "the passive order to fill")


def test_a_reset_rebuilds_the_books_at_the_first_price(market):
    with market.client("carol") as carol:
        move_price(carol, 150)
        assert middle(carol) > 140
        market.reset()
        wait_for(lambda: abs(middle(carol) - 100) < 2, "the first price")


def test_the_books_are_there_when_a_reset_returns(market):
    with market.client("carol") as carol:
        for _ in range(3):
            market.reset()
            for symbol in market.symbols:
                assert carol.submit(symbol, "buy", 10).status == "filled"


def test_it_outlasts_faults_and_halts_without_restarting(market):
    before = pids(market)["simulator"]
    with market.client("carol") as carol:
        for fault in (
            lambda: market.refuse_next("sim-maker", 100),
            lambda: market.disconnect("sim-maker"),
            lambda: (carol.set_phase(None, "halt"), carol.set_phase(None, "open")),
            *(lambda n=name: kill(market, n) for name in ("gateway", "matcher 0", "marketdata")),
        ):
            fault()
            carol.submit("AAPL", "buy", 10**6)
            middle(carol)
            await_trade(market)
    assert pids(market)["simulator"] == before


@pytest.mark.slow
def test_it_carries_on_from_the_book_after_a_crash(tmp_path):
    options = {"symbols": "AAPL", "simulate": True, "data_dir": tmp_path}
    with Venue(**options) as venue, venue.client("alice") as alice:
        move_price(alice, 150)
        kill(venue, "simulator")
        await_trade(venue)
        assert middle(alice) > 140
        with venue.client("sim-maker") as maker:
            old = {order.venue_id for order in maker.open_orders()}
        kill_everything(venue)
    with Venue(**options) as venue, venue.client("sim-maker") as maker:
        orders = maker.open_orders()
        assert 20 < len(orders) < 100
        assert not old & {order.venue_id for order in orders}
        assert await_trade(venue).price > 140


@pytest.mark.slow
def test_it_ends_its_own_auction_but_not_a_users(tmp_path):
    options = {"symbols": "AAPL,MSFT", "data_dir": tmp_path}
    options["accounts"] = [{"name": "root", "token": "secret", "admin": True}]
    auction = {"simulate": True, "simulation": {"scenario": "opening-auction"}}
    with Venue(**options) as venue, venue.client("root") as root:
        root.set_phase("MSFT", "auction")
    with Venue(**options, **auction) as venue:
        assert phase(venue, "AAPL") == "auction"
        kill_everything(venue)
    with Venue(**options, **auction) as venue:
        assert (phase(venue, "AAPL"), phase(venue, "MSFT")) == ("open", "auction")


@pytest.mark.slow
def test_stopping_ends_its_auction(tmp_path):
    Venue("A", data_dir=tmp_path, simulate=True, simulation={"scenario": "opening-auction"}).close()
    with Venue("A", data_dir=tmp_path) as venue:
        assert phase(venue, "A") == "open"


@pytest.mark.slow
def test_many_symbols_have_books_at_once_whatever_the_default_limits():
    symbols = [f"S{number}" for number in range(200)]
    limits = {"max_open_orders": 1, "max_message_rate": 1, "max_order_value": 1}
    with Venue(symbols, simulate=True, account_defaults=limits) as venue, venue.client() as client:
        for symbol in symbols:
            depth = client.depth(symbol)
            assert len(depth.bids) == len(depth.asks) == 10


class Done(Exception):
    pass


class Roundabout(Trader):
    account = "dave"
    interval = 0.01

    def step(self, market):
        if not market.open_orders():
            market.cancel(market.modify(market.submit("buy", 5, 1), price=2))
            market.submit("buy", 5, 3)
            market.submit("buy", 7)

    def on_report(self, market, report):
        if report.type == "fill":
            raise Done(market.position().quantity, market.phase)


def test_a_live_trader_hears_its_fills_and_leaves_no_order(venue):
    venue.set_book("MSFT", asks=[(10, 100)])
    with pytest.raises(Done) as done:
        run_live(Roundabout(), "msft", venue.address)
    assert done.value.args == (7, "open")
    with venue.client("dave") as dave:
        assert dave.open_orders() == []
    with pytest.raises(Rejected, match="unknown symbol"):
        run_live(Roundabout(), "IBM", venue.address)


@pytest.mark.slow
def test_the_example_trader_runs_both_ways(market):
    example = ROOT / "examples" / "custom_trader.py"
    for arguments in (["--seconds", "60"], ["--venue", market.address, "--seconds", "0.5"]):
        assert re.fullmatch(r"[1-9]\d* fills, profit \S+\n", python(example, *arguments))


def code_blocks(page):
    return re.findall(r"```python\n(.*?)```", (ROOT / "docs" / page).read_text(), re.DOTALL)


def test_the_code_in_the_manual_runs(capsys):
    for block in code_blocks("simulation.md"):
        exec(block, {})
    assert len(capsys.readouterr().out.splitlines()) >= 7


@pytest.mark.slow
def test_the_tutorial_runs_as_written(market, tmp_path):
    names = ["first_trade.py", "bot.py", "test_bot.py", "test_fall.py"]
    assert code_blocks("tutorial.md") == [(TUTORIAL / name).read_text() for name in names]
    for name in names:
        shutil.copy(TUTORIAL / name, tmp_path)
    assert "position 100" in python("first_trade.py", venue=market, cwd=tmp_path)
    assert "holding" in python("bot.py", "0.5", venue=market, cwd=tmp_path)
    assert "7 passed" in python("-m", "pytest", cwd=tmp_path)
