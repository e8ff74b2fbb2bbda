"""Picks out what one subscriber asked for, and keeps its place in each symbol."""

from enum import IntEnum
from typing import Annotated

import numpy as np

from exchange_protocol.codes import Channel, EventKind
from exchange_protocol.records import DEPTH_ROW, EVENT
from marketdata.tape import Tape
from ringbuf.jit import Array, Record, compiled, i64, inline, u64
from ringbuf.native import clear_record, copy_record

SUBSCRIPTION = np.dtype(
    [
        ("channels", "u1"),
        ("book", "u1"),
        ("levels", "u4"),
        ("next_trade", "i8"),
        ("depth_version", "i8"),
        ("bbo_version", "i8"),
    ],
    align=True,
)


class BookState(IntEnum):
    """Where a subscriber stands in a symbol's order-by-order channel."""

    OFF = 0
    AWAITING = 1
    LOADING = 2
    LIVE = 3


@inline
def _wants_order_event(wanted: Record, kind: int) -> bool:
    if kind < EventKind.SNAPSHOT:
        return bool(wanted.book == BookState.LIVE)
    # A matcher that dies in the middle of a snapshot starts it again.
    if kind == EventKind.SNAPSHOT and wanted.book == BookState.AWAITING:
        wanted.book = BookState.LOADING
    is_loading = wanted.book == BookState.LOADING
    if is_loading and kind == EventKind.SNAPSHOT_END:
        wanted.book = BookState.LIVE
    return bool(is_loading)


@inline
def _announce_gap(gap: Record, wanted: Record, symbol: int, until: int, time_ns: int) -> None:
    clear_record(gap)
    gap.kind = EventKind.GAP
    gap.symbol, gap.time_ns = symbol, time_ns
    gap.sequence = wanted.next_trade
    gap.quantity = until - wanted.next_trade
    wanted.next_trade = until


@compiled
def select(
    events: Annotated[Array, EVENT],
    subscriptions: Annotated[Array, SUBSCRIPTION],
    out: Annotated[Array, EVENT],
) -> int:
    """Copy the wanted events to `out`, with a gap before any trade that does not follow on."""
    count = 0
    for index in range(len(events)):
        event = events[u64(index)]
        wanted = subscriptions[event.symbol]
        if event.kind == EventKind.TRADE:
            if not wanted.channels & Channel.TRADES or event.sequence < wanted.next_trade:
                continue
            if event.sequence > wanted.next_trade:
                _announce_gap(out[count], wanted, event.symbol, event.sequence, event.time_ns)
                count += 1
            wanted.next_trade += 1
        elif event.kind == EventKind.STATUS:
            if not wanted.channels & Channel.STATUS:
                continue
        elif not _wants_order_event(wanted, event.kind):
            continue
        copy_record(out[u64(count)], event)
        count += 1
    return count


@compiled
def select_gaps(
    tape: Tape,
    subscriptions: Annotated[Array, SUBSCRIPTION],
    symbols: Annotated[Array, "i8"],
    out: Annotated[Array, EVENT],
) -> int:
    """Announce the trades that are past retention, where no later one has shown them to be."""
    count = 0
    for symbol in symbols:
        wanted, until = subscriptions[symbol], tape.trades.marks[symbol].mark + 1
        if wanted.channels & Channel.TRADES and wanted.next_trade < until:
            _announce_gap(out[count], wanted, symbol, until, tape.symbols[symbol].time_ns)
            count += 1
    return count


@compiled
def select_depth(
    tape: Tape,
    subscriptions: Annotated[Array, SUBSCRIPTION],
    symbols: Annotated[Array, "i8"],
    out: Annotated[Array, EVENT],
    count: int,
) -> int:
    """Add to `out` the latest depth and best prices, where they are newer than those last sent."""
    rows = out.view(DEPTH_ROW)
    for symbol in symbols:
        wanted, known, first = subscriptions[symbol], tape.symbols[symbol], count
        if known.is_stale:
            continue
        if wanted.channels & Channel.BBO and wanted.bbo_version < tape.changed_at[symbol, 0]:
            wanted.bbo_version = tape.version[0]
            copy_record(rows[count], tape.depth[symbol, 0])
            rows[count].kind = EventKind.BBO
            rows[count].last = 1
            count += 1
        if (
            wanted.channels & Channel.DEPTH
            and wanted.depth_version < tape.changed_at[symbol, wanted.levels - 1]
        ):
            wanted.depth_version = tape.version[0]
            for rank in range(min(i64(wanted.levels), known.depth_rows)):
                copy_record(rows[count], tape.depth[symbol, rank])
                count += 1
            rows[count - 1].last = 1
        for row in range(first, count):
            rows[row].time_ns = known.time_ns
    return count
