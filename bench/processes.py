"""Other processes for a benchmark, and what they use."""

import contextlib
import multiprocessing
from collections.abc import Callable, Iterator
from typing import Any

import psutil

import exchange
from exchange import Venue

FORK = multiprocessing.get_context("fork")


def symbols(count: int) -> list[str]:
    return [f"S{number}" for number in range(count)]


@contextlib.contextmanager
def elsewhere(work: Callable[..., object], *arguments: Any) -> Iterator[psutil.Process]:
    """Run a function in another process, which is ended on the way out."""
    process = FORK.Process(target=work, args=arguments, daemon=True)
    process.start()
    try:
        yield psutil.Process(process.pid)
    finally:
        process.kill()
        process.join()


@contextlib.contextmanager
def pinned(which: int) -> Iterator[None]:
    """Keep this process on one of its cores, where the system allows that."""
    me: Any = psutil.Process()
    allowed = me.cpu_affinity() if hasattr(me, "cpu_affinity") else []
    if allowed:
        me.cpu_affinity([allowed[which % len(allowed)]])
    try:
        yield
    finally:
        if allowed:
            me.cpu_affinity(allowed)


def family(venue: Venue) -> list[psutil.Process]:
    supervisor = psutil.Process(venue.pid)
    return [supervisor, *supervisor.children()]


def cpu_seconds(process: psutil.Process) -> float:
    return sum(process.cpu_times()[:2])


def memory_mb(venue: Venue) -> float:
    """Proportional set size, which counts a shared page once. Only Linux has it."""
    infos = [each.memory_full_info() for each in family(venue)]
    return sum(float(getattr(each, "pss", each.rss)) for each in infos) / 2**20


def _subscribe(address: str, kind: str, ready: Any) -> None:
    with getattr(exchange, kind)(address) as feed:
        ready.set()
        if kind == "Feed":
            gaps = (event for event in feed if event.type == "gap")
        else:
            gaps = (events for events in feed if events["kind"][0] == exchange.EventKind.GAP)
        for _ in gaps:
            raise SystemExit("the subscriber fell behind")


@contextlib.contextmanager
def subscriber(address: str, kind: str = "Feed") -> Iterator[psutil.Process]:
    """A `Feed` or a `BatchFeed` in another process that reads every trade and depth update."""
    with elsewhere(_subscribe, address, kind, ready := FORK.Event()) as process:
        ready.wait()
        yield process
        if process.status() == psutil.STATUS_ZOMBIE:
            raise SystemExit("the subscriber ended early")
