"""Order flow for the benchmarks: published workloads where they are at hand, and generated ones."""

import contextlib
import os
import struct
from pathlib import Path
from typing import Any, NamedTuple
from zipfile import BadZipFile

import numpy as np

from bench.measure import Effort
from exchange import COMMAND, Flag, Kind, TimeInForce
from exchange_protocol.records import Records

DATA = Path(os.environ.get("EXCHANGE_DATA") or Path(__file__).resolve().parents[2] / "shared/data")
MIDDLE = 100_000  # ticks

HEADER = struct.Struct("<8sII")  # the magic, the version and the count of records
MAGIC, VERSION = b"MEBW_001"[::-1], 1  # a little-endian number
RECORD = np.dtype(
    [
        *((name, "u1") for name in ("kind", "side", "ioc", "pad")),
        ("quantity", "<u4"),
        ("sequence", "<u8"),
        ("order_id", "<u8"),
        ("price", "<i8"),
        ("spare", "<i8"),
    ]
)


class Workload(NamedTuple):
    """`preload` builds the book that `commands` then run against, and is not timed."""

    name: str
    commands: Records
    preload: Records = np.zeros(0, COMMAND)


def _read_records(path: Path) -> Records:
    data = path.read_bytes()
    if len(data) < HEADER.size or not data.startswith(MAGIC):
        raise ValueError("it is neither what the benchmark's generator writes nor NumPy columns")
    _, version, count = HEADER.unpack_from(data)
    if version != VERSION:
        raise ValueError(f"its format is version {version}, and only {VERSION} is known")
    if len(data) != (size := HEADER.size + count * RECORD.itemsize):
        raise ValueError(f"its {count:,} messages take {size:,} bytes, but it has {len(data):,}")
    return np.frombuffer(data, RECORD, offset=HEADER.size)


def _to_commands(columns: Any) -> Records:
    for name, most in (("kind", 2), ("side", 1), ("ioc", 1)):
        for row in np.flatnonzero(~np.isin(columns[name], range(most + 1)))[:1]:
            raise ValueError(f"the {name} of message {row:,} is {columns[name][row]}")
    commands = np.zeros(len(columns["kind"]), COMMAND)
    if not len(commands):
        raise ValueError("it has no messages")
    commands["kind"] = np.array([Kind.NEW, Kind.CANCEL, Kind.MODIFY])[columns["kind"]]
    commands["tif"] = np.where(columns["ioc"], TimeInForce.IOC, TimeInForce.GTC)
    commands["client_order_id"], commands["request"] = columns["order_id"], np.arange(len(commands))
    for name in ("side", "price", "quantity"):
        commands[name] = columns[name]
    return commands


def read_workload(path: Path) -> Workload:
    """A workload of the Flash One matching-engine benchmark: its own file, or NumPy columns."""
    try:
        with path.open("rb") as file:
            is_zip = file.read(4) == b"PK\3\4"
        columns = np.load(path) if is_zip else contextlib.nullcontext(_read_records(path))
        with columns as opened:
            return Workload(path.stem, _to_commands(opened))
    except (OSError, ValueError, KeyError, BadZipFile) as error:
        raise SystemExit(f"{path} is not a workload: {error}. See docs/testing.md") from None


def published() -> list[Workload]:
    """Where one is there in both forms, the benchmark's own."""
    found = {path.stem: path for end in ("npz", "bin") for path in DATA.glob(f"workloads/*.{end}")}
    return [read_workload(found[name]) for name in sorted(found)]


def headline(effort: Effort) -> list[Workload]:
    """The published workloads, cut to scale, or else a generated flow that says it is one."""
    found = [
        each._replace(commands=each.commands[: effort.size(len(each.commands))])
        for each in published()
    ]
    return found or [mix("generated flow", effort.size(2_000_000), cancel=0.45)]


def resting(count: int, levels: int = 10_000, seed: int = 0) -> Records:
    """Orders that do not cross, with ids from 1, spread evenly over both sides' levels."""
    random, commands = np.random.default_rng(seed), np.zeros(count, COMMAND)
    side = np.arange(1, count + 1) % 2
    commands["kind"], commands["side"] = Kind.NEW, side
    commands["client_order_id"] = np.arange(1, count + 1)
    commands["price"] = MIDDLE + (2 * side - 1) * random.integers(1, levels // 2 + 1, count)
    commands["quantity"] = random.integers(1, 101, count)
    return commands


def mix(name: str, size: int, cancel: float = 0, modify: float = 0, market: float = 0) -> Workload:
    """Limit orders normally spread around a price, a sixth of them past it, among other messages.

    A cancel or modify names one of the thousand latest orders, which may have filled by then.
    """
    random, commands = np.random.default_rng(1), np.zeros(size, COMMAND)
    what = random.choice(4, size, p=[1 - cancel - modify - market, cancel, modify, market])
    is_new, is_market = what % 3 == 0, what == 3
    ids = np.cumsum(is_new) - np.where(is_new, 0, random.integers(0, 1000, size))
    ids = np.maximum(ids, 1)
    side = random.integers(0, 2, size + 1)[ids]
    away = random.normal(20, 20, size).round().astype(np.int64)
    commands["kind"] = np.array([Kind.NEW, Kind.CANCEL, Kind.MODIFY, Kind.NEW])[what]
    commands["client_order_id"], commands["side"] = ids, side
    commands["price"] = np.where(is_market, 0, MIDDLE + (2 * side - 1) * away)
    commands["flags"] = np.where(is_market, Flag.MARKET, 0)
    commands["quantity"] = random.integers(1, 101, size)
    return Workload(name, commands)


def churn(name: str, size: int, orders: int) -> Workload:
    """A book that keeps its size: a random order is canceled, and another takes its id."""
    commands = np.repeat(resting(size // 2, seed=2), 2)
    chosen = np.random.default_rng(3).integers(0, orders // 2, size // 2).repeat(2)
    commands["client_order_id"] = 2 * chosen + 2 - commands["side"]
    commands["kind"][::2] = Kind.CANCEL
    return Workload(name, commands, resting(orders))


def generated(size: int) -> list[Workload]:
    return [
        mix("pure limit", size),
        mix("5% cancel, 10% market", size, cancel=0.05, market=0.10),
        mix("30% cancel", size, cancel=0.30),
        mix("80% modify", size, modify=0.80),
        churn(f"{size // 2:,} orders over 10,000 levels", size, size // 2),
    ]
