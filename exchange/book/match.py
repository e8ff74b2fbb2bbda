"""`exchange match`: rows of orders in, trades out.

Rows are gathered into a batch, which is matched whenever the input has no more to give at once.
A file therefore goes at the batch path's speed, and a person typing is answered line by line.
"""

import functools
import itertools
from collections.abc import Iterable
from typing import IO

import numpy as np

from exchange.book import cells
from exchange.book.books import Books
from exchange.book.names import FIRST_TEXT_ID, OrderIds, Symbols
from exchange.book.words import CANCEL, COLUMNS, COMMANDS, MODIFY, NEW, Meaning, Words
from exchange.client.results import Level
from exchange.files.lines import bad_line, quoted, warn
from exchange.files.table import Table
from exchange_protocol.codes import MAX_SYMBOLS, Flag, Reason, ReportFlag, ReportKind
from exchange_protocol.errors import BadInput
from exchange_protocol.records import COMMAND, codec

_PLAIN_WIDTH = 5  # cells in a row with no header
_BLANKS = [[""] * (len(COLUMNS) - width) for width in range(len(COLUMNS) + 1)]
_PRINTED = ["kind", "side", "reason", "symbol", "price", "quantity", "request"]
_CACHED = 1 << 16  # prices
_HINT = "if the file has other columns, name them, as in --columns id,side,quantity,price"

_SENT = "kind", "side", "tif", "flags", "symbol", "quantity", "client_order_id", "price", "request"
_pack = codec(COMMAND, *_SENT).pack
# A request comes back in its reports. It holds the line, then these bits, then the command's kind.
_SAYS_SIDE, _SAYS_SYMBOL, _KIND = (0x10, 0x20), 0x40, 0x0F
# Plain numbers, as reading an enum's member would be a large share of a row's time.
_FILL, _CANCELED = int(ReportKind.FILL), int(ReportKind.CANCELED)
_MARKET, _REQUESTED = int(Flag.MARKET), int(Reason.REQUESTED)
_MODIFIED, _UNKNOWN_ORDER = int(ReportKind.MODIFIED), int(Reason.UNKNOWN_ORDER)


def _level_lines(levels: list[Level]) -> list[str]:
    return [
        f"{price:>10f}  |{cells.size_text(size):>10}  ({count} orders)\n"
        for price, size, count in levels
    ]


