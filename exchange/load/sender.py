"""One connection of a load: what it sends next, and the tally of what came back.

The work for each message is compiled, so that the load measures the venue and not itself.
"""

import math
import time
from typing import Annotated, NamedTuple

import numpy as np

from exchange.client.calls import Stream
from exchange.load.flow import Flow
from exchange.load.result import BUCKETS, STEPS
from exchange_protocol.codes import ReportFlag, ReportKind
from exchange_protocol.records import COMMAND, FRAME, REPORT, Records
from ringbuf.jit import Array, compiled, i64, machine_code, u64
from ringbuf.native import copy_record

WINDOW = 32_768  # unanswered messages on one connection
ANSWERED = -1

TALLY = np.dtype([(name, "i8") for name in ("refused", "trades")], align=True)


class Window(NamedTuple):
    cycle: Annotated[Array, COMMAND]
    frames: Annotated[Array, COMMAND]
    due_ns: Annotated[Array, "i8"]  # by message number modulo the window, or ANSWERED
    histogram: Annotated[Array, "i8"]
    tally: Annotated[Array, TALLY]


@compiled
def write_frames(
    window: Window, adds: int, tag: int, first: int, end: int, due_ns: float, interval_ns: float
) -> None:
    lap, row = divmod(first, len(window.cycle))
    for number in range(first, end):
        frame = window.frames[u64(number - first)]
        copy_record(frame, window.cycle[u64(row)])
        frame.client_order_id += u64(lap * adds)
        frame.request = tag + number
        window.due_ns[u64(number & (WINDOW - 1))] = due_ns + (number - first) * interval_ns
        lap, row = (lap, row + 1) if row + 1 < len(window.cycle) else (lap + 1, 0)


@compiled
def count_answers(
    window: Window, reports: Annotated[Array, REPORT], tag: int, oldest: int, end: int, now_ns: int
) -> tuple[int, int]:
    """Returns how many messages these reports finish, and the oldest that then still waits."""
    tally, answered, last_due_ns, bucket = window.tally[0], 0, ANSWERED, 0
    for index in range(len(reports)):
        report = reports[u64(index)]
        number = i64(report.request) - tag
        if not oldest <= number < end:  # another account's trade, or another connection's
            continue
        tally.trades += (report.kind == ReportKind.FILL) & (report.flags & ReportFlag.MAKER == 0)
        if report.flags & ReportFlag.LAST:
            slot = u64(number & (WINDOW - 1))
            if window.due_ns[slot] != last_due_ns:
                last_due_ns = window.due_ns[slot]
                bucket = min(int(math.log2(max(now_ns - last_due_ns, 1)) * STEPS), BUCKETS - 1)
            window.histogram[u64(bucket)] += 1
            window.due_ns[slot] = ANSWERED
            tally.refused += report.kind == ReportKind.REJECTED
            answered += 1
    while oldest < end and window.due_ns[u64(oldest & (WINDOW - 1))] == ANSWERED:
        oldest += 1
    return answered, oldest


class Sender(Stream[None]):
    """At a set rate, message `n` is due `n` intervals after `start_ns`."""

    def __init__(self, tag: int, flow: Flow, messages: int, interval_ns: float) -> None:
        super().__init__(tag, b"", messages)
        self.start_ns = 0.0
        self.answered = 0
        self.window = window = Window(
            flow.cycle,
            np.empty(WINDOW, COMMAND),
            np.zeros(WINDOW, np.int64),
            np.zeros(BUCKETS, np.int64),
            np.zeros(1, TALLY),
        )
        self.messages = messages
        self._names = window, flow.adds, tag
        self._interval_ns = interval_ns
        self._next = self._oldest = 0  # all before the oldest are answered
        self._bytes = window.frames.view(np.uint8).data
        self._write = machine_code(write_frames)
        self._count = machine_code(count_answers)

    @property
    def is_waiting(self) -> bool:
        return self._oldest < self._next

    def stop_sending(self) -> None:
        """The call then ends once what was sent is answered."""
        if self.parts:
            self.parts -= self.messages - self._next
        self.messages = self._next

    def next_due_ns(self) -> float:
        can_send = self._next < min(self.messages, self._oldest + WINDOW) and self._interval_ns
        return self.start_ns + self._next * self._interval_ns if can_send else math.inf

    def next_frames(self) -> bytes | memoryview:
        due_ns, first = float(time.monotonic_ns()), self._next
        end = min(self.messages, self._oldest + WINDOW, first + WINDOW // 4)
        if self._interval_ns:
            end = min(end, int((due_ns - self.start_ns) // self._interval_ns) + 1)
            due_ns = self.next_due_ns()
        elif end < min(self.messages, first + WINDOW // 4):
            return b""  # flat out, large writes cost less
        if end <= first:
            return b""
        self._write(*self._names, first, end, due_ns, self._interval_ns)
        self._next = end
        return self._bytes[: (end - first) * FRAME]

    def unanswered_frames(self) -> bytes:
        frames = []
        for number in range(self._oldest, self._next):
            if (due_ns := self.window.due_ns[number % WINDOW]) != ANSWERED:
                self._write(*self._names, number, number + 1, float(due_ns), 0.0)
                frames.append(bytes(self._bytes[:FRAME]))
        return b"".join(frames)

    def absorb(self, reports: Records) -> None:
        span = self.tag, self._oldest, self._next
        answered, self._oldest = self._count(self.window, reports, *span, time.monotonic_ns())
        self.answered += answered
        self.parts -= answered
