"""Runs the matching loop from Python, and takes its output."""

import ctypes
import weakref
from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from exchange_protocol.codes import Kind
from matcher.book import STATE, Book
from matcher.pools import make_room
from matcher.process import enter_limit_order, process
from matcher.queries import best_prices
from ringbuf.jit import Array, address_of, machine_code

Sink: TypeAlias = Callable[[Array, Array], None]  # takes reports and events, and must not keep them

STEP = 4096  # commands for which a growing book makes room at a time
_EVENTS = (STATE.names or ()).index("events")


def may_add(commands: Array) -> Array:
    """Which of them need room in the book. The rest must work when none is to be had."""
    removes = np.isin(commands["kind"], (Kind.CANCEL, Kind.MASS_CANCEL, Kind.RESET))
    adds: Array = ~removes & (commands["refusal"] == 0)
    return adds


class Engine:
    """`overflow` is given the output whenever it fills in the middle of a batch."""

    def __init__(self, book: Book, overflow: Sink, publishes: bool) -> None:
        self.book = book
        self._overflow = overflow
        self._failure: BaseException | None = None
        self.grows = bool(book.state["grows"][0])
        self._process = machine_code(process)
        self.enter_limit_order = machine_code(enter_limit_order)
        self._best_prices = machine_code(best_prices)
        self._words = book.state.view(np.int64).data
        spill = weakref.WeakMethod(self._spill)  # no cycle, so that a book is freed promptly
        self._callback = ctypes.CFUNCTYPE(None)(lambda: (spill() or int)())
        book.state["spill"] = ctypes.cast(self._callback, ctypes.c_void_p).value
        book.state["process_at"] = address_of(process)
        book.state["publishes"] = book.state["publishes_orders"] = publishes
        book.state["writes_terms"] = publishes and book.state["version"][0] > 1

    def run(self, commands: Array) -> int:
        """Apply contiguous COMMAND records. Return how many reports are left in `book.reports`."""
        count = self._run_growing(commands) if self.grows else self._process(self.book, commands)
        if self._failure is not None:
            self.raise_failure()
        return count

    def raise_failure(self) -> None:
        """What `overflow` raised while compiled code was running, if anything."""
        failure, self._failure = self._failure, None
        if failure:
            raise failure

    def _run_growing(self, commands: Array) -> int:
        for start in range(0, len(commands) or 1, STEP):
            if start:
                self._spill()
            if adding := np.count_nonzero(may_add(commands[start : start + STEP])):
                make_room(self.book, int(adding))
            count = self._process(self.book, commands[start : start + STEP])
        return count

    def run_into(self, commands: Array, reports: Array) -> Array:
        """Apply commands, with the caller's array in place of `book.reports`."""
        own, self.book.reports = self.book.reports, reports
        try:
            return reports[: self.run(commands)]
        finally:
            self.book.reports = own

    def best_prices(self, symbol: int) -> tuple[int, int]:
        return self._best_prices(self.book, symbol)

    def drain(self, commands: Array) -> None:
        """Apply commands, and give all their output to `overflow`."""
        count = self.run(commands)
        self._overflow(self.book.reports[:count], self.book.events[: self.events_left()])

    def events_left(self) -> int:
        return self._words[_EVENTS]

    def _spill(self) -> None:
        # An exception cannot cross compiled code, so it waits for the batch to end.
        try:
            state = self.book.state[0]
            self._overflow(
                self.book.reports[: state["reports"]], self.book.events[: state["events"]]
            )
        except BaseException as failure:
            self._failure = self._failure or failure
