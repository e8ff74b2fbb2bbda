"""Writing to a ring from Python, waiting for room when it is full."""

import contextlib
import os
import time

import numpy as np

from ringbuf.idle import SCRATCH, wait_for_room
from ringbuf.jit import Array, machine_code
from ringbuf.ring import Bell, Rings, write

WAIT_MS = 250


class Producer:
    """The writing end of row 0 of `rings`. It takes contiguous arrays of 64-byte records."""

    def __init__(
        self,
        rings: Rings,
        bell: Bell,
        pace: Array,
        wait_ms: int = WAIT_MS,
        heartbeat: Array | None = None,
    ) -> None:
        self.capacity: int = rings.slots.shape[1]
        self._rings = rings
        self._heartbeat = (np.zeros(1, np.int64) if heartbeat is None else heartbeat).data
        self._patience = bell.listen, pace, wait_ms, SCRATCH
        self._wait_for_room = machine_code(wait_for_room)
        self._write = machine_code(write)

    @property
    def head(self) -> int:
        return int(self._rings.controls["head"][0])

    @property
    def room(self) -> int:
        return self.capacity - self.head + int(self._rings.controls["tail"][0])

    def has_delivered(self, position: int) -> bool:
        return bool(self._rings.controls["tail"][0] >= position)

    def write(self, records: Array) -> None:
        self._heartbeat[0] += 1  # a long sweep may never find the ring full
        written = self._write(self._rings, 0, records)
        while written < len(records):
            self._wait_for(min(len(records) - written, self.capacity // 2))
            written += self._write(self._rings, 0, records[written:])

    def write_whole(self, records: Array) -> None:
        """Publish in one step, so that the consumer sees all of `records` or none."""
        self._wait_for(len(records))
        self._write(self._rings, 0, records)

    def wait_until_consumed(self, seconds: float) -> None:
        deadline = time.monotonic() + seconds
        with contextlib.suppress(BlockingIOError):  # it may have asked to sleep through a few
            os.write(self._rings.controls["consumer_bell"][0], b"\0")
        while self.room < self.capacity and time.monotonic() < deadline:
            self._wait_for_room(self._rings, 0, self.capacity, *self._patience)

    def _wait_for(self, slots: int) -> None:
        self._heartbeat[0] += 1
        while not self._wait_for_room(self._rings, 0, slots, *self._patience):
            self._heartbeat[0] += 1  # it is the consumer that is stuck, if anyone
