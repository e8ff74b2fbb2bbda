"""A feed thinned for a screen. Records are dropped before they are decoded, so a flood is cheap."""

from collections import deque
from collections.abc import Iterable, Iterator
from decimal import Decimal
from itertools import chain

import msgspec
import numpy as np

from exchange.client.events import Event
from exchange.client.feed_session import FeedSession
from exchange_protocol.codes import EventKind
from exchange_protocol.records import DEPTH_ROW, EVENT, FRAME, Records

TRADES_KEPT = 50  # of each symbol, in each sample
WAITING_BYTES = 4 * 2**20
SECOND_NS = 10**9

_DEPTH = EventKind.DEPTH


class Bar(msgspec.Struct, tag_field="type", tag="bar"):
    """All the trades of one sample that fell in the second that begins at `time_ns`."""

    symbol: str
    time_ns: int
    open: Decimal
    high: Decimal
    low: Decimal
    close: Decimal
    volume: int
    trades: int


def _starts(*columns: Records) -> Records:
    """The first row of each run in which all the columns stay the same."""
    changes = np.logical_or.reduce([column[1:] != column[:-1] for column in columns])
    return np.flatnonzero(np.concatenate(([True], changes)))


def _bars(records: Records, rows: Records) -> Records:
    """A row for each symbol and second, from trades that are in order of symbol."""
    symbols, seconds = records["symbol"][rows], records["time_ns"][rows] // SECOND_NS
    prices, first = records["price"][rows], _starts(symbols, seconds)
    after = np.append(first[1:], len(rows))
    high, low = np.maximum.reduceat(prices, first), np.minimum.reduceat(prices, first)
    volume = np.add.reduceat(records["quantity"][rows], first)
    columns = prices[first], high, low, prices[after - 1], volume, after - first
    return np.column_stack((symbols[first], seconds[first], *columns))


def _thin_tape(records: Records, rows: Records, keep: Records) -> None:
    """Keep each symbol's last trades, and turn the record before them into a gap for the rest."""
    first = _starts(records["symbol"][rows])
    after = np.append(first[1:], len(rows))
    keep[rows] = np.repeat(after, after - first) - np.arange(len(rows)) <= TRADES_KEPT + 1
    is_long = after - first > TRADES_KEPT
    kept = after[is_long] - TRADES_KEPT
    gaps, sequences = rows[kept - 1], records["sequence"]
    since = sequences[rows[first[is_long]]]
    records["kind"][gaps] = EventKind.GAP
    records["quantity"][gaps] = sequences[rows[kept]] - since
    sequences[gaps] = since


def _thin_state(records: Records, kind: EventKind, keep: Records) -> None:
    """Keep each symbol's last update of one kind. Only depth takes more than one record."""
    rows = np.flatnonzero(records["kind"] == kind)
    if len(rows):
        symbols = records["symbol"]
        heads = rows[records.view(DEPTH_ROW)["rank"][rows] == 0] if kind == _DEPTH else rows
        latest = np.zeros(int(symbols[rows].max()) + 1, np.int64)
        np.maximum.at(latest, symbols[heads], heads)
        keep[rows] = rows >= latest[symbols[rows]]


class Sampler(FeedSession):
    def __init__(
        self, symbols: Iterable[str] | None, channels: list[str], levels: int | None, history: int
    ) -> None:
        self._waiting = bytearray()
        self._bars: deque[Records] = deque()
        super().__init__(symbols, channels, levels, history)

    def has_news(self) -> bool:
        return bool(self._waiting or self.events)

    def is_full(self) -> bool:
        return len(self._waiting) >= WAITING_BYTES

    def sample(self) -> Iterator[Event | Bar]:
        """All that is worth showing of what has come since the last sample."""
        self._digest()
        bars, self._bars = self._bars, deque()
        events, self.events = self.events, deque()
        for number, second, *prices, volume, count in map(np.ndarray.tolist, chain(*bars)):
            instrument = self.directory.by_number[number]
            first, high, low, last = map(instrument.to_price, prices)
            yield Bar(instrument.symbol, second * SECOND_NS, first, high, low, last, volume, count)
        yield from events

    def disconnect(self) -> None:
        self._digest()  # so that the next subscription resumes after these trades
        self._waiting.clear()
        super().disconnect()

    def read_events(self, data: bytes) -> None:
        self._waiting += data
        if not self.logged_in and (EventKind.SUBSCRIBED in data[::FRAME] or self.is_full()):
            self._digest()

    def _digest(self) -> None:
        whole = len(self._waiting)
        while whole and tuple(self._waiting[whole - FRAME : whole - FRAME + 2]) == (_DEPTH, 0):
            whole -= FRAME  # a depth whose last row has not come
        if not whole:
            return
        records = np.frombuffer(self._waiting, EVENT, whole // FRAME)
        self._waiting = self._waiting[whole:]
        keep, kinds = np.ones(len(records), bool), records["kind"]
        tape = np.flatnonzero((kinds == EventKind.TRADE) | (kinds == EventKind.GAP))
        tape = tape[np.argsort(records["symbol"][tape], kind="stable")]
        if len(trades := tape[kinds[tape] == EventKind.TRADE]):
            self._bars.append(_bars(records, trades))
            _thin_tape(records, tape, keep)
        for kind in (_DEPTH, EventKind.BBO, EventKind.STATUS):
            _thin_state(records, kind, keep)
        super().read_events(records.compress(keep).tobytes())
