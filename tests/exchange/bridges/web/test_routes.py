import json
import re
import socket
import subprocess
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from openapi_schema_validator import OAS31Validator
from openapi_spec_validator import validate
from prometheus_client.parser import text_string_to_metric_families

from exchange.bridges.web.routes import ROUTES
from exchange_protocol.names import split_address
from tests.exchange.bridges.web.support import order, request, sound_body
from tests.support import PATIENCE, ROOT, orders, wait_for

MANUAL = (ROOT / "docs" / "http.md").read_text()


def place(venue, account="alice", **fields):
    return request(venue, "POST", "/v1/orders", order(**fields), account)


def test_an_order_rests_fills_and_is_canceled(venue):
    placed = place(venue, side="sell", client_order_id=str(2**64 - 1))
    path = placed.headers["Location"]
    assert (placed.status, path) == (201, f"/v1/orders/AAPL/{2**64 - 1}")
    assert placed.body["id"] == str(2**64 - 1)
    (fill,) = place(venue, "bob", quantity=4, price=None).body["fills"]
    assert (fill["price"], fill["quantity"]) == ("100.00", 4)
    (trade,) = request(venue, "GET", "/v1/trades/aapl?limit=1").body["trades"]
    assert (trade["trade_id"], trade["time_ns"]) == (fill["trade_id"], fill["time_ns"])
    now = request(venue, "GET", path, account="alice").body
    assert (now["status"], now["filled"], now["fills"]) == ("partial", 4, [])
    assert request(venue, "DELETE", path, account="bob").refusal == (404, "unknown_order")
    assert request(venue, "DELETE", path, account="alice").body["status"] == "canceled"
    assert request(venue, "GET", path, account="alice").refusal == (404, "unknown_order")


def test_a_modify_gives_only_the_fills_that_it_made(venue):
    venue.set_book("AAPL", asks=[(100, 3), (101, 2)])
    path = place(venue).headers["Location"]
    moved = request(venue, "PATCH", path, {"price": 101, "total_quantity": 8}, "alice").body
    assert (moved["filled"], moved["remaining"]) == (5, 3)
    assert [(each["price"], each["quantity"]) for each in moved["fills"]] == [("101.00", 2)]


def test_every_instruction_reaches_the_matcher(venue):
    resting = place(venue, tif="day", post_only=True, display=2).body
    assert (resting["tif"], resting["post_only"], resting["display"]) == ("day", True, 2)
    assert request(venue, "GET", "/v1/depth/AAPL").body == {"bids": [["100.00", 2, 1]], "asks": []}
    assert place(venue, side="sell", stp="cancel_incoming").body["reason"] == "self_trade"
    assert place(venue, side="sell", quantity=11, tif="fok").body["reason"] == "unfilled"
    assert place(venue, price=None, stop_price="9000").body["status"] == "untriggered"


def test_orders_are_listed_in_pages_and_canceled_by_symbol_and_side(venue):
    ids = [place(venue, price=price).body["id"] for price in (1, 2, 3)]
    place(venue, side="sell")
    place(venue, symbol="MSFT")
    page = request(venue, "GET", "/v1/orders?symbol=AAPL&offset=1&limit=2", account="alice").body
    assert ([each["id"] for each in page["orders"]], page["total"]) == (ids[1:], 4)
    for query, count in (("?symbol=AAPL&side=buy", 3), ("", 2)):
        answer = request(venue, "DELETE", f"/v1/orders{query}", account="alice")
        assert answer.body == {"canceled": count}


@pytest.mark.parametrize(
    ("query", "body"),
    [
        ("?symbl=MSFT", None),
        ("?symbol=", None),
        ("?side=", None),
        ("?symbol=MSFT&symbol=AAPL", None),
        ("", {"symbol": "MSFT"}),
    ],
)
def test_a_mistaken_filter_cancels_nothing(venue, query, body):
    place(venue)
    assert request(venue, "DELETE", f"/v1/orders{query}", body, "alice").status in (400, 404)
    assert request(venue, "GET", "/v1/orders", account="alice").body["total"] == 1


