"""Servers restart, messages are lost, and venues die."""

import asyncio
import os
import signal
from concurrent.futures import ThreadPoolExecutor

import pytest

from exchange import Client, Feed, OutcomeUnknown, Reason, Rejected, Venue, VenueUnavailable
from exchange.client.nats.address import Address
from exchange.client.nats.bus import Bus
from exchange.client.nats.market import answers
from exchange.client.nats.tunnel import HEAD, Tunnel
from tests.exchange.bridges.nats.support import (
    Plain,
    await_market,
    crossing,
    eventually,
    take,
    trade,
    volume,
)
from tests.support import PATIENCE, kill, kill_everything, pids, run, wait_for


@pytest.mark.slow
@pytest.mark.parametrize("fault", ["server", "bridges", "gateway"])
def test_a_batch_in_flight_is_applied_once(market, fault, monkeypatch):
    monkeypatch.setattr("exchange.client.nats.router.GRACE_S", PATIENCE)
    market.west.add_latency("alice", 0.3)
    with Client(market.url, "alice", timeout=PATIENCE) as alice, ThreadPoolExecutor() as pool:
        sending = pool.submit(alice.process, crossing(40_000, [0, 2]))
        wait_for(lambda: volume(market.east, "AAPL"))
        if fault == "server":
            market.server.kill()
            market.server.start()
        else:
            kill(market.west, fault)
        assert len(sending.result()) == 80_000
    assert volume(market.east, "AAPL") == volume(market.west, "MSFT") == 20_000


def test_a_listener_does_not_make_a_returning_venue_seem_down(market, plain):
    heard = plain.listen("exchange.v1.connect.MSFT", len)
    plain.listen("exchange.v1.>", len)
    with Client(market.url, "alice", timeout=PATIENCE) as alice, ThreadPoolExecutor() as pool:
        os.kill(bridge := pids(market.west)["bridges"], signal.SIGSTOP)
        try:  # the listener and the client are back before the venue is
            market.server.kill()
            market.server.start()
            wait_for(lambda: plain.nats.stats["reconnects"] and plain.nats.is_connected)
            heard.clear()
            trading = pool.submit(trade, alice, "MSFT", 1)
            wait_for(lambda: heard)
        finally:
            os.kill(bridge, signal.SIGCONT)
        trading.result()
    assert volume(market.west, "MSFT") == 2


def test_a_server_that_dies_with_bytes_unsent_is_known_to_be_lost(server):
    async def scenario():
        bus = Bus(Address(server.url))
        await bus.connect(PATIENCE)
        with server.stalled():
            while bus.client._transport._io_writer.transport.get_write_buffer_size() <= 2**16:
                await bus.client.publish("nobody", bytes(2**18))
                await asyncio.sleep(0)
            await bus.client.publish("nobody", b"behind the rest")
            server.kill()
        await asyncio.wait_for(bus.lost.wait(), PATIENCE)
        await bus.close()
        for task in (bus.client._flusher_task, bus.client._reading_task):
            assert task.cancelled() or not task.exception()  # or asyncio prints a traceback

    asyncio.run(scenario())


def test_a_stalled_server_is_not_an_owners_silence(server):
    async def scenario():
        bus = Bus(Address(server.url))
        await bus.connect(PATIENCE)
        with server.stalled():
            asking = asyncio.create_task(answers(bus, "nobody", silence=0.1))
            assert not (await asyncio.wait([asking], timeout=0.3))[0]
        assert not await asking
        await bus.close()

    asyncio.run(scenario())


@pytest.mark.slow
def test_a_stalled_server_is_named_and_outlasted(market):
    with (
        ThreadPoolExecutor() as pool,
        Client(market.url, "alice", timeout=PATIENCE) as patient,
        Client(market.url, "bob", timeout=7) as hasty,
        Feed(market.url, "MSFT", "trades", reconnect=1) as feed,
    ):
        with market.server.stalled():
            sending = pool.submit(patient.process, crossing(40_000, [2]))
            listening = pool.submit(list, feed)
            with pytest.raises(OutcomeUnknown, match=f"lost NATS at {market.url}"):
                hasty.submit("AAPL", "buy", 1, "1")
            with pytest.raises(VenueUnavailable, match="NATS cannot be reached"):
                listening.result()
        assert not sending.result()["reason"].any()
    assert volume(market.west, "MSFT") == 40_000


