"""What NATS adds to a round trip and takes from the rate, beside a direct connection."""

import argparse
import contextlib
import json
import shutil
import statistics
import subprocess
import sys
import tempfile
import time
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path

from exchange import Client, Venue
from exchange._load.run import Plan, run_load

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


def _rate(address: str, messages: int, seed: int) -> float:
    result, failure = run_load(address, Plan(messages, seed=seed))
    if failure:
        raise failure
    return result.messages_per_second


def measure(runs: int = 5, orders: int = 3000, messages: int = 1_000_000) -> dict[str, list[float]]:
    """A sample for each run. Both paths lead to one venue, which publishes its feed on the bus."""
    samples: dict[str, list[float]] = defaultdict(list)
    with _server() as url, Venue("AAPL,MSFT", nats=url) as venue:
        paths = {"direct": venue.address, "nats": url}
        for _ in range(runs):  # before any load, whose trades the bridge goes on storing
            trips = {name: _round_trip_us(address, orders) for name, address in paths.items()}
            for name, trip in {**trips, "added": trips["nats"] - trips["direct"]}.items():
                samples[f"{name}_round_trip_us"].append(trip)
        for seed in range(runs):
            for name, address in paths.items():
                samples[f"{name}_messages_per_second"].append(_rate(address, messages, seed))
    return dict(samples)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    for name in ("runs", "orders", "messages"):
        parser.add_argument(f"--{name}", type=int, default=argparse.SUPPRESS)
    for name, values in measure(**vars(parser.parse_args())).items():
        spread = f"{min(values):,.0f} to {max(values):,.0f}"
        print(f"{name:<28}{statistics.median(values):>12,.0f}  ({spread})")


if __name__ == "__main__":
    main()
