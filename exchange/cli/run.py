"""`exchange run`."""

import contextlib
import inspect
import os
import signal
import subprocess
import sys
import time
from collections.abc import Iterator
from decimal import Decimal
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import msgspec
from typer import Argument, BadParameter, Exit

from exchange.bridges.alpaca import launch
from exchange.cli import up
from exchange.cli.common import AccountOption, TokenOption, VenueOption, format_table
from exchange.client.blocking import Client
from exchange.client.connector import DEFAULT_PORT
from exchange.client.results import AccountFill
from exchange_protocol.errors import BadInput, ExchangeError, VenueUnavailable
from exchange_protocol.hours import to_datetime
from exchange_protocol.names import check_account_name, join_address, split_address
from ringbuf.files import replace_file
from ringbuf.limits import explain

if TYPE_CHECKING:
    from exchange.venue.embedded import Venue

LOT = "0.0001"  # which lets one order be for up to 429,496 shares
SHOWN_FILLS = 20
QUOTES_S = 5.0
HTTP_S = 10.0
PASSED_ON = "SIGINT", "SIGQUIT", "SIGTERM", "SIGHUP", "SIGUSR1", "SIGUSR2"
_STARTING = "symbols", "config", "follow", "data_dir"


def run(
    command: Annotated[list[str], Argument(metavar="PROGRAM", show_default=False)],
    venue: VenueOption = None,
    account: AccountOption = None,
    token: TokenOption = None,
    **flags: Any,
) -> None:
    """Run an Alpaca bot, unchanged: exchange run --symbols AAPL -- python bot.py

    With --symbols, --config, --follow or --data-dir it starts a simulated venue of its own.
    Then by default the ports are free ones, the lot is 0.0001, and the account has 100,000.
    """
    account = "default" if account is None else account
    check_account_name(account)
    launch.check_command(command)
    with contextlib.ExitStack() as opened:
        if any(flags[each] for each in _STARTING):
            own = opened.enter_context(_own_venue(flags))
            venue, http, token = own.address, own.http_address, token or own.token(account)
        else:
            venue, http = _running_venue(venue, flags)
        _log_in(http, account, token)
        client = opened.enter_context(Client(venue, account, token=token, missed_reports=False))
        began_ns, equity = client.clock().time_ns, client.balance().equity
        earlier = client.fills(limit=1)
        _say(f"Trading as {account!r}. The page is at http://{http}")
        status = _wait_for(command, launch.environment(http, account, token))
        try:
            _say(_summary(client, began_ns, earlier, equity))
        except ExchangeError as error:
            _say(f"exchange: there is no summary: {error}")
    raise Exit(status)


def _take_the_flags_of_up() -> None:
    *own, _ = inspect.signature(run).parameters.values()
    taken = inspect.signature(up.read_flags).parameters.values()
    parameters = [each.replace(kind=each.KEYWORD_ONLY) for each in (*own, *taken)]
    vars(run)["__signature__"] = inspect.Signature(parameters)
    run.__annotations__ = {each.name: each.annotation for each in parameters}


_take_the_flags_of_up()


def _say(text: str) -> None:
    """Standard output is the program's."""
    with contextlib.suppress(OSError):
        print(text, file=sys.stderr, flush=True)


@contextlib.contextmanager
def _own_venue(flags: dict[str, Any]) -> Iterator["Venue"]:
    from exchange.venue.embedded import Venue

    flags = {**flags, "simulate": True, "port": flags["port"] or 0}
    if (flags["symbols"] or flags["follow"]) and not flags["config"]:
        flags["lot"] = flags["lot"] or LOT
    chosen, ready_file = msgspec.to_builtins(up.read_flags(**flags)), flags["ready_file"]
    with Venue(**{key: each for key, each in chosen.items() if each != []}) as venue:
        _await_quotes(venue.address)
        try:
            if ready_file:
                _write_ready_file(ready_file, venue.ready)
            yield venue
        finally:
            with contextlib.suppress(OSError):
                if ready_file:
                    ready_file.unlink()
            if log := venue.log.strip():
                _say(log)


def _write_ready_file(path: Path, content: dict[str, Any]) -> None:
    try:
        replace_file(path, [msgspec.json.encode(content), b"\n"], sync=False)
    except OSError as error:
        raise BadInput(f"cannot write the ready file {path}: {explain(error)}") from None


