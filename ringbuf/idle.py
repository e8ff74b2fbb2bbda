"""Waiting for a ring: poll and yield for a while, then sleep on a bell.

Polling answers in microseconds, sleeping costs nothing, and yielding in between lets a venue run
on fewer cores than it has processes. But a yield to a process that never yields back costs a whole
time slice, whereas a sleeper is woken ahead of it: so after a slow yield, polling pauses.
Every wait returns early on a signal, so that Python can handle it; callers loop.
"""

import time
from typing import Annotated

import numpy as np

from ringbuf.jit import Array, Record, compiled, inline
from ringbuf.native import (
    clock_ns,
    full_fence,
    libc_read,
    poll_readable,
    sched_yield,
    store_release,
)
from ringbuf.ring import CONTROL, Rings, room, waiting

MONOTONIC = time.CLOCK_MONOTONIC
NOTHING = -1  # in place of a descriptor
SCRATCH = np.zeros(256, np.uint8)  # what a bell is emptied into


SLICE_NS = 200_000
SLOW_YIELD_NS = 500_000
BACK_OFF = 50  # times as long as the slow yield took
MOST_BACK_OFF_NS = 200_000_000

PACE = np.dtype([("spin_ns", "i8"), ("resume_ns", "i8")], align=True)


def create_pace(spin_ns: int) -> Array:
    """How long one process polls before it sleeps."""
    return np.array([(spin_ns, 0)], PACE)


def in_slices(spin_ns: int) -> tuple[Array, int]:
    """A short pace, and how many empty turns of it make up `spin_ns`.

    A long poll in one piece would hold up timed work, and start again after every time-out.
    """
    return create_pace(min(spin_ns, SLICE_NS)), max(1, spin_ns // SLICE_NS)


@inline
def yield_until(pace: Record, began_ns: int) -> bool:
    """Yield once, unless it is time to sleep instead."""
    now_ns = clock_ns(MONOTONIC)
    if now_ns >= began_ns + pace.spin_ns or now_ns < pace.resume_ns:
        return False
    sched_yield()
    took_ns = clock_ns(MONOTONIC) - now_ns
    if took_ns > SLOW_YIELD_NS:
        pace.resume_ns = now_ns + min(took_ns * BACK_OFF, MOST_BACK_OFF_NS)
    return True


@inline
def any_waiting(controls: Array) -> bool:
    total = 0
    for ring in range(len(controls)):
        total += waiting(controls[ring])
    return total > 0


@inline
def set_asleep(controls: Array, until: int) -> None:
    """Ask to be woken once so many records wait, or with 0 not at all."""
    for ring in range(len(controls)):
        store_release(controls[ring], "consumer_asleep", until)


@compiled
def spin(
    first: Annotated[Array, CONTROL],
    second: Annotated[Array, CONTROL],
    descriptor: int,
    pace: Annotated[Array, PACE],
) -> int:
    """Poll the controls of two sets of rings, and a descriptor, for a while.

    Bit 0 of the result says that a ring has records, and bit 1 that the descriptor is readable.
    """
    began_ns = clock_ns(MONOTONIC)
    while True:
        found = 1 if any_waiting(first) or any_waiting(second) else 0
        if descriptor != NOTHING and poll_readable(descriptor, 0):
            found |= 2
        if found or not yield_until(pace[0], began_ns):
            return found


@compiled
def may_sleep(
    first: Annotated[Array, CONTROL], second: Annotated[Array, CONTROL], until: int
) -> bool:
    """Ask for the bell once so many records wait, or with 0 no longer. False if some do already."""
    set_asleep(first, until)
    set_asleep(second, until)
    full_fence()  # pairs with the fence in ring.publish
    return not (any_waiting(first) or any_waiting(second))


@compiled
def sleep(
    first: Annotated[Array, CONTROL],
    second: Annotated[Array, CONTROL],
    descriptor: int,
    bell: int,
    timeout_ms: int,
    scratch: Annotated[Array, "u1"],
    until: int,
) -> None:
    """Sleep until a ring has records. `descriptor` is the bell, or a selector that watches it."""
    if may_sleep(first, second, until):
        poll_readable(descriptor, timeout_ms)
    set_asleep(first, 0)
    set_asleep(second, 0)
    libc_read(bell, scratch.ctypes, len(scratch))


@compiled
def wait_for_room(
    rings: Rings,
    ring: int,
    wanted: int,
    bell: int,
    pace: Annotated[Array, PACE],
    timeout_ms: int,
    scratch: Annotated[Array, "u1"],
) -> bool:
    """Wait, as the producer, for `wanted` free slots. True if they are free."""
    began_ns = clock_ns(MONOTONIC)
    while room(rings, ring) < wanted and yield_until(pace[0], began_ns):
        pass
    if room(rings, ring) < wanted:
        control = rings.controls[ring]
        store_release(control, "producer_asleep", 1)
        full_fence()  # pairs with the fence in ring.consume
        if room(rings, ring) < wanted:
            poll_readable(bell, timeout_ms)
        store_release(control, "producer_asleep", 0)
        libc_read(bell, scratch.ctypes, len(scratch))
    return room(rings, ring) >= wanted
