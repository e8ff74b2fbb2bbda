"""`exchange feed`: market data on the terminal, or recorded to a file."""

import contextlib
import csv
import datetime
import gzip
import itertools
import signal
import sys
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Annotated, Any, TextIO

from typer import Argument, BadParameter, Option

from exchange.cli.common import AccountOption, JsonOption, TokenOption, VenueOption, cell
from exchange.client import events
from exchange.client.blocking import Feed
from exchange.client.feed_session import channel_bits
from exchange.client.results import Level
from exchange.client.serialize import to_json, to_plain
from exchange_protocol.codes import Channel

_COLUMNS = [
    "time_ns", "symbol", "type", "sequence", "side", "price", "quantity", "trade_id", "action",
    "venue_id", "phase", "indicative_price", "paired", "imbalance", "imbalance_side", "missed",
]  # fmt: skip
_BAR_COLUMNS = ["open", "high", "low", "close", "volume", "trades", "vwap"]

# Names that promise a format that we do not write, so that a reader would fail on them later.
_UNWRITTEN = {".bz2", ".feather", ".parquet", ".tsv", ".xls", ".xlsx", ".xz", ".zip", ".zst"}


def _level(level: Level | None) -> str:
    return f"{cell(level.quantity)} @ {cell(level.price)}" if level else "-"


def _words(event: events.Event) -> str:
    match event:
        case events.Trade():
            return f"{cell(event.quantity)} @ {cell(event.price)}  {event.side or 'auction'}"
        case events.DepthUpdate():
            bids, asks = (
                ", ".join(map(_level, side[:3])) or "-" for side in (event.bids, event.asks)
            )
            return f"bids {bids} | asks {asks}"
        case events.BestBidOffer():
            return f"bid {_level(event.bid)} | ask {_level(event.ask)}"
        case events.Status() if event.indicative_price:
            excess = (
                f"{cell(event.imbalance)} {event.imbalance_side}" if event.imbalance else "none"
            )
            paired = f"{cell(event.paired)} @ {cell(event.indicative_price)}"
            return f"{event.phase}: {paired}, imbalance {excess}"
        case events.Status():
            return event.phase
        case events.OrderEvent():
            terms = f"{event.side} {cell(event.quantity)} @ {cell(event.price)}"
            return f"{event.action} {terms}  id {event.venue_id}"
        case events.Uncross():
            return f"{cell(event.quantity)} @ {cell(event.price)}"
        case events.Snapshot():
            return f"{len(event.orders)} orders"
        case events.Bar():
            prices = "/".join(map(cell, (event.open, event.high, event.low, event.close)))
            return f"{prices}  volume {cell(event.volume)}"
        case events.Gap():
            return f"{event.missed or 'some'} trades were missed"


def _readable(event: events.Event) -> str:
    moment = datetime.datetime.fromtimestamp(event.time_ns / 1e9)
    return f"{moment:%H:%M:%S.%f}  {event.symbol}  {event.type:<6} {_words(event)}"


def _csv_rows(event: events.Event) -> list[dict[str, Any]]:
    """One row an event, with a column for each field of each level; a snapshot has one an order."""
    row: dict[str, Any] = to_plain(event)
    for side in ("bid", "ask"):
        for rank, level in enumerate(
            filter(None, row.pop(f"{side}s", None) or [row.pop(side, None)]), 1
        ):
            row.update(zip((f"{side}_{name}_{rank}" for name in Level._fields), level, strict=True))
    return [row | order for order in row.pop("orders", None) or [{}]]


def _csv_writer(file: TextIO, levels: int, has_bars: bool) -> Callable[[events.Event], object]:
    parts = itertools.product(range(1, levels + 1), ("bid", "ask"), Level._fields)
    writer = csv.DictWriter(
        file,
        _COLUMNS
        + [f"{side}_{name}_{rank}" for rank, side, name in parts]
        + _BAR_COLUMNS * has_bars,
        lineterminator="\n",
    )
    writer.writeheader()
    return lambda event: writer.writerows(_csv_rows(event))


@contextlib.contextmanager
def _array_writer(file: TextIO) -> Iterator[Callable[[events.Event], object]]:
    """One JSON array, with an event on each line."""
    separators = itertools.chain(["\n"], itertools.repeat(",\n"))
    file.write("[")
    try:
        yield lambda event: file.write(next(separators) + to_json(event).decode())
    finally:
        file.write("\n]\n")


def _open(record: Path) -> TextIO:
    if record.suffix.lower() == ".gz":
        return gzip.open(record, "wt", encoding="utf-8", newline="")
    return record.open("w", newline="")


def _flushing(source: Feed, file: TextIO) -> Iterator[events.Event]:
    """The feed's events, flushing the file whenever it would have to wait for one."""
    while True:
        if (event := source.poll()) is None:
            file.flush()
            if (event := next(source, None)) is None:
                return
        yield event


def feed(
    symbols: Annotated[list[str] | None, Argument(help="Such as AAPL,MSFT. [default: all]")] = None,
    channels: Annotated[
        str, Option(help="Among trades, depth, bbo, status, orders and bars.")
    ] = "trades,depth",
    levels: Annotated[int | None, Option(min=1, help="Levels of depth on each side.")] = None,
    interval: Annotated[str, Option(help="Of bars, from 1s to 1d.")] = "1m",
    count: Annotated[
        int | None, Option(min=0, max=sys.maxsize, help="Stop after this many events.")
    ] = None,
    record: Annotated[Path | None, Option(help="Write to a .csv, .jsonl or .json file.")] = None,
    venue: VenueOption = None,
    account: AccountOption = None,
    token: TokenOption = None,
    as_json: JsonOption = False,
) -> None:
    """Print market data until Ctrl-C."""
    suffix = Path(record.name.lower().removesuffix(".gz")).suffix if record else ""
    if suffix in _UNWRITTEN:
        raise BadParameter(f"--record writes .csv, .jsonl or .json, or their .gz, not {suffix}")
    is_csv = suffix == ".csv"
    if is_csv and as_json:
        raise BadParameter("--json cannot record to a .csv file: name it .jsonl")
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # so that a recording is closed whole
    with contextlib.ExitStack() as stack:
        source = stack.enter_context(
            Feed(venue, symbols or None, channels, levels=levels, interval=interval)
        )
        file = stack.enter_context(_open(record)) if record else sys.stdout
        as_text = (lambda event: to_json(event).decode()) if as_json or record else _readable
        write = (
            _csv_writer(file, source.levels, bool(channel_bits(channels) & Channel.BARS))
            if is_csv
            else lambda event: file.write(as_text(event) + "\n")
        )
        if suffix == ".json":
            write = stack.enter_context(_array_writer(file))
        with contextlib.suppress(KeyboardInterrupt):
            for event in itertools.islice(_flushing(source, file), count):
                write(event)
