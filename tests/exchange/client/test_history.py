"""Finished orders, fills and text ids, through a real venue."""

import asyncio
import os
import signal
from concurrent.futures import ThreadPoolExecutor
from decimal import Decimal

import pytest

from exchange import AsyncClient, BadInput, OutcomeUnknown, Reason, Rejected, Venue
from exchange_protocol.codes import Action
from tests.support import frozen, kill, kill_everything, orders, pids, refused, wait_for


@pytest.mark.slow
def test_a_finished_order_is_found_at_once_with_its_price_fees_and_times():
    fees = {"taker_fee_bps": 10, "maker_fee_bps": -2}
    with Venue("AAPL", account_defaults=fees) as venue, venue.client() as client:
        venue.set_book("AAPL", asks=[(20, 2), (21, 100)])
        sent = client.submit("AAPL", "buy", 5, 21, tif="day", client_order_id=7)
        found = client.find_order(7, "AAPL")
        assert client.order(7, "AAPL") is None is client.find_order(8, "AAPL")
        assert (found.status, found.tif, found.fills) == ("filled", "day", sent.fills)
        assert found.average_price == sent.average_price == Decimal("20.6")
        assert found.fees == client.positions()["AAPL"].fees == Decimal("0.103")
        assert found.created_ns == found.updated_ns == sent.fills[0].time_ns
        with venue.client("book") as maker:
            fills = [(f.symbol, f.side, f.price, f.quantity, f.fee) for f in maker.fills()]
        assert fills == [
            ("AAPL", "sell", 21, 3, Decimal("-0.0126")),
            ("AAPL", "sell", 20, 2, Decimal("-0.008")),
        ]
        client.submit("AAPL", "buy", 1, 1, tif="ioc", client_order_id=7)
        assert [each.reason for each in client.orders()] == [Reason.UNFILLED, None]


def test_listings_are_filtered_and_paged(venue):
    with venue.client() as client:
        sent = [client.submit(("AAPL", "MSFT")[n % 2], "buy", 1, n + 1) for n in range(7)]
        client.cancel(client.modify(sent[2], price=50, quantity=4))
        ids, page = [], client.orders(limit=3)
        while ids.extend(each.id for each in page) or page.next:
            page = client.orders(limit=3, after=page.next)
        assert ids == [each.id for each in reversed(sent)]
        (canceled,) = client.orders(status="canceled")
        assert (canceled.price, canceled.quantity, canceled.reason) == (50, 4, Reason.REQUESTED)
        assert [each.price for each in client.orders("aapl", "open")] == [7, 5, 1]
        assert client.orders(status="closed", oldest_first=True) == [canceled]
        assert len(client.orders(since=canceled.created_ns)) == 5
        assert len(client.orders(until=canceled.created_ns)) == 3
        for wrong in ({"limit": 0}, {"status": "done"}, {"since": 1_700_000_000}, {"after": "x"}):
            with pytest.raises(BadInput, match=next(iter(wrong))):
                client.orders(**wrong)
        venue.reset()
        assert client.orders() == [] == client.orders().gaps


@pytest.mark.parametrize("text", ["7", "=é\n" * 32, "0b5c1f0e-6f0a-4f0e-9c53-1d2f0a6b7c8d"])
def test_a_text_id_is_used_once_and_names_its_order_to_every_session(venue, text):
    venue.set_book("AAPL", asks=[(20, 100)])
    with venue.client() as client, venue.client() as second, venue.client("bob") as bob:
        with refused(Reason.NO_POSITION):  # which leaves the id free
            client.submit("AAPL", "buy", 5, 19, client_order_id=text, reduce_only=True)
        first = client.submit("AAPL", "buy", 5, 19, client_order_id=text)
        assert [first] == second.open_orders() == [second.order(text)]
        assert second.modify(text, price=20).reference == first.reference == text
        with refused(Reason.DUPLICATE_ORDER_ID) as caught:
            second.submit("MSFT", "buy", 5, 20, client_order_id=text)
        assert f"order {first.id} in AAPL, which is filled" in str(caught.value)
        assert client.find_order(text).id == client.fills()[0].order_id == first.id
        assert bob.cancel(bob.submit("AAPL", "buy", 1, 1, client_order_id=text).id).reference


