import asyncio
import json
from types import SimpleNamespace

import numpy as np

from exchange import REPORT
from exchange.bridges.web import streams
from exchange.bridges.web.sockets import MESSAGE_BYTES
from exchange.bridges.web.websocket import MOST_SUBSCRIPTIONS
from exchange.client.relay import Relay, Run
from exchange.client.results import Report
from exchange.client.tracker import FILL
from tests.exchange.bridges.web.support import order, request, rest, talking, trade, websocket
from tests.support import wait_for


@talking
async def test_a_subscriber_sees_depth_and_trades(venue, talk):
    assert await talk.ask("subscribe", symbols=["aapl"]) == {
        "type": "subscribed",
        "subscription": 1,
    }
    assert (await talk.next())["asks"] == []
    venue.set_book("MSFT", asks=[(1, 1)])
    venue.set_book("AAPL", asks=[("100.50", 7)])
    assert (await talk.next())["asks"] == [["100.50", 7, 1]]
    (fill,) = request(venue, "POST", "/v1/orders", order(quantity=2, price=None)).body["fills"]
    seen = await talk.next()
    assert (seen["type"], seen["price"], seen["trade_id"]) == ("trade", "100.50", fill["trade_id"])


@talking
async def test_unsubscribing_ends_only_that_subscription(venue, talk):
    for symbol in ("AAPL", "MSFT"):
        await talk.ask("subscribe", symbols=[symbol], channels=["trades"])
    assert (await talk.ask("unsubscribe", subscription=1))["type"] == "unsubscribed"
    for symbol in ("AAPL", "MSFT"):
        venue.set_book(symbol, bids=[(1, 1)], asks=[(1, 1)])
    assert (await talk.next())["symbol"] == "MSFT"


@talking
async def test_history_runs_on_into_live_trades(venue, talk):
    trade(venue, 5)
    await talk.ask("subscribe", symbols=["AAPL"], channels=["trades"], history=2)
    trade(venue, 1)
    assert [(await talk.next())["price"] for _ in range(3)] == ["0.04", "0.05", "0.01"]


@talking
async def test_a_sample_skips_trades_but_counts_them_all(venue, talk):
    await talk.ask("subscribe", symbols=["AAPL"], channels=["trades"], interval_ms=50)
    trade(venue, 20_000)
    seen = await talk.until(lambda message: message.get("price") == "200.00")
    bars, gaps, trades = (
        [m for m in seen if m["type"] == kind] for kind in ("bar", "gap", "trade")
    )
    assert sum(each["volume"] for each in bars) == 20_000
    assert (bars[0]["open"], bars[-1]["high"]) == ("0.01", "200.00")
    assert gaps
    assert len(trades) + sum(each["missed"] for each in gaps) == 20_000


@talking
async def test_a_large_snapshot_comes_in_parts(venue, talk):
    with venue.client("flood") as client:
        rest(client, 2001)
    await talk.ask("subscribe", symbols=["AAPL"], channels=["orders"])
    parts = await talk.until(lambda part: not part["more"])
    assert [len(part["orders"]) for part in parts] == [1000, 1000, 1]
    assert isinstance(parts[0]["orders"][0]["venue_id"], str)


@talking
async def test_reports_come_from_every_door_and_can_be_resumed(venue, talk):
    epoch = (await talk.ask("login", account="alice"))["epoch"]
    request(venue, "POST", "/v1/orders", order(client_order_id=2**63 + 1), "alice")
    with venue.client("alice") as alice:
        alice.cancel_all()
    accepted, canceled = [(await talk.next())["report"] for _ in range(2)]
    assert (accepted["type"], accepted["client_order_id"]) == ("accepted", str(2**63 + 1))
    assert (canceled["type"], canceled["reason"]) == ("canceled", "requested")
    async with websocket(venue) as again:
        resume = {"epoch": epoch, "sequence": accepted["sequence"]}
        await again.ask("login", account="alice", resume=resume)
        assert (await again.next())["report"] == canceled


@talking
async def test_cancel_on_disconnect(venue, talk):
    await talk.ask("login", account="alice", cancel_on_disconnect=True)
    assert request(venue, "POST", "/v1/orders", order(), "alice").status == 201
    await talk.socket.close()
    wait_for(lambda: not request(venue, "GET", "/v1/orders", account="alice").body["total"])


@talking
async def test_a_mistake_is_named_and_the_socket_goes_on(venue, talk):
    await talk.ask("subscribe", channels=["trades"])
    for sent, cause in [
        ("hello", "malformed"),
        ({"op": "order"}, "op"),
        ({"op": "subscribe", "symbol": "AAPL"}, "symbol"),
        ({"op": "subscribe", "symbols": []}, "symbol"),
        ({"op": "subscribe", "symbols": [" "]}, "symbol"),
        ({"op": "subscribe", "symbols": ["IBM"]}, "IBM"),
        ({"op": "subscribe", "symbols": ["IBM"], "interval_ms": 20}, "IBM"),
        ({"op": "subscribe", "channels": ["news"]}, "news"),
        ({"op": "subscribe", "levels": 11}, "depth_levels"),
        ({"op": "subscribe", "channels": ["orders"], "interval_ms": 20}, "sampled"),
        ({"op": "unsubscribe", "subscription": 0}, "no subscription"),
        ({"op": "login", "account": ""}, "account"),
        ({"op": "login", "resume": {"epoch": -1, "sequence": 1}}, "epoch"),
    ]:
        await talk.socket.send_str(sent if isinstance(sent, str) else json.dumps(sent))
        assert cause in (await talk.next())["error"]["message"]
    assert (await talk.ask("login"))["account"] == "default"
    assert "logged in" in (await talk.ask("login"))["error"]["message"]


@talking
async def test_subscriptions_and_messages_have_limits(venue, talk):
    answers = [await talk.ask("subscribe", channels=["trades"]) for _ in range(17)]
    assert [each["type"] for each in answers] == ["subscribed"] * MOST_SUBSCRIPTIONS + ["error"]
    await talk.ask("unsubscribe")
    assert (await talk.ask("subscribe", channels=["trades"]))["type"] == "subscribed"
    await talk.socket.send_str(" " * (MESSAGE_BYTES + 1))
    await talk.socket.receive(60)
    assert talk.socket.close_code in (1009, 1006)  # a reset may overtake the close frame


def test_reports_that_overflow_become_a_gap():
    async def overflow():
        reports = streams.Reports(2)
        reports.add(Report("gap", 11, "alice", quantity=10))
        for first, count in [(11, 1), (12, 3), (15, 1)]:
            raw = np.zeros(count, REPORT)
            raw["kind"], raw["quantity"] = FILL, 9
            reports.add(Run(Relay("alice", None, resume=(1, first)), raw.tobytes()))
        return [await reports.take() for _ in range(3)]

    taken = [(each.type, each.sequence, each.quantity) for each in asyncio.run(overflow())]
    assert taken == [("gap", 14, 13), ("fill", 14, 9), ("fill", 15, 9)]


def test_the_pacer_allows_a_burst_and_then_its_rate(monkeypatch):
    naps = []

    async def nap(seconds):
        naps.append(seconds)

    async def flood():
        throttle = streams.Throttle()
        for _ in range(4):
            await throttle.pay(streams.BYTES_PER_SECOND // 8)

    monkeypatch.setattr(streams, "time", SimpleNamespace(monotonic=lambda: 100.0))
    monkeypatch.setattr(streams, "asyncio", SimpleNamespace(sleep=nap))
    asyncio.run(flood())
    assert naps == [0, 0, 0.125, 0.25]