@pytest.mark.parametrize(
    ("body", "status", "reason", "cause"),
    [
        (order(price="100.001"), 422, "bad_price", "tick"),
        (order(price="NaN"), 422, "bad_price", "not a number"),
        (order(price="1e999999999"), 422, "bad_price", "not a number"),
        (order(price=""), 400, "bad_request", "price"),
        (
            json.dumps(order(price=7)).replace("7", "1.0000000000000000001"),
            422,
            "bad_price",
            "tick",
        ),
        (order(quantity=0), 422, "bad_quantity", "quantity"),
        (order(quantity=1.5), 400, "bad_request", "quantity"),
        (order(symbol="X\n" * 2000), 404, "unknown_symbol", "X"),
        (order(prise="1"), 400, "bad_request", "prise"),
        (order(client_order_id=-1), 422, "bad_command", "order id"),
        (order(client_order_id="1" * 21), 400, "bad_request", "`reference`"),
        (order(client_order_id=1, reference="a"), 400, "bad_request", "not both"),
        (order(reference="x" * 129), 422, "bad_command", "128 bytes"),
        (order(oco=True), 400, "bad_request", "stop_price"),
        (order(tif="gtd"), 422, "bad_expiry", "expire_at"),
        (order(expire_at="soon"), 400, "bad_request", "expire_at"),
        (order(reduce_only=True), 422, "no_position", "position"),
        (order(client_order_id=str(2**64)), 422, "bad_command", "order id"),
        (order(tif="ioc", post_only=True), 422, "conflicting_instructions", "contradict"),
        (b'{"symbol": "\xff"}', 400, "bad_request", "utf-8"),
        (b"[" * 9000, 400, "bad_request", "object"),
        (b"", 400, "bad_request", "truncated"),
    ],
    ids=lambda value: str(value)[-20:],
)
def test_a_bad_order_is_refused_in_one_line(venue, body, status, reason, cause):
    answer = request(venue, "POST", "/v1/orders", body)
    assert answer.refusal == (status, reason)
    assert re.fullmatch(".{1,300}", answer.body["error"]["message"])
    assert cause.lower() in answer.body["error"]["message"].lower()
    assert request(venue, "GET", "/v1/orders").body["total"] == 0


def test_other_mistakes_have_their_own_status(venue):
    place(venue, client_order_id=1)
    assert place(venue, client_order_id=1).refusal == (409, "duplicate_order_id")
    assert request(venue, "GET", "/v1/nothing").refusal == (404, "not_found")
    assert request(venue, "GET", "/static/../server.py").refusal == (404, "not_found")
    assert request(venue, "GET", "/v1/depth/%ff").refusal == (404, "unknown_symbol")
    assert request(venue, "GET", "/v1/orders/AAPL/x").refusal == (404, "unknown_order")
    assert request(venue, "GET", "/v1/orders/AAPL/" + "1" * 21).refusal == (400, "bad_request")
    assert request(venue, "GET", "/v1/depth/AAPL?levels=1001").refusal == (400, "bad_request")
    assert request(venue, "GET", "/v1/ws").refusal == (400, "bad_request")
    assert request(venue, "GET", "/v1/orders", account="x" * 33).refusal == (400, "bad_request")
    answer = request(venue, "PUT", "/v1/orders")
    assert (answer.status, answer.headers["Allow"]) == (405, "DELETE, GET, HEAD, POST")


def test_a_health_check_may_use_head(venue):
    head = b"HEAD /healthz HTTP/1.1\r\nHost: localhost\r\nConnection: close\r\n\r\n"
    with socket.create_connection(split_address(venue.http_address), PATIENCE) as connection:
        connection.sendall(head)
        answer = connection.makefile("rb").read()
    assert answer.startswith(b"HTTP/1.1 200 ")
    assert answer.endswith(b"\r\n\r\n")


def test_an_auction_shows_its_indicative_price(venue):
    assert request(venue, "PUT", "/v1/phases/AAPL", {"phase": "auction"}).status == 204
    venue.set_book("AAPL", bids=[(100, 7)], asks=[(100, 5)])
    phases = request(venue, "GET", "/v1/phases").body["phases"]
    assert [(each["phase"], each["indicative_price"], each["paired"]) for each in phases] == [
        ("auction", "100.00", 5),
        ("open", None, 0),
    ]
    assert place(venue, price=None).refusal == (409, "in_auction")


def test_recent_trades_are_the_last_ones_in_order(venue):
    venue.set_book("MSFT", asks=[(price, 1) for price in range(1, 6)])
    place(venue, symbol="MSFT", quantity=5)
    trades = request(venue, "GET", "/v1/trades/MSFT?limit=3").body["trades"]
    assert [each["price"] for each in trades] == ["3.00", "4.00", "5.00"]


def test_a_request_leaves_undelivered_reports_for_the_account(venue):
    venue.set_book("AAPL", asks=[(100, 5)], account="sleeper")
    place(venue)
    assert request(venue, "GET", "/v1/positions", account="sleeper").status == 200
    with venue.client("sleeper") as sleeper:
        assert next(sleeper.reports(timeout=30)).type == "fill"


def test_requests_at_once_are_all_answered(venue):
    with ThreadPoolExecutor(8) as threads:
        answers = list(threads.map(lambda _: place(venue, "zoë"), range(40)))
        assert len({each.body["id"] for each in answers}) == 40
        assert {each.body["account"] for each in answers} == {"zoë"}


