"""Whose turn it is, and who hears each report. The caller supplies the time."""

import heapq
import math
from collections import Counter, deque
from collections.abc import Iterable

from exchange.client.results import Report
from exchange.sim.trader import Market, Trader
from exchange_protocol.errors import BadInput
from exchange_protocol.prices import to_seconds

SHORTEST_INTERVAL_S = 1e-6


class Scheduler:
    """`stretch` lengthens every interval. Reports wait in `inbox`, so no call is re-entered."""

    def __init__(self, seed: int, stretch: float = 1.0) -> None:
        self.inbox: deque[Report] = deque()
        self._seed = seed
        self._stretch = stretch
        self._turns: list[tuple[float, int, Trader, Market]] = []
        self._listeners: dict[str, dict[str, list[tuple[Trader, Market]]]] = {}
        self._seats: Counter[str] = Counter()

    def add(self, trader: Trader, market: Market, now: float = 0.0) -> None:
        symbol = market.instrument.symbol
        seat = f"{self._seed} {symbol} {market.account}"
        self._seats[seat] += 1
        market.random.seed(f"{seat} {self._seats[seat]}")  # text is hashed alike in every process
        self._listeners.setdefault(market.account, {}).setdefault(symbol, []).append(
            (trader, market)
        )
        heapq.heappush(self._turns, (now, len(self._turns), trader, market))

    @property
    def next_turn(self) -> float:
        return self._turns[0][0] if self._turns else math.inf

    def step(self, now: float) -> None:
        """Give the next trader its turn. Turns that were missed are not made up."""
        due, place, trader, market = self._turns[0]
        self.deliver(now)
        market.now = now
        try:
            trader.step(market)
        finally:
            due = max(due + _interval(trader) * self._stretch, now)
            heapq.heapreplace(self._turns, (due, place, trader, market))
        self.deliver(now)

    def deliver(self, now: float) -> None:
        while self.inbox:
            report = self.inbox.popleft()
            by_symbol = self._listeners.get(report.account, {})
            for symbol in by_symbol if report.type == "gap" else (report.symbol,):
                for trader, market in by_symbol.get(symbol, ()):
                    market.now = now
                    trader.on_report(market, report)


def _interval(trader: Trader) -> float:
    seconds = to_seconds(trader.interval)
    if seconds is None or not seconds >= SHORTEST_INTERVAL_S:
        name = type(trader).__name__
        raise BadInput(f"{name}.interval must be 0.000001 seconds or more, not {trader.interval!r}")
    return seconds


def checked_traders(traders: Trader | Iterable[Trader], symbol: str, call: str) -> list[Trader]:
    """`call` names the function that was given these as its first two arguments."""
    if isinstance(symbol, Trader):
        raise BadInput(f"give several traders as one list, as in {call}([first, second], 'AAPL')")
    if isinstance(traders, str):
        raise TypeError(f"the traders come before the symbol, as in {call}(trader, {traders!r})")
    if not isinstance(symbol, str):
        raise BadInput(f"{call} takes one symbol, such as 'AAPL', not {symbol!r}")
    listed = list(traders) if isinstance(traders, Iterable) else [traders]
    for each in listed:
        if not isinstance(each, Trader):
            raise TypeError(f"a trader must be an instance of exchange.sim.Trader, not {each!r}")
        _interval(each)
    return listed


def checked_seconds(value: float) -> float:
    seconds = to_seconds(value)
    if seconds is None or not 0 <= seconds < math.inf:
        raise BadInput(f"seconds must be a finite number, zero or more, not {value!r}")
    return seconds
