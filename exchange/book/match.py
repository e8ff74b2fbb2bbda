"""`exchange match`: rows of orders in, trades out.

Rows are gathered into a batch, which is matched whenever the input has no more to give at once.
A file therefore goes at the batch path's speed, and a person typing is answered line by line.
"""

import functools
from typing import IO

import numpy as np

from exchange.book import cells
from exchange.book.order_book import OrderBook
from exchange.client.results import Level
from exchange.files.lines import bad_line, quoted
from exchange.files.table import Table
from exchange_protocol.codes import (
    MAX_ORDER_ID,
    MAX_QUANTITY,
    Flag,
    Kind,
    Reason,
    ReportKind,
    TimeInForce,
)
from exchange_protocol.errors import BadInput
from exchange_protocol.records import COMMAND, codec

_TIFS = {"LIMIT": 0, "MARKET": 0, "IOC": int(TimeInForce.IOC), "FOK": int(TimeInForce.FOK)}
_COMMANDS = [*_TIFS, "CANCEL", "MODIFY", "PRINT"]
_COLUMNS = [cells.COMMAND, cells.SIDE, cells.PRICE, cells.QUANTITY, cells.ORDER]
_BLANKS = [""] * len(_COLUMNS)
_PRINTED = ["kind", "side", "reason", "client_order_id", "price", "quantity", "request"]
_CACHED = 1 << 16  # prices

_pack = codec(COMMAND).pack
# Plain numbers, as reading an enum's member would be a large share of a row's time.
_NEW, _CANCEL, _MODIFY = int(Kind.NEW), int(Kind.CANCEL), int(Kind.MODIFY)
_FILL, _CANCELED = int(ReportKind.FILL), int(ReportKind.CANCELED)
_MARKET, _REQUESTED = int(Flag.MARKET), int(Reason.REQUESTED)
_MODIFIED, _UNKNOWN_ORDER = int(ReportKind.MODIFIED), int(Reason.UNKNOWN_ORDER)


def _level_lines(levels: list[Level]) -> list[str]:
    return [f"{price:>10f}  |{size:>10}  ({count} orders)\n" for price, size, count in levels]


