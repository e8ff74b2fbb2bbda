"""The rulebook's examples. `B10@100` buys 10 at 100, and `S10` is a market order to sell."""

import re
from decimal import Decimal

import pytest

from exchange import OrderBook, Reason, Rejected

PREVENTIONS = ["cancel_incoming", "cancel_resting", "cancel_both"]


class Book(OrderBook):
    def __init__(self, tick=1, **options):
        self.heard = []
        super().__init__(tick=tick, on_report=self.heard.append, **options)

    def enter(self, orders, **instructions):
        """Returns the last of them."""
        for side, quantity, price in re.findall(r"([BS])(\d+)@?([\d.]*)", orders):
            side = "buy" if side == "B" else "sell"
            order = self.submit(side, int(quantity), price or None, **instructions)
        return order

    def shown(self):
        depth = self.depth()
        sides = ("B", depth.bids), ("S", depth.asks)
        return " ".join(f"{s}{size}@{price}" for s, levels in sides for price, size, _ in levels)

    def fills(self):
        """Of resting orders, by order number."""
        return [f"#{r.client_order_id} {r.quantity}@{r.price}" for r in self.heard if r.maker]

    def told(self, kind):
        return [report.client_order_id for report in self.heard if report.type == kind]

    def refusal(self, call, *arguments, **options):
        before = self.open_orders()
        with pytest.raises(Rejected) as refused:
            call(*arguments, **options)
        assert self.open_orders() == before
        return refused.value.reason


@pytest.fixture
def book():
    return Book()


def test_best_price_first_then_earliest(book):
    book.enter("S5@101 S5@100 S5@100 B12@101")
    assert book.fills() == ["#2 5@100", "#3 5@100", "#1 2@101"]


def test_a_trade_prints_at_the_resting_price_and_both_owners_hear(book):
    book.enter("B10@101", account="alice")
    book.enter("S10@100", account="bob")
    *_, maker, taker = book.heard
    assert [(r.account, r.side, r.maker) for r in (maker, taker)] == [
        ("alice", "buy", True),
        ("bob", "sell", False),
    ]
    terms = {(r.price, r.quantity, r.trade_id, r.time_ns) for r in (maker, taker)}
    assert terms == {(101, 10, maker.trade_id, maker.time_ns)}


def test_a_limit_order_rests_what_is_left_and_a_market_order_does_not(book):
    assert book.enter("S5@100 S5@102 B8@101").status == "partial"
    order = book.enter("B9")
    assert (order.filled, order.reason, book.shown()) == (5, Reason.UNFILLED, "B3@101")


def test_the_ranges_of_prices_and_quantities(book):
    most, highest = 2**32 - 1, 2**42 - 1
    book.enter(f"B{most}@1 B{most}@1 S1@{highest}")
    assert book.shown() == f"B{2 * most}@1 S1@{highest}"
    for order in ("B1@0", "B1@1.5", f"S1@{highest + 1}"):
        assert book.refusal(book.enter, order) == Reason.BAD_PRICE
    for order in ("B0@1", f"B{most + 1}@1"):
        assert book.refusal(book.enter, order) == Reason.BAD_QUANTITY


def test_an_id_belongs_to_its_account_while_the_order_is_live(book):
    named = {"client_order_id": 2**64 - 1}
    order = book.enter("B1@1", **named)
    assert book.refusal(book.enter, "B1@2", **named) == Reason.DUPLICATE_ORDER_ID
    assert book.refusal(book.cancel, order.id, account="bob") == Reason.UNKNOWN_ORDER
    book.cancel(order)
    assert book.refusal(book.cancel, order) == Reason.UNKNOWN_ORDER
    assert book.refusal(book.modify, order, quantity=2) == Reason.UNKNOWN_ORDER
    assert book.enter("B1@2", **named).status == "open"


def test_a_full_book_takes_only_what_needs_no_room():
    book = Book(capacity=2)
    book.enter("S5@100 S5@101")
    assert book.refusal(book.enter, "B1@99") == Reason.BOOK_FULL
    assert book.refusal(book.enter, "B1", stop_price=200) == Reason.BOOK_FULL
    book.enter("B1 B6@100")
    assert book.shown() == "B2@100 S5@101"


@pytest.mark.parametrize(("quantity", "first"), [(4, 1), (5, 1), (6, 2)])
def test_only_a_larger_quantity_loses_its_place(book, quantity, first):
    book.enter("B5@10 B5@10")
    book.modify(1, quantity=quantity)
    book.enter("S1")
    assert book.fills() == [f"#{first} 1@10"]


def test_a_repriced_order_moves_what_is_open_and_trades_if_it_crosses(book):
    book.enter("B100@10 S40@10")
    book.modify(1, price=11)
    assert book.shown() == "B60@11"
    book.enter("S10@12")
    assert book.modify(1, price=12).filled == 50


def test_a_total_quantity_counts_fills(book):
    book.enter("B100@10 S40@10")
    assert book.modify(1, total_quantity=70).remaining == 30
    assert book.modify(1, total_quantity=40).status == "canceled"


