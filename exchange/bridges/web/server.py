"""The HTTP server: its connections, and the way from a request to its route."""

import asyncio
import contextlib
import functools
import logging
from collections import Counter
from collections.abc import AsyncIterator, Awaitable, Callable
from pathlib import Path
from typing import Any, cast
from urllib.parse import quote

import msgspec
from aiohttp import WSCloseCode, web
from aiohttp.http import HttpProcessingError

from exchange.bridges.alpaca import server as alpaca
from exchange.bridges.context import Context
from exchange.bridges.web import encoding, guards, openapi
from exchange.bridges.web.admission import Admission
from exchange.bridges.web.pool import EVERY_SHARD, GATEWAY, MOST_LOGINS, Pool
from exchange.bridges.web.routes import ROUTES, ApiRequest, Route
from exchange.bridges.web.streams import Throttle
from exchange.bridges.web.websocket import WebSocketSession
from exchange.client.serialize import from_json, from_plain
from exchange_protocol.errors import BadInput, ExchangeError, VenueUnavailable
from exchange_protocol.settings import build_directory

HEALTH_S = 2.0
KEEP_ALIVE_S = 75.0
SHUTDOWN_S = 0.5
STATIC = Path(__file__).parent / "static"
# Not `mimetypes`, which reads the machine's own table: a module of the wrong type does not run.
TYPES = {
    ".html": "text/html",
    ".css": "text/css",
    ".js": "text/javascript",
    ".svg": "image/svg+xml",
}

Handler = Callable[[web.Request], Awaitable[web.StreamResponse]]


def _credentials(request: web.Request) -> tuple[str, str | None]:
    accounts = request.headers.getall("X-Account", ["default"])
    if len(accounts) > 1:
        raise BadInput("give X-Account once")
    if "Authorization" not in request.headers:
        return accounts[0], None
    scheme, _, token = request.headers["Authorization"].partition(" ")
    if scheme.lower() != "bearer" or token.encode(errors="replace").decode() != token:
        raise encoding.Refusal(401, "bad_login", "write the token as `Authorization: Bearer TOKEN`")
    return accounts[0], token.strip(" ")


def _query(request: web.Request, route: Route) -> Any:
    given = dict(request.query)
    if len(given) < len(request.query):
        raise BadInput("a query parameter is given twice")
    try:
        return from_plain(given, route.query, strict=False)
    except BadInput as error:
        raise BadInput(f"in the query: {error}") from None


def _pattern(path: str) -> str:
    """A path's first variable may hold slashes, as BTC/USD does. A second is its last segment."""
    start, brace, rest = path.partition("{")
    return start + brace + rest.replace("}", r":[\s\S]+}", 1).replace("{id}", "{id:[^/]+}")


def _is_our_fault(record: logging.LogRecord) -> bool:
    """Malformed HTTP is answered with a 400. It must not also fill the venue's log."""
    return not (record.exc_info and isinstance(record.exc_info[1], HttpProcessingError))


