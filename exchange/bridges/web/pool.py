"""Connections to the gateway, lent to requests. The gateway alone decides who may log in."""

import asyncio
import contextlib
from collections.abc import AsyncIterator

from exchange.client.relay import Relay, RelayClient
from exchange_protocol.codes import Reason
from exchange_protocol.errors import Rejected

IDLE_S = 2.0  # short, as an open connection takes a place and is sent its account's reports
DRAIN_S = 5.0  # for requests that are under way at a reset
MOST_LOGINS = 256

# A connection waits as a whole for a stuck shard, so each has a lane: one shard, or one of these.
EVERY_SHARD, GATEWAY = -1, -2

# Account, token, lane and era. With the token, so that a wrong one never finds a good login.
Key = tuple[str | None, str | None, int, int]


class _Login:
    def __init__(self, client: RelayClient) -> None:
        self.opening = asyncio.create_task(client.connect())
        self.client = client
        self.users = 0
        self.expiry: asyncio.TimerHandle | None = None

    async def close(self) -> None:
        self.opening.cancel()
        await asyncio.gather(self.opening, return_exceptions=True)
        await self.client.close()


class Pool:
    def __init__(self, address: str, most: int) -> None:
        self._address = address
        self._most = most
        self._era = 1  # of funded logins, which a reset outdates; the others' is 0
        self._reset = asyncio.Lock()
        self._logins: dict[Key, _Login] = {}  # the least recently used first
        self._closing: set[asyncio.Task[None]] = set()

    @contextlib.asynccontextmanager
    async def client(
        self,
        account: str | None = None,
        token: str | None = None,
        lane: int = EVERY_SHARD,
        lingers: bool = True,
        fund: bool = False,
    ) -> AsyncIterator[RelayClient]:
        """With no account it can ask only for what is public. It `lingers` for later requests.

        With `fund`, an account that is new and has no `cash` of its own gets the venue's default.
        """
        if fund:
            async with self._reset:
                pass
        key = account, token, lane, self._era * fund
        login = self._logins.pop(key) if key in self._logins else self._log_in(key)
        self._logins[key] = login
        login.users += 1
        if login.expiry:
            login.expiry.cancel()
        try:
            yield await asyncio.shield(login.opening)
        finally:
            login.users -= 1
            if self._logins.get(key) is login and not login.users:
                if not lingers or (login.opening.done() and login.opening.exception()):
                    await self._release(key)
                else:
                    login.expiry = asyncio.get_running_loop().call_later(IDLE_S, self._release, key)

    @contextlib.asynccontextmanager
    async def resetting(self) -> AsyncIterator[None]:
        """A reset ends the cash that logins were given. An order must not come before the next."""
        async with self._reset:
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(DRAIN_S):
                    while any(each.users for key, each in self._logins.items() if key[3]):
                        await asyncio.sleep(0.001)
            try:
                yield
            finally:
                self._era += 1

    async def close(self) -> None:
        for key in list(self._logins):
            self._release(key)
        await asyncio.gather(*self._closing)

    def _log_in(self, key: Key) -> _Login:
        client = RelayClient(self._address, Relay(*key[:2], missed_reports=False, fund=key[3] > 0))
        if len(self._logins) >= self._most:
            idle = next((key for key, each in self._logins.items() if not each.users), None)
            if idle is None:
                message = f"HTTP has its {self._most} logins with requests under way: try again"
                raise Rejected(Reason.TOO_MANY_CONNECTIONS, message)
            self._release(idle)
        return _Login(client)

    def _release(self, key: Key) -> asyncio.Task[None]:
        login = self._logins.pop(key)
        if login.expiry:
            login.expiry.cancel()
        closing = asyncio.create_task(login.close())
        self._closing.add(closing)
        closing.add_done_callback(self._closing.discard)
        return closing
