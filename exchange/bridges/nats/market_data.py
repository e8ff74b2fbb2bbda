"""The venue's public feed on the bus: trades into JetStream, and quotes on plain subjects."""

import asyncio
import contextlib
import time
from collections.abc import AsyncGenerator, Callable

import msgspec
from nats.js.api import Header
from nats.js.errors import NotFoundError

from exchange.bridges.context import Context
from exchange.bridges.nats.state import StateFile
from exchange.bridges.nats.streams import ensure_stream
from exchange.client.async_connection import feed_connection
from exchange.client.events import Event, Gap
from exchange.client.feed_session import FeedSession
from exchange.client.nats.bus import Bus
from exchange.client.nats.subjects import TRADE_STREAM, subject
from exchange.client.relay import Relay, RelayClient
from exchange.client.serialize import to_json
from exchange_protocol.errors import BadInput

MOST_TRADES = 1000  # in a message
QUOTE_S = 0.05
SAVE_S = 1.0


class _Place(msgspec.Struct):
    """Where a stored message leaves its symbol."""

    epoch: int
    next: int
    run: int = 0


async def _bursts(venue: str, feed: FeedSession) -> AsyncGenerator[list[Event], None]:
    connection = feed_connection(feed, venue)
    async with connection:
        while await connection.until(feed.events.__len__, None):
            burst = list(feed.events)
            feed.events.clear()
            yield burst


async def publish_quotes(bus: Bus, venue: str) -> None:
    feed = FeedSession(None, ("depth", "bbo", "status"), None)
    async with contextlib.aclosing(_bursts(venue, feed)) as bursts:
        async for burst in bursts:
            latest = {
                (each.type, each.symbol, each.type == "status" and each.sequence): each
                for each in burst
            }
            for event in latest.values():
                await bus.client.publish(subject(event.type, event.symbol), to_json(event))
            await asyncio.sleep(QUOTE_S)


class TradeKeeper:
    """Each message names the one before it on its subject, so none can be stored twice."""

    def __init__(
        self, bus: Bus, context: Context, state: StateFile, symbols: list[str], run: int
    ) -> None:
        self._run, self._now_ns = run, context.now_ns
        self._is_ancestor = {0: True, run: True}  # by run: whether this one goes on from it
        self._bus = bus
        self._venue = context.venue
        self._state = state
        self._last = dict.fromkeys(symbols, 0)  # the stream's sequence number

    async def run(self, on_start: Callable[[], None]) -> None:
        """Any failure ends it. The next one starts from what the stream holds."""
        feed, stored = FeedSession(None, "trades", None), self._state.stored
        has_discarded = (await ensure_stream(self._bus)).state.first_seq > 1
        for symbol in self._last:
            known = stored.next_trade.get(symbol, 1) if has_discarded else 1
            feed.next_trade[symbol] = await self._find_place(symbol) or max(
                known, stored.first_trade.get(symbol, 1)
            )
        on_start()
        save_at = 0.0
        async with contextlib.aclosing(_bursts(self._venue, feed)) as bursts:
            async for burst in bursts:
                by_symbol: dict[str, list[Event]] = {}
                for event in burst:
                    by_symbol.setdefault(event.symbol, []).append(event)
                storing = (self._store(symbol, events) for symbol, events in by_symbol.items())
                for outcome in await asyncio.gather(*storing, return_exceptions=True):
                    if outcome:
                        raise outcome
                if time.monotonic() >= save_at:
                    save_at = time.monotonic() + SAVE_S
                    self._state.save()

    async def _find_place(self, symbol: str) -> int | None:
        try:
            last = await self._bus.streams.get_last_msg(TRADE_STREAM, subject("trades", symbol))
            place = msgspec.json.decode(last.data or b"", type=_Place)
        except NotFoundError:
            return None
        except msgspec.DecodeError:
            raise BadInput(f"something else has published on {last.subject}: purge it") from None
        first = self._state.stored.first_trade.get(symbol)
        if first and (place.next <= first or place.epoch != self._state.stored.epoch):
            await self._bus.streams.purge_stream(TRADE_STREAM, subject=last.subject)
            return None
        self._last[symbol] = last.seq or 0
        anew = 1
        if place.epoch == self._state.stored.epoch:
            known = self._state.stored.next_trade.get(symbol, 1)
            if place.next == known or await self._goes_on_from(place.run):
                return place.next
            anew = max(known, first or 1)  # the folder is a copy, which had stored those before
        await self._store(symbol, [Gap(symbol, place.next, self._now_ns(), None)], anew)
        return anew

    async def _goes_on_from(self, run: int) -> bool:
        if run not in self._is_ancestor:
            async with RelayClient(self._venue, Relay(None, None, resume=(run, 0))) as probe:
                self._is_ancestor[run] = not probe.session.welcome.replaces(run)
        return self._is_ancestor[run]

    async def _store(self, symbol: str, events: list[Event], anew: int = 1) -> None:
        """`anew` is the trade that follows a gap of unknown size."""
        stored = self._state.stored
        for start in range(0, len(events), MOST_TRADES):
            piece = events[start : start + MOST_TRADES]
            last = piece[-1]
            following = last.sequence + 1
            if isinstance(last, Gap):
                following = last.sequence + last.missed if last.missed else anew
            body = {"epoch": stored.epoch, "run": self._run, "next": following, "events": piece}
            data = msgspec.json.encode(body)
            if b"E-" in data or b"E+" in data:  # only the slower encoder never writes an exponent
                data = to_json(body)
            after = {Header.EXPECTED_LAST_SUBJECT_SEQUENCE.value: str(self._last[symbol])}
            receipt = await self._bus.streams.publish(
                subject("trades", symbol), data, headers=after
            )
            self._last[symbol], stored.next_trade[symbol] = receipt.seq, following
