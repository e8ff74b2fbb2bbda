"""`exchange up`."""

import functools
from decimal import Decimal
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from msgspec.structs import replace
from typer import BadParameter, Context, Option

from exchange.files.config import check, load_settings
from exchange.files.numbers import Numbers
from exchange_protocol.settings import Settings

if TYPE_CHECKING:
    from exchange.venue.supervisor import Supervisor

_SHOWN_SYMBOLS = 12


def _amount(text: str, option: str) -> Decimal:
    try:
        return Decimal(text) if text == "inf" else Numbers().decimal(text, option)
    except ValueError as cause:
        raise BadParameter(str(cause)) from None


def _with_lot(settings: Settings, lot: Decimal) -> Settings:
    if not settings.instruments:
        raise BadParameter("--lot goes with --symbols: a data folder keeps the lots that it has")
    settings = replace(
        settings, instruments=[replace(each, lot=lot) for each in settings.instruments]
    )
    check(settings)
    return settings


def read_flags(
    context: Context,
    symbols: Annotated[
        str | None, Option(help="Such as AAPL,MSFT. [default: those of --data-dir]")
    ] = None,
    config: Annotated[Path | None, Option(help="A TOML settings file; flags override it.")] = None,
    shards: Annotated[int | None, Option(help="How many matchers to run.")] = None,
    cash: Annotated[
        str | None,
        Option(metavar="AMOUNT", help="What an account starts with. [default: no limit]"),
    ] = None,
    lot: Annotated[
        str | None, Option(metavar="SIZE", help="Of every symbol, such as 0.0001. [default: 1]")
    ] = None,
    host: Annotated[str | None, Option(help="[default: 127.0.0.1]")] = None,
    port: Annotated[
        int | None, Option(help="For orders; 0 picks free ports. [default: 9000]")
    ] = None,
    feed_port: Annotated[int | None, Option(help="[default: port + 1]")] = None,
    http_port: Annotated[int | None, Option(help="[default: port + 2]")] = None,
    fix_port: Annotated[int | None, Option(help="[default: port + 3]")] = None,
    data_dir: Annotated[
        Path | None, Option(help="Keep the books here, and resume from it.")
    ] = None,
    fsync: Annotated[bool, Option("--fsync", help="Survive a power loss too.")] = False,
    ready_file: Annotated[Path | None, Option(help="Write the addresses here once ready.")] = None,
    simulate: Annotated[bool, Option("--simulate", help="Run simulated traders.")] = False,
    seed: Annotated[int | None, Option(help="For the simulated traders.")] = None,
    scenario: Annotated[
        str | None, Option(help="Simulate this: calm, volatile, flash-crash or opening-auction.")
    ] = None,
    follow: Annotated[
        list[str] | None, Option(metavar="SYMBOL=FILE", help="Play a file of bars. Repeatable.")
    ] = None,
    start: Annotated[
        str | None, Option(metavar="TIME", help="Start the clock at, say, '2024-03-01 09:30'.")
    ] = None,
    speed: Annotated[
        float | None, Option(help="Of the clock: 60 is a minute a second. [default: 1]")
    ] = None,
    itch: Annotated[
        str | None, Option(metavar="HOST:PORT", help="Send ITCH 5.0 here, by UDP.")
    ] = None,
    itch_file: Annotated[Path | None, Option(help="Record ITCH 5.0 to this file.")] = None,
    nats: Annotated[
        str | None, Option(metavar="URL", help="Join a market on NATS; list a cluster with commas.")
    ] = None,
) -> Settings:
    """The flags of `up`, which `run` takes too."""
    if context.args:
        stray = context.args[0]
        raise BadParameter(f"{stray!r} is left over: list symbols as in --symbols AAPL,MSFT")
    settings = load_settings(
        config,
        symbols=symbols,
        shards=shards,
        account_defaults=None if cash is None else {"cash": _amount(cash, "--cash")},
        host=host,
        port=port,
        feed_port=feed_port,
        http_port=http_port,
        fix_port=fix_port,
        data_dir=data_dir,
        fsync=fsync or None,
        simulate=simulate or bool(scenario) or None,
        seed=seed,
        follow=_files_by_symbol(follow) if follow else None,
        start=start,
        speed=speed,
        simulation=scenario and {"scenario": scenario},
        itch={key: value for key, value in (("destination", itch), ("file", itch_file)) if value},
        nats=nats,
    )
    return settings if lot is None else _with_lot(settings, _amount(lot, "--lot"))


@functools.wraps(read_flags, assigned=["__annotations__"])
def up(**flags: Any) -> None:
    """Run a venue until Ctrl-C."""
    settings = read_flags(**flags)
    from exchange.venue.supervisor import Supervisor

    supervisor = Supervisor(settings, flags["ready_file"])
    supervisor.run(lambda: print(_banner(supervisor), flush=True))


def _files_by_symbol(pairs: list[str]) -> dict[str, str]:
    files: dict[str, str] = {}
    for pair in pairs:
        symbol, _, file = pair.partition("=")
        if not (symbol and file) or symbol.upper() in files:
            raise BadParameter(
                f"give each symbol one file, as in --follow AAPL=aapl.csv, not {pair}"
            )
        files[symbol.upper()] = file
    return files


def _banner(supervisor: "Supervisor") -> str:
    from exchange.client.nats.address import Address

    settings, addresses = supervisor.settings, supervisor.addresses
    lines = {
        "orders": addresses["venue"],
        "feed": addresses["feed"],
        "page": f"http://{addresses['http']}",
        "FIX": addresses["fix"],
        "ITCH 5.0": "itch" in addresses
        and f"to {addresses['itch']}, re-requests at {addresses['itch_rerequest']}",
        "ITCH file": settings.itch.file,
        "NATS": settings.nats and Address(settings.nats),
        "data": settings.data_dir or "temporary; keep it with --data-dir DIR",
    }
    for shard, core in enumerate(supervisor.cores):
        own = [each.symbol for each in settings.instruments if each.shard == shard]
        more = f" and {len(own) - _SHOWN_SYMBOLS:,} more" if len(own) > _SHOWN_SYMBOLS else ""
        where = "not pinned" if core is None else f"core {core}"
        lines[f"matcher {shard}"] = f"{where}: {', '.join(own[:_SHOWN_SYMBOLS])}{more}"
    first = settings.instruments[0]
    at = "" if addresses["venue"] == "127.0.0.1:9000" else f" --venue {addresses['venue']}"
    price = "" if settings.simulate else f" {first.reference_price or first.tick * 15_000:f}"
    market = (
        "Simulated traders are running."
        if settings.simulate
        else "For a market to trade against, add --simulate."
    )
    return "\n".join(
        [
            "The venue is up.",
            *(f"  {name:<10} {value}" for name, value in lines.items() if value),
            "In another terminal, try:",
            f"  exchange order buy {first.symbol} {(100 * first.lot).normalize():f}{price}{at}",
            f"  exchange book {first.symbol}{at}",
            f"  exchange feed {first.symbol}{at}",
            f"{market} Ctrl-C stops the venue.",
        ]
    )
