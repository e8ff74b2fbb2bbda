"""`OrderBook.process` beside the C++ baseline."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from bench import workloads
from bench.measure import Effort, alternate, ratio, run_alone, seconds, spread, table
from bench.workloads import Workload
from bench.yardsticks import Baseline
from exchange import REPORT, OrderBook
from exchange_protocol.records import Records


def output_for(workload: Workload) -> Records:
    """Room for every report, already touched, so that no contender pays for page faults."""
    out = np.empty(4 * len(workload.commands) + 3 * len(workload.preload), REPORT)
    out.view(np.uint8)[:] = 1
    return out


def rate(create: Callable[[], Any], workload: Workload, out: Records | None) -> float:
    """Million messages a second, on a new book."""
    book = create()
    book.process(workload.preload, out)
    return len(workload.commands) / seconds(lambda: book.process(workload.commands, out)) / 1e6


def check_same_reports(workload: Workload, out: Records) -> None:
    commands = np.concatenate([workload.preload, workload.commands])
    ours, theirs = OrderBook().process(commands), Baseline().process(commands, out)
    if not np.array_equal(ours.view(np.uint64), theirs.view(np.uint64)):
        raise SystemExit(f"the baseline writes other reports than the matcher on {workload.name}")


def baseline_rate(effort: Effort) -> Callable[[], float]:
    """The yardstick of the whole venue: on the normal workload, or else on a generated one."""
    found = [each for each in workloads.published() if each.name == "normal" and effort.scale == 1]
    workload = found[0] if found else workloads.mix("", effort.size(2_000_000), cancel=0.45)
    return functools.partial(rate, Baseline, workload, output_for(workload))


def _row(workload: Workload, effort: Effort) -> list[str]:
    out = output_for(workload)
    check_same_reports(workload, out)
    limited = functools.partial(OrderBook, account_defaults={"max_position": 2**60})
    rates = alternate(
        {
            "ours": lambda: rate(OrderBook, workload, out),
            "baseline": lambda: rate(Baseline, workload, out),
            "allocating": lambda: rate(OrderBook, workload, None),
            "limited": lambda: rate(limited, workload, out),
        },
        effort.rounds,
    )
    ours, baseline, *others = rates.values()
    return [
        workload.name,
        spread(ours),
        spread(baseline),
        *(ratio(each, baseline) for each in (ours, *others)),
    ]


def report(effort: Effort) -> None:
    """The matcher beside the C++ baseline."""
    flows = [
        *(workloads.published() if effort.scale == 1 else []),
        *workloads.generated(effort.size(2_000_000)),
    ]
    heads = "Flow", "Matcher", "C++", "Ratio", "Ratio, allocating its output", "Ratio, limits set"
    table("The book, in million messages a second", heads, (_row(each, effort) for each in flows))


if __name__ == "__main__":
    run_alone(report)
