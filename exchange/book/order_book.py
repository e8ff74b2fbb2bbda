"""One instrument in this process, run by the same matcher as a venue's."""

import functools
import itertools
import threading
import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from decimal import Decimal
from typing import Any, NoReturn, Unpack

import numpy as np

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
from exchange.client.terms import leg_ids
from exchange.client.tracker import (
    ACCOUNT,
    CANCELED,
    DONE,
    KIND,
    ORDER_ID,
    REASON,
    REJECTED,
    OrderTracker,
    RawReport,
    join_reports,
    unpack_reports,
)
from exchange.files.config import settings_of
from exchange_protocol.codes import MAX_ORDER_ID, MAX_QUANTITY, Flag, Kind, Phase, Reason, Side
from exchange_protocol.errors import BadInput, Rejected
from exchange_protocol.frames import text_frames
from exchange_protocol.money import Purse
from exchange_protocol.names import check_account_name
from exchange_protocol.prices import Price, Quantity
from exchange_protocol.records import COMMAND, FRAME, REPORT, Records, codec
from exchange_protocol.settings import build_directory
from matcher import engine, queries
from matcher.engine import Engine
from matcher.pools import create_book
from matcher.tables import account_tables, instrument_table
from ringbuf import jit

DEFAULT_ACCOUNT = "default"

_NEW, _DUPLICATE = int(Kind.NEW), int(Reason.DUPLICATE_ORDER_ID)
_PLAIN_FIELDS = "kind", "side", "quantity", "client_order_id", "price", "time_ns", "account"
_pack_plain = codec(COMMAND, *_PLAIN_FIELDS).pack_into
_unpack_first = codec(REPORT, "kind", "reason", "venue_id").unpack_from


@functools.cache
def _load_machine_code() -> None:
    jit.prepare(jit.entry_points(engine, queries))


