"""Options and output that several commands share."""

import contextlib
import csv
import shutil
import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from decimal import Decimal
from enum import Enum
from types import SimpleNamespace
from typing import Annotated, Literal, TypeAlias

import typer

from exchange.client.blocking import Client
from exchange.client.connector import DEFAULT_PORT
from exchange.client.serialize import csv_text, to_json, to_plain
from exchange_protocol.names import check_account_name


def _with_port(address: str | None) -> str | None:
    return (
        f"{address.strip()}:{DEFAULT_PORT}"
        if address and ":" not in address and not address.strip().isdigit()
        else address
    )


VenueOption: TypeAlias = Annotated[
    str | None,
    typer.Option(
        "--venue",
        envvar="EXCHANGE_VENUE",
        metavar="HOST:PORT",
        callback=_with_port,
        help="[default: 127.0.0.1:9000]",
    ),
]
AccountOption: TypeAlias = Annotated[
    str | None, typer.Option("--account", envvar="EXCHANGE_ACCOUNT", help="The account to act as.")
]
TokenOption: TypeAlias = Annotated[
    str | None, typer.Option("--token", envvar="EXCHANGE_TOKEN", help="The account's token.")
]
ColumnsOption: TypeAlias = Annotated[
    str,
    typer.Option(
        "--columns",
        metavar="NAME=HEADING,...",
        show_default=False,
        help="The file's headings, as in price=Preis,size=Menge; or, with no =, every column's "
        "name in order, and - for one to skip.",
    ),
]
JsonOption: TypeAlias = Annotated[bool, typer.Option("--json", help="Print JSON.")]
CsvOption: TypeAlias = Annotated[bool, typer.Option("--csv", help="Print CSV, with every field.")]


def connect(venue: str | None, account: str | None, token: str | None) -> Client:
    """A passing client: it leaves the account's missed reports for the program that wants them."""
    name = "default" if account is None else account
    check_account_name(name)  # an unset shell variable must not trade as someone else
    return Client(venue, name, token=token, missed_reports=False)


def print_json(value: object) -> None:
    print(to_json(value).decode())


def output_format(as_json: bool, as_csv: bool) -> Literal["json", "csv", "table"]:
    if as_json and as_csv:
        raise typer.BadParameter("give --json or --csv, not both")
    return "json" if as_json else "csv" if as_csv else "table"


def print_csv(columns: Sequence[str], items: Iterable[object]) -> None:
    # With "\n" as its line end, the writer of some Pythons leaves a cell with "\r" unquoted.
    writer = csv.writer(SimpleNamespace(write=lambda line: print(line.removesuffix("\r\n"))))
    writer.writerow(columns)
    for item in items:
        values = (getattr(item, name) for name in columns)
        writer.writerow(
            csv_text(each) if isinstance(each, str) else to_plain(each) for each in values
        )


def cell(value: object) -> str:
    if isinstance(value, Decimal | Enum):
        return str(to_plain(value))
    if isinstance(value, str) and not value.isprintable():  # a text id must not steer the terminal
        return repr(value)
    return "-" if value is None else str(value)


def format_table(heads: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    """Plain columns, whose values are never cut or wrapped, so that a script can read them too.

    Columns that do not fit a terminal go below, behind the first column again.
    """
    lines = [heads, *([cell(value) for value in row] for row in rows)]
    columns = [
        [each.rjust(max(map(len, cells))) for each in cells] for cells in zip(*lines, strict=True)
    ]
    room = shutil.get_terminal_size((sys.maxsize, 0)).columns
    blocks = [columns[0]]
    for column in columns[1:]:
        if blocks[-1] is not columns[0] and len(blocks[-1][0]) + 2 + len(column[0]) > room:
            blocks.append(columns[0])
        blocks[-1] = [f"{left}  {right}" for left, right in zip(blocks[-1], column, strict=True)]
    return "\n\n".join("\n".join(map(str.rstrip, block)) for block in blocks)


@contextlib.contextmanager
def progress_bar(label: str, total: int) -> Iterator[Callable[[int], None]]:
    """Gives a function to call with how much is done. The bar shows only on a terminal."""
    if not sys.stderr.isatty():
        yield lambda done: None
        return
    from rich.console import Console
    from rich.progress import Progress

    with Progress(console=Console(stderr=True), transient=True, auto_refresh=False) as progress:
        task = progress.add_task(label, total=total)
        yield lambda done: progress.update(task, completed=done, refresh=True)
