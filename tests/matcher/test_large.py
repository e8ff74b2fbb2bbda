"""Sizes and sequences that the property tests do not reach."""

import random

import numpy as np
import pytest

from exchange_protocol.codes import (
    ALL_SYMBOLS,
    MAX_PRICE,
    MAX_QUANTITY,
    MAX_SLICES,
    Flag,
    Kind,
    Phase,
    Reason,
    ReportKind,
    SelfTrade,
    TimeInForce,
)
from exchange_protocol.records import COMMAND
from matcher.book import SMALLEST_INDEX_BITS
from matcher.engine import Engine
from matcher.process import LARGE_BOOK
from tests.matcher.pair import Pair, World
from tests.model_types import Listing, Terms


def new(order_id, side, quantity, price, **rest):
    terms = {"client_order_id": order_id, "side": side, "quantity": quantity, "price": price}
    return {"kind": Kind.NEW, **terms, **rest}


def test_a_long_run_grows_the_index_and_passes_into_the_large_book_path():
    dice, names = random.Random(1), []
    pair = Pair(World(listings=(Listing(),) * 2, capacity=20_000))
    for number in range(1, 24_001):
        side = dice.randrange(2)
        if names and dice.random() < 0.3:
            change = {"price": 5000 + dice.randrange(-900, 900), "quantity": dice.randint(1, 20)}
            pair.send({"kind": dice.choice([2, 2, 3]), **dice.choice(names), **change})
        else:
            order_id = dice.choice([number, number << 32, dice.getrandbits(64)])
            owner = {"account": dice.randrange(3), "symbol": dice.randrange(2)}
            price = 5000 + dice.randrange(-20, 900) * (1 if side else -1)
            pair.send(new(order_id, side, dice.randint(1, 20), price, **owner))
            names.append({"client_order_id": order_id, **owner})
        if number % 1000 == 0:
            pair.compare_output()
        if number == 20_000:
            assert pair.book.state["live"] > LARGE_BOOK
            assert pair.book.state["index_mask"] >= 1 << SMALLEST_INDEX_BITS
            pair.compare_everything()
            pair.restart()
    pair.send(new(0, 0, MAX_QUANTITY, 0, flags=Flag.MARKET))
    pair.send({"kind": Kind.MASS_CANCEL, "symbol": ALL_SYMBOLS, "account": 1})
    pair.compare_everything()


def test_a_cascade_an_uncross_and_a_mass_cancel_each_outgrow_the_output():
    pair = Pair(World(capacity=10_000, buffers=(64, 64)))
    for step in range(1, 1001):
        pair.send(new(step, 1, 1, step))
        pair.send(new(step, 0, 1, 0, flags=Flag.MARKET, stop_price=step, account=1))
    pair.send(new(0, 0, 1, 1, account=2))
    assert (pair.model.markets[0].trades, pair.model.orders()) == (1000, [])
    pair.send({"kind": Kind.PHASE, "phase": Phase.AUCTION})
    for step in range(1000):
        pair.send(new(step, step % 2, 3, 100 + step % 7, display=1))
    pair.send({"kind": Kind.PHASE, "phase": Phase.OPEN})
    pair.send({"kind": Kind.MASS_CANCEL})
    pair.compare_everything()


def test_an_iceberg_may_have_the_most_slices_and_no_more():
    pair = Pair(World())
    pair.send(new(1, 1, MAX_SLICES + 1, 5, display=1))
    pair.send(new(1, 1, MAX_SLICES, 5, display=1))
    pair.compare_everything()
    assert pair.observer.reasons == {Reason.BAD_DISPLAY: 1, Reason.NONE: 1}
    fills, sweep = [], np.zeros(1, COMMAND)
    sweep[["kind", "quantity", "price"]] = Kind.NEW, MAX_SLICES, 5

    def take(reports, _):
        fills.append(np.count_nonzero(reports["kind"] == ReportKind.FILL))

    Engine(pair.book, take, publishes=True).drain(sweep)
    assert (sum(fills), pair.book.state["live"]) == (2 * MAX_SLICES, 0)


