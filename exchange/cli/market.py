"""`exchange bars`, `clock`, `move` and `advance`."""

import csv
import datetime
import re
import sys
from typing import Annotated

from typer import Argument, BadParameter, Option

from exchange.cli.common import (
    AccountOption,
    JsonOption,
    TokenOption,
    VenueOption,
    cell,
    connect,
    format_table,
    output_format,
    print_json,
)
from exchange.client.blocking import Client
from exchange.client.events import Bar
from exchange_protocol.hours import Clock

PATIENCE_S = 3600  # an advance may play years of a file
_UNITS = {"": 1, "s": 1, "m": 60, "h": 3600, "d": 86_400}


def _moment(time_ns: int) -> str:
    return datetime.datetime.fromtimestamp(time_ns // 10**9).astimezone().isoformat()


def bars(
    symbol: str,
    interval: Annotated[str, Option(help="From 1s to 1d.")] = "1m",
    limit: Annotated[int, Option(help="The last so many, or with --start the first.")] = 20,
    start: Annotated[str | None, Option(metavar="TIME", help="Such as 2024-03-01.")] = None,
    end: Annotated[str | None, Option(metavar="TIME", help="Bars that begin before it.")] = None,
    as_csv: Annotated[bool, Option("--csv", help="Print CSV, which --follow reads.")] = False,
    venue: VenueOption = None,
    account: AccountOption = None,
    token: TokenOption = None,
    as_json: JsonOption = False,
) -> None:
    """Show a symbol's open, high, low, close and volume, oldest first."""
    form = output_format(as_json, as_csv)
    with Client(venue, None) as client:
        found = client.bars(symbol, interval, limit=limit, start=start, end=end)
    names = Bar.__struct_fields__[2:]
    rows = [[_moment(bar.time_ns), *(cell(getattr(bar, name)) for name in names)] for bar in found]
    if form == "json":
        print_json(found)
    elif form == "csv":
        csv.writer(sys.stdout, lineterminator="\n").writerows([["time", *names], *rows])
    else:
        print(format_table(["time", *names], rows) if rows else "no bars")


def _show_clock(now: Clock, as_json: bool) -> None:
    if as_json:
        print_json(now)
        return
    change_ns = now.next_close_ns if now.is_open else now.next_open_ns
    state = "always open"
    if change_ns:
        state = f"{'open' if now.is_open else 'closed'} until {_moment(change_ns)}"
    print(f"{_moment(now.time_ns)}  {state}{f', at speed {now.speed:g}' * (now.speed != 1)}")


def clock(
    venue: VenueOption = None,
    account: AccountOption = None,
    token: TokenOption = None,
    as_json: JsonOption = False,
) -> None:
    """Show the venue's time, and when it next opens or closes."""
    with Client(venue, None) as client:
        _show_clock(client.clock(), as_json)


def move(
    symbol: str,
    price: str,
    gap: Annotated[bool, Option("--gap", help="Jump, with no trades on the way.")] = False,
    venue: VenueOption = None,
    account: AccountOption = None,
    token: TokenOption = None,
) -> None:
    """Walk the market to a price with real trades."""
    with connect(venue, account, token) as client:
        client.move_price(symbol, price, gap=gap)
    print(f"{symbol.upper()} traded at {price}")


def advance(
    by: Annotated[str, Argument(help="Seconds, or such as 20m, 6.5h or 3d.")],
    venue: VenueOption = None,
    account: AccountOption = None,
    token: TokenOption = None,
    as_json: JsonOption = False,
) -> None:
    """Move the venue's clock on."""
    if not (found := re.fullmatch(r"([0-9]+(?:\.[0-9]+)?)([smhd]?)", by)):
        raise BadParameter(f"advance by seconds, or such as 20m, 6.5h or 3d, not {by!r}")
    with connect(venue, account, token) as client:
        client.timeout = PATIENCE_S
        client.advance(float(found[1]) * _UNITS[found[2]])
        _show_clock(client.clock(), as_json)
