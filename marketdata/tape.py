"""What the market-data process knows: recent trades, and each symbol's latest depth and status.

A matcher that restarts publishes its events again, so all that enters is checked by sequence.
"""

from typing import Annotated, NamedTuple

import numpy as np

from exchange_protocol.codes import EventKind
from exchange_protocol.records import DEPTH_ROW, EVENT
from ringbuf.archive import Archive, ArchiveFile, append, must_grow
from ringbuf.jit import Array, Record, compiled, i64, inline, u64
from ringbuf.memory import lazy_array
from ringbuf.native import copy_record
from ringbuf.ring import Rings, consume, slot_at, waiting

FILE = "trades"
BATCH = 16_384

SYMBOL = np.dtype(
    [
        ("order_sequence", "i8"),
        ("depth_rows", "i8"),
        ("reset_at", "i8"),  # the sequence of the last trade before the latest reset
        ("time_ns", "i8"),  # of the latest event
        ("is_stale", "?"),  # the depth is older than some trade or order event
    ],
    align=True,
)


class Tape(NamedTuple):
    trades: Annotated[Archive, EVENT]  # and resets. A symbol's mark is its last trade's sequence
    symbols: Annotated[Array, SYMBOL]
    status: Annotated[Array, EVENT]  # by symbol
    depth: Annotated[Array, DEPTH_ROW, 2]  # by symbol, then by rank
    arriving: Annotated[Array, DEPTH_ROW, 2]  # the same, for a depth that has not all come yet
    # The version at which a symbol last changed at this rank or a better one.
    changed_at: Annotated[Array, "i8", 2]
    version: Annotated[Array, "i8"]
    tickets: Annotated[Array, "i8"]  # by shard, the last that it has echoed
    batch: Annotated[Array, EVENT]  # the new events of the last `absorb`


def create_tape(file: ArchiveFile, symbols: int, levels: int, shards: int) -> Tape:
    file.map()
    known = np.zeros(symbols, SYMBOL)
    for piece in file.held(0):
        resets = piece.compress(piece["kind"] == EventKind.RESET)
        np.maximum.at(known["reset_at"], resets["symbol"], resets["sequence"])
    return Tape(
        trades=file.archive,
        symbols=known,
        status=np.zeros(symbols, EVENT),
        depth=lazy_array(DEPTH_ROW, symbols, levels),
        arriving=lazy_array(DEPTH_ROW, symbols, levels),
        changed_at=np.zeros((symbols, levels), np.int64),
        version=np.zeros(1, np.int64),
        tickets=np.zeros(shards, np.int64),
        batch=lazy_array(EVENT, BATCH),
    )


@inline
def _keep_trade(trades: Archive, one: Array) -> bool:
    trade = one[0]
    if trade.sequence <= trades.marks[trade.symbol].mark:
        return False
    append(trades, 0, one, i64(trade.symbol), trade.sequence)
    return True


@inline
def _keep_reset(trades: Archive, one: Array) -> None:
    symbol = i64(one[0].symbol)
    append(trades, 0, one, symbol, trades.marks[symbol].mark)


@compiled
def keep_trades(trades: Annotated[Archive, EVENT], events: Annotated[Array, EVENT]) -> None:
    for index in range(len(events)):
        if events[index].kind == EventKind.TRADE:
            _keep_trade(trades, events[index : index + 1])
        elif events[index].kind == EventKind.RESET:
            _keep_reset(trades, events[index : index + 1])


@inline
def _same_levels(old: Record, new: Record) -> bool:
    return bool(
        (old.bid_price, old.bid_quantity, old.bid_orders)
        == (new.bid_price, new.bid_quantity, new.bid_orders)
        and (old.ask_price, old.ask_quantity, old.ask_orders)
        == (new.ask_price, new.ask_quantity, new.ask_orders)
    )


