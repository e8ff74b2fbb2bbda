"""A venue's place on the bus: it claims its symbols, serves them, and returns after any outage."""

import asyncio
import contextlib
import functools
import sys
import time
import traceback
from collections.abc import AsyncIterator, Awaitable, Callable, Coroutine
from typing import Any

import psutil
from nats.aio.msg import Msg
from nats.js.errors import APIError

from exchange.bridges.context import Context
from exchange.bridges.nats.claims import Claim
from exchange.bridges.nats.market_data import TradeKeeper, publish_quotes
from exchange.bridges.nats.requests import Requests
from exchange.bridges.nats.state import StateFile
from exchange.bridges.nats.streams import check_max_payload, ensure_stream, keep_replicated
from exchange.client.asynchronous import AsyncFeed
from exchange.client.nats.address import Address
from exchange.client.nats.bus import ANSWER_S, ELECTION_S, FAILURES, Bus, outlast_election
from exchange.client.nats.market import Listing, answers
from exchange.client.nats.subjects import is_inbox, subject
from exchange.client.nats.tunnel import serve_tunnel
from exchange.client.relay import Relay, RelayClient
from exchange.client.serialize import to_json
from exchange.client.tasks import race, stop
from exchange_protocol.errors import BadInput, ExchangeError
from exchange_protocol.names import is_loopback, split_address
from ringbuf.background import say

CONNECT_S = 5.0
RETRY_S = 0.2
RELEASE_S = 1.0
COPY_S = 0.2  # to listen for a copy while clients wait; `Claim.watch` finds a slower one
OUT_OF_STEP = 10071, 10164  # JetStream's error codes for a wrong last sequence
MOST_UNDER_WAY = 10_000  # requests and tunnels
_BUSY = to_json({"error": "busy", "message": f"the venue has {MOST_UNDER_WAY:,} requests in hand"})

Handler = Callable[[Msg], Coroutine[Any, Any, None]]


@contextlib.asynccontextmanager
async def serve_nats(context: Context) -> AsyncIterator[None]:
    address = Address(context.settings.nats or "")
    for server in address.servers:
        if not (is_loopback(server.host) or context.settings.needs_tokens):
            raise BadInput(f"joining {server} needs [[accounts]] with tokens in a --config file")
    async with RelayClient(context.venue, Relay(None, None), timeout=60) as public:
        bridge = Bridge(context, address, public)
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


class Bridge:
    def __init__(self, context: Context, address: Address, public: RelayClient) -> None:
        self._context = context
        self._address = address
        self._welcome = public.session.welcome
        self._listing = Listing.of(self._welcome)
        self._state = StateFile(context.folder)
        self._requests = Requests(context, self._state, public)
        self._bus: Bus | None = None
        self._claim: Claim | None = None
        self._tasks: set[asyncio.Task[None]] = set()
        self._complaints: set[str] = set()
        self._was_owner = False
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
            copy_s = COPY_S if stored.run in ("", run) else ANSWER_S
            patience = 0 if stored.run else 2 * ELECTION_S  # the stream's and the bucket's
            await outlast_election(lambda: self._join(copy_s), patience)
        except ExchangeError as error:
            if not stored.run or (isinstance(error, BadInput) and stored.run != run):
                raise
            await self._leave(str(error))
        stored.run = run
        self._state.save()

    async def stay(self) -> None:
        while True:
            try:
                bus = self._bus or await self._join(COPY_S)
            except ExchangeError as error:
                why = str(error)
            else:
                why = await self._serve(bus)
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

    async def _join(self, copy_s: float) -> Bus:
        await self._leave(None)
        bus = self._bus = Bus(self._address)
        await bus.connect(CONNECT_S)
        try:
            await bus.run(self._take_place(bus, copy_s))
        except FAILURES as error:
            raise bus.failure(error) from None
        self._requests.attach(bus)
        if self._complaints:
            self._complaints.clear()
            say(f"back on NATS at {bus.server}")
        return bus

    async def _take_place(self, bus: Bus, copy_s: float) -> None:
        """An owner that has only lost its server goes on without waiting for an election."""
        venue = self._state.stored.venue
        check_max_payload(bus)
        if await answers(bus, subject("venue", venue), silence=copy_s):
            raise BadInput(f"a venue with a copy of this data folder is on {self._address}")
        await bus.client.subscribe(subject("venue", venue), cb=_show_life)
        claim = Claim(bus, venue, self._listing)
        if not (self._was_owner and await claim.may_hold()):
            self._was_owner = False
            await ensure_stream(bus)
            await claim.take()
        self._claim, self._was_owner = claim, True
        for symbol in self._listing.symbols:
            serve = functools.partial(self._requests.serve, bus, symbol)
            await self._listen(bus, subject("orders", symbol), claim.holds, serve)
        ports = *split_address(self._context.venue), self._welcome.feed_port
        tunnel = functools.partial(serve_tunnel, bus, *ports)
        for symbol in self._listing.symbols:
            await self._listen(bus, subject("connect", symbol), claim.may_hold, tunnel)
        await bus.client.flush()

    async def _serve(self, bus: Bus) -> str:
        """Until it no longer can, and then why."""
        assert self._claim
        quotes = publish_quotes(bus, self._context.venue)
        try:
            await bus.run(self._claim.watch(), quotes, self._keep_trades(bus), keep_replicated(bus))
        except (*FAILURES, ExchangeError) as error:
            is_named = isinstance(error, ExchangeError) and not bus.client.is_closed
            return str(error) if is_named else f"lost NATS at {bus.server}"
        self._was_owner = False
        return f"lost the claim to its symbols on {self._address}"

    async def _leave(self, why: str | None) -> None:
        if why and why not in self._complaints:
            self._complaints.add(why)
            say(f"{why}; local trading goes on")
        self._requests.attach(None)
        await stop(*self._tasks)
        if self._bus:
            await self._bus.close()
        self._bus = self._claim = None

    async def _keep_trades(self, bus: Bus) -> None:
        """A stream that refuses trades, as when its disk is full, does not stop orders."""
        said = None

        async def keep() -> None:
            nonlocal said
            try:
                symbols, run = self._listing.symbols, self._welcome.origin
                keeper = TradeKeeper(bus, self._context, self._state, symbols, run)
                await keeper.run(self._is_storing.set)
            except (*FAILURES, ExchangeError) as error:
                is_passing = isinstance(error, APIError) and error.err_code in OUT_OF_STEP
                if bus.client.is_connected and not is_passing and str(error) != said:
                    said = str(error)
                    say(f"cannot store trades in JetStream ({error}); trying again")
            await asyncio.sleep(RETRY_S)

        while True:
            async with self._resetting:
                self._was_reset.clear()
            await race(keep(), self._was_reset.wait())

    async def _listen(
        self, bus: Bus, name: str, is_owner: Callable[[], Awaitable[bool]], handler: Handler
    ) -> None:
        async def handle(message: Msg) -> None:
            with contextlib.suppress(*FAILURES):
                await handler(message)

        async def hear(message: Msg) -> None:
            if message.reply and not is_inbox(message.reply):
                return
            if not await is_owner():
                return
            if len(self._tasks) < MOST_UNDER_WAY:
                self._tasks.add(task := asyncio.create_task(handle(message)))
                task.add_done_callback(self._tasks.discard)
            elif message.reply and name.startswith(subject("orders", "")):
                await bus.client.publish(message.reply, _BUSY)

        await bus.client.subscribe(name, cb=hear)
