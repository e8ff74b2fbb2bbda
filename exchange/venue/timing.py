"""Where a run's clock starts, and the files that it follows."""

import contextlib
import mmap
from pathlib import Path

import numpy as np

from exchange.sim.follow import first_time, read_recordings
from exchange.sim.pace import Pace
from exchange_protocol.hours import Hours
from exchange_protocol.records import Records
from exchange_protocol.settings import Settings
from matcher.journal import writing
from ringbuf.background import say
from ringbuf.clock import CLOCK, LAST_NS
from ringbuf.files import replace_file

FILE = "clock"


def _stored(path: Path) -> tuple[int, int]:
    """When the folder's history began, and the last time that was read. Zeros if not known."""
    with contextlib.suppress(OSError, ValueError):
        (old,) = np.frombuffer(path.read_bytes(), CLOCK)
        began_ns, latest_ns = old["began_ns"], old["latest"][old["era"][old["version"] & 1] & 1]
        if 0 < began_ns <= latest_ns <= LAST_NS:
            return int(began_ns), int(latest_ns)
    return 0, 0


class Timing:
    """Making one reads and checks the files, and changes nothing."""

    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self.recordings = read_recordings(settings)
        self._start_ns = first_time(settings, self.recordings.values())
        for recording in self.recordings.values():
            for note in recording.notes:
                say(note)

    def open_clock(self, folder: Path, journaled_ns: int) -> Records:
        """It is a mapped file, so that a time which anyone has read outlasts a crash."""
        path, fresh = folder / FILE, np.zeros(1, CLOCK)
        fresh["began_ns"], latest_ns = _stored(path)
        fresh["latest"] = self._stopped_ns = max(latest_ns, journaled_ns)
        with writing(path):
            replace_file(path, [fresh.tobytes()], sync=False)
            with path.open("r+b") as file:
                self._clock: Records = np.ndarray(1, CLOCK, mmap.mmap(file.fileno(), 0))
        self.pace().begin(self._stopped_ns)
        if self._start_ns is not None and self._stopped_ns > self._start_ns:
            stopped = Hours(self._settings.schedule).local(self._stopped_ns)
            say(f"the clock goes on from {stopped:%Y-%m-%d %H:%M:%S %Z}")
        return self._clock

    def pace(self) -> Pace:
        return Pace(self._settings, self._clock, self._start_ns, self._stopped_ns)
