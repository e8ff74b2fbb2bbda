"""Takes measurements in a process of its own, with the packages of this checkout or of a commit.

So this module, and those of `bench` that it imports, use only what every release has. A request
is a line of JSON that names a method of `_Subject` and its arguments.
"""

import contextlib
import functools
import json
import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import psutil

import exchange
from bench import engine, single, trips, workloads
from bench.measure import Effort, seconds
from bench.processes import cpu_seconds, subscriber, symbols
from exchange import BadInput, OrderBook, Venue

BENCH = Path(__file__).resolve().parent


class _Subject(contextlib.ExitStack):
    def __init__(self, scale: float) -> None:
        super().__init__()
        effort = Effort(scale=scale)
        self._flows = {each.name: each for each in workloads.headline(effort)}
        self._orders = single.limit_orders(effort)
        self._out = engine.output_for(max(self._flows.values(), key=lambda f: len(f.commands)))
        self._venue: Any = None

    def start_venue(self, count: int, feed: str | None = None) -> bool:
        """In place of the last. False if there is no such class of feed to subscribe with."""
        self.close()
        if feed and not hasattr(exchange, feed):
            return False
        self._venue = self.enter_context(Venue(symbols(count)))
        if feed:
            self.enter_context(subscriber(self._venue.address, feed))
        return True

    def flood(self, messages: int) -> tuple[float, float]:
        """Million messages a second, and the gateway's nanoseconds for each."""
        gateway = psutil.Process(self._venue.ready["pids"]["gateway"])
        words = "--json", "--venue", self._venue.address, "--messages", str(messages)
        before = cpu_seconds(gateway)
        printed = subprocess.check_output([sys.executable, "-P", "-m", "exchange", "load", *words])
        cost_ns = (cpu_seconds(gateway) - before) * 1e9 / messages
        return json.loads(printed)["messages_per_second"] / 1e6, cost_ns

    def trip_us(self, way: str, count: int, pause_s: float) -> float:
        measure = trips.raw_trips if way == "raw" else trips.client_trips
        return measure(self._venue, count, pause_s)[0]

    def has_settings(self, account_defaults: dict[str, int]) -> bool:
        try:
            OrderBook(account_defaults=account_defaults)
        except BadInput:
            return False
        return True

    def book_rate(self, name: str, account_defaults: dict[str, int]) -> float:
        create = functools.partial(OrderBook, account_defaults=account_defaults)
        return engine.rate(create, self._flows[name], self._out)

    def submit_rate(self) -> float:
        return len(self._orders) / seconds(single.ours(self._orders)) / 1e6


class Probe:
    def __init__(self, process: "subprocess.Popen[str]") -> None:
        self._process: Any = process

    def ask(self, *request: object) -> Any:
        print(json.dumps(request), file=self._process.stdin, flush=True)
        if not (line := self._process.stdout.readline()):
            raise SystemExit(f"the process that measures failed at {request[0]}")
        return json.loads(line)


def _check_out(commit: str, folder: Path) -> Path:
    git = ["git", "-C", str(BENCH.parent), "archive", "--end-of-options", commit]
    archive = subprocess.run(git, capture_output=True)
    if archive.returncode:
        why = " ".join(archive.stderr.decode(errors="replace").split())
        raise SystemExit(f"--against takes a commit, or a folder with `exchange` in it: {why}")
    folder.mkdir()
    subprocess.run(["tar", "-x", "-C", folder], input=archive.stdout, check=True)
    return folder


@contextlib.contextmanager
def probe(version: str | None, scale: float) -> Iterator[Probe]:
    """Of a commit, of a folder that holds the packages, or with None of this checkout."""
    with tempfile.TemporaryDirectory() as folder:
        tree = BENCH.parent if version is None else Path(version).resolve()
        if version is not None and not (tree / "exchange/__init__.py").exists():
            tree = _check_out(version, Path(folder, "tree"))
        Path(folder, "bench").symlink_to(BENCH)  # ahead of the tree's own
        with subprocess.Popen(
            [sys.executable, "-P", "-m", "bench.probe", str(scale)],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            text=True,
            env={**os.environ, "PYTHONPATH": f"{folder}{os.pathsep}{tree}"},
        ) as process:
            yield Probe(process)


if __name__ == "__main__":
    with _Subject(float(sys.argv[1])) as subject:
        for line in sys.stdin:
            method, *arguments = json.loads(line)
            print(json.dumps(getattr(subject, method)(*arguments)), flush=True)
