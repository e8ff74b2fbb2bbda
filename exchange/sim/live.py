"""Traders at a running venue, in real time."""

import contextlib
import math
import select
import socket
import time
from collections.abc import Callable, Iterable, KeysView, Mapping
from typing import Any, Unpack

from exchange.client.commands import Changes, Instructions
from exchange.client.connection import Connection, FeedConnection, TradingConnection
from exchange.client.events import Status
from exchange.client.feed_session import FeedSession
from exchange.client.results import PHASES, Depth, Order, PhaseName, Position
from exchange.client.trading import TradingSession
from exchange.sim.scheduler import Scheduler, checked_seconds, checked_traders
from exchange.sim.trader import Market, Trader
from exchange_protocol.codes import Phase, Side
from exchange_protocol.errors import ExchangeError, VenueUnavailable
from exchange_protocol.prices import Instrument, Price, Quantity
from exchange_protocol.records import Records

LONGEST_WAIT_S = 0.1
FIRST_STATUS_S = 10.0


class VenueMarket(Market):
    def __init__(
        self, client: TradingConnection, instrument: Instrument, phases: dict[str, PhaseName]
    ) -> None:
        super().__init__(instrument, client.session.account)
        self._call, self._session = client.call, client.session
        self._symbol = instrument.symbol
        self._phases = phases

    @property
    def phase(self) -> PhaseName:
        return self._phases[self._symbol]

    def depth(self, levels: int = 10) -> Depth:
        return self._call(self._session.depth, self._symbol, levels)

    def position(self) -> Position:
        return self._call(self._session.position, self._symbol)

    def open_orders(self) -> list[Order]:
        return self._call(self._session.open_orders, self._symbol)

    def submit(
        self,
        side: str | Side,
        quantity: Quantity,
        price: Price | None = None,
        **instructions: Unpack[Instructions],
    ) -> Order:
        return self._call(self._session.submit, self._symbol, side, quantity, price, instructions)

    def modify(self, order: Order | int, **changes: Unpack[Changes]) -> Order:
        return self._call(self._session.modify, order, self._symbol, changes)

    def cancel(self, order: Order | int) -> Order:
        return self._call(self._session.cancel, order, self._symbol)

    def cancel_all(self, side: str | Side | None = None) -> int:
        return self._call(self._session.cancel_all, self._symbol, side)

    def _process(self, commands: Records) -> Records:
        commands["symbol"] = self.instrument.number
        return self._call(self._session.process, commands)

    def _set_phase(self, phase: Phase) -> None:
        self._call(self._session.set_phase, self._symbol, phase)
        self._phases[self._symbol] = PHASES[phase]


class LiveRunner(contextlib.ExitStack):
    """One connection for each account, and a feed of the phases. Leaving it closes them."""

    def __init__(
        self, address: str | None, tokens: Mapping[str, str | None], scheduler: Scheduler
    ) -> None:
        super().__init__()
        self._address = address
        self._tokens = tokens
        self._scheduler = scheduler
        self._clients: dict[str, TradingConnection] = {}
        self._feeds: list[FeedConnection] = []
        self._phases: dict[str, PhaseName] = {}
        self._watched: set[str] = set()
        self._started = time.monotonic()

    @property
    def now(self) -> float:
        return time.monotonic() - self._started

    def seat(self, traders: Iterable[tuple[str, Trader]]) -> list[tuple[Trader, Market]]:
        """Connect each trader to its symbol, and start the clock."""
        seats: list[tuple[Trader, Market]] = []
        for symbol, trader in traders:
            client = self._client(trader.account)
            instrument = client.session.tracker.directory.find(symbol)
            seats.append((trader, VenueMarket(client, instrument, self._phases)))
            self._scheduler.add(*seats[-1])
        self._watch_phases({market.instrument.symbol for _, market in seats})
        self._started = time.monotonic()
        return seats

    def _watch_phases(self, symbols: set[str]) -> None:
        if symbols := symbols - self._watched:
            feed = FeedSession(symbols, "status", None)
            self._feeds.append(self.enter_context(FeedConnection(feed, self._address)))
            self._watched |= symbols
            while not symbols <= self._read_phases():
                if not self._feeds[-1].run_until(feed.events.__len__, FIRST_STATUS_S):
                    raise VenueUnavailable("the feed did not say which phase the market is in")

    def run(self, goes_on: Callable[[], bool], until: float = math.inf) -> None:
        scheduler = self._scheduler
        while goes_on() and self.now < until:
            self.listen(min(scheduler.next_turn, until) - self.now)
            if scheduler.next_turn <= self.now:
                scheduler.step(self.now)

    def listen(self, seconds: float, other: socket.socket | None = None) -> None:
        """Wait, but no longer than it takes for something to arrive, and pass that on."""
        poller = select.poll()
        connections: list[Connection[Any]] = [*self._feeds, *self._clients.values()]
        if other:
            poller.register(other, select.POLLIN)
        for each in connections:
            if each.fileno() >= 0:
                poller.register(each.fileno(), select.POLLIN)
        heard = dict(poller.poll(min(max(seconds, 0), LONGEST_WAIT_S) * 1000))
        for each in connections:
            if each.fileno() in heard or each.session.outgoing or not each.session.logged_in:
                each.run_until(lambda: False, 0)
        self._read_phases()
        self._scheduler.deliver(self.now)

    def _read_phases(self) -> KeysView[str]:
        for events in (feed.session.events for feed in self._feeds):
            self._phases.update(
                (each.symbol, each.phase) for each in events if isinstance(each, Status)
            )
            events.clear()
        return self._phases.keys()

    def _client(self, account: str, is_heard: bool = True) -> TradingConnection:
        if account not in self._clients:
            token, inbox = self._tokens.get(account), self._scheduler.inbox
            listener = inbox.append if is_heard else None
            session = TradingSession(account, token, missed_reports=False, on_report=listener)
            self._clients[account] = self.enter_context(TradingConnection(session, self._address))
        return self._clients[account]


def run_live(
    traders: Trader | Iterable[Trader],
    symbol: str,
    address: str | None = None,
    *,
    seconds: float | None = None,
    token: str | Mapping[str, str] | None = None,
    seed: int = 0,
) -> None:
    """Run traders at a venue, for `seconds` or until interrupted, then cancel their orders.

    `token` is one token, or one for each account.
    """
    listed = checked_traders(traders, symbol, "run_live")
    until = math.inf if seconds is None else checked_seconds(seconds)
    tokens = token if isinstance(token, Mapping) else {each.account: token for each in listed}
    with LiveRunner(address, tokens, Scheduler(seed)) as runner:
        seats = runner.seat((symbol, trader) for trader in listed)
        try:
            runner.run(lambda: bool(seats), until)
        except VenueUnavailable:
            seats = []
            raise
        finally:
            for _, market in seats:
                with contextlib.suppress(ExchangeError):  # not to hide why the run ended
                    market.cancel_all()
