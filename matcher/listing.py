"""One symbol's resting orders for the feed, listed without holding up the matcher.

A large book is listed by a forked copy of the matcher, and passed on a piece at a time between
batches. The symbol's own events wait behind it meanwhile, so that its feed stays in order.
"""

import contextlib
import fcntl
import os
import select
from collections import deque
from typing import Annotated

import numpy as np

from exchange_protocol.codes import EventKind, Side
from exchange_protocol.records import EVENT, FRAME
from matcher.book import NONE, Book
from matcher.ladder import ladder_of
from matcher.queues import first_order, next_order
from ringbuf.background import Fork
from ringbuf.jit import Array, Record, compiled, inline
from ringbuf.memory import lazy_array
from ringbuf.native import clear_record
from ringbuf.producer import WAIT_MS, Producer

PIECE = 4096  # events in a turn, and the most that are listed on the spot
MOST_HELD = 2**20  # events, past which the matcher waits for the listing after all


@inline
def _begin(book: Book, symbol: int, event: Record, kind: EventKind) -> Record:
    clear_record(event)
    event.kind, event.symbol = kind, symbol
    event.sequence, event.time_ns = book.instruments[symbol].order_events, book.state[0].time_ns
    return event


@compiled
def write_listing(book: Book, symbol: int, events: Annotated[Array, EVENT]) -> int:
    """Returns how many events that is, or 0 if they do not fit."""
    count = 0
    for side in (Side.BUY.value, Side.SELL.value):
        ladder = ladder_of(book, symbol, side)
        slot = first_order(book, ladder)
        while slot != NONE:
            count += 1
            if count + 1 >= len(events):
                return 0
            order, event = (
                book.orders[slot],
                _begin(book, symbol, events[count], EventKind.SNAPSHOT_ORDER),
            )
            event.side, event.price = side, order.price
            event.quantity, event.order_id = order.shown, order.venue_id
            slot = next_order(book, ladder, order)
    _begin(book, symbol, events[0], EventKind.SNAPSHOT).quantity = count
    _begin(book, symbol, events[count + 1], EventKind.SNAPSHOT_END).quantity = count
    return count + 2


class Listing:
    """`is_whole` says at the end whether all of it came. If not, it must be made again."""

    def __init__(self, book: Book, symbol: int, ring: Producer) -> None:
        self.is_whole = True
        self._book = book
        self._symbol = symbol
        self._ring = ring
        self._held: deque[Array] = deque()
        self._held_count = 0
        self._lister: Fork | None = None
        self._partial = b""
        if count := write_listing(book, symbol, book.events[:PIECE]):
            self._hold(book.events[:count].copy())
            return
        try:
            self._fork()
        except OSError:
            self._hold(self._list())

    def _list(self) -> Array:
        events = lazy_array(EVENT, int(self._book.state["live"][0]) + 2, dense=True)
        return events[: write_listing(self._book, self._symbol, events)]

    def _fork(self) -> None:
        def send() -> None:
            with os.fdopen(writer, "wb") as pipe:
                pipe.write(self._list().data)

        self._reader, writer = os.pipe()
        try:
            with contextlib.suppress(AttributeError, OSError):
                fcntl.fcntl(writer, fcntl.F_SETPIPE_SZ, PIECE * FRAME)
            self._lister = Fork("list a book for the feed", send, keep=writer)
        except OSError:
            os.close(self._reader)
            raise
        finally:
            os.close(writer)
        self._poller = select.poll()
        self._poller.register(self._reader, select.POLLIN)

    def _hold(self, events: Array) -> None:
        self._held.append(events)
        self._held_count += len(events)

    def write(self, events: Array) -> None:
        """Publish other symbols' events, and hold this one's."""
        is_held = events["symbol"] == self._symbol
        if is_held.any():
            self._hold(events.compress(is_held))
            events = events.compress(~is_held)
        self._ring.write(events)
        while self._held_count > MOST_HELD:
            self.advance(waits=True)

    def advance(self, waits: bool = False) -> bool:
        """Pass on a piece. True once nothing is left."""
        room = PIECE if waits else min(PIECE, self._ring.room)
        if self._lister:
            if room and self._poller.poll(WAIT_MS * waits):
                self._read(self._lister, room)
            else:
                self._lister.has_ended()  # which ends one that is stopped
            return False
        while self._held and room:
            piece, self._held[0] = self._held[0][:room], self._held[0][room:]
            self._ring.write(piece)
            self._held_count, room = self._held_count - len(piece), room - len(piece)
            if not len(self._held[0]):
                self._held.popleft()
        return not self._held

    def _read(self, lister: Fork, room: int) -> None:
        arrived = os.read(self._reader, room * FRAME - len(self._partial))
        data = self._partial + arrived
        whole = len(data) // FRAME
        self._ring.write(np.frombuffer(data, EVENT, whole))
        self._partial = data[whole * FRAME :]
        if not arrived and lister.has_ended():
            os.close(self._reader)
            self.is_whole, self._lister = bool(lister.succeeded), None
