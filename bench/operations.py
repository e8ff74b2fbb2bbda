"""Single operations, timed one by one inside the compiled loop."""

import functools
import time
from collections.abc import Iterator
from typing import Any

import numba
import numpy as np

from bench import workloads
from bench.measure import Effort, run_alone, spread, table
from exchange import COMMAND, Kind, OrderBook
from exchange_protocol.records import Records
from matcher.book import Book
from matcher.process import apply_all
from matcher.queries import best_price
from ringbuf.native import clock_ns

MONOTONIC = time.CLOCK_MONOTONIC
BOOK_ORDERS, BOOK_LEVELS = 10_000, 200
READS = 64  # of the best price between two readings of the clock


def _timed_steps(book: Book, commands: Records, took_ns: Records) -> None:
    for index in range(len(commands)):
        book.state[0].reports = 0
        command = commands[index]
        took_ns[index] = command.kind + command.account  # a batch would have it in the cache
        began = clock_ns(MONOTONIC)
        apply_all(book, commands[index : index + 1])
        took_ns[index] = clock_ns(MONOTONIC) - began


def _timed_reads(book: Book, reads: int, prices: Records, took_ns: Records) -> None:
    for index in range(len(took_ns)):
        began = clock_ns(MONOTONIC)
        for read in range(reads):
            prices[read] = best_price(book, 0, read & 1)
        took_ns[index] = clock_ns(MONOTONIC) - began


@functools.cache
def _compile(function: Any) -> Any:
    return numba.njit(_nrt=False, error_model="numpy")(function)


def _script(rounds: int) -> tuple[Records, dict[str, Any]]:
    """Rounds that each leave the book as it was, and the columns of each operation in a round."""
    random, script = np.random.default_rng(4), np.zeros((rounds, 14), COMMAND)
    side = random.integers(0, 2, (rounds, 1))
    outwards = 2 * side - 1
    script["kind"], script["side"], script["quantity"] = Kind.NEW, side, 10
    script["client_order_id"] = BOOK_ORDERS + 1 + np.arange(script.size).reshape(script.shape)
    touch = workloads.MIDDLE + outwards * 20
    # Ten levels inside the spread, then another account takes part of the best, and sweeps all.
    script["price"][:, :10] = touch - outwards * np.arange(1, 11)
    script["price"][:, 10:12], script["side"][:, 10:12] = touch - outwards, 1 - side
    script["quantity"][:, 10:12], script["account"][:, 10:12] = (4, 96), 1
    # An add anywhere in the book, and later the cancel of an earlier round's.
    script["price"][:, 12:13] = touch + outwards * random.integers(1, BOOK_LEVELS // 2, (rounds, 1))
    script["kind"][:, 13] = Kind.CANCEL
    script["client_order_id"][:, 13] = np.roll(script["client_order_id"][:, 12], 100)
    columns = {"Resting add": 12, "Crossing add": 10, "Cancel": 13, "Sweep of 10 levels": 11}
    return script, columns


def _percentiles(effort: Effort) -> dict[str, Records]:
    book, standing = OrderBook(), workloads.resting(BOOK_ORDERS, BOOK_LEVELS)
    standing["price"] += np.where(standing["side"], 20, -20)
    book.process(standing)
    script, columns = _script(effort.size(200_000))
    took, empty, reads = (
        np.zeros(size, np.int64) for size in (script.size, len(script), len(script))
    )
    _compile(_timed_steps)(book._book, script.reshape(-1), took)
    timed_reads, prices = _compile(_timed_reads), np.zeros(READS, np.int64)
    timed_reads(book._book, 0, prices, empty)
    timed_reads(book._book, READS, prices, reads)
    timer = float(np.mean(empty[empty <= np.percentile(empty, 99)]))
    times = {
        name: took.reshape(script.shape)[:, column] - timer for name, column in columns.items()
    }
    times |= {f"Best price (mean of {READS})": (reads - timer) / READS, "The timer itself": empty}
    return {name: np.percentile(values, [50, 99, 99.9]) for name, values in times.items()}


def _rows(effort: Effort) -> Iterator[list[str]]:
    rounds = [_percentiles(effort) for _ in range(3 * effort.rounds)]  # they are short
    for name in rounds[0]:
        yield [name, *map(spread, np.array([each[name] for each in rounds]).T.tolist())]


def report(effort: Effort) -> None:
    """The cost of each operation."""
    table(
        "Operations, in nanoseconds, less the timer's mean cost",
        ["Operation", "p50", "p99", "p99.9"],
        _rows(effort),
    )


if __name__ == "__main__":
    run_alone(report)
