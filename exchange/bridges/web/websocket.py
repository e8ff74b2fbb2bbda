"""`/v1/ws`: it takes requests in turn, while tasks send its reports and its market data."""

import asyncio
import contextlib
import itertools
from collections.abc import AsyncGenerator
from typing import Annotated, Any, cast

from aiohttp import WSCloseCode, web
from msgspec import Meta

from exchange.bridges.context import Context
from exchange.bridges.web import encoding, streams
from exchange.bridges.web.schemas import Strict
from exchange.bridges.web.sockets import SocketSession
from exchange.bridges.web.streams import MOST_REPORTS, Reports, Subscribe, Throttle
from exchange.client.asynchronous import AsyncClient
from exchange.client.relay import Relay, RelayClient
from exchange.client.serialize import from_json
from exchange_protocol.codes import Reason
from exchange_protocol.errors import BadInput, ExchangeError, Rejected
from exchange_protocol.settings import MEGABYTE

MOST_SUBSCRIPTIONS = 16
REPORT_BYTES = 256  # about what one takes while it waits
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


class WebSocketSession(SocketSession[int]):
    """Its tasks are named by their subscription's number."""

    _failure_code = WSCloseCode.TRY_AGAIN_LATER

    def __init__(self, context: Context, throttle: Throttle, request: web.Request) -> None:
        super().__init__(request)
        self._venue = context.venue
        self._limits = context.settings.limits
        self._throttle = throttle
        self._client: AsyncClient | None = None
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
            await self._stop_all()
            if self._client:
                await self._client.close()
        await self.close(WSCloseCode.OK)
        return self._socket

    def disconnect(self, account: str) -> None:
        if self._client and self._client.account == account:
            self.drop()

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
                message = await self._receive(deadline)
            except TimeoutError:
                why = Rejected(Reason.LOGIN_TIMEOUT, f"no login or subscribe within {seconds:g} s")
                return await self.close(WSCloseCode.POLICY_VIOLATION, why)
            if message is None:
                return None
            try:
                await self._obey(from_json(message, cast(type[Request], Request)))
            except ExchangeError as error:
                if isinstance(error, Rejected) and error.reason == Reason.BAD_LOGIN:
                    return await self.close(WSCloseCode.POLICY_VIOLATION, error)
                await self._complain(error)
            deadline = None if self._tasks else deadline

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

    async def _stop(self, name: int) -> None:
        await super()._stop(name)
        if feed := self._feeds.pop(name, None):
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
        return await self._write(encoding.encode(message))
