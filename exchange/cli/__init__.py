"""The `exchange` command. Exit status: 0 done, 1 refused or failed, 2 wrong usage."""

import io
import os
import re
import sys
from typing import Annotated, NoReturn

import typer

from exchange.cli import (
    consoles,
    feed,
    history,
    journal,
    load,
    market,
    replay,
    run,
    trade,
    up,
    view,
)
from exchange.client.connector import GIVE_ADDRESS
from exchange.files.lines import warn
from exchange_protocol.errors import ExchangeError

_app = typer.Typer(
    help="A stock exchange that runs on a laptop. Start one with: exchange up --symbols AAPL,MSFT",
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)
# Without this, a price of -5 would be an unknown option rather than a bad price.
_SIGNED = {"ignore_unknown_options": True}
# These commands say better than the parser what is wrong with a stray word.
_STRAYS = {"allow_extra_args": True}

_app.command(context_settings=_STRAYS)(up.up)
_app.command(context_settings={"allow_interspersed_args": False})(run.run)
_app.command(context_settings=_SIGNED | _STRAYS)(trade.order)
_app.command()(trade.cancel)
_app.command()(trade.modify)
_app.command()(trade.phase)
_app.command()(history.orders)
_app.command()(history.fills)
_app.command()(view.balance)
_app.command()(view.positions)
_app.command()(view.book)
_app.command()(view.status)
_app.command()(market.bars)
_app.command()(market.clock)
_app.command(context_settings=_SIGNED)(market.move)
_app.command(context_settings=_SIGNED)(market.advance)
_app.command()(feed.feed)
_app.command()(load.load)
_app.command()(replay.replay)
_app.command()(journal.journal)
_app.command()(consoles.match)
_app.command()(consoles.shell)


def _show_version(wanted: bool) -> None:
    if wanted:
        from importlib.metadata import version

        print("exchange", version("exchange"))
        raise typer.Exit


@_app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, help="Show the version and exit.")
    ] = False,
) -> None:
    pass


def _fail(message: str, status: int) -> NoReturn:
    warn(" ".join(message.splitlines()))
    sys.exit(status)


def main() -> NoReturn:
    if isinstance(sys.stdout, io.TextIOWrapper) and sys.stdout.errors == "strict":
        sys.stdout.reconfigure(errors="backslashreplace")  # users' text may be in any script
    words = sys.argv[1:] or ["help"]
    if words[0] == "help":
        words = [*words[1:], "--help"]
    try:
        status = _app(words, prog_name="exchange", standalone_mode=False)
        sys.stdout.flush()
    except typer.TyperException as error:
        _fail(
            f"{error.format_message().replace('Value error, ', '')} (see --help)", error.exit_code
        )
    except (typer.Abort, KeyboardInterrupt):
        sys.exit(130)
    except BrokenPipeError:  # as in `exchange feed AAPL | head`
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        sys.exit(0)
    except ExchangeError as error:
        message = str(error).replace(GIVE_ADDRESS, "give --venue")
        _fail(
            re.sub(r"see (its history|find_order\(\))", "see `exchange orders --all`", message), 1
        )
    except OSError as error:
        _fail(f"{error.filename}: {error.strerror}" if error.filename else str(error), 1)
    sys.exit(status or 0)
