"""A venue's place on the bus: it claims its symbols, serves them, and returns after any outage."""

import asyncio
import contextlib
import functools
import sys
import time
import traceback
from collections.abc import AsyncIterator, Callable, Coroutine
from typing import Any

import numpy as np
import psutil
from nats.aio.msg import Msg
from nats.js.errors import APIError

from exchange.bridges.context import Context
from exchange.bridges.log import say
from exchange.bridges.nats.claims import Claim
from exchange.bridges.nats.market_data import TradeKeeper, ensure_stream, publish_quotes
from exchange.bridges.nats.requests import Requests
from exchange.bridges.nats.state import StateFile
from exchange.client.asynchronous import AsyncFeed
from exchange.client.nats.bus import FAILURES, Bus, Server
from exchange.client.nats.market import Listing, answers
from exchange.client.nats.subjects import is_inbox, subject
from exchange.client.nats.tunnel import serve_tunnel
from exchange.client.relay import Relay, RelayClient
from exchange.client.serialize import to_json
from exchange.client.tasks import race, stop
from exchange_protocol.errors import BadInput, ExchangeError
from exchange_protocol.frames import Notice
from exchange_protocol.names import is_loopback, split_address
from exchange_protocol.records import INSTRUMENT_ROW

CONNECT_S = 5.0
RETRY_S = 0.2
RELEASE_S = 1.0
MOST_UNDER_WAY = 10_000  # requests and tunnels
_BUSY = to_json({"error": "busy", "message": f"the venue has {MOST_UNDER_WAY:,} requests in hand"})

Handler = Callable[[Msg], Coroutine[Any, Any, None]]


@contextlib.asynccontextmanager
async def serve_nats(context: Context) -> AsyncIterator[None]:
    server = Server.parse(context.settings.nats or "")
    if not (is_loopback(server.host) or context.settings.needs_tokens):
        raise BadInput(f"joining {server} needs [[accounts]] with tokens in a --config file")
    async with RelayClient(context.venue, Relay(None, None), timeout=60) as public:
        bridge = Bridge(context, server, public)
        task = None
        try:
            await bridge.start()
            task = asyncio.create_task(bridge.stay())
            task.add_done_callback(_end_process_if_failed)
            yield
        finally:
            await stop(*filter(None, [task]))
            await bridge.close()


def _end_process_if_failed(task: "asyncio.Task[None]") -> None:
    """A fault must not leave the venue off the bus: the supervisor starts a new bridge."""
    if not task.cancelled():
        traceback.print_exception(task.exception())
        sys.exit(1)


async def _show_life(message: Msg) -> None:
    if is_inbox(message.reply):
        await message.respond(b"")


def _listing(welcome: Notice) -> Listing:
    rows = np.frombuffer(welcome.payload, INSTRUMENT_ROW).tolist()
    instruments = [(symbol.decode(), tick.decode(), *rest) for symbol, tick, *rest in rows]
    return Listing(welcome.shards, welcome.depth_levels, instruments)


