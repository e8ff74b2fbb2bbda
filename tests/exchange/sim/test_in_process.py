import itertools
import statistics
import subprocess
import sys
from decimal import Decimal

import pytest

from exchange import BadInput, Rejected
from exchange.sim import Simulation, Trader
from tests.support import environment


def started(**options):
    simulation = Simulation(**options)
    simulation.run(1)
    return simulation


def middle(simulation):
    return (simulation.book.best_bid + simulation.book.best_ask) / 2


def test_the_book_starts_deep_and_tight():
    simulation = Simulation()
    simulation.run(0)
    depth = simulation.book.depth(20)
    assert min(len(depth.bids), len(depth.asks)) >= 10
    assert simulation.book.spread <= Decimal("0.03")
    assert abs(middle(simulation) - 100) < Decimal("0.05")


@pytest.mark.slow
def test_one_seed_gives_one_result_in_any_process():
    script = (
        "from exchange.sim import Simulation\n"
        "for seed in 1, 2:\n"
        "    s = Simulation(seed=seed, scenario='flash-crash'); s.run(30)\n"
        "    print(s.trades, s.book.open_orders())"
    )
    first, second = (
        subprocess.check_output(
            [sys.executable, "-c", script], env=environment(PYTHONHASHSEED=hashing), text=True
        ).splitlines()
        for hashing in "12"
    )
    assert first == second
    assert first[0] != first[1]


def test_a_run_in_pieces_is_the_same_run():
    whole, pieces = Simulation(seed=3), Simulation(seed=3)
    whole.run(20)
    for _ in range(40):
        pieces.run(0.5)
    assert whole.trades == pieces.trades != []


@pytest.mark.slow
def test_the_book_stays_level_and_trades_are_steady():
    simulation = Simulation(scenario="volatile")
    for _ in range(20):
        simulation.trades.clear()
        simulation.run(60)
        assert 200 < len(simulation.trades) < 500
        assert 25 < len(simulation.book.open_orders()) < 100
    assert len(simulation.book._tracker.orders) + len(simulation._scheduler.inbox) == 0


@pytest.mark.parametrize(("side", "sign"), [("buy", 1), ("sell", -1)])
def test_a_sweep_moves_the_price_lastingly_and_the_book_refills(side, sign):
    swept, alone = started(volatility_bps=0), started(volatility_bps=0)
    assert swept.book.submit(side, 10**6, account="alice").filled > 3000
    assert swept.book.spread is None
    for simulation in (swept, alone):
        simulation.run(30)
    assert (middle(swept) - middle(alone)) * sign > Decimal("0.05")
    assert min(map(len, (swept.book.depth().bids, swept.book.depth().asks))) == 10


@pytest.mark.parametrize("seed", range(12))
def test_passive_orders_at_the_touch_are_filled(seed):
    simulation = started(seed=seed)
    book = simulation.book
    book.submit("buy", 100, book.best_bid, account="alice")
    book.submit("sell", 100, book.best_ask, account="alice")
    simulation.run(30)
    assert book.open_orders("alice") == []


def test_a_large_order_through_the_quotes_becomes_the_price_and_a_small_one_does_not():
    simulation = started()
    simulation.book.cancel_all(account="sim-maker")
    simulation.book.submit("buy", 10, 150, account="alice")
    simulation.run(2)
    assert abs(middle(simulation) - 100) < 1
    simulation.book.submit("buy", 10**6, 150, account="alice")
    simulation.run(2)
    assert abs(middle(simulation) - 150) < 1


@pytest.mark.parametrize(
    "terms",
    [
        {"tick": "0.25", "lot": 100, "reference_price": 4000},
        {"tick": "0.01", "reference_price": 60000},
        {"reference_price": "0.01", "volatility_bps": 1000},
        {"tick": 1000},
        {"tick": "1e-12"},
        {"lot": 2**32 - 1},
        {"reference_price": 50, "band_percent": "0.1", "scenario": "flash-crash"},
        {"band_percent": 1, "volatility_bps": 300},
        {"spread_ticks": 10_000, "price": 1},
        {"account_defaults": {"max_order_quantity": 1, "max_position": 1, "max_open_orders": 1}},
        {"accounts": [{"name": "alice", "token": "x"}]},
    ],
    ids=str,
)
def test_any_instrument_has_a_lasting_market(terms):
    simulation = started(**terms)
    simulation.run(60)
    simulation.trades.clear()
    simulation.run(10)
    assert len(simulation.trades) > 10
    assert simulation.book.depth().asks or simulation.book.depth().bids


