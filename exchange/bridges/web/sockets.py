"""What every WebSocket on the port has: limits, tasks that send, and a close that cannot hang."""

import abc
import asyncio
import contextlib
from collections.abc import Coroutine
from typing import Any, Generic, TypeVar

from aiohttp import WSCloseCode, WSMsgType, web

from exchange_protocol.errors import ExchangeError

MESSAGE_BYTES = 256 * 1024  # room to name 10,000 symbols
HEARTBEAT_S = 30.0
CLOSE_S = 1.0

TaskName = TypeVar("TaskName")


class SocketSession(abc.ABC, Generic[TaskName]):
    _failure_code: WSCloseCode  # with which it closes after an error in `_guarded` work

    def __init__(self, request: web.Request) -> None:
        self._request = request
        self._socket = web.WebSocketResponse(
            heartbeat=HEARTBEAT_S, max_msg_size=MESSAGE_BYTES, compress=False, timeout=CLOSE_S
        )
        self._tasks: dict[TaskName, asyncio.Task[None]] = {}

    @abc.abstractmethod
    async def _complain(self, error: ExchangeError) -> None: ...

    async def close(self, code: WSCloseCode, error: ExchangeError | None = None) -> None:
        """It does not wait for a peer that has stopped reading."""
        transport = self._request.transport
        with contextlib.suppress(ConnectionError, TimeoutError):
            async with asyncio.timeout(CLOSE_S):
                if error:
                    await self._complain(error)
                if self._socket.prepared:
                    await self._socket.close(code=code)
        if transport and transport.get_write_buffer_size():
            transport.abort()

    def drop(self) -> None:
        if self._request.transport:
            self._request.transport.abort()

    async def _receive(self, deadline: float | None) -> str | bytes | None:
        """None once the socket has closed. Raises TimeoutError at the loop's time `deadline`."""
        await asyncio.sleep(0)  # a run of messages that never waits must not hold the loop
        async with asyncio.timeout_at(deadline):
            message = await self._socket.receive()
        return message.data if message.type in (WSMsgType.TEXT, WSMsgType.BINARY) else None

    async def _write(self, data: bytes, is_binary: bool = False) -> int:
        """Returns its size. It waits while the peer's socket is full."""
        if self._socket.closed or not self._socket.prepared:
            raise ConnectionResetError
        await (self._socket.send_bytes(data) if is_binary else self._socket.send_str(data.decode()))
        return len(data)

    async def _guarded(self, work: Coroutine[Any, Any, None]) -> None:
        try:
            await work
        except ExchangeError as error:
            await self.close(self._failure_code, error)
        except ConnectionError:
            pass  # the listener hears of it too

    def _start(self, name: TaskName, work: Coroutine[Any, Any, None]) -> None:
        self._tasks[name] = task = asyncio.create_task(self._guarded(work))
        task.add_done_callback(lambda _: work.close())  # in case it never began

    async def _stop(self, name: TaskName) -> None:
        if task := self._tasks.pop(name, None):
            task.cancel()
            await asyncio.wait([task])

    async def _stop_all(self) -> None:
        for name in list(self._tasks):
            await self._stop(name)
