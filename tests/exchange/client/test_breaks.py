"""The clients around breaks, interruptions and closing."""

import asyncio
import contextlib
import math
import socket

import pytest

from exchange import (
    AsyncClient,
    AsyncFeed,
    BadInput,
    Client,
    Feed,
    Reason,
    Rejected,
    Venue,
    VenueUnavailable,
)
from exchange_protocol.codes import NoticeKind
from exchange_protocol.frames import Notice, error_notice
from tests.support import PATIENCE, orders, wait_for


@pytest.mark.slow
def test_clients_that_gave_up_on_a_venue_use_it_once_it_is_back(tmp_path):
    async def main():
        with Venue("AAPL", data_dir=tmp_path) as venue:
            client = venue.client(timeout=0.3)
            feed = Feed(venue.address, reconnect=1)
            assert next(feed).bids == []
        late = AsyncClient(venue.address)
        for attempt in (lambda: client.depth("AAPL"), late.connect):
            with pytest.raises(VenueUnavailable):
                await attempt()
        assert feed.poll(0.1) is None
        port = int(venue.address.split(":")[1])
        with Venue("AAPL", data_dir=tmp_path, port=port, feed_port=0, http_port=0, fix_port=0):
            with client, feed:
                client.timeout = PATIENCE
                assert client.submit("AAPL", "buy", 1, 1).status == "open"
                assert feed.poll(PATIENCE).bids == [(1, 1, 1)]
            async with late:
                assert (await late.depth("AAPL")).bids == [(1, 1, 1)]

    asyncio.run(main())


@pytest.mark.parametrize("method", ["send", "recv_into"])
def test_ctrl_c_just_after_a_socket_call_repeats_and_loses_nothing(venue, monkeypatch, method):
    def interrupted(connection, data):
        getattr(super(socket.socket, connection), method)(data)
        monkeypatch.undo()
        raise KeyboardInterrupt

    venue.set_book("AAPL", asks=[(1, 100)])
    with venue.client("alice") as alice, venue.client("bob") as bob:
        monkeypatch.setattr(socket.socket, method, interrupted)
        with pytest.raises(KeyboardInterrupt):
            alice.submit("AAPL", "buy", 7)
        wait_for(lambda: bob.depth("AAPL").asks != [(1, 100, 1)])
        assert alice.positions()["AAPL"].quantity == 7
        assert [each.type for each in alice.reports(0)] == ["accepted", "fill"]


def test_a_listeners_error_ends_the_async_calls_under_way(venue):
    def listener(report):
        raise LookupError("the listener's own")

    async def main():
        async with AsyncClient(venue.address, on_report=listener, timeout=3) as client:
            calls = client.submit("AAPL", "buy", 1, 1), client.depth("AAPL")
            return (await asyncio.gather(*calls, return_exceptions=True))[1]

    assert "the listener's own" in str(asyncio.run(main()))


def test_closing_ends_an_async_iteration_under_way(venue):
    async def drain(source):
        return [each async for each in source]

    async def main():
        async with (
            AsyncClient(venue.address) as client,
            AsyncFeed(venue.address, None, "trades") as feed,
        ):
            readers = asyncio.gather(drain(client.reports()), drain(feed))
            await client.sync()
        return await readers

    assert asyncio.run(main()) == [[], []]


def test_patience_may_be_endless_but_not_nothing(venue):
    with (
        Client(venue.address, timeout=math.inf) as client,
        Feed(venue.address, reconnect=math.inf) as feed,
    ):
        assert client.depth("AAPL").bids == next(feed).bids == []
    for kind in (Client, AsyncClient):
        for timeout in (0, -1, None, math.nan):
            with pytest.raises(BadInput, match="timeout"):
                kind(venue.address, timeout=timeout)


def test_a_listener_that_raises_during_a_batch_still_gets_every_report(venue):
    heard = []

    def listener(report):
        heard.append(report.client_order_id)
        if len(heard) == 3:
            raise LookupError

    with venue.client(on_report=listener) as client:
        with pytest.raises(LookupError):
            client.process(orders(10, price=1))
        client.sync()
    assert heard == list(range(1, 11))


def test_an_async_client_says_why_it_may_not_come_back():
    replies = [Notice(NoticeKind.WELCOME, shards=1).encode()]

    async def greet(reader, writer):
        with contextlib.closing(writer), contextlib.suppress(asyncio.IncompleteReadError):
            await reader.readexactly(128)
            writer.write(
                replies.pop() if replies else error_notice(Rejected(Reason.BAD_LOGIN, "who?"))
            )

    async def main():
        async with await asyncio.start_server(greet, "127.0.0.1", 0) as server:
            address = f"127.0.0.1:{server.sockets[0].getsockname()[1]}"
            async with AsyncClient(address, timeout=0.5) as client:
                for attempt in (client.sync, lambda: anext(client.reports())):
                    with pytest.raises(VenueUnavailable, match="refused to reconnect: who"):
                        await attempt()

    asyncio.run(main())
