"""Which venues a market has, and whether one is alive."""

import asyncio
import math
from decimal import Decimal

import msgspec
from nats.aio.msg import Msg
from nats.js.errors import NotFoundError

from exchange.client.nats.bus import ANSWER_S, FAILURES, Bus
from exchange.client.nats.subjects import CLAIM_BUCKET, CLAIM_STREAM
from exchange_protocol.errors import BadInput
from exchange_protocol.frames import Notice
from exchange_protocol.prices import Directory, Instrument

KEY = "market"
ASK_S = 0.1


class Listing(msgspec.Struct, frozen=True, omit_defaults=True):
    """One venue. An instrument is its symbol, tick, reference price in ticks, lot and shard.

    A lot that is a fraction is kept apart, by the instrument's number. So a client of protocol 1
    can read any listing, and goes on to the venue, which tells it what it cannot express.
    """

    shards: int
    depth_levels: int
    instruments: list[tuple[str, str, int, int, int]]
    fractions: dict[int, str] = {}

    @classmethod
    def of(cls, welcome: Notice) -> "Listing":
        instruments, fractions = [], {}
        for each in Directory.decode(welcome.payload):
            reference = each.to_ticks(each.reference_price) if each.reference_price else 0
            tick = f"{each.tick:f}"
            instruments.append((each.symbol, tick, reference, each.lot_units, each.shard))
            if each.is_fractional:
                fractions[each.number] = f"{each.lot:f}"
        return cls(welcome.shards, welcome.depth_levels, instruments, fractions)

    @property
    def symbols(self) -> list[str]:
        return [each[0] for each in self.instruments]

    def placed(self, first_symbol: int = 0, first_shard: int = 0) -> Directory:
        return Directory(
            Instrument(
                symbol,
                first_symbol + number,
                Decimal(tick),
                Decimal(self.fractions.get(number, lot)),
                first_shard + shard,
                reference,
            )
            for number, (symbol, tick, reference, lot, shard) in enumerate(self.instruments)
        )


def some_of(symbols: list[str]) -> str:
    return ", ".join(symbols[:8]) + ", ..." * (len(symbols) > 8)


async def read_market(bus: Bus) -> tuple[dict[str, Listing], int]:
    """The venues by id, and the key's revision."""
    try:
        stored = await bus.streams.get_last_msg(CLAIM_STREAM, f"$KV.{CLAIM_BUCKET}.{KEY}")
        return msgspec.json.decode(stored.data or b"{}", type=dict[str, Listing]), stored.seq or 0
    except NotFoundError:
        return {}, 0
    except FAILURES as error:
        raise bus.failure(error) from None
    except msgspec.DecodeError as error:
        raise BadInput(f"the NATS bucket {CLAIM_BUCKET} is damaged ({error}): delete it") from None


async def answers(bus: Bus, name: str, patience: float = 0, silence: float = ANSWER_S) -> bool:
    """Whether anyone answers. "No responders" is believed after `patience`, and no word at all
    after `silence`.

    Any subscriber, even one that only listens, keeps NATS from saying "no responders". So the
    question is repeated, for an owner that has just come, and only while the server answers.
    """
    heard: asyncio.Queue[Msg] = asyncio.Queue()
    inbox = await bus.client.subscribe(bus.client.new_inbox(), cb=heard.put)
    try:
        for asked in range(math.ceil(max(patience, silence) / ASK_S)):
            await bus.client.publish(name, reply=inbox.subject)
            try:
                async with asyncio.timeout(ASK_S):
                    while (await heard.get()).headers:  # only the server's word has any
                        if asked * ASK_S >= patience:
                            return False
                    return True
            except TimeoutError:
                await bus.client.flush()
        return False
    finally:
        if not bus.client.is_closed:
            await inbox.unsubscribe()
