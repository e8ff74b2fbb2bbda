"""What Alpaca's routes and streams share: logins, the store, and the wait for the open."""

import asyncio
import base64
import contextlib
import hmac
from collections.abc import AsyncIterator, Mapping
from typing import NamedTuple

from exchange.bridges.alpaca.errors import unauthorized
from exchange.bridges.alpaca.holdings import Mornings
from exchange.bridges.alpaca.order_manager import OrderManager
from exchange.bridges.alpaca.orders import Orders
from exchange.bridges.alpaca.store import Store
from exchange.bridges.context import Context
from exchange.bridges.web.pool import EVERY_SHARD, Pool
from exchange.bridges.web.streams import Throttle
from exchange.client.asynchronous import AsyncFeed
from exchange.client.events import Status
from exchange_protocol.errors import BadInput, ExchangeError
from exchange_protocol.hours import Hours
from exchange_protocol.names import TOKEN_BYTES, check_account_name

LOOK_S = 0.1  # between tries of the orders that wait, once their market is open
RETRY_S = 1.0


class Login(NamedTuple):
    account: str
    token: str | None


class Service:
    def __init__(self, context: Context, pool: Pool, throttle: Throttle) -> None:
        settings = context.settings
        self.venue, self.settings = context.venue, settings
        self.pool, self.throttle = pool, throttle
        self.hours = Hours(settings.schedule)
        self.store = Store(context.folder, settings.fsync, settings.retention.orders)
        self.manager = OrderManager(self.watch_for_the_open)
        self.mornings = Mornings(self.hours)
        self._tokens = {each.name: each.token for each in settings.accounts if each.token}
        self._watcher: asyncio.Task[None] | None = None

    async def close(self) -> None:
        if self._watcher:
            self._watcher.cancel()
            await asyncio.wait([self._watcher])
        self.store.close()

    def forget_the_past(self) -> None:
        self.mornings.clear()
        self.store.clear()

    def login(self, key: object, secret: object) -> Login:
        """Where accounts have no tokens the secret, which may be a real one, goes no further."""
        if not (isinstance(key, str) and isinstance(secret, str) and secret.isprintable()):
            raise unauthorized()
        try:
            check_account_name(key)
        except BadInput:
            raise unauthorized() from None
        if self._tokens and len(secret.encode()) > TOKEN_BYTES:
            raise unauthorized()
        return Login(key, secret if self._tokens else None)

    def login_of(self, headers: Mapping[str, str]) -> Login:
        if "APCA-API-KEY-ID" in headers:
            return self.login(headers["APCA-API-KEY-ID"], headers.get("APCA-API-SECRET-KEY"))
        scheme, _, given = headers.get("Authorization", "").partition(" ")
        if scheme.lower() == "basic":
            with contextlib.suppress(ValueError):
                return self.login(*base64.b64decode(given).decode().partition(":")[::2])
        if scheme.lower() != "bearer":
            raise unauthorized()
        offered = given.encode(errors="replace")
        owners = (
            name
            for name, token in self._tokens.items()
            if hmac.compare_digest(token.encode(), offered)
        )
        return self.login(next(owners, "default"), given)

    @contextlib.asynccontextmanager
    async def orders(self, login: Login, lane: int = EVERY_SHARD) -> AsyncIterator[Orders]:
        async with self.pool.client(*login, lane, fund=True) as client:
            yield Orders(client, self.store)

    def watch_for_the_open(self) -> None:
        if self._watcher is None or self._watcher.done():
            self._watcher = asyncio.create_task(self._watch())

    async def _watch(self) -> None:
        with contextlib.suppress(ExchangeError):  # a store that cannot be read: requests say so
            while self.store.waiting_accounts():
                try:
                    await self._release_as_markets_open()
                except ExchangeError:
                    await asyncio.sleep(RETRY_S)

    async def _release_as_markets_open(self) -> None:
        trading: set[str] = set()
        async with AsyncFeed(self.venue, None, "status") as feed:
            while accounts := self.store.waiting_accounts():
                event = await feed.poll(LOOK_S if trading else RETRY_S)
                while event:
                    if isinstance(event, Status) and event.phase in ("open", "auction"):
                        trading.add(event.symbol)
                    else:
                        trading.discard(event.symbol)
                    event = await feed.poll(0)
                for account in accounts if trading else ():
                    with contextlib.suppress(ExchangeError):  # one account must not hold up all
                        async with self.orders(Login(account, self._tokens.get(account))) as orders:
                            await self.manager.release(orders, trading.__contains__)
