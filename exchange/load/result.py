"""What a run measured. It keeps whole histograms, so that runs can be merged exactly."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Annotated, Any, Literal

import msgspec
import numpy as np

from exchange.files.text import open_text
from exchange.load.histogram import percentiles
from exchange_protocol.errors import BadInput

MOST_POINTS = 400  # of a series over time
COUNTS = "acknowledged", "refused", "trades"

Total = Annotated[int, msgspec.Meta(ge=0)]


class Latency(msgspec.Struct, frozen=True, kw_only=True):
    p50_us: float
    p90_us: float
    p99_us: float
    p999_us: float
    histogram_us: list[tuple[float, Total]]


class Part(Latency, frozen=True, kw_only=True):
    """The share of one symbol, or of one shard."""

    shard: Total
    acknowledged: Total
    refused: Total
    trades: Total


class FeedResult(Latency, frozen=True, kw_only=True):
    """From an order to a subscriber's having its trade. The counts are over all subscribers."""

    subscribers: Total
    received: Total
    missed: Total
    subscribers_limited: bool


class LoadResult(Latency, frozen=True, kw_only=True):
    """`acknowledged` counts the messages that were answered, `refused` among them.

    docs/load.md explains the rest. Those with defaults are missing from older files.
    """

    messages: Total
    acknowledged: Total
    refused: Total
    trades: Total
    started_at: float
    seconds: float
    messages_per_second: float
    offered_rate: float | None = None
    refusals: dict[str, Total] = {}
    generator_limit: str | None = None
    timeline: list[tuple[float, Total]] = []
    intervals: list[tuple[float, float, float]] = []
    symbols: dict[str, Part] = {}
    shards: list[Part] = []
    feed: FeedResult | None = None
    ramp: "Ramp | None" = None


class Step(msgspec.Struct, frozen=True):
    rate: float
    outcome: Literal["held", "broke", "generator", "cut short"]
    result: LoadResult


class Ramp(msgspec.Struct, frozen=True):
    max_p99_us: float
    highest_rate: float | None
    steps: list[Step]


def latency_fields(latencies: Mapping[float, int]) -> dict[str, Any]:
    values = *percentiles(latencies, 0.5, 0.9, 0.99, 0.999), sorted(latencies.items())
    return dict(zip(Latency.__struct_fields__, values, strict=True))


def summarize(
    totals: Mapping[str, int],
    started_at: float,
    seconds: float,
    latencies: Mapping[float, int],
    **details: Any,
) -> LoadResult:
    fields: dict[str, Any] = {**totals, **latency_fields(latencies), **details}
    return LoadResult(
        **fields,
        started_at=started_at,
        seconds=round(seconds, 6),
        messages_per_second=round(totals["acknowledged"] / max(seconds, 1e-9), 1),
    )


def _added(counts: Iterable[Any]) -> dict[Any, int]:
    total: Counter[Any] = Counter()
    for each in counts:
        total.update(dict(each))
    return dict(total.most_common())


def _totals(parts: Sequence[Latency], *names: str) -> dict[str, Any]:
    return {name: sum(getattr(each, name) for each in parts) for name in names}


def _latencies(parts: Sequence[Latency]) -> dict[float, int]:
    return _added(each.histogram_us for each in parts)


def _merge_parts(named: Iterable[tuple[Any, Part]]) -> dict[Any, Part]:
    groups = defaultdict(list)
    for name, part in named:
        groups[name].append(part)
    return {
        name: Part(
            shard=each[0].shard, **_totals(each, *COUNTS), **latency_fields(_latencies(each))
        )
        for name, each in groups.items()
    }


def by_shard(symbols: Mapping[str, Part]) -> list[Part]:
    shards = _merge_parts((part.shard, part) for part in symbols.values())
    return [shards[number] for number in sorted(shards)]


def merge_feeds(feeds: Sequence[FeedResult]) -> FeedResult | None:
    if not feeds:
        return None
    return FeedResult(
        **_totals(feeds, "subscribers", "received", "missed"),
        **latency_fields(_latencies(feeds)),
        subscribers_limited=any(each.subscribers_limited for each in feeds),
    )


def _merge_timelines(
    results: Sequence[LoadResult], start: float, seconds: float
) -> list[tuple[float, int]]:
    points = min(MOST_POINTS, max(1, *(len(each.timeline) for each in results)))
    moments, answered = np.linspace(0, seconds, points + 1)[1:], np.zeros(points)
    for each in results:
        times, counts = zip((0, 0), *each.timeline, (each.seconds, each.acknowledged), strict=True)
        answered += np.interp(moments - (each.started_at - start), times, counts)
    return [(round(float(at), 6), round(n)) for at, n in zip(moments, answered, strict=True)]


def merge(results: Sequence[LoadResult]) -> LoadResult:
    """As if one run had sent it all, from the first start to the last end."""
    start = min(each.started_at for each in results)
    seconds = max(each.started_at - start + each.seconds for each in results)
    rates = [each.offered_rate or 0 for each in results]
    symbols = _merge_parts(part for each in results for part in each.symbols.items())
    symbols = symbols if all(each.symbols for each in results) else {}
    return summarize(
        _totals(results, "messages", *COUNTS),
        start,
        seconds,
        _latencies(results),
        offered_rate=sum(rates) if all(rates) else None,
        refusals=_added(each.refusals for each in results),
        generator_limit=next(filter(None, (each.generator_limit for each in results)), None),
        timeline=_merge_timelines(results, start, seconds),
        symbols=symbols,
        shards=by_shard(symbols),
        feed=merge_feeds([each.feed for each in results if each.feed]),
    )


def read_result(path: Path) -> LoadResult:
    with path.open("rb") as raw:
        try:
            return msgspec.json.decode(open_text(raw).read(), type=LoadResult)
        except msgspec.DecodeError as error:
            raise BadInput(f"{path} is not the output of `exchange load --json`: {error}") from None
