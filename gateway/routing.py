"""From a client's frames to the matchers' rings: who may send what, and which shard gets it."""

import time
from enum import IntEnum
from typing import Annotated

import numpy as np

from exchange_protocol.codes import ALL_SYMBOLS, LAST_QUERY, NO_ACCOUNT, Flag, Kind, Reason, Role
from exchange_protocol.hours import SECOND_NS
from exchange_protocol.records import COMMAND, SHARD_STATS, SHARE
from ringbuf.bundle import Bundle
from ringbuf.clock import CLOCK, venue_time
from ringbuf.jit import Array, Record, compiled, i64, inline, u64
from ringbuf.native import clear_record, clock_ns, copy_record, load_acquire, prefetch, unlikely
from ringbuf.ring import CONTROL, READ_AHEAD, Rings, publish

REALTIME, MONOTONIC = time.CLOCK_REALTIME, time.CLOCK_MONOTONIC
MOST_PREFIXES = len(Role)
STAMPS = 2  # frames that the gateway may add to a client's

PERMIT = np.dtype(
    [
        ("is_admin", "?"),
        ("counts_open_orders", "?"),
        ("has_cash", "?"),
        ("has_sent", "?"),  # an order, since the gateway started or the venue was reset
        ("power", "i8", 2),  # from its cash alone
        ("refuse_next", "i8"),
        ("message_cost_ns", "i8"),  # 0 for no rate limit
        ("paid_until_ns", "i8"),  # may run a second ahead of the clock, which is the burst
    ],
    align=True,
)
CURSOR = np.dtype([("head", "i8"), ("end", "i8")], align=True)  # written so far, and known room


class Routes(Bundle):
    controls: Annotated[Array, CONTROL]  # of the rings of commands
    slots: Annotated[Array, COMMAND, 2]
    cursors: Annotated[Array, CURSOR]  # by shard
    shard_of: Annotated[Array, "u1"]  # by symbol
    permits: Annotated[Array, PERMIT]  # by account
    open_orders: Annotated[Array, "i8", 2]
    clock: Annotated[Array, CLOCK]
    leads: Annotated[Array, "i8", 2]
    stats: Annotated[Array, SHARD_STATS]
    shares: Annotated[Array, SHARE, 2]
    sent_until: Annotated[Array, "i8", 2]  # by an account with cash, then by shard: ring positions


class Stop(IntEnum):
    """Why `route` returned."""

    DONE = 0
    RING_FULL = 1  # or the frame must wait for some answers, or for the account's earlier commands
    CONTROL = 2
    GARBAGE = 3
    TEXT = 4


@inline
def _has_room(routes: Routes, shard: int, frames: int) -> bool:
    cursor = routes.cursors[u64(shard)]
    if unlikely(cursor.head + frames > cursor.end):
        cursor.end = load_acquire(routes.controls[shard], "tail") + routes.slots.shape[1]
    return bool(cursor.head + frames <= cursor.end)


@inline
def _next_slot(routes: Routes, shard: int, lead_ns: int) -> Record:
    cursor = routes.cursors[u64(shard)]
    at = u64(shard), u64(cursor.head & (routes.slots.shape[1] - 1))
    cursor.head += 1
    routes.leads[at] = lead_ns
    prefetch(routes.slots[at[0]], at[1] + u64(READ_AHEAD))
    return routes.slots[at]


@inline
def _own_frame(
    routes: Routes, shard: int, kind: int, account: int, times: tuple[int, int]
) -> Record:
    frame = _next_slot(routes, shard, times[1])
    clear_record(frame)
    frame.kind, frame.account, frame.time_ns = kind, account, times[0]
    return frame


@inline
def _now(routes: Routes) -> tuple[int, int]:
    """The venue's time, and how far that is ahead of the real time."""
    time_ns = venue_time(routes.clock)
    return time_ns, time_ns - clock_ns(REALTIME)


@inline
def _publish(routes: Routes) -> None:
    for shard in range(len(routes.cursors)):
        if routes.cursors[shard].head != routes.controls[shard].head:
            publish(Rings(routes.controls, routes.slots), shard, routes.cursors[shard].head)


@inline
def _funds(routes: Routes, account: int, shard: int) -> tuple[bool, int, int]:
    """Buying power from the cash and the other shards, if they have done all they were sent."""
    low, high = routes.permits[account].power[0], routes.permits[account].power[1]
    for other in range(len(routes.cursors)):
        if other != shard:
            is_done = (
                load_acquire(routes.controls[other], "tail") >= routes.sent_until[account, other]
            )
            share = routes.shares[other, account]
            version, more = load_acquire(share, "version"), load_acquire(share, "low")
            low = i64(u64(low) + u64(more))
            high += load_acquire(share, "high") + (1 if u64(low) < u64(more) else 0)
            if not (
                is_done
                and version
                and version % 2 == 0
                and load_acquire(share, "version") == version
            ):
                return False, 0, 0
    return True, low, high


@inline
def _has_terms(frame: Record) -> bool:
    return bool(frame.kind == Kind.NEW or frame.kind == Kind.MODIFY)


