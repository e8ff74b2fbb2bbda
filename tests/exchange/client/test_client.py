import asyncio
import decimal
import socket
import threading
from decimal import Decimal

import numpy as np
import pytest

from exchange import (
    AsyncClient,
    AsyncFeed,
    BadInput,
    Client,
    ExchangeError,
    Feed,
    Kind,
    OrderBook,
    OutcomeUnknown,
    Reason,
    Venue,
    VenueUnavailable,
)
from exchange.load.flow import Flow, Mix, Target
from tests.support import PATIENCE, orders, refused


@pytest.fixture
def alice(venue):
    with Client(venue.address, account="alice") as client:
        yield client


@pytest.fixture
def bob(venue):
    with Client(venue.address, account="bob") as client:
        yield client


def test_the_life_of_an_order(alice, bob):
    order = alice.submit("AAPL", "buy", 100, "150.25")
    assert (order.status, order.filled, order.remaining, order.fills) == ("open", 0, 100, [])
    (fill,) = bob.submit("aapl", "SELL", 40).fills
    assert (fill.price, fill.quantity, fill.maker) == (Decimal("150.25"), 40, False)
    report = next(alice.reports())
    assert (report.type, report.client_order_id, report.status) == ("fill", order.id, "partial")
    assert (report.trade_id, report.maker, order.fills) == (fill.trade_id, True, [])
    order = alice.modify(order, price=150.26, quantity=80)
    assert (order.status, order.filled, order.remaining, len(order.fills)) == ("partial", 40, 80, 1)
    assert alice.open_orders() == [order] == [alice.order(order.id)]
    assert bob.depth("AAPL").bids == [(Decimal("150.26"), 80, 1)]
    assert (alice.positions()["AAPL"].quantity, alice.positions()["MSFT"].quantity) == (40, 0)
    order = alice.cancel(order)
    assert (order.status, order.remaining, order.reason) == ("canceled", 0, Reason.REQUESTED)
    assert alice.order(order) is None
    with refused(Reason.UNKNOWN_ORDER):
        alice.cancel(order)
    assert list(alice.reports(timeout=0)) == []


@pytest.mark.parametrize(
    ("arguments", "reason", "words"),
    [
        (("TSLA", "buy", 1, 1), Reason.UNKNOWN_SYMBOL, "lists AAPL, MSFT"),
        (("AAPL", "hold", 1, 1), Reason.BAD_COMMAND, "buy, sell"),
        (("AAPL", "buy", 1, "1.005"), Reason.BAD_PRICE, "tick, 0.01"),
        (("AAPL", "buy", 1, 100.205), Reason.BAD_PRICE, "tick"),
        (("AAPL", "buy", 1, 0), Reason.BAD_PRICE, "above zero"),
        (("AAPL", "buy", 1, "nan"), Reason.BAD_PRICE, "not a number"),
        (("AAPL", "buy", 1, "1e999999999"), Reason.BAD_PRICE, "not a number"),
        (("AAPL", "buy", 1, True), Reason.BAD_PRICE, "not a number"),
        (("AAPL", "buy", 1, 10**12), Reason.BAD_PRICE, "highest"),
        (("AAPL", "buy", 0, 1), Reason.BAD_QUANTITY, "from 1"),
        (("AAPL", "buy", 2**32, 1), Reason.BAD_QUANTITY, "from 1"),
        (("AAPL", "buy", 1.5, 1), Reason.BAD_QUANTITY, "whole"),
    ],
)
def test_bad_input_is_refused_with_its_cause(alice, arguments, reason, words):
    with refused(reason) as caught:
        alice.submit(*arguments)
    assert words in str(caught.value)
    assert alice.open_orders() == []


def test_prices_are_exact_whatever_the_decimal_context(alice):
    with decimal.localcontext(prec=3):
        assert (
            str(alice.submit("AAPL", "buy", np.int64(1), np.float64(12345678.91)).price)
            == "12345678.91"
        )


