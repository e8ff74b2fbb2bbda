"""Whether a new order or a modify may go ahead. Nothing changes here, so a refusal is harmless."""

from exchange_protocol.codes import (
    MAX_PRICE,
    MAX_SLICES,
    PARTS,
    Flag,
    Instruction,
    Phase,
    Reason,
    ReportFlag,
    SelfTrade,
    Side,
    TimeInForce,
)
from exchange_protocol.records import INSTRUCTIONS
from matcher.accounts import at_open_order_limit, check_limits
from matcher.book import BLANK, NONE, STOP_LOSS, TAKE_PROFIT, TRAILING, Book
from matcher.extras import extra_of, is_trailing, partner_of
from matcher.index import find_bucket
from matcher.ladder import ladder_of, reaches
from matcher.links import reducible
from matcher.matching import anchor_price, band, may_rest, opposite_ladder
from matcher.queues import is_held, is_waiting
from matcher.trailing import trailing_stop
from ringbuf.jit import Record, i64, inline, outlined
from ringbuf.native import recast, unlikely

NEW_FLAGS = Flag.MARKET | Flag.POST_ONLY | Flag.EXTENDED
QUANTITY_FLAGS = Flag.KEEP_QUANTITY | Flag.TOTAL_QUANTITY | Flag.REDUCE_BY
MODIFY_FLAGS = Flag.KEEP_PRICE | QUANTITY_FLAGS | Flag.EXTENDED
INSTRUCTION_FLAGS = sum(Instruction)


@inline
def leg_of(book: Book, command: Record, role: int) -> Record:
    """All zeros, which must stay so, if the command has none in this `Role`."""
    return book.prefixes[role if command.flags & Flag.EXTENDED else BLANK]


@inline
def instructions_of(book: Book, command: Record) -> Record:
    return recast(leg_of(book, command, 0), INSTRUCTIONS)


@inline
def _count_legs(book: Book, command: Record) -> int:
    take, stop = leg_of(book, command, TAKE_PROFIT), leg_of(book, command, STOP_LOSS)
    return i64(take.kind != 0) + i64(stop.kind != 0)


@inline
def _whole_lots(instrument: Record, quantity: int) -> bool:
    return bool(quantity > 0 and (instrument.lot == 1 or quantity % instrument.lot == 0))


@inline
def _outside_band(instrument: Record, price: int) -> bool:
    low, high = band(instrument)
    return not low <= price <= high


@inline
def _check_phase(instrument: Record, tif: int) -> Reason:
    if instrument.phase == Phase.HALT:
        return Reason.HALTED
    return (
        Reason.CLOSED if instrument.phase == Phase.CLOSE and tif < TimeInForce.OPG else Reason.NONE
    )


@inline
def _would_trade(book: Book, order: Record, price: int) -> bool:
    is_open = book.instruments[order.symbol].phase == Phase.OPEN
    return bool(is_open and reaches(opposite_ladder(book, order), price))


@inline
def _are_in_order(side: int, limit: int, stop: int) -> bool:
    return limit > stop if side == Side.SELL else limit < stop


@inline
def _is_sound_trail(given: Record, side: int, mark: int) -> bool:
    in_range = 0 <= given.trail <= MAX_PRICE and 0 <= given.trail_ppm < PARTS
    is_single = not (given.trail and given.trail_ppm)
    return bool(
        in_range and is_single and mark and 1 <= trailing_stop(given, side, mark) <= MAX_PRICE
    )


