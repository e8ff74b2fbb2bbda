"""Who owns which symbols: one JetStream key, changed only by compare-and-set.

A claim holds for as long as its owner answers. No clock is compared with another host's.
"""

import asyncio
import contextlib
import time

import msgspec
from nats.js.errors import KeyWrongLastSequenceError

from exchange.bridges.nats.streams import ensure_bucket
from exchange.client.nats.bus import ELECTION_S, FAILURES, Bus, outlast_election
from exchange.client.nats.market import KEY, Listing, answers, read_market, some_of
from exchange.client.nats.subjects import subject
from exchange_protocol.codes import MAX_SYMBOLS
from exchange_protocol.errors import BadInput

CHECK_S = 1.0
EXPIRY_S = 30.0  # of silence, after which the other venues strike a claim out
TRUST_S = 1.0  # less than the silence after which a claim can be taken
RETURN_S = 1.5  # for an owner to get back on the bus before its symbols are taken
GLANCE_S = 0.5  # for a read of the bucket that a client is waiting behind


class Claim:
    def __init__(self, bus: Bus, venue: str, listing: Listing) -> None:
        self._bus = bus
        self._venue = venue
        self._listing = listing
        self._seen_at = self._presumed_until = 0.0

    async def take(self) -> None:
        """Claim every symbol or none. Raises BadInput if a live venue has one."""
        wanted = set(self._listing.symbols)
        while True:
            market, revision = await read_market(self._bus)
            market.pop(self._venue, None)
            for venue, listing in list(market.items()):
                if shared := sorted(wanted.intersection(listing.symbols)):
                    if await answers(self._bus, subject("venue", venue), RETURN_S):
                        raise BadInput(
                            f"another venue on {self._bus.address} already owns {some_of(shared)}:"
                            " stop it, or list other symbols"
                        )
                    del market[venue]
            market[self._venue] = self._listing
            if sum(len(each.instruments) for each in market.values()) > MAX_SYMBOLS:
                raise BadInput(f"a market on NATS has at most {MAX_SYMBOLS:,} symbols")
            if await self._write(market, revision):
                return

    async def holds(self) -> bool:
        """A bridge that was paused may wake to requests that its successor has also had."""
        if (now := time.monotonic()) - self._seen_at > TRUST_S:
            if (await self._read())[0].get(self._venue) != self._listing:
                return False
            self._seen_at = now
        return True

    async def may_hold(self) -> bool:
        """As `holds`, but true during an election. Enough for a tunnel, which has one far end."""
        while (now := time.monotonic()) >= self._presumed_until:
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(GLANCE_S):
                    return await self.holds()
            self._presumed_until = now + GLANCE_S + TRUST_S
        return True

    async def watch(self) -> None:
        """Strike out dead venues. Returns if this one's claim is gone, or a copy of it answers."""
        heard: dict[str, float] = {}
        while True:
            await asyncio.sleep(CHECK_S)
            market, revision = await self._read()
            if market.get(self._venue) != self._listing:
                return
            asking = (answers(self._bus, subject("venue", venue)) for venue in market)
            alive = dict(zip(market, await asyncio.gather(*asking), strict=True))
            if alive[self._venue]:
                return
            now = time.monotonic()
            heard = {
                venue: now if is_alive or venue == self._venue else heard.get(venue, now)
                for venue, is_alive in alive.items()
            }
            kept = {venue: each for venue, each in market.items() if now - heard[venue] < EXPIRY_S}
            if len(kept) < len(market):
                with contextlib.suppress(*FAILURES):  # the next round tries again
                    await self._write(kept, revision)

    async def release(self) -> None:
        while True:
            market, revision = await read_market(self._bus)
            if not market.pop(self._venue, None) or await self._write(market, revision):
                return

    async def _read(self) -> tuple[dict[str, Listing], int]:
        return await outlast_election(lambda: read_market(self._bus), ELECTION_S)

    async def _write(self, market: dict[str, Listing], revision: int) -> bool:
        bucket = await ensure_bucket(self._bus)
        try:
            await bucket.update(KEY, msgspec.json.encode(market), last=revision)
        except KeyWrongLastSequenceError:
            return False
        return True
