"""Limits, tokens, and clients that misbehave."""

import contextlib
import time

import numpy as np
import pytest

from exchange import BadInput, Client, Feed, Reason, Rejected, ReportKind, Venue
from tests.support import orders, refused, wait_for
from tests.wire import Wire, command, login


@pytest.fixture(scope="module")
def strict():
    accounts = [
        {"name": "root", "token": "r", "admin": True},
        {"name": "alice", "token": "secret"},
        {"name": "few", "token": "f", "max_open_orders": 3},
        {"name": "slow", "token": "s", "max_message_rate": 50},
        {"name": "deaf", "token": "d"},
    ]
    limits = {"connections": 6, "login_seconds": 1, "client_buffer_mb": 4}
    with Venue("AAPL,MSFT", accounts=accounts, limits=limits) as venue:
        yield venue


@pytest.mark.parametrize(
    ("account", "token"), [("alice", None), ("alice", "wrong"), ("alice", "r"), ("nobody", None)]
)
def test_with_tokens_only_the_right_one_logs_in(strict, account, token):
    with refused(Reason.BAD_LOGIN):
        Client(strict.address, account, token=token)


def test_with_tokens_only_an_admin_changes_phases_or_resets(strict):
    with strict.client("alice") as alice, strict.client("root") as root:
        for attempt in (
            lambda: alice.set_phase("AAPL", "halt"),
            alice.reset_positions,
            lambda: alice.reset_positions("few"),
        ):
            with refused(Reason.NOT_ADMIN):
                attempt()
        root.set_phase("AAPL", "halt")
        with refused(Reason.HALTED):
            alice.submit("AAPL", "buy", 1, 1)
        root.set_phase(None, "open")


def test_with_no_account_only_public_data_can_be_had(strict):
    strict.reset()
    strict.set_book("AAPL", bids=[(5, 1)], account="alice")
    with Client(strict.address, None) as nobody, Feed(strict.address, "AAPL") as feed:
        assert nobody.depth("AAPL").bids == next(feed).bids == [(5, 1, 1)]
        for attempt in (nobody.open_orders, nobody.positions, nobody.cancel_all):
            with refused(Reason.BAD_LOGIN):
                attempt()


def test_another_address_needs_tokens():
    with pytest.raises(BadInput, match=r"needs .*tokens"):
        Venue("AAPL", host="0.0.0.0")


def test_open_orders_are_counted_over_all_shards(strict):
    with strict.client("few") as few:
        first, *_ = (few.submit(symbol, "buy", 1, 1) for symbol in ("AAPL", "MSFT", "AAPL"))
        with refused(Reason.OPEN_ORDER_LIMIT):
            few.submit("MSFT", "buy", 1, 1)
        few.cancel(first)
        assert few.submit("MSFT", "buy", 1, 1).status == "open"


def test_messages_past_the_rate_are_refused_and_the_allowance_returns(strict):
    with strict.client("slow") as slow:
        reports = slow.process(orders(1000, price=1))
        assert (reports["kind"][:50] == ReportKind.ACCEPTED).all()
        assert (reports["reason"] == Reason.RATE_LIMIT).sum() > 500

        def goes_through():
            with contextlib.suppress(Rejected):
                return slow.submit("AAPL", "buy", 1, 1)

        assert wait_for(goes_through).status == "open"


@pytest.mark.parametrize("port", ["address", "feed_address"])
def test_a_connection_that_does_not_log_in_is_closed(strict, port):
    with Wire(getattr(strict, port), b"XC") as wire:
        assert [each.reason for each in wire.until_closed()] == [Reason.LOGIN_TIMEOUT]


@pytest.mark.parametrize("connect", [lambda at: Client(at, None), lambda at: Feed(at, "AAPL")])
def test_connections_past_the_limit_are_refused(strict, connect):
    with contextlib.ExitStack() as held, refused(Reason.TOO_MANY_CONNECTIONS):
        for _ in range(7):
            held.enter_context(connect(strict.address))


@pytest.mark.slow
def test_accounts_past_the_limit_are_refused():
    with Venue("AAPL", limits={"accounts": 2}) as venue:
        for name in ("a", "b", "a"):
            venue.client(name).close()
        with refused(Reason.TOO_MANY_ACCOUNTS):
            venue.client("c")


def test_a_client_that_sends_without_reading_is_pushed_back_and_loses_nothing(strict):
    frames, sent = command(kind=2) * 1024, 0
    with (
        Wire(strict.address, login(b"deaf", b"d", flags=2)) as deaf,
        strict.client("alice") as alice,
    ):
        deaf.socket.setblocking(False)
        refusals = 0
        while refusals < 50:
            assert sent < 2**28, "the gateway buffers without bound"
            try:
                sent, refusals = sent + deaf.socket.send(frames[sent % len(frames) :]), 0
            except BlockingIOError:
                refusals += 1
                assert alice.cancel(alice.submit("AAPL", "buy", 1, 1)).status == "canceled"
        deaf.socket.setblocking(True)
        deaf.read()
        answers = np.frombuffer(deaf.file.read(sent - sent % 64), np.uint8)[::64]
    assert len(answers) == sent // 64
    assert (answers == ReportKind.REJECTED).all()


@pytest.mark.slow
def test_a_client_that_falls_too_far_behind_is_dropped_and_told_of_the_gap(strict):
    strict.reset()
    with strict.client("deaf") as deaf, strict.client("alice") as alice:
        resting = deaf.submit("AAPL", "sell", 10**6, "1.00")
        alice.process(orders(400_000, price=100))
        seen = []
        for report in deaf.reports():
            seen.append(report)
            if report.filled == 400_000:
                break
        (gap,) = [each for each in seen if each.type == "gap"]
        assert len(seen) - 1 + gap.quantity == 400_000
        assert deaf.cancel(resting).filled == 400_000


def test_cancel_on_disconnect_waits_for_the_last_such_connection(venue):
    with venue.client("watcher") as watcher:
        first, second = (venue.client("bot", cancel_on_disconnect=True) for _ in range(2))
        first.submit("AAPL", "buy", 1, 1)
        second.submit("MSFT", "buy", 1, 1)
        first.close()
        assert len(second.open_orders()) == 2
        second.close()
        wait_for(lambda: not watcher.depth("AAPL").bids and not watcher.depth("MSFT").bids)


def test_the_switches_affect_only_their_account(venue):
    with venue.client("alice") as alice, venue.client("bob") as bob:
        venue.refuse_next("alice", 2)
        assert bob.submit("AAPL", "buy", 1, 1).status == "open"
        for _ in range(2):
            with refused(Reason.INJECTED):
                alice.submit("AAPL", "buy", 1, 1)
        venue.add_latency("alice", 0.05, jitter=0.02)
        sent_ns = time.time_ns()
        (fill,) = alice.submit("AAPL", "sell", 1).fills
        assert fill.time_ns - sent_ns >= 0.05e9
        reports = alice.process(orders(20_000, price=1))
        assert reports["client_order_id"].tolist() == list(range(1, 20_001))
    with Wire(venue.address, login(b"carol")) as carol:
        carol.read()
        venue.disconnect("carol")
        assert carol.until_closed() == []
