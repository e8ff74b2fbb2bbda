"""One process dies at a chosen moment. tests/crash.py does it at random ones."""

import contextlib
import socket
import threading

import pytest

from exchange import Client, Feed, OutcomeUnknown, Venue
from tests.crash import run_round
from tests.support import PATIENCE, frozen, kill, orders, pids, wait_for


@pytest.fixture(scope="module")
def fragile():
    with Venue("AAPL,MSFT", retention={"reports": 64}) as venue:
        yield venue


def test_other_shards_trade_while_one_is_down(fragile):
    fragile.reset()
    with fragile.client("alice", timeout=0.2) as alice, fragile.client("bob") as bob:
        with frozen(pids(fragile)["matcher 0"]):
            with pytest.raises(OutcomeUnknown):
                alice.submit("AAPL", "buy", 5, 1)
            bob.submit("MSFT", "buy", 1, 1)
            with Feed(fragile.address, "MSFT", "trades", timeout=PATIENCE) as feed:
                assert bob.submit("MSFT", "sell", 1).filled == next(feed).quantity == 1
            kill(fragile, "matcher 0")
        assert bob.depth("AAPL").bids == [(1, 5, 1)]


@pytest.mark.parametrize("name", ["gateway", "marketdata", "matcher 0"])
def test_clients_and_feeds_carry_on(fragile, name):
    fragile.reset()
    with (
        fragile.client("alice") as alice,
        fragile.client("bob") as bob,
        Feed(fragile.address, "AAPL", "trades", timeout=PATIENCE) as feed,
    ):
        resting = alice.submit("AAPL", "sell", 10, 1)
        bob.submit("AAPL", "buy", 1)
        kill(fragile, name)
        bob.submit("AAPL", "buy", 2)
        assert [each.quantity for each in alice.cancel(resting).fills] == [1, 2]
        assert [next(feed).quantity, next(feed).quantity, feed.poll()] == [1, 2, None]


def test_cancel_on_disconnect_survives_the_gateway(fragile):
    fragile.reset()
    with fragile.client("bot", cancel_on_disconnect=True) as bot, fragile.client() as other:
        bot.submit("AAPL", "buy", 1, 1)
        kill(fragile, "gateway")
        wait_for(lambda: not other.depth("AAPL").bids)
        assert bot.submit("AAPL", "buy", 2, 1).remaining == 2
        assert other.depth("AAPL").bids == [(1, 2, 1)]


@contextlib.contextmanager
def cutting(address, forward, meanwhile=lambda: None):
    """A relay that cuts its first connection at the first command, which it may pass on first."""
    host, port = address.split(":")

    def relay(source, target):
        with contextlib.suppress(OSError):
            while data := source.recv(65536):
                target.sendall(data)
            target.shutdown(socket.SHUT_WR)

    def serve():
        with listener.accept()[0] as near, socket.create_connection((host, port)) as far:
            far.sendall(near.recv(128, socket.MSG_WAITALL))
            near.sendall(far.recv(128, socket.MSG_WAITALL))  # the welcome, and two instruments
            command = near.recv(64, socket.MSG_WAITALL)
            if forward:
                far.sendall(command)
                far.recv(64)
            meanwhile()
        with listener.accept()[0] as near, socket.create_connection((host, port)) as far:
            (back := threading.Thread(target=relay, args=(far, near))).start()
            relay(near, far)
            back.join()

    with socket.create_server(("127.0.0.1", 0)) as listener:
        listener.settimeout(PATIENCE)
        (thread := threading.Thread(target=serve)).start()
        yield f"127.0.0.1:{listener.getsockname()[1]}"
        thread.join()


@pytest.mark.parametrize("reached_the_venue", [False, True])
def test_a_command_in_flight_at_a_break_is_applied_exactly_once(fragile, reached_the_venue):
    fragile.reset()
    fragile.set_book("AAPL", asks=[(1, 100)])
    with cutting(fragile.address, reached_the_venue) as address, Client(address, "alice") as alice:
        assert alice.submit("AAPL", "buy", 7).filled == 7
        assert alice.positions()["AAPL"].quantity == 7


def test_past_retention_its_outcome_is_unknown_and_it_is_not_sent_again(fragile):
    fragile.reset()
    fragile.set_book("AAPL", asks=[(1, 100)])

    def flood():
        with fragile.client("alice") as other:
            other.process(orders(100, symbol=1, price=1))

    with cutting(fragile.address, True, flood) as address, Client(address, "alice") as alice:
        with pytest.raises(OutcomeUnknown, match="missed"):
            alice.submit("AAPL", "buy", 7)
        assert next(alice.reports()).quantity == 102 - 64
        assert alice.positions()["AAPL"].quantity == 7


@pytest.mark.slow
@pytest.mark.parametrize("seed", [0, *(pytest.param(n, marks=pytest.mark.slow) for n in (1, 2, 3))])
def test_random_crashes_under_load(seed, tmp_path):
    assert run_round(seed, tmp_path).kills