@pytest.mark.slow
def test_lost_messages_are_noticed(market, monkeypatch):
    hear, lost = Tunnel._hear, []

    async def lossy(self, message):
        if len(message.data) > HEAD.size and message.data[HEAD.size] == 1 and len(lost) < 3:
            lost.append(message)  # it starts with a report
        else:
            await hear(self, message)

    monkeypatch.setattr(Tunnel, "_hear", lossy)
    with Client(market.url, "alice", timeout=PATIENCE) as alice:
        for _ in range(4):
            trade(alice, "MSFT", 1)
    assert len(lost) == 3
    assert volume(market.west, "MSFT") == 8


def test_trading_goes_on_without_nats_and_the_bus_catches_up(market):
    with Feed(market.url, "MSFT", "trades") as feed, Client(market.url, "alice") as remote:
        remote.submit("MSFT", "buy", 7, "11")
        market.server.kill()
        kill(market.west, "bridges")
        with market.west.client("bob") as local:
            local.submit("MSFT", "sell", 7)
            trade(local, "MSFT", 8)
        market.server.start()
        trades = take(feed, 2)
        assert [each.quantity for each in trades] == [7, 8]
        assert next(remote.reports(PATIENCE)).quantity == 7
    with Plain(market.url) as late:
        wait_for(lambda: len(late.stored_trades("MSFT")) >= 2)
        stored = [each["sequence"] for each in late.stored_trades("MSFT")]
    assert stored == [each.sequence for each in trades]


@pytest.mark.slow
def test_what_is_past_retention_is_announced(server, tmp_path):
    options = {"nats": server.url, "data_dir": tmp_path / "data", "idle": "sleep"}
    options["retention"] = {"trades": 64, "reports": 64}
    order = {"action": "submit", "account": "alice", "id": "1", "side": "buy", "quantity": 1}
    with Venue("IBM", **options) as venue, Plain(server.url) as plain:
        assert plain.request("IBM", **order)["reports"]
        remote = Client(server.url, "alice", timeout=PATIENCE)
        server.kill()
        kill_everything(venue)
    with remote, Venue("IBM", **options) as venue, venue.client("alice") as alice:
        for _ in range(50):
            alice.process(crossing(4, [0]))
        server.start()
        assert next(each for each in remote.reports(PATIENCE) if each.type == "gap").quantity > 300
        with Plain(server.url) as late:
            wait_for(lambda: len(late.stored_trades("IBM")) == 65)
            gap, *trades = late.stored_trades("IBM")
            assert late.insist("IBM", **order, age=600)["error"] == "outcome_unknown"
    assert (gap["type"], gap["sequence"], gap["missed"]) == ("gap", 1, 36)
    assert [each["sequence"] for each in trades] == list(range(37, 101))


