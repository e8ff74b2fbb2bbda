"""Hypothesis drives the matcher and the model with the same commands."""

import os
import random
from collections import Counter

import pytest
from hypothesis import HealthCheck, Phase, given, settings
from hypothesis import strategies as st

from exchange_protocol.codes import Reason
from tests.matcher.flows import DICE, next_frames, worlds
from tests.matcher.pair import Pair, World
from tests.model_types import Listing, Terms

SHRINKS = "EXCHANGE_TEST_NO_SHRINKING" not in os.environ  # mutants.py needs no small example
MEETINGS = [
    "FOK with self-trade prevention",
    "FOK with an iceberg",
    "modify of a partly filled order",
    "modify of an iceberg",
    "modify of a waiting stop",
    "a stop set off by auction",
    "a stop set off by modify",
    "a stop set off by stop",
    "stops due on both sides",
    "an exact fill",
    "an emptied best level",
    "FOK with a reduce-only order",
    "FOK with a linked order",
    "an entry that ends in mid-sweep",
    "an exit that waits for a cascade",
    "a stop set off by exit",
    "a stop that cancels its pair",
    "a linked iceberg",
    "self-trade prevention on a leg",
    "modify of a leg",
    "a trailing stop that moves",
    "a reduce-only order cut",
    "a market order in an uncross",
]
RARE_MEETINGS = [
    "an iceberg past the limit of refills",
    "mass cancel of a leg",
    "an entry that expires in part",
    "a reduce-only order in an uncross",
    "legs that do not fit",
    "a linked order checked for cash",
    *(f"exits that start in phase {name}" for name in ("OPEN", "CLOSE")),
]
# Those between are the gateway's, and test_large.py reaches VOLUME_LIMIT.
REASONS = {
    each
    for each in Reason
    if each < Reason.VOLUME_LIMIT or Reason.VENUE_DOWN < each < Reason.BAD_FRAME
}


def play(world, steps, restarts_always=False):
    """The last byte of a step says whether the batch ends there, and what is checked then."""
    pair = Pair(world)
    for number, step in enumerate(steps):
        for frame in next_frames(step, world, pair.model, number):
            pair.send(frame)
            if restarts_always:
                pair.restart()
        if step[-1] >= 253:
            pair.restart()
        if step[-1] >= 250:
            pair.compare_everything()
        elif step[-1] >= 200:
            pair.compare_output()
    pair.compare_everything()
    return pair


def test_the_matcher_agrees_with_the_model_wherever_features_meet():
    meetings, reasons = Counter(), Counter()
    runs = st.lists(st.binary(min_size=DICE + 1, max_size=DICE + 1), max_size=30)

    @settings(
        max_examples=250,
        derandomize=True,
        database=None,
        deadline=None,
        report_multiple_bugs=False,
        phases=[Phase.generate] + [Phase.shrink] * SHRINKS,
        suppress_health_check=list(HealthCheck),
    )
    @given(worlds(), st.lists(runs, min_size=8, max_size=8), st.randoms(use_true_random=True))
    def agrees(world, runs, dice):
        # Hypothesis favours repeats and zeros, so evenly random commands follow its own.
        steps = [step for run in runs for step in run]
        pair = play(world, steps + [dice.randbytes(DICE + 1) for _ in range(20 * len(runs[0]))])
        meetings.update(pair.model.seen)
        reasons.update(pair.observer.reasons)

    agrees()
    assert [name for name in MEETINGS + RARE_MEETINGS if not meetings[name]] == []
    assert REASONS - set(reasons) == set()


@pytest.mark.parametrize("seed", range(4))
def test_they_agree_over_a_long_day_in_a_crowded_book(seed):
    world = World(listings=(Listing(reference_price=100 * (seed % 2)),))
    dice = random.Random(seed)
    pair = play(world, [dice.randbytes(DICE + 1) for _ in range(5000)])
    assert [name for name in MEETINGS if not pair.model.seen[name]] == []


@pytest.mark.parametrize("seed", range(2))
def test_they_agree_with_a_snapshot_after_every_frame(seed):
    world = World(
        listings=(Listing(reference_price=100),),
        terms=(Terms(cash=6000 * seed or None),) * 3,
        capacity=60,
    )
    dice = random.Random(seed)
    pair = play(world, [dice.randbytes(DICE + 1) for _ in range(500)], restarts_always=True)
    assert pair.model.seen["a stop that cancels its pair"]