def test_metrics_follow_the_venue(venue):
    def total(name, **labels):
        families = text_string_to_metric_families(request(venue, "GET", "/metrics").body)
        samples = [each for family in families for each in family.samples if each.name == name]
        return sum(each.value for each in samples if labels.items() <= each.labels.items())

    trades, placed = "exchange_trades_total", "exchange_http_responses_total"
    before = total(trades), total(placed, status="201")
    place(venue)
    place(venue, side="sell", quantity=1)
    wait_for(lambda: total(trades) == before[0] + 1)
    assert total(placed, status="201") == before[1] + 2
    assert total("exchange_resting_orders") == 1
    served = request(venue, "GET", "/metrics").body
    assert set(re.findall(r"^exchange_\w+", served, re.M)) == set(
        re.findall(r"exchange_\w+", MANUAL)
    )


def test_every_route_answers_as_the_openapi_document_says(venue):
    document = request(venue, "GET", "/v1/openapi.json").body
    validate(document)

    def check(value, described):
        schema = described["content"]["application/json"]["schema"]
        OAS31Validator({**schema, "components": document["components"]}).validate(value)

    for template, methods in document["paths"].items():
        for method, operation in methods.items():
            venue.reset()
            venue.set_book("AAPL", asks=[(100, 1), (101, 1)])
            place(venue, "default", client_order_id=7)
            body = sound_body(method, template)
            answer = request(venue, method.upper(), template.format(symbol="AAPL", id=7), body)
            assert answer.status < 300, (method, template)
            described = operation["responses"][str(answer.status)]
            if answer.status != 204:
                check(answer.body, described)
            if body:
                check(body, operation["requestBody"])
    check(place(venue, quantity=0).body, operation["responses"]["4XX"])


def test_the_manual_lists_every_route():
    listed = set(re.findall(r"^\| `([A-Z]+) (/\S+)`", MANUAL, re.M))
    assert listed == {(each.method, each.path) for each in ROUTES} | {("GET", "/metrics")}


def like(real, example):
    """The part of a real answer that an example shows."""
    if isinstance(example, dict):
        return {key: like(real[key], each) for key, each in example.items()}
    if isinstance(example, list):
        return [like(*pair) for pair in zip(real, example, strict=True)]
    return real


def test_the_curl_examples_print_what_the_manual_says(venue):
    examples = "\n".join(re.findall(r"```sh\n(.*?)```", MANUAL, re.S)).split("\n\n")
    assert len(examples) == MANUAL.count("curl -")
    for example in examples:
        command, _, shown = example.replace("127.0.0.1:9002", venue.http_address).partition("\n# ")
        done = subprocess.run(
            ["sh", "-c", f"{command} --noproxy '*'"], capture_output=True, check=True, timeout=60
        )
        expected = json.loads(shown.replace(", ...", "") or "null")
        assert like(json.loads(done.stdout or "null"), expected) == expected


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-32-be"])
def test_a_body_may_be_written_as_programs_and_editors_write_it(venue, encoding):
    body = json.dumps(order("BUY", 40.0, 100.1 + 0.1, tif="Day", client_order_id=7.0))
    placed = request(venue, "POST", "/v1/orders", body.encode(encoding)).body
    terms = [placed[name] for name in ("side", "quantity", "price", "tif", "id")]
    assert terms == ["buy", 40, "100.20", "day", "7"]
    for price in (100.205, "100.19999999999999"):
        assert request(venue, "POST", "/v1/orders", order(price=price)).refusal == (
            422,
            "bad_price",
        )
    assert request(venue, "DELETE", "/v1/orders?side=BUY").body == {"canceled": 1}


def test_pages_of_orders_run_on_across_symbols_and_shards(venue):
    def page(query):
        body = request(venue, "GET", f"/v1/orders?{query}", account="pager").body
        return [(each["symbol"], int(each["id"])) for each in body["orders"]], body["total"]

    assert page("limit=1") == ([], 0)
    with venue.client("pager") as pager, venue.client() as other:
        for client in (pager, other):
            client.process(orders(50, symbol=np.arange(50) % 3 == 0, price=1 + np.arange(50) % 7))
        pager.modify(2, "AAPL", quantity=9)  # which goes to the back
        pager.cancel(3, "AAPL")
        pager.submit("AAPL", "buy", 1, stop_price=5)
        everything = [(each.symbol, each.id) for each in pager.open_orders()]
    for offset, limit in [(0, 1), (0, 50), (30, 7), (33, 5), (49, 9), (50, 1), (2**40, 1)]:
        assert page(f"offset={offset}&limit={limit}") == (everything[offset:][:limit], 50)
    assert page("symbol=msft&offset=2&limit=3") == (everything[35:38], 17)