@inline
def _check_fields(book: Book, command: Record) -> Reason:
    instrument = book.instruments[command.symbol]
    market, post_only = command.flags & Flag.MARKET, command.flags & Flag.POST_ONLY
    if (
        command.side > Side.SELL
        or command.tif > (TimeInForce.CLS if book.state[0].version > 1 else TimeInForce.FOK)
        or command.stp > SelfTrade.CANCEL_BOTH
        or command.flags & ~NEW_FLAGS
        or (command.flags & Flag.EXTENDED and not instructions_of(book, command).kind)
    ):
        return Reason.BAD_COMMAND
    if not _whole_lots(instrument, i64(command.quantity)):
        return Reason.BAD_QUANTITY
    if not (command.price == 0 if market else 1 <= command.price <= MAX_PRICE):
        return Reason.BAD_PRICE
    if not 0 <= command.stop_price <= MAX_PRICE:
        return Reason.BAD_STOP_PRICE
    if command.tif >= TimeInForce.OPG and (command.display or post_only or command.stop_price):
        return Reason.CONFLICTING_INSTRUCTIONS
    if command.display or post_only:
        if not may_rest(command) or (post_only and command.stop_price):
            return Reason.CONFLICTING_INSTRUCTIONS
        display = i64(command.display)
        if display and (display % instrument.lot or command.quantity > display * MAX_SLICES):
            return Reason.BAD_DISPLAY
    return Reason.NONE


@inline
def _check_legs(book: Book, command: Record) -> Reason:
    is_pair = instructions_of(book, command).flags & Instruction.OCO
    take, stop = leg_of(book, command, TAKE_PROFIT), leg_of(book, command, STOP_LOSS)
    if is_pair and (
        take.kind
        or not (stop.kind and may_rest(command))
        or command.stop_price
        or command.tif >= TimeInForce.OPG
    ):
        return Reason.CONFLICTING_INSTRUCTIONS
    if max(take.tif, stop.tif) > TimeInForce.DAY:
        return Reason.CONFLICTING_INSTRUCTIONS
    if (take.kind and not 1 <= take.price <= MAX_PRICE) or not 0 <= stop.price <= MAX_PRICE:
        return Reason.BAD_PRICE
    if not 0 <= stop.stop_price <= MAX_PRICE:
        return Reason.BAD_STOP_PRICE
    side, limit = (i64(command.side), command.price) if is_pair else (1 - command.side, take.price)
    if limit and stop.kind and not _are_in_order(side, limit, stop.stop_price):
        return Reason.BAD_LEG
    return Reason.NONE


@outlined
def _check_instructions(book: Book, command: Record) -> Reason:
    given = instructions_of(book, command)
    instrument, reduces = book.instruments[command.symbol], given.flags & Instruction.REDUCE_ONLY
    if given.flags & ~INSTRUCTION_FLAGS:
        return Reason.BAD_COMMAND
    is_timed = command.tif == TimeInForce.GTD
    if given.expire_ns <= max(command.time_ns, 0) if is_timed else given.expire_ns != 0:
        return Reason.BAD_EXPIRY
    has_exits = _count_legs(book, command) and not given.flags & Instruction.OCO
    if reduces and (command.display or has_exits):
        return Reason.CONFLICTING_INSTRUCTIONS
    if is_trailing(given):
        if command.price or command.stop_price or command.tif >= TimeInForce.OPG or has_exits:
            return Reason.CONFLICTING_INSTRUCTIONS
        if not _is_sound_trail(given, i64(command.side), anchor_price(instrument)):
            return Reason.BAD_TRAIL
        queue = book.levels[ladder_of(book, command.symbol, TRAILING).best]
        if queue.orders >= instrument.most_trailing:
            return Reason.TRAILING_LIMIT
    reason = _check_legs(book, command)
    if reason != Reason.NONE:
        return reason
    for role in (TAKE_PROFIT, STOP_LOSS):
        leg, other = (
            leg_of(book, command, role),
            leg_of(book, command, TAKE_PROFIT + STOP_LOSS - role),
        )
        if leg.kind:  # the index reads these
            leg.account, leg.symbol = command.account, command.symbol
        if leg.kind and (
            leg.client_order_id == command.client_order_id
            or (other.kind and leg.client_order_id == other.client_order_id)
            or book.buckets[find_bucket(book, leg)] != NONE
        ):
            return Reason.DUPLICATE_ORDER_ID
    return Reason.NO_POSITION if reduces and not reducible(book, command) else Reason.NONE


