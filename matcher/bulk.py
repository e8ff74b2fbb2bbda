"""Commands that act on whole instruments: mass cancel, phase changes and resets."""

from exchange_protocol.codes import (
    ALL_SYMBOLS,
    MAX_PRICE,
    NO_SIDE,
    EventKind,
    Flag,
    Kind,
    Phase,
    Reason,
    Side,
    TimeInForce,
)
from matcher.auction import clearing, uncross
from matcher.book import EXITS, LADDERS, NONE, Book
from matcher.extras import extra_of
from matcher.funds import touch
from matcher.ladder import ladder_of, next_level
from matcher.links import cancel_queued
from matcher.output import next_event
from matcher.owners import BOTH_SIDES, group_by_level, holding_of
from matcher.stops import follow_through
from matcher.trailing import note_last_price
from ringbuf.jit import Record, i64, inline, outlined, u16


@inline
def _cancel_linked(book: Book, command: Record, holding: Record, side: int) -> None:
    """These go first, oldest first, as each may take others with it from anywhere."""
    slot, first = holding.last, NONE
    while slot != NONE:
        extra = extra_of(book, slot)
        if (extra.partner or extra.entry or extra.exit) and side in (
            BOTH_SIDES,
            i64(book.orders[slot].side),
        ):
            book.siblings[slot], first = first, slot
        slot = book.owner_links[slot].previous
    while first != NONE:
        if book.orders[first].remaining:
            cancel_queued(book, command, first, Reason.REQUESTED)
        first = book.siblings[first]


@outlined
def _cancel_own(book: Book, command: Record, symbol: int) -> None:
    """Cancel the sender's orders: bids, asks, stops and so on, each by priority."""
    side = i64(command.side) if command.flags & Flag.ONE_SIDE else BOTH_SIDES
    holding = holding_of(book, command.account, symbol)
    _cancel_linked(book, command, holding, side)
    left = group_by_level(book, holding, side)
    for which in range(LADDERS):
        ladder = ladder_of(book, symbol, which)
        at = ladder.best
        while at != NONE and left:
            slot, book.details[at].own = book.details[at].own, NONE
            at = next_level(book, ladder, at)
            while slot != NONE:
                cancel_queued(book, command, slot, Reason.REQUESTED)
                slot, left = book.siblings[slot], left - 1


@outlined
def _cancel_all(book: Book, command: Record, symbol: int, reason: Reason) -> None:
    """Cancel every order at a reset, or else the day orders, in the same sequence."""
    for which in range(LADDERS):
        ladder = ladder_of(book, symbol, which)
        at = ladder.best
        while at != NONE:
            slot, detail = book.levels[at].first, book.details[at]
            at = next_level(book, ladder, at)
            while slot != NONE and (reason == Reason.RESET or detail.day_orders):
                order, following = book.orders[slot], book.orders[slot].next
                if reason == Reason.RESET or (order.tif == TimeInForce.DAY and which != EXITS):
                    cancel_queued(book, command, slot, reason)
                slot = following


@inline
def publish_status(book: Book, symbol: int, time_ns: int) -> None:
    instrument = book.instruments[symbol]
    price, volume, excess = clearing(book, symbol, 1, MAX_PRICE)
    event = next_event(book, EventKind.STATUS, symbol, instrument.phase_changes, time_ns)
    event.phase = instrument.phase
    event.price = price
    event.quantity = volume
    event.imbalance = abs(excess)
    event.side = NO_SIDE if excess == 0 else Side.BUY.value if excess > 0 else Side.SELL.value


@inline
def _set_phase(book: Book, command: Record, symbol: int, phase: int) -> None:
    state, instrument = book.state[0], book.instruments[symbol]
    if phase == instrument.phase:
        return
    if phase == Phase.OPEN or phase == Phase.CLOSE:
        uncross(book, command, symbol, phase)
    instrument.phase = phase
    instrument.phase_changes += 1
    if state.publishes:
        publish_status(book, symbol, command.time_ns)
    if phase == Phase.CLOSE:
        _cancel_all(book, command, symbol, Reason.EXPIRED)
    else:
        note_last_price(book, symbol)
    follow_through(book, command, symbol)


@inline
def _clear_holding(book: Book, holding: Record) -> None:
    holding.position, holding.volume, book.state[0].is_valued = 0, 0, False
    for money in (holding.cash, holding.cost, holding.maker_fees, holding.taker_fees):
        money[0] = money[1] = 0


@inline
def _reset_target(command: Record) -> int:
    return i64(command.quantity) - 1 if command.quantity else i64(command.account)


@inline
def _is_valid(book: Book, command: Record) -> bool:
    if command.kind == Kind.MASS_CANCEL:
        return bool(command.side <= Side.SELL and not command.flags & ~Flag.ONE_SIDE.value)
    if command.kind == Kind.PHASE:
        return bool(command.phase <= Phase.CLOSE)
    if command.kind == Kind.RESET_POSITIONS:
        return _reset_target(command) < len(book.accounts)
    return bool(command.kind == Kind.RESET)


@outlined
def apply_bulk(book: Book, command: Record) -> Reason:
    """Apply a command to its symbol, or to all that this shard has."""
    if not _is_valid(book, command):
        return Reason.BAD_COMMAND
    everything = command.symbol == ALL_SYMBOLS
    first = 0 if everything else i64(command.symbol)
    for number in range(first, len(book.instruments) if everything else first + 1):
        symbol, instrument = u16(number), book.instruments[number]
        if instrument.lot == 0:
            continue
        touch(book, symbol)
        if command.kind == Kind.MASS_CANCEL:
            _cancel_own(book, command, symbol)
        elif command.kind == Kind.RESET_POSITIONS:
            _clear_holding(book, holding_of(book, _reset_target(command), symbol))
        else:
            if command.kind == Kind.RESET:
                _cancel_all(book, command, symbol, Reason.RESET)
                instrument.last_price = 0
                book.state[0].time_ns = command.time_ns  # the clock may have been put back
                if book.state[0].publishes and instrument.trades:
                    next_event(book, EventKind.RESET, symbol, instrument.trades, command.time_ns)
                holder = book.first_holders[symbol]
                while holder != NONE:
                    _clear_holding(book, book.holdings[holder])
                    holder = book.holdings[holder].next_holder
            phase = i64(command.phase if command.kind == Kind.PHASE else 0)
            _set_phase(book, command, symbol, phase)
    return Reason.NONE
