"""Tokens, limits, crashes and restarts, each on a venue of its own."""

import contextlib
import sqlite3
from datetime import timedelta
from pathlib import Path

import pytest
from alpaca.data.requests import StockBarsRequest, StockLatestTradeRequest
from alpaca.data.timeframe import TimeFrame
from websockets.sync.client import connect as open_socket

from exchange import Venue
from exchange.bridges.alpaca import errors, store
from exchange.bridges.alpaca.clients import connect
from exchange.bridges.alpaca.tickets import NewOrder, Ticket
from exchange_protocol.codes import Reason
from exchange_protocol.errors import OutcomeUnknown, Rejected, StorageError, VenueUnavailable
from tests.exchange.bridges.alpaca.support import (
    again,
    exits,
    http,
    listed,
    order,
    refused,
    replace,
    trade_updates,
)
from tests.exchange.bridges.alpaca.test_data import talk
from tests.support import kill, kill_everything, wait_for

SECRET = "a-secret-of-the-bot"
MONDAY = {"start": "2024-03-04 10:00", "speed": 0, "schedule": {}}


def test_only_a_refusal_that_changed_nothing_has_a_status_that_the_sdk_retries():
    failures = [OutcomeUnknown("late"), VenueUnavailable("gone"), *map(Rejected, Reason)]
    retried = [each for each in failures if errors.translate(each).status in (429, 504)]
    assert [each.reason for each in retried] == [Reason.RATE_LIMIT]


def test_a_store_of_format_1_opens_whole(tmp_path):
    with contextlib.closing(sqlite3.connect(tmp_path / store.FILE)) as file:
        file.executescript(Path(__file__).with_name("format-1.sql").read_text())
    with contextlib.closing(store.Store(tmp_path, False, 100)) as stored:
        (waiting,) = stored.queued("bot")
        assert (waiting.asked.client_order_id, waiting.asked.stop_loss.stop_price) == ("early", 80)
        order_id, symbol, number = stored.revision_named("bot", "two")
        assert stored.chain("bot", order_id, symbol)[number - 1].was["price"] == 90
        assert stored.configuration("bot").no_shorting
    with contextlib.closing(sqlite3.connect(tmp_path / store.FILE)) as file:
        file.execute("pragma user_version = 2")
    with pytest.raises(StorageError, match="has format 2"):
        store.Store(tmp_path, False, 100).queued("bot")


def test_pruning_spares_waiting_orders_and_the_whole_of_a_chain_in_use(tmp_path, monkeypatch):
    monkeypatch.setattr(store, "PRUNE_EVERY", 1)
    asked = NewOrder(symbol="AAPL", type="market", time_in_force="day")
    revision = store.Revision(time_ns=0, client_id=None, was={})
    tickets = [
        Ticket(id=each, time_ns=0, side="buy", asked=asked, state="sent" if each else "accepted")
        for each in range(5)
    ]
    with contextlib.closing(store.Store(tmp_path, False, 2)) as stored:
        for ticket in tickets:
            stored.save("bot", ticket)
        for which, number in ((1, 1), (2, 1), (2, 2), (2, 3), (2, 4)):
            stored.revise(tickets[which].order("bot"), number, revision)
        assert [each for each in range(5) if stored.ticket("bot", each)] == [0, 3, 4]
        assert list(map(len, (stored.chain("bot", each, "AAPL") for each in (1, 2)))) == [0, 4]
        assert stored.chain("bot", 2, "AAPL")[0] == revision


