"""The matching loop. The same book and the same commands always give the same bytes."""

from typing import Annotated

from exchange_protocol.codes import ALL_SYMBOLS, Kind, Reason
from exchange_protocol.records import COMMAND
from matcher.book import NONE, Book
from matcher.bulk import apply_bulk
from matcher.entry import accept, check_modify, check_new, modify
from matcher.index import find_bucket, grow_index, home_bucket
from matcher.matching import cancel_unqueued, execute, withdraw
from matcher.output import conclude, refuse
from matcher.plain import apply_plain
from matcher.stops import stops_due, trigger_stops
from ringbuf.jit import Array, Record, compiled, i64, inline, u64
from ringbuf.native import prefetch, unlikely

LOOK_AHEAD = 8  # commands
LARGE_BOOK = 8192  # live orders, beyond which they no longer stay in the nearest caches
HUGE_BOOK = 65_536


@inline
def _check_address(book: Book, command: Record) -> int:
    """Check the fields that are used as indices, before anything is."""
    if command.refusal:  # the gateway's: it passes through to keep its place among the reports
        return i64(command.refusal)
    if command.account >= len(book.accounts):
        return Reason.BAD_COMMAND.value
    if command.symbol < len(book.instruments) and book.instruments[command.symbol].lot:
        return Reason.NONE.value
    if command.symbol == ALL_SYMBOLS and command.kind > Kind.MODIFY:
        return Reason.NONE.value
    return Reason.UNKNOWN_SYMBOL.value


@inline
def _apply(book: Book, command: Record) -> Reason:
    state = book.state[0]
    bucket = find_bucket(book, command)
    slot = book.buckets[bucket]
    if command.kind == Kind.NEW:
        reason = check_new(book, command, bucket)
        if unlikely(reason != Reason.NONE):
            return reason
        slot = accept(book, command, bucket)
    elif command.kind == Kind.CANCEL:
        if slot == NONE:
            return Reason.UNKNOWN_ORDER
        withdraw(book, command, book.orders[slot])
        cancel_unqueued(book, command, bucket, Reason.REQUESTED)
        return Reason.NONE
    elif command.kind == Kind.MODIFY:
        reason = check_modify(book, command, slot)
        if reason != Reason.NONE:
            return reason
        slot = modify(book, command, slot)
    else:
        return apply_bulk(book, command)
    if slot != NONE:
        execute(book, command, slot)
    if state.high:
        buys, sells = stops_due(book, command.symbol)
        if unlikely(buys or sells):
            trigger_stops(book, command, command.symbol)
        state.high = 0
    if unlikely(state.live > state.index_limit):
        grow_index(book)
    return Reason.NONE


@inline
def step(book: Book, command: Record) -> None:
    if apply_plain(book, command):
        return
    book.heartbeat[0] += 1
    book.state[0].refills = 0
    reason = _check_address(book, command)
    if reason == Reason.NONE:
        reason = _apply(book, command).value
    if reason != Reason.NONE:
        refuse(book, command, reason)
    conclude(book, command)


@inline
def _look_ahead(book: Book, commands: Array, index: int) -> None:
    """Fetch what coming commands will touch: a bucket, later its order, later its neighbours."""
    far = commands[u64(index + 3 * LOOK_AHEAD)]
    prefetch(book.buckets, home_bucket(book, far))
    near = commands[u64(index + 2 * LOOK_AHEAD)]
    prefetch(book.orders, book.buckets[home_bucket(book, near)])
    if book.state[0].live < HUGE_BOOK:
        return
    nearest = commands[u64(index + LOOK_AHEAD)]
    order = book.orders[book.buckets[home_bucket(book, nearest)]]
    prefetch(book.orders, order.previous)
    prefetch(book.orders, order.next)
    prefetch(book.levels, order.level)


@compiled
def process(book: Book, commands: Annotated[Array, COMMAND]) -> int:
    """Apply `commands` in order, and return how many reports the output then holds."""
    state = book.state[0]
    state.reports = 0
    state.events = 0
    for index in range(len(commands)):
        if unlikely(state.live > LARGE_BOOK) and index + 3 * LOOK_AHEAD < len(commands):
            _look_ahead(book, commands, index)
        step(book, commands[u64(index)])
    if len(commands):
        state.time_ns = max(state.time_ns, commands[len(commands) - 1].time_ns)
    return i64(state.reports)
