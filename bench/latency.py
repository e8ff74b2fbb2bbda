"""The round trip of one order beside a spinning TCP echo, and latency against offered load."""

import contextlib
import itertools
import os
import socket
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np

from bench.measure import Effort, number, ratio, run_alone, spread, table
from bench.processes import elsewhere, symbols
from bench.venue import checked_load, subscriber
from exchange import Venue
from exchange.client import commands
from exchange.load.result import LoadResult
from exchange.load.run import Plan
from exchange_protocol.frames import Login
from exchange_protocol.names import split_address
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


def _connect(address: tuple[str, int]) -> socket.socket:
    connection = socket.create_connection(address)
    connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    return connection


def _percentiles_us(trip: Callable[[], object], count: int) -> list[float]:
    """The median and the 99th percentile."""
    moments = []
    for _ in range(count + count // 10):
        trip()
        moments.append(time.perf_counter_ns())
    return list(np.percentile(np.diff(moments)[-count:], [50, 99]) / 1000)


def _echo_trips(count: int) -> list[float]:
    frame = bytes(FRAME)
    with (
        socket.create_server(("127.0.0.1", 0)) as listener,
        elsewhere(_echo, listener),
        _connect(listener.getsockname()) as connection,
    ):
        return _percentiles_us(lambda: (connection.send(frame), connection.recv(FRAME)), count)


def _raw_trips(venue: Venue, count: int) -> list[float]:
    """The same blocking client as the echo's, with a new resting order each time."""
    with venue.client("raw") as client, _connect(split_address(venue.address)) as connection:
        instrument = client.instruments["S0"]
        frames = iter(
            [commands.new_order(instrument, "buy", 1, 1, {}, n, n) for n in range(2 * count)]
        )
        client.close()
        connection.sendall(Login(account=b"raw").encode() + bytes(FRAME))
        connection.recv(FRAME * (1 + len(venue.symbols)), socket.MSG_WAITALL)
        return _percentiles_us(
            lambda: (connection.send(next(frames)), connection.recv(FRAME)), count
        )


def _client_trips(venue: Venue, count: int) -> list[float]:
    with venue.client() as client:
        return _percentiles_us(lambda: client.submit("S0", "buy", 1, "1.00"), count)


def _round_trips(effort: Effort) -> None:
    count, rounds = effort.size(20_000), []
    with Venue(symbols(2)) as venue:
        for _ in range(effort.rounds):
            venue.reset()
            rounds.append(
                [_echo_trips(count), _raw_trips(venue, count), _client_trips(venue, count)]
            )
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
    with Venue(symbols(8)) as venue, subscriber(venue):
        runs = [
            [checked_load(venue, Plan(effort.size(rate), rate=rate)) for rate in RATES]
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
