"""`exchange shell`: a book to type at, with orders that go by name."""

import contextlib
import io
import sys
import time
from collections import Counter, deque
from collections.abc import Callable
from decimal import Decimal
from typing import IO

import numpy as np
import psutil

from exchange.book import cells
from exchange.book.cells import size_text
from exchange.book.order_book import OrderBook
from exchange.client.results import SIDES, Level, Order, Report
from exchange.files.columns import Column
from exchange.files.lines import quoted, warn
from exchange.files.numbers import Numbers
from exchange.files.table import Table
from exchange_protocol.codes import MAX_QUANTITY
from exchange_protocol.errors import Rejected
from exchange_protocol.prices import Amount

TIMED_COMMANDS = 100_000  # the latest, which the percentiles are of

_USAGE = {  # how many words may follow, their form, and what it does
    "ADD": (range(4, 6), "BUY|SELL QUANTITY PRICE|MARKET NAME [IOC|FOK]", "enter an order"),
    "CANCEL": (range(1, 2), "NAME", "cancel it"),
    "MODIFY": (range(2, 4), "NAME QUANTITY|- [PRICE]", "set its open quantity, price or both"),
    "DEPTH": (range(2), "[LEVELS]", "show the book, 10 levels unless told"),
    "STATS": (range(1), "", "counts, latency and memory"),
    "HELP": (range(1), "", "this list"),
    "QUIT": (range(1), "", "leave; so do EXIT and Ctrl-D"),
}
_COLUMNS = [
    Column("command", f"{cells.ACTIONS} type ordertype kind", required=True, by_place=True),
    cells.SIDE,
    cells.QUANTITY,
    cells.PRICE,
    cells.ORDER._replace(name="name", required=True),
    Column("tif", "tif timeinforce", values=["IOC", "FOK"], by_place=True),
]
_COUNTED = "orders", "cancels", "modifies", "refused", "trades"


def _top(levels: list[Level]) -> str:
    return f"{levels[0].price:f} x {size_text(levels[0].quantity)}" if levels else "-- x --"


def _price(order: Order) -> str:
    return "MARKET" if order.price is None else f"{order.price:f}"


def _as_typed(row: list[str]) -> list[str]:
    """A row below a header, where a cancel and a modify may have the name in its own column."""
    command, side, quantity, price, name, tif = row + [""] * (len(_COLUMNS) - len(row))
    if not command:
        raise ValueError("the command is missing")
    words = [command, side, quantity, price, name, "" if tif.upper() in ("GTC", "DAY") else tif]
    if name and command.upper() == "CANCEL":
        words = [command, name]
    elif name and command.upper() == "MODIFY" and not side:
        words = [command, name, quantity, price, words[-1]]
    while not words[-1]:
        words.pop()
    return words


