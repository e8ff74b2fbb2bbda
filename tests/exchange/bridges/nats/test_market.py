"""Two venues as one, through the ordinary clients and commands."""

import asyncio
import json
from decimal import Decimal

import numpy as np
import pytest

from exchange import COMMAND, AsyncClient, AsyncFeed, Client, Feed, Kind, Reason, Rejected
from tests.exchange.bridges.nats.support import take
from tests.support import PATIENCE, complaint, run, wait_for

SYMBOLS = ["AAPL", "BRK.B", "MSFT", "TSLA"]


def test_each_order_reaches_its_symbols_owner(market):
    with Client(market.url, "alice") as alice, Client(market.url, "bob") as bob:
        assert list(alice.instruments) == SYMBOLS
        for quantity, symbol in enumerate(SYMBOLS, 1):
            order = alice.modify(alice.submit(symbol, "buy", 10, "99"), price="100")
            assert bob.submit(symbol, "sell", quantity).status == "filled"
            report = next(alice.reports(PATIENCE))
            assert (report.symbol, report.client_order_id) == (symbol, order.id)
            assert alice.depth(symbol).bids == [(Decimal(100), 10 - quantity, 1)]
        held = {symbol: each.quantity for symbol, each in alice.positions().items()}
        assert held == {"AAPL": 1, "BRK.B": 2, "MSFT": 3, "TSLA": 4}
        assert sorted(order.symbol for order in alice.open_orders()) == SYMBOLS
        with market.west.client("alice") as local:
            assert sorted(order.symbol for order in local.open_orders()) == ["MSFT", "TSLA"]
        assert alice.cancel_all() == 4
        assert [(each.shard, each.symbols) for each in alice.status().shards] == [
            (0, 1),
            (1, 1),
            (2, 2),
        ]


def test_an_account_is_reset_by_name_though_venues_number_it_differently(market):
    market.west.client("only in the west").close()
    with Client(market.url, "carol") as carol, Client(market.url, "dave") as dave:
        for symbol in ("AAPL", "MSFT"):
            carol.submit(symbol, "buy", 1, "10")
            dave.submit(symbol, "sell", 1)
        dave.reset_positions("carol")
        assert (list(carol.positions()), list(dave.positions())) == ([], ["AAPL", "MSFT"])


@pytest.mark.slow
def test_a_batch_is_dealt_out_and_renumbered(market):
    batch = np.zeros(50_000, COMMAND)
    batch["kind"], batch["quantity"], batch["price"] = Kind.NEW, 1, 100
    batch["client_order_id"] = np.arange(len(batch))
    batch["symbol"] = batch["client_order_id"] % 5  # the fifth is not listed
    with Client(market.url, "alice") as alice:
        reports = np.sort(alice.process(batch), order="client_order_id")
        assert (reports["symbol"] == batch["symbol"]).all()
        assert (reports["reason"] == (batch["symbol"] == 4) * Reason.UNKNOWN_SYMBOL).all()
        assert [alice.depth(symbol).bids[0].orders for symbol in SYMBOLS] == [10_000] * 4
        assert len(alice.open_orders()) == 40_000  # an answer larger than a NATS message


def test_one_feed_carries_both_venues(market):
    with (
        Feed(market.url, ["BRK.B", "TSLA"], "trades") as trades,
        Feed(market.url, "TSLA", "depth") as depth,
        Client(market.url, "alice") as alice,
    ):
        for symbol in SYMBOLS:
            alice.submit(symbol, "buy", 5, "10")
            alice.submit(symbol, "sell", 2)
        assert {(each.symbol, each.quantity) for each in take(trades, 2)} == {
            ("BRK.B", 2),
            ("TSLA", 2),
        }
        wait_for(lambda: depth.poll(PATIENCE).bids == [(Decimal(10), 3, 1)])


def test_the_async_clients(market):
    async def trade():
        async with (
            AsyncFeed(market.url, "MSFT", "trades") as feed,
            AsyncClient(market.url, "alice") as alice,
        ):
            await asyncio.gather(*(alice.submit(each, "buy", 1, "7") for each in SYMBOLS))
            await alice.submit("MSFT", "sell", 1)
            return (await anext(feed)).price, len(await alice.open_orders())

    assert asyncio.run(trade()) == (7, 3)


def test_cancel_on_disconnect_reaches_every_venue(market):
    with Client(market.url, "alice", cancel_on_disconnect=True) as alice:
        for symbol in SYMBOLS:
            alice.submit(symbol, "buy", 1, "7")
    with Client(market.url, "alice") as alice:
        wait_for(lambda: not alice.open_orders())


def test_reports_are_not_lost_when_a_listener_raises(market):
    seen = []

    def listen(report):
        seen.append(report.type)
        if len(seen) == 1:
            raise KeyError

    market.west.set_book("MSFT", asks=[("10", 1), ("11", 1)])
    with Client(market.url, "alice", on_report=listen) as alice:
        with pytest.raises(KeyError):
            alice.submit("MSFT", "buy", 2)
        alice.sync()
    assert seen == ["accepted", "fill", "fill"]


def test_refusals_keep_their_reason(market):
    with Client(market.url, "alice") as alice, pytest.raises(Rejected) as refusal:
        alice.cancel(12, "TSLA")
    assert refusal.value.reason == Reason.UNKNOWN_ORDER


@pytest.mark.slow
def test_commands_and_merged_loads(market, tmp_path):
    venue = "--venue", market.url
    assert "open" in run("order", "buy", "tsla", 5, "1.50", *venue).stdout
    assert "lists AAPL, BRK.B, MSFT, TSLA" in complaint("book", "IBM", *venue)
    for seed in (1, 2):
        done = run("load", "--messages", 20_000, "--seed", seed, "--json", *venue)
        (tmp_path / f"{seed}.json").write_text(done.stdout)
    merged = json.loads(run("load", "--json", "--merge", *tmp_path.glob("*.json")).stdout)
    assert merged["acknowledged"] == sum(count for _, count in merged["histogram_us"]) == 40_000
