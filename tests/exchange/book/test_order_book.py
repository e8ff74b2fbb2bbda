import copy
import itertools
import random
from decimal import Decimal

import numpy as np
import pytest

from exchange import COMMAND, REPORT, BadInput, Kind, OrderBook, Reason, Rejected, ReportKind


def batch(*rows):
    commands = np.zeros(len(rows), COMMAND)
    commands[["kind", "side", "client_order_id", "price", "quantity"]] = list(rows)
    return commands


@pytest.mark.parametrize("price", ["150.10", 150.1, Decimal("150.1"), np.float64(150.1)])
def test_prices_come_out_as_exact_decimals(price):
    book = OrderBook()
    assert (book.best_bid, book.best_ask, book.spread, book.last_price) == (None,) * 4
    book.submit("buy", 5, price)
    book.submit("SELL", 7, 151)
    assert list(map(str, (book.best_bid, book.best_ask, book.spread))) == [
        "150.10",
        "151.00",
        "0.90",
    ]
    assert book.depth(1).bids == [(Decimal("150.10"), 5, 1)]


@pytest.mark.parametrize(
    ("arguments", "options", "reason"),
    [
        (("hold", 10, 1), {}, Reason.BAD_COMMAND),
        (("buy", 10, 1), {"tif": "soon"}, Reason.BAD_COMMAND),
        (("buy", 10, 1), {"client_order_id": -1}, Reason.BAD_COMMAND),
        (("buy", 15, 1), {}, Reason.BAD_QUANTITY),
        (("buy", 10.5, 1), {}, Reason.BAD_QUANTITY),
        (("buy", 10, 0.305), {}, Reason.BAD_PRICE),
        (("buy", 10, "nan"), {}, Reason.BAD_PRICE),
        (("buy", 10), {"post_only": True}, Reason.CONFLICTING_INSTRUCTIONS),
    ],
)
def test_a_refusal_has_a_reason_and_uses_no_id(arguments, options, reason):
    book = OrderBook(lot=10)
    with pytest.raises(Rejected) as refused:
        book.submit(*arguments, **options)
    assert (refused.value.reason, book.submit("buy", 10, 1).id) == (reason, 1)


def test_bad_settings_are_named():
    with pytest.raises(BadInput, match="tick"):
        OrderBook(tick=0)


def test_ids_pass_over_those_that_the_caller_chose():
    book = OrderBook()
    book.submit("buy", 1, 1, client_order_id=2)
    assert [book.submit("buy", 1, 1).id for _ in range(2)] == [1, 3]


def test_an_order_is_a_snapshot_and_later_fills_are_reports():
    book = OrderBook(clock=itertools.count(100).__next__)
    book.submit("sell", 1, 5)
    order = book.submit("buy", 9, 5, account="alice")
    book.submit("sell", 3)
    assert (order.filled, len(order.fills)) == (1, 1)
    assert [(fill.quantity, fill.time_ns) for fill in book.order(order).fills] == [
        (1, 101),
        (3, 102),
    ]
    assert [(r.account, r.quantity) for r in book.reports()] == [("default", 1), ("alice", 3)]
    assert list(book.reports()) == []
    assert book.open_orders() == book.open_orders("alice") == [book.order(order)]
    assert book.open_orders("default") == []


def test_positions_fees_and_their_reset():
    book = OrderBook("ABC", accounts=[{"name": "alice", "taker_fee_bps": 10}])
    for side, other, quantity, price in (("buy", "sell", 10, 100), ("sell", "buy", 4, 110)):
        book.submit(other, quantity, price)
        book.submit(side, quantity, account="alice")
    held = book.positions("alice")["ABC"]
    assert (held.quantity, held.average_price, held.realised, held.unrealised) == (6, 100, 40, 60)
    assert (held.fees, held.cash) == (Decimal("1.44"), Decimal("-561.44"))
    book.reset_positions("alice")
    assert (book.positions("alice"), book.positions()["ABC"].quantity) == ({}, -6)


