import asyncio
import gzip
import json
import socket

import aiohttp
import pytest

from exchange.bridges.web.guards import BODY_BYTES, Guard
from exchange_protocol.names import split_address
from exchange_protocol.settings import Settings
from tests.exchange.bridges.web.support import order, request, sound_body, websocket
from tests.support import PATIENCE

ORDER = json.dumps(order()).encode()


@pytest.mark.parametrize(
    ("headers", "body", "refusal"),
    [
        ({"Origin": "http://other.example"}, ORDER, (403, "bad_origin")),
        ({"Origin": "http://127.0.0.1:1"}, ORDER, (403, "bad_origin")),
        ({"Origin": "null"}, ORDER, (403, "bad_origin")),
        ({"Sec-Fetch-Site": "cross-site"}, ORDER, (403, "bad_origin")),
        ({"Host": "other.example", "Origin": "http://other.example"}, ORDER, (403, "bad_host")),
        ({"Content-Type": "text/plain; application/json"}, ORDER, (415, "bad_content_type")),
        ({"Content-Type": "application/x-www-form-urlencoded"}, ORDER, (415, "bad_content_type")),
        ({"Content-Encoding": "gzip"}, gzip.compress(ORDER, mtime=0), (415, "bad_content_type")),
        ({}, ORDER.ljust(BODY_BYTES + 1), (413, "too_large")),
        ({}, [ORDER, b" " * BODY_BYTES], (413, "too_large")),  # chunked, with no length
    ],
    ids=range(10),
)
def test_a_guard_refuses_the_order(venue, headers, body, refusal):
    answer = request(venue, "POST", "/v1/orders", body, headers=headers)
    assert answer.refusal == refusal
    assert "Access-Control-Allow-Origin" not in answer.headers
    assert request(venue, "GET", "/v1/orders").body["total"] == 0


def test_our_own_page_may_trade_up_to_the_size_limit(venue):
    headers = {"Origin": f"http://{venue.http_address}", "Sec-Fetch-Site": "same-origin"}
    body = ORDER.ljust(BODY_BYTES)
    assert request(venue, "POST", "/v1/orders", body, headers=headers).status == 201


@pytest.mark.parametrize("headers", [{"Origin": "http://other.example"}, {"Host": "other.example"}])
def test_the_websocket_is_guarded_too(venue, headers):
    async def connect():
        async with websocket(venue, headers=headers):
            pass

    with pytest.raises(aiohttp.WSServerHandshakeError, match="403"):
        asyncio.run(connect())


def test_the_page_can_be_linked_to_but_not_framed(venue):
    page = request(venue, "GET", "/", headers={"Sec-Fetch-Site": "cross-site"})
    assert page.status == 200
    assert "frame-ancestors 'none'" in page.headers["Content-Security-Policy"]


@pytest.mark.parametrize(
    ("listening_on", "allowed", "refused"),
    [
        (
            "127.0.0.1",
            ["localhost:9002", "LOCALHOST.", "[::1]:80", "127.0.0.2", "desk.example:443"],
            ["", ":80", "localhost.other.example", "127.0.0.1.other.example", "192.0.2.1", "a/b"],
        ),
        ("192.0.2.1", ["192.0.2.1:9002"], ["192.0.2.2"]),
        ("0.0.0.0", ["192.0.2.1:9002", "[2001:db8::1]"], ["other.example"]),
    ],
)
def test_which_hosts_are_ours(listening_on, allowed, refused):
    guard = Guard(Settings(host=listening_on, http_hosts=["Desk.Example"]), listening_on)
    assert list(filter(guard.allows_host, allowed + refused)) == allowed


def test_a_listed_host_is_served(guarded):
    headers = {"Host": "venue.example", "Origin": "https://venue.example"}
    assert request(guarded, "GET", "/healthz", headers=headers).body == {"status": "ok"}


def test_a_wrong_token_never_rides_on_a_good_login(guarded):
    assert request(guarded, "POST", "/v1/orders", order(), "alice", "a-secret").status == 201
    for account, token in [("alice", None), ("alice", "r-secret"), ("eve", "a-secret"), (None, "")]:
        answer = request(guarded, "DELETE", "/v1/orders", account=account, token=token)
        assert answer.refusal == (401, "bad_login")
        assert answer.headers["WWW-Authenticate"] == "Bearer"
    assert request(guarded, "GET", "/v1/orders", None, "alice", "\xff").status == 401
    assert request(guarded, "GET", "/v1/orders", None, "alice", "a-secret").body["total"] == 1


def test_only_market_data_and_status_are_public(guarded):
    paths = request(guarded, "GET", "/v1/openapi.json").body["paths"]
    private = "/v1/orders", "/v1/positions", "/v1/history", "/v1/balance"
    for template, methods in paths.items():
        for method in methods:
            path = template.format(symbol="AAPL", id=1)
            is_public = method == "get" and not path.startswith(private)
            status = request(guarded, method.upper(), path, sound_body(method, template)).status
            assert status == (200 if is_public else 401), (method, path)


def test_an_accounts_rights_and_limits_apply(guarded):
    alice, hasty, halt = ("alice", "a-secret"), ("hasty", "h-secret"), {"phase": "halt"}
    too_big = request(guarded, "POST", "/v1/orders", order(quantity=501), *alice)
    assert too_big.refusal == (422, "order_size_limit")
    statuses = [request(guarded, "POST", "/v1/orders", order(), *hasty).status for _ in range(20)]
    assert set(statuses) == {201, 429}
    assert request(guarded, "PUT", "/v1/phases", halt, *alice).refusal == (403, "not_admin")
    assert request(guarded, "DELETE", "/v1/positions", None, *alice).refusal == (403, "not_admin")
    assert request(guarded, "PUT", "/v1/phases", halt, "root", "r-secret").status == 204
    phases = request(guarded, "GET", "/v1/phases").body["phases"]
    assert [each["phase"] for each in phases] == ["halt"] * 1000


def test_a_websocket_login_needs_the_token(guarded):
    async def log_in():
        async with websocket(guarded) as talk:
            refusal = await talk.ask("login", account="alice", token="wrong")
            assert (refusal["error"]["reason"], await talk.close_code()) == ("bad_login", 1008)
        async with websocket(guarded) as talk:
            assert (await talk.ask("login", account="alice", token="a-secret"))[
                "account"
            ] == "alice"

    asyncio.run(log_in())


@pytest.mark.parametrize(
    "sent",
    [
        b"\x16\x03\x01 this is not HTTP\r\n\r\n",
        b"GET / HTTP/1.1\r\nHost: localhost\r\nX: " + b"x" * 9000 + b"\r\n\r\n",
        b"POST /v1/orders HTTP/1.1\r\nHost: localhost\r\nContent-Type: application/json\r\n"
        b"Transfer-Encoding: chunked\r\n\r\nzz\r\n",
    ],
    ids=["garbage", "long header", "bad chunk"],
)
def test_malformed_http_is_refused_and_not_logged(venue, sent):
    with socket.create_connection(split_address(venue.http_address), PATIENCE) as connection:
        connection.sendall(sent)
        assert b" 400 " in connection.recv(100)
    assert "Traceback" not in venue.log
