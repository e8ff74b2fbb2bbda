"""`exchange load`."""

import math
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, BadParameter, Exit, Option

from exchange.cli.common import (
    AccountOption,
    JsonOption,
    TokenOption,
    VenueOption,
    format_table,
    print_json,
    progress_bar,
)
from exchange.load import summary
from exchange.load.flow import Mix, parse_sizes
from exchange.load.ramp import FIRST_RATE, HIGHEST_RATE, Outcome, run_ramp
from exchange.load.report import page
from exchange.load.result import LoadResult, merge, read_result
from exchange_protocol.errors import ExchangeError
from exchange_protocol.names import split_symbols

if TYPE_CHECKING:
    from exchange.load.run import Plan

MESSAGES, MOST_MESSAGES = 5_000_000, 2**40
RAMP_P99_MS, STEP_SECONDS = 10.0, 2.0


def _check_range(flag: str, value: float | None, low: float, high: float, what: str) -> None:
    """The parser's own ranges let `nan` through."""
    if value is not None and not low <= value <= high:
        raise BadParameter(f"{flag} must be {what}")


def _send(venue: str | None, plan: "Plan", label: str = "Sending") -> Outcome:
    from exchange.load.run import run_load

    with progress_bar(label, plan.messages) as on_progress:
        return run_load(venue, plan, on_progress)


def _ramp(venue: str | None, plan: "Plan", seconds: float, max_p99_ms: float) -> Outcome:
    from exchange.load.run import Interrupted

    def run_step(rate: float, step: int) -> Outcome:
        messages = min(math.ceil(rate * seconds), MOST_MESSAGES)
        label = f"{summary.rate_text(rate)} a second"
        try:
            return _send(venue, plan._replace(messages=messages, rate=rate, step=step), label)
        except KeyboardInterrupt:  # between two steps
            if not step:
                raise
            raise Interrupted("the run was interrupted") from None

    return run_ramp(run_step, plan.rate or FIRST_RATE, max_p99_ms * 1000)


def _print_summary(result: LoadResult) -> None:
    print(summary.headline(result))
    for name, fact in summary.facts(result):
        print(f"{name:<12}{fact}")
    for table in summary.tables(result):
        print(f"\n{table.title}\n{format_table(table.heads, table.rows)}")
    for warning in summary.warnings(result):
        print(f"\n{warning}")


def _shortfalls(result: LoadResult, max_p99: float | None, min_rate: float | None) -> Iterator[str]:
    if max_p99 or min_rate:
        yield from summary.undue_refusals(result)
    ramp = result.ramp
    rate = ramp.highest_rate if ramp else result.messages_per_second
    if rate is None:
        yield "not even the first rate held: give a lower --rate or a higher --max-p99"
        return
    if max_p99 is not None and result.p99_us > max_p99 * 1000:
        yield f"p99 was {result.p99_us / 1000:g} ms, above --max-p99 {max_p99:g}"
    if min_rate is not None and rate < min_rate:
        found, least = map(summary.rate_text, (rate, min_rate))
        yield f"the rate was {found} messages a second, below --min-rate {least}"


def load(
    files: Annotated[
        list[Path] | None, Argument(help="With --merge: results saved from --json.")
    ] = None,
    messages: Annotated[
        int, Option(min=1, max=MOST_MESSAGES, help="How many to send in all.")
    ] = MESSAGES,
    clients: Annotated[int, Option(min=1, max=1000, help="Connections.")] = 2,
    rate: Annotated[float | None, Option(help="Messages a second. [default: flat out]")] = None,
    seed: Annotated[int, Option(min=0)] = 0,
    mix: Annotated[
        str, Option(help="Weights of add, cancel, modify, market, ioc, stop and iceberg.")
    ] = "add=45,cancel=45,modify=8,market=2",
    sizes: Annotated[str, Option(help="In lots, or with weights: 1-100=95,5000=5.")] = "1-100",
    skew: Annotated[float, Option(help="The nth symbol gets a weight of 1 / n^SKEW.")] = 0,
    symbols: Annotated[str, Option(help="[default: all]", show_default=False)] = "",
    subscribers: Annotated[
        int, Option(min=0, max=1000, help="Feeds that time each trade from its order.")
    ] = 0,
    breakdown: Annotated[
        bool, Option("--breakdown", help="Give results by symbol and by shard.")
    ] = False,
    ramp: Annotated[
        bool, Option("--ramp", help="Raise the rate until p99 passes --max-p99, or else 10 ms.")
    ] = False,
    step_seconds: Annotated[float, Option(help="How long --ramp keeps each rate.")] = STEP_SECONDS,
    max_p99: Annotated[
        float | None, Option(metavar="MS", help="Exit with 1 if p99 is above this.")
    ] = None,
    min_rate: Annotated[
        float | None, Option(help="Exit with 1 below this many messages a second.")
    ] = None,
    report: Annotated[
        Path | None, Option(metavar="FILE.html", dir_okay=False, help="Write a page with charts.")
    ] = None,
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
    if ramp and merging:
        raise BadParameter("--merge sends nothing, so it cannot --ramp")
    if ramp and messages != MESSAGES:
        raise BadParameter("--ramp sends for a time: give --step-seconds, not --messages")
    if not ramp and step_seconds != STEP_SECONDS:
        raise BadParameter("--step-seconds needs --ramp")
    for flag, value in (("--rate", rate), ("--min-rate", min_rate)):
        _check_range(flag, value, 1e-3, HIGHEST_RATE, "a number of messages a second, above zero")
    _check_range("--max-p99", max_p99, 1e-6, 1e9, "a number of milliseconds, above zero")
    _check_range("--step-seconds", step_seconds, 0.01, 3600, "from 0.01 to 3600")
    _check_range("--skew", skew, 0, 10, "from 0 to 10")
    if report and not report.parent.is_dir():  # better now than after a long run
        raise BadParameter(f"there is no folder {report.parent} for --report")
    if files:
        result, failure = merge([read_result(path) for path in files]), None
        is_interrupted = False
    else:
        from exchange.load.run import Interrupted, Plan  # which imports Numba

        plan = Plan(
            messages=messages,
            clients=clients,
            rate=rate,
            seed=seed,
            mix=Mix.parse(mix),
            symbols=split_symbols(symbols),
            account=account,
            token=token,
            keep_orders=keep_orders,
            sizes=parse_sizes(sizes),
            skew=skew,
            subscribers=subscribers,
            breakdown=breakdown or report is not None,
        )
        result, failure = (
            _ramp(venue, plan, step_seconds, max_p99 or RAMP_P99_MS) if ramp else _send(venue, plan)
        )
        is_interrupted = isinstance(failure, Interrupted)
    try:
        if as_json:
            print_json(result)
        else:
            _print_summary(result)
    finally:  # a closed pipe must not cost a long run its report
        if report:
            report.write_text(page(result), "utf-8")
    if is_interrupted:
        raise Exit(130)
    last = result.ramp.steps[-1].result if result.ramp else result
    if unanswered := last.messages - last.acknowledged:
        missing = f"{unanswered:,} messages were not answered"
        raise ExchangeError(f"{missing}: {failure}" if failure else missing)
    if failure:
        raise failure
    if shortfalls := "; ".join(_shortfalls(result, max_p99, min_rate)):
        blame = " (the generator was the limit)" * bool(result.generator_limit)
        raise ExchangeError(shortfalls + blame)
