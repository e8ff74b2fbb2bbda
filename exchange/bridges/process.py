"""The bridge process: one event loop for all the bridges."""

import asyncio
import contextlib
import os
from collections.abc import Callable

from exchange.bridges.context import Context
from exchange.bridges.fix.acceptor import serve_fix
from exchange.bridges.web.server import serve_http
from exchange.client.nats import require_extra
from exchange_protocol.records import Records
from ringbuf.background import STOP

BEAT_S = 0.25

# Each bridge is serving once it has been entered, and closes its connections on the way out.
Bridge = Callable[[Context], contextlib.AbstractAsyncContextManager[object]]


def _bridges(context: Context) -> list[Bridge]:
    bridges: list[Bridge] = [serve_http, serve_fix]
    if context.settings.nats:
        require_extra()
        from exchange.bridges.nats.bridge import serve_nats

        bridges.append(serve_nats)
    return bridges


class Bridges:
    def __init__(self, context: Context, heartbeat: Records) -> None:
        self.running = True
        self._heartbeat = heartbeat
        self._context = context

    def run(self, ready: Callable[[], None]) -> None:
        os.nice(5)  # on a busy machine, native orders come first
        asyncio.run(self._serve(ready))

    def _beat(self) -> None:
        self._heartbeat[0] += 1
        asyncio.get_running_loop().call_later(BEAT_S, self._beat)

    async def _serve(self, ready: Callable[[], None]) -> None:
        self._beat()
        stop = asyncio.Event()
        asyncio.get_running_loop().add_signal_handler(STOP, stop.set)
        async with contextlib.AsyncExitStack() as opened:
            for bridge in _bridges(self._context):
                await opened.enter_async_context(bridge(self._context))
            ready()
            if self.running:
                await stop.wait()
