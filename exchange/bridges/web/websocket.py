"""One WebSocket: it takes requests in turn, while tasks send its reports and its market data."""

import asyncio
import contextlib
import itertools
from collections.abc import AsyncGenerator, Awaitable, Coroutine
from typing import Annotated, Any, cast

from aiohttp import WSCloseCode, WSMsgType, web
from msgspec import Meta

from exchange.bridges.context import Context
from exchange.bridges.web import encoding, streams
from exchange.bridges.web.schemas import Strict
from exchange.bridges.web.streams import Reports, Subscribe, Throttle
from exchange.client.asynchronous import AsyncClient
from exchange.client.relay import Relay, RelayClient
from exchange.client.serialize import from_json
from exchange_protocol.codes import Reason
from exchange_protocol.errors import BadInput, ExchangeError, Rejected
from exchange_protocol.settings import MEGABYTE

MESSAGE_BYTES = 256 * 1024  # room to name 10,000 symbols
MOST_SUBSCRIPTIONS = 16
MOST_REPORTS = 65_536
REPORT_BYTES = 256  # about what one takes while it waits
HEARTBEAT_S = 30.0
CLOSE_S = 1.0
_REPORTS, _RESETS = 0, -1  # in place of a subscription's number


class Resume(Strict):
    epoch: str | int
    sequence: Annotated[int, Meta(ge=0, lt=2**62)]  # of the last report that was read
    run: str | int | None = None


class Login(Strict, tag_field="op", tag="login"):
    account: str = "default"
    token: str | None = None
    cancel_on_disconnect: bool = False
    missed_reports: bool = True
    resume: Resume | None = None


class Unsubscribe(Strict, tag_field="op", tag="unsubscribe"):
    subscription: int | None = None


Request = Login | Subscribe | Unsubscribe


async def hang_up(
    request: web.Request,
    socket: web.WebSocketResponse,
    code: WSCloseCode,
    last_words: Awaitable[None] | None,
) -> None:
    """It does not wait for a peer that has stopped reading."""
    transport = request.transport
    with contextlib.suppress(ConnectionError, TimeoutError):
        async with asyncio.timeout(CLOSE_S):
            if last_words:
                await last_words
            if socket.prepared:
                await socket.close(code=code)
    if transport and transport.get_write_buffer_size():
        transport.abort()


