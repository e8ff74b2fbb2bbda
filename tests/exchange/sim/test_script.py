"""Moving the price and following a file, in process."""

import datetime
import itertools
from decimal import Decimal

import pytest

from exchange import BadInput, Reason
from exchange.sim import Simulation, Trader, mover
from exchange_protocol.hours import Hours
from tests.support import outside_data, refused

DAY = 23_400


def started(**options):
    simulation = Simulation(**{"built_in": False, **options})
    simulation.move_price(100)
    simulation.run(1)
    return simulation, simulation.book


def held(book, account):
    position = book.positions(account)["BOOK"]
    return position.quantity, abs(position.cash / position.quantity)


@pytest.mark.parametrize("built_in", [False, True])
@pytest.mark.parametrize(("sign", "taker", "maker"), [(-1, "sell", "buy"), (1, "buy", "sell")])
def test_stops_and_resting_orders_fill_at_their_prices(built_in, sign, taker, maker):
    simulation, book = started(built_in=built_in)
    book.submit(taker, 1_000_000, stop_price=100 + 2 * sign, account="stop")
    book.submit(maker, 5000, 100 + 3 * sign, display=10, account="iceberg")
    book.submit(maker, 70, 100 + 5 * sign, account="at the end")
    beyond = book.submit(maker, 70, 100 + 6 * sign, account="beyond")
    simulation.move_price(100 + 5 * sign)
    assert simulation.trades[-1].price == 100 + 5 * sign
    assert held(book, "stop") == (1_000_000 * sign, 100 + 2 * sign)
    assert held(book, "iceberg") == (-5000 * sign, 100 + 3 * sign)
    assert held(book, "at the end") == (-70 * sign, 100 + 5 * sign)
    assert [each.id for each in book.open_orders("beyond")] == [beyond.id]
    simulation.run(5)
    depth = book.depth(1)
    for level in depth.bids[0], depth.asks[0]:
        assert abs(level.price - (100 + 5 * sign)) < Decimal("0.25")
    assert bool(book.open_orders("sim-mover")) != built_in


def test_a_gap_fills_a_stop_at_the_far_side():
    simulation, book = started()
    book.submit("sell", 10, stop_price=98, account="stop")
    simulation.trades.clear()
    simulation.move_price(90, gap=True)
    assert held(book, "stop") == (-10, 90)
    assert {each.price for each in simulation.trades} == {90}


def test_a_band_is_walked_along_and_cannot_be_jumped():
    simulation, book = started(reference_price=100, band_percent="0.05")
    with refused(Reason.PRICE_BAND):
        simulation.move_price(50, gap=True)
    simulation.move_price(50)
    assert simulation.trades[-1].price == 50
    assert book.depth().bids and book.depth().asks


@pytest.mark.parametrize(
    ("phase", "reason"),
    [("halt", Reason.HALTED), ("close", Reason.CLOSED), ("auction", Reason.IN_AUCTION)],
)
def test_a_market_that_is_not_open_is_left_as_it_is(phase, reason):
    simulation, book = started()
    book.set_phase(phase)
    before = book.depth()
    with refused(reason):
        simulation.move_price(95)
    assert book.depth() == before


@pytest.mark.parametrize(("start", "end"), [*itertools.permutations([1, 7, 9999, 2**42 - 1], 2)])
def test_a_path_goes_one_way_in_a_bounded_number_of_steps(start, end):
    prices = mover.path(start, end, mover.STEPS)
    assert prices == sorted(set(prices), reverse=end < start)
    assert prices[-1] == end
    assert len(prices) <= 1500


def days(trades):
    by_day = itertools.groupby(trades, lambda each: Hours(None).local(each.time_ns).date())
    for day, group in by_day:
        prices, sizes = zip(*((each.price, each.quantity) for each in group), strict=True)
        yield day.isoformat(), prices[0], max(prices), min(prices), prices[-1], sum(sizes)


@pytest.fixture
def file(tmp_path):
    (tmp_path / "bars.csv").write_text(
        "date,open,high,low,close,volume\n2024-03-07,10,12,9,11,50000\n"
        "2024-03-08,20,20,20,20,60000\n2024-03-11,19,21,15,15,70000\n"
    )
    return tmp_path / "bars.csv"


def test_each_bar_prints_exactly_and_the_market_carries_on(file):
    simulation = Simulation(follow=file)
    simulation.run(3 * DAY - 1)
    assert simulation.is_following
    assert list(days(simulation.trades)) == [
        ("2024-03-07", 10, 12, 9, 11, 50_000),
        ("2024-03-08", 20, 20, 20, 20, 60_000),
        ("2024-03-11", 19, 21, 15, 15, 70_000),
    ]
    simulation.trades.clear()
    simulation.run(10)
    assert not simulation.is_following
    assert simulation.notes[-1].endswith("carries on from 15.00")
    assert simulation.trades
    assert all(abs(each.price - 15) < 1 for each in simulation.trades)


def test_one_seed_gives_one_result(file):
    def trades(seed):
        simulation = Simulation(follow=file, seed=seed, start=datetime.date(2024, 3, 11))
        simulation.run(DAY / 2)
        simulation.move_price(18)
        simulation.run(DAY / 2 + 2)
        return simulation.trades

    first = trades(1)
    assert first == trades(1) != trades(2)
    assert first[0].price == 19


def test_a_stop_fills_near_its_price_within_a_bar_and_at_the_open_after_a_gap(file):
    simulation = Simulation(follow=file)
    simulation.run(1)
    simulation.book.submit("sell", 10, stop_price="9.50", account="within")
    simulation.book.submit("buy", 10, stop_price=15, account="gapped")
    simulation.run(DAY)
    assert held(simulation.book, "within") == (-10, Decimal("9.50"))
    assert held(simulation.book, "gapped") == (10, 20)


def test_a_start_after_the_last_bar(file):
    with pytest.raises(BadInput, match="ends at 2024-03-11 16:00: give an earlier `start`"):
        Simulation(follow=file, start="2024-03-12")


@pytest.mark.slow
def test_a_real_year_prints_exactly():
    path = outside_data("bars/spy-2019-daily.csv")
    simulation = Simulation(follow=path)
    simulation.run(252 * DAY - 1)
    rows = [line.split(",") for line in path.read_text().splitlines()[1:]]
    assert list(days(simulation.trades)) == [
        (row[0], *(round(Decimal(each), 2) for each in row[1:5]), int(row[6])) for row in rows
    ]


@pytest.mark.parametrize(("interval", "heard_at"), [(4, 12), (100, 50)])
def test_a_trader_that_only_listens_hears_of_an_expiry(interval, heard_at):
    heard = []

    class Listener(Trader):
        def step(self, market):
            if not market.now:
                market.submit("buy", 1, 5, expire_at=simulation.time_ns + 10 * 10**9)
            self.interval = interval

        def on_report(self, market, report):
            heard.append((market.now, report.type))

    simulation = Simulation(Listener(), built_in=False, start="2024-03-04")
    simulation.run(50)
    assert heard == [(0, "accepted"), (heard_at, "canceled")]


def test_a_simulation_follows_one_file(file):
    with pytest.raises(BadInput, match="give one file"):
        Simulation(follow={"BOOK": file})
