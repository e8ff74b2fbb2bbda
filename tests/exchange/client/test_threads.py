"""Several threads on one client, feed or book."""

import itertools
import signal
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

from exchange import ExchangeError, Feed, OrderBook, OutcomeUnknown
from tests.support import PATIENCE, orders, wait_for

THREADS, EACH = 4, 300


@pytest.fixture
def pool():
    interval = sys.getswitchinterval()
    sys.setswitchinterval(1e-5)
    with ThreadPoolExecutor(THREADS + 2) as threads:
        yield threads
    sys.setswitchinterval(interval)


def has_a_reader(client):
    return wait_for(lambda: client._connection._reader)


@pytest.mark.parametrize("breaks", [0, 5])
def test_several_submit_while_another_sits_in_reports(venue, pool, breaks):
    def submit(number):
        return [alice.submit("AAPL", "sell", 1 + number, 5) for _ in range(EACH)]

    with venue.client("alice", timeout=PATIENCE) as alice, venue.client("bob") as bob:
        fills = pool.submit(list, itertools.islice(alice.reports(PATIENCE), THREADS * EACH))
        submitting = [pool.submit(submit, number) for number in range(THREADS)]
        for _ in range(breaks):
            venue.disconnect("alice")
        placed = [each.result() for each in submitting]
        for number, own in enumerate(placed):
            assert {(each.status, each.quantity) for each in own} == {("open", 1 + number)}
        assert len(bob.submit("AAPL", "buy", 10**6).fills) == THREADS * EACH
        ids = sorted(each.id for own in placed for each in own)
        assert sorted(each.client_order_id for each in fills.result()) == ids


def test_batches_from_several_threads_each_get_their_own_reports(venue, pool):
    batches = [orders(30_000, first_id=10**6 * number, price=1) for number in range(THREADS)]
    with venue.client(timeout=PATIENCE) as client:
        for batch, reports in zip(batches, pool.map(client.process, batches), strict=True):
            assert (reports["client_order_id"] == batch["client_order_id"]).all()


def test_closing_ends_what_other_threads_wait_for(venue, pool):
    with venue.client("alice") as alice, Feed(venue.address, None, "trades") as feed:
        venue.add_latency("alice", 3600)
        readers = pool.submit(list, alice.reports()), pool.submit(list, feed)
        has_a_reader(alice), has_a_reader(feed)
        call = pool.submit(alice.submit, "AAPL", "buy", 1, 1)
        wait_for(lambda: alice._connection._followers)
    assert [each.result(PATIENCE) for each in readers] == [[], []]
    with pytest.raises(OutcomeUnknown, match="closed"):
        call.result(PATIENCE)


def test_each_event_of_a_shared_feed_goes_to_one_thread(venue, pool):
    with Feed(venue.address, "AAPL", "trades", timeout=PATIENCE) as feed, venue.client() as client:
        takes = [pool.submit(list, itertools.islice(feed, EACH)) for _ in range(THREADS)]
        client.process(orders(THREADS * EACH, price=100, side=1))
        client.submit("AAPL", "buy", THREADS * EACH)
        assert len({each.sequence for take in takes for each in take.result()}) == THREADS * EACH


def test_on_report_runs_in_a_waiting_thread_before_the_call_returns(venue):
    heard = []
    with venue.client(on_report=lambda _: heard.append(threading.current_thread())) as client:
        client.submit("AAPL", "buy", 1, 1)
        assert heard == [threading.current_thread()]


def test_on_report_that_calls_the_client_is_told_and_sends_nothing(venue):
    with venue.client("alice", on_report=lambda _: alice.submit("MSFT", "buy", 1, 1)) as alice:
        with pytest.raises(ExchangeError, match="on_report must not call"):
            alice.submit("AAPL", "buy", 1, 1)
        assert [each.symbol for each in alice.open_orders()] == ["AAPL"]


def test_a_signal_handler_may_call_the_client_that_it_interrupts(venue, pool):
    def interrupt():
        has_a_reader(client)
        signal.pthread_kill(threading.main_thread().ident, signal.SIGUSR1)

    with venue.client() as client:
        client.submit("AAPL", "buy", 1, 1)
        before = signal.signal(signal.SIGUSR1, lambda *_: client.cancel_all())
        try:
            pool.submit(interrupt)
            assert next(client.reports(PATIENCE)).type == "canceled"
        finally:
            signal.signal(signal.SIGUSR1, before)


def test_threads_take_turns_at_an_order_book(pool):
    def trade(number):
        side = ["buy", "sell"][number % 2]
        return {book.submit(side, 1, 5, account=str(number)).side for _ in range(5 * EACH)}

    book = OrderBook()
    assert list(pool.map(trade, range(THREADS))) == [{"buy"}, {"sell"}] * (THREADS // 2)
    assert [book.positions(str(n))["BOOK"].quantity for n in (0, 1)] == [5 * EACH, -5 * EACH]
