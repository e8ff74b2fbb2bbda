"""What the two streams have in common: they must log in soon, and any error ends them."""

import abc
import asyncio
import contextlib

import msgspec
from aiohttp import WSCloseCode, web

from exchange.bridges.alpaca.errors import ApiError
from exchange.bridges.alpaca.formats import Json
from exchange.bridges.alpaca.service import Login, Service
from exchange.bridges.web.sockets import SocketSession


class Stream(SocketSession[str]):
    _failure_code = WSCloseCode.POLICY_VIOLATION

    def __init__(self, service: Service, request: web.Request) -> None:
        super().__init__(request)
        self.login: Login | None = None
        self._service = service
        self._is_packed = False
        self._opened = contextlib.AsyncExitStack()

    async def _greet(self) -> None:
        """Before the client's first message."""

    @abc.abstractmethod
    async def _obey(self, message: Json) -> None:
        """A message that cannot be read comes as an empty one."""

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
                await self._stop_all()
        await self.close(WSCloseCode.OK)
        return self._socket

    async def _listen(self) -> None:
        await self._greet()
        deadline = asyncio.get_running_loop().time() + self._service.settings.limits.login_seconds
        while True:
            try:
                message = await self._receive(None if self.login else deadline)
            except TimeoutError:
                raise ApiError(408, "auth timeout") from None
            if message is None:
                return
            await self._obey(self._decode(message))

    def _decode(self, data: bytes | str) -> Json:
        try:
            if self._is_packed and isinstance(data, bytes):
                return msgspec.msgpack.decode(data, type=Json)
            return msgspec.json.decode(data, type=Json)
        except (msgspec.DecodeError, ValueError, RecursionError):
            return {}

    async def _send(self, message: object) -> int:
        encode = msgspec.msgpack.encode if self._is_packed else msgspec.json.encode
        return await self._write(encode(message), self._is_packed)
