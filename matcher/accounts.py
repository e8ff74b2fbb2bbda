"""What each account holds, and the optional limits that are checked before it trades.

Sums are exact. Prices have 42 bits and a factor of a million 20, so while an account's volume in
a symbol is under 2^63 shares nothing passes 125 bits. Its orders are refused from 2^62 on, which
leaves more headroom than a full book could fill.
"""

from exchange_protocol.codes import PARTS, Reason, Side
from matcher.book import Book
from matcher.funds import against, can_afford, has_plenty
from matcher.liquidity import TOO_COSTLY, cost_of
from matcher.owners import holding_of
from matcher.queues import valued_at
from matcher.wide import add_product, divide, minus, product
from ringbuf.jit import Record, i64, inline, outlined
from ringbuf.native import unlikely

MAX_VOLUME = 2**62


@inline
def settle(book: Book, order: Record, price: int, quantity: int, maker: bool) -> None:
    """Book one fill. The cost of a position is its average, to a millionth of a tick."""
    account = book.accounts[order.account]
    holding = holding_of(book, order.account, order.symbol)
    direction = 1 - 2 * i64(order.side)  # 1 for a buy
    against = max(0, -direction * holding.position)
    closed = min(quantity, against)
    if closed == against and closed:
        holding.cost[0] = holding.cost[1] = 0
    elif closed:
        add_product(holding.cost, divide(holding.cost, against), -closed)
    add_product(holding.cost, price * PARTS, quantity - closed)
    add_product(holding.cash, price, -direction * quantity)
    holding.position += direction * quantity
    holding.volume += quantity
    book.state[0].is_valued = False
    fee_ppm = account.maker_fee_ppm if maker else account.taker_fee_ppm
    if fee_ppm:
        add_product(holding.maker_fees if maker else holding.taker_fees, price * fee_ppm, quantity)
    if unlikely(holding.volume >= MAX_VOLUME):
        account.is_checked = book.state[0].has_checks = True


@outlined
def _has_cash_for(
    book: Book, command: Record, slot: int, side: int, price: int, quantity: int
) -> bool:
    holding, before = (
        holding_of(book, command.account, command.symbol),
        i64(book.orders[slot].remaining),
    )
    free = max(0, against(holding, side) - (holding.open[side] - before))
    if quantity <= free:
        return True
    if price:
        held = product(max(0, before - free), valued_at(book, slot))
        needed = minus(product(quantity - free, price), held)
    else:
        cost = cost_of(book, command, quantity)
        if cost == TOO_COSTLY:
            return False
        needed = cost - cost_of(book, command, free), i64(0)
    return bool(needed[1] < 0 or needed == (0, 0) or can_afford(book, command, needed))


@inline
def check_limits(
    book: Book, command: Record, slot: int, side: int, price: int, quantity: int, reduces: bool
) -> Reason:
    """Check an order that would have `quantity` open at `price`, which is 0 for a market order.

    `slot` is the order that counts for it now, or NONE for a new one.
    """
    account = book.accounts[command.account]
    limit = book.limits[account.limits, command.symbol]
    holding = holding_of(book, command.account, command.symbol)
    if holding.volume >= MAX_VOLUME:
        return Reason.VOLUME_LIMIT
    if limit.max_order_quantity and quantity > limit.max_order_quantity:
        return Reason.ORDER_SIZE_LIMIT
    budget = limit.max_order_value
    if budget and (
        quantity > budget // price if price else not 0 <= cost_of(book, command, quantity) <= budget
    ):
        return Reason.ORDER_VALUE_LIMIT
    if reduces:
        return Reason.NONE
    added = quantity - book.orders[slot].remaining
    reach = (1 - 2 * side) * holding.position + holding.open[side] + added
    if added > 0 and 0 < limit.max_position < reach:
        return Reason.POSITION_LIMIT
    if added > 0 and account.long_only and side == Side.SELL and reach > 0:
        return Reason.NO_SHORT_SELLING
    if not account.has_cash or (price and has_plenty(book, command, float(price) * quantity)):
        return Reason.NONE
    is_covered = _has_cash_for(book, command, slot, side, price, quantity)
    return Reason.NONE if is_covered else Reason.BUYING_POWER


@inline
def at_open_order_limit(book: Book, command: Record, more: int) -> bool:
    most = book.accounts[command.account].max_open_orders
    return bool(
        most > 0 and book.open_orders[command.account] + command.open_elsewhere + more > most
    )
