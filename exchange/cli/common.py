"""Options and output that several commands share."""

import contextlib
import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from decimal import Decimal
from typing import Annotated, TypeAlias

import typer

from exchange.client.blocking import Client
from exchange.client.serialize import to_json
from exchange_protocol.names import check_account_name

VenueOption: TypeAlias = Annotated[
    str | None,
    typer.Option(
        "--venue", envvar="EXCHANGE_VENUE", metavar="HOST:PORT", help="[default: 127.0.0.1:9000]"
    ),
]
AccountOption: TypeAlias = Annotated[
    str | None, typer.Option("--account", envvar="EXCHANGE_ACCOUNT", help="The account to act as.")
]
TokenOption: TypeAlias = Annotated[
    str | None, typer.Option("--token", envvar="EXCHANGE_TOKEN", help="The account's token.")
]
JsonOption: TypeAlias = Annotated[bool, typer.Option("--json", help="Print JSON.")]


def connect(venue: str | None, account: str | None, token: str | None) -> Client:
    """A passing client: it leaves the account's missed reports for the program that wants them."""
    name = "default" if account is None else account
    check_account_name(name)  # an unset shell variable must not trade as someone else
    return Client(venue, name, token=token, missed_reports=False)


def print_json(value: object) -> None:
    print(to_json(value).decode())


def cell(value: object) -> str:
    if isinstance(value, Decimal):
        return f"{value:f}"
    return "-" if value is None else str(value)


def format_table(heads: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    """Plain columns that are never cut or wrapped, so that a script can read them too."""
    lines = [heads, *([cell(value) for value in row] for row in rows)]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    return "\n".join("  ".join(map(str.rjust, line, widths)).rstrip() for line in lines)


@contextlib.contextmanager
def progress_bar(label: str, total: int, wanted: bool = True) -> Iterator[Callable[[int], None]]:
    """Gives a function to call with how much is done. The bar shows only on a terminal."""
    if not (wanted and sys.stderr.isatty()):
        yield lambda done: None
        return
    from rich.console import Console
    from rich.progress import Progress

    with Progress(console=Console(stderr=True), transient=True, auto_refresh=False) as progress:
        task = progress.add_task(label, total=total)
        yield lambda done: progress.update(task, completed=done, refresh=True)
