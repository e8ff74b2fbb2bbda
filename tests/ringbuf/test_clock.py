import time

import numpy as np

from ringbuf.clock import CLOCK, LAST_NS, set_clock, venue_time

SECOND = 10**9


def clock_at(time_ns, speed, until_ns=0, age_ns=0):
    clock = np.zeros(1, CLOCK)
    set_clock(clock, time_ns, time.time_ns() - age_ns, float(speed), until_ns, False)
    return clock


def test_zeros_are_the_real_clock():
    before, read = time.time_ns(), venue_time(np.zeros(1, CLOCK))
    assert before <= read <= time.time_ns()


def test_it_runs_at_its_speed_up_to_where_it_must_wait():
    assert venue_time(clock_at(5, 0, age_ns=SECOND)) == 5
    before = time.time_ns()
    read = venue_time(clock_at(0, 60, age_ns=SECOND))
    assert 60 * SECOND <= read <= 60 * (SECOND + time.time_ns() - before)
    assert venue_time(clock_at(0, 60, until_ns=7, age_ns=SECOND)) == 7
    assert (
        0 <= LAST_NS - venue_time(clock_at(0, 1e9, age_ns=1000 * SECOND)) < 1024
    )  # a float's step


def test_it_goes_back_only_when_told_to():
    clock = clock_at(100, 0)
    assert venue_time(clock) == 100
    for time_ns, goes_back, read in (50, False, 100), (50, True, 50), (20, True, 20):
        set_clock(clock, time_ns, time.time_ns(), 0.0, 0, goes_back)
        assert venue_time(clock) == read
