"""Joins Alpaca's routes and streams to the HTTP server, whose guards and limits they are behind."""

import asyncio
import contextlib
import functools
import re

import msgspec
from aiohttp import WSCloseCode, web

from exchange.bridges.alpaca.data_stream import DataStream
from exchange.bridges.alpaca.errors import SERVED, ApiError, translate
from exchange.bridges.alpaca.routes import ROUTES, Call, Route
from exchange.bridges.alpaca.service import Service
from exchange.bridges.alpaca.stream import Stream
from exchange.bridges.alpaca.trade_stream import TradeStream
from exchange.bridges.context import Context
from exchange.bridges.web import guards
from exchange.bridges.web.pool import EVERY_SHARD, GATEWAY, Pool
from exchange.bridges.web.streams import Throttle
from exchange_protocol.errors import ExchangeError, StorageError

_PATHS = r"(?:v2|v3|v[12]beta\d|v1/corporate-actions|stream)(?:/.*)?"


def owns(request: web.Request) -> bool:
    return re.fullmatch(f"/{_PATHS}", request.path) is not None


def _answer(body: object, status: int) -> web.Response:
    return web.Response(
        body=msgspec.json.encode(body), status=status, content_type="application/json"
    )


def failure(error: ExchangeError) -> web.Response:
    told = translate(error)
    return _answer(told.body, told.status)


class AlpacaServer:
    def __init__(self, context: Context, pool: Pool, throttle: Throttle) -> None:
        self._service = Service(context, pool, throttle)
        self._streams: set[Stream] = set()
        context.on_reset.append(self._forget_the_past)
        context.on_disconnect.append(self._disconnect)
        self._service.watch_for_the_open()

    def add_routes(self, router: web.UrlDispatcher) -> None:
        for route in ROUTES:
            router.add_route(route.method, route.path, functools.partial(self._call, route))
        for path, kind in (
            ("/stream{slash:/?}", TradeStream),
            ("/v2/{feed:iex|sip|delayed_sip|test}", DataStream),
        ):
            router.add_get(path, functools.partial(self._stream, kind), allow_head=False)
        router.add_route("*", f"/{{other:{_PATHS}}}", self._unsupported)

    async def close(self) -> None:
        await asyncio.gather(*(each.close(WSCloseCode.GOING_AWAY) for each in self._streams))
        await self._service.close()

    async def _forget_the_past(self) -> None:
        for each in self._streams:
            each.forget_the_past()
        with contextlib.suppress(StorageError):  # it fails Alpaca's requests, and need not all
            self._service.forget_the_past()

    def _disconnect(self, account: str) -> None:
        for each in self._streams:
            if each.login and each.login.account == account:
                each.drop()

    async def _call(self, route: Route, request: web.Request) -> web.Response:
        service, body = self._service, b""
        login = service.login_of(request.headers)
        if route.method in ("POST", "PATCH"):
            body = await guards.read_body(request, service.settings.limits.login_seconds)
        query = {key: ",".join(request.query.getall(key)) for key in request.query}
        query = {key: each for key, each in query.items() if each}
        async with service.orders(login, EVERY_SHARD if route.trades else GATEWAY) as orders:
            # So that a test which has just opened the market need not wait for the watcher.
            if route.trades and service.store.queued(login.account):
                await service.manager.release(orders, lambda symbol: True)
            call = Call(service, orders, dict(request.match_info), query, body)
            result = await route.handler(call)
        return web.Response(status=204) if route.status == 204 else _answer(result, route.status)

    async def _stream(self, kind: type[Stream], request: web.Request) -> web.StreamResponse:
        stream = kind(self._service, request)
        self._streams.add(stream)
        try:
            return await stream.run()
        finally:
            self._streams.discard(stream)

    async def _unsupported(self, request: web.Request) -> web.StreamResponse:
        if "beta" in request.path and request.headers.get("Upgrade", "").lower() == "websocket":
            return await self._stream(DataStream, request)
        raise ApiError(404, f"{request.method} {request.path[:100]} is not supported: {SERVED}")
