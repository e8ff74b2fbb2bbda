"""The matching loop. The same book and the same commands always give the same bytes."""

from typing import Annotated

from exchange_protocol.codes import ALL_SYMBOLS, Flag, Kind, Reason, ReportKind
from exchange_protocol.records import COMMAND
from matcher.book import BLANK, HASHES, NONE, STOP_LOSS, TAKE_PROFIT, Book
from matcher.bulk import apply_bulk
from matcher.checks import check_modify, check_new
from matcher.entry import accept, modify
from matcher.extras import next_expiry
from matcher.funds import revalue, touch
from matcher.index import find_bucket, grow_index, hash_of, home_bucket
from matcher.links import cancel_queued
from matcher.output import conclude, refuse
from matcher.plain import apply_plain, plain_room
from matcher.stops import follow_through
from ringbuf.jit import Array, Record, compiled, i64, inline, outlined, u32, u64
from ringbuf.native import call_entry, clear_record, copy_record, prefetch, unlikely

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
    bucket = find_bucket(book, command)
    slot, reason = book.buckets[bucket], Reason.NONE
    if command.kind == Kind.NEW:
        reason = check_new(book, command, bucket)
        if reason == Reason.NONE:
            accept(book, command, bucket)
    elif command.kind == Kind.CANCEL:
        if slot == NONE:
            return Reason.UNKNOWN_ORDER
        cancel_queued(book, command, slot, Reason.REQUESTED)
    elif command.kind == Kind.MODIFY:
        reason = check_modify(book, command, slot)
        if reason == Reason.NONE:
            modify(book, command, slot)
    else:
        return apply_bulk(book, command)
    follow_through(book, command, command.symbol)
    if unlikely(book.state[0].live > book.state[0].index_limit):
        grow_index(book)
    return reason


@inline
def _clear_prefixes(book: Book) -> None:
    for index in range(BLANK):
        clear_record(book.prefixes[index])


@inline
def _take_prefix(book: Book, frame: Record) -> None:
    if frame.kind == Kind.INSTRUCTIONS:
        _clear_prefixes(book)
        copy_record(book.prefixes[0], frame)
    elif frame.kind == Kind.LEG:
        copy_record(book.prefixes[STOP_LOSS if frame.stop_price else TAKE_PROFIT], frame)
    elif frame.kind == Kind.FUNDS and frame.account < len(book.accounts):
        account = book.accounts[frame.account]  # see funds.py; two words hold the amount
        account.funds[0], account.funds[1] = frame.price, frame.stop_price
        book.state[0].is_valued &= account.has_cash
        account.has_cash = frame.quantity == 0
        account.is_checked = book.state[0].has_checks = True


@outlined
def _expire(book: Book, time_ns: int) -> None:
    state, tick = book.state[0], book.tick[0]
    tick.time_ns = time_ns
    while state.expiries and next_expiry(book) <= time_ns:
        extra = book.extras[book.expiries[1]]
        symbol, state.refills = extra.symbol, 0
        is_alone = state.expired_in in (0, symbol + 1)
        state.expired_in = (symbol if is_alone else ALL_SYMBOLS) + 1
        book.heartbeat[0] += 1
        cancel_queued(book, tick, u32(extra.order), Reason.EXPIRED)
        follow_through(book, tick, symbol)
        touch(book, symbol)


@outlined
def _apply_in_full(book: Book, command: Record) -> None:
    is_timed = not Kind.INSTRUCTIONS <= command.kind <= Kind.FUNDS
    if unlikely(is_timed and command.time_ns >= next_expiry(book)):
        _expire(book, command.time_ns)
    if command.symbol < len(book.watches):
        touch(book, command.symbol)
    if Kind.TICK <= command.kind <= Kind.FUNDS:
        _take_prefix(book, command)
        return
    book.heartbeat[0] += 1
    book.state[0].refills = 0
    reason = _check_address(book, command)
    if reason == Reason.NONE:
        reason = _apply(book, command).value
    if reason != Reason.NONE:
        refuse(book, command, reason)
    if unlikely(command.flags & Flag.EXTENDED != 0):
        _clear_prefixes(book)
    conclude(book, command)


