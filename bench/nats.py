"""What NATS adds to a round trip and takes from the rate, beside a direct connection."""

import contextlib
import json
import shutil
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from functools import partial
from pathlib import Path

from bench.measure import Effort, alternate, run_alone, spread, table
from exchange import Client, Venue
from exchange.load.run import Plan, run_load

START_S = 30


@contextlib.contextmanager
def _server() -> Iterator[str]:
    program = shutil.which("nats-server", path=Path(sys.executable).parent) or "nats-server"
    with tempfile.TemporaryDirectory() as folder:
        options = ["-a", "127.0.0.1", "-p", "-1", "-js", "-sd", folder, "--ports_file_dir", folder]
        with subprocess.Popen([program, *options], stderr=subprocess.DEVNULL) as process:
            try:
                deadline = time.monotonic() + START_S
                while not (found := [f for f in Path(folder).glob("*.ports") if f.stat().st_size]):
                    if time.monotonic() > deadline:
                        raise SystemExit("nats-server did not start")
                    time.sleep(0.01)
                yield json.loads(found[0].read_text())["nats"][0]
            finally:
                process.terminate()


def _round_trip_us(address: str, orders: int) -> float:
    """The median, for an order that finds no liquidity. The first tenth is a warm-up."""
    times = []
    with Client(address, "bench") as client:
        for _ in range(orders):
            start_ns = time.perf_counter_ns()
            client.submit("AAPL", "buy", 1, "0.01", tif="ioc")
            times.append((time.perf_counter_ns() - start_ns) / 1000)
    return statistics.median(times[orders // 10 :])


def _rate(address: str, messages: int) -> float:
    result, failure = run_load(address, Plan(messages))
    if failure:
        raise failure
    return result.messages_per_second / 1e6


def report(effort: Effort) -> None:
    """A client on NATS beside a direct one, at one venue that publishes its feed on the bus."""
    with _server() as url, Venue("AAPL,MSFT", nats=url) as venue:
        paths = {"Direct": venue.address, "Through NATS": url}
        # Round trips come first, as the bridge goes on storing a load's trades after it.
        trips, rates = (
            alternate(
                {name: partial(measure, at, effort.size(size)) for name, at in paths.items()},
                effort.rounds,
            )
            for measure, size in ((_round_trip_us, 3000), (_rate, 1_000_000))
        )
    heads = "Way", "`Client.submit`, median microseconds", "Million messages a second"
    table(
        "NATS on the same machine",
        heads,
        ([name, spread(trips[name]), spread(rates[name])] for name in paths),
    )


if __name__ == "__main__":
    run_alone(report)
