"""Runs one command at a time on a book in this process, and follows the orders by its reports."""

import functools
import itertools
import struct
import threading
from collections import deque
from collections.abc import Callable, Iterable
from decimal import Decimal

import numpy as np

from exchange.client import commands
from exchange.client.commands import Instructions
from exchange.client.results import SIDES, Fill, Order, Report, average_price
from exchange.client.terms import leg_ids
from exchange.client.tracker import (
    ACCOUNT,
    CANCELED,
    DONE,
    FILL,
    KIND,
    ORDER_ID,
    REASON,
    REJECTED,
    OrderTracker,
    RawReport,
    join_reports,
    unpack_reports,
)
from exchange_protocol.codes import MAX_ORDER_ID, Flag, Kind, Reason, Side
from exchange_protocol.errors import Rejected
from exchange_protocol.frames import text_frames
from exchange_protocol.names import check_account_name
from exchange_protocol.prices import CACHED_PRICES, Price, Quantity
from exchange_protocol.records import COMMAND, FRAME, REPORT, Records, codec
from exchange_protocol.settings import Settings, build_directory
from matcher import engine, queries
from matcher.engine import Engine
from matcher.pools import create_book
from matcher.tables import account_tables, instrument_table
from ringbuf import jit

_unpack_first = codec(REPORT, "kind", "reason").unpack_from
_unpack_accepted = codec(REPORT, "side", "quantity", "venue_id").unpack_from
_unpack_makers = struct.Struct(f"{codec(REPORT).format}{FRAME}x").iter_unpack  # each pair's first
DEFAULT_ACCOUNT = "default"
_FILL = bytes([FILL])


@functools.cache
def _load_machine_code() -> None:
    jit.prepare(jit.entry_points(engine, queries))


class Driver:
    """What `OrderBook` is made of. Its callers hold `_lock`."""

    def __init__(
        self,
        settings: Settings,
        clock: Callable[[], int],
        on_report: Callable[[Report], None] | None,
    ) -> None:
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
        self._enter = self._engine.enter_limit_order
        self._is_simple = not (self.instrument.is_fractional or self._engine.grows)
        self._prices: dict[str, tuple[int, Decimal]] = {}
        self._on_report = on_report
        self._untold: deque[Report] = deque()
        self._is_telling = False
        self._tracker = OrderTracker(directory, None if on_report is None else self._untold.append)
        self._clock = clock
        self._command = np.zeros(1, COMMAND)
        self._frame = self._command.view(np.uint8).data
        self._output = self._book.reports.view(np.uint8).data
        self._kinds = self._output[::FRAME]
        self._tracker.plain_ids = 0  # the last id that was chosen here
        self._sequence = 0
        self._references: dict[tuple[int, bytes], int] = {}
        self._may_expire = False
        self._lock = threading.RLock()  # compiled code runs without the GIL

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
            kind, reason = _unpack_first(self._output)
            if reason != Reason.DUPLICATE_ORDER_ID or (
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

    def _read_price(self, price: Price) -> tuple[int, Decimal]:
        ticks = self.instrument.to_ticks(price)
        both = ticks, self.instrument.to_price(ticks)
        if type(price) is str:
            if len(self._prices) == CACHED_PRICES:
                self._prices.clear()
            self._prices[price] = both
        return both

    def _plain_outcome(self, count: int, account: str, price: Decimal) -> Order:
        """Of a plain limit order. Mostly it is accepted, and then come only pairs of fills."""
        self._engine.raise_failure()
        tracker, number, kinds = self._tracker, self._numbers[account], self._kinds[1:count]
        if self._on_report or self._overflowed or kinds.tobytes().strip(_FILL):
            return self._outcome(count, number, tracker.plain_ids, None)
        side, quantity, venue_id = _unpack_accepted(self._output)
        fills, filled, cost, instrument, sequence = [], 0, 0, self.instrument, self._sequence + 2
        for raw in _unpack_makers(self._output[FRAME : count * FRAME]):
            _, _, _, _, maker, _, size, _, _, ticks, _, _, time_ns, trade_id = raw
            tracker.track(raw, sequence, account if maker == number else self._name(maker))
            fills.append(Fill(instrument.to_price(ticks), size, trade_id, False, time_ns))
            filled, cost, sequence = filled + size, cost + ticks * size, sequence + 2
        self._sequence += count
        left, average = quantity - filled, average_price(instrument, cost, filled)
        order = Order(
            tracker.plain_ids, account, instrument.symbol, SIDES[side], price,
            quantity, filled, left, "partial" if left else "filled", fills,
            "gtc", False, None, None, venue_id, None, average,
        )  # fmt: skip
        if left:
            tracker.orders[account, 0, order.id] = order
        return order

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
