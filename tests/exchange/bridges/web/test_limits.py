"""Limits and failures, on a venue that is small enough to reach them."""

import asyncio
import contextlib
import os
import signal
import socket
from types import SimpleNamespace

import pytest

from exchange import AsyncClient, Reason, Rejected, Venue
from exchange.bridges.context import Context
from exchange.bridges.web import server
from exchange.bridges.web.pool import Pool
from exchange_protocol.names import split_address
from tests.exchange.bridges.web.support import order, request, websocket
from tests.support import PATIENCE, kill, pids, wait_for

CONNECTIONS = 6


@pytest.fixture(scope="module")
def small():
    with Venue("AAPL", limits={"connections": CONNECTIONS, "login_seconds": 1}) as venue:
        yield venue
        assert "Traceback" not in venue.log


def connect(venue, sent=b""):
    connection = socket.create_connection(split_address(venue.http_address), PATIENCE)
    connection.sendall(sent)
    return connection


def test_a_connection_past_the_limit_is_told_so(small):
    with contextlib.ExitStack() as held:
        for _ in range(CONNECTIONS):
            asked = b"GET /v1/instruments HTTP/1.1\r\nHost: localhost\r\n\r\n"
            assert b" 200 " in held.enter_context(connect(small, asked)).recv(100)
        assert request(small, "GET", "/healthz").refusal == (503, "too_many_connections")
    wait_for(lambda: request(small, "GET", "/healthz").status == 200)


def test_those_who_say_too_little_are_let_go(small):
    async def stay_silent():
        async with websocket(small) as talk:
            assert (await talk.ask("nothing"))["type"] == "error"
            assert (await talk.next())["error"]["reason"] == "login_timeout"
            assert await talk.close_code() == 1008

    head = b"POST /v1/orders HTTP/1.1\r\nHost: localhost\r\nContent-Type: application/json\r\n"
    no_body = head + b"Content-Length: 9\r\n\r\n{"
    with connect(small) as silent, connect(small, head) as slow, connect(small, no_body) as slower:
        asyncio.run(stay_silent())
        assert silent.recv(100) == slow.recv(100) == b""
        assert b" 408 " in slower.recv(100)


@pytest.mark.slow
def test_idle_logins_do_not_shut_out_other_accounts(small):
    for number in range(3 * CONNECTIONS):
        assert request(small, "GET", "/v1/orders", account=f"account {number}").status == 200
    with small.client("native") as native:
        wait_for(lambda: native.status().connections == 1, "the idle logins to be let go")


def test_a_full_pool_refuses_at_once(venue):
    async def overfill():
        pool = Pool(venue.address, 1)
        async with pool.client("alice"):
            with pytest.raises(Rejected) as refusal:
                async with pool.client("bob"):
                    pass
        await pool.close()
        return refusal.value.reason

    assert asyncio.run(overfill()) == Reason.TOO_MANY_CONNECTIONS


def test_a_stalled_matcher_is_unhealthy_and_its_order_is_in_doubt(small, monkeypatch, tmp_path):
    """The bridge runs in this process, so that its patience can be cut."""
    monkeypatch.setattr(server, "HEALTH_S", 0.1)
    listener = socket.create_server(("127.0.0.1", 0))
    local = SimpleNamespace(http_address=f"127.0.0.1:{listener.getsockname()[1]}")
    matcher, wait = pids(small)["matcher 0"], AsyncClient._wait

    def impatient(client, call):
        client.timeout = 0.2
        return wait(client, call)

    async def stall():
        async with server.serve_http(
            Context(small._settings, small.address, tmp_path, listener, None)
        ):
            health = await asyncio.to_thread(request, local, "GET", "/healthz")
            monkeypatch.setattr(AsyncClient, "_wait", impatient)
            body = order(client_order_id=5)
            return health, await asyncio.to_thread(request, local, "POST", "/v1/orders", body)

    os.kill(matcher, signal.SIGSTOP)
    try:
        health, placed = asyncio.run(stall())
    finally:
        os.kill(matcher, signal.SIGCONT)
    assert health.refusal == (503, "unavailable")
    assert placed.refusal == (504, "outcome_unknown")
    assert request(small, "DELETE", "/v1/orders/AAPL/5").status == 200


def test_a_websocket_outlives_the_gateway_and_the_feed_and_is_told_of_a_stop(small):
    async def outlive():
        async with websocket(small) as talk:
            await talk.ask("login", account="alice")
            await talk.ask("subscribe", channels=["trades"], interval_ms=20)
            for name in ("gateway", "marketdata"):
                kill(small, name)
                for side in ("buy", "sell"):
                    assert request(small, "POST", "/v1/orders", order(side), "alice").status == 201
                kinds = sorted([(await talk.next())["type"] for _ in range(6)])
                assert kinds == ["bar", *["report"] * 4, "trade"]
            os.kill(pids(small)["bridges"], signal.SIGTERM)
            assert await talk.close_code() == 1001

    asyncio.run(outlive())
