"""Traders on an `OrderBook`, in simulated time."""

import datetime
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, Unpack

import msgspec
from msgspec.structs import replace

from exchange.client.commands import Changes, Instructions
from exchange.client.events import Trade
from exchange.client.results import Depth, Order, PhaseName, Position, Report
from exchange.files.config import settings_of
from exchange.sim import mover
from exchange.sim.built_in import ACCOUNTS, own_account
from exchange.sim.follow import first_time, read_recordings
from exchange.sim.scheduler import Scheduler, checked_seconds, checked_traders
from exchange.sim.script import Floor, Script
from exchange.sim.trader import Market, Trader
from exchange_protocol.codes import Phase, Side
from exchange_protocol.errors import BadInput
from exchange_protocol.names import check_account_name
from exchange_protocol.prices import Price, Quantity
from exchange_protocol.records import Records

if TYPE_CHECKING:
    from exchange.book.order_book import OrderBook


class BookMarket(Market):
    def __init__(self, book: "OrderBook", account: str, clock: Callable[[], int]) -> None:
        super().__init__(book.instrument, account)
        self._clock = clock
        self._book = book

    @property
    def phase(self) -> PhaseName:
        return self._book.phase

    def depth(self, levels: int = 10) -> Depth:
        return self._book.depth(levels)

    def position(self) -> Position:
        return self._book.positions(self.account)[self.instrument.symbol]

    def open_orders(self) -> list[Order]:
        return self._book.open_orders(self.account)

    def submit(
        self,
        side: str | Side,
        quantity: Quantity,
        price: Price | None = None,
        **instructions: Unpack[Instructions],
    ) -> Order:
        return self._book.submit(side, quantity, price, account=self.account, **instructions)

    def modify(self, order: Order | int, **changes: Unpack[Changes]) -> Order:
        return self._book.modify(order, account=self.account, **changes)

    def cancel(self, order: Order | int) -> Order:
        return self._book.cancel(order, account=self.account)

    def cancel_all(self, side: str | Side | None = None) -> int:
        return self._book.cancel_all(side, account=self.account)

    def _process(self, commands: Records) -> Records:
        commands["account"] = self._book.account_number(self.account)
        commands["time_ns"] = self._clock()
        return self._book.process(commands)

    def _set_phase(self, phase: Phase) -> None:
        self._book.set_phase(phase)


class BookFloor(Floor):
    def __init__(self, simulation: "Simulation", scheduler: Scheduler) -> None:
        self.latest: Trade | None = None  # kept here, as a user may clear `Simulation.trades`
        self._simulation = simulation
        self._scheduler = scheduler

    @property
    def now(self) -> float:
        return self._simulation.now

    def seat(self, traders: Iterable[tuple[str, Trader]]) -> list[tuple[Trader, Market]]:
        seats = [(trader, self._market(trader.account)) for _, trader in traders]
        for seat in seats:
            self._scheduler.add(*seat, self.now)
        return seats

    def mover(self, symbol: str) -> Market:
        return self._market(mover.ACCOUNT)

    def last_trade(self, symbol: str) -> Trade | None:
        return self.latest

    def set_phases(self, phase: Phase) -> None:
        self._simulation.book.set_phase(phase)

    def deliver(self) -> None:
        self._scheduler.deliver(self.now)

    def announce(self, news: str) -> None:
        self._simulation.notes.append(news)

    def _market(self, account: str) -> Market:
        return BookMarket(self._simulation.book, account, lambda: self._simulation.time_ns)


