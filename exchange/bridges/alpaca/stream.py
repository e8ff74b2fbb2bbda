"""What the two streams have in common: a WebSocket that must log in soon, and tasks that send."""

import asyncio
import contextlib
from collections.abc import Coroutine
from typing import Any

import msgspec
from aiohttp import WSCloseCode, WSMsgType, web

from exchange.bridges.alpaca.errors import ApiError
from exchange.bridges.alpaca.formats import Json
from exchange.bridges.alpaca.service import Login, Service
from exchange.bridges.web.websocket import CLOSE_S, HEARTBEAT_S, MESSAGE_BYTES, hang_up
from exchange_protocol.errors import ExchangeError


class Stream:
    def __init__(self, service: Service, request: web.Request) -> None:
        self.login: Login | None = None
        self._service, self._request = service, request
        self._is_packed = False
        self._socket = web.WebSocketResponse(
            heartbeat=HEARTBEAT_S, max_msg_size=MESSAGE_BYTES, compress=False, timeout=CLOSE_S
        )
        self._tasks: dict[str, asyncio.Task[None]] = {}
        self._opened = contextlib.AsyncExitStack()

    async def _greet(self) -> None:
        """Before the client's first message."""

    async def _obey(self, message: Json) -> None:
        """A message that cannot be read comes as an empty one. An error ends the stream."""
        raise NotImplementedError

    async def _complain(self, error: ExchangeError) -> None:
        raise NotImplementedError

    def forget_the_past(self) -> None:
        """The venue has been reset."""

    async def run(self) -> web.WebSocketResponse:
        if not self._socket.can_prepare(self._request):
            raise ApiError(400, f"{self._request.path} takes only WebSocket connections")
        await self._socket.prepare(self._request)
        async with self._opened:
            try:
                await self._guarded(self._listen())
            finally:
                for name in list(self._tasks):
                    await self._stop(name)
        await self.close(WSCloseCode.OK)
        return self._socket

    async def close(self, code: WSCloseCode, error: ExchangeError | None = None) -> None:
        await hang_up(self._request, self._socket, code, self._complain(error) if error else None)

    def drop(self) -> None:
        if self._request.transport:
            self._request.transport.abort()

    async def _listen(self) -> None:
        await self._greet()
        deadline = asyncio.get_running_loop().time() + self._service.settings.limits.login_seconds
        while True:
            try:
                async with asyncio.timeout_at(None if self.login else deadline):
                    message = await self._socket.receive()
            except TimeoutError:
                raise ApiError(408, "auth timeout") from None
            if message.type not in (WSMsgType.TEXT, WSMsgType.BINARY):
                return
            await self._obey(self._decode(message.data))
            await asyncio.sleep(0)  # a run of messages that never waits must not hold the loop

    def _decode(self, data: bytes | str) -> Json:
        try:
            if self._is_packed and isinstance(data, bytes):
                return msgspec.msgpack.decode(data, type=Json)
            return msgspec.json.decode(data, type=Json)
        except (msgspec.DecodeError, ValueError, RecursionError):
            return {}

    async def _send(self, message: object) -> int:
        """It waits while the peer's socket is full."""
        if self._socket.closed:
            raise ConnectionResetError
        if self._is_packed:
            await self._socket.send_bytes(data := msgspec.msgpack.encode(message))
        else:
            await self._socket.send_str((data := msgspec.json.encode(message)).decode())
        return len(data)

    async def _guarded(self, work: Coroutine[Any, Any, None]) -> None:
        try:
            await work
        except ExchangeError as error:
            await self.close(WSCloseCode.POLICY_VIOLATION, error)
        except ConnectionError:
            pass  # the listener hears of it too

    def _start(self, name: str, work: Coroutine[Any, Any, None]) -> None:
        self._tasks[name] = task = asyncio.create_task(self._guarded(work))
        task.add_done_callback(lambda _: work.close())  # in case it never began

    async def _stop(self, name: str) -> None:
        if task := self._tasks.pop(name, None):
            task.cancel()
            await asyncio.wait([task])