@inline
def first_stop_price(book: Book, command: Record) -> int:
    given = instructions_of(book, command)
    if is_trailing(given):
        return trailing_stop(
            given, i64(command.side), anchor_price(book.instruments[command.symbol])
        )
    return i64(command.stop_price)


@inline
def first_value(book: Book, command: Record) -> int:
    """The price at which a new order is valued, or 0 if it will trade at once at the market."""
    price = i64(command.price if command.price else first_stop_price(book, command))
    if instructions_of(book, command).flags & Instruction.OCO:
        stop = leg_of(book, command, STOP_LOSS)
        return i64(max(price, stop.price if stop.price else stop.stop_price))
    if price or command.tif < TimeInForce.OPG:
        return price
    anchor = anchor_price(book.instruments[command.symbol])
    best = book.levels[opposite_ladder(book, command).best].price
    return i64(anchor if anchor else best if best else MAX_PRICE)


@inline
def check_new(book: Book, command: Record, bucket: int) -> Reason:
    state, instrument = book.state[0], book.instruments[command.symbol]
    reason = _check_fields(book, command)
    if reason == Reason.NONE and (command.flags & Flag.EXTENDED or command.tif == TimeInForce.GTD):
        reason = _check_instructions(book, command)
    if unlikely(reason != Reason.NONE):
        return reason
    given, legs = instructions_of(book, command), _count_legs(book, command)
    is_stop = command.stop_price != 0 or is_trailing(given)
    waits = is_stop or command.tif >= TimeInForce.OPG
    stays = waits or may_rest(command)
    if unlikely(instrument.phase != Phase.OPEN):
        reason = _check_phase(instrument, i64(command.tif))
        if reason != Reason.NONE or not stays:
            return Reason.IN_AUCTION if reason == Reason.NONE else reason
    if unlikely(book.buckets[bucket] != NONE):
        return Reason.DUPLICATE_ORDER_ID
    is_banded = unlikely(instrument.band_ppm != 0) and command.price != 0 and not is_stop
    if is_banded and _outside_band(instrument, command.price):
        return Reason.PRICE_BAND
    if unlikely(command.flags & Flag.POST_ONLY != 0) and _would_trade(book, command, command.price):
        return Reason.WOULD_TRADE
    # An order that trades either ends or frees a slot before it rests, so it needs no room.
    if unlikely(state.live + legs >= state.capacity) and (
        legs or waits or (stays and not _would_trade(book, command, command.price))
    ):
        return Reason.BOOK_FULL
    if unlikely(book.accounts[command.account].is_checked):
        if (stays or legs) and at_open_order_limit(book, command, legs + stays):
            return Reason.OPEN_ORDER_LIMIT
        terms = i64(command.side), first_value(book, command), i64(command.quantity)
        return check_limits(book, command, NONE, *terms, given.flags & Instruction.REDUCE_ONLY != 0)
    return Reason.NONE


@inline
def new_terms(book: Book, command: Record, slot: int) -> tuple[int, int, int]:
    """The price, the stop price and the open quantity that a modify asks for."""
    order, extra, given = book.orders[slot], extra_of(book, slot), instructions_of(book, command)
    price = order.price if command.flags & Flag.KEEP_PRICE else command.price
    stop = command.stop_price if command.stop_price else extra.stop_price
    stop = trailing_stop(given, i64(order.side), extra.mark) if is_trailing(given) else stop
    quantity = i64(command.quantity)
    if command.flags & Flag.KEEP_QUANTITY:
        return price, stop, i64(order.remaining)
    if command.flags & Flag.TOTAL_QUANTITY:
        return price, stop, quantity - order.filled
    return price, stop, order.remaining - quantity if command.flags & Flag.REDUCE_BY else quantity


@inline
def counted_for(book: Book, slot: int) -> int:
    """A live pair counts once, as its limit order."""
    other = partner_of(book, slot)
    return other if other != NONE and is_waiting(book.orders[slot]) else slot


