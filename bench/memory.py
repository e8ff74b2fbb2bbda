"""Memory for a large book, the time to recover it, and whether memory and disk level off."""

import contextlib
import os
import signal
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import psutil

from bench import workloads
from bench.measure import Effort, number, run_alone, seconds, table
from bench.processes import family, memory_mb, symbols
from bench.venue import checked_load
from exchange import REPORT, OrderBook, Venue
from exchange.load.run import Plan


def _bytes_per_order(count: int) -> float:
    orders, out = workloads.resting(count), np.zeros(count, REPORT)
    OrderBook().process(orders, out)
    before, book = psutil.Process().memory_info().rss, OrderBook()
    book.process(orders, out)
    return (psutil.Process().memory_info().rss - before) / count


def _large_book(count: int) -> Iterator[list[str]]:
    yield ["Bytes a resting order", number(_bytes_per_order(count))]
    with tempfile.TemporaryDirectory() as folder, contextlib.ExitStack() as stack:
        venue = stack.enter_context(Venue(symbols(2), data_dir=folder))
        client = stack.enter_context(venue.client())
        client.process(workloads.resting(count))
        depth = client.depth("S0")
        yield ["Whole venue, MB (PSS)", number(memory_mb(venue))]
        os.kill(venue.ready["pids"]["matchers"][0], signal.SIGKILL)
        yield [
            "Seconds from `kill -9` of its matcher to the next answer",
            number(seconds(client.sync)),
        ]
        everyone = family(venue)
        os.killpg(venue.pid, signal.SIGKILL)
        psutil.wait_procs(everyone[:1])
        while any(each.is_running() and each.status() != psutil.STATUS_ZOMBIE for each in everyone):
            os.sched_yield()

        def restart() -> None:
            with stack.enter_context(Venue(symbols(2), data_dir=folder)).client() as again:
                if (again.depth("S0"), again.status().shards[0].resting) != (depth, count):
                    raise SystemExit("the book did not come back whole")

        yield ["Seconds to start again after `kill -9` of everything", number(seconds(restart))]


def _disk_mb(folder: str) -> float:
    total = 0
    for path in Path(folder).rglob("*"):
        with contextlib.suppress(FileNotFoundError):
            total += path.stat().st_blocks * 512
    return total / 2**20


def _endless_load(step: int) -> Iterator[list[str]]:
    with tempfile.TemporaryDirectory() as folder, Venue(symbols(8), data_dir=folder) as venue:
        for done in range(1, 6):
            checked_load(venue.address, Plan(step))
            yield [f"{done * step:,}", number(memory_mb(venue)), number(_disk_mb(folder))]


def report(effort: Effort) -> None:
    """Memory, disk and recovery."""
    count = effort.size(1_000_000)
    table(f"{count:,} resting orders", ["What", "Measured"], _large_book(count))
    table(
        "Under endless load",
        ["Messages", "Memory, MB (PSS)", "Disk, MB"],
        _endless_load(effort.size(20_000_000)),
    )


if __name__ == "__main__":
    run_alone(report)
