"""A client's side of a market: a socket, served by a thread, that behaves as one venue's port."""

import asyncio
import contextlib
import socket
import threading
import time
from concurrent.futures import Future
from typing import Any

from exchange.client.nats.address import Address
from exchange.client.nats.bus import ELECTION_S, FAILURES, Bus, LeaderlessError, outlast_election
from exchange.client.nats.feed_router import FeedRouter
from exchange.client.nats.market import answers, read_market
from exchange.client.nats.order_router import OrderRouter
from exchange.client.nats.router import Router, Upstream
from exchange.client.nats.subjects import subject
from exchange.client.nats.tunnel import PIECE, Tunnel, open_tunnel
from exchange_protocol.codes import Reason
from exchange_protocol.errors import BadInput, Rejected, VenueUnavailable

RETRY_S = 0.1
REJOIN_S = 0.75  # a new client may reach a restarted server before its venues do


class MarketConnector:
    """The socket closes when NATS is lost. The next one goes on from where it stood."""

    def __init__(self, url: str, for_feed: bool) -> None:
        self._address = Address(url)
        self._is_lost = False
        self._for_feed = for_feed
        self._router: Router[Any] | None = None
        self._thread: threading.Thread | None = None

    def __str__(self) -> str:
        return f"{self._address}{', as NATS cannot be reached' * self._is_lost}"

    def __call__(self, timeout: float) -> socket.socket:
        if self._thread:
            self._thread.join(timeout)
            if self._thread.is_alive():
                raise VenueUnavailable(f"the last connection to {self._address} is still closing")
        ours, theirs = socket.socketpair()
        joined: Future[None] = Future()
        self._thread = threading.Thread(
            target=lambda: asyncio.run(self._serve(ours, timeout, joined)),
            name="exchange-nats",
            daemon=True,
        )
        self._thread.start()
        try:
            joined.result()
        except BaseException:
            theirs.close()
            raise
        return theirs

    async def _serve(self, ours: socket.socket, timeout: float, joined: "Future[None]") -> None:
        with ours:
            try:
                bus = await outlast_election(lambda: self._join(timeout), timeout)
            except Exception as error:
                return joined.set_exception(error)
            assert self._router
            joined.set_result(None)
            try:
                with contextlib.suppress(*FAILURES):
                    await _Connection(bus, self._router, self._for_feed).run(ours, timeout)
            finally:
                await bus.close()

    async def _join(self, timeout: float) -> Bus:
        bus, self._is_lost = Bus(self._address), True
        try:
            await bus.connect(timeout)
            self._is_lost = False
            await bus.run(self._find_venues(bus))
        except Exception as error:
            await bus.close()
            raise bus.failure(error) if isinstance(error, FAILURES) else error from None
        return bus

    async def _find_venues(self, bus: Bus) -> None:
        router = self._router
        if router is None or router.is_stale:
            market, _ = await read_market(bus)
            if not market:
                mend = "start one with `exchange up --nats`"
                raise VenueUnavailable(f"no venue has joined {self._address}: {mend}")
            kind = FeedRouter if self._for_feed else OrderRouter
            self._router = kind(list(market.values()))
        elif self._for_feed and (
            wanted := [upstream for upstream in router.upstreams if upstream.is_wanted]
        ):
            asking = (
                answers(bus, subject("connect", upstream.listing.symbols[0])) for upstream in wanted
            )
            if not any(await asyncio.gather(*asking)):
                raise VenueUnavailable(str(wanted[0].error()))


class _Connection:
    """Moves bytes between the client's socket, the router and the tunnels."""

    def __init__(self, bus: Bus, router: Router[Any], for_feed: bool) -> None:
        self._bus = bus
        self._router = router
        self._for_feed = for_feed
        self._tunnels: dict[Upstream, Tunnel] = {}
        self._wanted = {upstream: asyncio.Event() for upstream in router.upstreams}
        self._ended = asyncio.Event()

    async def run(self, ours: socket.socket, timeout: float) -> None:
        reader, self._writer = await asyncio.open_connection(sock=ours, limit=PIECE)
        self._router.begin()
        for upstream in self._router.upstreams:
            upstream.excuse(min(REJOIN_S, timeout / 4))
        try:
            upstreams = map(self._keep_upstream, self._router.upstreams)
            await self._bus.run(self._ended.wait(), self._read_client(reader), *upstreams)
        except FAILURES:
            if not self._for_feed:  # which would take this for a clean end
                why = f"lost NATS at {self._bus.server}"
                self._router.end(Rejected(Reason.SHUTDOWN, why))
                self._flush()
        finally:
            self._writer.close()
            await self._writer.wait_closed()

    def _flush(self) -> None:
        router = self._router
        router.review()
        if router.outgoing and not (self._ended.is_set() or self._writer.is_closing()):
            self._writer.write(bytes(router.outgoing))
        router.outgoing.clear()
        if router.has_ended or router.is_stale:
            self._ended.set()
        for upstream, wanted in self._wanted.items():
            if upstream.is_wanted:
                wanted.set()
            if upstream.outgoing:
                self._tunnels[upstream].send(upstream.outgoing)
                upstream.outgoing.clear()

    async def _read_client(self, reader: asyncio.StreamReader) -> None:
        while (data := await reader.read(4 * PIECE)) and not self._ended.is_set():
            self._router.receive(data)
            self._flush()

    async def _keep_upstream(self, upstream: Upstream) -> None:
        await self._wanted[upstream].wait()
        leaderless_from = None
        while True:
            if tunnel := await open_tunnel(self._bus, upstream.listing.symbols[0], self._for_feed):
                await self._converse(upstream, tunnel)
                leaderless_from = None
            if upstream.is_overdue:
                try:
                    with contextlib.suppress(BadInput):
                        await read_market(self._bus)  # the venue is blamed only if NATS is well
                    upstream.declare_down()
                except LeaderlessError:
                    leaderless_from = leaderless_from or time.monotonic()
                    if time.monotonic() - leaderless_from > ELECTION_S:
                        raise  # this server may be the one that is cut off
                    upstream.excuse()
            self._flush()
            await asyncio.sleep(RETRY_S)

    async def _converse(self, upstream: Upstream, tunnel: Tunnel) -> None:
        self._tunnels[upstream] = tunnel
        try:
            upstream.connect()
            self._flush()
            while data := await tunnel.read():
                upstream.receive(data)
                self._flush()
                await self._writer.drain()
        finally:
            if tunnel.venue_stopped:
                upstream.final_notice = Rejected(Reason.SHUTDOWN, "the venue has stopped")
            upstream.disconnect(tunnel.may_have_arrived)
            await tunnel.close()
