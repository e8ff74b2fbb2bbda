"""The round trip of one order beside a spinning TCP echo, and latency against offered load."""

import contextlib
import itertools
import os
import socket
from pathlib import Path

import numpy as np

from bench.measure import Effort, number, ratio, run_alone, spread, table
from bench.processes import elsewhere, subscriber, symbols
from bench.trips import client_trips, connect, frame_trips, raw_trips
from bench.venue import checked_load
from exchange import Venue
from exchange.load.result import LoadResult
from exchange.load.run import Plan
from exchange_protocol.records import FRAME

RATES = 10_000, 30_000, 100_000, 300_000, 1_000_000, 2_000_000, 3_000_000, 4_000_000
PLOT = Path(__file__).resolve().parents[1] / "docs/images/latency.png"


def _echo(listener: socket.socket) -> None:
    connection, _ = listener.accept()
    connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    connection.setblocking(False)
    while True:
        with contextlib.suppress(BlockingIOError):
            connection.send(connection.recv(FRAME))


def _echo_trips(count: int) -> list[float]:
    with (
        socket.create_server(("127.0.0.1", 0)) as listener,
        elsewhere(_echo, listener),
        connect(listener.getsockname()) as connection,
    ):
        return frame_trips(connection, count)


def _round_trips(effort: Effort) -> None:
    count, rounds = effort.size(20_000), []
    with Venue(symbols(2)) as venue:
        for _ in range(effort.rounds):
            rounds.append([_echo_trips(count), raw_trips(venue, count), client_trips(venue, count)])
    by_way = np.array(rounds).transpose(1, 2, 0).tolist()
    rows = (
        [
            name,
            *itertools.chain(
                *(
                    [spread(ours), ratio(ours, echo)]
                    for ours, echo in zip(way, by_way[0], strict=True)
                )
            ),
        ]
        for name, way in zip(
            ["Spinning echo", "Raw frames", "`Client.submit`"], by_way, strict=True
        )
    )
    table(
        "Round trip of one order, in microseconds",
        ["Way", "p50", "Against the echo", "p99", "Against the echo"],
        rows,
    )


def _plot(results: list[LoadResult]) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(7, 3.6), layout="constrained")
    axes = figure.subplots()
    for name, label in (("p50_us", "p50"), ("p99_us", "p99"), ("p999_us", "p99.9")):
        axes.loglog(RATES, [getattr(each, name) for each in results], marker="o", label=label)
    axes.set(
        xlabel="offered load, messages a second", ylabel="microseconds from the intended send time"
    )
    axes.set_title(f"8 symbols, journal on, one subscriber, {os.cpu_count()} cores in all")
    axes.grid(alpha=0.3)
    axes.legend()
    figure.savefig(PLOT, dpi=110)


def _under_load(effort: Effort) -> None:
    with Venue(symbols(8)) as venue, subscriber(venue.address):
        runs = [
            [checked_load(venue.address, Plan(effort.size(rate), rate=rate)) for rate in RATES]
            for _ in range(effort.rounds)
        ]
    results = [
        sorted(each, key=lambda run: run.p99_us)[len(each) // 2] for each in zip(*runs, strict=True)
    ]
    rows = (
        [
            f"{rate:,}",
            *map(number, (each.messages_per_second, each.p50_us, each.p99_us, each.p999_us)),
        ]
        for rate, each in zip(RATES, results, strict=True)
    )
    table(
        "Latency against offered load, in microseconds",
        ["Offered", "Achieved", "p50", "p99", "p99.9"],
        rows,
    )
    if effort.scale == 1:
        _plot(results)


def report(effort: Effort) -> None:
    """Round trips, alone and under load."""
    _round_trips(effort)
    _under_load(effort)


if __name__ == "__main__":
    run_alone(report)