@inline
def _hash_at(book: Book, index: int) -> int:
    return u64(book.hashes[u64(index & (HASHES - 1))])


@inline
def _hash_ahead(book: Book, commands: Array, index: int) -> None:
    """Hash a coming command's name, if there is one, and fetch its bucket."""
    if index < len(commands):
        hashed = hash_of(commands[u64(index)])
        book.hashes[u64(index & (HASHES - 1))] = hashed
        prefetch(book.buckets, home_bucket(book, hashed))


@inline
def _look_ahead(book: Book, index: int) -> None:
    """Fetch what coming commands will touch after the bucket: its order, later the neighbours."""
    near = book.buckets[home_bucket(book, _hash_at(book, index + 2 * LOOK_AHEAD))]
    prefetch(book.orders, near)
    if book.state[0].live < HUGE_BOOK:
        return
    prefetch(book.owner_links, near)
    slot = book.buckets[home_bucket(book, _hash_at(book, index + LOOK_AHEAD))]
    order = book.orders[slot]
    prefetch(book.orders, order.previous)
    prefetch(book.orders, order.next)
    prefetch(book.levels, order.level)
    prefetch(book.owner_links, book.owner_links[slot].previous)
    prefetch(book.owner_links, book.owner_links[slot].next)


@inline
def _run_plain(book: Book, commands: Array, index: int, end: int, with_care: bool) -> int:
    """Returns where it stopped. Without care, nothing may expire and no account be checked."""
    # In a venue, other work pushes even a small book out of the cache between batches.
    is_cold = book.state[0].live > LARGE_BOOK or book.state[0].publishes
    looks_until = len(commands) - 3 * LOOK_AHEAD if is_cold else 0
    expiry_ns = next_expiry(book)
    while index < end:
        command = commands[u64(index)]
        _hash_ahead(book, commands, index + 3 * LOOK_AHEAD)
        if unlikely(index < looks_until):
            _look_ahead(book, index)
        if with_care and unlikely(command.time_ns >= expiry_ns):
            break
        if unlikely(not apply_plain(book, command, _hash_at(book, index), with_care)):
            break
        index += 1
    return index


@outlined
def _run_with_care(book: Book, commands: Array, index: int, end: int) -> int:
    return _run_plain(book, commands, index, end, True)


@inline
def apply_all(book: Book, commands: Array) -> None:
    state, index = book.state[0], 0
    for first in range(min(len(commands), 3 * LOOK_AHEAD)):
        _hash_ahead(book, commands, first)
    while index < len(commands):
        end = min(len(commands), index + plain_room(book))
        if unlikely(state.has_checks or state.expiries != 0):
            stop = _run_with_care(book, commands, index, end)
        else:
            stop = _run_plain(book, commands, index, end, False)
        if stop < end or stop == index:
            _hash_ahead(book, commands, stop + 3 * LOOK_AHEAD)
            _apply_in_full(book, commands[stop])
            stop += 1
        index = stop


@compiled
def process(book: Book, commands: Annotated[Array, COMMAND]) -> int:
    """Apply `commands` in order, and return how many reports the output then holds."""
    state = book.state[0]
    state.reports = 0
    state.events = 0
    apply_all(book, commands)
    if state.stale:
        revalue(book)
    if len(commands):
        state.time_ns = max(state.time_ns, commands[len(commands) - 1].time_ns)
    return i64(state.reports)


@compiled
def enter_limit_order(
    book: Book,
    side: int,
    quantity: int,
    order_id: int,
    price: int,
    time_ns: int,
    account: int,
) -> int:
    """Numbers are much quicker to pass than an array. Returns the order's venue id if it only
    rests, and otherwise minus the count of reports."""
    command, first = book.limit_order[0], book.reports[0]
    command.kind, command.side, command.quantity, command.price = Kind.NEW, side, quantity, price
    command.client_order_id, command.time_ns, command.account = order_id, time_ns, account
    count = call_entry(book.state[0].process_at, book, book.limit_order)
    return i64(first.venue_id if count == 1 and first.kind == ReportKind.ACCEPTED else -count)
