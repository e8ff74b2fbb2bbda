"""The whole venue: its rate, where its time goes, its subscribers, and its cost when idle."""

import contextlib
import os
import selectors
import time
from collections import defaultdict
from typing import Any

import numpy as np
import psutil

from bench.engine import baseline_rate
from bench.measure import (
    Effort,
    Samples,
    alternate,
    number,
    ratio,
    run_alone,
    seconds,
    spread,
    table,
)
from bench.processes import FORK, cpu_seconds, elsewhere, family, subscriber, symbols
from exchange import Feed, Venue
from exchange.load.result import LoadResult
from exchange.load.run import Plan, run_load
from exchange_protocol.codes import EventKind
from exchange_protocol.records import FRAME

SUBSCRIBERS = 100


def checked_load(address: str, plan: Plan) -> LoadResult:
    result, failure = run_load(address, plan)
    if failure:
        raise failure
    return result


def _throughput(effort: Effort) -> None:
    plan, costs = Plan(effort.size(10_000_000)), defaultdict[str, Samples](list)
    yardstick = baseline_rate(effort)
    with Venue(symbols(8)) as venue, subscriber(venue.address) as listener:
        stages = {"load generator": [psutil.Process()], "subscriber": [listener]}
        for process in family(venue):
            name = process.name().split("-")[0] if process.pid != venue.pid else "supervisor"
            stages.setdefault(name, []).append(process)

        def venue_rate() -> float:
            before = {name: sum(map(cpu_seconds, each)) for name, each in stages.items()}
            result = checked_load(venue.address, plan)
            for name, each in stages.items():
                costs[name].append(
                    (sum(map(cpu_seconds, each)) - before[name]) * 1e9 / plan.messages
                )
            return result.messages_per_second / 1e6

        ours, baseline = alternate(
            {"venue": venue_rate, "baseline": yardstick}, effort.rounds
        ).values()
    heads = "Venue", "C++ book in process", "Ratio"
    table(
        "The whole venue, in million messages a second",
        heads,
        [[spread(ours), spread(baseline), ratio(ours, baseline)]],
    )
    table(
        "Processor time in that run",
        ["Process", "Nanoseconds a message"],
        ([name, spread(each[1:])] for name, each in costs.items()),
    )


def _count_trades(address: str, pipe: Any) -> None:
    """All subscribers but one, which count their trades straight from the socket."""
    feeds = [Feed(address, None, "trades,depth") for _ in range(SUBSCRIBERS - 1)]
    selector, offsets, trades = selectors.DefaultSelector(), [0] * len(feeds), [0] * len(feeds)
    for index, feed in enumerate(feeds):
        while feed.poll(0.001):
            pass
        selector.register(feed._connection.fileno(), selectors.EVENT_READ, index)
    pipe.send(None)
    while (ready := selector.select(0.5)) or not pipe.poll():
        for key, _ in ready:
            data = os.read(key.fd, 2**18)
            trades[key.data] += data[-offsets[key.data] % FRAME :: FRAME].count(EventKind.TRADE)
            offsets[key.data] += len(data)
    pipe.send(trades)


def _fan_out(effort: Effort) -> None:
    ours, theirs = FORK.Pipe()
    with (
        Venue(symbols(8)) as venue,
        Feed(venue.address),
        elsewhere(_count_trades, venue.address, theirs),
    ):
        ours.recv()
        result = checked_load(venue.address, Plan(effort.size(2_000_000), rate=100_000))
        ours.send(None)
        complete = int((np.array(ours.recv()) == result.trades).sum())
    row = [
        number(result.messages_per_second),
        f"{result.trades:,}",
        f"{complete} of {SUBSCRIBERS - 1}",
    ]
    table(
        f"{SUBSCRIBERS} subscribers to trades and depth, one stalled",
        ["Messages a second", "Trades", "Got every trade"],
        [row],
    )


def _idle_percent(duration: float, **settings: Any) -> float:
    with Venue(symbols(2), **settings) as venue, venue.client():
        time.sleep(duration / 5)
        before = sum(map(cpu_seconds, family(venue)))
        time.sleep(duration)
        return (sum(map(cpu_seconds, family(venue))) - before) / duration * 100


def _start_seconds() -> float:
    with contextlib.ExitStack() as stack:
        return seconds(lambda: stack.enter_context(Venue(symbols(2))))


def report(effort: Effort) -> None:
    """The whole venue."""
    _throughput(effort)
    _fan_out(effort)
    rows = [
        ["Warm start, seconds", spread([_start_seconds() for _ in range(effort.rounds)])],
        ["Idle, percent of a core", number(_idle_percent(10 * effort.scale))],
        [
            "With `--simulate`, percent of a core",
            number(_idle_percent(10 * effort.scale, simulate=True)),
        ],
    ]
    table("A venue of two symbols at rest", ["What", "Measured"], rows)


if __name__ == "__main__":
    run_alone(report)