class OrderBook:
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
        _load_machine_code()
        self._settings = settings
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
        self._tracker = OrderTracker(directory, None if on_report is None else self._untold.append)
        self._clock = clock
        self._command = np.zeros(1, COMMAND)
        self._frame = self._command.view(np.uint8).data
        self._output = self._book.reports.view(np.uint8).data
        self._tracker.plain_ids = 0  # the last id that was chosen here
        self._sequence = 0
        self._references: dict[tuple[int, bytes], int] = {}
        self._may_expire = False
        self._lock = threading.RLock()  # compiled code runs without the GIL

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
            instrument, tracker = self.instrument, self._tracker
            number = self._numbers[account] if account in self._numbers else self._number(account)
            is_plain = side in SIDES and not (
                instructions or self._may_expire or instrument.is_fractional
            )
            if (
                not (is_plain and type(quantity) is int and 0 < quantity <= MAX_QUANTITY)
                or price is None
            ):
                return self._submit(side, quantity, price, number, instructions)
            # A plain limit order, as most are, is spared the general encoding and decoding.
            order_id, ticks = tracker.plain_ids + 1, instrument.to_ticks(price)
            code = side == "sell"
            _pack_plain(
                self._frame, 0, _NEW, code, quantity, order_id, ticks, self._clock(), number
            )
            count = self._engine.run(self._command)
            kind, _, venue_id = _unpack_first(self._output)
            if (
                kind == REJECTED
            ):  # it changed nothing, so let the general way explain or try another id
                return self._submit(side, quantity, price, number, instructions)
            tracker.plain_ids = order_id
            if count > 1 or self._overflowed or self._on_report:
                return self._outcome(count, number, order_id, None)
            self._sequence += 1
            return Order(
                order_id, account, instrument.symbol, SIDES[code], instrument.to_price(ticks),
                quantity, 0, quantity, "open", [], "gtc", False, None, None, venue_id,
            )  # fmt: skip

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

    def _submit(
        self,
        side: str | Side,
        quantity: Quantity,
        price: Price | None,
        number: int,
        extra: Instructions,
        is_pair: bool = False,
    ) -> Order:
        chosen, text = extra.get("client_order_id"), b""
        if isinstance(chosen, str):
            text, chosen = commands.checked_reference(chosen), None
            if first := self._references.get((number, text)):
                message = f"the id {text.decode()!r} was used by order {first}"
                raise Rejected(Reason.DUPLICATE_ORDER_ID, message)
        ids = (each for each in itertools.count(self._tracker.plain_ids + 1) if each != chosen)
        while True:
            order_id = next(ids) if chosen is None else commands.checked_id(chosen)
            terms = side, quantity, price, extra, order_id, 0, self._clock(), number
            frames = commands.new_order(self.instrument, *terms, ids.__next__, is_pair)
            count = self._execute(frames)
            kind, reason, _ = _unpack_first(self._output)
            if reason != _DUPLICATE or (
                chosen is not None and len(self._rows_of(number, order_id))
            ):
                break  # or else the caller chose one of these ids earlier
        if kind != REJECTED:
            self._tracker.plain_ids = max(
                self._tracker.plain_ids, order_id * (chosen is None), *leg_ids(frames)
            )
            if text:
                self._references[number, text] = order_id
        return self._outcome(
            count, number, order_id, text_frames(text, 0, 0) + frames if text else frames
        )

    def _execute(self, frames: bytes) -> int:
        """Apply one command. Orders that are due to expire do so first, and apart."""
        if self._may_expire:
            self._pass_time()
        if len(frames) == FRAME:
            self._frame[:] = frames
            return self._engine.run(self._command)
        self._may_expire = True
        return self._engine.run(np.frombuffer(bytearray(frames), COMMAND))

    def _pass_time(self) -> None:
        self._may_expire = bool(self._book.state["expiries"][0])
        if self._may_expire:
            self._frame[:] = commands.general(Kind.TICK, None, time_ns=self._clock())
            self._track(self._engine.run(self._command))

    def _rows_of(self, number: int, order_id: int) -> Records:
        named = {"client_order_id": order_id, "account": number, "flags": Flag.EXTENDED}
        self._frame[:] = commands.general(Kind.ORDER, self.instrument, **named)
        return queries.order(self._book, self._command)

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
            return self._price(self._engine.best_prices(0)[0])

    @property
    def best_ask(self) -> Decimal | None:
        with self._lock:
            return self._price(self._engine.best_prices(0)[1])

    @property
    def spread(self) -> Decimal | None:
        with self._lock:
            bid, ask = self._engine.best_prices(0)
            return self.instrument.to_price(ask - bid) if bid and ask else None

    @property
    def last_price(self) -> Decimal | None:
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
            return self._tracker.next_unread()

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
            if self._settings.terms(account).cash is None:
                self._book.accounts["has_cash"][self._numbers[account]] = False
        return self._numbers[account]

    def _name(self, number: int) -> str:
        """A batch may use a number that has no name yet: it is then called after that number."""
        while len(self._names) <= number < len(self._book.accounts):
            name = f"#{len(self._names)}"
            self._number(name if name not in self._numbers else f"{name}-{len(self._numbers)}")
        return self._names[number] if number < len(self._names) else ""

    def _follow(self, order: Order | int | str, account: str | None) -> tuple[int, int]:
        """An order's account number and id. If a batch entered it, the tracker learns of it now."""
        if isinstance(order, Order):
            name, order_id = account or order.account, order.id
        elif isinstance(order, str):
            name = account or DEFAULT_ACCOUNT
            order_id = self._references.get(
                (self._number(name), commands.checked_reference(order)), MAX_ORDER_ID
            )
        else:
            name, order_id = account or DEFAULT_ACCOUNT, commands.checked_id(order)
        number = self._number(name)
        is_plain = (
            isinstance(order, Order)
            and order_id <= self._tracker.plain_ids
            and (order.tif, order.display, order.stop_price) == ("gtc", None, None)
        )
        if not is_plain and (name, 0, order_id) not in self._tracker.orders:
            self._look_up(number, order_id)
        return number, order_id

    def _look_up(self, number: int, order_id: int) -> Order | None:
        self._pass_time()
        rows = self._rows_of(number, order_id).tobytes()
        return next(iter(self._tracker.decode_orders(rows, self._name, follow=True)), None)

    def _bulk(self, kind: Kind, account: str, **fields: int) -> int:
        """Returns how many orders were canceled."""
        with self._lock:
            fields.update(account=self._number(account), time_ns=self._clock())
            return self._track(self._execute(commands.general(kind, self.instrument, **fields)))

    def _track(self, count: int) -> int:
        reports = list(self._reports_of(count))
        for raw in reports:
            self._sequence += 1
            self._tracker.track(raw, self._sequence, self._name(raw[ACCOUNT]))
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

    def _reports_of(self, count: int) -> Iterable[RawReport]:
        last = unpack_reports(self._output[: count * FRAME])
        if not self._overflowed:
            return last
        earlier, self._overflowed[:] = join_reports(self._overflowed).tolist(), []
        return [*earlier, *last]

    def _run(self, frame: bytes, number: int, order_id: int) -> Order:
        return self._outcome(self._execute(frame), number, order_id, frame)

    def _outcome(self, count: int, number: int, order_id: int, frame: bytes | None) -> Order:
        tracker, names, own, sequence = self._tracker, self._names, [], self._sequence
        ids = (order_id, *leg_ids(frame)) if frame else (order_id,)
        for raw in self._reports_of(count):
            sequence += 1
            if raw[ORDER_ID] not in ids or raw[ACCOUNT] != number:
                is_named = raw[ACCOUNT] < len(names)
                tracker.track(
                    raw, sequence, names[raw[ACCOUNT]] if is_named else self._name(raw[ACCOUNT])
                )
            elif raw[KIND] != DONE:
                own.append(raw)
                if self._on_report:
                    tracker.notify(raw, sequence, names[number])
        self._sequence = sequence
        order = None if own[0][KIND] == REJECTED else tracker.outcome(own, names[number], frame)
        if self._untold:
            self._tell()
        if order is None:
            raise Rejected(Reason(own[0][REASON]))
        if order.trail or order.trail_percent:
            return self._look_up(number, order_id) or order
        return order
