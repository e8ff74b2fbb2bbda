"""Seeded order flow for one connection. A cycle is made in advance, then repeated with new ids."""

import math
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from exchange_protocol.codes import MAX_PRICE, MAX_QUANTITY, Flag, Kind, TimeInForce
from exchange_protocol.errors import BadInput
from exchange_protocol.records import COMMAND, Records

CYCLE = 2**17
LIFETIME = 500  # an order is canceled about this many adds later
CROSSING_SHARE = 0.02
SLICES = 10  # of an iceberg
STOP_SLACK = 10  # ticks from a stop's price to its limit

# An id is the connection, these two bits, the step of a ramp and a count.
CONNECTION_SHIFT, IMMEDIATE_SHIFT, STOP_SHIFT, STEP_SHIFT = 48, 47, 46, 41

_WEIGHT = r"\s*[=:]\s*([0-9]{1,9}(?:\.[0-9]*)?)%?"


class Mix(NamedTuple):
    """Stops and icebergs rest, and are canceled and modified, as adds are."""

    add: float = 45
    cancel: float = 45
    modify: float = 8
    market: float = 2
    ioc: float = 0
    stop: float = 0
    iceberg: float = 0

    @classmethod
    def parse(cls, text: str) -> "Mix":
        weights = dict.fromkeys(cls._fields, 0.0)
        for part in text.lower().split(","):
            match = re.fullmatch(rf"\s*([a-z]+){_WEIGHT}\s*", part)
            if not match or match[1] not in weights:
                example = "add=40,cancel=45,modify=6,market=1,ioc=3,stop=2,iceberg=3"
                raise BadInput(f"{part.strip()!r} is not part of a mix such as {example}")
            weights[match[1]] = float(match[2])
        if not (weights["add"] or weights["iceberg"]):
            raise BadInput("a mix needs some adds, for the other messages to act on")
        return cls(**weights)


class Size(NamedTuple):
    """A range of order sizes in lots, with both ends in it."""

    least: int = 1
    most: int = 100
    weight: float = 1


def parse_sizes(text: str) -> list[Size]:
    sizes = []
    for part in text.split(","):
        match = re.fullmatch(
            rf"\s*([0-9]{{1,10}})(?:\s*-\s*([0-9]{{1,10}}))?(?:{_WEIGHT})?\s*", part
        )
        size = match and Size(int(match[1]), int(match[2] or match[1]), float(match[3] or 1))
        if not size or not 1 <= size.least <= size.most <= MAX_QUANTITY or not size.weight:
            raise BadInput(
                f"{part.strip()!r} is not part of sizes such as 1-100, or with weights"
                f" 1-100=95,5000=5: each is from 1 to {MAX_QUANTITY:,} lots"
            )
        sizes.append(size)
    return sizes


class Target(NamedTuple):
    """An instrument to trade, around a price in ticks."""

    number: int
    lot: int
    price: int


def _weighted(random: np.random.Generator, weights: Records, count: int) -> Records:
    return random.choice(len(weights), count, p=weights / weights.sum())


def _pick_targets(random: np.random.Generator, targets: int, skew: float, count: int) -> Records:
    """By Zipf's law: the nth has a weight of 1 / n ** skew."""
    if skew:
        return _weighted(random, np.arange(1.0, targets + 1) ** -skew, count)
    return random.integers(0, targets, count)


def _pick_lots(random: np.random.Generator, sizes: Sequence[Size], count: int) -> Records:
    least, most, weights = map(np.array, zip(*sizes, strict=True))
    chosen = _weighted(random, weights, count) if len(sizes) > 1 else np.zeros(count, np.int64)
    return random.integers(least[chosen], most[chosen] + 1)


class Flow:
    """Each lap of `cycle` raises its ids by `adds`."""

    def __init__(
        self,
        targets: Sequence[Target],
        mix: Mix,
        seed: int,
        connection: int,
        size: int,
        sizes: Sequence[Size] = (Size(),),
        skew: float = 0,
    ) -> None:
        random, size = np.random.default_rng([seed, connection]), min(size, CYCLE)
        _, cancels, modifies, markets, iocs, stops, icebergs = (
            math.floor(size * weight / sum(mix)) for weight in mix
        )
        counts = [size - cancels - modifies - markets - iocs, cancels, modifies, markets + iocs]
        what = random.permutation(np.repeat(np.arange(4), counts))
        is_add, is_cancel, is_modify, is_immediate = (what == kind for kind in range(4))
        self.adds = adds = max(counts[0], 1)
        self.connection = connection

        # Which add each message is, or acts on. One below zero is in the cycle before.
        order = np.cumsum(is_add) - 1
        lifetime = min(LIFETIME, adds // 8 + 1)
        order[is_cancel] = np.arange(cancels) * adds // max(cancels, 1) - lifetime
        order[is_modify] -= random.integers(0, lifetime // 2 + 1, modifies)
        target = _pick_targets(random, len(targets), skew, adds)[order % adds]
        side = random.integers(0, 2, adds)[order % adds]
        target[is_immediate] = _pick_targets(random, len(targets), skew, counts[3])
        side[is_immediate] = random.integers(0, 2, counts[3])
        number, lot, middle = np.array(targets)[target].T
        away = np.where(random.random(size) < CROSSING_SHARE, -1, 1) * random.geometric(0.15, size)
        lots = np.minimum(_pick_lots(random, sizes, size), MAX_QUANTITY // lot)

        rank = random.permutation(adds)[order % adds]
        of_stop = (rank < stops) & ~is_immediate
        is_iceberg = is_add & (rank >= adds - icebergs)
        is_ioc = is_immediate.copy()
        is_ioc[is_immediate] = random.permutation(counts[3]) < iocs
        is_market, is_stop = is_immediate & ~is_ioc, is_add & of_stop

        def price(ticks_away: Records) -> Records:
            prices: Records = np.clip(middle + (2 * side - 1) * ticks_away, 1, MAX_PRICE)
            return prices

        self.cycle = cycle = np.zeros(size, COMMAND)
        cycle["kind"] = np.choose(what, [Kind.NEW, Kind.CANCEL, Kind.MODIFY, Kind.NEW])
        cycle["symbol"], cycle["side"], cycle["quantity"] = number, side, lots * lot
        through = -np.abs(away)
        cycle["price"] = price(np.select([is_ioc, of_stop], [through, through - STOP_SLACK], away))
        cycle["stop_price"] = price(through) * is_stop
        cycle["display"] = -(-lots // SLICES) * lot * is_iceberg
        cycle["price"][is_market], cycle["flags"][is_market] = 0, Flag.MARKET
        cycle["tif"][is_immediate] = TimeInForce.IOC
        marks = is_immediate * 2**IMMEDIATE_SHIFT + of_stop * 2**STOP_SHIFT
        cycle["client_order_id"] = (connection << CONNECTION_SHIFT) + marks + order + LIFETIME