class Match:
    def __init__(self, book: OrderBook, raw: IO[bytes], name: str, out: IO[str]) -> None:
        self._book = book
        self._out = out
        self._table = table = Table(
            raw,
            name,
            columns=_COLUMNS,
            is_row=lambda row: cells.is_command(row, _COMMANDS),
            before_read=self._flush,
            warn=cells.warn,
        )
        instrument, cache = book.instrument, functools.lru_cache(_CACHED)
        self._ticks = cache(lambda cell: cells.read_ticks(cell, table.numbers, instrument))
        self._quantity = cache(lambda cell: cells.read_quantity(cell, table.numbers))
        self._side = cache(cells.read_side)
        self._price = cache(lambda ticks: f"{instrument.to_price(ticks):f}")
        self._batch: list[bytes] = []
        self._orders = 0

    def run(self) -> None:
        try:
            for row in self._table:
                self._take(row)
        except BadInput:
            raise
        except ValueError as cause:
            raise self._table.error(str(cause)) from None
        finally:
            self._flush()

    def _take(self, row: list[str]) -> None:
        while not row[0]:  # the table does not start in the sheet's first column
            del row[0]
        if len(row) > len(_COLUMNS):
            raise ValueError(f"a row has at most 5 cells, and this has {len(row)}")
        word, side, price, quantity, order = row + _BLANKS[len(row) :]
        word = word.upper()
        if word in _TIFS:
            self._enter(word, side, price, quantity, order)
        elif word == "CANCEL":
            if len(row) == 2:
                side, order = "", side
            if side or price or quantity:
                raise ValueError("CANCEL takes only an order's number, as in CANCEL,,,,3")
            self._change(_CANCEL, 0, 0, 0, order)
        elif word == "MODIFY":
            if side or not (price or quantity):
                raise ValueError("MODIFY takes a price, a quantity or both: MODIFY,,100.50,20,3")
            flags = (0 if price else Flag.KEEP_PRICE) | (0 if quantity else Flag.KEEP_QUANTITY)
            ticks = self._ticks(price) if price else 0
            self._change(_MODIFY, flags, ticks, self._quantity(quantity) if quantity else 0, order)
        elif word != "PRINT":
            raise cells.unknown_command(row[0], _COMMANDS)
        elif len(row) > 1:
            raise ValueError("PRINT takes nothing more")
        else:
            self._print_book()

    def _enter(self, word: str, side: str, price: str, quantity: str, order: str) -> None:
        number, side_code = self._orders + 1, self._side(side)
        if word == "MARKET" or not (price or word == "LIMIT"):
            if price.strip("0.,"):
                raise ValueError(f"a MARKET order has no price, but {quoted(price)} is given")
            flags, ticks = _MARKET, 0
        else:
            flags, ticks = 0, self._ticks(price)
        if order and self._table.numbers.integer(order, "the order number") != number:
            raise ValueError(f"this is order {number}, not {order}; or is a comma a decimal mark?")
        self._orders = number
        self._batch.append(
            _pack(_NEW, side_code, _TIFS[word], flags, 0, 0, 0, self._quantity(quantity), 0,
                  number, ticks, 0, self._table.line << 8 | _NEW, 0, 0, 0, 0)
        )  # fmt: skip

    def _change(self, kind: int, flags: int, ticks: int, quantity: int, order: str) -> None:
        number = self._table.numbers.integer(order, "the order number")
        if not 0 <= number <= MAX_ORDER_ID:
            raise ValueError(f"the order number {order} is out of range")
        request = self._table.line << 8 | kind  # comes back in a refusal
        self._batch.append(
            _pack(kind, 0, 0, flags, 0, 0, 0, quantity, 0, number, ticks, 0, request, 0, 0, 0, 0)
        )

    def _flush(self) -> None:
        batch, self._batch = self._batch, []
        lines: list[str] = []
        try:
            if batch:
                self._match(batch, lines)
        finally:
            self._out.write("".join(lines))
            self._out.flush()

    def _match(self, batch: list[bytes], lines: list[str]) -> None:
        reports = self._book.process(np.frombuffer(bytearray().join(batch), COMMAND))
        wanted = (reports["kind"] != ReportKind.ACCEPTED) & (reports["kind"] != ReportKind.DONE)
        columns = (reports[name][wanted].tolist() for name in _PRINTED)
        resting = 0
        for kind, side, reason, order, ticks, quantity, request in zip(*columns, strict=True):
            if kind == _FILL and not resting:  # the resting order's fill comes first
                resting = order
            elif kind == _FILL:
                buyer, seller = (resting, order) if side else (order, resting)
                lines.append(f"TRADE {buyer} {seller} {self._price(ticks)} {quantity}\n")
                resting = 0
            elif kind == _CANCELED and reason == _REQUESTED:
                lines.append(f"CANCELLED {order}\n")
            elif kind == _CANCELED:
                lines.append(f"UNFILLED {order} {quantity}\n")
            elif kind == _MODIFIED:
                lines.append(f"MODIFIED {order} {self._price(ticks)} {quantity}\n")
            elif reason == _UNKNOWN_ORDER:
                word = "CANCEL" if request & 0xFF == _CANCEL else "MODIFY"
                lines.append(f"{word}_REJECT {order} (not found)\n")
            else:
                is_full = reason == Reason.BOOK_FULL
                cause = "the book is full: raise --capacity" if is_full else Reason(reason).name
                raise bad_line(self._table.name, request >> 8, cause)

    def _print_book(self) -> None:
        self._flush()
        depth = self._book.depth(MAX_QUANTITY)
        self._out.writelines(
            [
                "=== ORDER BOOK ===\n--- ASKS (lowest first) ---\n",
                *_level_lines(depth.asks),
                "--- SPREAD ---\n--- BIDS (highest first) ---\n",
                *_level_lines(depth.bids),
                "==================\n",
            ]
        )
