"""The rulebook's examples of linked, trailing, reduce-only, timed and auction orders."""

from datetime import UTC, datetime, timedelta
from decimal import Decimal

import pytest

from exchange import OrderBook, Reason, Venue
from tests.matcher.test_rules import Book
from tests.support import PATIENCE, kill_everything

NOON = datetime(2030, 1, 2, 12, tzinfo=UTC)


@pytest.fixture
def book():
    return Book(tick="0.01")


def trade(book, *prices, size=1):
    for price in prices:
        book.enter(f"S{size}@{price} B{size}@{price}", account="others")


def go_long(book, price=50):
    book.enter(f"S10@{price}", account="others")
    book.enter("B10")


def position(book):
    return book.positions()["BOOK"].quantity


def test_a_trailing_stop_follows_the_highest_price_and_keeps_its_mark(book):
    assert book.refusal(book.enter, "S1", trail=2) == Reason.BAD_TRAIL
    trade(book, 100)
    stop = book.enter("S1", trail=2)
    assert (stop.status, stop.stop_price) == ("untriggered", 98)
    trade(book, 103, "101.01")
    assert book.order(stop).stop_price == 101
    assert book.modify(stop, trail_percent="2.5").stop_price == Decimal("100.42")
    book.modify(stop, trail=2)
    trade(book, 101)
    assert book.told("triggered") == [stop.id]


def test_prints_count_for_a_trailing_stop_in_their_order(book):
    trade(book, 100)
    stop = book.enter("S1", trail=2)
    book.enter("S1@99 S1@105 B2", account="others")
    assert book.order(stop).stop_price == 103


@pytest.mark.parametrize(("taken", "stopped"), [(10, 0), (4, 6)])
def test_one_cancels_the_other(book, taken, stopped):
    go_long(book)
    (stop,) = book.submit_oco("sell", 10, 55, stop_price=45).legs
    book.enter(f"B{taken}@55 B99@45 S1", account="others")
    sold = sum(r.quantity for r in book.heard if r.type == "fill" and r.client_order_id == stop.id)
    assert (position(book), sold, book.open_orders("default")) == (0, stopped, [])


def test_a_pair_counts_once_and_is_accepted_and_canceled_as_one():
    book = Book(account_defaults={"max_position": 10, "cash": 550})
    assert book.refusal(book.submit_oco, "sell", 10, 45, stop_price=55) == Reason.BAD_LEG
    pair = book.submit_oco("sell", 10, 55, stop_price=45)
    assert book.balance().buying_power == 0
    book.cancel(pair.legs[0])
    assert (book.open_orders(), book.balance().buying_power) == ([], 550)


def test_exits_are_held_until_the_entry_is_done(book):
    entry = book.enter("B10@50", take_profit=55, stop_loss=45, stop_limit=44)
    described = [(each.role, each.status, each.price, each.parent_id) for each in entry.legs]
    assert described == [("take_profit", "held", 55, entry.id), ("stop_loss", "held", 44, entry.id)]
    book.enter("S4@50", account="others")
    book.modify(entry.legs[0], price=56)
    assert book.shown() == "B6@50.00"
    book.enter("S6@50", account="others")
    assert book.shown() == "S10@56.00"
    assert [each.status for each in book.open_orders()] == ["untriggered", "open"]


def test_a_canceled_entry_takes_its_exits_and_one_that_ends_otherwise_starts_them(book):
    book.enter("S4@50", account="others")
    book.cancel(book.enter("B10@50", take_profit=55))
    assert book.open_orders() == []
    book.enter("S3@50", account="others")
    (exit,) = book.enter("B10@50", tif="ioc", take_profit=55).legs
    assert (exit.status, exit.quantity, book.shown()) == ("open", 3, "S3@55.00")
    assert book.enter("B1@1", tif="ioc", stop_loss=1).legs[0].reason == Reason.LINKED


@pytest.mark.parametrize(("stop_loss", "status"), [(51, "untriggered"), (53, "filled")])
def test_an_exit_heeds_the_last_price_and_no_earlier_one(book, stop_loss, status):
    book.enter("B9@40 S1@50 S1@52", account="others")
    assert book.enter("B2", stop_loss=stop_loss).legs[0].status == status