@inline
def new_value(book: Book, slot: int, price: int, stop: int) -> int:
    """The price at which an order, or its pair, would be valued with these terms."""
    other, value = partner_of(book, slot), price if price else stop
    if other == NONE:
        return i64(value if value else extra_of(book, slot).valued_at)
    others = book.orders[other].price
    return i64(max(value, others if others else extra_of(book, other).stop_price))


@inline
def _check_change(book: Book, command: Record, slot: int) -> Reason:
    """What this kind of order allows."""
    order, extra, given = book.orders[slot], extra_of(book, slot), instructions_of(book, command)
    is_fixed = is_trailing(extra) or not is_waiting(order)
    is_repeated = command.stop_price == extra.stop_price and book.state[0].version > 1
    if command.stop_price and is_fixed and not is_repeated:
        return Reason.BAD_STOP_PRICE
    price, stop, quantity = new_terms(book, command, slot)
    if (
        (order.flags & ReportFlag.MARKET and price)
        or (is_held(order) and quantity != order.remaining)
        or (is_trailing(given) and not is_trailing(extra))
    ):
        return Reason.CONFLICTING_INSTRUCTIONS
    if is_trailing(given) and not _is_sound_trail(given, i64(order.side), extra.mark):
        return Reason.BAD_TRAIL
    other = partner_of(book, slot)
    if other != NONE:
        others = book.orders[other].price, extra_of(book, other).stop_price
        pair = (others[0], stop) if is_waiting(order) else (price, others[1])
        if not _are_in_order(i64(order.side), *pair):
            return Reason.BAD_LEG
    return Reason.NONE


@inline
def check_modify(book: Book, command: Record, slot: int) -> Reason:
    instrument, order = book.instruments[command.symbol], book.orders[slot]
    how, given = i64(command.flags & QUANTITY_FLAGS), instructions_of(book, command)
    if unlikely(command.flags & ~MODIFY_FLAGS != 0 or how & (how - 1) != 0):
        return Reason.BAD_COMMAND
    if command.flags & Flag.EXTENDED and (
        not is_trailing(given) or given.flags or given.expire_ns or _count_legs(book, command)
    ):
        return Reason.BAD_COMMAND
    if how != Flag.KEEP_QUANTITY and not _whole_lots(instrument, i64(command.quantity)):
        return Reason.BAD_QUANTITY
    if not (command.flags & Flag.KEEP_PRICE or 1 <= command.price <= MAX_PRICE):
        return Reason.BAD_PRICE
    if unlikely(not 0 <= command.stop_price <= MAX_PRICE):
        return Reason.BAD_STOP_PRICE
    reason = _check_phase(instrument, i64(order.tif))
    if reason == Reason.NONE:
        reason = Reason.UNKNOWN_ORDER if slot == NONE else _check_change(book, command, slot)
    price, stop, quantity = new_terms(book, command, slot)
    if reason != Reason.NONE or quantity <= 0 or is_held(order):
        return reason
    counted = counted_for(book, slot)
    if 0 < i64(book.orders[counted].display) * MAX_SLICES < quantity:
        return Reason.BAD_DISPLAY
    repriced = price != order.price
    is_banded = unlikely(instrument.band_ppm != 0) and repriced and not is_waiting(order)
    if is_banded and _outside_band(instrument, price):
        return Reason.PRICE_BAND
    if unlikely(order.flags & ReportFlag.POST_ONLY != 0) and _would_trade(book, order, price):
        return Reason.WOULD_TRADE
    is_moved = stop != extra_of(book, slot).stop_price or (
        command.stop_price != 0 and is_waiting(order)
    )
    if book.accounts[order.account].is_checked and (
        quantity > order.remaining or repriced or is_moved
    ):
        terms = i64(order.side), new_value(book, slot, price, stop), quantity
        return check_limits(
            book, command, counted, *terms, order.flags & ReportFlag.REDUCE_ONLY != 0
        )
    return Reason.NONE