@inline
def _take_depth_row(tape: Tape, row: Record) -> None:
    symbol, rows = row.symbol, i64(row.rank) + 1
    copy_record(tape.arriving[symbol, row.rank], row)
    if not row.last:
        return
    known = tape.symbols[symbol]
    same = 0
    while same < min(rows, known.depth_rows) and _same_levels(
        tape.depth[symbol, same], tape.arriving[symbol, same]
    ):
        same += 1
    tape.version[0] += known.is_stale  # for subscribers who were passed over meanwhile
    known.is_stale = False
    if same < max(rows, known.depth_rows):
        tape.version[0] += 1
        tape.changed_at[symbol, same:] = tape.version[0]
    for rank in range(rows):
        copy_record(tape.depth[symbol, rank], tape.arriving[symbol, rank])
    known.depth_rows = rows


@inline
def _take_status(known: Record, status: Record) -> bool:
    repeats = (known.price, known.quantity, known.imbalance, known.side) == (
        status.price,
        status.quantity,
        status.imbalance,
        status.side,
    )
    if known.kind and (
        status.sequence < known.sequence or (status.sequence == known.sequence and repeats)
    ):
        return False
    copy_record(known, status)
    return True


@inline
def _take(tape: Tape, shard: int, one: Array) -> bool:
    """Learn from an event, and say whether it is news for subscribers as it is."""
    event = one[0]
    known = tape.symbols[event.symbol]
    # Depth has the matcher's own time, which a reset may put back. The rest may be repeats.
    known.time_ns = max(0 if event.kind == EventKind.DEPTH else known.time_ns, event.time_ns)
    if EventKind.ADD <= event.kind <= EventKind.UNCROSS:
        is_new = event.sequence > known.order_sequence
        known.order_sequence = max(known.order_sequence, event.sequence)
        known.is_stale |= is_new
        return bool(is_new)
    if event.kind == EventKind.TRADE:
        is_new = _keep_trade(tape.trades, one)
        known.is_stale |= is_new
        return is_new
    if event.kind == EventKind.DEPTH:
        _take_depth_row(tape, one.view(DEPTH_ROW)[0])
        return False
    if event.kind == EventKind.STATUS:
        return _take_status(tape.status[event.symbol], event)
    if event.kind == EventKind.RESET:
        if event.sequence > known.reset_at:
            known.reset_at = event.sequence
            _keep_reset(tape.trades, one)
        return False
    if event.kind == EventKind.CAUGHT_UP:
        tape.tickets[shard] = event.sequence
        return False
    known.order_sequence = max(known.order_sequence, event.sequence)  # a snapshot's
    return True


@inline
def _end_of_last_depth(events: Rings, shard: int, start: int, end: int) -> int:
    """Depth can be sent only while no later trade has been read, so a round stops there."""
    for position in range(end, start, -1):
        kind = slot_at(events, shard, position - 1).kind
        if kind == EventKind.DEPTH or kind == EventKind.CAUGHT_UP:
            return position
    return end


@compiled
def absorb(events: Annotated[Rings, EVENT], tape: Tape, keep_orders: bool) -> tuple[int, int, bool]:
    """Read the rings. Returns how many records that was, how many `tape.batch` now holds, and
    whether the log of trades must grow before it can take another."""
    shards, taken, kept, log = len(events.controls), 0, 0, tape.trades.logs[0]
    for shard in range(shards):
        control, slots = events.controls[shard], events.slots[shard]
        position, count = control.tail, min(waiting(control), len(tape.batch) // shards)
        end = _end_of_last_depth(events, shard, position, position + count)
        while position < end and not must_grow(log):
            at = position & (len(slots) - 1)
            if _take(tape, shard, slots[at : at + 1]):
                event = slot_at(events, shard, position)
                if keep_orders or event.kind == EventKind.TRADE or event.kind == EventKind.STATUS:
                    copy_record(tape.batch[u64(kept)], event)
                    kept += 1
            position += 1
        if position > control.tail:
            taken += position - control.tail
            consume(events, shard, position)
    return taken, kept, must_grow(log)
