"""`/v2/iex` and `/v2/sip`: the feed as Alpaca's data stream, in JSON or MessagePack."""

import msgspec
from aiohttp import web

from exchange.bridges.alpaca.errors import SERVED, ApiError, translate
from exchange.bridges.alpaca.formats import Json
from exchange.bridges.alpaca.market_data import TAPE, show_bar, show_quote, show_trade
from exchange.bridges.alpaca.service import Service
from exchange.bridges.alpaca.stream import Stream
from exchange.bridges.web.pool import GATEWAY
from exchange.client.async_connection import AsyncConnection, feed_connection
from exchange.client.events import Bar, BestBidOffer, Event, Gap, Status, Trade
from exchange.client.feed_session import FeedSession
from exchange_protocol.errors import ExchangeError
from exchange_protocol.hours import to_datetime

FRAME_EVENTS = 100

# The venue's channel for each of Alpaca's. It never revises a bar or a trade, and has no LULD.
_CHANNELS = {
    "trades": "trades",
    "quotes": "bbo",
    "bars": "bars",
    "dailyBars": "bars",
    "statuses": "status",
    "updatedBars": None,
    "lulds": None,
    "corrections": None,
    "cancelErrors": None,
}
_CODES = {401: (402, "auth failed"), 408: (404, "auth timeout")}


class DataStream(Stream):
    def __init__(self, service: Service, request: web.Request) -> None:
        super().__init__(service, request)
        self._is_packed = request.content_type == "application/msgpack"
        self._wanted: dict[str, set[str]] = {name: set() for name in _CHANNELS}
        self._feeds: dict[str, tuple[set[str], FeedSession, AsyncConnection]] = {}
        self._halted: set[str] = set()
        self._opened.push_async_callback(self._close_feeds)

    async def _close_feeds(self) -> None:
        for _, _, link in self._feeds.values():
            await link.close()

    async def _error(self, code: int, words: str) -> None:
        await self._send([{"T": "error", "code": code, "msg": words}])

    async def _complain(self, error: ExchangeError) -> None:
        told = translate(error)
        other = told.status if told.status in (407, 409) else 500, told.body["message"]
        await self._error(*_CODES.get(told.status, other))

    async def _greet(self) -> None:
        await self._send([{"T": "success", "msg": "connected"}])
        if not self._request.path.startswith("/v2/"):
            raise ApiError(409, f"{self._request.path} is not supported: {SERVED}")
        if "APCA-API-KEY-ID" in self._request.headers:
            headers = self._request.headers
            await self._log_in(headers["APCA-API-KEY-ID"], headers.get("APCA-API-SECRET-KEY"))

    async def _log_in(self, key: object, secret: object) -> None:
        login = self._service.login(key, secret)
        async with self._service.orders(login, GATEWAY):
            self.login = login
        await self._send([{"T": "success", "msg": "authenticated"}])

    async def _obey(self, message: Json) -> None:
        action = message.get("action")
        try:
            lists = {name: message.get(name) or [] for name in _CHANNELS}
            named = msgspec.convert(lists, dict[str, set[str]])
        except msgspec.ValidationError:
            action = None
        if action == "auth" and self.login:
            await self._error(403, "already authenticated")
        elif action == "auth":
            await self._log_in(message.get("key"), message.get("secret"))
        elif action not in ("subscribe", "unsubscribe"):
            await self._error(400, "invalid syntax")
        elif not self.login:
            await self._error(401, "not authenticated")
        else:
            await self._subscribe(named, action == "subscribe")

    async def _subscribe(self, named: dict[str, set[str]], adds: bool) -> None:
        listed = set(self._service.settings.symbols)
        if adds and (unknown := set().union(*named.values()) - listed - {"*"}):
            names = ", ".join(sorted(unknown))[:200]
            await self._error(400, f"invalid symbol: the venue does not list {names}")
        for name, symbols in named.items():
            had = self._wanted[name]
            self._wanted[name] = had | symbols & (listed | {"*"}) if adds else had - symbols
        changed = []
        for channel in sorted(set(filter(None, _CHANNELS.values()))):
            lists = (self._wanted[name] for name, each in _CHANNELS.items() if each == channel)
            symbols = set[str]().union(*lists)
            if await self._follow(channel, listed if "*" in symbols else symbols):
                changed.append(channel)
        lists_now = {name: sorted(symbols) for name, symbols in self._wanted.items()}
        await self._send([{"T": "subscription", **lists_now}])
        for channel in changed:
            self._start(channel, self._send_events(*self._feeds[channel][1:]))

    async def _follow(self, channel: str, symbols: set[str]) -> bool:
        """Whether there is a new feed. It takes up the old one's trades where they broke off."""
        if symbols == (self._feeds[channel][0] if channel in self._feeds else set()):
            return False
        await self._stop(channel)
        session = FeedSession(symbols, channel, None)
        if channel in self._feeds:
            _, old, link = self._feeds.pop(channel)
            await link.close()
            session.events, session.epoch = old.events, old.epoch
            session.next_trade = {
                each: at for each, at in old.next_trade.items() if each in symbols
            }
        if symbols:
            link = feed_connection(session, self._service.venue)
            self._feeds[channel] = symbols, session, link
            await link.open()
        return bool(symbols)

    async def _send_events(self, session: FeedSession, link: AsyncConnection) -> None:
        events = session.events
        while await link.until(events.__len__, None):
            frame: list[Json] = []
            for _ in range(min(len(events), FRAME_EVENTS)):
                event = events.popleft()
                frame += [{"S": event.symbol, **each} for each in await self._messages(event)]
            if frame:
                await self._service.throttle.pay(await self._send(frame))

    def _wants(self, name: str, symbol: str) -> bool:
        return not self._wanted[name].isdisjoint((symbol, "*"))

    async def _messages(self, event: Event) -> list[Json]:
        symbol = event.symbol
        if isinstance(event, Trade) and self._wants("trades", symbol):
            return [{"T": "t", **show_trade(event)}]
        if isinstance(event, BestBidOffer) and self._wants("quotes", symbol) and event.time_ns:
            return [{"T": "q", **show_quote(event)}]
        if isinstance(event, Bar):
            messages = [{"T": "b", **show_bar(event)}] * self._wants("bars", symbol)
            if self._wants("dailyBars", symbol):
                async with self._service.pool.client(lane=GATEWAY) as client:
                    days = await client.bars(symbol, "1d", 1, end=event.time_ns + 1)
                messages += [{"T": "d", **show_bar(each)} for each in days]
            return messages
        if isinstance(event, Status) and (event.phase == "halt") != (symbol in self._halted):
            self._halted ^= {symbol}
            code, words = ("H", "Halt") if event.phase == "halt" else ("T", "Resumption")
            status = {"sc": code, "sm": f"Trading {words}", "rc": "", "rm": "", "z": TAPE}
            return [{"T": "s", "t": to_datetime(event.time_ns), **status}]
        if isinstance(event, Gap) and event.missed:
            raise ApiError(407, "slow client")
        return []
