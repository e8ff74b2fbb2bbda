"""One order at a time from Python, beside two order books that are compiled extensions."""

import importlib.util
from collections.abc import Callable
from typing import Any

import numpy as np

from bench import workloads
from bench.measure import Effort, alternate, ratio, run_alone, seconds, spread, table
from exchange import OrderBook

Orders = list[tuple[str, int, int]]  # side, quantity, ticks


def limit_orders(effort: Effort) -> Orders:
    commands = workloads.mix("", effort.size(200_000)).commands
    rows: Any = commands[["side", "quantity", "price"]].tolist()
    return [(("buy", "sell")[side], quantity, ticks) for side, quantity, ticks in rows]


def ours(orders: Orders) -> Callable[[], object]:
    submit = OrderBook().submit
    priced = [(side, quantity, f"{ticks / 100:.2f}") for side, quantity, ticks in orders]
    return lambda: [submit(side, quantity, price) and None for side, quantity, price in priced]


def nanobook(orders: Orders) -> Callable[[], object]:
    from nanobook import Exchange

    submit = Exchange().submit_limit
    return lambda: [submit(side, ticks, quantity) and None for side, quantity, ticks in orders]


def _liquibook(orders: Orders) -> Callable[[], object]:
    import liquibook

    book, order = liquibook.DepthOrderBook(), liquibook.SimpleOrder
    # Its book does not own its orders, so the caller must keep them.
    return lambda: [
        (made := order(side == "buy", ticks, quantity), book.add(made))
        for side, quantity, ticks in orders
    ]


def _matching_alone(orders: Orders) -> Callable[[], object]:
    """The call into the matcher, with no Python on either side of it."""
    run, commands = OrderBook()._engine.run, workloads.mix("", len(orders)).commands
    singles = np.split(commands, len(commands))
    return lambda: [run(single) for single in singles]


def report(effort: Effort) -> None:
    """`OrderBook.submit` beside nanobook and liquibook."""
    orders = limit_orders(effort)
    others = {"nanobook": nanobook, "liquibook": _liquibook}
    others = {name: each for name, each in others.items() if importlib.util.find_spec(name)}
    contenders = {
        "`OrderBook.submit`": ours,
        **others,
        "only the call into our matcher": _matching_alone,
    }

    def timed(prepare: Callable[[Orders], Callable[[], object]]) -> Callable[[], float]:
        return lambda: len(orders) / seconds(prepare(orders)) / 1e6

    rates = alternate({name: timed(each) for name, each in contenders.items()}, effort.rounds)
    table(
        "One limit order at a time from Python",
        ["Book", "Million a second", "`submit` as a share of it"],
        (
            [name, spread(each), ratio(rates["`OrderBook.submit`"], each)]
            for name, each in rates.items()
        ),
    )


if __name__ == "__main__":
    run_alone(report)
