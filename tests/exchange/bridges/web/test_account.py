"""History, text ids, cash, fractions and linked orders, over HTTP and the WebSocket."""

import asyncio
from urllib.parse import quote

import pytest

from exchange.bridges.web.schemas import NewOrder, OrderChanges
from exchange.client.commands import Changes, Instructions
from tests.exchange.bridges.web.support import (
    COIN,
    LONG_SYMBOL,
    order,
    outrun_the_history,
    request,
    websocket,
)


def place(venue, **fields):
    return request(venue, "POST", "/v1/orders", order(**fields))


def get(venue, path):
    answer = request(venue, "GET", f"/v1/{path}")
    assert answer.status == 200, answer.body
    return answer.body


def test_a_finished_order_is_in_the_history_and_its_404_says_so(venue):
    venue.set_book("AAPL", asks=[(20, 2), (21, 100)])
    path = place(venue, quantity=5, price=21, client_order_id=2**64 - 1).headers["Location"]
    for method in ("GET", "DELETE"):
        gone = request(venue, method, path)
        assert gone.status == 404 and "/v1/history/orders" in gone.body["error"]["message"]
    found = get(venue, f"history/orders/{2**64 - 1}?symbol=aapl")
    assert (found["status"], found["average_price"]) == ("filled", "20.60")
    last, _ = get(venue, "history/fills")["fills"]
    assert (last["order_id"], last["time_ns"]) == (str(2**64 - 1), found["updated_ns"])
    assert request(venue, "GET", "/v1/history/orders/8").refusal == (404, "unknown_order")
    assert request(venue, "GET", "/v1/history/fills", account="bob").body["fills"] == []


def test_the_history_is_filtered_and_paged(venue):
    ids = [place(venue, price=price).body["id"] for price in (1, 2, 3)]
    ids.append(place(venue, symbol="MSFT", tif="ioc").body["id"])
    first = get(venue, "history/orders?limit=3")
    rest = get(venue, f"history/orders?limit=3&after={first['next']}")
    assert [each["id"] for each in first["orders"] + rest["orders"]] == ids[::-1]
    assert (rest["next"], rest["gaps"]) == (None, [])
    third = first["orders"][1]["created_ns"]
    for query, wanted in (
        ("status=CANCELED", ids[3:]),
        ("symbol=AAPL", ids[:3]),
        (f"since={third}", ids[2:]),
        ("until=2001-01-01T00:00Z", []),
    ):
        found = get(venue, f"history/orders?oldest_first=true&{query}")["orders"]
        assert [each["id"] for each in found] == wanted
    for query in ("limit=0", "status=done", "since=yesterday", "after=x", "side=buy"):
        assert request(venue, "GET", f"/v1/history/orders?{query}").refusal == (400, "bad_request")


@pytest.mark.parametrize(
    ("field", "text"),
    [("client_order_id", "-1"), ("client_order_id", "a/b {é}?%2F\n"), ("reference", "007")],
)
def test_a_text_id_names_its_order_and_is_used_once(funded, field, text):
    name = quote(text, safe="") + "?by=reference" * (field == "reference")
    placed = place(funded, symbol=COIN, **{field: text}).body
    path = f"/v1/orders/{COIN}/{name}"
    assert request(funded, "GET", path).body["reference"] == text
    assert request(funded, "PATCH", path, {"price": 99}).body["price"] == "99.00"
    assert request(funded, "DELETE", path).body["status"] == "canceled"
    again = place(funded, **{field: text})
    assert again.refusal == (409, "duplicate_order_id")
    assert placed["id"] in again.body["error"]["message"]
    assert get(funded, f"history/orders/{name}")["id"] == placed["id"]


