"""Market data, asked for and streamed."""

import json
import logging
from datetime import UTC, datetime

import pytest
from alpaca.data import requests as asks
from alpaca.data.timeframe import TimeFrame, TimeFrameUnit
from websockets.sync.client import connect

from tests.exchange.bridges.alpaca.support import Running, http, order, trade_updates
from tests.support import PATIENCE, wait_for

BOTH = {"symbol_or_symbols": ["MSFT", "AAPL"]}
TEN = datetime(2024, 3, 4, 15, tzinfo=UTC)


@pytest.fixture
def traded(venue):
    """Each symbol trades 1 at 100, 2 at 99 and 3 at 100, a minute apart. The last is just now."""
    with venue.client("other") as other:
        for size, side in enumerate(["buy", "sell", "buy"], 1):
            venue.advance(60 * (size > 1))
            for symbol in venue.symbols:
                other.submit(symbol, side, size)


def test_bars_trades_and_quotes(alpaca, venue, traded):
    data = alpaca.data
    bars = data.get_stock_bars(asks.StockBarsRequest(**BOTH, timeframe=TimeFrame.Minute))
    assert [(each.close, each.volume) for each in bars["MSFT"]] == [(100, 1), (99, 2)]
    assert (bars["AAPL"][0].timestamp, len(bars.df)) == (TEN, 4)
    venue.advance(60)
    for unit, count, day in (
        ("Min", 5, 4),
        ("Hour", 1, 4),
        ("Day", 1, 4),
        ("Week", 1, 4),
        ("Month", 1, 1),
    ):
        frame = TimeFrame(count, TimeFrameUnit(unit))
        request = asks.StockBarsRequest(**BOTH, timeframe=frame, start=datetime(2024, 1, 1))
        (bar,) = data.get_stock_bars(request)["AAPL"]
        assert (bar.timestamp.day, bar.low, bar.volume, bar.trade_count) == (day, 99, 6, 3)
        assert bar.vwap == pytest.approx(598 / 6)
    trades = data.get_stock_trades(asks.StockTradesRequest(**BOTH, end=TEN.replace(minute=1)))
    assert [(each.price, each.size) for each in trades["AAPL"]] == [(100, 1), (99, 2)]
    (quote,) = data.get_stock_quotes(asks.StockQuotesRequest(**BOTH))["MSFT"]
    assert (quote.bid_price, quote.bid_size, quote.ask_price, quote.ask_size) == (99, 998, 100, 6)
    shot = data.get_stock_snapshot(asks.StockSnapshotRequest(**BOTH))["MSFT"]
    assert (
        shot.latest_quote
        == data.get_stock_latest_quote(asks.StockLatestQuoteRequest(**BOTH))["MSFT"]
    )
    assert (
        shot.latest_trade
        == data.get_stock_latest_trade(asks.StockLatestTradeRequest(**BOTH))["MSFT"]
    )
    assert shot.minute_bar == data.get_stock_latest_bar(asks.StockLatestBarRequest(**BOTH))["MSFT"]
    assert (shot.latest_quote, shot.latest_trade.size, shot.minute_bar.volume) == (quote, 3, 3)
    assert (shot.daily_bar.volume, shot.previous_daily_bar) == (6, None)


def test_pages_go_by_symbol_and_then_time(venue, traded):
    venue.advance(60)
    for kind, size, sizes in (
        ("bars", "v", [1, 2, 3]),
        ("trades", "s", [1, 2, 3]),
        ("quotes", "as", [6]),
    ):
        for sort, limit in (("asc", 1), ("asc", 3), ("desc", 2)):
            rows, token = [], ""
            while token is not None:
                query = f"symbols=MSFT,AAPL,NOPE&timeframe=1T&limit={limit}&sort={sort}"
                page = http(venue, "GET", f"/v2/stocks/{kind}?{query}&page_token={token}").json()
                found = [(name, row[size]) for name, each in page[kind].items() for row in each]
                assert 0 < len(found) <= limit
                rows, token = rows + found, page["next_page_token"]
            ordered = sorted(sizes, reverse=sort == "desc")
            assert rows == [(name, each) for name in ("AAPL", "MSFT") for each in ordered]


def test_the_forms_for_one_symbol(venue, traded):
    def get(path):
        answer = http(venue, "GET", f"/v2/stocks/AAPL/{path}").json()
        assert answer["symbol"] == "AAPL"
        return answer

    assert get("bars?timeframe=1Min")["bars"][-1] == get("bars/latest")["bar"]
    assert get("trades")["trades"][-1] == get("trades/latest")["trade"]
    assert get("quotes")["quotes"] == [get("quotes/latest")["quote"]]
    assert get("snapshot")["latestTrade"]["t"] == "2024-03-04T15:02:00Z"
    assert get("bars?timeframe=1Day&start=2020-01-01&end=2020-12-31")["bars"] == []


def test_an_empty_market_has_empty_answers(alpaca, venue):
    venue.reset()
    assert (
        alpaca.data.get_stock_bars(asks.StockBarsRequest(**BOTH, timeframe=TimeFrame.Day)).data
        == {}
    )
    assert alpaca.data.get_stock_latest_trade(asks.StockLatestTradeRequest(**BOTH)) == {}
    shot = alpaca.data.get_stock_snapshot(asks.StockSnapshotRequest(**BOTH))["AAPL"]
    assert (shot.latest_quote.ask_price, shot.latest_quote.timestamp, shot.daily_bar) == (
        0,
        TEN,
        None,
    )


