"""A matcher's steady state: wait, journal, match and publish, with no Python in between."""

import time
from enum import IntEnum
from typing import Annotated

import numpy as np

from exchange_protocol.codes import Kind
from exchange_protocol.records import COMMAND, EVENT, LATENCY_BUCKETS, REPORT, SHARD_STATS
from matcher.book import Book
from matcher.extras import next_expiry
from matcher.journal import TIP, try_append
from matcher.output import spill
from matcher.publisher import Changed, mark_changed, mark_symbol, pause_after, write_changed
from ringbuf.bundle import Bundle
from ringbuf.idle import NOTHING, PACE, sleep, spin
from ringbuf.jit import Array, compiled, inline
from ringbuf.native import call_entry, clock_ns, prefetch
from ringbuf.ring import CONTROL, READ_AHEAD, Rings, consume, peek, room, waiting, write

BATCH = 4096
REALTIME, MONOTONIC = time.CLOCK_REALTIME, time.CLOCK_MONOTONIC

PLAN = np.dtype(
    [
        ("until_ns", "i8"),  # when Python wants its turn
        ("segment_end", "i8"),  # or at this size of the journal
        ("slices", "i8"),  # of polling, before a sleep
        ("empty_turns", "i8"),
        ("bell", "i8"),
        ("levels", "i8"),
        ("depth_due_ns", "i8"),
        ("messages", "i8"),  # since depth was last published
        ("is_listing", "?"),  # so Python must see all events
    ],
    align=True,
)


class Need(IntEnum):
    """Why `serve` returned."""

    NOTHING = 0
    JOURNAL = 1  # for the next commands, after which call again with their count
    ANSWER = 2


class Loop(Bundle):
    """One shard's rings, each as controls and slots, and what else the loop reads."""

    plan: Annotated[Array, PLAN]
    pace: Annotated[Array, PACE]
    tip: Annotated[Array, TIP]
    stats: Annotated[Array, SHARD_STATS]
    leads: Annotated[Array, "i8"]
    scratch: Annotated[Array, "u1"]
    requests: Annotated[Array, CONTROL]
    command_controls: Annotated[Array, CONTROL]
    commands: Annotated[Array, COMMAND, 2]
    report_controls: Annotated[Array, CONTROL]
    reports: Annotated[Array, REPORT, 2]
    event_controls: Annotated[Array, CONTROL]
    events: Annotated[Array, EVENT, 2]


@inline
def _flush(loop: Loop, book: Book) -> None:
    """Publish the book's output. If that means waiting for room, it is left to Python."""
    state = book.state[0]
    reports, events = (
        Rings(loop.report_controls, loop.reports),
        Rings(loop.event_controls, loop.events),
    )
    if room(reports, 0) >= state.reports:
        state.reports -= write(reports, 0, book.reports[: state.reports])
    if room(events, 0) >= state.events and not (state.reports or loop.plan[0].is_listing):
        state.events -= write(events, 0, book.events[: state.events])
    if state.reports or state.events:
        spill(state)


@inline
def _count(loop: Loop, book: Book, batch: Array) -> None:
    state, stats = book.state[0], loop.stats[0]
    stats.messages += len(batch)
    stats.trades += state.trades
    stats.resting, stats.next_expiry_ns, state.trades = state.live, next_expiry(book), 0
    # The gateway stamps a whole read at once, so the middle command speaks well for the batch.
    middle = len(batch) // 2
    lead_ns = loop.leads[(loop.command_controls[0].tail + middle) & (len(loop.leads) - 1)]
    latency, bucket = max(clock_ns(REALTIME) - batch[middle].time_ns + lead_ns, 4), 0
    while latency >= 8:
        latency, bucket = latency >> 1, bucket + 4
    stats.latencies[min(bucket + latency - 4, LATENCY_BUCKETS - 1)] += len(batch)


@inline
def _apply(loop: Loop, book: Book, changed: Changed, batch: Array) -> None:
    state = book.state[0]
    call_entry(state.process_at, book, batch)
    _flush(loop, book)
    mark_changed(changed, book.instruments, batch)
    if state.expired_in:
        mark_symbol(changed, book.instruments, state.expired_in - 1)
        state.expired_in = 0
    _count(loop, book, batch)
    loop.plan[0].messages += len(batch)
    consume(
        Rings(loop.command_controls, loop.commands), 0, loop.command_controls[0].tail + len(batch)
    )


@inline
def _publish_depth(loop: Loop, book: Book, changed: Changed, began_ns: int) -> None:
    plan, symbols = loop.plan[0], changed.total[0]
    book.state[0].reports = 0
    while changed.total[0]:
        write_changed(book, changed, plan.levels, False)
        _flush(loop, book)
    plan.depth_due_ns = began_ns + pause_after(
        symbols, plan.messages, clock_ns(MONOTONIC) - began_ns
    )
    plan.messages = 0


@compiled
def serve(loop: Loop, book: Book, changed: Changed, journaled: int) -> tuple[int, int, int]:
    """Returns a `Need`, and the slot and the count of the commands that it is for.

    It also returns when the feed has a request, and when a signal may have come.
    """
    plan, commands = loop.plan[0], Rings(loop.command_controls, loop.commands)
    while True:
        if not journaled and plan.empty_turns < plan.slices:
            spin(commands.controls, loop.requests, NOTHING, loop.pace)
        tail, start, available = peek(commands, 0)
        count, plan.empty_turns = journaled, 0 if available else plan.empty_turns + 1
        while (
            not journaled
            and count < min(available, BATCH)
            and commands.slots[0, start + count].kind < Kind.ORDERS
        ):
            prefetch(commands.slots[0], start + count + READ_AHEAD)
            count += 1
        if count:
            batch = commands.slots[0][start : start + count]
            if not (
                journaled or (not book.state[0].grows and try_append(loop.tip, batch, tail + count))
            ):
                return Need.JOURNAL.value, start, count
            _apply(loop, book, changed, batch)
        journaled, now_ns = 0, clock_ns(MONOTONIC)
        if changed.total[0] and now_ns >= plan.depth_due_ns:
            _publish_depth(loop, book, changed, now_ns)
        if available and not count:
            return Need.ANSWER.value, start, 1
        if (
            waiting(loop.requests[0])
            or now_ns >= plan.until_ns
            or loop.tip[0].size > plan.segment_end
        ):
            return Need.NOTHING.value, 0, count
        if plan.empty_turns >= plan.slices:
            timeout_ms = 1 if changed.total[0] else (plan.until_ns - now_ns) // 1_000_000 + 1
            sleep(
                commands.controls, loop.requests, plan.bell, plan.bell, timeout_ms, loop.scratch, 1
            )
            if not (waiting(commands.controls[0]) or changed.total[0]):
                return Need.NOTHING.value, 0, 0