class Shell:
    def __init__(self, tick: str, capacity: int | None, lot: str = "1") -> None:
        self._reports: list[Report] = []
        self._book = OrderBook(
            tick=tick, lot=lot, capacity=capacity, on_report=self._reports.append
        )
        self._ids: dict[str, int] = {}  # of live orders
        self._names: dict[int, str] = {}
        self._numbers = Numbers()
        self._counts: Counter[str] = Counter()
        self._latencies_ns: deque[int] = deque(maxlen=TIMED_COMMANDS)

    def run_script(self, raw: IO[bytes], name: str, columns: str = "") -> None:
        """Stops at the first bad line."""
        table = Table(
            raw,
            name,
            columns=_COLUMNS,
            given=columns,
            short=[*_USAGE, "EXIT"],
            is_row=lambda words: cells.is_command(words, [*_USAGE, "EXIT"]),
            before_read=sys.stdout.flush,
            warn=warn,
            spaced=True,
        )
        self._numbers = table.numbers
        for words in table:
            try:
                if not self._obey(_as_typed(words) if table.named else words):
                    return
            except ValueError as cause:
                sys.stdout.flush()
                raise table.error(str(cause)) from None

    def converse(self) -> None:
        """Goes on after a bad line."""
        with contextlib.suppress(ImportError):  # not every Python has it
            import readline  # noqa: F401  (importing it gives `input` editing and history)
        print("An order book. Type HELP for the commands, or QUIT.")
        while True:
            try:
                line = io.BytesIO(input("> ").encode(errors="replace"))
                self._numbers = Numbers()
                if not all(map(self._obey, Table(line, "input", is_row=bool, spaced=True))):
                    return
            except KeyboardInterrupt:
                print()
            except EOFError:
                print()
                return
            except ValueError as cause:
                warn(str(cause))

    def _obey(self, words: list[str]) -> bool:
        """False to leave."""
        while not words[0]:  # the table does not start in the sheet's first column
            del words[0]
        command, rest = words[0].upper(), words[1:]
        command = "QUIT" if command == "EXIT" else command
        if command not in _USAGE:
            raise cells.unknown_command(words[0], _USAGE)
        if command == "CANCEL":
            rest = [word for word in rest if word]  # a table has the name in its last column
        counts, form, _ = _USAGE[command]
        if len(rest) not in counts:
            raise ValueError(f"write {command} {form or 'alone'}")
        if command != "QUIT":
            getattr(self, f"_{command.lower()}")(*rest)
        return command != "QUIT"

    def _read_price(self, word: str) -> Decimal:
        instrument = self._book.instrument
        return instrument.to_price(cells.read_ticks(word, self._numbers, instrument))

    def _read_size(self, word: str) -> Amount:
        instrument = self._book.instrument
        return instrument.to_quantity(cells.read_units(word, self._numbers, instrument))

    def _add(self, side: str, quantity: str, price: str, name: str, tif: str = "") -> None:
        side_name = SIDES[cells.read_side(side)]
        limit = None if price.upper() == "MARKET" else self._read_price(price)
        size = self._read_size(quantity)
        if tif.upper() not in ("", "IOC", "FOK"):
            raise ValueError(f"only IOC or FOK may follow the name, not {quoted(tif)}")
        if not name or not name.isprintable() or "\ufffd" in name:
            raise ValueError(f"the name {quoted(name)} must be printable text, saved as UTF-8")
        if name in self._ids:
            self._refuse(name, "that name is in use")
        elif order := self._call(
            "orders", name, lambda: self._book.submit(side_name, size, limit, tif=tif or "gtc")
        ):
            self._ids[name], self._names[order.id] = order.id, name
            print(f"ACK {name} ADDED @ {_price(order)} x {size_text(size)}")
            self._show_outcome(name, order)

    def _modify(self, name: str, quantity: str, price: str = "") -> None:
        limit = None if price in ("", "-") else self._read_price(price)
        size = None if quantity in ("", "-") else self._read_size(quantity)
        if limit is None and size is None:
            raise ValueError("MODIFY needs a quantity or a price")
        if name not in self._ids:
            self._refuse(name, "not found")
        elif order := self._call(
            "modifies", name, lambda: self._book.modify(self._ids[name], price=limit, quantity=size)
        ):
            print(f"ACK {name} MODIFIED @ {_price(order)} x {size_text(self._reports[0].quantity)}")
            self._show_outcome(name, order)

    def _cancel(self, name: str) -> None:
        if name not in self._ids:
            self._refuse(name, "not found")
        elif order := self._call("cancels", name, lambda: self._book.cancel(self._ids[name])):
            self._show_outcome(name, order)

    def _call(self, counted: str, name: str, call: Callable[[], Order]) -> Order | None:
        self._reports.clear()
        start = time.perf_counter_ns()
        try:
            order = call()
        except Rejected as refusal:
            self._refuse(name, refusal.message)
            return None
        self._latencies_ns.append(time.perf_counter_ns() - start)
        self._counts[counted] += 1
        return order

    def _refuse(self, name: str, cause: str) -> None:
        self._counts["refused"] += 1
        print(f"REJECT {name} ({cause})")

    def _show_outcome(self, name: str, order: Order) -> None:
        trades = [report for report in self._reports if report.maker]
        for trade in trades:
            other = self._names[trade.client_order_id]
            buyer, seller = (name, other) if order.side == "buy" else (other, name)
            print(f"TRADE {buyer} {seller} {size_text(trade.quantity)}@{trade.price:f}")
            self._counts.update(trades=1, volume=self._book.instrument.to_units(trade.quantity))
        if order.status == "filled":
            print(f"ACK {name} FILLED")
        elif order.status == "canceled":
            print(f"ACK {name} CANCELED (remaining {size_text(self._reports[-1].quantity)})")
        elif trades:
            left = f"{size_text(order.remaining)} remaining @ {_price(order)}"
            print(f"PARTIAL {name} {size_text(order.filled)} filled, {left}")
        for report in self._reports:
            if not report.remaining:
                del self._ids[self._names.pop(report.client_order_id)]
        depth = self._book.depth(1)
        print(f"BOOK: BID {_top(depth.bids)} | ASK {_top(depth.asks)}")

    def _depth(self, levels: str = "10") -> None:
        count = self._numbers.integer(levels, "the number of levels")
        if count < 1:
            raise ValueError("the number of levels must be at least 1")
        depth = self._book.depth(min(count, MAX_QUANTITY))
        for side, found in (("ASK", depth.asks[::-1]), ("BID", depth.bids)):
            for price, quantity, orders in found:
                print(f"{side} {price:f} x {size_text(quantity)} ({orders} orders)")
            if not found:
                print(f"{side} -- x --")

    def _stats(self) -> None:
        counts = ", ".join(f"{name} {self._counts[name]}" for name in _COUNTED)
        volume = size_text(self._book.instrument.to_quantity(self._counts["volume"]))
        print(f"COUNTS {counts}, volume {volume}, resting {len(self._ids)}")
        if self._latencies_ns:
            found = np.percentile(self._latencies_ns, [50, 90, 99, 100], method="inverted_cdf")
            figures = zip(("p50", "p90", "p99", "max"), found / 1000, strict=True)
            listed = ", ".join(f"{name} {value:.1f} us" for name, value in figures)
            print(f"LATENCY {listed} ({len(self._latencies_ns)} commands)")
        else:
            print("LATENCY none measured yet")
        print(f"MEMORY {psutil.Process().memory_info().rss / 2**20:.1f} MB resident")

    def _help(self) -> None:
        for command, (_, form, purpose) in _USAGE.items():
            print(f"{f'{command} {form}':52}{purpose}")