class Bridge:
    def __init__(self, context: Context, server: Server, public: RelayClient) -> None:
        self._context = context
        self._server = server
        self._welcome = public.session.welcome
        self._listing = _listing(self._welcome)
        self._state = StateFile(context.folder)
        self._requests = Requests(context, self._state, public)
        self._bus: Bus | None = None
        self._claim: Claim | None = None
        self._tasks: set[asyncio.Task[None]] = set()
        self._complaint: str | None = None
        self._resetting = asyncio.Lock()
        self._was_reset, self._is_storing = asyncio.Event(), asyncio.Event()
        context.on_reset.append(self._forget_the_past)

    async def start(self) -> None:
        """NATS must be there only the first time, and the symbols free only as the venue starts."""
        stored, supervisor = self._state.stored, psutil.Process(psutil.Process().ppid())
        run = f"{supervisor.pid} {supervisor.create_time():.0f}"
        if stored.epoch != self._welcome.epoch:
            stored.epoch_from_ns = time.time_ns() if stored.epoch else 0
            stored.epoch, stored.next_trade, stored.first_trade = self._welcome.epoch, {}, {}
        await self._requests.reopen()
        try:
            await self._join()
        except ExchangeError as error:
            if not stored.run or (isinstance(error, BadInput) and stored.run != run):
                raise
            await self._leave(str(error))
        stored.run = run
        self._state.save()

    async def stay(self) -> None:
        while True:
            why = f"lost NATS at {self._server}"
            try:
                bus = self._bus or await self._join()
                assert self._claim
                quotes = publish_quotes(bus, self._context.venue)
                await bus.run(self._claim.watch(), quotes, self._keep_trades(bus))
            except ExchangeError as error:
                why = str(error)
            except FAILURES:
                pass
            await self._leave(why)
            await asyncio.sleep(RETRY_S)

    async def close(self) -> None:
        if self._bus and self._claim:
            self._bus.venue_stops = True
            with contextlib.suppress(*FAILURES, ExchangeError):
                await asyncio.wait_for(self._claim.release(), RELEASE_S)
        await self._leave(None)
        await self._requests.close()
        if self._state.stored.run:
            self._state.save()

    async def _forget_the_past(self) -> None:
        """The stream is purged as trades begin to be stored again, so later if NATS is away."""
        async with self._resetting:
            self._was_reset.set()
            await self._requests.forget_the_past()
            async with AsyncFeed(self._context.venue, channels="trades") as feed:
                first = {symbol: count + 1 for symbol, count in feed.trades_so_far.items()}
            self._state.stored.first_trade = first
            self._state.save()
            self._is_storing.clear()
        if self._claim:
            await race(self._is_storing.wait(), asyncio.sleep(CONNECT_S))

    async def _join(self) -> Bus:
        bus = self._bus = Bus(self._server)
        venue = self._state.stored.venue
        ports = *split_address(self._context.venue), self._welcome.feed_port
        try:
            await bus.connect(CONNECT_S)
            await ensure_stream(bus)
            if await answers(bus, subject("venue", venue)):
                raise BadInput(f"a venue with a copy of this data folder is on {self._server}")
            await bus.client.subscribe(subject("venue", venue), cb=_show_life)
            claim = Claim(bus, venue, self._listing)
            await claim.take()
            self._claim = claim
            for symbol in self._listing.symbols:
                serve = functools.partial(self._requests.serve, bus, symbol)
                await self._listen(bus, subject("orders", symbol), serve)
            tunnel = functools.partial(serve_tunnel, bus, *ports)
            for symbol in self._listing.symbols:
                await self._listen(bus, subject("connect", symbol), tunnel)
            await bus.client.flush()
        except FAILURES as error:
            raise bus.failure(error) from None
        self._requests.attach(bus)
        if self._complaint:
            self._complaint = None
            say(f"back on NATS at {self._server}")
        return bus

    async def _leave(self, why: str | None) -> None:
        if why and why != self._complaint:
            self._complaint = why
            say(f"{why}; local trading goes on")
        self._requests.attach(None)
        await stop(*self._tasks)
        if self._bus:
            await self._bus.close()
        self._bus = self._claim = None

    async def _keep_trades(self, bus: Bus) -> None:
        """A stream that refuses trades, as when its disk is full, does not stop orders."""
        said = None
        while True:
            try:
                async with self._resetting:
                    self._was_reset.clear()
                keeper = TradeKeeper(bus, self._context.venue, self._state, self._listing.symbols)
                await race(keeper.run(self._is_storing.set), self._was_reset.wait())
                continue
            except (*FAILURES, ExchangeError) as error:
                is_passing = isinstance(error, APIError) and error.err_code == 10071  # out of step
                if bus.client.is_connected and not is_passing and str(error) != said:
                    said = str(error)
                    say(f"cannot store trades in JetStream ({error}); trying again")
            await asyncio.sleep(RETRY_S)

    async def _listen(self, bus: Bus, name: str, handler: Handler) -> None:
        async def handle(message: Msg) -> None:
            with contextlib.suppress(*FAILURES):
                await handler(message)

        async def hear(message: Msg) -> None:
            if message.reply and not is_inbox(message.reply):
                return
            if not (self._claim and await self._claim.holds()):
                return
            if len(self._tasks) < MOST_UNDER_WAY:
                self._tasks.add(task := asyncio.create_task(handle(message)))
                task.add_done_callback(self._tasks.discard)
            elif message.reply and name.startswith(subject("orders", "")):
                await bus.client.publish(message.reply, _BUSY)

        await bus.client.subscribe(name, cb=hear)
