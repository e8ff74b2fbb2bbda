"""Who owns which symbols: one JetStream key, changed only by compare-and-set.

A claim holds for as long as its owner answers. No clock is compared with another host's.
"""

import asyncio
import time

import msgspec
from nats.js.errors import BucketNotFoundError, KeyWrongLastSequenceError

from exchange.client.nats.bus import Bus
from exchange.client.nats.market import KEY, Listing, answers, read_market, some_of
from exchange.client.nats.subjects import CLAIM_BUCKET, subject
from exchange_protocol.codes import MAX_SYMBOLS
from exchange_protocol.errors import BadInput

CHECK_S = 1.0
EXPIRY_S = 30.0  # of silence, after which the other venues strike a claim out
TRUST_S = 1.0  # less than the silence after which a claim can be taken
RETURN_S = 1.5  # for an owner to get back on the bus before its symbols are taken


class Claim:
    def __init__(self, bus: Bus, venue: str, listing: Listing) -> None:
        self._bus = bus
        self._venue = venue
        self._listing = listing
        self._seen_at = 0.0

    async def take(self) -> None:
        """Claim every symbol or none. Raises BadInput if a live venue has one."""
        try:
            self._bucket = await self._bus.streams.key_value(CLAIM_BUCKET)
        except BucketNotFoundError:
            self._bucket = await self._bus.streams.create_key_value(bucket=CLAIM_BUCKET)
        wanted = set(self._listing.symbols)
        while True:
            market, revision = await read_market(self._bus)
            market.pop(self._venue, None)
            for venue, listing in list(market.items()):
                if shared := sorted(wanted.intersection(listing.symbols)):
                    if await answers(self._bus, subject("venue", venue), RETURN_S):
                        raise BadInput(
                            f"another venue on {self._bus.server} already owns {some_of(shared)}:"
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
            if self._venue not in (await read_market(self._bus))[0]:
                return False
            self._seen_at = now
        return True

    async def watch(self) -> None:
        """Strike out dead venues. Returns if this one's claim is gone."""
        heard: dict[str, float] = {}
        while True:
            await asyncio.sleep(CHECK_S)
            market, revision = await read_market(self._bus)
            if self._venue not in market:
                return
            alive = await asyncio.gather(
                *(answers(self._bus, subject("venue", venue)) for venue in market)
            )
            now = time.monotonic()
            heard = {
                venue: now if is_alive else heard.get(venue, now)
                for venue, is_alive in zip(market, alive, strict=True)
            }
            kept = {venue: each for venue, each in market.items() if now - heard[venue] < EXPIRY_S}
            if len(kept) < len(market):
                await self._write(kept, revision)

    async def release(self) -> None:
        while True:
            market, revision = await read_market(self._bus)
            if not market.pop(self._venue, None) or await self._write(market, revision):
                return

    async def _write(self, market: dict[str, Listing], revision: int) -> bool:
        try:
            await self._bucket.update(KEY, msgspec.json.encode(market), last=revision)
        except KeyWrongLastSequenceError:
            return False
        return True
