"""The state of the shards, read from what the matchers keep in shared memory."""

import collections
import time

import numpy as np
import psutil

from exchange_protocol.prices import Directory
from exchange_protocol.status import ShardStatus
from ringbuf.jit import Array
from ringbuf.wiring import Wiring

WINDOW_S = 5.0


def _percentile_us(buckets: Array, fraction: float) -> float | None:
    if not buckets.any():
        return None
    power, step = divmod(int(np.searchsorted(buckets.cumsum(), buckets.sum() * fraction)), 4)
    return round(float((step + 4.5) * 2**power) / 1000, 1)


def _memory_bytes(pid: int) -> int:
    try:
        return int(psutil.Process(pid).memory_info().rss)
    except psutil.Error:  # it is being restarted
        return 0


class StatusBoard:
    """Latencies cover the last five to ten seconds in which a shard had any message."""

    def __init__(self, wiring: Wiring, directory: Directory) -> None:
        self._wiring = wiring
        self._symbols = collections.Counter(each.shard for each in directory)
        self._older = np.zeros_like(wiring.stats["latencies"])
        self._newer = self._older.copy()
        self._due = time.monotonic() + WINDOW_S

    def age(self) -> None:
        if time.monotonic() >= self._due:
            self._due = time.monotonic() + WINDOW_S
            current = self._wiring.stats["latencies"].copy()
            busy = (current != self._newer).any(axis=1)
            self._older[busy], self._newer = self._newer[busy], current

    def shards(self) -> list[ShardStatus]:
        return [self._shard(number) for number in range(len(self._wiring.stats))]

    def _shard(self, number: int) -> ShardStatus:
        stats, fill = self._wiring.stats[number], {}
        recent = stats["latencies"] - self._older[number]
        for name in ("commands", "reports", "events"):
            controls, slots = getattr(self._wiring, name)
            used = max(0, int(controls["head"][number] - controls["tail"][number]))
            fill[name] = round(used / slots.shape[1], 4)
        return ShardStatus(
            shard=number,
            pid=int(stats["pid"]),
            core=int(stats["core"]) if stats["core"] >= 0 else None,
            symbols=self._symbols[number],
            messages=int(stats["messages"]),
            trades=int(stats["trades"]),
            resting=int(stats["resting"]),
            p50_us=_percentile_us(recent, 0.5),
            p99_us=_percentile_us(recent, 0.99),
            ring_fill=fill,
            memory_bytes=_memory_bytes(int(stats["pid"])),
        )