class Simulation:
    """The built-in traders and yours on one `book`. One seed gives exactly one result.

    Other keywords are the keys of `[simulation]` in a settings file. With `built_in=False` your
    traders have the book to themselves.
    """

    def __init__(
        self,
        traders: Trader | Iterable[Trader] = (),
        symbol: str = "BOOK",
        *,
        seed: int = 0,
        built_in: bool = True,
        follow: str | Path | None = None,
        start: str | datetime.date | None = None,
        tick: Price = "0.01",
        lot: Quantity = 1,
        reference_price: Price | None = None,
        band_percent: Price | None = None,
        accounts: Sequence[Mapping[str, Any]] = (),
        account_defaults: Mapping[str, Any] | None = None,
        **simulation: Any,
    ) -> None:
        from exchange.book.order_book import OrderBook  # not at the top: it imports Numba

        listed = checked_traders(traders, symbol, "Simulation")
        if "symbols" in simulation:
            raise BadInput(
                "a Simulation has one book: give symbol='AAPL', or use a Venue for several"
            )
        if isinstance(follow, Mapping):
            raise BadInput("a Simulation has one book: give one file, as in follow='aapl.csv'")
        for trader in listed:
            check_account_name(trader.account)
            if (built_in or follow) and trader.account in ACCOUNTS:
                raise BadInput(f"account {trader.account!r} belongs to a built-in trader")
        terms: dict[str, Any] = {"symbol": symbol, "tick": tick, "lot": lot}
        terms |= {"reference_price": reference_price, "band_percent": band_percent}
        settings = settings_of(
            "Simulation",
            instruments=[terms],
            seed=seed,
            start=start,
            follow=follow and {symbol: follow},
            simulation=simulation,
            accounts=accounts,
            account_defaults=account_defaults,
        )
        named = {each.name for each in settings.accounts}
        own = [
            msgspec.to_builtins(own_account(name, settings.account_defaults))
            | ({"token": "unused"} if settings.needs_tokens else {})
            for name in ACCOUNTS
            if name not in named
        ]
        recordings = read_recordings(settings)
        start_ns = first_time(settings, recordings.values())
        self.now = 0.0
        self.time_ns = self._zero_ns = start_ns or 0  # skipped hours move the time of `now` zero
        self.notes = [note for each in recordings.values() for note in each.notes]
        self.trades: list[Trade] = []
        self._scheduler = Scheduler(seed)
        self._floor = BookFloor(self, self._scheduler)
        self._last_trade_id: int | None = None
        self.book = OrderBook(
            **terms,
            accounts=[*accounts, *own],
            account_defaults=account_defaults,
            clock=lambda: self.time_ns,
            on_report=self._hear,
        )
        settings = replace(settings, simulate=built_in or bool(follow), speed=0)
        self._script = Script(settings, recordings, self._floor, self.time_ns)
        self._floor.seat((symbol, trader) for trader in listed)

    @property
    def is_following(self) -> bool:
        """Whether some of the file is still to be played."""
        return bool(self._script.followers)

    def run(self, seconds: float) -> None:
        """Move the clock on. Between runs you may use `book` yourself."""
        end, scheduler = self.now + checked_seconds(seconds), self._scheduler
        scheduler.deliver(self.now)
        while True:
            due_ns = self._script.due_ns
            due = (due_ns - self._zero_ns) / 1e9
            if self.is_following and due <= min(scheduler.next_turn, end):
                self.now, self.time_ns = due, due_ns
                self._script.act()
                self._skip(due_ns)
                scheduler.deliver(self.now)
            elif scheduler.next_turn <= end:
                self._set_time(scheduler.next_turn)
                scheduler.step(self.now)
            else:
                break
        self._set_time(end)

    def move_price(self, price: Price, *, gap: bool = False) -> None:
        """Walk the book to a price with real trades, or with `gap` jump there."""
        instrument = self.book.instrument
        self._script.move_price(instrument.symbol, instrument.to_ticks(price), gap)
        self._scheduler.deliver(self.now)

    def _set_time(self, now: float) -> None:
        self.now, self.time_ns = now, max(self.time_ns, self._zero_ns + round(now * 1e9))
        self.book.depth(1)  # the book reads its clock, and expires orders, only when it is used
        self._scheduler.deliver(now)

    def _skip(self, from_ns: int) -> None:
        self.time_ns = self._script.skip_from(from_ns)
        self._zero_ns += self.time_ns - from_ns

    def _hear(self, report: Report) -> None:
        self._scheduler.inbox.append(report)
        if report.trade_id is None or report.price is None:
            return
        if report.trade_id == self._last_trade_id:  # the second fill is the aggressor's, if any
            head = report.symbol, len(self.trades) + 1, report.time_ns
            side = None if report.maker else report.side
            self.trades.append(Trade(*head, report.price, report.quantity, side, report.trade_id))
            self._floor.latest = self.trades[-1]
        self._last_trade_id = report.trade_id
