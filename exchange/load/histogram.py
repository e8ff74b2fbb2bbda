"""Latencies, counted in buckets whose middles are within 1% of all that they hold."""

import math
from collections.abc import Mapping

import numpy as np

from exchange_protocol.records import Records

STEPS = 64  # buckets to each doubling of nanoseconds
BUCKETS = STEPS * 48


def bucket_of(nanoseconds: float) -> int:
    return min(int(math.log2(max(nanoseconds, 1)) * STEPS), BUCKETS - 1)


def count_latencies(nanoseconds: Records) -> Records:
    buckets = (np.log2(np.maximum(nanoseconds, 1)) * STEPS).astype(np.int64)
    return np.bincount(np.minimum(buckets, BUCKETS - 1), minlength=BUCKETS)


def latency_counts(histogram: Records) -> dict[float, int]:
    """Counts by the middle of their bucket, in microseconds."""
    used = np.flatnonzero(histogram)
    middles_us = (2 ** ((used + 0.5) / STEPS) / 1000).round(6)
    return dict(zip(middles_us.tolist(), histogram[used].tolist(), strict=True))


def percentiles(latencies: Mapping[float, int], *fractions: float) -> list[float]:
    """Zeros if nothing was counted."""
    values = sorted(latencies) or [0.0]
    below = np.cumsum([latencies.get(each, 0) for each in values], dtype=np.float64)
    return [round(values[np.searchsorted(below, below[-1] * each)], 1) for each in fractions]
