"""Finds the highest rate that a venue holds: doubles it until latency breaks, then bisects."""

import math
from collections.abc import Callable

import msgspec

from exchange.load.result import LoadResult, Ramp, Step
from exchange_protocol.errors import ExchangeError

FIRST_RATE = 10_000
HIGHEST_RATE = 1e12
BISECTIONS = 3  # which leave the answer within a tenth
TRIES = 2  # one pause of the machine should not end the climb
KEPT_UP = 0.95  # of the offered rate

Outcome = tuple[LoadResult, ExchangeError | None]


def _judge(result: LoadResult, rate: float, max_p99_us: float) -> Step:
    """A short step can end before a growing queue shows in a generous p99, so both are checked."""
    seconds = result.seconds - result.histogram_us[0][0] / 1e6  # less the quickest round trip
    if result.p99_us <= max_p99_us and result.acknowledged >= KEPT_UP * rate * seconds:
        return Step(rate, "held", result)
    return Step(rate, "generator" if result.generator_limit else "broke", result)


def run_ramp(run_step: Callable[[float, int], Outcome], rate: float, max_p99_us: float) -> Outcome:
    """The result is that of the highest step that held, or else of the last, with `ramp` set.

    `run_step` is given a rate, and how many runs came before.
    """
    steps: list[Step] = []
    best: Step | None = None
    broke, bisections, failure = math.inf, 0, None
    while bisections <= BISECTIONS and rate <= HIGHEST_RATE:
        for _ in range(TRIES):
            try:
                result, failure = run_step(rate, len(steps))
            except ExchangeError as error:
                if not steps:
                    raise
                failure = error
                break
            steps.append(
                Step(rate, "cut short", result) if failure else _judge(result, rate, max_p99_us)
            )
            if failure or steps[-1].outcome == "held":
                break
        if failure:
            break
        best, broke = (steps[-1], broke) if steps[-1].outcome == "held" else (best, rate)
        if best is None:
            break
        bisections += broke < math.inf
        rate = 2 * rate if broke == math.inf else float(f"{math.sqrt(best.rate * broke):.3g}")
    # If the generator broke first, the venue's own limit is still unknown.
    limiting = next((each for each in reversed(steps) if each.rate == broke), best or steps[-1])
    result = msgspec.structs.replace(
        (best or steps[-1]).result,
        ramp=Ramp(max_p99_us, best.rate if best else None, steps),
        generator_limit=limiting.result.generator_limit,
    )
    return result, failure
