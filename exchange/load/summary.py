"""A result in words and tables, for the terminal and the report alike."""

from collections.abc import Iterator
from typing import NamedTuple

from exchange.load.result import Latency, LoadResult, Part, Ramp
from exchange_protocol.names import counted

LATENCY_HEADS = "p50 µs", "p99 µs", "p99.9 µs"
MOST_SYMBOLS = 50
MANY_REFUSED = 0.25  # of the answers, for one reason


class Table(NamedTuple):
    title: str
    heads: tuple[str, ...]
    rows: list[tuple[str, ...]]


def _percentiles(of: Latency) -> str:
    return (
        f"p50 {of.p50_us:,.0f} µs  p90 {of.p90_us:,.0f} µs"
        f"  p99 {of.p99_us:,.0f} µs  p99.9 {of.p999_us:,.0f} µs"
    )


def rate_text(rate: float) -> str:
    return f"{rate:,.0f}" if rate >= 100 else f"{rate:.3g}"


def headline(result: LoadResult) -> str:
    return (
        f"{result.acknowledged:,} of {counted(result.messages, 'message')} answered"
        f" in {result.seconds:.2f} s ({result.refused:,} refused),"
        f" {counted(result.trades, 'trade')}"
    )


def facts(result: LoadResult) -> Iterator[tuple[str, str]]:
    yield "throughput", f"{result.messages_per_second:,.0f} messages a second"
    yield "latency", _percentiles(result)
    if feed := result.feed:
        yield "to the feed", _percentiles(feed) if feed.histogram_us else "no order made a trade"
        counts = f"{counted(feed.received, 'trade')} in all and missed {feed.missed:,}"
        yield "subscribers", f"{feed.subscribers:,}, which got {counts}"
    if result.refusals:
        yield "refused", ", ".join(f"{count:,} {why}" for why, count in result.refusals.items())
    if ramp := result.ramp:
        rate, within = ramp.highest_rate, f"with p99 within {ramp.max_p99_us / 1000:g} ms"
        highest = f"the highest that held {within} is {rate_text(rate or 0)} messages a second"
        yield "ramp", highest if rate else f"no rate held {within}"


def warnings(result: LoadResult) -> Iterator[str]:
    if result.generator_limit:
        yield (
            f"The generator was the limit, not the venue: {result.generator_limit}."
            " Give it a core of its own, or run several and --merge their results."
        )
    if result.feed and result.feed.subscribers_limited:
        yield (
            "The subscribers were never idle, so the latency to the feed is partly theirs."
            " Use fewer, or a lower --rate."
        )
    for refused in undue_refusals(result):
        yield f"{refused}, so these figures say little about matching."


def undue_refusals(result: LoadResult) -> Iterator[str]:
    for why, count in result.refusals.items():
        if why != "unknown_order" and count > MANY_REFUSED * result.acknowledged > 0:
            yield f"{count / result.acknowledged:.0%} of the messages were refused as {why}"


def _cells(of: Latency, *counts: float) -> list[str]:
    return [f"{each:,.0f}" for each in (*counts, of.p50_us, of.p99_us, of.p999_us)]


def _part_cells(part: Part) -> list[str]:
    return _cells(part, part.acknowledged, part.refused, part.trades)


def _ramp_table(ramp: Ramp) -> Table:
    rows = []
    for step in ramp.steps:
        result = step.result
        to_feed = [f"{result.feed.p99_us:,.0f}" if result.feed else "-"]
        cells = _cells(result, result.messages_per_second) + to_feed
        rows.append((rate_text(step.rate), *cells, step.outcome))
    heads: tuple[str, ...] = "offered", "achieved", *LATENCY_HEADS, "feed p99 µs", "outcome"
    if not any(step.result.feed for step in ramp.steps):
        heads, *rows = ((*row[:-2], row[-1]) for row in (heads, *rows))
    return Table("Steps of the ramp", heads, rows)


def tables(result: LoadResult) -> Iterator[Table]:
    if result.ramp:
        yield _ramp_table(result.ramp)
    if result.symbols:
        heads = "answered", "refused", "trades", *LATENCY_HEADS
        rows = [(str(each.shard), *_part_cells(each)) for each in result.shards]
        yield Table("By shard", ("shard", *heads), rows)
        busiest = sorted(result.symbols.items(), key=lambda each: -each[1].acknowledged)
        rows = [(name, str(p.shard), *_part_cells(p)) for name, p in busiest[:MOST_SYMBOLS]]
        cut = f": the busiest {len(rows)} of {len(busiest):,}" * (len(rows) < len(busiest))
        yield Table(f"By symbol{cut}", ("symbol", "shard", *heads), rows)