def test_the_data_stream_in_messagepack(alpaca, venue, caplog):
    stream = alpaca.data_stream
    running = Running(stream)
    stream.subscribe_trades(running.hear, "AAPL")
    stream.subscribe_bars(running.hear, "*")
    stream.subscribe_daily_bars(running.hear, "AAPL")
    stream.subscribe_trading_statuses(running.hear, "AAPL")
    with running, venue.client("admin") as admin:
        order(alpaca, "buy", 2)
        (trade,) = running.take(1)
        assert (trade.symbol, trade.price, trade.size, trade.timestamp) == ("AAPL", 100, 2, TEN)
        venue.advance(60)
        assert [(each.timestamp.hour, each.volume) for each in running.take(2)] == [(15, 2), (5, 2)]
        for phase, code in (("halt", "H"), ("open", "T")):
            admin.set_phase("AAPL", phase)
            assert running.take(1)[0].status_code == code
        stream.subscribe_trades(running.hear, "MSFT")
        stream.unsubscribe_trades("AAPL")
        wait_for(lambda: running.ready == 3)
        order(alpaca, "buy", 1)
        order(alpaca, "buy", 0.5, symbol="MSFT")
        assert running.take(1)[0].size == 0.5
        stream.subscribe_quotes(running.hear, "MSFT")
        assert running.take(1)[0].ask_size == 9.5
    assert [each for each in caplog.records if each.levelno >= logging.WARNING] == []


def talk(socket, message=None):
    if message is not None:
        socket.send(message if isinstance(message, str) else json.dumps(message))
    return json.loads(socket.recv(PATIENCE))


def test_the_data_stream_in_json(alpaca, venue):
    login = {"action": "auth", "key": "alpaca", "secret": "none"}
    with connect(f"ws://{venue.http_address}/v2/sip") as socket:
        assert talk(socket) == [{"T": "success", "msg": "connected"}]
        assert talk(socket, {"action": "subscribe", "trades": ["AAPL"]})[0]["code"] == 401
        assert talk(socket, login) == [{"T": "success", "msg": "authenticated"}]
        for message, code in ((login, 403), ("[", 400), ({"action": "subscribe", "bars": 1}, 400)):
            assert talk(socket, message)[0]["code"] == code
        assert "NOPE" in talk(socket, {"action": "subscribe", "trades": ["AAPL", "NOPE"]})[0]["msg"]
        assert talk(socket)[0]["trades"] == ["AAPL"]
        order(alpaca, "buy", 2)
        (trade,) = talk(socket)
        assert (trade["T"], trade["S"], trade["t"]) == ("t", "AAPL", "2024-03-04T15:00:00Z")
    with connect(f"ws://{venue.http_address}/v1beta3/crypto/us") as socket:
        talk(socket)
        assert "not supported" in talk(socket)[0]["msg"]


def test_the_trading_stream_in_its_other_form(alpaca, venue):
    with connect(f"ws://{venue.http_address}/stream/") as socket:
        answer = talk(socket, {"action": "auth", "key": "alpaca", "secret": "none"})
        assert answer["data"]["status"] == "authorized"
        for streams in (["trade_updates"], [], ["trade_updates"]):
            answer = talk(socket, {"action": "listen", "data": {"streams": streams}})
            assert answer == {"stream": "listening", "data": {"streams": streams}}
            order(alpaca, "buy", 9)
            fills = [talk(socket)["data"] for _ in range(3 * len(streams))][2:]
        assert [(each["event"], each["position_qty"]) for each in fills] == [("fill", "27")]
    with connect(f"ws://{venue.http_address}/stream") as socket:
        answer = talk(socket, {"action": "listen", "data": {"streams": ["trade_updates"]}})
        assert answer["data"]["status"] == "unauthorized"


def test_each_update_shows_the_order_as_it_was_then(alpaca, venue):
    with trade_updates(alpaca) as updates:
        order(alpaca, "buy", 20)
        heard = updates.take(4)
    assert [(each.order.status, each.order.filled_avg_price, each.price) for each in heard] == [
        ("pending_new", None, None),
        ("new", None, None),
        ("partially_filled", "100", 100),
        ("filled", "100.5", 101),
    ]
    fills = http(venue, "GET", "/v2/account/activities?direction=asc").json()
    assert [each["id"][-36:] for each in fills] == [str(each.execution_id) for each in heard[2:]]


def test_both_streams_come_back_after_a_disconnect(alpaca, venue):
    trades = Running(alpaca.data_stream)
    alpaca.data_stream.subscribe_trades(trades.hear, "AAPL")
    order(alpaca, "buy", 1)
    with trades, trade_updates(alpaca) as updates:
        venue.disconnect("alpaca")
        wait_for(lambda: trades.ready == updates.ready == 2, "both to reconnect")
        order(alpaca, "buy", 2)
        assert (trades.take(1)[0].size, updates.take(3)[-1].position_qty) == (2, 3)
