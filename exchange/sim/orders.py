"""The built-in traders' commands. They go as batches, where a refusal is only a report."""

from collections.abc import Sequence

import numpy as np

from exchange.sim.trader import Market
from exchange_protocol.codes import MAX_QUANTITY, Kind
from exchange_protocol.records import COMMAND, REPORT, Records, codec

BUY, SELL = 0, 1

_pack = codec(COMMAND).pack
_BLANK = dict.fromkeys(COMMAND.names or (), 0)


def command(kind: Kind, **fields: int) -> bytes:
    return _pack(*{**_BLANK, "kind": kind, **fields}.values())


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
