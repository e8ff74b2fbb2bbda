"""Shows how far compiling has got: a bar on a terminal, and elsewhere a line now and then."""

import contextlib
import sys
import time

LINE_EVERY_S = 5.0
BAR_WIDTH = 20


class Meter:
    """Call it with the steps done and their total. It is finished when they are equal."""

    def __init__(self) -> None:
        self._began: float | None = None
        self._line_due = 0.0

    def __call__(self, done: int, total: int) -> None:
        now = time.monotonic()
        self._began = self._began or now
        words = f"{done} of {total} functions, {now - self._began:.0f} s"
        if sys.stderr and sys.stderr.isatty():
            bar = ("#" * (BAR_WIDTH * done // total)).ljust(BAR_WIDTH)
            line = f"exchange: compiling, once [{bar}] {words}" if done < total else ""
            self._write(f"\r{line}\033[K")
        elif now >= self._line_due and done < total:
            self._line_due = now + LINE_EVERY_S
            self._write(f"exchange: compiling, on this first run only: {words}\n")

    @staticmethod
    def _write(text: str) -> None:
        with contextlib.suppress(OSError, ValueError):  # closed
            print(text, end="", file=sys.stderr, flush=True)
