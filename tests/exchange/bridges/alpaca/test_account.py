"""The account, its positions and its past, and what stands in front of every route."""

import threading
from concurrent.futures import ThreadPoolExecutor
from datetime import date

import pytest
from alpaca.trading import requests as asks

from exchange import Rejected
from tests.exchange.bridges.alpaca.support import KEYS, http, order, refused
from tests.support import wait_for

HOUR = 3600


def test_a_new_account_has_100_000_and_its_positions_add_up(alpaca, venue):
    trading = alpaca.trading
    fresh = trading.get_account()
    assert (fresh.cash, fresh.equity, fresh.last_equity, fresh.buying_power) == ("100000",) * 4
    order(alpaca, "buy", 10)
    order(alpaca, "sell", 4, symbol="MSFT")
    venue.move_price("AAPL", 110, gap=True)
    account, (long, short) = trading.get_account(), trading.get_all_positions()
    assert (account.cash, account.equity, account.last_equity) == ("99396", "100100", "100000")
    assert (account.long_market_value, account.short_market_value) == ("1100", "-396")
    assert (long.qty, long.avg_entry_price, long.unrealized_pl, long.unrealized_plpc) == (
        "10",
        "100",
        "100",
        "0.1",
    )
    assert (short.side, short.qty, short.cost_basis) == ("short", "-4", "-396")
    assert trading.get_open_position(long.asset_id) == long
    venue.advance(24 * HOUR)
    venue.move_price("AAPL", 121, gap=True)
    long = trading.get_open_position("AAPL")
    assert (long.lastday_price, long.change_today, long.unrealized_intraday_pl) == (
        "110",
        "0.1",
        "110",
    )
    assert trading.get_account().last_equity == "100100"
    days = trading.get_portfolio_history(
        asks.GetPortfolioHistoryRequest(period="1W", timeframe="1D")
    )
    assert days.equity == [100_000] * 3 + [100_100, 100_210]
    assert (days.base_value, days.profit_loss[-1], days.profit_loss_pct[-1]) == (
        100_000,
        210,
        0.0021,
    )
    minutes = trading.get_portfolio_history(asks.GetPortfolioHistoryRequest(period="1D"))
    assert (minutes.timeframe, minutes.equity) == ("1Min", [100_100] * 30 + [100_210])


def test_closing_positions(alpaca):
    trading = alpaca.trading
    order(alpaca, "buy", 10)
    assert trading.close_position("AAPL", asks.ClosePositionRequest(qty="2")).qty == "2"
    assert trading.close_position("AAPL", asks.ClosePositionRequest(percentage="30")).qty == "2"
    order(alpaca, "sell", 3, symbol="MSFT")
    order(alpaca, "sell", 6, 150)
    failed, closed = trading.close_all_positions()
    assert (failed.status, failed.body.held_for_orders) == (403, 6)
    assert (closed.status, closed.body.side, closed.order_id) == (200, "buy", closed.body.id)
    assert [each.status for each in trading.close_all_positions(cancel_orders=True)] == [200]
    assert trading.get_all_positions() == []
    for call in (trading.get_open_position, trading.close_position):
        with refused(404, "position does not exist"):
            call("AAPL")


@pytest.mark.parametrize("direction", ["asc", "desc"])
def test_activities_page_through_fills_of_one_instant(alpaca, venue, direction):
    for qty in (1, 2, 3, 5):
        order(alpaca, "buy", qty)
    rows, query = [], {"page_size": 2, "direction": direction}
    while page := alpaca.trading.get("/account/activities/FILL", query):
        rows += page
        query["page_token"] = page[-1]["id"]
    expected = [("1", "fill"), ("2", "fill"), ("3", "fill"), ("4", "partial_fill"), ("1", "fill")]
    assert [(each["qty"], each["type"]) for each in rows] == expected[
        :: 1 if direction == "asc" else -1
    ]
    for query, count in (
        ("date=2024-03-04", 5),
        ("after=2024-03-05", 0),
        ("activity_types=DIV", 0),
    ):
        assert len(http(venue, "GET", f"/v2/account/activities?{query}").json()) == count


