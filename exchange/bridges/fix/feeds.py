"""One subscription to the venue's feed for each symbol that some FIX session watches."""

import asyncio
from typing import Protocol

from exchange.client.asynchronous import AsyncFeed
from exchange.client.events import DepthUpdate, Event
from exchange_protocol.errors import ExchangeError

OFFERS_PER_TURN = 512  # of the event loop; a feed with events in hand never yields by itself


class Watcher(Protocol):
    def offer(self, event: Event) -> None: ...

    def fail(self, why: str) -> None: ...


class _Source:
    def __init__(self, venue: str, symbol: str) -> None:
        self.watchers: set[Watcher] = set()
        self.depth: DepthUpdate | None = None
        self.task = asyncio.create_task(self._read(venue, symbol))

    async def _read(self, venue: str, symbol: str) -> None:
        why, offers = "the feed has stopped", 0
        try:
            async with AsyncFeed(venue, [symbol]) as feed:
                async for event in feed:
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


class Feeds:
    def __init__(self, venue: str) -> None:
        self._venue = venue
        self._sources: dict[str, _Source] = {}

    def add(self, symbol: str, watcher: Watcher) -> None:
        source = self._sources.get(symbol)
        if source is None or source.task.done():
            source = self._sources[symbol] = _Source(self._venue, symbol)
        source.watchers.add(watcher)
        if source.depth:
            watcher.offer(source.depth)

    def remove(self, symbol: str, watcher: Watcher) -> None:
        if source := self._sources.get(symbol):
            source.watchers.discard(watcher)
            if not source.watchers:
                self._sources.pop(symbol).task.cancel()
