"""What a trader is, and what it sees. Neither depends on where the book is."""

import abc
import random
from typing import Unpack

from exchange.client.commands import Changes, Instructions
from exchange.client.results import Depth, Order, PhaseName, Position, Report
from exchange_protocol.codes import Phase, Side
from exchange_protocol.prices import Instrument, Price, Quantity
from exchange_protocol.records import Records


class Market(abc.ABC):
    """One instrument, as one account. The calls are those of `Client`, without the symbol.

    `now` is in seconds since the run began. A trader that takes its time from `now` and its
    chances from `random` gives one result for each seed, in process.
    """

    def __init__(self, instrument: Instrument, account: str) -> None:
        self.instrument = instrument
        self.account = account
        self.now = 0.0
        self.random = random.Random(0)

    @property
    @abc.abstractmethod
    def phase(self) -> PhaseName: ...

    @abc.abstractmethod
    def depth(self, levels: int = 10) -> Depth: ...

    @abc.abstractmethod
    def position(self) -> Position: ...

    @abc.abstractmethod
    def open_orders(self) -> list[Order]: ...

    @abc.abstractmethod
    def submit(
        self,
        side: str | Side,
        quantity: Quantity,
        price: Price | None = None,
        **instructions: Unpack[Instructions],
    ) -> Order: ...

    @abc.abstractmethod
    def modify(self, order: Order | int, **changes: Unpack[Changes]) -> Order: ...

    @abc.abstractmethod
    def cancel(self, order: Order | int) -> Order: ...

    @abc.abstractmethod
    def cancel_all(self, side: str | Side | None = None) -> int: ...

    @abc.abstractmethod
    def _process(self, commands: Records) -> Records:
        """Send a batch for this instrument and account. Refusals come only as reports."""

    @abc.abstractmethod
    def _set_phase(self, phase: Phase) -> None: ...


class Trader:
    """Subclass it. `step` is called at the start, and then `interval` seconds after each call."""

    account: str = "trader"
    interval: float = 1.0

    def step(self, market: Market) -> None:
        """Look at the market, and act."""

    def on_report(self, market: Market, report: Report) -> None:
        """Hear what happened to one of the account's orders. It is called between steps."""
