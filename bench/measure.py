"""How every figure is taken and shown: contenders take turns, and the median speaks."""

import argparse
import math
import statistics
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import NamedTuple, TypeAlias

Samples: TypeAlias = list[float]


class Effort(NamedTuple):
    """`scale` shrinks every size, so that a test can run the benchmarks in seconds."""

    rounds: int = 7
    scale: float = 1.0
    against: str | None = None

    def size(self, full: int) -> int:
        return max(2, int(full * self.scale))


def alternate(contenders: Mapping[str, Callable[[], float]], rounds: int) -> dict[str, Samples]:
    """Run each in turn, after one round to warm up, so that all meet the same noise."""
    results = [[measure() for measure in contenders.values()] for _ in range(rounds + 1)][1:]
    return dict(zip(contenders, map(list, zip(*results, strict=True)), strict=True))


def seconds(work: Callable[[], object]) -> float:
    began = time.perf_counter()
    work()
    return time.perf_counter() - began


def number(value: float) -> str:
    return f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}"


def spread(samples: Sequence[float]) -> str:
    """The median, then the lowest and highest."""
    return f"{number(statistics.median(samples))} ({number(min(samples))}-{number(max(samples))})"


def ratio(ours: Sequence[float], yardstick: Sequence[float]) -> str:
    """Taken within each round. A tiny run may be too short for the clock of processor time."""
    pairs = zip(ours, yardstick, strict=True)
    return spread([one / other if other else math.nan for one, other in pairs])


def table(title: str, heads: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    print(f"\n### {title}\n\n| {' | '.join(heads)} |\n|{'---|' * len(heads)}", flush=True)
    for row in rows:
        print(f"| {' | '.join(row)} |", flush=True)


def effort_from(parser: argparse.ArgumentParser) -> tuple[Effort, argparse.Namespace]:
    parser.add_argument("--rounds", type=int, default=Effort().rounds)
    parser.add_argument("--scale", type=float, default=1.0, help="of every size")
    parser.add_argument("--against", metavar="COMMIT", help="or a folder: measure its headline too")
    arguments = parser.parse_args()
    return Effort(arguments.rounds, arguments.scale, arguments.against), arguments


def run_alone(report: Callable[[Effort], None]) -> None:
    report(effort_from(argparse.ArgumentParser(description=report.__doc__))[0])
