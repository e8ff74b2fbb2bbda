"""Which venues a market has, and whether one is alive."""

import asyncio
import contextlib
import time
from decimal import Decimal

import msgspec
import nats.errors
from nats.js.errors import NotFoundError

from exchange.client.nats.bus import ANSWER_S, Bus
from exchange.client.nats.subjects import CLAIM_BUCKET
from exchange_protocol.errors import BadInput
from exchange_protocol.prices import Directory, Instrument

KEY = "market"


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
