"""One instrument in this process, run by the same matcher as a venue's."""

import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from decimal import Decimal
from typing import Any, NoReturn, Unpack

import numpy as np

from exchange.book.driver import DEFAULT_ACCOUNT, Driver
from exchange.client import commands
from exchange.client.commands import Changes, Instructions
from exchange.client.results import (
    PHASES,
    SIDES,
    Balance,
    Depth,
    Order,
    PhaseName,
    Positions,
    Report,
    decode_balance,
    decode_depth,
    decode_positions,
)
from exchange.client.tracker import (
    ACCOUNT,
    REJECTED,
    join_reports,
)
from exchange.files.config import settings_of
from exchange_protocol.codes import MAX_QUANTITY, Kind, Phase, Side
from exchange_protocol.errors import BadInput
from exchange_protocol.money import Purse
from exchange_protocol.prices import Price, Quantity
from exchange_protocol.records import REPORT, Records
from matcher import queries


class OrderBook(Driver):
    """A book with no sockets and no other process. Threads take turns at it.

    `accounts` and `account_defaults` take the keys of a settings file. `clock` gives the time of
    each command in nanoseconds. With `on_report`, every report goes to it and none to `reports`.
    It is called once the command is complete, and may use the book.
    """

    def __init__(
        self,
        symbol: str = "BOOK",
        *,
        tick: Price = "0.01",
        lot: Quantity = 1,
        reference_price: Price | None = None,
        band_percent: Price | None = None,
        capacity: int | None = None,
        accounts: Sequence[Mapping[str, Any]] = (),
        account_defaults: Mapping[str, Any] | None = None,
        clock: Callable[[], int] = time.time_ns,
        on_report: Callable[[Report], None] | None = None,
    ) -> None:
        if not isinstance(symbol, str):
            raise BadInput(f"an OrderBook's first argument is its symbol, not {symbol!r}")
        described: dict[str, object] = {"symbol": symbol, "tick": tick, "lot": lot}
        described |= {"reference_price": reference_price, "band_percent": band_percent}
        settings = settings_of(
            "OrderBook",
            instruments=[described],
            capacity=capacity,
            accounts=accounts,
            account_defaults=account_defaults,
        )
        super().__init__(settings, clock, on_report)

    def __reduce__(self) -> NoReturn:
        raise TypeError("an OrderBook cannot be copied or pickled: give a new one the same orders")

    def submit(
        self,
        side: str | Side,
        quantity: Quantity,
        price: Price | None = None,
        *,
        account: str = DEFAULT_ACCOUNT,
        **instructions: Unpack[Instructions],
    ) -> Order:
        """Enter an order, a market order if it has no price. Ids count up from 1 unless given."""
        with self._lock:
            number = self._numbers[account] if account in self._numbers else self._number(account)
            needs_care = instructions or self._may_expire or not self._is_simple
            if (
                needs_care
                or price is None
                or not (side in SIDES and type(quantity) is int and 0 < quantity <= MAX_QUANTITY)
            ):
                return self._submit(side, quantity, price, number, instructions)
            # A plain limit order, as most are, is spared the general encoding and decoding.
            known = type(price) is str and self._prices.get(price)
            ticks, exact = known or self._read_price(price)
            tracker, code = self._tracker, 1 if side == "sell" else 0
            order_id, time_ns = tracker.plain_ids + 1, self._clock()
            venue_id = self._enter(self._book, code, quantity, order_id, ticks, time_ns, number)
            if venue_id > 0 and not self._on_report:
                tracker.plain_ids = order_id
                self._sequence += 1
                return Order(
                    order_id, account, self.instrument.symbol, SIDES[code], exact,
                    quantity, 0, quantity, "open", [], "gtc", False, None, None, venue_id,
                )  # fmt: skip
            if self._output[0] == REJECTED:  # the general way explains, or tries another id
                return self._submit(side, quantity, price, number, instructions)
            tracker.plain_ids = order_id
            return self._plain_outcome(1 if venue_id > 0 else -venue_id, account, exact)

    def submit_oco(
        self,
        side: str | Side,
        quantity: Quantity,
        price: Price,
        *,
        account: str = DEFAULT_ACCOUNT,
        **instructions: Unpack[Instructions],
    ) -> Order:
        """A limit order, and as its leg a stop at `stop_price`, which share one quantity."""
        with self._lock:
            return self._submit(side, quantity, price, self._number(account), instructions, True)

    def cancel(self, order: Order | int | str, *, account: str | None = None) -> Order:
        with self._lock:
            number, order_id = self._follow(order, account)
            return self._run(
                commands.cancel(self.instrument, order_id, 0, self._clock(), number),
                number,
                order_id,
            )

    def modify(
        self, order: Order | int | str, *, account: str | None = None, **changes: Unpack[Changes]
    ) -> Order:
        with self._lock:
            number, order_id = self._follow(order, account)
            frame = commands.modify(self.instrument, order_id, changes, 0, self._clock(), number)
            return self._run(frame, number, order_id)

    def cancel_all(self, side: str | Side | None = None, *, account: str = DEFAULT_ACCOUNT) -> int:
        """Cancel an account's orders, and return how many there were."""
        return self._bulk(Kind.MASS_CANCEL, account, **commands.side_filter(side))

    def set_phase(self, phase: str | Phase) -> None:
        self._bulk(Kind.PHASE, DEFAULT_ACCOUNT, phase=commands.phase_code(phase))

    def reset_positions(self, account: str = DEFAULT_ACCOUNT) -> None:
        self._bulk(Kind.RESET_POSITIONS, account)

    def process(self, commands_: Records, /, out: Records | None = None) -> Records:
        """Apply an array of COMMAND, and return the array of REPORT that it caused.

        They are written to the start of `out`, if it is given and large enough.
        """
        with self._lock:
            batch = commands.checked_batch(commands_)
            if out is None:
                out = np.empty(2 * len(batch) + 64, REPORT)
            elif not (
                getattr(out, "dtype", None) == REPORT
                and out.ndim == 1
                and out.size
                and out.flags.carray
            ):
                raise TypeError(
                    "`out` must be a writable, contiguous array of dtype exchange.REPORT"
                )
            reports = self._engine.run_into(batch, out.view(REPORT))
            self._may_expire = bool(self._book.state["expiries"][0])
            if self._overflowed:
                reports = join_reports([*self._overflowed, reports])
                self._overflowed.clear()
            first, self._sequence = self._sequence + 1, self._sequence + len(reports)
            if self._on_report is not None or self._tracker.orders or self._tracker.plain_ids:
                rows = np.flatnonzero(self._tracker.concerns(reports))
                for row, raw in zip(rows.tolist(), reports[rows].tolist(), strict=True):
                    self._tracker.track(raw, first + row, self._name(raw[ACCOUNT]), True)
                self._tell()
            return reports

    def order(self, order: Order | int | str, *, account: str | None = None) -> Order | None:
        """The order as it stands now, or None if it is not live."""
        with self._lock:
            return self._look_up(*self._follow(order, account))

    def open_orders(self, account: str | None = None) -> list[Order]:
        """One account's live orders, or everyone's, oldest priority first."""
        with self._lock:
            self._pass_time()
            owners = (
                np.flatnonzero(self._book.open_orders).tolist()
                if account is None
                else [self._number(account)]
            )
            rows = b"".join(queries.own_orders(self._book, each).tobytes() for each in owners)
            orders = self._tracker.decode_orders(rows, self._name, follow=False)
            return sorted(orders, key=lambda order: order.venue_id)

    def depth(self, levels: int = 10) -> Depth:
        with self._lock:
            self._pass_time()
            rows = queries.depth(self._book, 0, commands.checked_levels(levels))
            return decode_depth(rows.tobytes(), self.instrument)

    def positions(self, account: str = DEFAULT_ACCOUNT) -> Positions:
        with self._lock:
            self._pass_time()
            rows = queries.positions(self._book, self._number(account))
            return decode_positions(rows.tobytes(), self._tracker.directory)

    def balance(self, account: str = DEFAULT_ACCOUNT) -> Balance:
        with self._lock:
            self._pass_time()
            cash, margin, _ = Purse(self._tracker.directory).capital(self._settings.terms(account))
            rows = queries.balance(self._book, self._number(account), cash, margin, True)
            return decode_balance([rows.tobytes()], self._tracker.directory)

    def reports(self) -> Iterator[Report]:
        """What has happened to orders since the calls that returned them, for every account."""
        return iter(self._next_unread, None)

    @property
    def best_bid(self) -> Decimal | None:
        with self._lock:
            return self._price(self._best_prices()[0])

    @property
    def best_ask(self) -> Decimal | None:
        with self._lock:
            return self._price(self._best_prices()[1])

    @property
    def spread(self) -> Decimal | None:
        with self._lock:
            bid, ask = self._best_prices()
            return self.instrument.to_price(ask - bid) if bid and ask else None

    @property
    def last_price(self) -> Decimal | None:
        with self._lock:
            self._pass_time()
            return self._price(int(self._book.instruments["last_price"][0]))

    @property
    def phase(self) -> PhaseName:
        return PHASES[int(self._book.instruments["phase"][0])]

    def account_number(self, account: str) -> int:
        """What stands for an account in a batch's `account` field."""
        with self._lock:
            return self._number(account)

    def _next_unread(self) -> Report | None:
        with self._lock:
            if self._may_expire:
                self._pass_time()
            return self._tracker.next_unread()

    def _best_prices(self) -> tuple[int, int]:
        if self._may_expire:
            self._pass_time()
        return self._engine.best_prices(0)

    def _price(self, ticks: int) -> Decimal | None:
        return self.instrument.to_price(ticks) if ticks else None
