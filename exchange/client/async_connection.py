"""Drives a session from an asyncio task, and reconnects when the socket breaks."""

import asyncio
import contextlib
import time
from collections.abc import Callable

from exchange.client.connection import RETRY_S, SessionLike
from exchange.client.connector import Connector
from exchange.client.feed_session import FeedSession
from exchange_protocol.errors import ExchangeError, Rejected, VenueUnavailable


class AsyncConnection:
    """It reads whenever `wants_data`, and never stops trying to reconnect until it is closed."""

    def __init__(
        self,
        session: SessionLike,
        connector: Connector,
        timeout_s: float,
        wants_data: Callable[[], bool] = lambda: True,
        on_failure: Callable[[Exception], None] = lambda error: None,
    ) -> None:
        self.closed = False
        self.refusal: str | None = None  # why it has not been let back in
        self._session = session
        self._connector = connector
        self._timeout_s = timeout_s
        self._wants_data = wants_data
        self._on_failure = on_failure
        self._writer: asyncio.StreamWriter | None = None
        self._task: asyncio.Task[None] | None = None
        self._news = asyncio.Event()
        self._demand = asyncio.Event()
        self._broken_at: float | None = None
        self._failure: Exception | None = None

    async def open(self) -> None:
        if self._task and not self.closed:
            return
        self.closed = False
        self._task = self._failure = self._broken_at = None
        try:
            self._task = asyncio.create_task(self._keep_reading(await self._connect()))
            if not await self.until(lambda: self._session.logged_in, self._timeout_s):
                raise TimeoutError
        except BaseException as error:
            await self.close()
            raise self._connector.failure(error) if isinstance(error, OSError) else error from None

    async def close(self) -> None:
        self.closed = True
        self._drop()
        self._news.set()
        if self._task:
            self._task.cancel()
            await asyncio.wait([self._task])

    async def __aenter__(self) -> None:
        await self.open()

    async def __aexit__(self, *_: object) -> None:
        await self.close()

    def require_open(self) -> None:
        if self.closed or not self._task:
            raise ExchangeError("not connected: use `async with`, or await connect()")
        if self._failure:
            raise self._failure

    def flush(self) -> None:
        if self._writer and self._session.outgoing and not self._writer.is_closing():
            self._writer.write(bytes(self._session.outgoing))
            self._session.outgoing.clear()

    async def until(self, is_done: Callable[[], object], timeout: float | None) -> bool:
        """False if the time ran out. Raises VenueUnavailable if the venue is gone."""
        began = time.monotonic()
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(timeout):
                while not is_done():
                    self.require_open()
                    if (
                        self._broken_at
                        and time.monotonic() - max(began, self._broken_at) > self._timeout_s
                    ):
                        lost = f"lost the venue at {self._connector.address}"
                        raise VenueUnavailable(
                            self.refusal or self._session.shutdown_notice or lost
                        )
                    self._demand.set()
                    self._news.clear()
                    await self._news.wait()
        return bool(is_done())

    async def _connect(self) -> asyncio.StreamReader:
        connection = await asyncio.to_thread(self._connector, self._timeout_s)
        reader, self._writer = await asyncio.open_connection(sock=connection, limit=2**18)
        self._session.connect()
        self.flush()
        return reader

    def _drop(self) -> None:
        if self._writer:
            self._writer.transport.abort()
            self._writer = None
            self._session.disconnect()

    async def _keep_reading(self, reader: asyncio.StreamReader | None) -> None:
        while True:
            try:
                await self._read(reader or await self._connect())
            except Exception as error:
                # Until the first login any refusal is final. After it, only a listener's own error.
                is_passing = isinstance(error, OSError | Rejected) and self._broken_at is not None
                if not is_passing:
                    self._failure = error
                    self._on_failure(error)
                    return
                is_refused = isinstance(error, Rejected)
                self.refusal = f"the venue refused to reconnect: {error}" if is_refused else None
            finally:
                self._drop()
                self._news.set()
            await asyncio.sleep(RETRY_S if self._broken_at else 0)
            reader, self._broken_at = None, self._broken_at or time.monotonic()

    async def _read(self, reader: asyncio.StreamReader) -> None:
        while True:
            try:
                data = await reader.read(2**18)
            except OSError:
                return
            if not data:
                return
            self._session.receive(data)
            self.flush()
            self._news.set()
            if self._session.logged_in:
                self._broken_at = self.refusal = None
            while not self._wants_data():
                self._demand.clear()
                await self._demand.wait()


def feed_connection(
    session: FeedSession, address: str | None, reconnect: float = 10.0
) -> AsyncConnection:
    """It reads only as fast as the session's events are taken."""

    def wants_data() -> bool:
        return not (session.events and session.logged_in)

    return AsyncConnection(session, Connector(address, True), max(reconnect, 1.0), wants_data)
