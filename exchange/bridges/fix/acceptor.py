"""Accepts connections, and takes each as far as its Logon."""

import asyncio
import contextlib
import time
import traceback
from collections.abc import AsyncIterator

from exchange.bridges.context import Context
from exchange.bridges.fix.connection import DRAIN_S, TICK_S, Connection
from exchange.bridges.fix.feeds import Feeds
from exchange.bridges.fix.framer import TooLarge
from exchange.bridges.fix.logon import Logon, read_logon, refusal
from exchange.bridges.fix.message_log import MessageLog
from exchange.bridges.fix.messages import Invalid, Message
from exchange.bridges.fix.store import SessionStore, Store
from exchange.bridges.fix.transport import LINGER_S, Transport
from exchange.client.asynchronous import AsyncClient
from exchange_protocol.errors import BadInput, ExchangeError, StorageError
from ringbuf.background import say

LINES_PER_SECOND = 10  # of the log, and none of them twice


@contextlib.asynccontextmanager
async def serve_fix(context: Context) -> AsyncIterator[None]:
    settings = context.settings
    with (
        contextlib.closing(MessageLog(settings.fix.log)) as log,
        contextlib.closing(Store(context.folder, settings.fsync)) as store,
    ):
        acceptor = Acceptor(context, store)
        context.on_reset.append(acceptor.forget_the_past)
        context.on_disconnect.append(acceptor.disconnect)
        server = await asyncio.get_running_loop().create_server(
            lambda: Transport(acceptor.greet, log, settings.fix.strict),
            sock=context.fix,
            backlog=1024,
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
        self._fix = context.settings.fix
        self._store = store
        self._feeds = Feeds(context.venue)
        self._tasks: set[asyncio.Task[None]] = set()
        self._connections: dict[tuple[str, str], Connection] = {}  # by account and session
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
        connections = self._connections.values()
        await asyncio.gather(*(each.catch_up() for each in connections))
        self._store.forget_the_past({each.store.number: each.store.state for each in connections})
        self._feeds.forget_the_past()

    def disconnect(self, account: str) -> None:
        for connection in self._connections.values():
            if connection.store.account == account:
                connection.abort()

    async def stop(self) -> None:
        for connection in self._connections.values():
            connection.stop()
        if self._connections:
            await asyncio.wait(self._tasks, timeout=DRAIN_S + LINGER_S)
        for task in self._tasks:
            task.cancel()
        await asyncio.gather(*self._tasks, return_exceptions=True)

    async def _serve(self, transport: Transport) -> None:
        try:
            async with contextlib.AsyncExitStack() as held:
                if connection := await self._admit(transport, held):
                    await self._run(connection, transport)
        except asyncio.CancelledError:
            transport.socket.abort()
            raise
        except StorageError as error:
            self._say(f"a FIX session was dropped: {error}")
        except Exception:  # its transaction was rolled back, and the other sessions can go on
            traceback.print_exc()
        await transport.close()

    async def _run(self, connection: Connection, transport: Transport) -> None:
        whose = f"FIX session of {connection.store.account!r}"
        ignored = f"a garbled message was ignored in the {whose}"
        transport.on_garbled = lambda cause: self._say(f"{ignored}: {cause}")
        if why := await connection.run():
            self._say(f"the {whose} was closed: {why}")

    async def _admit(
        self, transport: Transport, held: contextlib.AsyncExitStack
    ) -> Connection | None:
        first: Message | None = None
        try:
            if first := await self._first_message(transport):
                return await self._open(transport, read_logon(first, time.time(), self._fix), held)
        except (ExchangeError, Invalid, TooLarge) as error:
            self._say(f"a FIX Logon was refused: {error}")
            transport.write(refusal(first, error, time.time(), self._fix.strict) if first else b"")
        return None

    async def _first_message(self, transport: Transport) -> Message | None:
        """After a garbled one, only a lenient venue waits for another."""
        seconds, was_garbled = self._limits.login_seconds, False
        deadline = time.monotonic() + seconds

        def on_garbled(cause: str) -> None:
            nonlocal was_garbled
            was_garbled = True
            self._say(f"a FIX Logon was refused: {cause}")

        transport.on_garbled = on_garbled
        while True:
            first = transport.peek()
            if was_garbled and self._fix.strict:
                return None
            if first:
                transport.take()
                return first
            if transport.has_finished or time.monotonic() >= deadline:
                break
            await transport.wait(min(TICK_S, deadline - time.monotonic()))
        transport.give_up_on_the_rest()
        if not (was_garbled or transport.has_finished):
            raise BadInput(f"none came within {seconds:g} s")
        return None

    async def _open(
        self, transport: Transport, logon: Logon, held: contextlib.AsyncExitStack
    ) -> Connection:
        venue, account, token = self._context.venue, _utf8(logon.address.client), _utf8(logon.token)
        # The gateway judges the token before anything of the account's is read, held or stored.
        async with AsyncClient(venue, account, token=token, missed_reports=False):
            pass
        key = account, logon.session
        inherits = await self._predecessor(account, logon)
        while earlier := self._connections.get(key):
            if not earlier.is_ending:
                mend = "give another its own SenderSubID"
                raise BadInput(
                    f"account {account!r} already has a FIX session by that name: {mend}"
                )
            await earlier.ended.wait()
        store = SessionStore(
            self._store,
            *key,
            inherits=None if (account, inherits) in self._connections else inherits,
        )
        connection = Connection(transport, logon, store, self._feeds, self._context)
        self._connections[key] = connection
        held.callback(connection.ended.set)
        held.callback(self._connections.pop, key)
        held.push_async_callback(connection.close)
        # The session will turn away a Logon that is behind, and that must cancel nothing.
        is_behind = not logon.starts_over(store.state) and logon.number < store.state.next_in
        cancels = logon.cancel_on_disconnect and not is_behind
        await connection.venue_client.open(venue, account, token, cancels)
        return connection

    async def _predecessor(self, account: str, logon: Logon) -> str | None:
        """The name of the session that a new one takes over, which for format 1 is empty.

        A client with one session may vary its SubIDs. Counting from 1 unasked starts another.
        """
        if not logon.may_take_over:
            return None
        only = self._store.only_session(account, logon.family)
        if only is None or self._fix.strict or not (logon.reset or logon.number > 1):
            return ""
        if (earlier := self._connections.get((account, only))) and earlier.is_ending:
            await earlier.ended.wait()
        return only

    def _say(self, line: str) -> None:
        if (second := int(time.monotonic())) != self._second:
            self._second, self._said = second, set()
        if line not in self._said and len(self._said) < LINES_PER_SECOND:
            self._said.add(line)
            say(line)
