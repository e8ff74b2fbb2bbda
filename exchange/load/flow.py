"""Seeded order flow for one connection. A cycle is made in advance, then repeated with new ids."""

import math
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from exchange_protocol.codes import MAX_PRICE, MAX_QUANTITY, Flag, Kind, TimeInForce
from exchange_protocol.errors import BadInput
from exchange_protocol.records import COMMAND

CYCLE = 2**17
LIFETIME = 500  # an order is canceled about this many adds later
CROSSING_SHARE = 0.02


class Mix(NamedTuple):
    add: float = 45
    cancel: float = 45
    modify: float = 8
    market: float = 2

    @classmethod
    def parse(cls, text: str) -> "Mix":
        weights = dict.fromkeys(cls._fields, 0.0)
        for part in text.lower().split(","):
            match = re.fullmatch(r"\s*([a-z]+)\s*[=:]\s*([0-9]{1,9}(?:\.[0-9]*)?)%?\s*", part)
            if not match or match[1] not in weights:
                example = "add=45,cancel=45,modify=8,market=2"
                raise BadInput(f"{part.strip()!r} is not part of a mix such as {example}")
            weights[match[1]] = float(match[2])
        if not weights["add"]:
            raise BadInput("a mix needs some adds, for the other messages to act on")
        return cls(**weights)


class Target(NamedTuple):
    """An instrument to trade, around a price in ticks."""

    number: int
    lot: int
    price: int


class Flow:
    """Each lap of `cycle` raises its ids by `adds`."""

    def __init__(
        self, targets: Sequence[Target], mix: Mix, seed: int, connection: int, size: int
    ) -> None:
        random, size = np.random.default_rng([seed, connection]), min(size, CYCLE)
        counts = [math.floor(size * weight / sum(mix)) for weight in mix]
        counts[0] += size - sum(counts)
        what = random.permutation(np.repeat(np.arange(len(mix)), counts))
        is_add, is_cancel, is_modify, is_market = (what == kind for kind in range(len(mix)))
        self.adds = adds = max(counts[0], 1)

        # Which add each message is, or acts on. One below zero is in the cycle before.
        order = np.cumsum(is_add) - 1
        lifetime = min(LIFETIME, adds // 8 + 1)
        order[is_cancel] = np.arange(counts[1]) * adds // max(counts[1], 1) - lifetime
        order[is_modify] -= random.integers(0, lifetime // 2 + 1, counts[2])
        target, side = (random.integers(0, high, adds)[order % adds] for high in (len(targets), 2))
        target[is_market], side[is_market] = (
            random.integers(0, high, counts[3]) for high in (len(targets), 2)
        )
        number, lot, middle = np.array(targets)[target].T
        away = np.where(random.random(size) < CROSSING_SHARE, -1, 1) * random.geometric(0.15, size)

        self.cycle = cycle = np.zeros(size, COMMAND)
        cycle["kind"] = np.choose(what, [Kind.NEW, Kind.CANCEL, Kind.MODIFY, Kind.NEW])
        cycle["symbol"], cycle["side"] = number, side
        cycle["quantity"] = np.minimum(random.integers(1, 101, size), MAX_QUANTITY // lot) * lot
        cycle["price"] = np.where(
            is_market, 0, np.clip(middle + (2 * side - 1) * away, 1, MAX_PRICE)
        )
        cycle["flags"][is_market], cycle["tif"][is_market] = Flag.MARKET, TimeInForce.IOC
        cycle["client_order_id"] = (connection << 48) + (is_market * 2**47) + order + LIFETIME
