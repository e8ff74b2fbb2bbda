"""How the cost of a message grows with symbols, with the pattern of ids and with the book."""

import functools
from collections.abc import Callable, Iterator

import numpy as np

from bench import workloads
from bench.engine import output_for, rate
from bench.measure import Effort, alternate, ratio, run_alone, spread, table
from bench.processes import symbols
from bench.workloads import Workload
from exchange import OrderBook, Venue
from exchange.load.run import Plan, run_load


def _book_cost(workload: Workload) -> Callable[[], float]:
    out = output_for(workload)
    return lambda: 1000 / rate(OrderBook, workload, out)


def _with_ids(workload: Workload, rename: Callable[[np.ndarray], np.ndarray]) -> Workload:
    commands = workload.commands.copy()
    commands["client_order_id"] = rename(commands["client_order_id"])
    return workload._replace(commands=commands)


def _venue_cost(venue: Venue, messages: int) -> float:
    return 1e9 / run_load(venue.address, Plan(messages))[0].messages_per_second


def _compare(contenders: dict[str, Callable[[], float]], effort: Effort) -> Iterator[list[str]]:
    costs = alternate(contenders, effort.rounds)
    first = next(iter(costs.values()))
    return (
        [name, spread(each), "" if each is first else ratio(each, first)]
        for name, each in costs.items()
    )


def _rows(effort: Effort) -> Iterator[list[str]]:
    size = effort.size(2_000_000)
    with Venue(symbols(10)) as few, Venue(symbols(1000)) as many:
        venues = {"Venue, 10 symbols": few, "Venue, 1,000 symbols": many}
        costs = {
            name: functools.partial(_venue_cost, each, 2 * size) for name, each in venues.items()
        }
        yield from _compare(dict(costs), effort)
    flow, scattered = (
        workloads.mix("", size, cancel=0.45),
        np.random.default_rng(5).integers(2**63, size=size + 1),
    )
    patterns = {
        "Book, sequential ids": flow,
        "Book, random ids": _with_ids(flow, scattered.take),
        "Book, multiples of 2^32": _with_ids(flow, lambda ids: ids << np.uint64(32)),
    }
    yield from _compare({name: _book_cost(each) for name, each in patterns.items()}, effort)
    sizes = effort.size(100_000), effort.size(1_000_000)
    yield from _compare(
        {f"Book, {n:,} resting": _book_cost(workloads.churn("", size, n)) for n in sizes}, effort
    )


def report(effort: Effort) -> None:
    """Cost per message as things grow."""
    table("Growth", ["Case", "Nanoseconds a message", "Against the first"], _rows(effort))


if __name__ == "__main__":
    run_alone(report)