def test_reduce_only_is_cut_to_the_position(book):
    assert book.refusal(book.enter, "S10@55", reduce_only=True) == Reason.NO_POSITION
    go_long(book)
    book.enter("S10@55", reduce_only=True)
    book.enter("B7@49", account="others")
    book.enter("S7")
    assert book.enter("B4@55", tif="fok", account="others").filled == 0
    assert (book.enter("B10@55", account="others").filled, position(book)) == (3, 0)


def test_good_till_a_time():
    now = [int(NOON.timestamp()) * 10**9]
    book = Book(clock=lambda: now[0])
    assert book.refusal(book.enter, "B1@5", expire_at=NOON) == Reason.BAD_EXPIRY
    assert book.refusal(book.enter, "B1@5", tif="gtd") == Reason.BAD_EXPIRY
    order = book.enter("B2@5", tif="gtd", expire_at=NOON + timedelta(seconds=1))
    now[0] = order.expire_ns - 1
    assert book.enter("S1").filled == 1
    now[0] += 1
    assert book.enter("S1").filled == 0
    assert Reason.EXPIRED in [each.reason for each in book.heard]


@pytest.mark.parametrize(
    "shows_it",
    [
        lambda book: book.best_bid,
        lambda book: book.spread,
        lambda book: book.depth().bids,
        lambda book: book.open_orders("timed"),
        lambda book: not list(book.reports()),
    ],
)
def test_no_reading_of_a_quiet_book_shows_an_expired_order(shows_it):
    now = [int(NOON.timestamp()) * 10**9]
    book = OrderBook(clock=lambda: now[0])
    book.submit("sell", 1, 6)
    order = book.submit("buy", 1, 5, expire_at=NOON + timedelta(seconds=1), account="timed")
    assert shows_it(book)
    now[0] = order.expire_ns
    assert not shows_it(book)


def test_at_the_close_and_at_the_open(book):
    book.set_phase("auction")
    book.enter("S10@25 B4@25", account="others")
    closing, opening = book.enter("B6", tif="cls"), book.enter("S9@20", tif="opg")
    assert book.shown() == "B4@25.00 S10@25.00"
    book.set_phase("close")
    assert book.fills()[0] == f"#{closing.id} 6@25.00"
    book.enter("B3", tif="opg")
    book.set_phase("open")
    assert (book.last_price, book.order(opening), book.shown()) == (20, None, "")
    book.enter("B2 S2", tif="cls")
    book.set_phase("close")
    assert book.fills()[-1].endswith(" 2@20.00")


def test_a_modify_may_repeat_the_stop_price_of_a_stop_limit_that_has_triggered(book):
    order = book.enter("B5@49", stop_price=50)
    trade(book, 50)
    assert book.refusal(book.modify, order, price=48, stop_price=51) == Reason.BAD_STOP_PRICE
    assert book.modify(order, price=48, stop_price=50).price == 48


def test_they_survive_a_crash_and_the_history_shows_legs_and_a_trailing_stops_price(tmp_path):
    with Venue("AAPL,MSFT", data_dir=tmp_path) as venue, venue.client() as client:
        venue.set_book("AAPL", asks=[(50, 4)])
        entry = client.submit(
            "AAPL", "buy", 10, 50, take_profit=55, stop_loss=45, client_order_id="in"
        )
        trailing = client.submit("AAPL", "sell", 1, trail=3)
        assert trailing.stop_price == 47
        soon = client.submit(
            "MSFT", "buy", 1, 1, expire_at=datetime.now(UTC) + timedelta(seconds=2)
        )
        kill_everything(venue)
    with Venue(data_dir=tmp_path, shards=1) as venue, venue.client() as client:
        assert next(r for r in client.reports(PATIENCE) if r.reason).client_order_id == soon.id
        venue.set_book("AAPL", asks=[(50, 6)])
        venue.set_book("AAPL", bids=[(55, 4)])
        found = client.find_order("in")
        assert [(each.id, each.status, each.remaining) for each in found.legs] == [
            (entry.legs[0].id, "partial", 6),
            (entry.legs[1].id, "untriggered", 6),
        ]
        assert client.find_order(trailing).stop_price == 52
        assert client.find_order(soon).reason == Reason.EXPIRED
