"""`exchange load`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, BadParameter, Exit, Option

from exchange.cli.common import (
    AccountOption,
    JsonOption,
    TokenOption,
    VenueOption,
    print_json,
    progress_bar,
)
from exchange.load.flow import Mix
from exchange.load.result import LoadResult, merge, read_result
from exchange_protocol.errors import ExchangeError
from exchange_protocol.names import split_symbols


def _summary(result: LoadResult) -> str:
    return (
        f"{result.acknowledged:,} of {result.messages:,} messages answered"
        f" in {result.seconds:.2f} s ({result.refused:,} refused), {result.trades:,} trades\n"
        f"throughput  {result.messages_per_second:,.0f} messages a second\n"
        f"latency     p50 {result.p50_us:,.0f} µs  p90 {result.p90_us:,.0f} µs"
        f"  p99 {result.p99_us:,.0f} µs  p99.9 {result.p999_us:,.0f} µs"
    )


def load(
    files: Annotated[
        list[Path] | None, Argument(help="With --merge: results saved from --json.")
    ] = None,
    messages: Annotated[int, Option(min=1, max=2**40, help="How many to send in all.")] = 5_000_000,
    clients: Annotated[int, Option(min=1, max=1000, help="Connections.")] = 2,
    rate: Annotated[float | None, Option(help="Messages a second. [default: flat out]")] = None,
    seed: Annotated[int, Option(min=0)] = 0,
    mix: Annotated[
        str, Option(help="Weights of the four kinds.")
    ] = "add=45,cancel=45,modify=8,market=2",
    symbols: Annotated[str, Option(help="[default: all]", show_default=False)] = "",
    keep_orders: Annotated[
        bool, Option("--keep-orders", help="Do not cancel what is left.")
    ] = False,
    merging: Annotated[
        bool, Option("--merge", help="Send nothing: merge the results in FILES.")
    ] = False,
    venue: VenueOption = None,
    account: AccountOption = None,
    token: TokenOption = None,
    as_json: JsonOption = False,
) -> None:
    """Load-test a venue, and check that every message is answered."""
    if merging != bool(files):
        raise BadParameter("--merge and files go together, as in --merge a.json b.json")
    if rate is not None and not 1e-3 <= rate <= 1e12:
        raise BadParameter("--rate must be a number of messages a second, above zero")
    if files:
        result, failure = merge([read_result(path) for path in files]), None
        is_interrupted = False
    else:
        from exchange.load.run import Interrupted, Plan, run_load  # which imports Numba

        plan = Plan(
            messages,
            clients,
            rate,
            seed,
            Mix.parse(mix),
            split_symbols(symbols),
            account,
            token,
            keep_orders,
        )
        with progress_bar("Sending", messages) as on_progress:
            result, failure = run_load(venue, plan, on_progress)
        is_interrupted = isinstance(failure, Interrupted)
    if as_json:
        print_json(result)
    else:
        print(_summary(result))
    if is_interrupted:
        raise Exit(130)
    if failure or result.acknowledged != result.messages:
        missing = f"{result.messages - result.acknowledged:,} messages were not answered"
        raise ExchangeError(f"{missing}: {failure}" if failure else missing)
