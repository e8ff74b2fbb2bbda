"""What a matcher tells the market-data process besides its events: depth, auctions, snapshots."""

import time
from typing import Annotated, NamedTuple

import numpy as np

from exchange_protocol.codes import ALL_SYMBOLS, EventKind, FeedRequest, Phase, ReportFlag
from exchange_protocol.records import DEPTH_ROW, EVENT
from matcher import queries
from matcher.book import INSTRUMENT, Book
from matcher.bulk import publish_status
from matcher.queries import write_depth
from ringbuf.jit import Array, compiled, i64, inline, machine_code
from ringbuf.producer import Producer

# After publishing the depth of n symbols, the next waits n times this long. However many symbols
# are busy, depth then takes a small, fixed share of the matcher's time.
PAUSE_PER_SYMBOL_NS = 40_000
# In a flood it waits longer, up to a limit: no subscriber could use it as fast as it changes.
PAUSE_PER_MESSAGE_NS, LONGEST_PAUSE_NS = 2000, 10_000_000


class Changed(NamedTuple):
    """The symbols whose depth may differ from the last that was published."""

    total: Annotated[Array, "i8"]
    symbols: Annotated[Array, "i8"]
    is_listed: Annotated[Array, "?"]


@inline
def _mark(changed: Changed, symbol: int) -> None:
    if not changed.is_listed[symbol]:
        changed.is_listed[symbol] = True
        changed.symbols[changed.total[0]] = symbol
        changed.total[0] += 1


@compiled
def mark_all(changed: Changed, instruments: Annotated[Array, INSTRUMENT]) -> None:
    for symbol in range(len(instruments)):
        if instruments[symbol].lot:
            _mark(changed, symbol)


@inline
def mark_changed(changed: Changed, instruments: Array, commands: Array) -> None:
    for index in range(len(commands)):
        symbol = commands[index].symbol
        if symbol == ALL_SYMBOLS:
            mark_all(changed, instruments)
        elif symbol < len(instruments) and instruments[symbol].lot:
            _mark(changed, symbol)


@compiled
def write_changed(book: Book, changed: Changed, levels: int, time_ns: int, all_status: bool) -> int:
    """Describe changed symbols in `book.events`, as many as fit, and return how many records."""
    state = book.state[0]
    state.events = 0
    rows = book.events.view(DEPTH_ROW)
    while changed.total[0] and state.events + levels < len(rows):
        changed.total[0] -= 1
        symbol = changed.symbols[changed.total[0]]
        changed.is_listed[symbol] = False
        if all_status or book.instruments[symbol].phase == Phase.AUCTION:
            publish_status(book, symbol, time_ns)
        state.events += write_depth(book, symbol, time_ns, rows[state.events :][:levels])
    return i64(state.events)


class Publisher:
    def __init__(self, book: Book, events: Producer, levels: int) -> None:
        symbols = len(book.instruments)
        self.changed = Changed(np.zeros(1, "i8"), np.zeros(symbols, "i8"), np.zeros(symbols, "?"))
        self._pending = self.changed.total.data
        self._book = book
        self._events = events
        self._levels = levels
        self._due_ns = 0
        self._messages = 0  # since depth was last published
        self._write_changed = machine_code(write_changed)

    def publish_if_due(self, messages: int) -> bool:
        """True if changes are still held back, in which case call again soon."""
        symbols = self._pending[0]
        self._messages += messages
        if not symbols:
            return False
        now_ns = time.monotonic_ns()
        if now_ns < self._due_ns:
            return True
        flood_ns = min(self._messages * PAUSE_PER_MESSAGE_NS, LONGEST_PAUSE_NS)
        self._due_ns, self._messages = now_ns + max(symbols * PAUSE_PER_SYMBOL_NS, flood_ns), 0
        self._publish(False)
        return False

    def refresh(self) -> None:
        mark_all(self.changed, self._book.instruments)
        self._publish(True)

    def serve(self, kind: int, symbol: int, ticket: int) -> None:
        if kind == FeedRequest.REFRESH:
            self.refresh()
        elif kind == FeedRequest.SNAPSHOT:
            self._events.write(self._snapshot(symbol))
        else:
            self._publish(False)
            echo = np.zeros(1, EVENT)
            echo["kind"], echo["sequence"] = EventKind.CAUGHT_UP, ticket
            self._events.write(echo)

    def _publish(self, all_status: bool) -> None:
        book = self._book
        while self._pending[0]:
            count = self._write_changed(
                book, self.changed, self._levels, time.time_ns(), all_status
            )
            self._events.write(book.events[:count])

    def _snapshot(self, symbol: int) -> Array:
        orders = queries.orders(self._book, symbol)
        orders = orders.compress(orders["flags"] & ReportFlag.WAITING == 0)
        events = np.zeros(len(orders) + 2, EVENT)
        events["kind"], events["symbol"] = EventKind.SNAPSHOT_ORDER, symbol
        events["sequence"] = self._book.instruments[symbol]["order_events"]
        events["time_ns"] = time.time_ns()
        events["kind"][[0, -1]] = EventKind.SNAPSHOT, EventKind.SNAPSHOT_END
        events["quantity"][[0, -1]] = len(orders)
        listed = events[1:-1]
        listed["side"], listed["price"] = orders["side"], orders["price"]
        listed["quantity"], listed["order_id"] = orders["shown"], orders["venue_id"]
        return events
