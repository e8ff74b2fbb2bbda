"""What FIX sessions share of the venue's feed: each symbol that is watched, and every phase."""

import asyncio
import contextlib
from collections import Counter
from collections.abc import Callable
from typing import Protocol

from exchange.client.asynchronous import AsyncFeed
from exchange.client.events import DepthUpdate, Event, Status, Trade
from exchange.client.results import PhaseName
from exchange_protocol.codes import Reason
from exchange_protocol.errors import ExchangeError, Rejected

OFFERS_PER_TURN = 512  # of the event loop; a feed with events in hand never yields by itself
PHASES_S = 2.0  # that a Logon waits for them, and between tries to reach the feed

PhaseListener = Callable[[str, PhaseName, PhaseName], None]  # the symbol, before and after


class Watcher(Protocol):
    last_trade: Trade | None  # before those that it is offered

    def offer(self, event: Event) -> None: ...

    def fail(self, why: str) -> None: ...


class _Source:
    def __init__(self, venue: str, symbol: str) -> None:
        self.watchers: set[Watcher] = set()
        self.depth: DepthUpdate | None = None
        self.last_trade: Trade | None = None
        self.task = asyncio.create_task(self._read(venue, symbol))

    async def _read(self, venue: str, symbol: str) -> None:
        why, offers = "the feed has stopped", 0
        try:
            async with AsyncFeed(venue, [symbol], history=1) as feed:
                earlier = feed.trades_so_far[symbol]
                async for event in feed:
                    if isinstance(event, Trade):
                        self.last_trade = event
                    if (
                        isinstance(event, Trade)
                        and self.depth is None
                        and event.sequence <= earlier
                    ):
                        for watcher in self.watchers:
                            watcher.last_trade = event
                        continue
                    if isinstance(event, DepthUpdate):
                        self.depth = event
                    for watcher in self.watchers:
                        watcher.offer(event)
                    if (offers := offers + len(self.watchers)) >= OFFERS_PER_TURN:
                        offers = 0
                        await asyncio.sleep(0)
        except ExchangeError as error:
            why = str(error)
        self.depth = None
        for watcher in self.watchers:
            watcher.fail(why)


class Phases:
    """Every symbol's phase, followed for as long as there is a listener."""

    def __init__(self, venue: str) -> None:
        self.of: dict[str, PhaseName] = {}
        self.counts: Counter[PhaseName] = Counter()
        self.are_known = asyncio.Event()
        self._venue = venue
        self._listeners: set[PhaseListener] = set()
        self._task: asyncio.Task[None] | None = None

    async def add(self, listener: PhaseListener) -> None:
        """Returns once no change can be missed, unless the feed is down."""
        self._listeners.add(listener)
        self._task = self._task or asyncio.create_task(self._follow())
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(PHASES_S):
                await self.are_known.wait()

    def remove(self, listener: PhaseListener) -> None:
        self._listeners.discard(listener)
        if self._task and not self._listeners:
            self._task.cancel()
            self._task, self.of, self.counts = None, {}, Counter()
            self.are_known.clear()

    async def _follow(self) -> None:
        while True:
            with contextlib.suppress(ExchangeError):
                async with AsyncFeed(self._venue, None, "status") as feed:
                    async for event in feed:
                        if isinstance(event, Status):
                            self._note(event.symbol, event.phase)
                        if len(self.of) == len(feed.instruments):
                            self.are_known.set()
            self.are_known.clear()
            await asyncio.sleep(PHASES_S)

    def _note(self, symbol: str, phase: PhaseName) -> None:
        before, self.of[symbol] = self.of.get(symbol), phase
        self.counts[phase] += 1
        if before:
            self.counts[before] -= 1
            for listener in self._listeners if before != phase else ():
                listener(symbol, before, phase)


class Feeds:
    def __init__(self, venue: str) -> None:
        self.phases = Phases(venue)
        self._venue = venue
        self._one_lookup = asyncio.Lock()  # as each takes one of the feed's connections
        self._sources: dict[str, _Source] = {}

    def add(self, symbol: str, watcher: Watcher) -> None:
        source = self._sources.get(symbol)
        if source is None or source.task.done():
            source = self._sources[symbol] = _Source(self._venue, symbol)
        source.watchers.add(watcher)
        watcher.last_trade = source.last_trade
        if source.depth:
            watcher.offer(source.depth)

    def remove(self, symbol: str, watcher: Watcher) -> None:
        if source := self._sources.get(symbol):
            source.watchers.discard(watcher)
            if not source.watchers:
                self._sources.pop(symbol).task.cancel()

    def forget_the_past(self) -> None:
        for source in self._sources.values():
            source.last_trade = None

    async def last_trade(self, symbol: str) -> Trade | None:
        """Raises `Rejected`."""
        try:
            async with (
                self._one_lookup,
                AsyncFeed(self._venue, [symbol], "trades", history=1) as feed,
            ):
                event = await feed.poll()
        except ExchangeError as error:
            raise Rejected(Reason.NONE, str(error)) from None
        return event if isinstance(event, Trade) else None
