"""The blocking client and feed. Each is for one thread at a time."""

from collections.abc import Callable, Iterable, Iterator
from typing import Self, TypeVar, Unpack

from exchange.client.calls import Call
from exchange.client.closing import Closing
from exchange.client.commands import Changes, Instructions
from exchange.client.connection import Link
from exchange.client.connector import Dialer, checked_timeout
from exchange.client.events import Event
from exchange.client.feed_session import DEFAULT_CHANNELS, FeedSession
from exchange.client.results import Depth, Order, Positions, Report
from exchange.client.trading import TradingSession
from exchange_protocol.codes import Action, Kind, Phase, Side
from exchange_protocol.errors import VenueUnavailable
from exchange_protocol.prices import Instrument, Price
from exchange_protocol.records import Records
from exchange_protocol.status import VenueStatus

Result = TypeVar("Result")


class _Connected(Closing):
    _link: Link

    def close(self) -> None:
        self._link.close()


class Client(_Connected):
    """One account at a venue. A call returns once its whole outcome is known.

    A call that has made no progress for `timeout` seconds raises `OutcomeUnknown` if it may have
    changed something, or else `VenueUnavailable`.
    """

    def __init__(
        self,
        address: str | None = None,
        account: str | None = "default",
        *,
        token: str | None = None,
        timeout: float = 10.0,
        cancel_on_disconnect: bool = False,
        missed_reports: bool = True,
        resume: tuple[int, int] | None = None,
        on_report: Callable[[Report], None] | None = None,
    ) -> None:
        self.account = account
        self.timeout = checked_timeout(timeout)
        self._session = TradingSession(
            account, token, cancel_on_disconnect, missed_reports, resume, on_report
        )
        self._link = Link(self._session, Dialer(address, for_feed=False), timeout, 2**19)

    @property
    def instruments(self) -> dict[str, Instrument]:
        return self._session.ledger.directory.by_symbol

    @property
    def checkpoint(self) -> tuple[int, int]:
        """Pass this as `resume`, and a later client's reports go on from here."""
        return self._session.epoch, self._session.next_report

    def submit(
        self,
        symbol: str,
        side: str | Side,
        quantity: int,
        price: Price | None = None,
        **instructions: Unpack[Instructions],
    ) -> Order:
        """Enter an order, a market order if it has no price."""
        return self._wait(self._session.submit(symbol, side, quantity, price, instructions))

    def cancel(self, order: Order | int, symbol: str | None = None) -> Order:
        return self._wait(self._session.cancel(order, symbol))

    def modify(
        self, order: Order | int, symbol: str | None = None, **changes: Unpack[Changes]
    ) -> Order:
        return self._wait(self._session.modify(order, symbol, changes))

    def cancel_all(self, symbol: str | None = None, side: str | Side | None = None) -> int:
        """Cancel this account's orders, and return how many there were."""
        return self._wait(self._session.cancel_all(symbol, side))

    def process(self, commands: Records) -> Records:
        """Send an array of COMMAND, and return the array of REPORT that it caused this account."""
        return self._wait(self._session.process(commands))

    def order(self, order: Order | int, symbol: str | None = None) -> Order | None:
        """The order as the venue has it, or None if it is not live."""
        return self._wait(self._session.order(order, symbol))

    def open_orders(self, symbol: str | None = None) -> list[Order]:
        return self._wait(self._session.open_orders(symbol))

    def depth(self, symbol: str, levels: int = 10) -> Depth:
        return self._wait(self._session.depth(symbol, levels))

    def positions(self) -> Positions:
        return self._wait(self._session.positions())

    def status(self) -> VenueStatus:
        return self._wait(self._session.status())

    def set_phase(self, symbol: str | None, phase: str | Phase) -> None:
        """Change one instrument's phase, or with None that of all."""
        self._wait(self._session.set_phase(symbol, phase))

    def reset_positions(self, account: str | None = None) -> None:
        """Set this account's positions, cash and fees to zero, or those of the account named."""
        number = (
            -1
            if account is None
            else self._wait(self._session.control(Action.ACCOUNT_NUMBER, int, account))
        )
        self._wait(self._session.bulk(Kind.RESET_POSITIONS, None, quantity=number + 1))

    def sync(self) -> None:
        """Wait until every report of what the venue has done so far has arrived."""
        self._wait(self._session.sync())

    def reports(self, timeout: float | None = None) -> Iterator[Report]:
        """Reports that no call has returned. It ends when none has come for `timeout` seconds."""
        ledger = self._session.ledger
        while self._link.run_until(ledger.has_unread, timeout):
            yield from iter(ledger.next_unread, None)

    def _wait(self, call: Call[Result]) -> Result:
        why = f"the venue did not answer within {self.timeout:g} s"
        self._link.renew_patience()
        try:
            while (parts := call.parts) and self._link.run_until(
                lambda: call.parts != parts, self.timeout
            ):
                pass
        except VenueUnavailable as error:
            why = str(error)
        finally:
            if call.parts:
                self._session.abandon(call, self._session.farewell or why)
        return call.result()


class Feed(_Connected):
    """Market data for some symbols, or for all. No trade after its creation is missed silently.

    Iterating raises TimeoutError after `timeout` seconds with no event. It ends when the venue has
    stopped and not come back within `reconnect` seconds, and raises if it vanished instead.
    """

    def __init__(
        self,
        address: str | None = None,
        symbols: str | Iterable[str] | None = None,
        channels: str | Iterable[str] = DEFAULT_CHANNELS,
        *,
        levels: int | None = None,
        history: int = 0,
        timeout: float | None = None,
        reconnect: float = 10.0,
    ) -> None:
        self.timeout = timeout
        self._session = FeedSession(symbols, channels, levels, history)
        self._link = Link(self._session, Dialer(address, for_feed=True), max(reconnect, 1.0), 2**16)

    @property
    def instruments(self) -> dict[str, Instrument]:
        return self._session.directory.by_symbol

    @property
    def trades_so_far(self) -> dict[str, int]:
        """How many trades each symbol had made when the feed last subscribed."""
        return self._session.trades_so_far

    @property
    def levels(self) -> int:
        """The most that a depth update has on each side."""
        return self._session.levels

    def poll(self, timeout: float | None = 0) -> Event | None:
        """The next event, or None if there is none within `timeout` seconds."""
        events = self._session.events
        return events.popleft() if events or self._link.run_until(events.__len__, timeout) else None

    def __iter__(self) -> Self:
        return self

    def __next__(self) -> Event:
        if self._link.closed:
            raise StopIteration
        if events := self._session.events:
            return events.popleft()
        try:
            event = self.poll(self.timeout)
        except VenueUnavailable:
            if self._session.farewell:
                raise StopIteration from None
            raise
        if event is None:
            raise TimeoutError(f"no event came within {self.timeout:g} s")
        return event
