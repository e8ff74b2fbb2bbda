"""Notices a process that is alive and makes no progress.

Each counts up in shared memory as it works or waits. Silence is measured in the supervisor's own
looks, not by the clock, so a venue that was paused or suspended as a whole has none.
"""

import contextlib
import time
from collections.abc import Sequence

import psutil

from exchange.venue.children import Child
from ringbuf.jit import Array
from ringbuf.memory import shared_array

LOOK_S = 0.5
STUCK_S = 1.0  # of silence, after which /healthz names a process


class Watchdog:
    """`most_silent_s` is 0 to restart no one."""

    def __init__(self, names: Sequence[str], most_silent_s: float) -> None:
        self._names = list(names)
        self._most_silent_s = most_silent_s
        self._beats = shared_array("i8", len(names), 16)  # two cache lines apart
        self._silent_s = shared_array("f8", len(names))
        self._signs: dict[str, object] = {}
        self._looked_at = time.monotonic()

    def heartbeat(self, name: str) -> Array:
        return self._beats[self._names.index(name), :1]

    def stuck(self) -> list[str]:
        """For any process of the venue to ask."""
        return [
            name for name, each in zip(self._names, self._silent_s, strict=True) if each >= STUCK_S
        ]

    def find_hung(self, children: Sequence[Child]) -> list[Child]:
        elapsed = time.monotonic() - self._looked_at
        if elapsed < LOOK_S:
            return []
        self._looked_at += elapsed
        for row, child in enumerate(children):
            sign = self._sign_of_life(child)
            is_silent = sign == self._signs.get(child.name) and elapsed < 4 * LOOK_S
            self._silent_s[row] = self._silent_s[row] + LOOK_S if is_silent else 0
            self._signs[child.name] = sign
        limit = self._most_silent_s
        return [
            child for child, each in zip(children, self._silent_s, strict=True) if 0 < limit <= each
        ]

    def _sign_of_life(self, child: Child) -> object:
        """One that is still starting may be loading a large book, so its processor time counts."""
        busy = None
        if not child.is_ready:
            with contextlib.suppress(psutil.Error):
                busy = psutil.Process(child.pid).cpu_times()[:2]
        return child.pid, int(self.heartbeat(child.name)[0]), busy