def test_batches_and_single_calls_share_the_book():
    book = OrderBook()
    mine = book.submit("buy", 5, "1.00")
    reports = book.process(batch((Kind.NEW, 1, 7, 100, 2), (Kind.NEW, 1, 8, 105, 4)))
    assert reports["client_order_id"].tolist() == [7, 1, 7, 8]
    assert book.order(mine).remaining == 3
    assert book.modify(8, quantity=1).price == Decimal("1.05")
    book.process(batch((Kind.CANCEL, 0, 8, 0, 0)))
    assert book.order(8) is None


@pytest.mark.parametrize("room", [1, 100])
def test_a_batch_loses_nothing_however_small_its_output_array(room):
    commands = batch(*((Kind.NEW, n % 2, n, 100, 1) for n in range(40)))[::-1]
    out = np.zeros(room, REPORT)
    reports = OrderBook().process(commands, out)
    assert reports.tobytes() == OrderBook().process(commands).tobytes()
    assert np.count_nonzero(reports["kind"] == ReportKind.FILL) == 40
    assert np.shares_memory(reports, out) == (room == 100)


def test_arrays_of_another_type_are_refused():
    for arguments in ([np.zeros(1, REPORT)], [[]], [batch((1, 0, 1, 1, 1)), np.zeros(9, COMMAND)]):
        with pytest.raises(TypeError, match="dtype"):
            OrderBook().process(*arguments)


def test_one_order_may_sweep_more_than_the_output_holds():
    book = OrderBook()
    book.process(batch(*((Kind.NEW, 1, 100 + n, 1 + n, 1) for n in range(10_000))))
    fills = book.submit("buy", 10_000).fills
    assert [fill.price * 100 for fill in fills] == list(range(1, 10_001))


def test_a_listener_may_use_the_book():
    heard = []

    def pull_after_a_fill(report):
        heard.append((report.type, report.client_order_id))
        if report.maker:
            assert book.order(3).filled == 7  # the whole command is known
            book.cancel_all("sell")
            book.cancel_all("buy")

    book = OrderBook(on_report=pull_after_a_fill)
    book.submit("sell", 7, 1)
    book.submit("sell", 7, 2)
    book.submit("buy", 9, 1)
    assert heard[3:] == [("fill", 1), ("fill", 3), ("canceled", 2), ("canceled", 3)]
    assert book.order(3) is None


def test_a_listener_that_raises_loses_no_report_and_leaves_orders_right():
    heard = []

    def fail_on_a_fill(report):
        heard.append(report.sequence)
        if report.maker:
            raise ZeroDivisionError

    book = OrderBook(on_report=fail_on_a_fill)
    book.submit("sell", 7, 1)
    with pytest.raises(ZeroDivisionError):
        book.submit("buy", 9, 1)
    assert book.order(2).remaining == 2
    book.cancel(2)
    assert heard == [1, 2, 3, 4, 5]


def test_positions_take_a_symbol_in_any_case():
    book = OrderBook("AAPL")
    book.submit("sell", 5, 1, account="bob")
    book.submit("buy", 5)
    assert book.positions()["aapl"].quantity == 5
    assert book.positions("alice")["aapl"].symbol == "AAPL"


def test_misuse_is_named():
    book = OrderBook()
    with pytest.raises(TypeError, match="cannot be copied"):
        copy.deepcopy(book)
    with pytest.raises(TypeError, match="`out` must be"):
        book.process(batch(), out=[])
    with pytest.raises(BadInput, match="by its name"):
        book.submit("buy", 1, 1, account=5)


@pytest.mark.parametrize("stp", ["none", "cancel_resting"])
def test_the_short_way_for_plain_orders_gives_what_the_general_way_does(stp):
    dice = random.Random(1)
    short, general = (OrderBook(clock=int, account_defaults={"stp": stp}) for _ in range(2))
    statuses = set()
    for _ in range(1500):
        price = dice.choice([str, int, float, Decimal])(dice.randint(95, 105))
        terms = dice.choice(["buy", "sell"]), dice.randint(1, 30), price
        rare = dice.choice([{}] * 12 + [{"display": 1}, {"stop_price": dice.randint(95, 105)}])
        given = rare | {"account": dice.choice("abc")}
        order = short.submit(*terms, **given)
        assert order == general.submit(*terms, tif="gtc", **given)
        statuses.add(order.status)
    assert statuses >= {"open", "partial", "filled"}
    assert list(short.reports()) == list(general.reports())
    assert short.open_orders() == general.open_orders()
