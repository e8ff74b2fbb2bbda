"""What an order would get from the book as it is, found without trading."""

from exchange_protocol.codes import MAX_PRICE, ReportFlag, SelfTrade, Side
from matcher.book import NONE, Book
from matcher.ladder import ladder_of, next_level
from matcher.owners import group_by_level, holding_of, ungroup
from matcher.queues import open_at
from ringbuf.jit import Record, i64, inline, outlined

MOST_COST = 2**63 - 1
TOO_COSTLY = -1


@inline
def _walk(book: Book, level: Record, account: int, stp: int, wanted: int) -> tuple[int, bool]:
    """What a queue gives to an account that may have orders in it, and whether one stops it."""
    slot, shown, reserves = level.first, 0, 0
    while slot != NONE and shown < wanted:
        resting = book.orders[slot]
        if resting.account != account:
            shown += resting.shown
            reserves += i64(resting.remaining) - i64(resting.shown)
        elif stp != SelfTrade.CANCEL_RESTING:
            return shown, True  # refills would queue behind the account's own order
        slot = resting.next
    return shown + reserves, False


@inline
def _own_at(book: Book, at: int) -> int:
    total, slot = 0, book.details[at].own
    while slot != NONE:
        total += book.orders[slot].remaining
        slot = book.siblings[slot]
    return total


@inline
def _priced(cost: int, quantity: int, price: int) -> int:
    fits = cost != TOO_COSTLY and quantity <= (MOST_COST - cost) // price
    return cost + quantity * price if fits else TOO_COSTLY


@outlined
def _by_levels(
    book: Book, account: int, symbol: int, side: int, stp: int, limit: int, wanted: int
) -> tuple[int, int]:
    """How much of `wanted` would be left, and what the rest would cost in ticks, or TOO_COSTLY.

    The account's own orders are found in the queues while that is quicker than listing them.
    """
    ladder, holding = ladder_of(book, symbol, 1 - side), holding_of(book, account, symbol)
    is_searching, is_grouped = stp != SelfTrade.NONE and holding.orders > 0, False
    at, steps, cost, is_stopped = ladder.best, i64(holding.orders), 0, False
    while at != NONE and wanted and not is_stopped:
        level = book.levels[at]
        if level.price ^ ladder.flip > limit ^ ladder.flip:
            break
        steps -= min(i64(level.orders), wanted)
        if is_searching and steps < 0:
            group_by_level(book, holding, 1 - side)
            is_searching, is_grouped = False, True
        if is_searching or (book.details[at].own != NONE and stp != SelfTrade.CANCEL_RESTING):
            given, is_stopped = _walk(book, level, account, stp, wanted)
        else:
            given = open_at(book, at) - _own_at(book, at)
        taken = min(given, wanted)
        cost, wanted = _priced(cost, taken, level.price), wanted - taken
        at = next_level(book, ladder, at)
    if is_grouped:
        ungroup(book, holding, 1 - side)
    return wanted, cost


@inline
def on_trial(book: Book, account: int, symbol: int) -> Record:
    """A holding, whose `trial` is its position in the current dry run."""
    holding = holding_of(book, account, symbol)
    if holding.trial_number != book.state[0].trials:
        holding.trial, holding.trial_number = holding.position, book.state[0].trials
    return holding


@inline
def _would_give(book: Book, resting: Record, taker: int, offered: int) -> int:
    holding, sold = on_trial(book, i64(resting.account), i64(resting.symbol)), 2 * resting.side - 1
    if resting.flags & ReportFlag.REDUCE_ONLY:
        offered = min(offered, max(0, holding.trial * sold))
    holding.trial -= offered * sold
    on_trial(book, taker, i64(resting.symbol)).trial += offered * sold
    return offered


@outlined
def _by_orders(
    book: Book, account: int, symbol: int, side: int, stp: int, limit: int, wanted: int
) -> tuple[int, int]:
    """The same where reduce-only orders rest, as what they give depends on those before them."""
    ladder, cost = ladder_of(book, symbol, 1 - side), 0
    at = ladder.best
    book.state[0].trials += 1
    while at != NONE and wanted and book.levels[at].price ^ ladder.flip <= limit ^ ladder.flip:
        for in_reserve in (False, True):
            slot = book.levels[at].first
            while slot != NONE and wanted:
                resting, slot = book.orders[slot], book.orders[slot].next
                if resting.account != account or stp == SelfTrade.NONE:
                    size = i64(resting.remaining - resting.shown if in_reserve else resting.shown)
                    taken = _would_give(book, resting, account, min(size, wanted))
                    cost, wanted = _priced(cost, taken, resting.price), wanted - taken
                elif stp != SelfTrade.CANCEL_RESTING:
                    return wanted, cost
        at = next_level(book, ladder, at)
    return wanted, cost


@inline
def can_fill(book: Book, order: Record, limit: int) -> bool:
    named = i64(order.account), i64(order.symbol), i64(order.side), i64(order.stp)
    if _by_levels(book, *named, limit, i64(order.remaining))[0]:
        return False
    is_sure = book.watches[order.symbol].reduce_only == 0
    return bool(is_sure or _by_orders(book, *named, limit, i64(order.remaining))[0] == 0)


@outlined
def cost_of(book: Book, command: Record, quantity: int) -> int:
    """What a market order would trade, in ticks, or TOO_COSTLY."""
    stp = i64(command.stp) if command.stp else i64(book.accounts[command.account].stp)
    stp = stp if stp == SelfTrade.CANCEL_RESTING else SelfTrade.NONE.value
    named = i64(command.account), i64(command.symbol), i64(command.side), stp
    limit = MAX_PRICE if command.side == Side.BUY else 1
    if book.watches[command.symbol].reduce_only:
        return _by_orders(book, *named, limit, quantity)[1]
    return _by_levels(book, *named, limit, quantity)[1]
