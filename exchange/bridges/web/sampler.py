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
from exchange_protocol.hours import SECOND_NS
from exchange_protocol.prices import Amount
from exchange_protocol.records import DEPTH_ROW, EVENT, FRAME, Records

TRADES_KEPT = 50  # of each symbol, in each sample
WAITING_BYTES = 4 * 2**20

_DEPTH = EventKind.DEPTH


class Bar(msgspec.Struct, tag_field="type", tag="bar"):
    """All the trades of one sample that fell in the second that begins at `time_ns`."""

    symbol: str
    time_ns: int
    open: Decimal
    high: Decimal
    low: Decimal
    close: Decimal
    volume: Amount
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
    """Keep each symbol's last trades. The rest become a gap, or one on each side of a state that
    came among them, so that a depth still has exactly the trades before it."""
    symbols, sequences = records["symbol"], records["sequence"]
    first = _starts(symbols[rows])
    after = np.append(first[1:], len(rows))
    is_skipped = np.zeros(len(records), bool)
    is_skipped[rows] = np.repeat(after, after - first) - np.arange(len(rows)) > TRADES_KEPT
    rows = np.flatnonzero(keep)
    rows = rows[np.argsort(symbols[rows], kind="stable")]
    first = _starts(symbols[rows], is_skipped[rows])
    ends = np.stack((rows[first], rows[np.append(first[1:], len(rows)) - 1]))
    heads, gaps = ends[:, is_skipped[ends[0]]]
    counts = np.where(records["kind"][gaps] == EventKind.GAP, records["quantity"][gaps], 1)
    records["quantity"][gaps] = sequences[gaps] + counts - sequences[heads]
    records["kind"][gaps], sequences[gaps] = EventKind.GAP, sequences[heads]
    keep[is_skipped], keep[gaps] = False, True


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
            volume = instrument.to_quantity(volume)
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
        for kind in (_DEPTH, EventKind.BBO, EventKind.STATUS):
            _thin_state(records, kind, keep)
        tape = np.flatnonzero((kinds == EventKind.TRADE) | (kinds == EventKind.GAP))
        tape = tape[np.argsort(records["symbol"][tape], kind="stable")]
        if len(trades := tape[kinds[tape] == EventKind.TRADE]):
            self._bars.append(_bars(records, trades))
            _thin_tape(records, tape, keep)
        super().read_events(records.compress(keep).tobytes())
