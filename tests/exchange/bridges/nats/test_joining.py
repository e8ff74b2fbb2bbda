"""Claims, addresses, tokens and the documented permissions."""

import asyncio
import json
import re
import shutil
import sys

import nats
import pytest

from exchange import BadInput, Client, Feed, Reason, Rejected, Venue, VenueUnavailable
from exchange.bridges.nats import claims
from exchange.bridges.nats.streams import ensure_stream
from exchange.client.nats.address import Address
from exchange.client.nats.bus import Bus
from exchange.client.nats.subjects import subject
from exchange.client.tasks import race
from tests.exchange.bridges.nats.support import PREFIX, STREAM, NatsServer, Plain, free_port, take
from tests.support import PATIENCE, ROOT, complaint, wait_for


async def show_life(message):
    await message.respond(b"")


@pytest.mark.slow
def test_a_symbol_claimed_twice_is_refused_at_start(market):
    line = complaint("up", "--symbols", "AMD,MSFT", "--port", 0, "--nats", market.url)
    assert "already owns MSFT" in line
    with Client(market.url, None) as client:
        assert "AMD" not in client.instruments


def test_one_of_several_claims_wins_and_expires_with_its_owner(server, monkeypatch):
    monkeypatch.setattr(claims, "EXPIRY_S", 0.2)
    monkeypatch.setattr(claims, "CHECK_S", 0.05)

    async def claim(name, symbol):
        bus = Bus(Address(server.url))
        await bus.connect(30)

        await bus.client.subscribe(subject("venue", name), cb=show_life)
        own = claims.Claim(bus, name, claims.Listing(1, 10, [(symbol, "0.01", 0, 1, 0)]))
        try:
            await own.take()
        except BadInput:
            await bus.close()
            return None
        return bus, own

    async def scenario():
        bus, survivor = await claim("survivor", "AMD")
        ((winner, _),) = filter(None, await asyncio.gather(*(claim(n, "IBM") for n in "abcd")))
        await winner.close()

        async def struck_out():
            while list((await claims.read_market(bus))[0]) != ["survivor"]:
                await asyncio.sleep(0.01)

        await asyncio.wait_for(race(survivor.watch(), struck_out()), 60)
        assert list((await claims.read_market(bus))[0]) == ["survivor"]
        await bus.close()

    asyncio.run(scenario())


@pytest.mark.slow
def test_no_server_at_first_start():
    port = free_port()
    line = complaint("up", "--symbols", "A", "--port", 0, "--nats", f"nats://u:pw@127.0.0.1:{port}")
    assert f"cannot use NATS at nats://127.0.0.1:{port} (nothing listens" in line


@pytest.mark.slow
def test_only_a_loopback_server_is_joined_without_tokens(server):
    unfamiliar = server.url.replace("127.0.0.1", "127.1")  # the same server, by another spelling
    for address in (unfamiliar, f"{server.url},{unfamiliar}"):
        with pytest.raises(VenueUnavailable, match="with tokens"):
            Venue("IBM", nats=address)


@pytest.mark.slow
def test_limits_too_small_for_a_message_are_refused_at_start(server, tmp_path_factory):
    with NatsServer(tmp_path_factory.mktemp("small"), "max_payload: 64KB") as small:
        line = complaint("up", "--symbols", "A", "--port", 0, "--nats", small.url)
    assert "max_payload of 65,536 bytes: raise it to 1MB" in line

    async def scenario():
        bus = Bus(Address(server.url))
        await bus.connect(30)
        await bus.streams.add_stream(name=STREAM, max_msg_size=4096)
        with pytest.raises(BadInput, match="max_msg_size of 4,096 bytes"):
            await ensure_stream(bus)
        await bus.close()

    asyncio.run(scenario())


def test_a_copy_that_joined_unheard_is_found(server, monkeypatch):
    monkeypatch.setattr(claims, "CHECK_S", 0.01)

    async def scenario():
        own, copy = Bus(Address(server.url)), Bus(Address(server.url))
        for bus in (own, copy):
            await bus.connect(30)
        await own.client.subscribe(subject("venue", "a"), cb=show_life)
        claim = claims.Claim(own, "a", claims.Listing(1, 10, [("IBM", "0.01", 0, 1, 0)]))
        await claim.take()
        watching = asyncio.create_task(claim.watch())
        listener = await copy.client.subscribe(subject("venue", "a"))
        for _ in range(2):
            await listener.next_msg(PATIENCE)
        assert not watching.done()  # neither a listener nor the venue itself is a copy
        await copy.client.subscribe(subject("venue", "a"), cb=show_life)
        await asyncio.wait_for(watching, PATIENCE)
        for bus in (own, copy):
            await bus.close()

    asyncio.run(scenario())