@inline
def _count_prefixes(frames: Array, index: int, end: int) -> int:
    """From INSTRUCTIONS to the order that they are for, or 0 if there is none."""
    count = 1
    while index + count < end and frames[index + count].kind == Kind.LEG:
        count += 1
    if count > MOST_PREFIXES or index + count == end:
        return 0
    order = frames[index + count]
    return count if _has_terms(order) and order.flags & Flag.EXTENDED else 0


@compiled
def send_own(routes: Routes, shard: int, kind: int, account: int) -> bool:
    """A tick, a mass cancel, or the end of an account's cash. False if the ring is full."""
    if not _has_room(routes, shard, 1):
        return False
    frame = _own_frame(routes, shard, kind, account, _now(routes))
    frame.quantity = kind == Kind.FUNDS
    if kind == Kind.MASS_CANCEL:
        frame.symbol, routes.sent_until[account, shard] = ALL_SYMBOLS, routes.cursors[shard].head
    _publish(routes)
    return True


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


@inline
def _is_unhindered(permit: Record, account: int) -> bool:
    has_checks = permit.has_cash or permit.counts_open_orders or permit.refuse_next
    return not (account == NO_ACCOUNT or has_checks or permit.message_cost_ns)


@inline
def _pass_orders(
    routes: Routes, frames: Array, index: int, end: int, account: int, times: tuple[int, int]
) -> int:
    """An unhindered account's orders, cancels and modifies. Returns the index of any other."""
    while index < end:
        frame = frames[u64(index)]
        is_order = Kind.NEW <= frame.kind <= Kind.MODIFY and frame.symbol < len(routes.shard_of)
        if unlikely(not (is_order and _has_room(routes, routes.shard_of[frame.symbol], STAMPS))):
            break
        command = _next_slot(routes, routes.shard_of[frame.symbol], times[1])
        copy_record(command, frame)
        command.time_ns, command.account = times[0], account
        command.refusal = command.open_elsewhere = 0
        index += 1
    return index


@compiled
def route(
    routes: Routes,
    frames: Annotated[Array, COMMAND],
    index: int,
    end: int,
    account: int,
    connection: int,
    answers: int,
) -> tuple[int, int, int]:
    """Pass on `frames[index:end]` until one cannot go. Return its index, a `Stop`, and what is
    left of `answers`, which is how many more the connection may ask the matchers for.

    A refused command goes too, marked, so that its refusal keeps its place among the reports.
    """
    times, now_ns = _now(routes), clock_ns(MONOTONIC)
    number = 0 if account == NO_ACCOUNT else account
    permit, stop = routes.permits[number], Stop.DONE
    while index < end:
        if _is_unhindered(permit, account):
            permit.has_sent |= Kind.NEW <= frames[u64(index)].kind <= Kind.MODIFY  # for all of them
            index = _pass_orders(routes, frames, index, end, account, times)
            if index == end:
                break
        prefixes = (
            _count_prefixes(frames, index, end)
            if unlikely(frames[u64(index)].kind == Kind.INSTRUCTIONS)
            else 0
        )
        frame = frames[u64(index + prefixes)]
        is_command = Kind.NEW <= frame.kind <= Kind.RESET and account != NO_ACCOUNT
        if unlikely(not (is_command or Kind.ORDERS <= frame.kind <= LAST_QUERY)):
            stop = Stop.CONTROL if frame.kind == Kind.CONTROL else Stop.GARBAGE
            stop = Stop.TEXT if frame.kind == Kind.TEXT else stop
            break
        first, last, refusal = 0, 0, Reason.NONE
        if frame.symbol < len(routes.shard_of):
            first = last = i64(routes.shard_of[frame.symbol])
        elif frame.symbol == ALL_SYMBOLS and _may_name_all(frame.kind):
            last = len(routes.cursors) - 1
        else:
            refusal = Reason.UNKNOWN_SYMBOL
        may_go, low, high = is_command or answers > 0, 0, 0
        spends = unlikely(permit.has_cash) and _has_terms(frame)
        if spends:
            may_go, low, high = _funds(routes, number, first)
        for shard in range(first, last + 1):
            may_go = may_go and _has_room(routes, shard, prefixes + STAMPS)
        if not may_go:
            stop = Stop.RING_FULL
            break
        permit.has_sent |= is_command and _has_terms(frame)
        answers -= 0 if is_command else last + 1 - first
        if refusal == Reason.NONE:
            refusal = _refusal(permit, frame, account, now_ns)
        for shard in range(first, last + 1):
            if spends:
                funds = _own_frame(routes, shard, Kind.FUNDS.value, number, times)
                funds.symbol, funds.price, funds.stop_price = frame.symbol, low, high
            elif unlikely(not is_command) and routes.stats[shard].next_expiry_ns <= times[0]:
                _own_frame(routes, shard, Kind.TICK.value, NO_ACCOUNT, times)
            for each in range(index, index + prefixes + 1):
                command = _next_slot(routes, shard, times[1])
                copy_record(command, frames[u64(each)])
                command.time_ns = times[0] if is_command else connection  # a query's return address
                command.account, command.refusal = number, refusal
                counts = unlikely(permit.counts_open_orders)
                command.open_elsewhere = _open_elsewhere(routes, number, shard) if counts else 0
            if unlikely(permit.has_cash) and is_command:
                routes.sent_until[number, shard] = routes.cursors[shard].head
        index += prefixes + 1
    _publish(routes)
    return index, stop.value, answers