@pytest.mark.slow
def test_orders_chains_and_the_queue_outlast_crashes_and_no_secret_is_kept(tmp_path):
    accounts = [
        {"name": "bot", "token": SECRET, "cash": 100_000},
        {"name": "book", "token": "b", "admin": True},
    ]
    settings = {**MONDAY, "accounts": accounts, "data_dir": tmp_path}
    with Venue("AAPL", **settings) as venue:
        alpaca = connect(venue.http_address, "bot", SECRET)
        venue.set_book("AAPL", asks=[(100, 50)])
        first = order(alpaca, "buy", 5, 90, time_in_force="gtc", **exits(110, 80))
        second = replace(alpaca, first, limit_price=91, client_order_id="two")
        with trade_updates(alpaca) as updates:
            kill(venue, "bridges")
            wait_for(lambda: updates.ready == 2, "the stream to reconnect")
            kill(venue, "gateway")
            alpaca = connect(venue.http_address, "bot", SECRET)
            third = replace(alpaca, second, limit_price=92)
            assert [each.order.id for each in updates.take(2)] == [second.id, third.id]
        venue.advance(7 * 3600)
        waiting = order(alpaca, "buy", 3)
        before, log = listed(alpaca, status="all"), venue.log
        kill_everything(venue)
    with Venue("AAPL", **settings) as venue:
        alpaca = connect(venue.http_address, "bot", SECRET)
        assert listed(alpaca, status="all") == before
        venue.advance(17 * 3600)
        with venue.client("bot") as native:  # the open releases it with no request to prompt it
            wait_for(lambda: native.positions()["AAPL"].quantity == 3, "the waiting order")
        assert again(alpaca, waiting).status == "filled"
        assert alpaca.trading.get_account().cash == "99700"

        bearer = {"Authorization": f"Bearer {SECRET}"}
        assert http(venue, "GET", "/v2/account", bearer).json()["account_number"] == "bot"
        assert http(venue, "GET", "/v2/clock", {}, auth=("bot", SECRET)).ok
        with refused(401, "unauthorized."):
            connect(venue.http_address, "bot", "wrong").trading.get_account()
        login = {"action": "auth", "key": "bot", "secret": "wrong"}
        with open_socket(f"ws://{venue.http_address}/stream") as socket:
            assert talk(socket, login)["data"]["status"] == "unauthorized"
        with open_socket(f"ws://{venue.http_address}/v2/iex") as socket:
            talk(socket)
            assert talk(socket, login)[0]["code"] == 402
        log += venue.log
    kept = [each.read_bytes() for each in tmp_path.glob("alpaca*")]
    assert kept
    assert not any(SECRET.encode() in each for each in [*kept, log.encode()])


@pytest.mark.slow
def test_the_sdks_retries_place_no_order_twice():
    accounts = [{"name": "bot", "max_message_rate": 1}]
    with Venue("AAPL", accounts=accounts, limits={"login_seconds": 0.5}) as venue:
        alpaca, statuses = connect(venue.http_address, "bot"), []
        alpaca.trading._retry, alpaca.trading._retry_wait = 1000, 0.1
        alpaca.trading._session.hooks["response"].append(
            lambda answer, **_: statuses.append(answer.status_code)
        )
        placed = []
        while 429 not in statuses:
            placed.append(order(alpaca, "buy", 1, 1).id)
            assert len(placed) < 100
        assert [each.id for each in listed(alpaca, limit=500, direction="asc")] == placed
        with open_socket(f"ws://{venue.http_address}/v2/iex") as socket:
            talk(socket)
            assert talk(socket)[0]["msg"] == "auth timeout"


@pytest.mark.slow
def test_a_simulated_venue_has_a_past_to_warm_up_on():
    with Venue("AAPL", simulate=True, start="2024-03-04 10:00", speed=0) as venue:
        alpaca = connect(venue.http_address, "bot")
        clock = alpaca.trading.get_clock()
        assert (clock.is_open, clock.next_close - clock.timestamp) == (True, timedelta(days=1))
        assert f"{alpaca.trading.get_calendar()[0].close:%H:%M}" == "23:59"

        def bars(timeframe, days):
            start = clock.timestamp - timedelta(days=days)
            asked = StockBarsRequest(symbol_or_symbols="AAPL", timeframe=timeframe, start=start)
            return alpaca.data.get_stock_bars(asked)["AAPL"]

        minutes = bars(TimeFrame.Minute, 8)  # more than one page
        assert len({each.timestamp for each in minutes}) == len(minutes) == 8 * 1440
        assert [len(bars(each, 365)) for each in (TimeFrame.Day, TimeFrame.Month)] == [365, 12]
        asked = StockLatestTradeRequest(symbol_or_symbols="AAPL")
        assert alpaca.data.get_stock_latest_trade(asked)["AAPL"].price == pytest.approx(100, abs=1)
