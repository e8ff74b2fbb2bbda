"""One connection to NATS. It never reconnects by itself, so nothing is sent late from a buffer."""

import asyncio
import contextlib
from collections.abc import Coroutine
from typing import Any, NamedTuple
from urllib.parse import unquote, urlsplit

import nats.errors
from nats.aio.client import Client

from exchange.client.nats.subjects import INBOX, escape
from exchange.client.tasks import race
from exchange_protocol.errors import BadInput, VenueUnavailable
from exchange_protocol.names import join_address

ANSWER_S = 2.5
FAILURES = (nats.errors.Error, OSError)  # TimeoutError is an OSError


class Server(NamedTuple):
    host: str
    port: int
    user: str | None
    password: str | None

    def __str__(self) -> str:
        return f"nats://{join_address(self.host, self.port)}"

    @classmethod
    def parse(cls, url: str) -> "Server":
        with contextlib.suppress(ValueError):
            parts = urlsplit(url.strip())
            is_bare = parts.path in ("", "/") and not (parts.query or parts.fragment)
            if parts.scheme == "nats" and parts.hostname and is_bare:
                user, password = (
                    each and unquote(each) for each in (parts.username, parts.password)
                )
                return cls(parts.hostname, parts.port or 4222, user, password)
        raise BadInput("a NATS address is nats://HOST:PORT or nats://USER:PASSWORD@HOST:PORT")


class Bus:
    def __init__(self, server: Server) -> None:
        self.server = server
        self.client = Client()
        self.streams = self.client.jetstream(timeout=ANSWER_S)
        self.lost = asyncio.Event()
        self.venue_stops = False  # what its tunnels say as they close
        self._refusal: str | None = None

    async def connect(self, timeout: float) -> None:
        async def on_closed() -> None:
            self.lost.set()

        async def on_error(error: Exception) -> None:
            if "permissions violation" in str(error).lower():
                self._refusal = str(error)

        _, _, user, password = self.server
        async with asyncio.timeout(timeout):
            await self.client.connect(
                str(self.server),
                allow_reconnect=False,
                max_reconnect_attempts=1,
                reconnect_time_wait=0,
                ping_interval=2,
                max_outstanding_pings=3,
                closed_cb=on_closed,
                error_cb=on_error,
                user=user if password else None,
                password=password,
                token=None if password else user,
                inbox_prefix=f"{INBOX}.{escape(user)}" if user and password else INBOX,
            )

    async def close(self) -> None:
        # The library asserts that it got as far as connecting.
        with contextlib.suppress(*FAILURES, AssertionError):
            async with asyncio.timeout(1):
                await self.client.close()

    async def run(self, *jobs: Coroutine[Any, Any, object]) -> None:
        """Run jobs until one ends or the connection does."""
        await race(self.lost.wait(), *jobs)

    def failure(self, error: Exception) -> VenueUnavailable:
        cause = self._refusal or str(error) or "no answer"
        if isinstance(error, nats.errors.NoServersError):
            cause = "nothing listens there: start `nats-server -js`"
        elif "ServiceUnavailable" in cause:
            cause = "it has no JetStream: start it with -js"
        return VenueUnavailable(
            f"cannot use NATS at {self.server} ({cause.removeprefix('nats: ')})"
        )