@pytest.mark.slow
def test_a_dead_venue_and_its_successor(market):
    with (
        Venue("IBM", nats=market.url, idle="sleep") as doomed,
        Client(market.url, "alice", timeout=PATIENCE) as alice,
        Client(market.url, "bob", timeout=PATIENCE) as bob,
        Feed(market.url, "IBM,MSFT", "trades") as feed,
        ThreadPoolExecutor() as pool,
    ):
        trade(alice, "IBM", 1)
        assert take(feed, 1)[0].symbol == "IBM"
        os.kill(pids(doomed)["gateway"], signal.SIGSTOP)
        with Plain(market.url) as plain:
            sizes = plain.listen("exchange.v1.tunnel.>", len)
            in_flight = pool.submit(bob.submit, "IBM", "buy", 1, "1")
            wait_for(lambda: HEAD.size + 64 in sizes)
        kill_everything(doomed)
        with pytest.raises(OutcomeUnknown, match="owns IBM is down"):
            in_flight.result()

        alice.submit("MSFT", "buy", 1, "1")
        with Client(market.url, "carol") as newcomer:
            for call in (
                lambda: alice.submit("IBM", "buy", 1, "1"),
                lambda: newcomer.depth("IBM"),
                lambda: Feed(market.url, "IBM"),
                alice.open_orders,
                alice.positions,
                alice.status,
                alice.cancel_all,
            ):
                with pytest.raises(Rejected) as refusal:
                    call()
                assert refusal.value.reason == Reason.VENUE_DOWN
        assert alice.open_orders("MSFT") == []
        trade(alice, "MSFT", 2)
        assert take(feed, 1)[0].symbol == "MSFT"
        run("load", "--messages", 100, "--symbols", "AAPL", "--venue", market.url)

        with Venue("IBM", nats=market.url, idle="sleep"), Plain(market.url) as plain:
            eventually(lambda: alice.depth("IBM"))
            assert "gap" in [report.type for report in alice.reports(0)]
            (gap,) = take(feed, 1)
            assert (gap.type, gap.symbol, gap.missed) == ("gap", "IBM", None)
            trade(alice, "IBM", 3)
            wait_for(lambda: plain.stored_trades("IBM")[-1].get("quantity") == 3)
            assert plain.stored_trades("IBM")[-2]["missed"] is None
    with Client(market.url, None) as client:
        assert "IBM" not in client.instruments


@pytest.mark.slow
def test_a_venue_that_stops_and_returns_with_more_symbols(server, tmp_path):
    options = {"nats": server.url, "data_dir": tmp_path / "data", "idle": "sleep"}
    with Venue("IBM", **options):
        alice, feed = Client(server.url, "alice"), Feed(server.url, "IBM", "trades", reconnect=1)
        alice.submit("IBM", "buy", 1, "1")
    with alice, feed:
        assert list(feed) == []
        with Venue("IBM,AMD", **options):
            await_market(server.url, "AMD")
            assert [order.symbol for order in eventually(alice.open_orders)] == ["IBM"]
            assert list(alice.instruments) == ["IBM", "AMD"]


@pytest.mark.slow
def test_a_silent_venue_loses_its_symbols_and_applies_nothing_on_waking(server):
    order = {"action": "submit", "account": "bob", "id": "1", "side": "buy", "quantity": 1}
    with Venue("IBM", nats=server.url, idle="sleep") as old, Client(server.url, "alice") as alice:
        os.kill(bridge := pids(old)["bridges"], signal.SIGSTOP)
        try:
            with Venue("IBM", nats=server.url, idle="sleep"), Plain(server.url) as plain:
                assert plain.request("IBM", **order, price="1")["reports"]
                assert eventually(lambda: alice.depth("IBM")).bids
                os.kill(bridge, signal.SIGCONT)
                wait_for(lambda: "already owns IBM" in old.log)
        finally:
            os.kill(bridge, signal.SIGCONT)
        with old.client("bob") as local:
            assert local.open_orders() == []


@pytest.mark.slow
def test_a_stream_that_discards_is_not_sent_old_trades_again(server):
    with Plain(server.url) as plain:
        streams, subjects = plain.nats.jetstream(), ["exchange.v1.trades.*"]
        plain.run(streams.add_stream(name="EXCHANGE_V1_TRADES", subjects=subjects, max_msgs=1))
        with Venue("IBM,AMD", nats=server.url, idle="sleep") as venue, venue.client() as client:
            for size, symbol in enumerate(["IBM", "AMD", "IBM"], 1):
                trade(client, symbol, size)
                wait_for(lambda s=symbol: plain.stored_trades(s))
            assert [each["quantity"] for each in plain.stored_trades("IBM")] == [3]
