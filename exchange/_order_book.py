"""One instrument in this process, run by the same matcher as a venue's."""

import time
from collections import deque
from collections.abc import Callable, Iterator, Mapping, Sequence
from decimal import Decimal
from typing import Any, Unpack

import numpy as np

from exchange_protocol import commands
from exchange_protocol.codes import Kind, Phase, Reason, Side
from exchange_protocol.commands import Changes, Instructions
from exchange_protocol.configure import build_directory, check_account_name, load_settings
from exchange_protocol.errors import Rejected
from exchange_protocol.ledger import (
    ACCOUNT,
    CANCELED,
    KIND,
    ORDER_ID,
    REASON,
    Ledger,
    RawReport,
    detached,
    join_reports,
    unpack_reports,
)
from exchange_protocol.prices import Price
from exchange_protocol.records import COMMAND, FRAME, REPORT, Records
from exchange_protocol.results import (
    PHASES,
    Depth,
    Order,
    PhaseName,
    Positions,
    Report,
    decode_depth,
    decode_positions,
)
from matcher import queries
from matcher.book import create_book
from matcher.engine import Engine
from matcher.tables import account_tables, instrument_table

DEFAULT_ACCOUNT = "default"


class OrderBook:
    """A book with no sockets and no other process. It is for one thread at a time.

    `accounts` and `account_defaults` take the keys of a settings file. `clock` gives the time of
    each command in nanoseconds. With `on_report`, every report goes to it and none to `reports`.
    It is called once the command is complete, and may use the book.
    """

    def __init__(
        self,
        symbol: str = "BOOK",
        *,
        tick: Price = "0.01",
        lot: int = 1,
        reference_price: Price | None = None,
        band_percent: Price | None = None,
        capacity: int | None = None,
        accounts: Sequence[Mapping[str, Any]] = (),
        account_defaults: Mapping[str, Any] | None = None,
        clock: Callable[[], int] = time.time_ns,
        on_report: Callable[[Report], None] | None = None,
    ) -> None:
        described: dict[str, object] = {"symbol": symbol, "tick": tick, "lot": lot}
        described |= {"reference_price": reference_price, "band_percent": band_percent}
        settings = load_settings(
            instruments=[described],
            capacity=capacity,
            accounts=accounts,
            account_defaults=account_defaults,
        )
        directory = build_directory(settings)
        self.instrument = directory.by_number[0]
        self._names = list(
            dict.fromkeys([DEFAULT_ACCOUNT, *(each.name for each in settings.accounts)])
        )
        self._numbers = {name: number for number, name in enumerate(self._names)}
        tables = account_tables(settings, directory, self._names)
        self._book = create_book(
            settings.capacity, instrument_table(settings, directory, 0), *tables
        )
        overflowed: list[Records] = []
        self._overflowed = overflowed
        self._engine = Engine(
            self._book, lambda full, _: overflowed.append(full.copy()), publishes=False
        )
        self._on_report = on_report
        self._untold: deque[Report] = deque()
        self._is_telling = False
        self._ledger = Ledger(directory, None if on_report is None else self._untold.append)
        self._clock = clock
        self._command = np.zeros(1, COMMAND)
        self._frame = self._command.view(np.uint8).data
        self._output = self._book.reports.view(np.uint8).data
        self._last_id = 0
        self._sequence = 0

    def submit(
        self,
        side: str | Side,
        quantity: int,
        price: Price | None = None,
        *,
        account: str = DEFAULT_ACCOUNT,
        **instructions: Unpack[Instructions],
    ) -> Order:
        """Enter an order, a market order if it has no price. Ids count up from 1 unless given."""
        number = self._numbers.get(account) or self._number(account)
        chosen = instructions.get("client_order_id") if instructions else None
        order_id = self._last_id + 1 if chosen is None else commands.checked_id(chosen)
        while True:
            frame = commands.new_order(
                self.instrument,
                side,
                quantity,
                price,
                instructions,
                order_id,
                0,
                self._clock(),
                number,
            )
            try:
                order = self._run(frame, number, order_id)
            except Rejected as error:
                if chosen is not None or error.reason != Reason.DUPLICATE_ORDER_ID:
                    raise
                order_id += 1  # the caller chose this one earlier
            else:
                self._last_id = order_id if chosen is None else self._last_id
                return order

    def cancel(self, order: Order | int, *, account: str | None = None) -> Order:
        number, order_id = self._follow(order, account)
        return self._run(
            commands.cancel(self.instrument, order_id, 0, self._clock(), number), number, order_id
        )

    def modify(
        self, order: Order | int, *, account: str | None = None, **changes: Unpack[Changes]
    ) -> Order:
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
        batch = commands.checked_batch(commands_)
        if out is None:
            out = np.empty(2 * len(batch) + 64, REPORT)
        elif out.dtype != REPORT or out.ndim != 1 or not len(out) or not out.flags.carray:
            raise TypeError("`out` must be a writable, contiguous array of dtype exchange.REPORT")
        reports = self._engine.run_into(batch, out.view(REPORT))
        if self._overflowed:
            reports = join_reports([*self._overflowed, reports])
            self._overflowed.clear()
        first, self._sequence = self._sequence + 1, self._sequence + len(reports)
        if self._on_report is not None or self._ledger.orders:
            rows = np.flatnonzero(self._ledger.concerns(reports))
            for row, raw in zip(rows.tolist(), reports[rows].tolist(), strict=True):
                self._ledger.apply(raw, self._name(raw[ACCOUNT]), None)
                self._ledger.announce(raw, first + row, self._name(raw[ACCOUNT]), True)
            self._tell()
        return reports

    def order(self, order: Order | int, *, account: str | None = None) -> Order | None:
        """The order as it stands now, or None if it is not live."""
        number, order_id = self._follow(order, account)
        found = self._ledger.orders.get((self._names[number], 0, order_id))
        return found and detached(found)

    def open_orders(self, account: str | None = None) -> list[Order]:
        """One account's live orders, or everyone's, oldest priority first."""
        number = queries.ANY if account is None else self._number(account)
        rows = np.sort(queries.orders(self._book, account=number), order="venue_id")
        return self._ledger.decode_orders(rows.tobytes(), self._name, follow=False)

    def depth(self, levels: int = 10) -> Depth:
        rows = queries.depth(self._book, 0, commands.checked_levels(levels))
        return decode_depth(rows.tobytes(), self.instrument)

    def positions(self, account: str = DEFAULT_ACCOUNT) -> Positions:
        rows = queries.positions(self._book, self._number(account))
        return decode_positions(rows.tobytes(), self._ledger.directory)

    def reports(self) -> Iterator[Report]:
        """What has happened to orders since the calls that returned them, for every account."""
        return iter(self._ledger.next_unread, None)

    @property
    def best_bid(self) -> Decimal | None:
        return self._price(self._engine.best_prices(0)[0])

    @property
    def best_ask(self) -> Decimal | None:
        return self._price(self._engine.best_prices(0)[1])

    @property
    def spread(self) -> Decimal | None:
        bid, ask = self._engine.best_prices(0)
        return self.instrument.to_price(ask - bid) if bid and ask else None

    @property
    def last_price(self) -> Decimal | None:
        return self._price(int(self._book.instruments["last_price"][0]))

    @property
    def phase(self) -> PhaseName:
        return PHASES[int(self._book.instruments["phase"][0])]

    def _price(self, ticks: int) -> Decimal | None:
        return self.instrument.to_price(ticks) if ticks else None

    def _number(self, account: str) -> int:
        if account not in self._numbers:
            check_account_name(account)
            if len(self._names) == len(self._book.accounts):
                raise Rejected(
                    Reason.TOO_MANY_ACCOUNTS, f"a book has at most {len(self._names)} accounts"
                )
            self._numbers[account] = len(self._names)
            self._names.append(account)
        return self._numbers[account]

    def _name(self, number: int) -> str:
        """A batch may use a number that has no name yet: it is then called after that number."""
        while len(self._names) <= number < len(self._book.accounts):
            name = f"#{len(self._names)}"
            self._number(name if name not in self._numbers else f"{name}-{len(self._numbers)}")
        return self._names[number] if number < len(self._names) else ""

    def _follow(self, order: Order | int, account: str | None) -> tuple[int, int]:
        """An order's account number and id. If a batch entered it, the ledger learns of it now."""
        if isinstance(order, Order):
            name, order_id = account or order.account, order.id
        else:
            name, order_id = account or DEFAULT_ACCOUNT, commands.checked_id(order)
        number = self._number(name)
        if (name, 0, order_id) not in self._ledger.orders:
            self._frame[:] = commands.cancel(self.instrument, order_id, 0, 0, number)
            rows = queries.order(self._book, self._command)
            self._ledger.decode_orders(rows.tobytes(), self._name, follow=True)
        return number, order_id

    def _bulk(self, kind: Kind, account: str, **fields: int) -> int:
        """Returns how many orders were canceled."""
        fields.update(account=self._number(account), time_ns=self._clock())
        reports = self._apply(commands.general(kind, self.instrument, **fields))
        for raw in reports:
            self._note(raw, None)
        self._tell()
        return sum(raw[KIND] == CANCELED for raw in reports)

    def _tell(self) -> None:
        """What the listener's own commands cause waits its turn, so that reports stay in order."""
        if self._on_report is not None and not self._is_telling:
            self._is_telling = True
            try:
                while self._untold:
                    self._on_report(self._untold.popleft())
            finally:
                self._is_telling = False

    def _apply(self, frame: bytes) -> list[RawReport]:
        self._frame[:] = frame
        reports = list(unpack_reports(self._output[: self._engine.run(self._command) * FRAME]))
        if self._overflowed:
            reports[:0] = join_reports(self._overflowed).tolist()
            self._overflowed.clear()
        return reports

    def _note(self, raw: RawReport, command: bytes | None) -> Order | None:
        name = self._name(raw[ACCOUNT])
        self._sequence += 1
        order = self._ledger.apply(raw, name, command)
        self._ledger.announce(raw, self._sequence, name, command is not None)
        return order

    def _run(self, frame: bytes, number: int, order_id: int) -> Order:
        order = None
        for raw in self._apply(frame):
            if raw[ORDER_ID] == order_id and raw[ACCOUNT] == number:
                order = self._note(raw, frame) or order
            else:
                self._note(raw, None)
        order = order and detached(order)
        if self._untold:
            self._tell()
        if order is None:
            raise Rejected(Reason(raw[REASON]))
        return order