def test_configurations_take_effect(alpaca):
    trading = alpaca.trading
    chosen = trading.get_account_configurations()
    chosen.no_shorting = True
    assert trading.set_account_configurations(chosen).no_shorting
    assert not trading.get_account().shorting_enabled
    with refused(403, "not allowed to short"):
        order(alpaca, "sell", 1)
    chosen.suspend_trade = True
    trading.set_account_configurations(chosen)
    with refused(403, "rejected by user request"):
        order(alpaca, "buy", 1)
    chosen.max_margin_multiplier = "4"
    with refused(422, "`margin` in the settings"):
        trading.set_account_configurations(chosen)


def test_assets_clock_and_calendar(alpaca, venue):
    trading = alpaca.trading
    apple, microsoft = trading.get_all_assets()
    assert (apple.symbol, apple.fractionable, microsoft.fractionable) == ("AAPL", False, True)
    assert trading.get_asset("aapl") == trading.get_asset(apple.id) == apple
    assert trading.get_all_assets(asks.GetAssetsRequest(status="inactive")) == []
    with refused(404, "asset not found"):
        trading.get_asset("BTC/USD")
    clock = trading.get_clock()
    assert (clock.is_open, clock.timestamp.isoformat()) == (True, "2024-03-04T10:00:00-05:00")
    assert (f"{clock.next_close:%d %H:%M}", f"{clock.next_open:%d %H:%M}") == (
        "04 16:00",
        "05 09:30",
    )
    days = trading.get_calendar(
        asks.GetCalendarRequest(start=date(2024, 3, 1), end=date(2024, 3, 4))
    )
    assert [f"{each.open:%d %H:%M}" for each in days] == ["01 09:30", "04 09:30"]
    assert date(2024, 3, 4) in [each.date for each in trading.get_calendar()]


@pytest.mark.parametrize(
    ("request_line", "headers", "status", "words"),
    [
        ("GET /v2/account", {}, 401, "unauthorized."),
        ("GET /v2/account", {**KEYS, "APCA-API-KEY-ID": "k" * 33}, 401, "unauthorized."),
        ("GET /v2/account", {"Authorization": "Basic !"}, 401, "unauthorized."),
        ("GET /v2/account", {**KEYS, "Host": "other.example"}, 403, "does not answer to the host"),
        ("GET /v2/account", {**KEYS, "Origin": "http://other.example"}, 403, "may not use"),
        ("GET /stream", {"Origin": "http://other.example"}, 403, "may not use"),
        ("GET /stream", {}, 400, "only WebSocket"),
        ("POST /v2/orders", KEYS, 415, "application/json"),
        ("GET /v2/orders?limit=none", KEYS, 422, "limit"),
        ("GET /v2/orders?after=yesterday", KEYS, 422, "after must be a date or a time"),
        ("GET /v2/orders/17", KEYS, 404, "order not found"),
        ("GET /v2/orders:by_client_order_id", KEYS, 422, "client_order_id"),
        ("GET /v2/account/activities?page_token=1", KEYS, 422, "page_token"),
        ("GET /v2/account/portfolio/history?period=9A&timeframe=1Min", KEYS, 422, "10,000 points"),
        ("GET /v2/calendar?start=1970-01-01&end=9999-01-01", KEYS, 422, "at most"),
        ("GET /v2/assets?asset_class=crypto", KEYS, 422, "not supported"),
        ("GET /v2/options/contracts", KEYS, 404, "not supported"),
        ("GET /v2/watchlists", KEYS, 404, "not supported"),
        ("GET /v1beta1/news", KEYS, 404, "not supported"),
        ("GET /v1beta3/crypto/us/bars", KEYS, 404, "not supported"),
        ("GET /v2/stocks/bars?symbols=AAPL&timeframe=7Sec", KEYS, 400, "invalid timeframe"),
        ("GET /v2/stocks/NOPE/trades", KEYS, 400, "the venue lists AAPL"),
        ("GET /v2/stocks/AAPL/trades?page_token=x", KEYS, 422, "page_token"),
    ],
)
def test_errors_have_alpacas_form(_scheduled_venue, request_line, headers, status, words):
    answer = http(_scheduled_venue, *request_line.split(), headers)
    assert (answer.status_code, words in answer.json()["message"]) == (status, True), answer.text
    assert isinstance(answer.json()["code"], int)


