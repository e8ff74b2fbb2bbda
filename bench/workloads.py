"""Order flow for the benchmarks: published workloads where they are at hand, and generated ones."""

import os
from pathlib import Path
from typing import NamedTuple

import numpy as np

from exchange import COMMAND, Flag, Kind, TimeInForce
from exchange_protocol.records import Records

DATA = Path(os.environ.get("EXCHANGE_DATA") or Path(__file__).resolve().parents[2] / "shared/data")
MIDDLE = 100_000  # ticks


class Workload(NamedTuple):
    """`preload` builds the book that `commands` then run against, and is not timed."""

    name: str
    commands: Records
    preload: Records = np.zeros(0, COMMAND)


def read_workload(path: Path) -> Workload:
    """A workload of the Flash One matching-engine benchmark, as NumPy columns."""
    with np.load(path) as columns:
        commands = np.zeros(len(columns["kind"]), COMMAND)
        commands["kind"] = np.array([Kind.NEW, Kind.CANCEL, Kind.MODIFY])[columns["kind"]]
        commands["tif"] = np.where(columns["ioc"], TimeInForce.IOC, TimeInForce.GTC)
        commands["client_order_id"] = columns["order_id"]
        for name in ("side", "price", "quantity"):
            commands[name] = columns[name]
    commands["request"] = np.arange(len(commands))
    return Workload(path.stem, commands)


def published() -> list[Workload]:
    return [read_workload(path) for path in sorted(DATA.glob("workloads/*.npz"))]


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
