"""Writing to a ring from Python, waiting for room when it is full."""

from ringbuf.idle import SCRATCH, wait_for_room
from ringbuf.jit import Array, machine_code
from ringbuf.ring import Bell, Rings, write

WAIT_MS = 1000


class Producer:
    """The writing end of row 0 of `rings`. It takes contiguous arrays of 64-byte records."""

    def __init__(self, rings: Rings, bell: Bell, pace: Array, wait_ms: int = WAIT_MS) -> None:
        self.capacity: int = rings.slots.shape[1]
        self._rings = rings
        self._patience = bell.listen, pace, wait_ms, SCRATCH
        self._wait_for_room = machine_code(wait_for_room)
        self._write = machine_code(write)

    @property
    def head(self) -> int:
        return int(self._rings.controls["head"][0])

    def write(self, records: Array) -> None:
        written = self._write(self._rings, 0, records)
        while written < len(records):
            self._wait_for(min(len(records) - written, self.capacity // 2))
            written += self._write(self._rings, 0, records[written:])

    def write_whole(self, records: Array) -> None:
        """Publish in one step, so that the consumer sees all of `records` or none."""
        self._wait_for(len(records))
        self._write(self._rings, 0, records)

    def wait_until_consumed(self) -> None:
        self._wait_for(self.capacity)

    def _wait_for(self, slots: int) -> None:
        while not self._wait_for_room(self._rings, 0, slots, *self._patience):
            pass
