"""Takes the price somewhere with real trades. Prices are in ticks.

At each step it rests an order too large to use up, trades with whatever stands ahead of that, and
then with itself. A stop that the step triggers therefore fills at the step's price.
"""

import math

import numpy as np

from exchange.sim.maker import TICKS_PER_GAP
from exchange.sim.orders import BUY, SELL, command, new, send
from exchange.sim.trader import Market
from exchange_protocol.codes import (
    MAX_PRICE,
    MAX_QUANTITY,
    Kind,
    Reason,
    ReportKind,
    SelfTrade,
    TimeInForce,
)
from exchange_protocol.errors import Rejected
from exchange_protocol.records import Records

ACCOUNT = "sim-mover"
STEPS = 400  # rounding them down makes up to 2.5 times as many
LEVELS = 10
LEVEL_VALUE = 100_000  # of each level that it leaves, in money
LEAST_LOTS = 1000

_CLEAR = command(Kind.MASS_CANCEL)


def path(start: int, end: int, steps: int, band: float = 0.0) -> list[int]:
    """The prices after `start`, up to `end`. They are round, as stop prices tend to be."""
    ratio = min(abs(math.log(end / start)) / steps, band or math.inf)
    prices, at = [], start
    while at != end:
        most = max(1, int(at * min(ratio, 0.5)))
        power = 10 ** (len(str(most)) - 1)
        step = next(each * power for each in (5, 2, 1) if each * power <= most)
        up, down = (at // step + 1) * step, (at - 1) // step * step
        at = min(up, end) if end > at else max(down, end)
        prices.append(at)
    return prices or [end]


def _step(market: Market, side: int, price: int, lots: int, is_guarded: bool) -> list[bytes]:
    """`side` is the aggressor's. A guard on that side takes what stops send the other way."""
    ioc, beyond = TimeInForce.IOC, price + 1 if side == SELL else price - 1
    guard = [new(market, 2, side, MAX_QUANTITY, beyond)] if is_guarded else []
    return [
        _CLEAR,
        new(market, 1, 1 - side, MAX_QUANTITY, price),
        *guard * (0 < beyond <= MAX_PRICE),
        new(market, 3, side, MAX_QUANTITY, price, tif=ioc, stp=SelfTrade.CANCEL_INCOMING),
        new(market, 3, side, lots, price, tif=ioc, stp=SelfTrade.NONE),
    ]


def walk(market: Market, prices: list[int], is_up: bool, last_lots: int = 1) -> list[bytes]:
    """One lot trades at each price, and `last_lots` at the last."""
    side, last = BUY if is_up else SELL, len(prices) - 1
    return [
        frame
        for at, price in enumerate(prices)
        for frame in _step(market, side, price, last_lots if at == last else 1, at == 0)
    ]


def quotes(market: Market, price: int) -> list[bytes]:
    """A book on both sides of a price, in place of the mover's other orders."""
    instrument, gap = market.instrument, max(1, price // TICKS_PER_GAP)
    lots = max(LEAST_LOTS, int(LEVEL_VALUE / float(instrument.to_price(price) * instrument.lot)))
    frames = [_CLEAR]
    for rank in range(LEVELS):
        for side, at in (BUY, price - 1 - rank * gap), (SELL, price + 1 + rank * gap):
            if 0 < at <= MAX_PRICE:
                frames.append(new(market, 10 + len(frames), side, lots, at))
    return frames


def _raise_refusal(reports: Records, *but: Reason) -> None:
    refused = reports["reason"][reports["kind"] == ReportKind.REJECTED]
    for reason in refused[~np.isin(refused, but)][:1].tolist():
        raise Rejected(Reason(reason))


def move(market: Market, last: int | None, target: int, gap: bool, band: float) -> None:
    """From the last price, or from the nearer quote if the book has left that behind."""
    probe = new(market, 3, BUY, MAX_QUANTITY, 1, tif=TimeInForce.FOK)
    _raise_refusal(send(market, [probe]), Reason.PRICE_BAND)  # so that a halt changes nothing
    depth, instrument = market.depth(1), market.instrument
    bids, asks = (
        [instrument.to_ticks(each.price) for each in side] for side in (depth.bids, depth.asks)
    )
    if last is None and instrument.reference_price:
        last = instrument.to_ticks(instrument.reference_price)
    if gap and band and last and abs(target - last) > int(last * band):
        raise Rejected(Reason.PRICE_BAND, "a gap cannot leave the price band: walk there instead")
    start = last or (sum(bids + asks) // len(bids + asks) if bids + asks else target)
    if not band:
        start = min([max([start, *bids]), *asks])
    prices = [target] if gap else path(start, target, STEPS, band)
    try:
        frames = walk(market, prices, target > start)
        # The first step's guard may lie outside the band, which does no harm.
        reports = send(market, frames)
        _raise_refusal(reports[reports["client_order_id"] != 2])
    finally:
        send(market, quotes(market, target))
