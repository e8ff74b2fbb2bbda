"""`exchange match` and `exchange shell`. Each imports Numba only once it runs."""

import contextlib
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Annotated, TypeAlias

from typer import Argument, Option

from exchange.cli.common import ColumnsOption
from exchange_protocol.errors import BadInput
from exchange_protocol.prices import to_decimal

FileArgument: TypeAlias = Annotated[
    Path | None, Argument(metavar="[FILE]", help="Read this, and not standard input.")
]
TickOption: TypeAlias = Annotated[str, Option(metavar="PRICE", help="The step between prices.")]
LotOption: TypeAlias = Annotated[str, Option(metavar="SIZE", help="The step between quantities.")]
CapacityOption: TypeAlias = Annotated[
    int | None, Option(min=1, max=2**26, help="The most resting orders.  [default: 2000000]")
]


@contextlib.contextmanager
def _opened(file: Path | None) -> Iterator[tuple[IO[bytes], str]]:
    if file is None or str(file) == "-":
        yield sys.stdin.buffer, "standard input"
    else:
        with file.open("rb") as raw:
            yield raw, str(file)


def _checked(step: str, option: str) -> str:
    number = to_decimal(step)
    if number is None or number <= 0:
        raise BadInput(f"{option} must be a number above zero, such as 0.05, not {step!r}")
    return f"{number:f}"


def match(
    file: FileArgument = None,
    tick: TickOption = "0.01",
    capacity: CapacityOption = None,
    columns: ColumnsOption = "",
    sides: Annotated[
        str,
        Option(metavar="BUY,SELL", show_default=False, help="The file's words for them, as 0,1."),
    ] = "",
    lot: LotOption = "1",
) -> None:
    """Match rows of orders, with no venue, and print the trades.

    \b
    LIMIT,BUY,100.00,10    MARKET,SELL,,80    IOC,BUY,100.00,10    FOK,SELL,99.50,10
    CANCEL,,,,3            MODIFY,,100.50,20,3                     PRINT

    Orders are numbered from 1. A trade line is buyer, seller, price, quantity.

    A header may name these columns, in any order: type, side, price, quantity, id, action, symbol
    and tif. Orders then go by their own ids, and each symbol has its own book.
    """
    with _opened(file) as (raw, name):
        from exchange.book.books import Books
        from exchange.book.match import Match

        books = Books(_checked(tick, "--tick"), capacity, _checked(lot, "--lot"))
        Match(books, raw, name, sys.stdout, columns, sides).run()


def shell(
    file: FileArgument = None,
    tick: TickOption = "0.01",
    capacity: CapacityOption = None,
    columns: ColumnsOption = "",
    lot: LotOption = "1",
) -> None:
    """Type orders at a book, with no venue: ADD BUY 100 50.25 name, or HELP."""
    with _opened(file) as (raw, name):
        from exchange.book.shell import Shell

        console = Shell(_checked(tick, "--tick"), capacity, _checked(lot, "--lot"))
        if raw.isatty():
            console.converse()
        else:
            console.run_script(raw, name, columns)
