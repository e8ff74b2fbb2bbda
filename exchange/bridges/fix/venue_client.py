"""A session's own connection to the venue: an ordinary client, and a queue of what it has heard."""

import asyncio
import functools
from collections import deque
from collections.abc import Awaitable, Callable
from typing import Any, TypeAlias, TypeVar

from exchange.bridges.fix.messages import NotServed
from exchange.bridges.fix.store import SessionStore
from exchange.bridges.fix.tags import BusinessFault
from exchange.client.asynchronous import AsyncClient
from exchange.client.relay import Relay, RelayClient, Run
from exchange.client.results import Report
from exchange_protocol.errors import ExchangeError, Rejected
from exchange_protocol.prices import Instrument

Result = TypeVar("Result")
Step: TypeAlias = Callable[[], None]

MAX_IN_FLIGHT = 256
MAX_UNREAD = 262_144
TIMEOUT_S = 30.0
SESSION_ID = 0xF1C5_0044


class VenueClient:
    """Reports and the outcomes of calls are taken one `step` at a time, in the order they came."""

    def __init__(self, store: SessionStore, wake: Callable[[], None]) -> None:
        self.on_report: Callable[[Report], None] = lambda report: None
        self.in_flight = 0  # calls whose outcome has not been taken
        self.failure: str | None = None
        self._state = store.state
        self._id = SESSION_ID + 2 * store.number  # odd ones are other clients'
        self._wake = wake
        self._client: AsyncClient | None = None
        self._unsent: list[tuple[Callable[[AsyncClient], Awaitable[Any]], Any]] = []
        self._tasks: set[asyncio.Task[None]] = set()
        self._unread: deque[Run | tuple[tuple[int, int], Step]] = deque()
        self._unread_reports = 0

    async def open(self, venue: str, account: str, token: str, cancel_on_disconnect: bool) -> None:
        relay = Relay(
            account,
            token,
            self._hear,
            self._id,
            cancel_on_disconnect=cancel_on_disconnect,
            missed_reports=False,  # a first session starts from now, and later ones resume
            resume=self._state.checkpoint,
        )
        self._client = RelayClient(venue, relay, TIMEOUT_S)
        await self._client.connect()

    async def close(self, patience_s: float) -> None:
        """Let the commands under way arrive. Their reports wait at the venue for the next Logon."""
        try:
            if self._tasks:
                await asyncio.wait(self._tasks, timeout=patience_s)
        finally:
            if self._client:
                await self._client.close()

    def call(
        self,
        start: Callable[[AsyncClient], Awaitable[Result]],
        then: Callable[[Result | Rejected], None],
    ) -> None:
        """Make a call at the next `flush`. If its outcome cannot be known, this client fails."""
        self.in_flight += 1
        self._unsent.append((start, then))

    def flush(self) -> None:
        for start, then in self._unsent:
            task = asyncio.create_task(self._run(start, then))
            self._tasks.add(task)
            task.add_done_callback(self._tasks.discard)
        self._unsent.clear()

    def later(self, step: Step) -> None:
        assert self._client
        if not self.failure:
            self._unread.append((self._client.checkpoint, step))
        self._wake()

    @property
    def instruments(self) -> dict[str, Instrument]:
        assert self._client
        return self._client.instruments

    def require_listed(self, symbol: str) -> None:
        if symbol not in self.instruments:
            raise NotServed(BusinessFault.UNKNOWN_SECURITY, f"the venue does not list {symbol!a}")

    @property
    def is_idle(self) -> bool:
        return not (self.in_flight or self._unread)

    def step(self) -> bool:
        """False if there was nothing to do."""
        if not self._unread:
            return False
        oldest = self._unread[0]
        if not isinstance(oldest, Run):
            self._unread.popleft()
            self._state.checkpoint, step = oldest
            step()
            return True
        report = oldest.take()
        self._unread_reports -= 1
        self._state.checkpoint = oldest.epoch, oldest.sequence
        if not len(oldest):
            self._unread.popleft()
        if report:
            self.on_report(report)
        return True

    def _hear(self, news: Run | Report) -> None:
        if not isinstance(news, Run):
            self.later(functools.partial(self.on_report, news))
            return
        if self._unread_reports + len(news) > MAX_UNREAD:
            self.failure = f"the session fell {MAX_UNREAD:,} reports behind"
        if not self.failure:
            self._unread.append(news)
            self._unread_reports += len(news)
        self._wake()

    async def _run(
        self, start: Callable[[AsyncClient], Awaitable[Any]], then: Callable[[Any], None]
    ) -> None:
        def finish() -> None:
            self.in_flight -= 1
            then(outcome)

        assert self._client
        try:
            outcome = await start(self._client)
        except Rejected as refusal:
            outcome = refusal
        except ExchangeError:
            self.failure = "the venue did not answer: log on again to learn where your orders stand"
        self.later(finish)