def test_every_instruction_reaches_the_matcher(alice, bob):
    iceberg = alice.submit(
        "AAPL", "sell", 100, 10, display=5, tif="day", post_only=True, client_order_id=2**64 - 1
    )
    stop = alice.submit("AAPL", "buy", 3, stop_price=11)
    assert (iceberg.id, stop.status) == (2**64 - 1, "untriggered")
    assert alice.submit("AAPL", "buy", 1, 10, stp="cancel_incoming").reason == Reason.SELF_TRADE
    assert bob.submit("AAPL", "buy", 101, 10, tif="fok").filled == 0
    assert alice.modify(stop, stop_price=10).stop_price == 10
    assert bob.submit("AAPL", "buy", 7, 10, tif="ioc").filled == 7
    assert alice.modify(iceberg, total_quantity=50).remaining == 40
    alice.set_phase("AAPL", "close")
    assert list(alice.reports(timeout=0))[-1].reason == Reason.EXPIRED


def test_a_new_client_can_work_the_orders_of_an_old_one(venue, bob):
    with venue.client("alice") as alice:
        order = alice.submit("MSFT", "buy", 10, 5, tif="day", display=4)
    with venue.client("alice", missed_reports=False) as passing:
        passing.cancel(passing.submit("AAPL", "buy", 1, 1))
        bob.submit("MSFT", "sell", 3)
        assert passing.open_orders()[0].filled == 3
    with venue.client("alice") as alice:
        assert next(alice.reports(PATIENCE)).filled == 3
        with refused(Reason.UNKNOWN_ORDER):
            alice.cancel(order.id)
        changed = alice.modify(order.id, "MSFT", price=6)
        assert (changed.tif, changed.display, changed.quantity) == ("day", 4, 10)
        checkpoint = alice.checkpoint
        alice.cancel(order.id)
    with venue.client("alice") as alice:
        alice.sync()
        assert list(alice.reports(0)) == []
    with venue.client("alice", resume=checkpoint) as alice:
        assert next(alice.reports(PATIENCE)).type == "canceled"


def test_mass_cancel_by_symbol_and_side(alice, bob):
    for client in (alice, bob):
        for symbol in ("AAPL", "MSFT"):
            client.submit(symbol, "buy", 1, 1)
            client.submit(symbol, "sell", 1, 2)
    assert [alice.cancel_all("AAPL", "buy"), alice.cancel_all(side="sell"), alice.cancel_all()] == [
        1,
        2,
        1,
    ]
    assert len(bob.open_orders()) == 4


def test_a_batch_gives_the_same_reports_as_the_in_process_book(alice):
    batch = Flow([Target(0, 1, 1000)], Mix(), seed=3, connection=1, size=60_000).cycle
    batch["request"] = np.arange(len(batch)) * 7
    fields = [
        "kind",
        "reason",
        "flags",
        "quantity",
        "remaining",
        "client_order_id",
        "price",
        "request",
    ]
    assert alice.process(batch)[fields].tolist() == OrderBook().process(batch)[fields].tolist()
    assert len(alice.process(batch[:0])) == 0


def test_a_batch_keeps_single_orders_up_to_date_and_refuses_what_is_no_command(alice):
    order = alice.submit("AAPL", "sell", 10, "1.00")
    alice.process(orders(3, price=100))
    assert len(alice.cancel(order).fills) == 3
    with pytest.raises(BadInput, match="row 1"):
        alice.process(orders(2, kind=[Kind.NEW, 0]))
    with pytest.raises(TypeError, match="COMMAND"):
        alice.process([1, 2])


def test_a_command_that_times_out_is_unknown_and_its_report_comes_later(venue):
    with venue.client("alice") as alice:
        venue.add_latency("alice", 1.0)
        alice.timeout = 0.01
        with pytest.raises(OutcomeUnknown, match="may or may not"):
            alice.submit("AAPL", "buy", 1, 1)
        with pytest.raises(VenueUnavailable, match="did not answer"):
            alice.open_orders()
        assert next(alice.reports(PATIENCE)).type == "accepted"
    with pytest.raises(ExchangeError, match="closed"):
        alice.open_orders()


