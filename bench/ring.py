"""A ring between two pinned processes, beside multiprocessing.Queue and a plain memory copy."""

from typing import Any

import numpy as np

from bench.measure import Effort, alternate, ratio, run_alone, seconds, spread, table
from bench.processes import FORK, elsewhere, pinned
from exchange import REPORT
from exchange_protocol.records import FRAME
from ringbuf import idle, ring
from ringbuf.producer import Producer

CAPACITY = 16_384
BATCH = 1024


class RingRate:
    def __init__(self, count: int) -> None:
        self._count = count
        self._bells = ring.create_bell(), ring.create_bell()

    def __call__(self) -> float:
        writer, reader = self._bells
        rings, pace = (
            ring.create_rings(REPORT, CAPACITY, [writer], [reader]),
            idle.create_pace(200_000),
        )
        producer, batch = Producer(rings, writer, pace), np.zeros(BATCH, REPORT)
        controls, bell = rings.controls, reader.listen

        def produce() -> None:
            with pinned(0):
                while True:
                    producer.write(batch)

        def consume(count: int) -> None:
            while count > 0:
                count -= (taken := ring.read(rings, 0, batch))
                if not taken and not idle.spin(controls, controls[:0], idle.NOTHING, pace):
                    idle.sleep(controls, controls[:0], bell, bell, 100, idle.SCRATCH, 1)

        with elsewhere(produce), pinned(1):
            consume(1)
            return self._count / seconds(lambda: consume(self._count)) / 1e6


def _queue_rate(count: int) -> float:
    queue: Any = FORK.Queue(CAPACITY)

    def produce() -> None:
        with pinned(0):
            while True:
                queue.put(bytes(FRAME))

    with elsewhere(produce), pinned(1):
        queue.get()
        return count / seconds(lambda: [queue.get() for _ in range(count)]) / 1e6


def _copy_rate(count: int) -> float:
    source, target = (
        np.ones(BATCH * FRAME, np.uint8),
        np.ones((CAPACITY // BATCH, BATCH * FRAME), np.uint8),
    )
    laps = max(1, count // CAPACITY)

    def copy() -> None:
        for _ in range(laps):
            target[:] = source

    return laps * CAPACITY / seconds(copy) / 1e6


def report(effort: Effort) -> None:
    """The ring beside multiprocessing.Queue."""
    count = effort.size(50_000_000)
    rates = alternate(
        {
            f"Ring, {BATCH:,} at a time": RingRate(count),
            "`multiprocessing.Queue`, one at a time": lambda: _queue_rate(effort.size(50_000)),
            "Memory copy within one core": lambda: _copy_rate(count),
        },
        effort.rounds,
    )
    ours = next(iter(rates.values()))
    rows = ([name, spread(each), ratio(ours, each)] for name, each in rates.items())
    table(
        "64-byte records between two pinned processes",
        ["Way", "Million a second", "The ring against it"],
        rows,
    )


if __name__ == "__main__":
    run_alone(report)
