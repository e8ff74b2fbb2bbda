"""Accepts connections, and takes each as far as its Logon."""

import asyncio
import contextlib
import time
import traceback
from collections.abc import AsyncIterator

from exchange.bridges.context import Context
from exchange.bridges.fix.connection import DRAIN_S, TICK_S, Connection
from exchange.bridges.fix.feeds import Feeds
from exchange.bridges.fix.messages import Invalid, Message, TooLarge
from exchange.bridges.fix.session import Logon, read_logon, refusal
from exchange.bridges.fix.store import AccountStore, Store
from exchange.bridges.fix.transport import LINGER_S, Transport
from exchange.bridges.log import say
from exchange.client.asynchronous import AsyncClient
from exchange_protocol.errors import BadInput, ExchangeError, StorageError

LINES_PER_SECOND = 10  # of the log, and none of them twice


@contextlib.asynccontextmanager
async def serve_fix(context: Context) -> AsyncIterator[None]:
    with contextlib.closing(Store(context.folder, context.settings.fsync)) as store:
        acceptor = Acceptor(context, store)
        context.on_reset.append(acceptor.forget_the_past)
        server = await asyncio.get_running_loop().create_server(
            lambda: Transport(acceptor.greet), sock=context.fix, backlog=1024
        )
        try:
            yield
        finally:
            server.close()
            await acceptor.stop()


def _utf8(value: str) -> str:
    try:
        return value.encode("latin-1").decode()
    except UnicodeDecodeError:
        raise BadInput("SenderCompID and Password must be UTF-8") from None


class Acceptor:
    def __init__(self, context: Context, store: Store) -> None:
        self._context = context
        self._limits = context.settings.limits
        self._store = store
        self._feeds = Feeds(context.venue)
        self._tasks: set[asyncio.Task[None]] = set()
        self._by_account: dict[str, Connection] = {}
        self._second = 0
        self._said: set[str] = set()

    def greet(self, transport: Transport) -> None:
        if len(self._tasks) >= (most := self._limits.connections):
            self._say(f"FIX has its {most} connections: raise `limits.connections`")
            transport.socket.abort()
            return
        task = asyncio.create_task(self._serve(transport))
        self._tasks.add(task)
        task.add_done_callback(self._tasks.discard)

    async def forget_the_past(self) -> None:
        await asyncio.gather(*(each.catch_up() for each in self._by_account.values()))
        self._store.forget_the_past({name: each.state for name, each in self._by_account.items()})

    async def stop(self) -> None:
        for connection in self._by_account.values():
            connection.stop()
        if self._by_account:
            await asyncio.wait(self._tasks, timeout=DRAIN_S + LINGER_S)
        for task in self._tasks:
            task.cancel()
        await asyncio.gather(*self._tasks, return_exceptions=True)

    async def _serve(self, transport: Transport) -> None:
        try:
            async with contextlib.AsyncExitStack() as held:
                if admitted := await self._admit(transport, held):
                    connection, logon = admitted
                    await connection.run(logon)
        except asyncio.CancelledError:
            transport.socket.abort()
            raise
        except StorageError as error:
            self._say(f"a FIX session was dropped: {error}")
        except Exception:  # its transaction was rolled back, and the other sessions can go on
            traceback.print_exc()
        await transport.close()

    async def _admit(
        self, transport: Transport, held: contextlib.AsyncExitStack
    ) -> tuple[Connection, Logon] | None:
        first: Message | None = None
        try:
            async with asyncio.timeout(self._limits.login_seconds):
                while (first := transport.peek()) is None:
                    if transport.has_finished:
                        return None
                    await transport.wait(TICK_S)
            transport.take()
            logon = read_logon(first, time.time())
            return await self._open(transport, logon, held), logon
        except (ExchangeError, Invalid, TooLarge, TimeoutError) as error:
            why = str(error) or f"none came within {self._limits.login_seconds:g} s"
        self._say(f"a FIX Logon was refused: {why}")
        transport.write(refusal(first, why, time.time()) if first else b"")
        return None

    async def _open(
        self, transport: Transport, logon: Logon, held: contextlib.AsyncExitStack
    ) -> Connection:
        venue, account, token = self._context.venue, _utf8(logon.comp_id), _utf8(logon.token)
        # The gateway judges the token before anything of the account's is read, held or stored.
        async with AsyncClient(venue, account, token=token, missed_reports=False):
            pass
        while earlier := self._by_account.get(account):
            if not earlier.is_ending:
                raise BadInput(f"account {account!r} already has a FIX session")
            await earlier.ended.wait()
        store = AccountStore(self._store, account)
        connection = Connection(transport, store, self._feeds, self._context.settings)
        self._by_account[account] = connection
        held.callback(connection.ended.set)
        held.callback(self._by_account.pop, account)
        held.push_async_callback(connection.close)
        # The session will turn away a Logon that is behind, and that must cancel nothing.
        is_behind = not logon.starts_over(store.state) and logon.number < store.state.next_in
        cancels = logon.cancel_on_disconnect and not is_behind
        await connection.venue_client.open(venue, account, token, cancels)
        return connection

    def _say(self, line: str) -> None:
        if (second := int(time.monotonic())) != self._second:
            self._second, self._said = second, set()
        if line not in self._said and len(self._said) < LINES_PER_SECOND:
            self._said.add(line)
            say(line)