def test_an_account_is_stopped_at_its_volume_limit_also_after_a_restart():
    pair = Pair(World())
    pair.send(new(9, 0, 1, 1))
    pair.compare_output()
    pair.book.holdings[1]["volume"] = pair.model.holdings[0][0].volume = 2**62 - 1
    pair.send(new(1, 1, 9, MAX_PRICE, account=1))
    pair.send(new(1, 0, 1, MAX_PRICE))
    pair.send(new(2, 0, 1, MAX_PRICE))
    pair.restart()
    pair.send(new(3, 0, 1, MAX_PRICE))
    pair.send({"kind": Kind.RESET_POSITIONS})
    pair.send(new(4, 0, 1, MAX_PRICE))
    pair.compare_everything()
    assert pair.observer.reasons[Reason.VOLUME_LIMIT] == 2


@pytest.mark.parametrize("phase", [Phase.HALT, Phase.AUCTION])
def test_exits_start_in_any_phase_and_wait_there_for_the_open(phase):
    pair = Pair(World())
    pair.send({"kind": Kind.INSTRUCTIONS, "price": 50})  # which expires then
    pair.send({"kind": Kind.LEG, "client_order_id": 2, "price": 101})
    pair.send({"kind": Kind.LEG, "client_order_id": 3, "stop_price": 100})
    pair.send(new(1, 0, 10, 100, tif=TimeInForce.GTD, flags=Flag.EXTENDED))
    pair.send(new(1, 1, 4, 100, account=1))
    pair.send(new(2, 0, 1, 102, account=1))
    pair.send({"kind": Kind.PHASE, "phase": phase})
    pair.send({"kind": Kind.TICK, "time_ns": 50})
    pair.restart()
    pair.send({"kind": Kind.PHASE, "phase": Phase.OPEN})
    pair.compare_everything()
    assert pair.model.seen[f"exits that start in phase {phase.name}"]
    assert [each.remaining for each in pair.model.orders()] == [3, 3]


@pytest.mark.parametrize(
    ("margin", "before", "meanwhile", "too_much"),
    [
        (1, [], [(1, 1, 1, 1000), (0, 0, 1, 1000), (1, 0, 2, 1), (2, 1, 2, 1)], (0, 0, 95, 100)),
        (1, [(1, 0, 50, 100), (0, 1, 50, 100)], [(1, 0, 1, 140)], (0, 1, 10, 200)),
        (2, [(1, 1, 150, 100), (0, 0, 150, 100)], [(1, 1, 1, 70)], (0, 0, 20, 50)),
    ],
    ids=["a loss on a fill", "a bid above a short position", "an ask below a long one"],
)
def test_buying_power_follows_what_happens_within_one_batch(margin, before, meanwhile, too_much):
    pair = Pair(World(terms=(Terms(cash=10_000, margin=margin), Terms(), Terms())))
    affordable = [(0, 0, 1, 1), (0, 1, 1, 1001)]
    for number, (account, *terms) in enumerate([*before, *affordable, *meanwhile]):
        pair.send(new(number, *terms, account=account))
    pair.send({"kind": Kind.CANCEL, "client_order_id": len(before) + 1})
    pair.send(new(99, *too_much[1:]))
    pair.compare_everything()
    assert pair.observer.reasons[Reason.BUYING_POWER] == 1


@pytest.mark.parametrize("stp", list(SelfTrade))
def test_a_fok_of_any_size_finds_its_few_own_orders_among_many(stp):
    """They are then listed by level, and not searched for."""
    pair = Pair(World())
    for size in range(1, 28):
        pair.send({"kind": Kind.RESET})
        for number in range(12):
            is_own = number in (6, 9)
            pair.send(new(number, 1, 2, 100 + number // 4, account=int(not is_own)))
        pair.send(new(99, 0, size, 102, tif=TimeInForce.FOK, stp=stp))
    pair.compare_everything()
    assert 0 < pair.observer.reasons[Reason.UNFILLED] < 27
