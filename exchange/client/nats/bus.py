"""One connection to NATS. It never reconnects by itself, so nothing is sent late from a buffer."""

import asyncio
import contextlib
import ssl
import time
from collections.abc import Awaitable, Callable, Coroutine
from typing import Any, TypeVar

import nats.errors
from nats.aio.client import Client
from nats.js.errors import APIError, NoStreamResponseError, ServiceUnavailableError

from exchange.client.nats.address import Address, Server
from exchange.client.nats.subjects import INBOX, escape
from exchange.client.tasks import race, stop
from exchange_protocol.errors import VenueUnavailable

Result = TypeVar("Result")

ANSWER_S = 2.5
ELECTION_S = 20.0  # for a cluster to replace a leader, with time for a second ballot
PING_S = 0.5
SILENT_PINGS = 6  # fewer than a tunnel's silent beats, so that the server is suspected first
FAILURES = (nats.errors.Error, OSError)  # TimeoutError is an OSError
_NO_LEADER, _STREAM_OFFLINE = 10008, 10118  # JetStream's error codes
_UNKNOWN_ISSUER = {18, 19, 20, 21}  # OpenSSL's


class LeaderlessError(VenueUnavailable):
    """JetStream does not answer, as while a cluster elects a leader."""


class _Client(Client):
    """Mends two faults in how the library ends a connection."""

    async def _process_connect_init(self) -> None:
        """Unless it is told of TLS, asyncio logs a warning when the server hangs up."""
        await super()._process_connect_init()
        writer = getattr(self._transport, "_io_writer", None)
        if writer and writer.get_extra_info("sslcontext"):
            writer.transport.get_protocol().connection_made(writer.transport)

    async def _close(self, status: int, do_cbs: bool = True) -> None:
        """Sending the last bytes would hang on a stalled server, and raise on a dead one."""
        self._pending, self._pending_data_size = [], 0
        if writer := getattr(self._transport, "_io_writer", None):
            writer.transport.abort()
        await super()._close(status, do_cbs)


class Bus:
    def __init__(self, address: Address) -> None:
        self.address = address
        self.client = _Client()
        self.lost = asyncio.Event()
        self.venue_stops = False  # what its tunnels say as they close
        self._refusal: str | None = None
        self._watchdog: list[asyncio.Task[None]] = []

    async def connect(self, timeout: float) -> None:
        """To the first server that will have it. Raises VenueUnavailable if none will."""
        causes: dict[Server, str] = {}
        for server in self.address.in_turn():
            try:
                async with asyncio.timeout(timeout / len(self.address.servers)):
                    await self._connect_to(server)
            except FAILURES as error:
                causes[server] = _cause(error)
                if self.address.tls and isinstance(error, ConnectionResetError):
                    causes[server] = "it hung up: if it asks for client certificates, turn that off"
                await self.close()
                self.client, self.lost = _Client(), asyncio.Event()
            else:
                self.server = self.address.last_used = server
                self.streams = self.client.jetstream(timeout=ANSWER_S)
                self._watchdog = [asyncio.create_task(self._watch_server())]
                return
        failed = [f"{server} ({causes[server]})" for server in self.address.servers]
        if len(set(causes.values())) == 1:
            failed = [f"{self.address} ({causes[server]})"]
        raise VenueUnavailable(f"cannot use NATS at {' or '.join(failed)}")

    async def close(self) -> None:
        await stop(*self._watchdog)
        if self.client.is_connected and not self.lost.is_set():
            with contextlib.suppress(*FAILURES):
                await self.client.flush(1)
        # The library asserts that it got as far as connecting.
        with contextlib.suppress(*FAILURES, AssertionError):
            await self.client.close()

    async def run(self, *jobs: Coroutine[Any, Any, object]) -> None:
        """Run jobs until one ends. Raises if the connection does."""
        await race(self.lost.wait(), *jobs)
        if self.lost.is_set():
            raise nats.errors.ConnectionClosedError

    def failure(self, error: Exception) -> VenueUnavailable:
        """What to say of an error from the library, on a connection that was made."""
        if isinstance(error, VenueUnavailable):
            return error
        is_silent = isinstance(error, TimeoutError | NoStreamResponseError)
        is_between = isinstance(error, APIError) and error.err_code in (_NO_LEADER, _STREAM_OFFLINE)
        if (is_silent or is_between) and not self._refusal:
            cause = "JetStream does not answer: a cluster needs most of its servers up"
            return LeaderlessError(f"cannot use NATS at {self.server} ({cause})")
        cause = self._refusal or _cause(error)
        return VenueUnavailable(f"cannot use NATS at {self.server} ({cause})")

    async def _connect_to(self, server: Server) -> None:
        async def on_closed() -> None:
            self.lost.set()

        async def on_error(error: Exception) -> None:
            if "permissions violation" in str(error).lower():
                self._refusal = _cause(error)

        user, password = server.user, server.password
        await self.client.connect(
            str(server),
            allow_reconnect=False,
            max_reconnect_attempts=1,
            reconnect_time_wait=0,
            no_echo=True,  # so an answer on a venue's own subject is from a copy of it
            tls=self.address.tls,
            closed_cb=on_closed,
            error_cb=on_error,
            user=user if password else None,
            password=password,
            token=None if password else user,
            inbox_prefix=f"{INBOX}.{escape(user)}" if user and password else INBOX,
        )

    async def _watch_server(self) -> None:
        """Pings are counted, not timed, so that a pause of this process is not the server's."""
        silence = 0

        async def ping() -> None:
            nonlocal silence
            while True:
                with contextlib.suppress(*FAILURES):
                    await self.client.flush()
                    silence = 0
                await asyncio.sleep(PING_S)

        async def count() -> None:
            nonlocal silence
            while silence <= SILENT_PINGS:
                heard = self.client.stats["in_msgs"]  # on a slow link a pong waits behind these
                await asyncio.sleep(PING_S)
                silence = silence + 1 if heard == self.client.stats["in_msgs"] else 1

        await race(ping(), count())
        self.lost.set()


async def outlast_election(attempt: Callable[[], Awaitable[Result]], seconds: float) -> Result:
    deadline = time.monotonic() + seconds
    while True:
        try:
            return await attempt()
        except LeaderlessError:
            if time.monotonic() >= deadline:
                raise
        await asyncio.sleep(0.1)


def _cause(error: Exception) -> str:
    if isinstance(error, nats.errors.NoServersError):
        return "nothing listens there: start `nats-server -js`"
    if isinstance(error, ServiceUnavailableError):
        return error.description or "it has no JetStream: start it with -js"
    if isinstance(error, nats.errors.SecureConnWantedError):
        return "it does not offer TLS: give it a certificate, or use nats://"
    if isinstance(error, ssl.SSLCertVerificationError):
        mend = "; name its CA, as in tls://HOST:PORT?ca=FILE" * (
            error.verify_code in _UNKNOWN_ISSUER
        )
        return f"its certificate is not trusted: {error.verify_message.rstrip('.')}{mend}"
    if isinstance(error, ssl.SSLError):
        return f"TLS failed: {(error.reason or str(error)).lower().replace('_', ' ')}"
    return str(error).removeprefix("nats: ") or "no answer"
