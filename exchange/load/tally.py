"""What the connections of a run count together, and the result that is made of it."""

from typing import Annotated, Any, NamedTuple

import numpy as np

from exchange.load.histogram import BUCKETS, latency_counts, percentiles
from exchange.load.result import COUNTS, MOST_POINTS, Part, by_shard, latency_fields
from exchange.load.subscribers import SATURATED, TradeTimes
from exchange_protocol.codes import Reason
from exchange_protocol.prices import Directory
from ringbuf.jit import Array
from ringbuf.memory import lazy_array

FIRST_INTERVAL_S = 0.02
SHORTEST_JUDGED_S = 0.1
LATE_US = 1000  # less than this is the scheduler's ordinary noise

SYMBOL_COUNTS = np.dtype([(name, "i8") for name in COUNTS], align=True)
_REASONS = {each.value: each.name.lower() for each in Reason}


class Counts(NamedTuple):
    histogram: Annotated[Array, "i8"]
    refusals: Annotated[Array, "i8"]  # by reason
    trades: Annotated[Array, "i8"]
    # These two have no rows unless results by symbol are wanted.
    by_symbol: Annotated[Array, SYMBOL_COUNTS]
    symbol_histograms: Annotated[Array, "i8", 2]


class Tally:
    """`symbols` is how many to keep results for, and `trade_times` is for subscribers."""

    def __init__(self, symbols: int, trade_times: TradeTimes | None) -> None:
        self.counts = Counts(
            np.zeros(BUCKETS, np.int64),
            np.zeros(256, np.int64),
            np.zeros(1, np.int64),
            np.zeros(symbols, SYMBOL_COUNTS),
            lazy_array(np.int64, symbols, BUCKETS),
        )
        self.trade_times = trade_times
        self.wants_details = bool(symbols or trade_times)
        self.lateness = [0] * BUCKETS  # messages, by how far behind it was when it sent them
        self.held = 0  # messages that were due while their connection's window was full
        self.waited_s = 0.0
        self.next_sample_s = self._interval_s = FIRST_INTERVAL_S
        self._samples: list[tuple[float, int, Array | None]] = []

    def sample(self, seconds: float, answered: int) -> None:
        """Note the progress. As a run grows, its samples are taken further apart."""
        histogram = self.counts.histogram.copy() if len(self.counts.by_symbol) else None
        self._samples.append((round(seconds, 6), answered, histogram))
        if len(self._samples) == MOST_POINTS:
            self._samples, self._interval_s = self._samples[1::2], 2 * self._interval_s
        self.next_sample_s = seconds + self._interval_s

    def _intervals(self) -> list[tuple[float, ...]]:
        """The rate, p50 and p99 between samples."""
        found, began, before = [], 0.0, np.zeros(BUCKETS, np.int64)
        for ended, _, histogram in self._samples:
            if histogram is not None and (latencies := latency_counts(histogram - before)):
                rate = round(sum(latencies.values()) / (ended - began), 1)
                found.append((rate, *percentiles(latencies, 0.5, 0.99)))
                began, before = ended, histogram
        return found

    def _symbols(self, directory: Directory) -> dict[str, Part]:
        counts = self.counts
        return {
            each.symbol: Part(
                shard=each.shard,
                **dict(zip(COUNTS, row, strict=True)),
                **latency_fields(latency_counts(histogram)),
            )
            for each, row, histogram in zip(
                directory, counts.by_symbol.tolist(), counts.symbol_histograms, strict=False
            )
            if any(row)
        }

    def generator_limit(self, is_flat_out: bool, seconds: float) -> str | None:
        """The sign, if there is one, that the run measured the generator and not the venue."""
        if seconds < SHORTEST_JUDGED_S:
            return None
        if is_flat_out or 2 * self.held > self.counts.histogram.sum():
            share = self.waited_s / seconds
            is_limit = share < 1 - SATURATED
            return f"it waited for the venue only {share:.0%} of the time" if is_limit else None
        (late_us,) = percentiles(latency_counts(np.array(self.lateness)), 0.99)
        (p99_us,) = percentiles(latency_counts(self.counts.histogram), 0.99)
        # One that is late to send is as late to read, so its share is more than this shows.
        is_limit = late_us >= max(LATE_US, p99_us / 3)
        return f"it fell {late_us:,.0f} µs behind in sending" if is_limit else None

    def details(self, directory: Directory) -> dict[str, Any]:
        """Fields of a `LoadResult`."""
        refusals, symbols = self.counts.refusals.tolist(), self._symbols(directory)
        reasons = sorted(np.flatnonzero(refusals).tolist(), key=lambda code: -refusals[code])
        return {
            "refusals": {_REASONS.get(code, str(code)): refusals[code] for code in reasons},
            "timeline": [(seconds, answered) for seconds, answered, _ in self._samples],
            "intervals": self._intervals(),
            "symbols": symbols,
            "shards": by_shard(symbols),
        }
