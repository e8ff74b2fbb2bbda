"""`exchange journal`."""

import csv
import sys
from pathlib import Path
from typing import Annotated

from typer import Option

from exchange.cli.common import print_json
from exchange.client.serialize import csv_text, to_plain
from exchange.files.lines import warn

_NAMES = {"account", "buyer", "seller"}  # columns of users' text


def journal(
    folder: Path,
    trades: Annotated[bool, Option("--trades", help="Print the trades, not the commands.")] = False,
    as_csv: Annotated[bool, Option("--csv/--json", help="CSV, or JSON lines.")] = False,
) -> None:
    """Print the commands, or the trades, that a data folder holds."""
    from exchange.venue.journal_reader import COMMAND_COLUMNS, TRADE_COLUMNS, JournalReader

    history = JournalReader(folder)
    rows, columns = (
        (history.trades(), TRADE_COLUMNS) if trades else (history.commands(), COMMAND_COLUMNS)
    )
    writer = csv.writer(sys.stdout, lineterminator="\n")
    if as_csv:
        writer.writerow(columns)
    for row in rows:
        named = dict(zip(columns, row, strict=True))
        if as_csv:
            writer.writerow(
                csv_text(value) if key in _NAMES else to_plain(value)
                for key, value in named.items()
            )
        else:
            print_json(named)
    for note in history.notes:
        warn(note)