@pytest.mark.slow
def test_extreme_parameters_are_answered_or_refused(alpaca, venue):
    logged = venue.log  # by earlier tests, which share the venue
    order(alpaca, "buy", 5)
    times = "0001-01-01", "1970-01-01T00:00:00Z", "9999-12-31", "2262-04-11T23:47:16-23:00", "%ff"
    paths = {
        "orders?status=all": ("after", "until"),
        "account/activities?": ("after", "until", "date"),
        "account/portfolio/history?period=1W": ("start", "end"),
        "calendar?": ("start", "end"),
        "stocks/AAPL/bars?timeframe=1Hour": ("start", "end"),
        "stocks/AAPL/bars?timeframe=1Week&sort=desc": ("start", "end"),
        "stocks/AAPL/quotes?": ("end",),
    }
    asked = [f"{path}&{key}={each}" for path in paths for key in paths[path] for each in times]
    for path in asked:
        assert http(venue, "GET", f"/v2/{path}").status_code in (200, 400, 422), path
    for query in ("qty=NaN", "qty=1e999", "percentage=sNaN", "percentage=1e-50", "qty=-1"):
        assert http(venue, "DELETE", f"/v2/positions/AAPL?{query}").status_code == 422, query
    assert venue.log == logged


def test_only_an_order_since_the_last_reset_keeps_an_account_from_being_funded(venue):
    def buying_power(account):
        keys = KEYS | {"APCA-API-KEY-ID": account}
        return http(venue, "GET", "/v2/account", keys).json()["buying_power"]

    with venue.client("watched") as watched, venue.client("used") as used:
        watched.cancel_all()
        used.submit("AAPL", "buy", 1, 1)
        assert (buying_power("watched"), buying_power("used")) == ("100000", "0")
        venue.reset()
        assert (buying_power("watched"), buying_power("used")) == ("100000", "100000")
        used.submit("AAPL", "buy", 100_000, 1)
        with pytest.raises(Rejected, match="buying power"):
            used.submit("MSFT", "buy", 1, 1)
        venue.reset()
        assert used.balance().buying_power is None
        for symbol in venue.symbols:
            assert used.submit(symbol, "buy", 200_000, 1).status == "open"
        venue.reset()
        assert buying_power("used") == "100000"
        for symbol in venue.symbols:  # so no shard has kept anything of the earlier orders
            used.cancel(used.submit(symbol, "buy", 100_000, 1))
            with pytest.raises(Rejected, match="buying power"):
                used.submit(symbol, "buy", 100_001, 1)


@pytest.mark.parametrize("rest", ["bars", "quotes/latest", "snapshot"])
def test_a_symbol_in_a_data_route_may_have_a_slash(venue, rest):
    answer = http(venue, "GET", f"/v2/stocks/A/B/{rest}")
    assert answer.status_code == 400 and "A/B" in answer.json()["message"]


def test_a_bot_that_trades_through_resets_keeps_its_cash(venue):
    body = {"symbol": "AAPL", "side": "buy", "qty": "1", "type": "limit", "limit_price": "1"}
    answers, done = [], threading.Event()

    def trade():
        while not done.is_set():
            answers.append(http(venue, "POST", "/v2/orders", json=body | {"time_in_force": "gtc"}))

    with ThreadPoolExecutor(1) as threads:
        trading = threads.submit(trade)
        try:
            for _ in range(5):
                wait_for(answers.copy)
                venue.reset()
                answers.clear()
                assert http(venue, "GET", "/v2/account").json()["cash"] == "100000"
        finally:
            done.set()
        trading.result()