def _await_quotes(address: str) -> None:
    """A bot's first market order must not find the book empty."""
    deadline = time.monotonic() + QUOTES_S
    with Client(address, None) as client:
        for symbol in client.instruments if client.clock().is_open else ():
            while time.monotonic() < deadline and not client.depth(symbol, 1).asks:
                time.sleep(0.01)


def _running_venue(venue: str | None, flags: dict[str, Any]) -> tuple[str | None, str]:
    for name, value in flags.items():
        if name not in ("context", "http_port") and value is not None and value is not False:
            flag = name.replace("_", "-")
            raise BadParameter(f"--{flag} is for a venue that `run` starts: add --symbols")
    if venue and "://" in venue:
        raise BadParameter("give --venue as HOST:PORT: Alpaca's API is not served over NATS")
    host, port = split_address(
        f":{venue}" if (venue or "").isdigit() else venue or "", DEFAULT_PORT
    )
    return venue, join_address(host, flags["http_port"] or port + 2)


def _log_in(address: str, account: str, token: str | None) -> None:
    """By Alpaca's API, which shows that it is there, and gives a new account its cash."""
    import http.client

    keys = {"APCA-API-KEY-ID": account.encode(), "APCA-API-SECRET-KEY": (token or "none").encode()}
    try:
        with contextlib.closing(http.client.HTTPConnection(address, timeout=HTTP_S)) as connection:
            connection.request("GET", "/v2/clock", headers=keys)
            status = connection.getresponse().status
    except (OSError, ValueError, http.client.HTTPException):
        status = None
    if status == 401:
        raise ExchangeError(f"wrong account or token for {account!r}: give --account and --token")
    if status != 200:
        mend = "start one with --symbols AAPL,MSFT, or give --venue and --http-port"
        raise VenueUnavailable(f"no venue serves Alpaca's API at {address}: {mend}")


def _has_the_terminal() -> bool:
    with contextlib.suppress(OSError), open("/dev/tty") as terminal:  # noqa: PTH123
        return os.tcgetpgrp(terminal.fileno()) == os.getpgrp()
    return False


def _wait_for(command: list[str], environment: dict[str, str]) -> int:
    """Its exit status, as a shell would give it."""
    programs: list[subprocess.Popen[bytes]] = []
    early: list[int] = []

    def pass_on(number: int, frame: object) -> None:
        if not programs:
            early.append(number)
        # A terminal sends these two to the program as well, and twice would cut its clean-up short.
        elif not (number in (signal.SIGINT, signal.SIGQUIT) and _has_the_terminal()):
            programs[0].send_signal(number)

    with contextlib.ExitStack() as handlers:
        for number in (signal.Signals[name] for name in PASSED_ON):
            if signal.getsignal(number) != signal.SIG_IGN:  # as under nohup
                handlers.callback(signal.signal, number, signal.signal(number, pass_on))
        programs.append(subprocess.Popen(command, env=environment))
        for each in early:
            programs[0].send_signal(each)
        status = programs[0].wait()
    return status if status >= 0 else 128 - status


def _summary(client: Client, began_ns: int, earlier: list[AccountFill], equity: Decimal) -> str:

    fills = client.fills(since=began_ns, limit=SHOWN_FILLS)
    own = fills[: fills.index(earlier[0])] if earlier and earlier[0] in fills else fills
    rows = [
        (
            f"{to_datetime(each.time_ns):%Y-%m-%d %H:%M:%S}",
            each.side,
            each.quantity,
            each.symbol,
            each.price,
        )
        for each in reversed(own)
    ]
    lines = [f"The last {SHOWN_FILLS} trades:"] * bool(own is fills and fills.next)
    heads = "time (UTC)", "side", "quantity", "symbol", "price"
    lines.append(format_table(heads, rows) if rows else "No trades.")
    held = [
        f"{each.quantity} {each.symbol}" for each in client.positions().values() if each.quantity
    ]
    now = client.balance().equity
    holding = ", ".join(held) or "nothing"
    return "\n".join(
        [*lines, f"Profit {now - equity:+,.2f}. Equity {now:,.2f}, holding {holding}."]
    )
