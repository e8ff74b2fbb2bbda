"""Compiles, or loads from the cache, all that the children will call, so that they inherit it.

`python -m exchange.venue.machine_code` only fills the cache.
"""

import os
import signal
from collections.abc import Callable

from exchange.load import sender
from gateway import express, report_logs, routing
from marketdata import bars, selection, tape
from marketdata.itch import messages
from matcher import listing, loop, process, publisher, queries, snapshot
from ringbuf import clock, code_cache, idle, jit, ring

_MATCHING = jit.entry_points(process)
_THE_REST = [
    *jit.entry_points(ring, idle, clock, queries, snapshot, publisher, listing, loop),
    *jit.entry_points(express, routing, report_logs, tape, bars, selection),
]
_ITCH = jit.entry_points(messages)
_LOAD = jit.entry_points(sender)  # which no child calls, but `exchange load` soon will


def load(itch: bool, on_progress: Callable[[int, int], None] | None = None) -> None:
    """With a cold cache, a second process compiles all but the matching loop meanwhile."""
    needed = _MATCHING + _THE_REST + _ITCH * itch
    if all(map(jit.is_ready, needed)) or not code_cache.can_write():
        jit.prepare(needed, on_progress)
        return
    helper = os.fork()
    if helper == 0:
        try:
            for each in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
                if callable(signal.getsignal(each)):
                    signal.signal(each, signal.SIG_DFL)
            jit.prepare(_THE_REST + _LOAD + _ITCH, lambda done, total: None)
        finally:
            os._exit(0)
    try:
        jit.prepare(needed, on_progress)  # which by then finds most of the rest in the cache
        os.waitpid(helper, 0)
    except BaseException:
        os.kill(helper, signal.SIGKILL)
        os.waitpid(helper, 0)
        raise


if __name__ == "__main__":
    load(itch=True)
