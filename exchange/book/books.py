"""Books for many symbols with one tick and lot, in one matcher, so an idle one costs little."""

import numpy as np

from exchange.client.results import Depth, decode_depth
from exchange.client.tracker import join_reports
from exchange.files.config import settings_of
from exchange_protocol.codes import ID_BITS, MAX_QUANTITY, MAX_SYMBOLS
from exchange_protocol.records import REPORT, Records
from exchange_protocol.settings import build_directory
from matcher import engine, queries
from matcher.pools import create_book
from matcher.tables import account_tables, instrument_table
from ringbuf import jit


class Books:
    """Symbols are numbers below MAX_SYMBOLS, and share `capacity`. The only account is 0."""

    def __init__(self, tick: str = "0.01", capacity: int | None = None, lot: str = "1") -> None:
        described = {"symbol": "BOOK", "tick": tick, "lot": lot}
        settings = settings_of("--tick or --lot", instruments=[described], capacity=capacity)
        jit.prepare(jit.entry_points(engine, queries))
        directory = build_directory(settings)
        self.instrument = directory.by_number[0]
        instruments = instrument_table(settings, directory, 0).repeat(MAX_SYMBOLS)
        instruments["last_order_id"] = np.arange(MAX_SYMBOLS) << ID_BITS
        accounts, limits = account_tables(settings, directory, [])
        self._book = create_book(
            settings.capacity, instruments, accounts[:1], limits.repeat(MAX_SYMBOLS, axis=1)
        )
        overflowed: list[Records] = []
        self._overflowed = overflowed
        self._engine = engine.Engine(
            self._book, lambda full, _: overflowed.append(full.copy()), publishes=False
        )

    def process(self, commands: Records) -> Records:
        reports = self._engine.run_into(commands, np.empty(2 * len(commands) + 64, REPORT))
        if self._overflowed:
            reports = join_reports([*self._overflowed, reports])
            self._overflowed.clear()
        return reports

    def depth(self, symbol: int) -> Depth:
        rows = queries.depth(self._book, symbol, MAX_QUANTITY)
        return decode_depth(rows.tobytes(), self.instrument)

    def live_ids(self) -> set[int]:
        return set(queries.orders(self._book)["client_order_id"].tolist())
