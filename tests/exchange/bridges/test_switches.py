"""Every test switch on every interface. NATS has the same in its own folder, with its server."""

import asyncio
import contextlib
import time

import aiohttp
import pytest

from exchange import BadInput, Reason, Rejected, Venue
from tests.exchange.bridges.fix.trader import Trader, new_account
from tests.exchange.bridges.web.support import order, request, talking, websocket
from tests.support import PATIENCE, wait_for

BUY = "54=1|40=2|38=1|44=1"
DELAY_S = 0.1


@pytest.fixture
def fix(venue):
    with contextlib.closing(Trader(venue).log_on()) as trader:
        yield trader


def check_latency_and_refusal(venue, account, is_taken):
    venue.refuse_next(account, 2)
    assert [is_taken() for _ in range(3)] == [False, False, True]
    venue.add_latency(account, DELAY_S)
    began = time.monotonic()
    assert is_taken()
    assert time.monotonic() - began >= DELAY_S


def is_taken_from(client):
    try:
        return client.submit("AAPL", "buy", 1, 1).status == "open"
    except Rejected as refusal:
        assert refusal.reason == Reason.INJECTED
        return False


def test_a_client(venue):
    with venue.client("alice", cancel_on_disconnect=True) as alice:
        check_latency_and_refusal(venue, "alice", lambda: is_taken_from(alice))
        venue.add_latency("alice", 0)
        venue.disconnect("alice")
        wait_for(lambda: not alice.open_orders())


def test_http_whose_next_request_logs_in_again(venue):
    def is_taken():
        return request(venue, "POST", "/v1/orders", order(), "alice").status == 201

    check_latency_and_refusal(venue, "alice", is_taken)
    venue.disconnect("alice")
    assert is_taken()


@talking
async def test_a_websocket(venue, talk):
    await talk.ask("login", account="alice", missed_reports=False)
    async with websocket(venue) as other:
        await other.ask("login", account="bob", missed_reports=False)
        venue.refuse_next("alice")
        request(venue, "POST", "/v1/orders", order(), "alice")
        assert (await talk.next())["report"]["reason"] == "injected"
        venue.add_latency("alice", DELAY_S)
        began = time.monotonic()
        placing = asyncio.to_thread(request, venue, "POST", "/v1/orders", order(), "alice")
        placed = asyncio.create_task(placing)
        assert (await talk.next())["report"]["type"] == "accepted"
        assert time.monotonic() - began >= DELAY_S
        await placed
        venue.disconnect("alice")
        ending = await talk.socket.receive(PATIENCE)
        assert ending.type in (aiohttp.WSMsgType.CLOSED, aiohttp.WSMsgType.ERROR)
        assert (await other.ask("unsubscribe"))["type"] == "unsubscribed"


def test_fix(venue, fix):
    def is_taken():
        fix.send("D", f"11={fix.next_out}|55=AAPL|{BUY}")
        return fix.expect("35=8")[150] == "0"

    check_latency_and_refusal(venue, fix.account, is_taken)
    venue.add_latency(fix.account, 0)
    second = Trader(venue, fix.account).log_on("8013=Y", route="50=second|")
    with contextlib.closing(second), contextlib.closing(Trader(venue).log_on()) as other:
        venue.disconnect(fix.account)
        assert fix.read() is second.read() is None
        other.expect_nothing_more()
    wait_for(lambda: not request(venue, "GET", "/v1/depth/AAPL").body["bids"])
    assert [each[150] for each in fix.recover(venue)] == ["4", "4"]


def test_skipped_and_garbled_messages_can_be_asked_for_again(venue, fix):
    venue.skip_next(fix.account, 2)
    venue.garble_next(fix.account)
    for name in "abc":
        fix.send("D", f"11={name}|55=AAPL|{BUY}")
    garbled = fix.socket.recv(4096)
    assert b"\x0134=4\x01" in garbled
    assert int(garbled[-4:-1]) != sum(garbled[:-7]) % 256
    venue.skip_next(fix.account)
    fix.send("2", "7=2|16=0")
    for name in "abc":
        fix.expect(f"150=0|11={name}|43=Y")
    venue.skip_next(fix.account, 0)
    fix.expect_nothing_more()


def test_each_session_loses_its_own_but_never_a_logon(venue):
    account = new_account()
    venue.skip_next(account)
    for name in "ab":
        with contextlib.closing(Trader(venue, account).log_on(route=f"50={name}|")) as fix:
            fix.send("1", "112=lost")
            fix.send("1", "112=heard")
            fix.read().check("34=3|112=heard")


def test_a_reset_ends_them_before_it_cancels(venue, fix):
    fix.order("a", BUY)
    venue.skip_next(fix.account, 9)
    venue.garble_next(fix.account, 9)
    venue.reset()
    fix.expect("150=4|11=a")


@pytest.mark.slow
def test_they_are_for_admins_and_accounts_that_exist():
    accounts = [{"name": "alice", "token": "a"}, {"name": "root", "token": "r", "admin": True}]
    with Venue("AAPL", accounts=accounts) as venue:
        with contextlib.closing(Trader(venue, "alice").log_on("554=a")) as fix:
            for method, path, more in [
                ("PUT", "switches", {"skip": 1}),
                ("POST", "disconnect", {}),
            ]:
                body = {"account": "alice", **more}
                answer = request(venue, method, f"/v1/{path}", body, "alice", "a")
                assert answer.refusal == (403, "not_admin")
            fix.expect_nothing_more()
        for switch in (venue.skip_next, venue.garble_next, venue.disconnect):
            with pytest.raises(Rejected, match="no account 'eve'"):
                switch("eve")
        with pytest.raises(BadInput, match="count must be"):
            venue.skip_next("alice", -1)