def test_the_maker_finds_a_band_that_users_have_moved():
    simulation = started(reference_price=100, band_percent=1)
    book = simulation.book
    book.cancel_all(account="sim-maker")
    for price in ("100.90", "101.80", "102.70", "103.60"):
        book.submit("sell", 1, price, account="alice")
        book.submit("buy", 1, price, account="bob")
    simulation.trades.clear()
    simulation.run(3)
    assert simulation.trades
    assert book.spread <= Decimal("0.05")


def test_limits_on_a_built_in_account_apply():
    simulation = started(accounts=[{"name": "sim-maker", "max_open_orders": 6}])
    simulation.run(10)
    assert 0 < len(simulation.book.open_orders("sim-maker")) <= 6


@pytest.mark.parametrize("phase", ["halt", "close", "auction"])
def test_a_phase_that_a_user_sets_is_kept(phase):
    simulation = started(scenario="volatile")
    simulation.book.set_phase(phase)
    simulation.trades.clear()
    simulation.run(120)
    assert (simulation.book.phase, simulation.trades) == (phase, [])
    assert 25 < len(simulation.book.open_orders()) < 150
    simulation.book.set_phase("open")
    simulation.run(5)
    assert any(trade.side for trade in simulation.trades)
    assert simulation.book.open_orders("sim-noise") == []


def test_the_opening_auction_uncrosses_at_one_price():
    simulation = started(scenario="opening-auction")
    assert (simulation.book.phase, simulation.trades) == ("auction", [])
    simulation.run(10)
    assert simulation.book.phase == "open"
    assert len({trade.price for trade in simulation.trades if trade.side is None}) == 1
    assert simulation.book.open_orders("sim-opener") == []


def test_a_halt_during_the_opening_auction_is_kept():
    simulation = started(scenario="opening-auction")
    simulation.book.set_phase("halt")
    simulation.run(20)
    assert simulation.book.phase == "halt"


def test_a_flash_crash_falls_and_recovers():
    simulation = started(scenario="flash-crash")
    simulation.run(70)
    assert 92 < min(trade.price for trade in simulation.trades) < 94
    assert abs(middle(simulation) - 100) < 1


@pytest.mark.slow
def test_settings_take_effect():
    simulation = started(price=500, volatility_bps=10, spread_ticks=8, rate=20)
    prices, spreads = [], []
    for _ in range(100):
        simulation.run(1)
        prices.append(float(middle(simulation)))
        spreads.append(simulation.book.spread)
    moves = [(b / a - 1) * 10_000 for a, b in itertools.pairwise(prices)]
    assert 7 < statistics.stdev(moves) < 13
    assert statistics.median(spreads) == Decimal("0.08")
    assert 1800 < len(simulation.trades) < 3500
    assert abs(prices[0] - 500) < 3
    assert simulation.book.positions("sim-momentum")["BOOK"].volume


class Relister(Trader):
    account = "alice"
    interval = 2

    def __init__(self):
        self.times = []

    def step(self, market):
        self.times.append(market.now)
        if not market.now:
            market.submit("sell", 5, 10)

    def on_report(self, market, report):
        if report.status == "filled":
            market.submit("sell", 5, report.price + 1)


class Lifter(Trader):
    account = "bob"

    def step(self, market):
        market.submit("buy", 5)


def test_own_traders_take_turns_and_may_trade_on_a_report():
    seller = Relister()
    simulation = Simulation([seller, Lifter()], built_in=False)
    simulation.run(2)
    assert seller.times == [0, 2]
    assert [(each.time_ns, each.price, each.side) for each in simulation.trades] == [
        (0, 10, "buy"),
        (10**9, 11, "buy"),
        (2 * 10**9, 12, "buy"),
    ]


def test_a_traders_error_reaches_the_caller():
    with pytest.raises(Rejected, match="lot"):
        Simulation(Lifter(), lot=100).run(1)


def test_mistakes_are_named():
    stuck, impostor = Lifter(), Lifter()
    stuck.interval, impostor.account = 0, "sim-maker"
    for attempt, error, words in [
        (lambda: Simulation(stuck), BadInput, "Lifter.interval"),
        (lambda: Simulation(impostor), BadInput, "built-in"),
        (lambda: Simulation(Lifter), TypeError, "instance"),
        (lambda: Simulation(scenario="boom"), BadInput, "scenario"),
        (lambda: Simulation(volatility=3), BadInput, "volatility_bps"),
        (lambda: Simulation().run(float("nan")), BadInput, "seconds"),
    ]:
        with pytest.raises(error, match=words):
            attempt()
