"""The bridge process: one event loop for all the doors."""

import asyncio
import contextlib
import os
import signal
from collections.abc import Callable

from exchange.bridges.context import Context
from exchange.bridges.fix.door import fix_door
from exchange.bridges.web.door import web_door
from exchange.client.nats import require_extra

# Each door is serving once it has been entered, and closes its connections on the way out.
Door = Callable[[Context], contextlib.AbstractAsyncContextManager[object]]


def _doors(context: Context) -> list[Door]:
    doors: list[Door] = [web_door, fix_door]
    if context.settings.nats:
        require_extra()
        from exchange.bridges.nats.door import nats_door

        doors.append(nats_door)
    return doors


class Bridges:
    def __init__(self, context: Context) -> None:
        self.running = True
        self._context = context

    def run(self, ready: Callable[[], None]) -> None:
        os.nice(5)  # on a busy machine, native orders come first
        asyncio.run(self._serve(ready))

    async def _serve(self, ready: Callable[[], None]) -> None:
        stop = asyncio.Event()
        asyncio.get_running_loop().add_signal_handler(signal.SIGTERM, stop.set)
        async with contextlib.AsyncExitStack() as opened:
            for door in _doors(self._context):
                await opened.enter_async_context(door(self._context))
            ready()
            if self.running:
                await stop.wait()
