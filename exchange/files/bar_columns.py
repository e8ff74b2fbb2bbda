"""Which column of a file of bars is which."""

import itertools
import re
from collections.abc import Callable, Iterator
from typing import NamedTuple

from exchange.files.lines import bad_line, quoted
from exchange.files.table import LONGEST_TITLE, Table
from exchange_protocol.errors import BadInput

PRICES = ("open", "high", "low", "close")

_HEADINGS = {  # of several that a file has, the first here is used
    "date": "date datetime timestamp tradedate day dt opentime gmttime localtime tsevent t time",
    "time": "time",
    "symbol": "symbol ticker",
    "open": "open openprice o",
    "high": "high highprice h",
    "low": "low lowprice l",
    "close": "close closelast closeprice last lastprice c price adjclose",
    "volume": "volume vol totalvolume v tickvol",
    "trades": "tradecount trades transactions numberoftrades n",
    "vwap": "vwap vw",
}
_INDEX = "", "unnamed", "index"
_TIME = re.compile(r"\d\d?:\d\d.*")
_STARTS_AS_DATE = re.compile(r"\d{1,4}[-/.]\w{1,3}[-/.]\d|\d{8}")


class Columns(NamedTuple):
    cells: list[str]  # of the header
    places: dict[str, int]

    def describe(self) -> str:
        return ", ".join(
            name if (cell := self.cells[at]).lower() == name else f"{name} ({quoted(cell)})"
            for name, at in self.places.items()
        )


def _word(heading: str) -> str:
    """`Close/Last`, `<CLOSE>`, `4. close` and `Close ($)` without their decoration."""
    return re.sub(r"\(.*\)|[\W\d_]", "", heading.lower())


def is_header(cells: list[str]) -> bool:
    words = set(map(_word, cells))
    return sum(bool(words & set(_HEADINGS[name].split())) for name in PRICES) >= 2


def read_header(
    table: Table, symbol: str, note: Callable[[str], None]
) -> tuple[Columns, Iterator[list[str]]]:
    """The columns, and the rows that follow."""
    rows = iter(table)
    for cells in itertools.islice(rows, LONGEST_TITLE):
        if is_header(cells):
            line, tickers, first = table.line, [], next(rows, [])
            if first and _word(first[0]) == "ticker":  # yfinance's second and third header rows
                tickers, first = first, next(rows, [])
                if len(first) == 1 and _word(first[0]) in ("date", "datetime"):
                    cells[0], first = first[0], next(rows, [])
            try:
                columns = Columns(cells, _places(cells, tickers, symbol, first))
            except ValueError as cause:
                raise bad_line(table.name, line, str(cause)) from None
            return columns, itertools.chain([first] if first else [], rows)
        if len(cells) >= 5 and _STARTS_AS_DATE.match(cells[0]):
            for line, title in table.titles[-1:]:
                if len(title) >= max(len(cells) - 1, 5):
                    unknown = "these headings are not known: use date, open, high, low and close"
                    raise bad_line(table.name, line, unknown)
            names = ["date", *["time"] * bool(_TIME.fullmatch(cells[1])), *PRICES, "volume"]
            note(f"{table.name} has no header, so its columns are taken in the usual order")
            places = {name: at for at, name in enumerate(names)}
            return Columns(names + [""] * len(cells), places), itertools.chain([cells], rows)
        table.titles.append((table.line, cells))
        note(str(table.error(f"{quoted(' '.join(cells))} is taken for a title, and skipped")))
    raise BadInput(f"{table.name} has no header such as date,open,high,low,close,volume")


def _places(cells: list[str], tickers: list[str], symbol: str, row: list[str]) -> dict[str, int]:
    words = list(map(_word, cells))
    if len(set(tickers[1:])) > 1:
        if symbol not in tickers:
            raise ValueError(f"there are columns for several symbols, and none for {symbol}")
        words[1:] = [
            word * (of == symbol) for word, of in zip(words[1:], tickers[1:], strict=False)
        ]
    places: dict[str, int] = {}
    for name, headings in _HEADINGS.items():
        for heading in headings.split():
            found = [at for at, word in enumerate(words) if word == heading]
            found = [at for at in found if at not in places.values()]
            if len(found) > 1:
                raise ValueError(f"the column {quoted(cells[found[1]])} is there twice")
            if found:
                places[name] = found[0]
                break
    # pandas leaves an index unnamed. Under another name a number may be anything, such as an id.
    is_dated = words[0] in _INDEX or not (row and row[0].replace(".", "", 1).isdigit())
    if "date" not in places and 0 not in places.values() and is_dated:
        places = {"date": 0, **places}
    for name in ("date", *PRICES):
        if name not in places:
            raise ValueError(f"the header has no {name} column")
    return places
