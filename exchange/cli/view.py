"""The commands that show something: orders, positions, book and status."""

import contextlib
import time
from typing import Annotated

from typer import Argument, Option

from exchange.cli.common import (
    AccountOption,
    JsonOption,
    TokenOption,
    VenueOption,
    cell,
    connect,
    format_table,
    print_json,
)
from exchange.client.blocking import Client, Feed
from exchange.client.results import Depth, Order
from exchange.client.serialize import to_json
from exchange_protocol.settings import MEGABYTE

_REDRAW_S = 0.1


def _instructions(order: Order) -> str:
    words: list[str] = [order.tif, *["post-only"] * order.post_only]
    words += [f"stop={cell(order.stop_price)}"] if order.stop_price else []
    words += [f"display={order.display}"] if order.display else []
    return ",".join(words)


def orders(
    symbol: Annotated[str | None, Argument(help="Only this symbol.")] = None,
    venue: VenueOption = None,
    account: AccountOption = None,
    token: TokenOption = None,
    as_json: JsonOption = False,
) -> None:
    """List an account's open orders."""
    with connect(venue, account, token) as client:
        found = client.open_orders(symbol)
    heads = "id", "symbol", "side", "price", "remaining", "filled", "status"
    rows = [[*(getattr(each, name) for name in heads), _instructions(each)] for each in found]
    if as_json:
        print_json(found)
    else:
        print(format_table([*heads, "instructions"], rows) if rows else "no open orders")


def positions(
    reset: Annotated[bool, Option("--reset", help="First set them all to zero.")] = False,
    venue: VenueOption = None,
    account: AccountOption = None,
    token: TokenOption = None,
    as_json: JsonOption = False,
) -> None:
    """Show an account's positions, cash, profit and fees."""
    with connect(venue, account, token) as client:
        if reset:
            client.reset_positions()
        found = client.positions()
    heads = "symbol", "quantity", "average_price", "cash", "realised", "unrealised", "fees"
    rows = [[getattr(each, name) for name in heads] for each in found.values()]
    if as_json:
        print_json(found)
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
