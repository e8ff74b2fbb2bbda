"""The market maker: a ladder of quotes either side of the fair value. Prices are in ticks."""

import itertools
import math
from collections import Counter
from fractions import Fraction
from typing import NamedTuple

from exchange.client.results import SIDES, Report
from exchange.sim.orders import BUY, SELL, command, new_round, send, to_round_lots
from exchange.sim.trader import Market, Trader
from exchange.sim.value import FairValue
from exchange_protocol.codes import MAX_PRICE, Kind, Reason
from exchange_protocol.prices import EXACT
from exchange_protocol.settings import InstrumentSettings, SimulationSettings

LEVELS = 15
REFILL_LOTS = 300  # a level is topped up to at least this
ORDER_LOTS = (100, 100, 200, 200, 300, 500)
IMPACT_LOTS = 500  # about a level's worth: buying this many lifts the value by a level
TICKS_PER_GAP = 20_000  # on a fine tick, levels are half a basis point apart
CRASH_SPREAD = 8  # times the usual


class Quote(NamedTuple):
    side: int
    price: int
    lots: int


class Maker(Trader):
    """It knows its orders only from their reports, so a refusal needs no undoing."""

    account = "sim-maker"

    def __init__(self, settings: SimulationSettings, instrument: InstrumentSettings) -> None:
        self.interval = 1 / max(4.0, settings.rate / 2)
        self.value = FairValue(settings, instrument)
        self.gap = 1
        self.touch = 0, 0  # its own best bid and ask
        # By side: the price of someone else's order that has been at the touch, and lots ahead.
        self.waiting: list[tuple[int, int] | None] = [None, None]
        self._spread = settings.spread_ticks
        self._band = Fraction(instrument.band_percent or 0) / 100
        self._reference = int((instrument.reference_price or 0) / instrument.tick)
        self._last_price = self._reference
        self._quotes: dict[int, Quote] = {}
        self._ids = itertools.count(1)
        self._is_lost = True
        self._doubts_last_price = False
        self._met_wall = False

    def step(self, market: Market) -> None:
        if market.phase in ("halt", "close"):
            self.value.wait(market.now)
            return
        if self._is_lost:
            self._start_over(market)
        if self._doubts_last_price:
            self._read_last_price(market)
        self.value.advance(market.now, market.random)
        held = [Counter[int](), Counter[int]()]
        for side, price, lots in self._quotes.values():
            held[side][price] += lots
        if market.phase == "open":
            self._watch_others(market, held)
        self._quote(market, held)

    def on_report(self, market: Market, report: Report) -> None:
        instrument, order_id = market.instrument, report.client_order_id
        if report.type == "gap":
            self._is_lost = True
        elif report.type == "rejected":
            self._doubts_last_price |= report.reason == Reason.PRICE_BAND
            if report.reason == Reason.UNKNOWN_ORDER:
                self._quotes.pop(order_id, None)
        elif report.type == "accepted" and report.price:
            side, price = SIDES.index(report.side), instrument.to_ticks(report.price)
            self._quotes[order_id] = Quote(
                side, price, int(to_round_lots(instrument, report.remaining))
            )
        elif quote := self._quotes.get(order_id):
            self._quotes[order_id] = quote._replace(
                lots=int(to_round_lots(instrument, report.remaining))
            )
            if not report.remaining:
                del self._quotes[order_id]
            if report.type == "fill" and report.price:
                self._last_price = instrument.to_ticks(report.price)
                levels = to_round_lots(instrument, report.quantity) / IMPACT_LOTS
                self.value.push(self.gap * (levels if quote.side == SELL else -levels))
            elif report.reason == Reason.RESET:
                self._last_price = self._reference
                self.value.move_to(self.value.opening)

    def relocate(self, market: Market, ticks: int) -> None:
        """Quote around a price at which someone else has just traded."""
        send(market, [command(Kind.MASS_CANCEL)])
        self._quotes.clear()
        self._last_price, self._is_lost, self._met_wall = ticks, False, False
        self.value.wait(market.now)
        self.value.move_to(ticks)
        if market.phase in ("open", "auction"):
            self._quote(market, [Counter[int](), Counter[int]()])

    def allowed(self, price: int) -> int:
        """The nearest price that is in range and within the band."""
        if self._band and self._last_price:
            reach = int(self._last_price * self._band)
            price = min(max(price, self._last_price - reach), self._last_price + reach)
        return min(max(price, 1), MAX_PRICE)

    def _start_over(self, market: Market) -> None:
        """Carry on from the book's price, without the orders of an earlier run."""
        depth = market.depth(1)
        best = [market.instrument.to_ticks(level.price) for level in depth.bids + depth.asks]
        if len(best) < 2 or self._band:
            self._read_last_price(market)
        if len(best) == 2:
            self.value.move_to(sum(best) / 2)
        elif self._last_price != self._reference:
            self.value.move_to(self._last_price)
        else:
            self.value.move_to(best[0] if best else self.value.opening)
        if best:
            send(market, [command(Kind.MASS_CANCEL)])
        self._quotes.clear()
        self._is_lost = False
        self._ladders()

    def _read_last_price(self, market: Market) -> None:
        """An open position is marked at the last trade, whoever made it."""
        held = market.position()
        if held.quantity:
            profit, spent = (
                EXACT.add(held.realised, held.unrealised),
                EXACT.add(held.cash, held.fees),
            )
            price = EXACT.divide(EXACT.subtract(profit, spent), held.quantity)
            self._last_price = int(EXACT.divide(price, market.instrument.tick)) or self._reference
        self._doubts_last_price = False

    def _watch_others(self, market: Market, held: list[Counter[int]]) -> None:
        depth, instrument = market.depth(LEVELS), market.instrument
        wall = None
        for side, levels in enumerate((depth.bids, depth.asks)):
            waiting, self.waiting[side] = self.waiting[side], None
            sign, ahead = 1 if side == BUY else -1, 0
            for rank, level in enumerate(levels):
                price = instrument.to_ticks(level.price)
                lots = int(to_round_lots(instrument, level.quantity))
                ahead += held[side][price]
                at_touch = (price - self.touch[side]) * sign >= 0
                if lots > held[side][price] and (at_touch or (waiting and waiting[0] == price)):
                    self.waiting[side] = price, ahead
                    if rank == 0 and (price - self.touch[1 - side]) * sign >= 0:
                        wall = price + sign * self._spread / 2
                    break
        # An order through the quotes is first traded with. If it outlasts that, it is the price.
        if wall is not None and self._met_wall:
            self.value.move_to(wall)
        self._met_wall = wall is not None

    def _ladders(self) -> tuple[list[int], list[int]]:
        centre, low, high = self.value.ticks, self.allowed(1), self.allowed(MAX_PRICE)
        if self._band and self._last_price:  # trades then walk the band towards the value
            centre = min(max(centre, (self._last_price + low) / 2), (self._last_price + high) / 2)
        spread = round(self._spread * (1 + (CRASH_SPREAD - 1) * self.value.stress))
        bid = max(low, math.floor(centre - spread / 2 + 0.5))
        ask = min(high, bid + spread)
        self.touch = bid, ask
        if not 0.5 < centre / TICKS_PER_GAP / self.gap < 2:
            self.gap = max(1, int(centre / TICKS_PER_GAP))
        # Deeper levels keep to a grid, so that a small move leaves most of them alone.
        gap = self.gap
        bids = [bid, *range((bid - 1) // gap * gap, low - 1, -gap)[: LEVELS - 1]]
        asks = [ask, *range((ask // gap + 1) * gap, high + 1, gap)[: LEVELS - 1]]
        return bids, asks if ask > bid else []

    def _quote(self, market: Market, held: list[Counter[int]]) -> None:
        ladders = self._ladders()
        frames = [
            command(Kind.CANCEL, client_order_id=order_id)
            for order_id, quote in self._quotes.items()
            if quote.price not in ladders[quote.side]
        ]
        thinness = 1 - 0.8 * self.value.stress
        for pair in itertools.zip_longest(*ladders):  # best first, in case a limit cuts it short
            for side, price in enumerate(pair):
                while price and held[side][price] < REFILL_LOTS * thinness:
                    lots = round(market.random.choice(ORDER_LOTS) * thinness)
                    held[side][price] += lots
                    frames.append(new_round(market, next(self._ids), side, lots, price))
        send(market, frames)
