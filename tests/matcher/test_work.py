"""What one command may cost. Work is counted in the memory that it touches, not in time."""

import mmap
import resource
import sys

import numpy as np
import pytest

from exchange import OrderBook, ReportKind, Side
from exchange_protocol.codes import MAX_REFILLS, MAX_SLICES
from matcher import queries
from matcher.engine import Engine
from tests.support import orders

COUNT, LEVELS = 300_000, 100


@pytest.fixture(scope="module")
def large():
    """The book, and a function that counts the page faults of some work in its orders."""
    book = OrderBook(capacity=COUNT + 100)
    book.process(orders(COUNT, side=Side.SELL, price=100 + np.arange(COUNT) % LEVELS))
    pools = book._book
    mapping = mmap.mmap(-1, pools.orders.nbytes)  # shared, so it keeps its bytes when unmapped
    mapping.write(pools.orders.view(np.uint8))
    pools.orders = np.frombuffer(mapping, pools.orders.dtype)

    def faults(work):
        work()  # so that Python has loaded all that it needs
        mapping.madvise(mmap.MADV_DONTNEED)
        before = resource.getrusage(resource.RUSAGE_THREAD).ru_minflt
        work()
        return resource.getrusage(resource.RUSAGE_THREAD).ru_minflt - before

    return book, faults


def a_fok_that_cannot_fill(book):
    assert book.submit("buy", COUNT + 1, 9, tif="fok", account="other").filled == 0


def such_a_fok_that_must_avoid_its_own_order(book):
    own = book.submit("sell", 1, "1.50", account="other")
    assert not book.submit(
        "buy", COUNT + 1, 9, tif="fok", account="other", stp="cancel_resting"
    ).filled
    book.cancel(own)


def a_mass_cancel_of_one_order(book):
    book.submit("sell", 1, "1.99", account="other")
    assert book.cancel_all(account="other") == 1


def a_crossed_auction(book):
    book.set_phase("auction")
    crossing = book.submit("buy", 1, 9, account="other")
    book.set_phase("open")
    assert book.order(crossing) is None


def a_first_page_of_orders(book):
    assert len(queries.own_orders(book._book, 0, 0, skip=10, most=5)) == 5


@pytest.mark.skipif(sys.platform != "linux", reason="counts page faults as Linux does")
@pytest.mark.parametrize(
    "work",
    [
        a_fok_that_cannot_fill,
        such_a_fok_that_must_avoid_its_own_order,
        a_mass_cancel_of_one_order,
        a_first_page_of_orders,
        a_crossed_auction,
    ],
)
def test_a_small_command_reads_few_orders_of_a_large_book(large, work):
    book, faults = large
    assert faults(lambda: work(book)) < faults(lambda: book._book.orders["remaining"].sum()) / 8


def test_past_the_limit_on_refills_each_iceberg_trades_whole():
    book, icebergs, left = OrderBook(), 200, 7
    book.process(orders(icebergs, side=Side.SELL, price=1, quantity=MAX_SLICES, display=1))
    sizes = []

    def take(reports, _):
        fills = (reports["kind"] == ReportKind.FILL) & (reports["side"] == Side.BUY)
        sizes.append(reports["quantity"][fills])

    wanted = icebergs * MAX_SLICES - left
    Engine(book._book, take, publishes=False).drain(orders(1, 1000, price=1, quantity=wanted))
    traded = np.concatenate(sizes)
    assert traded.sum() == wanted
    assert (traded[:MAX_REFILLS] == 1).all()
    assert len(traded) == MAX_REFILLS + 2 * icebergs
    assert book.depth().asks[0][1:] == (1, 1)  # the last shows a slice again
    assert queries.orders(book._book)["remaining"].tolist() == [left]
