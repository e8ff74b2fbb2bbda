"""Builds and runs the three C++ yardsticks, each of which says at its top what it stands for."""

import contextlib
import ctypes
import functools
import os
import socket
import subprocess
import tempfile
from collections.abc import Iterator
from pathlib import Path

from bench.measure import seconds
from exchange import Flag, Kind
from exchange_protocol.records import Records

FLOOR_PRICES, FLOOR_IDS = 2**18, 2**21


@contextlib.contextmanager
def _built(name: str, *more: str) -> Iterator[Path]:
    with tempfile.TemporaryDirectory() as folder:
        built, source = Path(folder, name), Path(__file__).with_name(f"{name}.cpp")
        flags = "-std=c++17", "-O3", "-march=native", "-DNDEBUG", *more
        subprocess.run([os.environ.get("CXX", "c++"), *flags, source, "-o", built], check=True)
        yield built


@functools.cache
def _library(name: str) -> ctypes.CDLL:
    with _built(name, "-shared", "-fPIC") as built:
        library = ctypes.CDLL(str(built))
    library.process.argtypes = ctypes.c_void_p, ctypes.c_size_t
    library.process.restype = ctypes.c_size_t
    return library


class Baseline:
    """An empty `std::map` book. Making one discards the last."""

    def __init__(self) -> None:
        _library("baseline").reset()

    def process(self, commands: Records, out: Records) -> Records:
        """`out` must have room for every report."""
        into = ctypes.c_void_p(out.ctypes.data)
        return out[: _library("baseline").process(commands.ctypes.data, len(commands), into)]


class Floor:
    """floor.cpp with one flow, which is checked here since nothing is checked there."""

    def __init__(self, commands: Records) -> None:
        prices = commands["price"]
        if (
            (commands["flags"] & Flag.MARKET).any()
            or not ((prices > 0) & (prices < FLOOR_PRICES - 1)).all()
            or commands["client_order_id"].max() >= FLOOR_IDS
            or (commands["kind"] == Kind.NEW).sum() >= FLOOR_IDS
        ):
            raise SystemExit(
                f"floor.cpp takes limit orders with ids below {FLOOR_IDS:,} and prices below"
                f" {FLOOR_PRICES - 1:,} ticks: make the workloads with the default count"
            )
        self._commands = commands
        self.reports = 0

    def rate(self) -> float:
        """Million messages a second, on a new book."""
        library, count = _library("floor"), len(self._commands)

        def run() -> None:
            self.reports = library.process(self._commands.ctypes.data, count)

        library.reset()
        return count / seconds(run) / 1e6


@contextlib.contextmanager
def chain() -> Iterator[tuple[str, int]]:
    """The address at which chain.cpp takes one connection."""
    with _built("chain") as built, socket.create_server(("127.0.0.1", 0)) as listener:
        descriptor = listener.fileno()
        with subprocess.Popen([built, str(descriptor)], pass_fds=[descriptor]) as process:
            try:
                yield listener.getsockname()
            finally:
                process.kill()
