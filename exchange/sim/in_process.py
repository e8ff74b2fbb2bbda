"""Traders on an `OrderBook`, in simulated time."""

from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, Unpack

import msgspec

from exchange.client.commands import Changes, Instructions
from exchange.client.events import Trade
from exchange.client.results import Depth, Order, PhaseName, Position, Report
from exchange.files.config import settings_of
from exchange.sim.market import ACCOUNTS, built_in_traders, own_account
from exchange.sim.schedule import Schedule, checked_seconds, checked_traders
from exchange.sim.trader import Market, Trader
from exchange_protocol.codes import Phase, Side
from exchange_protocol.errors import BadInput
from exchange_protocol.names import check_account_name
from exchange_protocol.prices import Price, Quantity
from exchange_protocol.records import Records

if TYPE_CHECKING:
    from exchange.book.order_book import OrderBook


class BookMarket(Market):
    def __init__(self, book: "OrderBook", account: str) -> None:
        super().__init__(book.instrument, account)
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

    def _process(self, commands: Records) -> None:
        commands["account"] = self._book.account_number(self.account)
        commands["time_ns"] = round(self.now * 1e9)
        self._book.process(commands)

    def _set_phase(self, phase: Phase) -> None:
        self._book.set_phase(phase)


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
        for trader in listed:
            check_account_name(trader.account)
            if built_in and trader.account in ACCOUNTS:
                raise BadInput(f"account {trader.account!r} belongs to a built-in trader")
        terms: dict[str, Any] = {"symbol": symbol, "tick": tick, "lot": lot}
        terms |= {"reference_price": reference_price, "band_percent": band_percent}
        settings = settings_of(
            "Simulation",
            instruments=[terms],
            seed=seed,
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
        self.now = 0.0
        self.trades: list[Trade] = []
        self._schedule = Schedule(seed)
        self._last_trade_id: int | None = None
        self.book = OrderBook(
            **terms,
            accounts=[*accounts, *own],
            account_defaults=account_defaults,
            clock=lambda: round(self.now * 1e9),
            on_report=self._hear,
        )
        if built_in:
            listed[:0] = built_in_traders(settings.simulation, settings.instruments[0])
        for trader in listed:
            self._schedule.add(trader, BookMarket(self.book, trader.account))

    def run(self, seconds: float) -> None:
        """Move the clock on. Between runs you may use `book` yourself."""
        end, schedule = self.now + checked_seconds(seconds), self._schedule
        schedule.deliver(self.now)
        while schedule.next_turn <= end:
            self.now = schedule.next_turn
            schedule.step(self.now)
        self.now = end

    def _hear(self, report: Report) -> None:
        self._schedule.inbox.append(report)
        if report.trade_id is None or report.price is None:
            return
        if report.trade_id == self._last_trade_id:  # the second fill is the aggressor's, if any
            head = report.symbol, len(self.trades) + 1, report.time_ns
            side = None if report.maker else report.side
            self.trades.append(Trade(*head, report.price, report.quantity, side, report.trade_id))
        self._last_trade_id = report.trade_id
