"""Who owns which symbols: one JetStream key, changed only by compare-and-set.

A claim holds for as long as its owner answers. No clock is compared with another host's.
"""

import asyncio
import contextlib
import time
from decimal import Decimal

import msgspec
import nats.errors
from nats.js.errors import BucketNotFoundError, KeyWrongLastSequenceError, NotFoundError

from exchange.bridges.nats.bus import ANSWER_S, Bus
from exchange.bridges.nats.subjects import CLAIM_BUCKET, subject
from exchange_protocol.codes import MAX_SYMBOLS
from exchange_protocol.errors import BadInput
from exchange_protocol.prices import Directory, Instrument

KEY = "market"
CHECK_S = 1.0
EXPIRY_S = 30.0  # of silence, after which the other venues strike a claim out
TRUST_S = 1.0  # less than the silence after which a claim can be taken
RETURN_S = 1.5  # for an owner to get back on the bus before its symbols are taken


class Listing(msgspec.Struct, frozen=True):
    """One venue. An instrument is its symbol, tick, reference price in ticks, lot and shard."""

    shards: int
    depth_levels: int
    instruments: list[tuple[str, str, int, int, int]]

    @property
    def symbols(self) -> list[str]:
        return [each[0] for each in self.instruments]

    def placed(self, first_symbol: int = 0, first_shard: int = 0) -> Directory:
        return Directory(
            Instrument(symbol, number, Decimal(tick), lot, first_shard + shard, reference)
            for number, (symbol, tick, reference, lot, shard) in enumerate(
                self.instruments, first_symbol
            )
        )


def some_of(symbols: list[str]) -> str:
    return ", ".join(symbols[:8]) + ", ..." * (len(symbols) > 8)


async def read_market(bus: Bus) -> tuple[dict[str, Listing], int]:
    """The venues by id, and the key's revision."""
    try:
        stored = await bus.streams.get_last_msg(f"KV_{CLAIM_BUCKET}", f"$KV.{CLAIM_BUCKET}.{KEY}")
        return msgspec.json.decode(stored.data or b"{}", type=dict[str, Listing]), stored.seq or 0
    except NotFoundError:
        return {}, 0
    except msgspec.DecodeError as error:
        raise BadInput(f"the NATS bucket {CLAIM_BUCKET} is damaged ({error}): delete it") from None


async def answers(bus: Bus, name: str, patience: float = 0) -> bool:
    deadline = time.monotonic() + patience
    while True:
        with contextlib.suppress(nats.errors.NoRespondersError, TimeoutError):
            await bus.client.request(name, timeout=ANSWER_S)
            return True
        if time.monotonic() >= deadline:
            return False
        await asyncio.sleep(0.1)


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
