"""The built-in traders' commands. They go as batches, where a refusal is only a report."""

import functools
import math
from collections.abc import Sequence
from fractions import Fraction

import numpy as np

from exchange.sim.trader import Market
from exchange_protocol.codes import MAX_QUANTITY, Kind
from exchange_protocol.prices import Amount, Instrument
from exchange_protocol.records import COMMAND, REPORT, Records, codec

BUY, SELL = 0, 1

_pack = codec(COMMAND).pack
_BLANK = dict.fromkeys(COMMAND.names or (), 0)


def command(kind: Kind, **fields: int) -> bytes:
    return _pack(*{**_BLANK, "kind": kind, **fields}.values())


@functools.cache
def _round_lot(unit: Amount) -> int:
    """In lots. Where the lot is a fraction, it is the fewest that make a whole share."""
    return math.ceil(1 / Fraction(unit))


def to_round_lots(instrument: Instrument, quantity: Amount) -> float:
    return float(quantity / (instrument.lot * _round_lot(instrument.unit)))


def new_round(
    market: Market, order_id: int, side: int, lots: int, ticks: int, **fields: int
) -> bytes:
    """An order for so many round lots."""
    return new(market, order_id, side, lots * _round_lot(market.instrument.unit), ticks, **fields)


def new(market: Market, order_id: int, side: int, lots: int, ticks: int, **fields: int) -> bytes:
    lot = market.instrument.lot_units
    quantity = min(lots, MAX_QUANTITY // lot) * lot
    return command(
        Kind.NEW, client_order_id=order_id, side=side, quantity=quantity, price=ticks, **fields
    )


def send(market: Market, frames: Sequence[bytes]) -> Records:
    if not frames:
        return np.zeros(0, REPORT)
    return market._process(np.frombuffer(bytearray().join(frames), COMMAND))
