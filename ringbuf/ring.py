"""Single-producer, single-consumer rings in shared memory.

`head` counts the records ever published and `tail` those consumed. Each has one writer, so there
is no lock, and a process that dies at any instruction leaves a ring that its successor can use.

Every process has a bell: a pipe that it sleeps on. Before sleeping it raises a flag, fences and
looks again (see idle.py). Its peer moves a counter, fences and reads the flag. The two fences
guarantee that one of them sees the other's write, so no wake-up is lost.
"""

import os
from typing import Annotated, NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from ringbuf.jit import Array, Record, compiled, i64, inline, u64
from ringbuf.memory import shared_array
from ringbuf.native import copy_records, full_fence, libc_write, load_acquire, store_release
from ringbuf.signatures import ANY_RECORD

READ_AHEAD = 24  # slots to prefetch, as each was last touched by another core

# Fields with different writers sit 128 bytes apart, as cache lines are fetched in pairs.
CONTROL = np.dtype(
    {
        "names": [
            "head",
            "tail",
            "consumer_asleep",
            "producer_asleep",
            "consumer_bell",
            "producer_bell",
        ],
        "formats": ["i8"] * 6,
        "offsets": [0, 128, 256, 384, 264, 392],
        "itemsize": 512,
    },
    align=True,
)


class Bell(NamedTuple):
    """The two ends of a pipe. Forked processes know them by the same numbers."""

    listen: int
    ring: int


def create_bell() -> Bell:
    bell = Bell(*os.pipe())
    for end in bell:
        os.set_blocking(end, False)
    return bell


class Rings(NamedTuple):
    """Rings of one record type and capacity, named by their row."""

    controls: Annotated[Array, CONTROL]
    slots: Annotated[Array, ANY_RECORD, 2]

    def only(self, ring: int) -> "Rings":
        """One of the rings, as row 0 of a set of its own."""
        return Rings(self.controls[ring : ring + 1], self.slots[ring : ring + 1])


def create_rings(
    record: DTypeLike, capacity: int, producers: list[Bell], consumers: list[Bell]
) -> Rings:
    if capacity < 1 or capacity & (capacity - 1):
        raise ValueError(f"a ring's capacity must be a power of two, not {capacity}")
    count = len(producers)
    rings = Rings(shared_array(CONTROL, count), shared_array(record, count, capacity))
    rings.controls["producer_bell"] = [bell.ring for bell in producers]
    rings.controls["consumer_bell"] = [bell.ring for bell in consumers]
    return rings


@inline
def capacity(rings: Rings) -> int:
    return i64(rings.slots.shape[1])


@inline
def slot_at(rings: Rings, ring: int, position: int) -> Record:
    return rings.slots[u64(ring), u64(position & (capacity(rings) - 1))]


@inline
def copy_wrapping(slots: Array, position: int, records: Array) -> None:
    before_end = copy_records(slots[position & (len(slots) - 1) :], records)
    copy_records(slots, records[before_end:])


@inline
def waiting(control: Record) -> int:
    """How many records are published and not consumed. Pairs with both release stores."""
    return i64(load_acquire(control, "head") - load_acquire(control, "tail"))


@inline
def room(rings: Rings, ring: int) -> int:
    return capacity(rings) - waiting(rings.controls[ring])


@inline
def publish(rings: Rings, ring: int, head: int) -> None:
    """Hand the slots before `head` to the consumer, and wake it if it has asked for so many."""
    control = rings.controls[ring]
    store_release(control, "head", head)
    full_fence()  # pairs with the fence in idle.may_sleep
    if 0 < load_acquire(control, "consumer_asleep") <= head - load_acquire(control, "tail"):
        libc_write(control.consumer_bell, rings.controls.ctypes, 1)


@compiled
def consume(rings: Rings, ring: int, tail: int) -> None:
    """Give the slots before `tail` back to the producer, and wake it if it sleeps."""
    control = rings.controls[ring]
    store_release(control, "tail", tail)
    full_fence()  # pairs with the fence in idle.wait_for_room
    if load_acquire(control, "producer_asleep"):
        libc_write(control.producer_bell, rings.controls.ctypes, 1)


@compiled
def write(rings: Rings, ring: int, records: Annotated[Array, ANY_RECORD]) -> int:
    """Publish as many of `records` as fit, in one step, and return how many that was."""
    head = rings.controls[ring].head
    count = min(len(records), room(rings, ring))
    if count:
        copy_wrapping(rings.slots[ring], head, records[:count])
        publish(rings, ring, head + count)
    return count


@compiled
def peek(rings: Rings, ring: int) -> tuple[int, int, int]:
    """The tail, its slot, and how many waiting records lie in one piece from there."""
    control = rings.controls[ring]
    start = control.tail & (capacity(rings) - 1)
    return control.tail, start, min(waiting(control), capacity(rings) - start)


@compiled
def read(rings: Rings, ring: int, records: Annotated[Array, ANY_RECORD]) -> int:
    """Consume up to `len(records)` records into `records`, and return how many."""
    control = rings.controls[ring]
    count = min(len(records), waiting(control))
    if count:
        slots = rings.slots[ring]
        before_end = copy_records(records[:count], slots[control.tail & (len(slots) - 1) :])
        copy_records(records[before_end:count], slots)
        consume(rings, ring, control.tail + count)
    return count