def test_linked_trailing_and_timed_orders(venue):
    venue.set_book("AAPL", asks=[(100, 10), (103, 1)])
    entry = place(venue, take_profit=110, stop_loss=90, stop_limit="89.5").body
    assert [(leg["role"], leg["price"], leg["parent_id"]) for leg in entry["legs"]] == [
        ("take_profit", "110.00", entry["id"]),
        ("stop_loss", "89.50", entry["id"]),
    ]
    path = place(venue, side="sell", price=None, trail=2, reduce_only=True).headers["Location"]
    place(venue, quantity=1, price=None)
    stop = request(venue, "GET", path).body
    assert (stop["stop_price"], stop["reduce_only"]) == ("101.00", True)
    assert request(venue, "PATCH", path, {"trail_percent": 10}).body["stop_price"] == "92.70"
    (leg,) = place(venue, side="sell", price=120, stop_price=80, oco=True).body["legs"]
    assert (leg["stop_price"], leg["status"]) == ("80.00", "untriggered")
    timed = place(venue, price=1, expire_at="2100-01-01T00:00Z").body
    assert (timed["tif"], timed["expire_ns"]) == ("gtd", "4102444800000000000")
    for tif in ("opg", "cls"):
        assert place(venue, price=None, tif=tif).body["tif"] == tif


def test_an_order_takes_every_keyword_that_python_does(venue):
    assert Instructions.__optional_keys__ <= set(NewOrder.__struct_fields__)
    assert Changes.__optional_keys__ <= set(OrderChanges.__struct_fields__)
    (leg,) = place(venue, take_profit=110, exit_tif="DAY").body["legs"]
    assert leg["tif"] == "day"
    assert place(venue, take_profit=110, exit_tif="ioc").refusal == (422, "bad_command")


def test_an_order_needs_buying_power(funded):
    assert place(funded, quantity=60).status == 201
    assert place(funded, quantity=60).refusal == (422, "buying_power")
    balance = get(funded, "balance")
    assert [float(balance[key]) for key in ("equity", "buying_power")] == [10_000, 4000]


@pytest.mark.parametrize("symbol", [COIN, LONG_SYMBOL])
def test_fractions_are_decimal_text_and_symbols_may_have_slashes(funded, symbol):
    placed = place(funded, symbol=symbol, quantity=1e-8)
    path = placed.headers["Location"]
    assert path == f"/v1/orders/{symbol.replace('/', '%2F')}/{placed.body['id']}"
    assert placed.body["quantity"] == "0.00000001"
    assert request(funded, "PATCH", path, {"quantity": "0.015"}).body["remaining"] == "0.015"
    for written in (symbol, quote(symbol.lower(), safe="")):
        assert get(funded, f"depth/{written}")["bids"] == [["100.00", "0.015", 1]]
        assert get(funded, f"instruments/{written}")["lot"] == "0.00000001"
    for wrong in ("0.000000015", 50):
        assert place(funded, symbol=symbol, quantity=wrong).refusal == (422, "bad_quantity")
    assert place(funded, quantity="2").body["quantity"] == 2


def test_fractions_are_decimal_text_on_the_websocket(funded):
    async def listen():
        async with websocket(funded) as talk:
            await talk.ask("login")
            await talk.ask("subscribe", symbols=[COIN], channels=["trades"], interval_ms=20)
            place(funded, symbol=COIN, quantity="0.00000002", price=None)
            seen = {}
            while len(seen) < 3:
                message = await talk.next()
                seen[message["type"]] = message
            return seen["bar"]["volume"], seen["trade"]["quantity"], seen["report"]["report"]

    funded.set_book(COIN, asks=[(100, 1)])
    volume, traded, report = asyncio.run(listen())
    assert volume == traded == report["quantity"] == "0.00000002"


def test_a_gap_is_shown_on_every_page(funded):
    outrun_the_history(funded, "book")
    for listing in ("orders", "fills"):
        gaps = request(funded, "GET", f"/v1/history/{listing}", account="book").body["gaps"]
        assert gaps[0]["missed"] > 0 and gaps[0]["before_ns"].isdigit()
