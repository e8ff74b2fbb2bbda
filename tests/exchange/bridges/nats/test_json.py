"""The documented subjects, with nothing but a NATS client."""

import asyncio
import json

import pytest

from tests.exchange.bridges.nats.support import PREFIX
from tests.support import kill, wait_for

BUY = {"action": "submit", "account": "alice", "side": "buy", "quantity": 10, "price": "150.25"}


def test_an_orders_life(plain):
    def ask(action, **fields):
        return plain.request("BRK%2EB", action=action, account="alice", **fields)

    (accepted,) = plain.request("BRK%2EB", **BUY, id="life 1")["reports"]
    assert (accepted["type"], accepted["symbol"]) == ("accepted", "BRK.B")
    named = {"client_order_id": accepted["client_order_id"]}
    assert ask("modify", id="life 2", quantity=4, **named)["reports"][0]["remaining"] == 4
    assert ask("depth")["depth"] == {"bids": [["150.25", 4, 1]], "asks": []}
    plain.request("BRK%2EB", action="submit", account="bob", id="life", side="sell", quantity=1)
    assert ask("position")["position"]["quantity"] == 1
    assert [order["remaining"] for order in ask("orders")["orders"]] == [3]
    assert ask("cancel", id="life 3", **named)["reports"][0]["status"] == "canceled"
    assert ask("cancel", id="life 4", **named)["error"] == "unknown_order"
    assert ask("cancel_all", id="life 5") == {"reports": [], "more": False}


def test_reports_depth_and_trades_have_subjects(market, plain):
    account = "a.b *>é"
    pages = plain.listen(f"{PREFIX}.reports.a%2Eb%20%2A%3E%C3%A9")
    depths = plain.listen(f"{PREFIX}.depth.TSLA")
    first = plain.request("TSLA", action="reports", account=account)["next"]
    with market.west.client(account) as local:
        local.submit("TSLA", "buy", 5, "3.21")
        local.submit("TSLA", "sell", 2)
    wait_for(lambda: pages and pages[-1]["next"] == first + 4)
    assert [page["first"] for page in pages] == [first] + [page["next"] for page in pages[:-1]]
    heard = [report for page in pages for report in page["reports"]]
    assert [report["type"] for report in heard] == ["accepted", "accepted", "fill", "fill"]
    assert plain.request("TSLA", action="reports", account=account, first=first)["reports"] == heard
    wait_for(lambda: depths and depths[-1]["bids"] == [["3.21", 3, 1]])
    wait_for(lambda: [each["price"] for each in plain.stored_trades("TSLA")[-1:]] == ["3.21"])


def test_a_retry_is_applied_once(market, plain):
    market.east.set_book("AAPL", asks=[("150.25", 100)])
    body = json.dumps({**BUY, "id": "once"}).encode()

    async def at_once():
        asking = (plain.nats.request(f"{PREFIX}.orders.AAPL", body, 30) for _ in range(5))
        return [json.loads(each.data) for each in await asyncio.gather(*asking)]

    answers = plain.run(at_once())
    for name in ("bridges", "gateway"):
        kill(market.east, name)
        answers.append(plain.insist("AAPL", **BUY, id="once", age=5))
    assert [report["type"] for report in answers[0]["reports"]] == ["accepted", "fill"]
    assert answers == answers[:1] * 7
    assert plain.request("AAPL", action="position", account="alice")["position"]["quantity"] == 10


@pytest.mark.parametrize(
    ("change", "error", "words"),
    [
        (b"", "bad_request", "truncated"),
        (b'{"action":"orders","account":"\xff"}', "bad_request", "UTF-8"),
        (b" " * 5000, "bad_request", "4,096 bytes"),
        ({"action": "buy"}, "bad_request", "action"),
        ({"id": ""}, "bad_request", "id"),
        ({"prize": "1"}, "bad_request", "prize"),
        ({"account": "x" * 33}, "bad_request", "32 bytes"),
        ({"account": ""}, "bad_request", "32 bytes"),
        ({"side": "long"}, "bad_command", "buy, sell"),
        ({"price": "1.001"}, "bad_price", "tick"),
        ({"quantity": 2**40}, "bad_quantity", "whole number"),
    ],
)
def test_bad_requests(plain, change, error, words):
    data = (
        change if isinstance(change, bytes) else json.dumps({**BUY, "id": "x", **change}).encode()
    )
    answer = plain.send("AAPL", data)
    assert answer["error"] == error
    assert words.lower() in answer["message"].lower()
    assert plain.request("AAPL", action="depth")["depth"]["bids"] == []


def test_after_a_reset_no_report_request_id_or_stored_trade_is_left(market, plain):
    market.east.set_book("AAPL", asks=[("150.25", 10)])
    assert len(plain.request("AAPL", **BUY, id="again")["reports"]) == 2
    wait_for(lambda: plain.stored_trades("AAPL"))
    market.east.reset()
    assert plain.stored_trades("AAPL") == []
    assert plain.request("AAPL", action="reports", account="alice", first=1)["reports"] == []
    (accepted,) = plain.request("AAPL", **BUY, id="again", age=5)["reports"]
    assert accepted["status"] == "open"
    market.east.set_book("AAPL", asks=[("150.25", 3)])
    assert [each["quantity"] for each in wait_for(lambda: plain.stored_trades("AAPL"))] == [3]


def test_a_request_may_be_written_as_programs_write_it(plain):
    body = json.dumps({**BUY, "id": "loose", "side": "BUY", "quantity": 4.0, "price": 100.1 + 0.1})
    (accepted,) = plain.send("AAPL", body.encode("utf-8-sig"))["reports"]
    assert (accepted["quantity"], accepted["price"]) == (4, "100.20")
