"""The traders that take the maker's quotes, and the one that calls the opening auction."""

import itertools
import math

from exchange.client.results import Depth
from exchange.sim.maker import Maker
from exchange.sim.orders import BUY, SELL, command, new_round, send
from exchange.sim.scheduler import SHORTEST_INTERVAL_S
from exchange.sim.trader import Market, Trader
from exchange_protocol.codes import MAX_PRICE, Flag, Kind, Phase, TimeInForce

TRADE_LOTS = (5, 10, 20, 25, 50, 50, 100, 100, 100, 200, 300)
REACH_LEVELS = 3  # how far past the touch a taker will pay
SEEKS_WAITING = 0.25  # the share of noise orders that go as far as a user's waiting order
AUCTION_ORDERS = 40
AUCTION_S = 10.0
TREND_S = 10.0


def _take(market: Market, maker: Maker, side: int, lots: int, limit: int | None = None) -> None:
    if limit is None:
        reach = REACH_LEVELS * maker.gap
        limit = maker.touch[SELL] + reach if side == BUY else maker.touch[BUY] - reach
    send(market, [new_round(market, 0, side, lots, maker.allowed(limit), tif=TimeInForce.IOC)])


class Noise(Trader):
    """Buys and sells at random times. In an auction it enters orders that cross."""

    account = "sim-noise"

    def __init__(self, maker: Maker, rate: float) -> None:
        self._maker = maker
        self._rate = rate
        self._ids = itertools.count(1)
        self._resting: int | None = None  # an earlier run may have left some

    def step(self, market: Market) -> None:
        maker, chance = self._maker, market.random
        rate = self._rate * (1 + 2 * maker.value.stress)
        self.interval = max(chance.expovariate(rate), SHORTEST_INTERVAL_S)
        side = SELL if chance.random() < (0.8 if maker.value.is_falling else 0.5) else BUY
        lots = chance.choice(TRADE_LOTS)
        if self._resting is None or (self._resting and market.phase == "open"):
            send(market, [command(Kind.MASS_CANCEL)])
            self._resting = 0
        if market.phase == "auction" and self._resting < AUCTION_ORDERS:
            self._resting += 1
            through = chance.randint(0, REACH_LEVELS) * maker.gap
            price = maker.touch[SELL] + through if side == BUY else maker.touch[BUY] - through
            send(market, [new_round(market, next(self._ids), side, lots, maker.allowed(price))])
        elif market.phase == "open":
            waiting = maker.waiting[1 - side]
            if waiting and chance.random() < SEEKS_WAITING:
                _take(market, maker, side, waiting[1] + 2 * lots, waiting[0])
            else:
                _take(market, maker, side, lots)


class Momentum(Trader):
    """Buys when the price is well above its recent average, and sells when it is well below."""

    account = "sim-momentum"

    def __init__(self, maker: Maker, rate: float) -> None:
        self.interval = 8 / rate
        self._maker = maker
        self._average = 0.0

    def step(self, market: Market) -> None:
        maker = self._maker
        middle = sum(maker.touch) / 2
        lead = middle - (self._average or middle)
        self._average = middle - lead * math.exp(-self.interval / TREND_S)
        usual = max(maker.gap, middle * maker.value.volatility * math.sqrt(TREND_S / 2))
        if market.phase == "open" and abs(lead) > usual:
            _take(market, maker, BUY if lead > 0 else SELL, market.random.choice(TRADE_LOTS))


class Opener(Trader):
    """Calls the opening auction on an empty book, and ends it.

    While the auction is its own it keeps a stop order that cannot trigger. That is stored with the
    book, so after a crash it can tell its own auction from one that a user called.
    """

    account = "sim-opener"

    def __init__(self, calls_auction: bool) -> None:
        self.interval = AUCTION_S
        self._calls_auction = calls_auction

    def step(self, market: Market) -> None:
        calls, self._calls_auction = self._calls_auction, False
        if calls and market.phase == "open" and market.depth(1) == Depth([], []):
            send(market, [new_round(market, 0, BUY, 1, 0, flags=Flag.MARKET, stop_price=MAX_PRICE)])
            if market.open_orders():
                market._set_phase(Phase.AUCTION)
                return
        self.finish(market)

    def finish(self, market: Market) -> None:
        if self.interval != math.inf and market.open_orders():
            if market.phase == "auction":
                market._set_phase(Phase.OPEN)
            market.cancel_all()
        self.interval = math.inf