class WebSocketSession:
    def __init__(self, context: Context, throttle: Throttle, request: web.Request) -> None:
        self._venue = context.venue
        self._limits = context.settings.limits
        self._throttle = throttle
        self._request = request
        self._socket = web.WebSocketResponse(
            heartbeat=HEARTBEAT_S, max_msg_size=MESSAGE_BYTES, compress=False, timeout=CLOSE_S
        )
        self._client: AsyncClient | None = None
        self._tasks: dict[int, asyncio.Task[None]] = {}  # by subscription
        self._feeds: dict[int, AsyncGenerator[Any, None]] = {}
        self._numbers = itertools.count(1)
        self._wants_resets = False

    async def run(self) -> web.WebSocketResponse:
        if not self._socket.can_prepare(self._request):
            raise BadInput("/v1/ws takes only WebSocket connections")
        await self._socket.prepare(self._request)
        try:
            with contextlib.suppress(ConnectionError):
                await self._listen()
        finally:
            for number in list(self._tasks):
                await self._stop(number)
            if self._client:
                await self._client.close()
        await self.close(WSCloseCode.OK)
        return self._socket

    async def close(self, code: WSCloseCode, error: ExchangeError | None = None) -> None:
        await hang_up(self._request, self._socket, code, self._complain(error) if error else None)

    def disconnect(self, account: str) -> None:
        if self._client and self._client.account == account and self._request.transport:
            self._request.transport.abort()

    def announce_reset(self) -> None:
        async def announce() -> None:
            await self._send({"type": "reset"})

        if self._wants_resets and (_RESETS not in self._tasks or self._tasks[_RESETS].done()):
            self._start(_RESETS, announce())

    async def _listen(self) -> None:
        seconds = self._limits.login_seconds
        deadline: float | None = asyncio.get_running_loop().time() + seconds
        while True:
            try:
                async with asyncio.timeout_at(deadline):
                    message = await self._socket.receive()
            except TimeoutError:
                why = Rejected(Reason.LOGIN_TIMEOUT, f"no login or subscribe within {seconds:g} s")
                return await self.close(WSCloseCode.POLICY_VIOLATION, why)
            if message.type not in (WSMsgType.TEXT, WSMsgType.BINARY):
                return None
            try:
                await self._obey(from_json(message.data, cast(type[Request], Request)))
            except ExchangeError as error:
                if isinstance(error, Rejected) and error.reason == Reason.BAD_LOGIN:
                    return await self.close(WSCloseCode.POLICY_VIOLATION, error)
                await self._complain(error)
            deadline = None if self._tasks else deadline
            await asyncio.sleep(0)  # a run of requests that never waits must not hold the loop

    async def _obey(self, request: Request) -> None:
        if isinstance(request, Login):
            await self._log_in(request)
        elif isinstance(request, Subscribe):
            await self._subscribe(request)
        else:
            number = request.subscription
            if number is not None and number not in self._feeds:
                raise BadInput(f"this socket has no subscription {number}")
            for each in list(self._feeds) if number is None else [number]:
                await self._stop(each)
            await self._send({"type": "unsubscribed", "subscription": number})

    async def _log_in(self, login: Login) -> None:
        if self._client:
            raise BadInput(f"this socket is logged in as {self._client.account!r}: open another")
        resume = None
        if login.resume:
            resume = (
                encoding.whole_number(login.resume.run or login.resume.epoch, "epoch"),
                login.resume.sequence + 1,
            )
            if not 0 <= resume[0] < 2**64:
                raise BadInput("epoch must be one that a login was answered with")
        room = int(self._limits.client_buffer_mb * MEGABYTE) // REPORT_BYTES
        reports = Reports(max(1, min(room, MOST_REPORTS)))
        relay = Relay(
            login.account,
            login.token,
            reports.add,
            cancel_on_disconnect=login.cancel_on_disconnect,
            missed_reports=login.missed_reports,
            resume=resume,
        )
        self._client = await RelayClient(self._venue, relay).connect()
        names = {"account": login.account, "epoch": relay.welcome.epoch, "run": relay.epoch}
        await self._send({"type": "logged_in", **names})
        self._start(_REPORTS, self._send_all(reports.messages(), Throttle()))

    async def _subscribe(self, wanted: Subscribe) -> None:
        if len(self._feeds) == MOST_SUBSCRIPTIONS:
            raise BadInput(f"a socket has at most {MOST_SUBSCRIPTIONS} subscriptions")
        feed = streams.market_data(self._venue, wanted)
        await anext(feed)
        number = next(self._numbers)
        self._feeds[number] = feed
        self._wants_resets |= wanted.resets
        self._start(number, self._send_all(feed, self._throttle))
        # This is written before the task first runs.
        await self._send({"type": "subscribed", "subscription": number})

    def _start(self, number: int, sending: Coroutine[Any, Any, None]) -> None:
        async def send() -> None:
            try:
                await sending
            except ExchangeError as error:
                await self.close(WSCloseCode.TRY_AGAIN_LATER, error)
            except ConnectionError:
                pass  # the listener hears of it too

        self._tasks[number] = task = asyncio.create_task(send())
        task.add_done_callback(lambda _: sending.close())  # in case it never began

    async def _stop(self, number: int) -> None:
        task = self._tasks.pop(number)
        task.cancel()
        await asyncio.wait([task])
        if feed := self._feeds.pop(number, None):
            await feed.aclose()

    async def _send_all(self, messages: AsyncGenerator[Any, None], throttle: Throttle) -> None:
        owed = 0
        async for message in messages:
            owed += await self._send(message)
            if owed >= streams.TURN_BYTES:
                await throttle.pay(owed)
                owed = 0

    async def _complain(self, error: ExchangeError) -> None:
        await self._send({"type": "error", "error": encoding.judge(error).problem})

    async def _send(self, message: Any) -> int:
        """It waits while the peer's socket is full."""
        text = encoding.encode(message)
        if self._socket.closed or not self._socket.prepared:
            raise ConnectionResetError
        await self._socket.send_str(text.decode())
        return len(text)
