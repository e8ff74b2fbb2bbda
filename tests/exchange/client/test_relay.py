"""Reports of an account that a native client floods, on their way through a bridge."""

import asyncio
import socket
from types import SimpleNamespace

import numpy as np

from exchange.bridges.context import Context
from exchange.bridges.fix import venue_client
from exchange.bridges.fix.store import State
from exchange.bridges.web import server, streams
from exchange.bridges.web.pool import Pool
from exchange.bridges.web.streams import Reports
from exchange.client import relay, tracker
from exchange.client.relay import Relay, RelayClient
from exchange_protocol.records import REPORT
from tests.exchange.bridges.web.support import websocket
from tests.support import PATIENCE, orders

FLOOD = 5000


def count_decoding(monkeypatch):
    decoded, decode = [], tracker.decode_report

    def counting(*arguments):
        decoded.append(decode(*arguments))
        return decoded[-1]

    for module in (tracker, relay):
        monkeypatch.setattr(module, "decode_report", counting)
    return decoded


def flood(venue):
    with venue.client("alice", missed_reports=False) as native:
        return native.process(orders(FLOOD, price=100))


def test_an_http_login_decodes_no_report_yet_follows_its_own_orders(venue, monkeypatch):
    decoded = count_decoding(monkeypatch)

    async def trade():
        pool = Pool(venue.address, 1)
        async with pool.client("alice") as client:
            followed = await client.submit("AAPL", "sell", 10, "2.00", display=5)
            await client.submit("AAPL", "sell", 1, "1.99")
            flood(venue)  # it blocks the loop, so the relay finds all of it waiting
            with venue.client("bob") as bob:
                bob.submit("AAPL", "buy", 4, "2.00")
            canceled = await client.cancel(followed)
            known = list(client.session.tracker.orders)
            count = await client.cancel_all()
        await pool.close()
        return canceled, known, count

    canceled, known, count = asyncio.run(trade())
    assert (canceled.status, canceled.display) == ("canceled", 5)
    assert [fill.quantity for fill in canceled.fills] == [3]
    assert (known, count) == ([], FLOOD)
    assert decoded == []


def test_a_websocket_decodes_only_what_it_sends_and_counts_the_rest(venue, monkeypatch):
    decoded = count_decoding(monkeypatch)

    async def listen():
        reports = Reports(3)
        async with RelayClient(venue.address, Relay("alice", None, reports.add)) as client:
            with venue.client("alice") as native:
                assert native.cancel_all() == 0  # its marks are not reports, and are not counted
            flood(venue)
            await client.sync()
            async with asyncio.timeout(PATIENCE):
                return [await reports.take() for _ in range(4)]

    gap, *kept = asyncio.run(listen())
    assert (gap.type, gap.quantity, gap.sequence) == ("gap", FLOOD - 3, kept[0].sequence)
    assert [each.client_order_id for each in kept] == [FLOOD - 2, FLOOD - 1, FLOOD]
    assert decoded == kept


def test_a_websockets_reports_are_paced_apart_from_market_data(venue, monkeypatch, tmp_path):
    paid = []

    async def pay(throttle, size):
        paid.append(throttle)

    async def listen(local):
        async with websocket(local) as first, websocket(local) as second:
            for talk in (first, second):
                await talk.ask("login", account="alice")
            with venue.client("alice") as native:
                native.process(orders(200, price=100))
            for talk in (first, second):
                await talk.until(lambda each: each["report"]["client_order_id"] == "200")

    async def serve():
        listener = socket.create_server(("127.0.0.1", 0))
        async with server.serve_http(
            Context(venue._settings, venue.address, tmp_path, listener, None)
        ):
            await listen(SimpleNamespace(http_address=f"127.0.0.1:{listener.getsockname()[1]}"))

    monkeypatch.setattr(streams.Throttle, "pay", pay)
    asyncio.run(serve())
    assert len(set(paid)) == 2


def test_a_fix_session_decodes_a_report_in_its_turn_and_gives_up_far_behind(venue, monkeypatch):
    decoded = count_decoding(monkeypatch)
    monkeypatch.setattr(venue_client, "MAX_UNREAD", FLOOD)

    async def fall_behind():
        state = State(1)
        fix = venue_client.VenueClient(SimpleNamespace(state=state, number=0), lambda: None)
        await fix.open(venue.address, "alice", "", False)
        flood(venue)
        await fix._client.sync()
        assert fix.step()
        (first,) = decoded
        assert (first.client_order_id, state.checkpoint[1]) == (1, first.sequence + 1)
        assert fix.failure is None
        flood(venue)
        await fix._client.sync()
        await fix.close(0)
        return fix.failure

    assert asyncio.run(fall_behind()) == "the session fell 5,000 reports behind"


def test_a_mark_is_not_a_report():
    raw = np.zeros(2, REPORT)
    raw["kind"] = tracker.DONE, tracker.ACCEPTED
    run = relay.Run(Relay("alice", None, resume=(1, 7)), raw.tobytes())
    assert (run.take(), run.take().sequence, len(run)) == (None, 8, 0)
