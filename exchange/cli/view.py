"""The commands that show something: balance, positions, book and status."""

import contextlib
import time
from typing import Annotated

from typer import Option

from exchange.cli.common import (
    AccountOption,
    CsvOption,
    JsonOption,
    TokenOption,
    VenueOption,
    connect,
    format_table,
    output_format,
    print_csv,
    print_json,
)
from exchange.client.blocking import Client, Feed
from exchange.client.results import Balance, Depth, Position
from exchange.client.serialize import to_json
from exchange_protocol.settings import MEGABYTE

_REDRAW_S = 0.1


def balance(
    venue: VenueOption = None,
    account: AccountOption = None,
    token: TokenOption = None,
    as_json: JsonOption = False,
    as_csv: CsvOption = False,
) -> None:
    """Show an account's cash, equity and buying power."""
    form, heads = output_format(as_json, as_csv), Balance.__struct_fields__
    with connect(venue, account, token) as client:
        found = client.balance()
    if form == "json":
        print_json(found)
    elif form == "csv":
        print_csv(heads, [found])
    else:
        print(format_table(heads, [[getattr(found, name) for name in heads]]))


def positions(
    reset: Annotated[bool, Option("--reset", help="First set them all to zero.")] = False,
    venue: VenueOption = None,
    account: AccountOption = None,
    token: TokenOption = None,
    as_json: JsonOption = False,
    as_csv: CsvOption = False,
) -> None:
    """Show an account's positions, cash, profit, fees and marks."""
    form = output_format(as_json, as_csv)
    with connect(venue, account, token) as client:
        if reset:
            client.reset_positions()
        found = client.positions()
    heads = (
        "symbol", "quantity", "average_price", "cash", "realised", "unrealised", "fees", "mark",
        "market_value",
    )  # fmt: skip
    rows = [[getattr(each, name) for name in heads] for each in found.values()]
    if form == "json":
        print_json(found)
    elif form == "csv":
        print_csv(Position.__struct_fields__, found.values())
    else:
        print(format_table(heads, rows) if rows else "no positions")


def _ladder(symbol: str, depth: Depth) -> str:
    if not (depth.bids or depth.asks):
        return f"the book of {symbol} is empty"
    asks = [["", "", level.price, level.quantity, level.orders] for level in reversed(depth.asks)]
    bids = [[level.orders, level.quantity, level.price, "", ""] for level in depth.bids]
    return format_table(["orders", "bid", symbol, "ask", "orders"], asks + bids)


def _watch(client: Client, feed: Feed, symbol: str, levels: int, as_json: bool) -> None:
    from rich.live import Live
    from rich.text import Text

    with Live(auto_refresh=False) as live:
        for _ in feed:
            while feed.poll():
                pass
            is_drawn = live.console.is_terminal and not as_json
            # A ladder taller than the window would lose its bids.
            room = max((live.console.height - 2) // 2, 1) if is_drawn else levels
            depth = client.depth(symbol, min(levels, room))
            if is_drawn:
                live.update(Text(_ladder(symbol, depth)), refresh=True)
            else:
                print(
                    to_json(depth).decode() if as_json else _ladder(symbol, depth) + "\n",
                    flush=True,
                )
            time.sleep(_REDRAW_S)


def book(
    symbol: str,
    levels: Annotated[int, Option(min=1, help="Levels on each side.")] = 10,
    watch: Annotated[bool, Option("--watch", help="Keep it live until Ctrl-C.")] = False,
    venue: VenueOption = None,
    account: AccountOption = None,
    token: TokenOption = None,
    as_json: JsonOption = False,
) -> None:
    """Show a book as a ladder."""
    with Client(venue, None) as client:
        depth, symbol = client.depth(symbol, levels), symbol.strip().upper()
        if watch:
            with Feed(venue, [symbol], "depth") as feed, contextlib.suppress(KeyboardInterrupt):
                _watch(client, feed, symbol, levels, as_json)
        else:
            print(to_json(depth).decode() if as_json else _ladder(symbol, depth))


def status(
    venue: VenueOption = None,
    account: AccountOption = None,
    token: TokenOption = None,
    as_json: JsonOption = False,
) -> None:
    """Show each shard's core, counts, latency, ring fill and memory."""
    with Client(venue, None) as client:
        found = client.status()
    if as_json:
        print_json(found)
        return
    heads = "shard", "pid", "core", "symbols", "messages", "trades", "resting", "p50_us", "p99_us"
    rows = [
        [
            *(getattr(each, name) for name in heads),
            f"{max(each.ring_fill.values()):.0%}",
            f"{each.memory_bytes / MEGABYTE:.0f} MB",
        ]
        for each in found.shards
    ]
    print(format_table([*heads, "ring fill", "memory"], rows))
    print(f"connections: {found.connections}")