def test_ioc_takes_what_it_can_and_fok_all_or_nothing(book):
    book.enter("S10@100", display=2)
    assert (book.enter("B11@100", tif="fok").filled, book.shown()) == (0, "S2@100")
    assert book.enter("B7@100", tif="fok").status == "filled"
    assert (book.enter("B7@100", tif="ioc").filled, book.shown()) == (3, "")


def test_post_only_never_takes(book):
    book.enter("S5@100")
    assert book.refusal(book.enter, "B5@100", post_only=True) == Reason.WOULD_TRADE
    order = book.enter("B5@99", post_only=True)
    assert book.refusal(book.modify, order, price=100) == Reason.WOULD_TRADE


def test_an_iceberg_refills_at_the_back(book):
    book.enter("S10@100", display=3)
    book.enter("S4@100")
    assert book.shown() == "S7@100"
    book.enter("B8")
    assert (book.fills(), book.shown()) == (["#1 3@100", "#2 4@100", "#1 1@100"], "S2@100")


def test_stops_go_nearest_first_then_earliest_and_set_off_others(book):
    for stop in (102, 101, 100, 100):
        assert book.enter("B1", stop_price=stop).status == "untriggered"
    assert book.shown() == ""
    book.enter("S3@101 S9@102 B1")
    assert (book.told("triggered"), book.shown()) == ([3, 4, 2, 1], "S7@102")


def test_every_price_of_a_sweep_counts_for_stops(book):
    book.enter("S1@200", stop_price=100)
    book.enter("S1@100 S1@105 B2")
    assert book.shown() == "S1@200"


def test_a_waiting_stop_can_be_changed_and_one_already_reached_triggers_at_once(book):
    book.enter("S1@100 B1")
    assert book.enter("B1@90", stop_price=100).status == "open"
    assert book.cancel(book.enter("B1", stop_price=101)).status == "canceled"
    order = book.enter("B1@91", stop_price=105)
    assert book.modify(order, quantity=3).status == "untriggered"
    book.modify(order, stop_price=99)
    assert book.shown() == "B3@91 B1@90"


@pytest.mark.parametrize(
    ("stp", "filled", "left"),
    [
        ("none", 10, "S2@100"),
        ("cancel_incoming", 2, "S10@100"),
        ("cancel_resting", 7, "B3@100"),
        ("cancel_both", 2, "S5@100"),
    ],
)
def test_self_trade_prevention_defaults_to_the_accounts(stp, filled, left):
    book = Book(accounts=[{"name": "alice", "stp": stp}])
    book.enter("S2@100")
    book.enter("S5@100", account="alice")
    book.enter("S5@100")
    assert (book.enter("B10@100", account="alice").filled, book.shown()) == (filled, left)


@pytest.mark.parametrize("stp", PREVENTIONS)
def test_a_fok_does_not_count_its_own_accounts_orders(book, stp):
    book.enter("S5@100")
    book.enter("S5@100", account="bob")
    book.enter("B10@100", tif="fok", stp=stp)
    assert (book.fills(), book.shown()) == ([], "S10@100")


def test_a_mass_cancel_goes_by_bids_asks_and_stops(book):
    book.enter("B1", stop_price=50)
    book.enter("S1@9 B1@1 B1@2 S1@8")
    book.enter("B7@3", account="bob")
    assert (book.cancel_all("sell"), book.cancel_all()) == (2, 3)
    assert (book.told("canceled"), book.shown()) == ([5, 2, 4, 3, 1], "B7@3")


@pytest.mark.parametrize(("phase", "reason"), [("halt", Reason.HALTED), ("close", Reason.CLOSED)])
def test_a_halt_and_the_close_accept_only_cancels(book, phase, reason):
    book.enter("B1@1", tif="day")
    order = book.enter("B1@2")
    book.set_phase(phase)
    assert book.refusal(book.enter, "B1@1") == book.refusal(book.modify, order, price=3) == reason
    book.cancel(order)
    assert book.shown() == ("B1@1" if phase == "halt" else "")


@pytest.mark.parametrize(
    ("orders", "reference", "price"),
    [
        ("B10@102 S4@100 S6@102", 100, 102),
        ("B5@102 B3@101 S5@100", 100, 102),
        ("B5@105 S5@100", 103, 103),
        ("B5@105 S5@100", None, 100),
    ],
    ids=["most volume", "least imbalance", "nearest the reference", "the lower"],
)
@pytest.mark.parametrize("phase", ["open", "close"])
def test_an_auction_uncrosses_at_one_price(orders, reference, price, phase):
    book = Book(reference_price=reference)
    book.set_phase("auction")
    book.enter(orders)
    assert book.refusal(book.enter, "B1") == Reason.IN_AUCTION
    book.set_phase("halt")
    assert book.fills() == []
    book.set_phase(phase)
    assert {report.price for report in book.heard if report.type == "fill"} == {price}


def test_a_band_refuses_limits_stops_market_orders_and_cancels_stop_limits():
    book = Book(reference_price=100, band_percent=Decimal("5.9"))
    assert book.refusal(book.enter, "S1@106") == Reason.PRICE_BAND
    stop = book.enter("B1@150", stop_price=95)
    book.enter("S1@95 S1@105 B1")
    assert (book.order(stop), book.heard[-1].reason) == (None, Reason.PRICE_BAND)
    assert (book.enter("B1").filled, book.shown()) == (0, "S1@105")
