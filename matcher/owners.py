"""Each account's holding in a symbol, and the list of its orders there.

The lists let a command about one account cost what that account has, whatever the book holds.
"""

from matcher.book import NONE, Book
from ringbuf.jit import Record, i64, inline, outlined
from ringbuf.native import choose, unlikely

BOTH_SIDES = -1


@inline
def holding_of(book: Book, account: int, symbol: int) -> Record:
    """Slot 0, which is empty and must stay so, if the account has had no order in the symbol."""
    return book.holdings[book.holders[account, symbol]]


@outlined
def add_holding(book: Book, account: int, symbol: int) -> None:
    state = book.state[0]
    state.holdings_used += 1
    holding = book.holdings[state.holdings_used]
    holding.account, holding.symbol = account, symbol
    holding.next_holder = book.first_holders[symbol]
    book.first_holders[symbol] = book.holders[account, symbol] = state.holdings_used


@inline
def ensure_holding(book: Book, named: Record) -> None:
    if unlikely(book.holders[named.account, named.symbol] == NONE):
        add_holding(book, i64(named.account), i64(named.symbol))


@inline
def own(book: Book, holding: Record, slot: int) -> None:
    link, last = book.owner_links[slot], holding.last
    link.next, link.previous = NONE, last
    book.owner_links[last].next = slot
    holding.first = choose(last == NONE, slot, holding.first)
    holding.last = slot
    holding.orders += 1


@inline
def disown(book: Book, holding: Record, slot: int) -> None:
    before, after = book.owner_links[slot].previous, book.owner_links[slot].next
    book.owner_links[before].next = after
    book.owner_links[after].previous = before
    holding.first = choose(before == NONE, after, holding.first)
    holding.last = choose(after == NONE, before, holding.last)
    holding.orders -= 1


@outlined
def group_by_level(book: Book, holding: Record, side: int) -> int:
    """Chain the holding's queued orders from each level's `own`, in priority, and count them.

    The caller must empty those chains again before the command ends.
    """
    slot, count = holding.last, 0
    while slot != NONE:
        order = book.orders[slot]
        if side in (BOTH_SIDES, i64(order.side)):
            detail = book.details[order.level]
            book.siblings[slot], detail.own = detail.own, slot
            count += 1
        slot = book.owner_links[slot].previous
    return count


@outlined
def ungroup(book: Book, holding: Record, side: int) -> None:
    slot = holding.first
    while slot != NONE:
        if book.orders[slot].side == side:
            book.details[book.orders[slot].level].own = NONE
        slot = book.owner_links[slot].next
