"""The built-in traders' commands. They go as batches, where a refusal is only a report."""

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


def _lot_units(instrument: Instrument) -> int:
    """Where the lot is a fraction, the traders' own is the least that makes a whole share."""
    if not instrument.is_fractional:
        return instrument.lot_units
    return min(math.ceil(1 / Fraction(instrument.unit)), MAX_QUANTITY)


def to_lots(instrument: Instrument, quantity: Amount) -> float:
    """In the traders' own lots."""
    if not instrument.is_fractional:
        return int(quantity) / instrument.lot_units
    return float(Fraction(quantity) / Fraction(instrument.unit) / _lot_units(instrument))


def new(market: Market, order_id: int, side: int, lots: int, ticks: int, **fields: int) -> bytes:
    lot = _lot_units(market.instrument)
    quantity = min(lots, MAX_QUANTITY // lot) * lot
    return command(
        Kind.NEW, client_order_id=order_id, side=side, quantity=quantity, price=ticks, **fields
    )


def send(market: Market, frames: Sequence[bytes]) -> Records:
    if not frames:
        return np.zeros(0, REPORT)
    return market._process(np.frombuffer(bytearray().join(frames), COMMAND))