class Match:
    """`columns` and `sides` are the text of those options."""

    def __init__(
        self,
        books: Books,
        raw: IO[bytes],
        name: str,
        out: IO[str],
        columns: str = "",
        sides: str = "",
    ) -> None:
        self._books = books
        self._out = out
        self._table = table = Table(
            raw,
            name,
            columns=COLUMNS,
            given=columns,
            short=("CANCEL", "PRINT"),
            is_row=lambda row: cells.is_command(row, COMMANDS),
            before_read=self._flush,
            warn=warn,
        )
        instrument, cache = books.instrument, functools.lru_cache(_CACHED)
        self._ticks = cache(lambda cell: cells.read_ticks(cell, table.numbers, instrument))
        self._units = cache(lambda cell: cells.read_units(cell, table.numbers, instrument))
        self._size = cache(lambda units: cells.size_text(instrument.to_quantity(units)))
        self._price = cache(lambda ticks: f"{instrument.to_price(ticks):f}")
        self._words, self._ids, self._symbols = Words(sides), OrderIds(), Symbols()
        self._batch: list[bytes] = []
        self._orders = 0
        self._has_ids = self._has_symbols = False  # columns for them
        self._is_counted = True  # no order has had an id of its own

    def run(self) -> None:
        table, first_line = self._table, 0
        try:
            rows = iter(table)
            if first := next(rows, None):
                first_line = table.line
                self._has_ids, self._has_symbols = "id" in table.named, "symbol" in table.named
                self._take(itertools.chain([first], rows))
        except BadInput:
            raise
        except ValueError as cause:
            is_step = "--tick" in str(cause) or "--lot" in str(cause)
            is_foreign = table.line == first_line and not (table.named or is_step)
            raise table.error(f"{cause}; {_HINT}" if is_foreign else str(cause)) from None
        finally:
            self._flush()

    def _take(self, rows: Iterable[list[str]]) -> None:
        named, words = self._table.named, self._words
        is_plain, is_typed = not named, "type" in named or "action" in named
        reader = words.plain if is_plain else words.typed if is_typed else words.named
        read = functools.lru_cache(_CACHED)(reader)
        for row in rows:
            if is_plain:
                while not row[0]:  # the table does not start in the sheet's first column
                    del row[0]
                if len(row) > _PLAIN_WIDTH:
                    raise ValueError(f"a row has at most 5 cells, and this has {len(row)}")
            width = len(row)
            row += _BLANKS[width]
            word, side, price, quantity, order, action, symbol, tif = row
            if width == 2 and word.upper() == "CANCEL":
                side, order = "", side
            elif width == 2 and word.upper() == "PRINT" and self._has_symbols:
                side, symbol = "", side
            meaning = read(word, side, action, tif)
            kind = meaning[0]
            if kind == NEW:
                self._enter(meaning, price, quantity, order, symbol)
            elif kind == CANCEL:
                if not self._has_ids and (side or price or quantity):
                    raise ValueError("CANCEL takes only an order's number, as in CANCEL,,,,3")
                self._change(CANCEL, 0, 0, 0, order, symbol)
            elif kind == MODIFY:
                self._modify(meaning, price, quantity, order, symbol)
            elif side or price or quantity or (order and not self._has_ids):
                raise ValueError("PRINT takes nothing more")
            else:
                self._print_books(symbol)

    def _enter(self, meaning: Meaning, price: str, quantity: str, order: str, symbol: str) -> None:
        _, order_type, tif, side = meaning
        if order_type == "LIMIT" or not (
            order_type == "MARKET"
            or price.upper() in ("MARKET", "MKT")
            or (order_type and not price)
        ):
            flags, ticks = 0, self._ticks(price)
        elif order_type == "MARKET" and price.strip("0.,") and not self._table.named:
            raise ValueError(f"a MARKET order has no price, but {quoted(price)} is given")
        else:
            flags, ticks = _MARKET, 0
        self._orders = number = self._orders + 1
        if order and self._has_ids:
            number, self._is_counted = self._ids.number(order), False
        elif order and self._table.numbers.integer(order, "the order number") != number:
            raise ValueError(
                f"this is order {number}, not {order}: a file's own ids need a header or "
                "--columns; or is a comma a decimal mark?"
            )
        book = 0
        if self._has_symbols:
            book = self._ids.symbols[number] = self._symbols.number(symbol)
        size, request = self._units(quantity), self._table.line << 8 | NEW
        self._batch.append(_pack(NEW, side, tif, flags, book, size, number, ticks, request))

    def _modify(self, meaning: Meaning, price: str, quantity: str, order: str, symbol: str) -> None:
        _, order_type, tif, side = meaning
        if not (price or quantity) or (side is not None and not self._has_ids):
            raise ValueError("MODIFY takes a price, a quantity or both: MODIFY,,100.50,20,3")
        if order_type == "MARKET" or tif:
            raise ValueError("MODIFY cannot make an order MARKET, IOC or FOK: cancel it instead")
        flags = (0 if price else Flag.KEEP_PRICE) | (0 if quantity else Flag.KEEP_QUANTITY)
        ticks = self._ticks(price) if price else 0
        size = self._units(quantity) if quantity else 0
        says = 0 if side is None else _SAYS_SIDE[side]
        self._change(MODIFY | says, flags, ticks, size, order, symbol)

    def _change(
        self, what: int, flags: int, ticks: int, size: int, order: str, symbol: str
    ) -> None:
        number = self._number(order)
        book = 0
        if symbol:
            book, what = self._symbols.number(symbol), what | _SAYS_SYMBOL
        elif self._has_symbols:
            book = self._ids.symbols.get(number, MAX_SYMBOLS)  # which no symbol has
        request = self._table.line << 8 | what
        self._batch.append(_pack(what & _KIND, 0, 0, flags, book, size, number, ticks, request))

    def _number(self, order: str) -> int:
        """Of the order that a cancel or a modify names."""
        if self._is_counted:
            try:
                number = self._table.numbers.integer(order, "the order number")
                if not 0 <= number < FIRST_TEXT_ID:
                    raise ValueError(f"the order number {order} is out of range")
                return number
            except ValueError:
                if not self._has_ids:
                    raise
        return self._ids.number(order)

    def _flush(self) -> None:
        batch, self._batch = self._batch, []
        lines: list[str] = []
        try:
            if batch:
                self._match(batch, lines)
        finally:
            self._out.write("".join(lines))
            self._out.flush()
        self._ids.sweep(self._books.live_ids)

    def _match(self, batch: list[bytes], lines: list[str]) -> None:
        reports = self._books.process(np.frombuffer(bytearray().join(batch), COMMAND))
        kinds = reports["kind"]
        is_resting = (kinds == _FILL) & (reports["flags"] & ReportFlag.MAKER != 0)
        wanted = (kinds != ReportKind.ACCEPTED) & (kinds != ReportKind.DONE) & ~is_resting
        rows = np.flatnonzero(wanted)
        # The resting order's fill comes just before the incoming order's.
        ids = [reports["client_order_id"][each].tolist() for each in (rows, rows - 1)]
        if texts := self._ids.texts:
            ids = [[texts.get(number, number) for number in each] for each in ids]
        columns = {name: reports[name][rows].tolist() for name in _PRINTED}
        if self._books.instrument.is_fractional:
            columns["quantity"] = list(map(self._size, columns["quantity"]))
        endings = self._symbols.endings
        for order, resting, kind, side, reason, book, ticks, size, request in zip(
            *ids, *columns.values(), strict=True
        ):
            end = endings.get(book) if endings else "\n"
            if kind == _FILL:
                buyer, seller = (resting, order) if side else (order, resting)
                lines.append(f"TRADE {buyer} {seller} {self._price(ticks)} {size}{end}")
            elif kind == _CANCELED and reason == _REQUESTED:
                lines.append(f"CANCELLED {order}{end}")
            elif kind == _CANCELED:
                lines.append(f"UNFILLED {order} {size}{end}")
            elif kind == _MODIFIED and request & _SAYS_SIDE[1 - side]:
                cause = f"MODIFY cannot change the side of order {order}: cancel it instead"
                raise bad_line(self._table.name, request >> 8, cause)
            elif kind == _MODIFIED:
                lines.append(f"MODIFIED {order} {self._price(ticks)} {size}{end}")
            elif reason == _UNKNOWN_ORDER or reason == Reason.UNKNOWN_SYMBOL:
                word = "CANCEL" if request & _KIND == CANCEL else "MODIFY"
                end = end if request & _SAYS_SYMBOL else "\n"
                lines.append(f"{word}_REJECT {order} (not found){end}")
            elif reason == Reason.DUPLICATE_ORDER_ID:
                lines.append(f"REJECT {order} (that id is in use){end}")
            else:
                is_full = reason == Reason.BOOK_FULL
                cause = "the book is full: raise --capacity" if is_full else Reason(reason).name
                raise bad_line(self._table.name, request >> 8, cause)

    def _print_books(self, symbol: str) -> None:
        self._flush()
        endings = self._symbols.endings
        for book in [self._symbols.number(symbol)] if symbol else list(endings) or [0]:
            depth = self._books.depth(book)
            self._out.writelines(
                [
                    f"=== ORDER BOOK{endings.get(book, '').rstrip()} ===\n",
                    "--- ASKS (lowest first) ---\n",
                    *_level_lines(depth.asks),
                    "--- SPREAD ---\n--- BIDS (highest first) ---\n",
                    *_level_lines(depth.bids),
                    "==================\n",
                ]
            )
