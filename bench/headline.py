"""The figures that matter most, each as a ratio to its yardstick and to an earlier commit."""

import contextlib
import importlib.util
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import NamedTuple

from bench import single, trips, workloads
from bench.measure import Effort, Samples, alternate, ratio, run_alone, seconds, spread, table
from bench.probe import Probe, probe
from bench.yardsticks import Floor, chain
from exchange import OrderBook

PAUSES = {"no pause": (0, 10_000), "1 ms apart": (0.001, 500), "10 ms apart": (0.01, 100)}
WAYS = {"raw": "in raw frames", "client": "through `Client.submit`"}
SUBSCRIBERS = {"no subscriber": None, "a `BatchFeed`": "BatchFeed", "a `Feed`": "Feed"}
CHECKS = {"limits": {"max_position": 2**60}, "cash": {"cash": 10**12}}


class Row(NamedTuple):
    """The last two have samples for each probe, or none where it lacks the feature."""

    what: str
    yardstick: str
    measured: Sequence[Samples]
    beside: Sequence[Samples]


def _in_turn(effort: Effort, *groups: Sequence[Callable[[], float] | None]) -> list[list[Samples]]:
    """Samples in the shape of the groups, all of whose members take turns."""
    named = {
        f"{g}.{n}": each for g, group in enumerate(groups) for n, each in enumerate(group) if each
    }
    found = alternate(named, effort.rounds)
    return [[found.get(f"{g}.{n}", []) for n in range(len(each))] for g, each in enumerate(groups)]


def _round_trips(probes: Sequence[Probe], effort: Effort) -> Iterator[Row]:
    for each in probes:
        each.ask("start_venue", 2)
    with chain() as address, trips.connect(address) as connection:

        def chain_us(count: int, pause_s: float) -> float:
            return trips.frame_trips(connection, count, pause_s)[0]

        for spacing, (pause_s, full) in PAUSES.items():
            size = effort.size(full), pause_s
            ways = ([partial(each.ask, "trip_us", way, *size) for each in probes] for way in WAYS)
            limit, *by_way = _in_turn(effort, [partial(chain_us, *size)], *ways)
            for way, measured in zip(WAYS.values(), by_way, strict=True):
                what = f"Round trip {way}, {spacing}, µs"
                yield Row(what, "`chain.cpp`", measured, limit * len(probes))


def _floods(probes: Sequence[Probe], floor: Floor, effort: Effort) -> Iterator[Row]:
    def flood(each: Probe, costs_ns: Samples) -> float:
        rate, cost_ns = each.ask("flood", effort.size(10_000_000))
        costs_ns.append(cost_ns)
        return float(rate)

    for name, kind in SUBSCRIBERS.items():
        costs: list[Samples] = [[] for _ in probes]
        floods = [
            partial(flood, each, into) if each.ask("start_venue", 8, kind) else None
            for each, into in zip(probes, costs, strict=True)
        ]
        limit, rates = _in_turn(effort, [floor.rate], floods)
        yield Row(f"Whole venue with {name}, M/s", "`floor.cpp`", rates, limit * len(probes))
        if not kind:
            floor_ns = [[1000 / rate for rate in limit[0]]] * len(probes)
            what = "Gateway's processor time a message, ns"
            yield Row(what, "`floor.cpp`", [each[1:] for each in costs], floor_ns)
    for each in probes:
        each.ask("close")


def _books(probes: Sequence[Probe], name: str, floor: Floor, effort: Effort) -> Iterator[Row]:
    groups = (
        [
            partial(each.ask, "book_rate", name, settings)
            if each.ask("has_settings", settings)
            else None
            for each in probes
        ]
        for settings in ({}, *CHECKS.values())
    )
    limit, plain, *checked = _in_turn(effort, [floor.rate], *groups)
    yield Row(f"`OrderBook.process`, {name}, M/s", "`floor.cpp`", plain, limit * len(probes))
    for check, measured in zip(CHECKS, checked, strict=True):
        if measured[0]:
            yield Row(f"The same with {check} set, M/s", "without", measured, plain)


def _one_at_a_time(probes: Sequence[Probe], effort: Effort) -> Row:
    orders = single.limit_orders(effort)

    def nanobook() -> float:
        return len(orders) / seconds(single.nanobook(orders)) / 1e6

    other = nanobook if importlib.util.find_spec("nanobook") else None
    limit, rates = _in_turn(effort, [other], [partial(each.ask, "submit_rate") for each in probes])
    name = "nanobook" if other else "nanobook is not installed"
    return Row("`OrderBook.submit`, M/s", name, rates, limit * len(probes))


def _checked_floor(workload: workloads.Workload) -> Floor:
    floor = Floor(workload.commands)
    floor.rate()
    if floor.reports != len(OrderBook().process(workload.commands)):
        raise SystemExit(f"floor.cpp and the matcher differ in their reports on {workload.name}")
    return floor


def _rows(probes: Sequence[Probe], effort: Effort) -> Iterator[Row]:
    floors = {each.name: _checked_floor(each) for each in workloads.headline(effort)}
    yield from _round_trips(probes, effort)
    yield from _floods(probes, floors.get("normal") or next(iter(floors.values())), effort)
    for name, floor in floors.items():
        yield from _books(probes, name, floor, effort)
    yield _one_at_a_time(probes, effort)


def _cells(row: Row) -> list[str]:
    def compare(ours: Samples, other: Samples) -> str:
        return ratio(ours, other) if ours and other else "-"

    (now, *earlier), (limit, *limits) = row.measured, row.beside
    cells = [row.what, spread(now), f"{row.yardstick} {spread(limit) if limit else ''}".strip()]
    cells.append(compare(now, limit))
    for then, limit in zip(earlier, limits, strict=True):
        cells += compare(then, limit), compare(now, then)
    return cells


def report(effort: Effort) -> None:
    """The headline figures as ratios."""
    heads, versions = ["What", "Measured", "Yardstick", "Ratio"], list[str | None]([None])
    if effort.against:
        heads += f"Ratio at {effort.against}", f"Measured, against {effort.against}"
        versions.append(effort.against)
    with contextlib.ExitStack() as stack:
        probes = [stack.enter_context(probe(each, effort.scale)) for each in versions]
        table(
            "Headline (M/s is million messages a second)", heads, map(_cells, _rows(probes, effort))
        )


if __name__ == "__main__":
    run_alone(report)
