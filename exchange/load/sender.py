"""One connection of a load: what it sends next, and the counting of what came back.

The work for each message is compiled, so that the load measures the venue and not itself.
"""

import math
import time
from typing import Annotated, NamedTuple

import numpy as np

from exchange.client.calls import Stream
from exchange.load.flow import CONNECTION_SHIFT, STOP_SHIFT, Flow
from exchange.load.histogram import BUCKETS, STEPS, bucket_of
from exchange.load.tally import Counts, Tally
from exchange_protocol.codes import ID_BITS, ReportFlag, ReportKind
from exchange_protocol.records import COMMAND, FRAME, REPORT, Records
from ringbuf.jit import Array, Record, compiled, i64, inline, machine_code, u64
from ringbuf.native import copy_record

WINDOW = 32_768  # unanswered messages on one connection
ANSWERED = -1


class Window(NamedTuple):
    cycle: Annotated[Array, COMMAND]
    frames: Annotated[Array, COMMAND]
    due_ns: Annotated[Array, "i8"]  # by message number modulo the window, or ANSWERED
    stop_prefix: int  # the upper bits of the ids of this connection's stops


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


@inline
def _bucket(nanoseconds: int) -> int:
    return min(int(math.log2(max(nanoseconds, 1)) * STEPS), BUCKETS - 1)


@inline
def _takes(report: Record) -> bool:
    """Of a trade's two fills, the one that is counted."""
    return bool((report.kind == ReportKind.FILL) & (report.flags & ReportFlag.MAKER == 0))


@inline
def _is_stop_trade(window: Window, report: Record) -> bool:
    """Another account triggered our stop, and hears nothing of the trade that it made."""
    is_ours = i64(report.client_order_id) >> STOP_SHIFT == window.stop_prefix
    return bool(is_ours and _takes(report) and report.flags & ReportFlag.OWN == 0)


@compiled
def count_details(
    window: Window,
    counts: Counts,
    reports: Annotated[Array, REPORT],
    tag: int,
    oldest: int,
    end: int,
    now_ns: int,
    trades: Annotated[Array, "i8", 2],
) -> int:
    """Count by symbol, and list each trade's key and when its order was due. Returns how many.

    It must see the reports before `count_answers` does, which forgets when they were due.
    """
    listed, last_due_ns, bucket = 0, ANSWERED, 0
    for index in range(len(reports)):
        report = reports[u64(index)]
        number, symbol = i64(report.request) - tag, i64(report.symbol)
        is_counted = symbol < len(counts.by_symbol)
        if not oldest <= number < end:
            if is_counted and _is_stop_trade(window, report):
                counts.by_symbol[symbol].trades += 1
            continue
        due_ns = window.due_ns[u64(number & (WINDOW - 1))]
        if _takes(report):
            trades[0, listed] = symbol << ID_BITS | report.venue_id & (2**ID_BITS - 1)
            trades[1, listed] = due_ns
            listed += 1
        if is_counted:
            row = counts.by_symbol[symbol]
            row.trades += _takes(report)
            if report.flags & ReportFlag.LAST:
                if due_ns != last_due_ns:
                    last_due_ns, bucket = due_ns, _bucket(now_ns - due_ns)
                counts.symbol_histograms[symbol, bucket] += 1
                row.acknowledged += 1
                row.refused += report.kind == ReportKind.REJECTED
    return listed


@compiled
def count_answers(
    window: Window,
    counts: Counts,
    reports: Annotated[Array, REPORT],
    tag: int,
    oldest: int,
    end: int,
    now_ns: int,
) -> tuple[int, int]:
    """Returns how many messages these reports finish, and the oldest that then still waits."""
    trades, answered, counted, last_due_ns, bucket = 0, 0, 0, ANSWERED, 0
    for index in range(len(reports)):
        report = reports[u64(index)]
        number = i64(report.request) - tag
        if not oldest <= number < end:  # another account's trade, or another connection's
            trades += _is_stop_trade(window, report)
            continue
        trades += _takes(report)
        if report.flags & ReportFlag.LAST:
            slot = u64(number & (WINDOW - 1))
            if window.due_ns[slot] != last_due_ns:  # flat out, a whole write shares one time
                counts.histogram[u64(bucket)] += answered - counted
                counted, last_due_ns = answered, window.due_ns[slot]
                bucket = _bucket(now_ns - last_due_ns)
            window.due_ns[slot] = ANSWERED
            counts.refusals[report.reason] += report.kind == ReportKind.REJECTED
            answered += 1
    counts.histogram[u64(bucket)] += answered - counted
    counts.trades[0] += trades
    while oldest < end and window.due_ns[u64(oldest & (WINDOW - 1))] == ANSWERED:
        oldest += 1
    return answered, oldest


class Sender(Stream[None]):
    """At a set rate, message `n` is due `n` intervals after `start_ns`."""

    def __init__(
        self, tag: int, flow: Flow, messages: int, interval_ns: float, tally: Tally
    ) -> None:
        super().__init__(tag, b"", messages)
        self.start_ns = 0.0
        self.answered = 0
        self.window = window = Window(
            flow.cycle,
            np.empty(WINDOW, COMMAND),
            np.zeros(WINDOW, np.int64),
            flow.connection << CONNECTION_SHIFT - STOP_SHIFT | 1,
        )
        self.messages = messages
        self._names = window, flow.adds, tag
        self._interval_ns = interval_ns
        self._next = self._oldest = 0  # all before the oldest are answered
        self._tally = tally
        self._held_at_ns = 0.0  # when the window was last full
        self._bytes = window.frames.view(np.uint8).data
        self._write = machine_code(write_frames)
        self._count = machine_code(count_answers)
        self._count_details = machine_code(count_details)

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

    def _end_of_due(self, now_ns: float, room: int) -> int:
        """The end of what is to go now. If that is late, it notes whose doing that is."""
        first = self._next
        end = min(room, int((now_ns - self.start_ns) // self._interval_ns) + 1)
        if end > first:
            due_ns = self.start_ns + first * self._interval_ns
            if due_ns < self._held_at_ns:
                self._tally.held += end - first
                due_ns = self._held_at_ns
            self._tally.lateness[bucket_of(now_ns - due_ns)] += end - first
        return end

    def next_frames(self) -> bytes | memoryview:
        due_ns, first = float(time.monotonic_ns()), self._next
        end = min(self.messages, self._oldest + WINDOW, first + WINDOW // 4)
        if self._interval_ns:
            end = self._end_of_due(due_ns, end)
            due_ns = self.start_ns + first * self._interval_ns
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
        tally, now_ns = self._tally, time.monotonic_ns()
        if self._next == self._oldest + WINDOW:
            self._held_at_ns = now_ns
        arguments = self.window, tally.counts, reports, self.tag, self._oldest, self._next, now_ns
        if tally.wants_details:
            trades = np.empty((2, len(reports)), np.int64)
            if (listed := self._count_details(*arguments, trades)) and tally.trade_times:
                tally.trade_times.add(*trades[:, :listed])
        answered, self._oldest = self._count(*arguments)
        self.answered += answered
        self.parts -= answered
