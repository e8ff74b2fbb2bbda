"""What a matcher tells the market-data process besides its events: depth, auctions, snapshots."""

from typing import Annotated, NamedTuple

import numpy as np

from exchange_protocol.codes import ALL_SYMBOLS, EventKind, FeedRequest, Phase
from exchange_protocol.records import DEPTH_ROW, EVENT
from matcher.book import INSTRUMENT, Book
from matcher.bulk import publish_status
from matcher.listing import Listing
from matcher.queries import write_depth
from ringbuf.jit import Array, compiled, i64, inline, machine_code
from ringbuf.producer import Producer

# After publishing the depth of n symbols, the next waits n times this long. However many symbols
# are busy, depth then takes a small, fixed share of the matcher's time.
PAUSE_PER_SYMBOL_NS = 40_000
# In a flood it waits longer, up to a limit: no subscriber could use it as fast as it changes.
PAUSE_PER_MESSAGE_NS, LONGEST_PAUSE_NS = 2000, 10_000_000
LONGEST_AUCTION_PAUSE_NS = 200_000_000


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
def mark_symbol(changed: Changed, instruments: Array, symbol: int) -> None:
    if symbol == ALL_SYMBOLS:
        mark_all(changed, instruments)
    elif symbol < len(instruments) and instruments[symbol].lot:
        _mark(changed, symbol)


@inline
def mark_changed(changed: Changed, instruments: Array, commands: Array) -> None:
    for index in range(len(commands)):
        mark_symbol(changed, instruments, i64(commands[index].symbol))


@compiled
def write_changed(book: Book, changed: Changed, levels: int, all_status: bool) -> int:
    """Describe changed symbols in `book.events`, as many as fit, and return how many records."""
    state = book.state[0]
    state.events, time_ns = 0, state.time_ns
    rows = book.events.view(DEPTH_ROW)
    while changed.total[0] and state.events + levels < len(rows):
        changed.total[0] -= 1
        symbol = changed.symbols[changed.total[0]]
        changed.is_listed[symbol] = False
        if all_status or book.instruments[symbol].phase == Phase.AUCTION:
            publish_status(book, symbol, time_ns)
        state.events += write_depth(book, symbol, time_ns, rows[state.events :][:levels])
    return i64(state.events)


@inline
def pause_after(symbols: int, messages: int, took_ns: int) -> int:
    """Before the next depth. An auction's price costs its crossed levels, hence `took_ns`."""
    flood_ns = min(messages * PAUSE_PER_MESSAGE_NS, LONGEST_PAUSE_NS)
    return max(symbols * PAUSE_PER_SYMBOL_NS, flood_ns, min(4 * took_ns, LONGEST_AUCTION_PAUSE_NS))


class Publisher:
    def __init__(self, book: Book, events: Producer, levels: int) -> None:
        symbols = len(book.instruments)
        self.changed = Changed(np.zeros(1, "i8"), np.zeros(symbols, "i8"), np.zeros(symbols, "?"))
        self._pending = self.changed.total.data
        self._book = book
        self._ring = events
        self._listing: Listing | None = None
        self._levels = levels
        self._write_changed = machine_code(write_changed)

    @property
    def is_listing(self) -> bool:
        return self._listing is not None

    def write(self, events: Array) -> None:
        (self._listing or self._ring).write(events)

    def refresh(self) -> None:
        mark_all(self.changed, self._book.instruments)
        self._publish(True)

    def serve(self, kind: int, symbol: int, ticket: int) -> bool:
        """False if it takes more calls, which go on from where this one stopped."""
        if kind == FeedRequest.REFRESH:
            self.refresh()
        elif kind == FeedRequest.SNAPSHOT:
            self._listing = self._listing or Listing(self._book, symbol, self._ring)
            if not self._listing.advance():
                return False
            is_whole, self._listing = self._listing.is_whole, None
            return is_whole
        else:
            self._publish(False)
            echo = np.zeros(1, EVENT)
            echo["kind"], echo["sequence"] = EventKind.CAUGHT_UP, ticket
            self.write(echo)
        return True

    def close(self) -> None:
        while self._listing and not self._listing.advance(waits=True):
            pass
        self._listing = None
        self.refresh()

    def _publish(self, all_status: bool) -> None:
        while self._pending[0]:
            count = self._write_changed(self._book, self.changed, self._levels, all_status)
            self.write(self._book.events[:count])
