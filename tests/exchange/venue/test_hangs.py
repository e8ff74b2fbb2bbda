"""A process that is alive and does nothing."""

import contextlib
import os
import signal
from concurrent.futures import ThreadPoolExecutor

import psutil
import pytest

from exchange import Feed, Side, Venue
from exchange.venue import watchdog
from exchange.venue.children import Child
from tests.exchange.bridges.web.support import order, request
from tests.support import PATIENCE, frozen, orders, pids, wait_for
from tests.wire import Wire, command, login


@pytest.fixture(scope="module")
def unwatched():
    with Venue("AAPL,MSFT", watchdog_seconds=0, rings={"commands": 64}) as venue:
        yield venue


def complaint_of_health(venue):
    answer = request(venue, "GET", "/healthz")
    return answer.body["error"]["message"] if answer.status == 503 else ""


@pytest.mark.slow
def test_each_kind_of_process_is_named_and_restarted():
    with Venue("AAPL", simulate=True, watchdog_seconds=2.5) as venue, venue.client() as client:
        for name, pid in pids(venue).items():
            with frozen(pid):
                if name != "bridges":  # which is what answers
                    wait_for(lambda name=name: name in complaint_of_health(venue))
                wait_for(lambda name=name, pid=pid: pids(venue)[name] != pid)
            assert f"the {name} made no progress for 2.5 s; restarting it" in venue.log
            wait_for(lambda: not complaint_of_health(venue))
        assert venue.log.count("restarting") == len(pids(venue)) == 6
        with Feed(venue.address, "AAPL", "trades", timeout=PATIENCE) as feed:
            assert next(feed).quantity and client.submit("AAPL", "buy", 1, 1).remaining


@pytest.mark.slow
def test_neither_a_pause_of_the_whole_venue_nor_a_long_sweep_is_a_hang(unwatched):
    with Venue("AAPL", watchdog_seconds=1.5) as venue, venue.client(timeout=PATIENCE) as client:
        before = pids(venue)
        os.killpg(venue.pid, signal.SIGSTOP)
        try:
            with frozen(pids(unwatched)["marketdata"]):  # whose notice takes longer than that
                assert "marketdata" in complaint_of_health(unwatched)
        finally:
            os.killpg(venue.pid, signal.SIGCONT)
        client.process(orders(5, side=Side.SELL, price=1, quantity=2**20, display=1))
        client.close()
        with Wire(venue.address, login(b"buyer") + command(quantity=5 * 2**20, price=1)) as wire:
            wire.read(), wire.read()
        with venue.client("other", timeout=PATIENCE) as other:
            assert other.depth("AAPL").asks == []
        assert (pids(venue), venue.log) == (before, "")


class Clock:
    now = 0.0

    def monotonic(self):
        return self.now


@pytest.mark.parametrize(
    ("limit", "steps", "is_hung"),
    [
        (2, [0.5] * 5, True),
        (2, [0.5] * 4, False),
        (2, [0.5, 3600, 0.5], False),
        (0, [0.5] * 99, False),
    ],
)
def test_only_silence_that_the_supervisor_saw_counts(monkeypatch, limit, steps, is_hung):
    monkeypatch.setattr(watchdog, "time", clock := Clock())
    watch, child = watchdog.Watchdog(["gateway"], limit), Child("gateway", None)
    child.is_ready = True
    for step in steps:
        clock.now += step
        hung = watch.find_hung([child])
    assert hung == [child] * is_hung


@pytest.mark.slow
def test_http_answers_for_the_other_shards_and_names_the_stuck_one(unwatched):
    venue, before = unwatched, pids(unwatched)
    venue.reset()
    with ThreadPoolExecutor(24) as pool, frozen(before["matcher 0"]):
        stuck = [pool.submit(request, venue, "GET", "/v1/depth/AAPL") for _ in range(20)]
        stuck += [pool.submit(request, venue, "POST", "/v1/orders", order())]
        stuck += [pool.submit(request, venue, "GET", "/v1/positions")]
        wait_for(lambda: "matcher 0" in complaint_of_health(venue))
        placed = request(venue, "POST", "/v1/orders", order(symbol="msft"))
        assert placed.status == 201
        paths = "depth/MSFT", "trades/MSFT", "phases/MSFT", "orders?symbol=MSFT", "status"
        for path in (*paths, "instruments", "instruments/AAPL", f"orders/MSFT/{placed.body['id']}"):
            assert request(venue, "GET", f"/v1/{path}").status == 200, path
        assert request(venue, "DELETE", "/v1/orders?symbol=MSFT").status == 200
        assert request(venue, "GET", "/metrics").status == 200
        assert not any(each.done() for each in stuck)
    assert {each.result().status for each in stuck} == {200, 201}
    assert pids(venue) == before


@pytest.mark.parametrize("unread", [200, 10**6])
def test_cancel_on_disconnect_works_behind_a_stuck_shard(unwatched, unread):
    """With much unread, the close cannot even reach the gateway's end of the connection."""
    unwatched.reset()
    with unwatched.client() as other:
        with frozen(pids(unwatched)["matcher 0"]):
            with Wire(unwatched.address, login(b"bot", flags=1) + command(symbol=1)) as bot:
                assert (bot.read().kind, bot.read().kind) == (128, 1)
                bot.socket.setblocking(False)
                bot.socket.send(orders(unread, price=1).tobytes())
                assert other.depth("MSFT").bids
            wait_for(lambda: not other.depth("MSFT").bids)
        other.sync()
        wait_for(lambda: not other.depth("AAPL").bids)


def test_a_live_connection_behind_a_stuck_shard_is_probed_and_loses_nothing(unwatched):
    unwatched.reset()
    with Wire(unwatched.address, login(b"patient", flags=1)) as bot:
        with frozen(pids(unwatched)["matcher 0"]):
            bot.send(orders(200, price=1).tobytes())
            _, probe = bot.read(), bot.read()
            assert (probe.kind, probe.request, probe.payload) == (130, 2**64 - 1, b"")
        reports = (each for each in iter(bot.read, None) if each.kind != 130)
        assert [next(reports).id for _ in range(200)] == list(range(1, 201))


@pytest.mark.slow
def test_a_stopped_writer_of_a_snapshot_does_not_end_snapshots(tmp_path):
    def stop_a_writer():
        for path in tmp_path.rglob("*.snapshot"):  # which has it written again
            path.unlink()
        while not any(tmp_path.rglob("*.snapshot")):
            for copy in matcher.children():
                with contextlib.suppress(psutil.NoSuchProcess):
                    copy.suspend()
                    return copy.status() != psutil.STATUS_ZOMBIE and copy
        return None

    with Venue("AAPL", data_dir=tmp_path) as venue, venue.client() as client:
        matcher = psutil.Process(pids(venue)["matcher 0"])
        client.process(orders(100_000, price=1))
        copy = wait_for(stop_a_writer)
        wait_for(lambda: not copy.is_running() and any(tmp_path.rglob("*.snapshot")))
