"""The gateway's steady state: read, route, collect and send, with no Python in between.

A few connections with nothing unusual about them have lanes. Compiled code polls those itself,
beside the selector that has all the others, and returns with whatever it cannot finish.
"""

import select
import time
from enum import IntEnum
from typing import Annotated

import numpy as np

from exchange_protocol.codes import OLDER_REASONS, Kind, ReportFlag
from exchange_protocol.records import ANSWER_PIECE, COMMAND, FRAME, REPORT
from gateway.report_logs import NONE_FULL, collect
from gateway.routing import Routes, route
from ringbuf.archive import Archive, size_of
from ringbuf.bundle import Bundle
from ringbuf.idle import PACE, any_waiting, may_sleep, set_asleep, yield_until
from ringbuf.jit import Array, compiled, i64, inline
from ringbuf.native import POLL_ENTRY, clock_ns, libc_read, libc_write, poll_all
from ringbuf.ring import Rings

MOST_LANES = 32
SELECTOR, BELL, FIRST_LANE = 0, 1, 2  # among the entries that are polled
MONOTONIC = time.CLOCK_MONOTONIC

LANE = np.dtype(
    [
        ("account", "i8"),
        ("connection", "i8"),
        ("version", "i8"),
        ("is_passing", "i8"),
        ("reads", "i8"),
    ],
    align=True,
)


class Left(IntEnum):
    """What `serve` leaves to Python, besides the logs that it has not sent."""

    NOTHING = 0
    INPUT = 1  # of a lane, which lies in `frames`
    END = 2  # or an error, on a lane
    OUTPUT = 3  # of a lane: its socket took only the start of the first log that is left


class Lanes(Bundle):
    entries: Annotated[Array, POLL_ENTRY]
    lanes: Annotated[Array, LANE]  # by entry
    sole_lanes: Annotated[Array, "u1"]  # by log: the entry of the account's only connection, or 0
    is_new_reason: Annotated[Array, "?"]
    frames: Annotated[Array, COMMAND]
    touched: Annotated[Array, "i8", 2]
    scratch: Annotated[Array, "u1"]
    pace: Annotated[Array, PACE]


def create_lanes(selector: int, bell: int, frames: Array, touched: Array, pace: Array) -> Lanes:
    entries = np.zeros(FIRST_LANE + MOST_LANES, POLL_ENTRY)
    entries["descriptor"][:FIRST_LANE], entries["wanted"] = (selector, bell), select.POLLIN
    return Lanes(
        entries=entries,
        lanes=np.zeros(len(entries), LANE),
        sole_lanes=np.zeros(len(touched), np.uint8),
        is_new_reason=np.isin(np.arange(256), list(OLDER_REASONS)),
        frames=frames,
        touched=touched,
        scratch=np.zeros(256, np.uint8),
        pace=pace,
    )


@inline
def _wait(lanes: Lanes, entries: Array, reports: Array, answers: Array, until_ns: int) -> bool:
    """Poll, then sleep, until a ring or an entry has something. False if none has."""
    began_ns = clock_ns(MONOTONIC)
    while not (any_waiting(reports) or any_waiting(answers)):
        if poll_all(entries, 0):
            return True
        if clock_ns(MONOTONIC) >= until_ns or not yield_until(lanes.pace[0], began_ns):
            is_due = not may_sleep(reports, answers, 1)
            timeout_ms = 0 if is_due else max(0, until_ns - clock_ns(MONOTONIC)) // 1_000_000 + 1
            is_due |= poll_all(entries, timeout_ms) > 0
            set_asleep(reports, 0)
            set_asleep(answers, 0)
            return bool(is_due)
    return True


@inline
def _send(lanes: Lanes, archive: Archive, log: int, position: int) -> tuple[bool, int]:
    """Whether an account's new reports have all gone, and how many bytes."""
    entry, state = lanes.sole_lanes[log], archive.logs[log]
    start = position & (size_of(state) - 1)
    reports = archive.records[(state.place >> 6) + start :][: state.head - position]
    if not entry or start + state.head - position > size_of(state):
        return False, 0
    for index in range(len(reports) if lanes.lanes[entry].version == 1 else 0):
        if lanes.is_new_reason[reports[index].reason]:
            return False, 0
    is_owed = state.sent != position  # a passing connection leaves news to the account's next
    for index in range(len(reports) if lanes.lanes[entry].is_passing else 0):
        is_owed |= not reports[index].flags & ReportFlag.OWN
    sent = libc_write(lanes.entries[entry].descriptor, reports.ctypes, len(reports) * FRAME)
    if sent == len(reports) * FRAME and not (is_owed and lanes.lanes[entry].is_passing):
        state.sent = state.head
    return sent == len(reports) * FRAME, max(sent, 0)


@compiled
def serve(
    lanes: Lanes,
    used: int,
    routes: Routes,
    reports: Annotated[Rings, REPORT],
    answers: Annotated[Rings, ANSWER_PIECE],
    archive: Annotated[Archive, REPORT],
    until_ns: int,
) -> tuple[int, int, int, int, int]:
    """Returns a `Left`; its lane; where the rest of its bytes start, and for input end; and how
    many logs `touched` still lists. `used` counts the entries."""
    entries, frames, touched = lanes.entries[:used], lanes.frames, lanes.touched
    while clock_ns(MONOTONIC) < until_ns:
        for entry in range(used):
            entries[entry].ready = 0
        if not _wait(lanes, entries, reports.controls, answers.controls, until_ns):
            break
        count, answer_due, full = collect(reports, answers, archive, touched)
        left, torn = 0, 0
        for row in range(count):
            log, position = touched[row, 0], touched[row, 1]
            is_whole, sent = (False, 0) if torn else _send(lanes, archive, log, position)
            if not is_whole and log < len(archive.logs) // 2:
                touched[left, 0], touched[left, 1] = log, position
                if sent:
                    touched[left, 0], touched[left, 1] = touched[0, 0], touched[0, 1]
                    touched[0, 0], touched[0, 1], torn = log, position, sent
                left += 1
        if torn:
            return Left.OUTPUT.value, i64(lanes.sole_lanes[touched[0, 0]]), torn, 0, left
        if left or answer_due or full != NONE_FULL:
            return Left.NOTHING.value, 0, 0, 0, left
        if count:  # so that reports which never cease cannot keep any connection from its turn
            poll_all(entries, 0)
        if entries[BELL].ready:
            libc_read(entries[BELL].descriptor, lanes.scratch.ctypes, len(lanes.scratch))
            if not count:  # it may have been a signal
                break
            poll_all(entries, 0)
        first = clock_ns(MONOTONIC) >> 10  # so that no lane is always ahead
        for turn in range(used - FIRST_LANE):
            entry = FIRST_LANE + (first + turn) % (used - FIRST_LANE)
            if not entries[entry].ready:
                continue
            lane = lanes.lanes[entry]
            lane.reads += 1
            size, index = (
                libc_read(entries[entry].descriptor, frames.ctypes, len(frames) * FRAME),
                0,
            )
            if size <= 0:
                return Left.END.value, entry, 0, 0, 0
            if size % FRAME == 0 and frames[size // FRAME - 1].kind <= Kind.RESET:
                index = route(routes, frames, 0, size // FRAME, lane.account, lane.connection, 0)[0]
            if index * FRAME < size:
                return Left.INPUT.value, entry, index * FRAME, size, 0
        if entries[SELECTOR].ready:
            break
    return Left.NOTHING.value, 0, 0, 0, 0
