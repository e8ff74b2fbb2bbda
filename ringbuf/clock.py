"""The venue's clock: one shared record that any process reads, and one process sets.

All zeros is the real clock. A setting is written beside the one in force, which `version` then
points to, so a writer that dies cannot leave a reader waiting.
"""

import time
from typing import Annotated

import numpy as np

from ringbuf.jit import Array, compiled, i64
from ringbuf.native import clock_ns, full_fence, load_acquire, store_release

REALTIME = time.CLOCK_REALTIME
LAST_NS = 7_258_118_400 * 10**9  # the year 2200, where the clock stops

CLOCK = np.dtype(
    [
        ("version", "i8"),
        ("began_ns", "i8"),  # when the venue's own history starts
        ("latest", "i8", 2),  # by era: the latest time that anyone has read
        # By version:
        ("era", "i8", 2),  # counts the times that the clock was put back
        ("since_ns", "i8", 2),  # the real time of the setting
        ("ahead_ns", "i8", 2),  # of the real time, at that moment
        ("gain", "f8", 2),  # the speed, less one
        ("until_ns", "i8", 2),  # where it waits for the next setting, unless zero
    ],
    align=True,
)


@compiled
def venue_time(clock: Annotated[Array, CLOCK]) -> int:
    """Never less than it has been, even if the real clock is set back."""
    state = clock[0]
    while True:
        version = load_acquire(state, "version")
        at, real_ns = version & 1, clock_ns(REALTIME)
        steady_ns, era = real_ns + state.ahead_ns[at], state.era[at] & 1
        gained = min((real_ns - state.since_ns[at]) * state.gain[at], float(LAST_NS - steady_ns))
        time_ns = min(steady_ns + i64(gained), state.until_ns[at] or LAST_NS)
        full_fence()
        if load_acquire(state, "version") == version:
            time_ns = max(time_ns, state.latest[era])
            state.latest[era] = time_ns
            return i64(time_ns)


@compiled
def set_clock(
    clock: Annotated[Array, CLOCK],
    time_ns: int,
    real_ns: int,
    speed: float,
    until_ns: int,
    goes_back: bool,
) -> None:
    """Make it `time_ns` as of the real time `real_ns`, and run on to `until_ns`."""
    state = clock[0]
    at, era = (state.version + 1) & 1, state.era[state.version & 1] + goes_back
    if goes_back:
        state.latest[era & 1] = 0
    state.era[at], state.since_ns[at], state.ahead_ns[at] = era, real_ns, time_ns - real_ns
    state.gain[at], state.until_ns[at] = speed - 1, until_ns
    store_release(state, "version", state.version + 1)
