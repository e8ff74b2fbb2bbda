"""What an order would get from the book as it is, found level by level and without trading."""

from exchange_protocol.codes import SelfTrade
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


@outlined
def dry_run(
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
        fits = cost != TOO_COSTLY and taken <= (MOST_COST - cost) // level.price
        cost, wanted = cost + taken * level.price if fits else TOO_COSTLY, wanted - taken
        at = next_level(book, ladder, at)
    if is_grouped:
        ungroup(book, holding, 1 - side)
    return wanted, cost