@pytest.mark.parametrize("text", ["", "x" * 129, "a\0b", "\udc80"])
def test_a_text_id_that_cannot_be_sent_is_refused(venue, text):
    with venue.client() as client, refused(Reason.BAD_COMMAND):
        client.submit("AAPL", "buy", 1, 1, client_order_id=text)


def test_of_repeats_in_flight_together_to_different_shards_one_is_placed(venue):
    async def race():
        async with AsyncClient(venue.address) as one, AsyncClient(venue.address) as other:
            sending = [
                client.submit(symbol, "buy", 1, 1, client_order_id=f"id-{n}")
                for n in range(20)
                for client in (one, other)
                for symbol in ("AAPL", "MSFT")
            ]
            return await asyncio.gather(*sending, return_exceptions=True), await one.open_orders()

    outcomes, live = asyncio.run(race())
    assert sorted(each.reference for each in live) == sorted(f"id-{n}" for n in range(20))
    assert sum(isinstance(each, Rejected) for each in outcomes) == 60


@pytest.mark.slow
def test_a_retry_is_safe_behind_a_stuck_shard_and_through_crashes(tmp_path):
    with Venue("AAPL,MSFT", data_dir=tmp_path) as venue, ThreadPoolExecutor() as pool:
        with frozen(pids(venue)["matcher 0"]):
            with venue.client(timeout=0.5) as hasty, pytest.raises(OutcomeUnknown, match="same id"):
                hasty.submit("AAPL", "buy", 1, 1, client_order_id="once")
            kill(venue, "gateway")
            patient = venue.client(timeout=60)
            retry = pool.submit(patient.submit, "MSFT", "buy", 1, 1, client_order_id="once")
            kill(venue, "history")
        with patient:
            retry.exception()
            (placed,) = patient.open_orders()
            os.kill(pids(venue)["history"], signal.SIGSTOP)
            patient.cancel(placed)
        kill_everything(venue)
    with Venue(data_dir=tmp_path, shards=1) as venue, venue.client() as client:
        with refused(Reason.DUPLICATE_ORDER_ID):
            client.submit("AAPL", "buy", 1, 1, client_order_id="once")
        assert [(each.id, each.status) for each in client.orders()] == [(placed.id, "canceled")]


@pytest.mark.slow
def test_a_flood_is_a_gap_for_its_own_account_and_old_orders_go():
    with (
        Venue("AAPL", retention={"reports": 256, "orders": 64}) as venue,
        venue.client("flood") as flood,
        venue.client("calm") as calm,
    ):
        early = flood.submit("AAPL", "sell", 9, 5, client_order_id="early")
        assert flood.find_order("early")
        with frozen(pids(venue)["history"]):
            calm.submit("AAPL", "buy", 2)
            flood.process(orders(2000, price=1, tif=2))
        page = flood.orders()
        assert (page[0].id, page[0].tif, len(page)) == (2000, "ioc", 65)
        assert 3700 < sum(gap.missed for gap in page.gaps) < 4003
        with refused(Reason.DUPLICATE_ORDER_ID):
            flood.submit("AAPL", "sell", 9, 5, client_order_id="early")
        assert flood.find_order(early.id, "AAPL").remaining == 7
        assert ([each.status for each in calm.orders()], calm.orders().gaps) == (["filled"], [])


def test_a_flood_just_after_a_reset_is_a_gap_too(venue):
    with venue.client() as client:
        with frozen(pids(venue)["history"]), venue.client("admin") as admin:
            admin._call(admin._session.control, Action.CLEAR, int)
            client.process(orders(40_000, price=1, tif=2))
        assert [gap.missed for gap in client.orders(limit=1).gaps] == [80_000 - 65_536]


@pytest.mark.slow
def test_a_damaged_history_is_named_and_trading_goes_on(tmp_path):
    (tmp_path / "history.sqlite3").write_bytes(b"nonsense" * 1000)
    with Venue("AAPL", data_dir=tmp_path) as venue, venue.client() as client:
        assert client.submit("AAPL", "buy", 1, 1).status == "open"
        with pytest.raises(Rejected, match=r"history\.sqlite3 \(file is not a database"):
            client.orders()
        wait_for(lambda: "history.sqlite3" in venue.log)
