"""Numbers as programs produce them, and messages as people read them."""

from decimal import Decimal
from fractions import Fraction

import numpy as np
import pandas as pd
import pytest

from exchange import BadInput, Feed, OrderBook, Reason, Rejected
from exchange.sim import Simulation, Trader, run_live
from tests.support import refused

FORTIES = [
    40.0, Decimal("40"), Decimal("4E+1"), 4000 // 99.5, Fraction(80, 2), np.float32(40),
    np.uint8(40), pd.Series([40.0]).iloc[0], pd.array([40], "Int64")[0],
]  # fmt: skip


@pytest.mark.parametrize("forty", FORTIES, ids=repr)
def test_a_whole_number_of_any_type_is_a_quantity(forty):
    book = OrderBook(lot=forty)
    order = book.submit("buy", forty, 1, display=forty, client_order_id=forty)
    assert [(type(each), each) for each in (order.quantity, order.display, order.id)] == [
        (int, 40)
    ] * 3
    assert book.modify(forty, total_quantity=forty * 2).remaining == 80
    assert len(book.depth(forty).bids) == 1


def test_a_venue_takes_them_too(venue):
    venue.set_book("AAPL", asks=[(np.float32(10.1), 50.0)])
    venue.refuse_next("nobody", 1.0)
    with venue.client(timeout=Decimal(60)) as client:
        assert client.submit("AAPL", "buy", Decimal(410) // Decimal("10.1")).filled == 40
    with Feed(venue.address, "AAPL", "trades", history=np.float64(1), levels=2.0) as feed:
        assert feed.poll().quantity == 40


@pytest.mark.parametrize(
    "value",
    [40.5, Decimal("40.01"), float("nan"), float("inf"), True, np.True_, pd.NA, np.float32(2**25)],
    ids=repr,
)
def test_what_is_not_surely_whole_is_refused(value):
    with refused(Reason.BAD_QUANTITY):
        OrderBook().submit("buy", value, 1)


@pytest.mark.parametrize(
    ("price", "meant"),
    [
        (100.1 + 0.1, "100.20"),
        (0.1 + 0.2, "0.30"),
        (65000.51 - 65000.5, "0.01"),
        (sum([0.01] * 10_000), "100.00"),
        (np.float32(100.1) + np.float32(0.3), "100.40"),
    ],
)
def test_a_float_within_rounding_error_of_a_tick_is_that_tick(price, meant):
    book = OrderBook()
    assert str(book.submit("buy", 1, price).price) == meant
    assert str(book.submit("sell", 1, stop_price=price).stop_price) == meant


@pytest.mark.parametrize(
    "price", [100.205, 100.2000001, 1e-15, 4e10 + 0.005, "100.19999999999999", Decimal(100.1 + 0.1)]
)
def test_any_other_price_off_the_tick_is_refused(price):
    with refused(Reason.BAD_PRICE):
        OrderBook().submit("buy", 1, price)


def test_settings_forgive_a_floats_error_too():
    instrument = OrderBook(tick=0.1 + 0.2, reference_price=0.3 * 3).instrument
    assert (str(instrument.tick), str(instrument.reference_price)) == ("0.3", "0.9")


def test_a_reason_prints_as_its_name_and_is_still_a_number():
    reason = OrderBook().submit("buy", 1).reason
    assert [str(reason), f"{reason}", f"{reason:>9}", f"{reason:d}"] == [
        "UNFILLED",
        "UNFILLED",
        " UNFILLED",
        "65",
    ]
    assert reason == 65


@pytest.mark.parametrize(
    ("mistake", "words"),
    [
        (lambda: Simulation(Trader(), Trader()), r"one list, as in Simulation\(\["),
        (lambda: run_live(Trader(), Trader()), r"one list, as in run_live\(\["),
        (lambda: Simulation(symbols=["AAPL"]), "one book: give symbol="),
        (lambda: Simulation(symbol=["AAPL"]), "one symbol"),
        (
            lambda: Simulation(scenaro="calm"),
            "^Simulation: unknown keyword `scenaro` .did you mean `scenario`..$",
        ),
        (lambda: Simulation(rate=0), "^Simulation: .* at `rate`$"),
        (lambda: OrderBook(lot=0), "^OrderBook: `lot` of BOOK must be"),
        (lambda: OrderBook(0.05), "first argument is its symbol"),
    ],
)
def test_a_mistake_in_a_call_is_named_in_the_callers_words(mistake, words):
    with pytest.raises(BadInput, match=words):
        mistake()


@pytest.mark.parametrize(
    ("quantity", "terms"), [(Decimal("1.5"), {}), (9, {"display": Decimal("1.5")})]
)
def test_a_refusal_shows_a_decimal_as_its_digits(quantity, terms):
    with pytest.raises(Rejected, match=r"not 1\.5$"):
        OrderBook().submit("buy", quantity, 1, **terms)