@pytest.mark.slow
def test_positions_with_fees_and_a_reset():
    with Venue("AAPL", account_defaults={"maker_fee_bps": "-0.5", "taker_fee_bps": 3}) as venue:
        venue.set_book("AAPL", asks=[("10.00", 1), ("10.01", 2)], bids=[("9.90", 1)])
        with venue.client("alice") as alice, venue.client("book") as maker:
            alice.submit("AAPL", "buy", 3)
            alice.submit("AAPL", "sell", 1)
            held = alice.positions()["AAPL"]
            assert (held.quantity, held.fees) == (2, Decimal("39.92") * Decimal("0.0003"))
            assert held.cash == Decimal("-20.12") - held.fees
            assert held.realised + held.unrealised == Decimal("-0.32")
            assert maker.positions()["AAPL"].maker_fees == Decimal("39.92") * Decimal("-0.00005")
            alice.reset_positions("book")
            assert (maker.positions(), alice.positions()["AAPL"]) == ({}, held)


def test_no_venue_and_something_that_is_not_one():
    with socket.create_server(("127.0.0.1", 0)) as server:
        address = f"127.0.0.1:{server.getsockname()[1]}"

        def answer():
            with server.accept()[0] as connection:
                connection.recv(128)
                connection.sendall(b"HTTP/1.1 400 Bad Request\r\n\r\n")

        (thread := threading.Thread(target=answer)).start()
        with pytest.raises(VenueUnavailable, match="not an exchange venue"):
            Client(address)
        thread.join()
    with pytest.raises(VenueUnavailable, match=f"no venue at {address}.*exchange up"):
        Client(address)
    with pytest.raises(VenueUnavailable, match="no venue"):
        asyncio.run(AsyncClient(address).connect())
    with pytest.raises(BadInput, match="HOST:PORT"):
        Client("http://x:1")


def test_the_async_client_keeps_many_calls_in_order(venue):
    async def scenario():
        async with (
            AsyncClient(venue.address, "alice") as alice,
            AsyncClient(venue.address, "bob") as bob,
        ):
            placed = await asyncio.gather(*(alice.submit("AAPL", "sell", 1, 5) for _ in range(200)))
            assert (await bob.submit("AAPL", "buy", 2)).status == "filled"
            reports = alice.reports()
            assert [(await anext(reports)).client_order_id for _ in range(2)] == [
                each.id for each in placed[:2]
            ]
            with refused(Reason.UNKNOWN_ORDER):
                await alice.cancel(placed[0])
            assert (await alice.modify(placed[2], quantity=4)).remaining == 4
            assert len(await alice.process(orders(40_000, symbol=1, price=1))) == 40_000
            assert (await alice.depth("AAPL")).asks == [(5, 201, 198)]
            assert (await bob.positions())["AAPL"].quantity == 2
            venue.disconnect("alice")
            assert await alice.cancel_all("AAPL") == 198
            assert await alice.open_orders("AAPL") == []

    asyncio.run(scenario())


def test_arguments_of_the_wrong_kind_are_named(venue):
    for wrong in (
        lambda: Client(venue),
        lambda: Feed(["AAPL"]),
        lambda: Client(venue.address, token=5),
    ):
        with pytest.raises(BadInput, match="is text"):
            wrong()
    with (
        pytest.raises(ExchangeError, match="this is the feed port"),
        Client(venue.feed_address) as client,
    ):
        client.depth("AAPL")


@pytest.mark.parametrize(
    ("kind", "word", "keyword"),
    [(Client, "alice", "account"), (AsyncClient, "alice", "account"), (Feed, "AAPL", "symbols"),
     (Feed, "BRK.B", "symbols"), (AsyncFeed, "aapl,brk.b", "symbols")],
)  # fmt: skip
def test_an_account_or_symbol_in_place_of_the_address_is_not_looked_up(
    monkeypatch, kind, word, keyword
):
    monkeypatch.setattr(socket, "getaddrinfo", lambda *_: pytest.fail("a name was looked up"))
    with pytest.raises(BadInput, match=rf"did you mean {kind.__name__}\({keyword}='{word}'\)"):
        kind(word)


@pytest.mark.parametrize("arguments", [("localhost",), ("venue.example",), ("venue", "alice")])
def test_a_host_with_no_port_is_still_a_host(monkeypatch, arguments):
    def refuse(address, _):
        raise ConnectionRefusedError(0, f"asked for {address}")

    monkeypatch.setattr(socket, "create_connection", refuse)
    with pytest.raises(VenueUnavailable, match=rf"asked for \('{arguments[0]}', 9000\)") as caught:
        Client(*arguments)
    assert "--" not in str(caught.value)
