"""From a client's frames to the matchers' rings: who may send what, and which shard gets it."""

import time
from enum import IntEnum
from typing import Annotated, NamedTuple

import numpy as np

from exchange_protocol.codes import ALL_SYMBOLS, LAST_QUERY, NO_ACCOUNT, Kind, Reason
from exchange_protocol.records import COMMAND
from ringbuf.clock import CLOCK, venue_time
from ringbuf.jit import Array, Record, compiled, i64, inline, u64
from ringbuf.native import clock_ns, copy_record, load_acquire, unlikely
from ringbuf.ring import Rings, capacity, publish, slot_at

REALTIME, MONOTONIC = time.CLOCK_REALTIME, time.CLOCK_MONOTONIC
SECOND_NS = 10**9

PERMIT = np.dtype(
    [
        ("is_admin", "?"),
        ("counts_open_orders", "?"),
        ("refuse_next", "i8"),
        ("message_cost_ns", "i8"),  # 0 for no rate limit
        ("paid_until_ns", "i8"),  # may run a second ahead of the clock, which is the burst
    ],
    align=True,
)
CURSOR = np.dtype([("head", "i8"), ("end", "i8")], align=True)  # written so far, and known room


class Routes(NamedTuple):
    commands: Annotated[Rings, COMMAND]
    cursors: Annotated[Array, CURSOR]  # by shard
    shard_of: Annotated[Array, "u1"]  # by symbol
    permits: Annotated[Array, PERMIT]  # by account
    open_orders: Annotated[Array, "i8", 2]
    clock: Annotated[Array, CLOCK]
    leads: Annotated[Array, "i8", 2]


class Stop(IntEnum):
    """Why `route` returned."""

    DONE = 0
    RING_FULL = 1  # or it has all of this connection's queries that it may
    CONTROL = 2
    GARBAGE = 3


@inline
def _has_room(routes: Routes, shard: int) -> bool:
    cursor = routes.cursors[u64(shard)]
    if unlikely(cursor.head >= cursor.end):
        tail = load_acquire(routes.commands.controls[shard], "tail")
        cursor.end = tail + capacity(routes.commands)
    return bool(cursor.head < cursor.end)


@inline
def _refusal(permit: Record, frame: Record, account: int, now_ns: int) -> Reason:
    if unlikely(account == NO_ACCOUNT) and frame.kind != Kind.DEPTH and frame.kind != Kind.SYNC:
        return Reason.BAD_LOGIN
    if frame.kind >= Kind.ORDERS:
        return Reason.NONE
    if unlikely(permit.message_cost_ns != 0):
        paid_until_ns = max(permit.paid_until_ns, now_ns) + permit.message_cost_ns
        if paid_until_ns > now_ns + SECOND_NS:
            return Reason.RATE_LIMIT
        permit.paid_until_ns = paid_until_ns
    if frame.kind >= Kind.PHASE and not permit.is_admin:
        return Reason.NOT_ADMIN
    if unlikely(permit.refuse_next != 0) and frame.kind == Kind.NEW:
        permit.refuse_next -= 1
        return Reason.INJECTED
    return Reason.NONE


@inline
def _open_elsewhere(routes: Routes, account: int, shard: int) -> int:
    total = 0
    for other in range(len(routes.cursors)):
        total += routes.open_orders[other, account] if other != shard else 0
    return total


@inline
def _may_name_all(kind: int) -> bool:
    return kind > Kind.MODIFY and kind not in (
        Kind.ORDER.value,
        Kind.DEPTH.value,
        Kind.ORDER_PAGE.value,
    )


@compiled
def route(
    routes: Routes,
    frames: Annotated[Array, COMMAND],
    end: int,
    account: int,
    connection: int,
    answers: int,
) -> tuple[int, int, int]:
    """Pass on `frames[:end]` until one cannot go. Return its index, a `Stop`, and what is
    left of `answers`, which is how many more the connection may ask the matchers for.

    A refused command goes too, marked, so that its refusal keeps its place among the reports.
    """
    time_ns, now_ns = venue_time(routes.clock), clock_ns(MONOTONIC)
    lead_ns, last_slot = time_ns - clock_ns(REALTIME), capacity(routes.commands) - 1
    number = 0 if account == NO_ACCOUNT else account
    permit, stop, index = routes.permits[number], Stop.DONE, 0
    while index < end:
        frame = frames[u64(index)]
        is_command = Kind.NEW <= frame.kind <= Kind.RESET and account != NO_ACCOUNT
        if unlikely(not (is_command or Kind.ORDERS <= frame.kind <= LAST_QUERY)):
            stop = Stop.CONTROL if frame.kind == Kind.CONTROL else Stop.GARBAGE
            break
        first, last, refusal = 0, 0, Reason.NONE
        if frame.symbol < len(routes.shard_of):
            first = last = i64(routes.shard_of[frame.symbol])
        elif frame.symbol == ALL_SYMBOLS and _may_name_all(frame.kind):
            last = len(routes.cursors) - 1
        else:
            refusal = Reason.UNKNOWN_SYMBOL
        for shard in range(first, last + 1):
            stop = stop if _has_room(routes, shard) else Stop.RING_FULL
        if stop != Stop.DONE:
            break
        if unlikely(not is_command):
            if answers <= 0:
                stop = Stop.RING_FULL
                break
            answers -= last + 1 - first
        if refusal == Reason.NONE:
            refusal = _refusal(permit, frame, account, now_ns)
        for shard in range(first, last + 1):
            cursor = routes.cursors[u64(shard)]
            command = slot_at(routes.commands, shard, cursor.head)
            routes.leads[u64(shard), u64(cursor.head & last_slot)] = lead_ns
            cursor.head += 1
            copy_record(command, frame)
            command.time_ns = time_ns if is_command else connection  # a query's return address
            command.account = number
            command.refusal = refusal
            counts = unlikely(permit.counts_open_orders)
            command.open_elsewhere = _open_elsewhere(routes, number, shard) if counts else 0
        index += 1
    for shard in range(len(routes.cursors)):
        if routes.cursors[shard].head != routes.commands.controls[shard].head:
            publish(routes.commands, shard, routes.cursors[shard].head)
    return index, stop.value, answers
