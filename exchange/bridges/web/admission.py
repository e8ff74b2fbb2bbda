"""Applies `limits.connections` and `limits.login_seconds`, which aiohttp has no settings for."""

import asyncio
from typing import cast

from aiohttp import web

from exchange.bridges.web import encoding
from exchange_protocol.codes import Reason
from exchange_protocol.errors import Rejected
from exchange_protocol.settings import LimitSettings

LINGER_S = 1.0


class Admission:
    def __init__(self, limits: LimitSettings) -> None:
        self._limits = limits
        self._silent: dict[asyncio.BaseTransport, asyncio.TimerHandle] = {}

    def greet(self, server: web.Server) -> asyncio.Protocol:
        return _Newcomer(self, server)

    def admit(self, transport: asyncio.Transport, server: web.Server) -> None:
        loop, most = asyncio.get_running_loop(), self._limits.connections
        if len(server.connections) >= most:
            message = f"HTTP has its {most} connections: raise `limits.connections`"
            transport.write(_busy(Rejected(Reason.TOO_MANY_CONNECTIONS, message)))
            transport.write_eof()
            loop.call_later(LINGER_S, transport.abort)  # closing now could destroy the answer
            return
        handler = server()
        transport.set_protocol(handler)
        handler.connection_made(transport)
        self._silent[transport] = loop.call_later(
            self._limits.login_seconds, self._expire, transport
        )

    def has_spoken(self, transport: asyncio.Transport | None) -> None:
        if transport in self._silent:
            self._silent.pop(transport).cancel()

    def _expire(self, transport: asyncio.Transport) -> None:
        del self._silent[transport]
        transport.abort()


class _Newcomer(asyncio.Protocol):
    def __init__(self, admission: Admission, server: web.Server) -> None:
        self._admission = admission
        self._server = server

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._admission.admit(cast(asyncio.Transport, transport), self._server)


def _busy(error: Rejected) -> bytes:
    body = encoding.encode(encoding.Failure(encoding.judge(error).problem))
    head = (
        "HTTP/1.1 503 Service Unavailable\r\nConnection: close\r\nRetry-After: 1\r\n"
        f"Content-Type: application/json\r\nContent-Length: {len(body)}\r\n\r\n"
    )
    return head.encode() + body
