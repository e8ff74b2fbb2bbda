"""The bridges' lines on the venue's standard error."""

import contextlib
import sys


def say(message: str) -> None:
    with contextlib.suppress(OSError):  # a closed terminal must not close a bridge
        print(f"exchange: {message}", file=sys.stderr, flush=True)
