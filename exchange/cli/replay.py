"""`exchange replay`."""

import contextlib
import itertools
import math
import sys
import tempfile
from collections import Counter
from decimal import Decimal
from pathlib import Path
from typing import Annotated

from typer import Argument, BadParameter, Option

from exchange.cli.common import (
    AccountOption,
    ColumnsOption,
    JsonOption,
    TokenOption,
    VenueOption,
    connect,
    print_json,
    progress_bar,
)
from exchange.client.blocking import Client, Feed
from exchange.client.events import Status
from exchange.client.results import Depth
from exchange.files.lines import warn
from exchange.replay.lobster import Recording, Type
from exchange.replay.opening import read_opening
from exchange.replay.player import Outcome, Player
from exchange.replay.script import ODD_LOT, OFF_TICK, PRICE_UNITS, TOO_LARGE, Script
from exchange_protocol.errors import BadInput, ExchangeError
from exchange_protocol.names import counted
from exchange_protocol.prices import Directory, Instrument

_WORDS = {
    "hidden_execution": "hidden executions",
    "cross": "crosses",
    OFF_TICK: "off the tick",
    ODD_LOT: "not in whole lots",
    TOO_LARGE: "above the largest order that the lot allows",
    "unknown_order": "for orders no longer in the book",
}


def _speed(text: str) -> float:
    word = text.strip().lower()
    with contextlib.suppress(ValueError):
        speed = math.inf if word == "max" else float(word.removesuffix("x"))
        if speed >= 0:
            return speed or math.inf
    raise BadParameter(f"--speed must be a number such as 1 or 60, or max, not {text!r}")


def _instrument(client: Client, symbol: str | None, file: Path) -> Instrument:
    directory = Directory(client.instruments.values())
    named = file.name.partition("_")[0].upper()
    if symbol is None and named not in directory.by_symbol and len(directory) > 1:
        raise BadParameter("say which symbol to play it into, as in --symbol AAPL")
    if symbol is None:
        return directory.by_symbol.get(named, directory.by_number[0])
    return directory.find(symbol)


def _check_phase(venue: str | None, symbol: str) -> None:
    with Feed(venue, [symbol], "status") as feed:
        status = feed.poll(10)
    if isinstance(status, Status) and status.phase in ("halt", "close"):
        raise ExchangeError(f"{symbol} is not open: run `exchange phase {symbol} open` first")


def _check_fit(recording: Recording, instrument: Instrument) -> None:
    script, unfit, prices, sizes = Script(recording, instrument), Counter[str | None](), 0, 0
    for message in itertools.chain(recording.opening, recording):
        if message.type <= Type.EXECUTE:
            unfit[script.obstacle(message)] += 1
            prices, sizes = math.gcd(prices, message.price), math.gcd(sizes, message.size)
    tick = Decimal(math.gcd(prices, 100)) / PRICE_UNITS
    lot = f"lot = {math.gcd(sizes, 100)}"
    for why, mend in ((OFF_TICK, f"tick = {tick:f}"), (ODD_LOT, lot), (TOO_LARGE, lot)):
        if unfit[why]:
            cause = f"{unfit[why]:,} messages are {_WORDS[why]}"
            advice = f"list {instrument.symbol} with `{mend}` to play them"
            if not unfit[None]:
                raise BadInput(f"nothing can be played, as {cause}: {advice}")
            warn(f"{cause} and will be skipped: {advice}")


def _counts(counts: dict[str, int]) -> str:
    words = (
        f"{count:,} {_WORDS.get(why, f'for {why.upper()}')}"
        for why, count in sorted(counts.items())
    )
    return ", ".join(words) or "nothing"


def _summary(outcome: Outcome, total: int) -> str:
    played = f"{outcome.messages:,} of " * (not outcome.finished) + counted(total, "message")
    executions = counted(outcome.executions, "recorded execution")
    opening = f"opening     {counted(outcome.opening, 'order')} for the rest of the opening book\n"
    return (
        f"Played {played} into {outcome.symbol} in {outcome.seconds:.1f} s.\n"
        f"reproduced  {outcome.reproduced:,} of {executions}\n"
        f"seeded      {counted(outcome.seeded, 'order')} that the file refers to but never adds\n"
        f"{opening if outcome.opening else ''}"
        f"skipped     {_counts(outcome.skipped)}\n"
        f"refused     {_counts(outcome.refused)}"
    )


def replay(
    file: Annotated[Path, Argument(help="A LOBSTER message file, or - for standard input.")],
    symbol: Annotated[
        str | None, Option(help="Where to play it. [default: the one in the file's name]")
    ] = None,
    speed: Annotated[
        str, Option(metavar="X", help="Times the recorded pace; max or 0 is flat out.")
    ] = "1",
    venue: VenueOption = None,
    account: AccountOption = None,
    token: TokenOption = None,
    as_json: JsonOption = False,
    orderbook: Annotated[
        Path | None,
        Option(metavar="FILE", help="Its order-book file, whose first row gives the opening book."),
    ] = None,
    columns: ColumnsOption = "",
) -> None:
    """Play recorded Nasdaq order flow into a venue, as the account `replay`."""
    pace = _speed(speed)
    with contextlib.ExitStack() as stack:
        is_piped = str(file) == "-"
        raw = sys.stdin.buffer if is_piped else stack.enter_context(file.open("rb"))
        book = stack.enter_context(orderbook.open("rb")) if orderbook else None
        client = stack.enter_context(
            connect(venue, "replay" if account is None else account, token)
        )
        instrument = _instrument(client, symbol, file)
        spool = stack.enter_context(tempfile.TemporaryFile())
        name = "standard input" if is_piped else str(file)
        recording = Recording(raw, name, spool, columns, warn)
        if book:
            recording.opening = read_opening(book, str(orderbook), recording, warn)
        if why := recording.why_shallow():
            warn(f"{recording.name} looks too shallow to replay well, as {why}: use more levels")
        elif not book and recording.starts_mid_session():
            warn(f"{name} starts mid-session: give --orderbook to open with the whole book")
        _check_fit(recording, instrument)
        _check_phase(venue, instrument.symbol)
        if left := client.cancel_all(instrument.symbol):
            warn(f"canceled {left:,} earlier orders of account {client.account!r}")
        if client.depth(instrument.symbol, 1) != Depth([], []):
            warn(f"{instrument.symbol} has other orders, which the recorded ones may trade with")
        length = (recording.end_ns - recording.start_ns) / 1e9 / pace
        if length > 60:
            warn(f"this will take {length / 60:,.0f} minutes; --speed max plays it flat out")
        bar = stack.enter_context(contextlib.ExitStack())
        on_progress = bar.enter_context(progress_bar("Replaying", len(recording)))
        player = Player(client, instrument, recording, pace, on_progress, warn)
        try:
            player.play()
        finally:
            bar.close()
            if as_json:
                print_json(player.outcome)
            else:
                print(_summary(player.outcome, len(recording)))
    if not player.outcome.orders and player.outcome.refused:
        raise ExchangeError(
            f"the venue took no order: it refused {_counts(player.outcome.refused)}"
        )
