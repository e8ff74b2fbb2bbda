"""What a run measured. It keeps its whole histogram, so that runs can be merged exactly."""

from collections import Counter
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Annotated

import msgspec
import numpy as np

from exchange.files.text import open_text
from exchange_protocol.errors import BadInput
from exchange_protocol.records import Records

STEPS = 64  # buckets to each doubling of nanoseconds, so a bucket's middle is within 1%
BUCKETS = STEPS * 48

Total = Annotated[int, msgspec.Meta(ge=0)]


def latency_counts(histogram: Records) -> dict[float, int]:
    """Counts by the middle of their bucket, in microseconds."""
    used = np.flatnonzero(histogram)
    middles_us = (2 ** ((used + 0.5) / STEPS) / 1000).round(6)
    return dict(zip(middles_us.tolist(), histogram[used].tolist(), strict=True))


class LoadResult(msgspec.Struct, frozen=True, kw_only=True):
    """`acknowledged` counts the messages that were answered, `refused` among them."""

    messages: Total
    acknowledged: Total
    refused: Total
    trades: Total
    started_at: float
    seconds: float
    messages_per_second: float
    p50_us: float
    p90_us: float
    p99_us: float
    p999_us: float
    histogram_us: list[tuple[float, Total]]


def summarize(
    totals: Mapping[str, int], started_at: float, seconds: float, latencies: Mapping[float, int]
) -> LoadResult:
    histogram = sorted(latencies.items())
    below = np.cumsum([count for _, count in histogram], dtype=np.float64)

    def percentile(fraction: float) -> float:
        at = np.searchsorted(below, below[-1] * fraction) if histogram else None
        return 0.0 if at is None else round(histogram[at][0], 1)

    return LoadResult(
        **totals,
        started_at=started_at,
        seconds=round(seconds, 6),
        messages_per_second=round(totals["acknowledged"] / max(seconds, 1e-9), 1),
        p50_us=percentile(0.5),
        p90_us=percentile(0.9),
        p99_us=percentile(0.99),
        p999_us=percentile(0.999),
        histogram_us=histogram,
    )


def merge(results: Sequence[LoadResult]) -> LoadResult:
    """As if one run had sent it all, from the first start to the last end."""
    latencies: Counter[float] = Counter()
    for result in results:
        latencies.update(dict(result.histogram_us))
    names = "messages", "acknowledged", "refused", "trades"
    totals = {name: sum(getattr(result, name) for result in results) for name in names}
    start = min(result.started_at for result in results)
    seconds = max(result.started_at - start + result.seconds for result in results)
    return summarize(totals, start, seconds, latencies)


def read_result(path: Path) -> LoadResult:
    with path.open("rb") as raw:
        try:
            return msgspec.json.decode(open_text(raw).read(), type=LoadResult)
        except msgspec.DecodeError as error:
            raise BadInput(f"{path} is not the output of `exchange load --json`: {error}") from None
