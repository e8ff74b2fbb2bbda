"""A subscriber's session that queues the feed's records as arrays, and decodes none of them."""

import re
from collections import deque
from typing import Any

import numpy as np

from exchange.client.feed_session import FeedSession
from exchange_protocol.codes import ALL_SYMBOLS, EventKind
from exchange_protocol.frames import Notice
from exchange_protocol.records import EVENT, FRAME

_TRADE = int(EventKind.TRADE)
_DEPTHS = int(EventKind.DEPTH), int(EventKind.BBO)
_MOVES_THE_PLACE = re.compile(b"[%b]" % re.escape(bytes([EventKind.GAP, EventKind.SUBSCRIBED])))


class BatchSession(FeedSession):
    """`events` holds arrays of EVENT. Gaps and resuming follow the rules of `FeedSession`.

    Its place in each symbol's trades is kept in an array, and copied to `next_trade` only when
    those rules are about to read it.
    """

    events: deque[Any]
    _last_trade = np.zeros(0, np.int64)  # by symbol number, or 0 if `next_trade` is up to date

    def _subscribe(self, welcome: Notice) -> None:
        for number in np.flatnonzero(self._last_trade).tolist():
            self._note_place(number)
        super()._subscribe(welcome)
        self._last_trade = np.zeros(len(self.directory), np.int64)

    def _note_place(self, number: int) -> None:
        if sequence := int(self._last_trade[number]):
            self.next_trade[self.directory.by_number[number].symbol] = sequence + 1
            self._last_trade[number] = 0

    def read_events(self, data: bytes) -> None:
        data = self._depth_rows + data
        end = len(data)
        while end and data[end - FRAME] in _DEPTHS and not data[end - FRAME + 1]:
            end -= FRAME  # a book waits for its last row, so that no array holds part of one
        self._depth_rows = data[end:]
        records, kinds, start = np.frombuffer(data, EVENT), data[:end:FRAME], 0
        for found in _MOVES_THE_PLACE.finditer(kinds):
            row = found.start()
            self._queue(records[start:row], kinds[start:row])
            self._note_place(int(records["symbol"][row]))
            super().read_events(records[row].tobytes())
            start = row + 1
        self._queue(records[start : len(kinds)], kinds[start:])

    def _queue(self, records: Any, kinds: bytes) -> None:
        if _TRADE in kinds:
            sequences = records["sequence"] * (np.frombuffer(kinds, np.uint8) == _TRADE)
            np.maximum.at(self._last_trade, records["symbol"], sequences)
        if kinds:
            self.events.append(records)

    def _report_gap(self, symbol: str, sequence: int, time_ns: int, missed: int | None) -> None:
        listed, gap = self.directory.by_symbol.get(symbol), np.zeros(1, EVENT)
        gap["kind"], gap["symbol"] = EventKind.GAP, listed.number if listed else ALL_SYMBOLS
        gap["sequence"], gap["time_ns"], gap["quantity"] = sequence, time_ns, missed or 0
        self.events.append(gap)
