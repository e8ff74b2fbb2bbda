"""Traders at a running venue, in real time."""

import contextlib
import math
import select
import time
from collections.abc import Callable, Iterable, Mapping
from typing import Unpack

import numpy as np

from exchange.client.blocking import Client, Feed
from exchange.client.commands import Changes, Instructions
from exchange.client.events import Status
from exchange.client.results import PHASES, Depth, Order, PhaseName, Position, decode_positions
from exchange.sim.schedule import Schedule, check_seconds, checked_traders
from exchange.sim.trader import Market, Trader
from exchange_protocol.codes import Kind, Phase, Side
from exchange_protocol.errors import ExchangeError, VenueUnavailable
from exchange_protocol.prices import Instrument, Price
from exchange_protocol.records import POSITION_ROW, Records

LONGEST_WAIT_S = 0.1
FIRST_STATUS_S = 10.0


class VenueMarket(Market):
    def __init__(
        self, client: Client, instrument: Instrument, phases: dict[str, PhaseName]
    ) -> None:
        super().__init__(instrument, client.account or "")
        self._client = client
        self._symbol = instrument.symbol
        self._phases = phases

    @property
    def phase(self) -> PhaseName:
        return self._phases[self._symbol]

    def depth(self, levels: int = 10) -> Depth:
        return self._client.depth(self._symbol, levels)

    def position(self) -> Position:
        session = self._client._session

        def only_this(parts: list[bytes]) -> Position:  # decoding a thousand others would be slow
            rows = np.frombuffer(parts[0], POSITION_ROW)
            own = rows[rows["symbol"] == self.instrument.number].tobytes()
            return decode_positions(own, session.ledger.directory)[self._symbol]

        return self._client._wait(session._query(Kind.POSITIONS, self._symbol, bytes, only_this))

    def open_orders(self) -> list[Order]:
        return self._client.open_orders(self._symbol)

    def submit(
        self,
        side: str | Side,
        quantity: int,
        price: Price | None = None,
        **instructions: Unpack[Instructions],
    ) -> Order:
        return self._client.submit(self._symbol, side, quantity, price, **instructions)

    def modify(self, order: Order | int, **changes: Unpack[Changes]) -> Order:
        return self._client.modify(order, self._symbol, **changes)

    def cancel(self, order: Order | int) -> Order:
        return self._client.cancel(order, self._symbol)

    def cancel_all(self, side: str | Side | None = None) -> int:
        return self._client.cancel_all(self._symbol, side)

    def _process(self, commands: Records) -> None:
        commands["symbol"] = self.instrument.number
        self._client.process(commands)

    def _set_phase(self, phase: Phase) -> None:
        self._client.set_phase(self._symbol, phase)
        self._phases[self._symbol] = PHASES[phase]


class Floor(contextlib.ExitStack):
    """One connection for each account, and a feed of the phases. Leaving it closes them."""

    def __init__(
        self, address: str | None, tokens: Mapping[str, str | None], schedule: Schedule
    ) -> None:
        super().__init__()
        self._address = address
        self._tokens = tokens
        self._schedule = schedule
        self._clients: dict[str, Client] = {}
        self._phases: dict[str, PhaseName] = {}
        self._started = time.monotonic()

    @property
    def now(self) -> float:
        return time.monotonic() - self._started

    def seat(self, traders: Iterable[tuple[str, Trader]]) -> list[tuple[Trader, Market]]:
        """Connect each trader to its symbol, and start the clock."""
        seats: list[tuple[Trader, Market]] = []
        for symbol, trader in traders:
            client = self._client(trader.account)
            instrument = client._session.ledger.directory.find(symbol)
            seats.append((trader, VenueMarket(client, instrument, self._phases)))
            self._schedule.add(*seats[-1])
        symbols = {market.instrument.symbol for _, market in seats}
        self._feed = self.enter_context(Feed(self._address, symbols, "status"))
        while len(self._phases) < len(symbols):
            if not self._read_status(FIRST_STATUS_S):
                raise VenueUnavailable("the feed did not say which phase the market is in")
        self._started = time.monotonic()
        return seats

    def run(self, goes_on: Callable[[], bool], until: float = math.inf) -> None:
        schedule = self._schedule
        while goes_on() and self.now < until:
            self.listen(min(schedule.next_turn, until) - self.now)
            if schedule.next_turn <= self.now:
                schedule.step(self.now)

    def listen(self, seconds: float) -> None:
        """Wait, but no longer than it takes for something to arrive, and pass that on."""
        poller = select.poll()
        links = [each._link for each in (self._feed, *self._clients.values())]
        for link in links:
            if link.fileno() >= 0:
                poller.register(link.fileno(), select.POLLIN)
        heard = dict(poller.poll(min(max(seconds, 0), LONGEST_WAIT_S) * 1000))
        for link in links:
            session = link._session
            if link.fileno() in heard or session.outgoing or not session.logged_in:
                link.run_until(lambda: False, 0)
        while self._feed._session.events:
            self._read_status(0)
        self._schedule.deliver(self.now)

    def _read_status(self, timeout: float) -> bool:
        event = self._feed.poll(timeout)
        if isinstance(event, Status):
            self._phases[event.symbol] = event.phase
        return event is not None

    def _client(self, account: str) -> Client:
        if account not in self._clients:
            client = Client(
                self._address,
                account,
                token=self._tokens.get(account),
                missed_reports=False,
                on_report=self._schedule.inbox.append,
            )
            self._clients[account] = self.enter_context(client)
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
    listed = checked_traders(traders)
    if seconds is not None:
        check_seconds(seconds)
    tokens = token if isinstance(token, Mapping) else {each.account: token for each in listed}
    with Floor(address, tokens, Schedule(seed)) as floor:
        seats = floor.seat((symbol, trader) for trader in listed)
        try:
            floor.run(lambda: bool(seats), math.inf if seconds is None else seconds)
        except VenueUnavailable:
            seats = []
            raise
        finally:
            for _, market in seats:
                with contextlib.suppress(ExchangeError):  # not to hide why the run ended
                    market.cancel_all()
