"""The one writer of the venue's clock."""

import time

from exchange_protocol.hours import SECOND_NS
from exchange_protocol.records import Records
from exchange_protocol.settings import Settings
from ringbuf.clock import LAST_NS, set_clock, venue_time
from ringbuf.jit import machine_code

MOST_DEBT_NS = SECOND_NS // 10  # of real time: a clock that was held up longer does not catch up


class Pace:
    """`start_ns` is where a reset puts the clock, or None for the real time.

    `stopped_ns` is where the last run left it, if there was one.
    """

    def __init__(
        self, settings: Settings, clock: Records, start_ns: int | None, stopped_ns: int
    ) -> None:
        self.speed = settings.speed
        self.stopped_ns = stopped_ns
        self._clock = clock
        self._start_ns = start_ns
        self._keeps_real_time = settings.keeps_real_time
        self._read, self._write = machine_code(venue_time), machine_code(set_clock)
        at = clock["version"][0] & 1
        self._real_ns = int(clock["since_ns"][0, at])
        self._time_ns = self._real_ns + int(clock["ahead_ns"][0, at])
        self._until_ns = int(clock["until_ns"][0, at])

    @property
    def now_ns(self) -> int:
        return self._read(self._clock)

    @property
    def is_real(self) -> bool:
        return self._keeps_real_time and self._time_ns == self._real_ns

    def run_to(self, until_ns: int) -> None:
        """Let the clock run on, and then wait."""
        real_ns = time.time_ns()
        debt_ns = self._time_ns + (real_ns - self._real_ns) * self.speed - self._until_ns
        if self._until_ns and debt_ns > MOST_DEBT_NS * self.speed and not self._keeps_real_time:
            self._time_ns, self._real_ns = self._until_ns, real_ns
        self._set(until_ns)

    def resume(self, from_ns: int, until_ns: int) -> None:
        """The same, but the time that it has waited at `from_ns` is not made up."""
        if not self._keeps_real_time:
            self.jump(from_ns)
        self.run_to(until_ns)

    def jump(self, time_ns: int) -> None:
        """Go forward to a time, and wait there."""
        self._time_ns, self._real_ns = time_ns, time.time_ns()
        self._set(time_ns)

    def begin(self, stopped_ns: int = 0, goes_back: bool = False) -> None:
        """Wait at the start, or at the time when the last run stopped if that is later."""
        self._real_ns = time.time_ns()
        start_ns = self._real_ns if self._start_ns is None else self._start_ns
        self._time_ns = max(start_ns, stopped_ns)
        if goes_back or not self._clock["began_ns"][0]:
            self._clock["began_ns"] = self._time_ns
        self._set(0 if self._keeps_real_time else self._time_ns, goes_back)

    def _set(self, until_ns: int, goes_back: bool = False) -> None:
        self._until_ns = min(until_ns, LAST_NS)
        anchor = self._time_ns, self._real_ns, float(self.speed)
        self._write(self._clock, *anchor, self._until_ns, goes_back)