def test_what_a_client_is_told(server, tmp_path_factory, monkeypatch):
    with pytest.raises(VenueUnavailable, match="no venue has joined"):
        Client(server.url)
    with (
        NatsServer(tmp_path_factory.mktemp("bare"), jetstream=False) as bare,
        pytest.raises(VenueUnavailable, match="no JetStream"),
    ):
        Feed(bare.url)
    for address in ("nats://", "nats://127.0.0.1:x", "nats://127.0.0.1/market"):
        with pytest.raises(BadInput, match="nats://HOST:PORT"):
            Client(address)
    monkeypatch.setitem(sys.modules, "nats", None)
    with pytest.raises(BadInput, match=r"exchange\[nats\]"):
        Client(server.url)


@pytest.mark.slow
def test_tokens_and_the_documented_permissions(tmp_path):
    (config,) = re.findall(r"```conf\n(.*?)```", (ROOT / "docs/nats.md").read_text(), re.DOTALL)
    accounts = [{"name": name, "token": f"{name}'s"} for name in ("alice", "bob")]
    order = {"action": "submit", "id": "1", "side": "sell", "quantity": 1, "account": "alice"}
    with NatsServer(tmp_path, config) as server:

        def url(user):
            return server.url.replace("//", f"//{user}:change-me@")

        with pytest.raises(VenueUnavailable, match="Authorization"):
            Client(server.url)
        with (
            Venue("IBM", nats=url("venue"), accounts=accounts, idle="sleep"),
            Plain(url("alice"), inbox_prefix="_INBOX.alice") as alice,
            Plain(url("bob"), inbox_prefix="_INBOX.bob") as bob,
            Client(url("bob"), "bob", token="bob's") as client,
            Feed(url("bob"), "IBM", "trades") as feed,
        ):
            private = [f"{PREFIX}.{rest}" for rest in ("reports.alice", "reports.*", "orders.IBM")]
            private += [f"{PREFIX}.tunnel.>", "_INBOX.alice.>", "_INBOX.>", ">"]
            overheard = [bob.listen(name, bytes) for name in private]
            own = alice.listen(f"{PREFIX}.reports.alice")
            bob.run(bob.nats.publish(f"{PREFIX}.reports.alice", b"{}"))
            wait_for(lambda: len(bob.errors) == len(private) + 1)
            assert all("permissions violation" in error for error in bob.errors)

            client.submit("IBM", "buy", 5, "10")
            assert alice.request("IBM", **order, token="alice's")["reports"][-1]["type"] == "fill"
            for token in (None, "bob's"):
                assert bob.request("IBM", **order, token=token)["error"] == "bad_login"
            with pytest.raises(Rejected) as refusal:
                Client(url("bob"), "alice", token="bob's")
            assert refusal.value.reason == Reason.BAD_LOGIN
            assert take(feed, 1)[0].quantity == 1
            wait_for(lambda: bob.stored_trades("IBM"))
            wait_for(lambda: own)
            assert own[0]["reports"][0]["type"] == "accepted"
            assert not any(overheard)


def test_a_venue_answers_only_to_inboxes(plain):
    heard = plain.listen("elsewhere", bytes)
    ask = b'{"action": "depth"}'
    plain.run(plain.nats.publish(f"{PREFIX}.orders.AAPL", ask, reply="elsewhere"))
    assert "depth" in plain.send("AAPL", ask)
    plain.run(plain.nats.flush())
    assert not heard
    with pytest.raises(nats.errors.NoRespondersError):
        plain.send("NOBODY", ask)


def test_the_stored_state_of_format_1_keeps_the_venue_and_its_accounts(server, tmp_path):
    folder = shutil.copytree(ROOT / "tests/stored/format-1", tmp_path / "data")
    state = shutil.copy(ROOT / "tests/stored/nats-1/nats.json", folder / "nats.json")
    stored = json.loads(state.read_text())
    with Plain(server.url) as plain:
        pages = plain.listen(f"{PREFIX}.reports.alice")
        with Venue("AAPL,MSFT", data_dir=folder, nats=server.url) as venue:
            venue.set_book("AAPL", bids=[(1, 1)], account="alice")
            assert wait_for(lambda: pages)[0]["venue"] == stored["venue"]