class WebServer:
    def __init__(self, context: Context) -> None:
        settings = context.settings
        self.admission = Admission(settings.limits)
        # Half, so that idle logins cannot shut the other bridges out of the gateway.
        self.pool = Pool(context.venue, min(MOST_LOGINS, max(1, settings.limits.connections // 2)))
        self.websockets: set[WebSocketSession] = set()
        self._context = context
        self._directory = build_directory(settings)
        self._guard = guards.Guard(settings, context.http.getsockname()[0])
        self._throttle = Throttle()
        self.alpaca = alpaca.AlpacaServer(context, self.pool, self._throttle)
        self._responses: Counter[int] = Counter()
        context.on_reset.append(self._announce_reset)
        context.on_disconnect.append(self._disconnect)

    def _disconnect(self, account: str) -> None:
        for each in self.websockets:
            each.disconnect(account)

    async def _announce_reset(self) -> None:
        for each in self.websockets:
            each.announce_reset()

    def application(self) -> web.Application:
        @web.middleware
        async def guarded(request: web.Request, handler: Handler) -> web.StreamResponse:
            return await self._handle(request, handler)

        app = web.Application(middlewares=[guarded])
        app.on_response_prepare.append(self._finish)
        app.add_routes(  # a GET route made this way answers HEAD too
            web.route(route.method, _pattern(route.path), functools.partial(self._call, route))
            for route in ROUTES
        )
        app.router.add_get("/v1/openapi.json", self._openapi)
        app.router.add_get("/v1/ws", self._websocket, allow_head=False)
        self.alpaca.add_routes(app.router)
        app.router.add_get("/metrics", self._metrics)
        for file in STATIC.iterdir():
            if file.suffix in TYPES:
                path = "/" if file.name == "index.html" else f"/static/{file.name}"
                app.router.add_get(path, functools.partial(self._file, file))
        return app

    async def _handle(self, request: web.Request, handler: Handler) -> web.StreamResponse:
        self.admission.has_spoken(request.transport)
        try:
            self._guard.check(request)
            return await handler(request)
        except ExchangeError as error:
            return (alpaca.failure if alpaca.owns(request) else encoding.failure)(error)
        except web.HTTPMethodNotAllowed as error:
            allowed = ", ".join(sorted(error.allowed_methods))
            response = encoding.failure(
                encoding.Refusal(405, "bad_method", f"this path takes {allowed}")
            )
            response.headers["Allow"] = allowed
            return response
        except web.HTTPNotFound:
            return encoding.failure(
                encoding.Refusal(404, "not_found", "no such path: see /v1/openapi.json")
            )

    async def _finish(self, request: web.Request, response: web.StreamResponse) -> None:
        response.headers.update(guards.HEADERS)
        self._responses[response.status] += 1

    async def _call(self, route: Route, request: web.Request) -> web.Response:
        query, body = _query(request, route), None
        if route.body:
            seconds = self._context.settings.limits.login_seconds
            body = from_json(await guards.read_body(request, seconds), route.body)
        elif request.body_exists:
            raise BadInput(f"{route.method} {route.path} takes no body")
        account, token = _credentials(request) if route.needs_account else (None, None)
        path = dict(request.match_info)
        lane = (
            self._lane(path.get("symbol") or getattr(body or query, "symbol", None))
            if route.asks_matchers
            else GATEWAY
        )
        async with (
            self._checking_health(route),
            self.pool.client(account, token, lane, route.lingers) as client,
        ):
            result = await route.handler(
                ApiRequest(client, self.pool, self._context, self._directory, path, query, body)
            )
        if result is None:
            return web.Response(status=route.status)
        response = encoding.answer(result, route.status)
        if route.status == 201:
            symbol = quote(result.symbol, safe=":")
            response.headers["Location"] = f"{route.path}/{symbol}/{result.id}"
        return response

    def _lane(self, symbol: str | None) -> int:
        found = self._directory.by_symbol.get((symbol or "").strip().upper())
        return found.shard if found else EVERY_SHARD

    @contextlib.asynccontextmanager
    async def _checking_health(self, route: Route) -> AsyncIterator[None]:
        if route.path != "/healthz":
            yield
            return
        late = None
        try:
            async with asyncio.timeout(HEALTH_S):
                yield
        except TimeoutError:
            late = f"the venue did not answer within {HEALTH_S:g} s"
        if stuck := self._context.stuck():
            raise VenueUnavailable(f"no progress is being made by the {' or the '.join(stuck)}")
        if late:
            raise VenueUnavailable(late)

    async def _websocket(self, request: web.Request) -> web.StreamResponse:
        if request.query:
            raise BadInput("/v1/ws takes no query: log in and subscribe with messages")
        session = WebSocketSession(self._context, self._throttle, request)
        self.websockets.add(session)
        try:
            return await session.run()
        finally:
            self.websockets.discard(session)

    async def _openapi(self, request: web.Request) -> web.Response:
        return web.Response(body=_document(), content_type="application/json")

    async def _metrics(self, request: web.Request) -> web.Response:
        from exchange.bridges.web import metrics  # most venues are never scraped

        async with self.pool.client(lane=GATEWAY) as client:
            scrape = metrics.Scrape(await client.status(), self._responses, len(self.websockets))
        return web.Response(body=scrape.render(), headers={"Content-Type": metrics.CONTENT_TYPE})

    async def _file(self, file: Path, request: web.Request) -> web.Response:
        return web.Response(
            body=file.read_bytes(), content_type=TYPES[file.suffix], charset="utf-8"
        )


@functools.cache
def _document() -> bytes:
    return msgspec.json.encode(openapi.document())


@contextlib.asynccontextmanager
async def serve_http(context: Context) -> AsyncIterator[None]:
    site, log = WebServer(context), logging.getLogger(__name__)
    log.addFilter(_is_our_fault)
    runner = web.AppRunner(
        site.application(),
        access_log=None,
        logger=log,
        auto_decompress=False,
        keepalive_timeout=KEEP_ALIVE_S,
        shutdown_timeout=SHUTDOWN_S,
    )
    await runner.setup()
    server = await asyncio.get_running_loop().create_server(
        lambda: site.admission.greet(cast(web.Server, runner.server)),
        sock=context.http,
        backlog=1024,
    )
    try:
        yield
    finally:
        server.close()
        await asyncio.gather(*(each.close(WSCloseCode.GOING_AWAY) for each in site.websockets))
        await site.alpaca.close()
        await runner.cleanup()
        await site.pool.close()
