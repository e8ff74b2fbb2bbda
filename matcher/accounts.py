"""What each account holds, and the optional limits that are checked before it trades.

Sums are exact. Prices have 42 bits and a factor of a million 20, so while an account's volume in
a symbol is under 2^63 shares nothing passes 125 bits. Its orders are refused from 2^62 on, which
leaves more headroom than a full book could fill.
"""

from exchange_protocol.codes import MAX_PRICE, PARTS, Reason, SelfTrade, Side
from matcher.book import Book
from matcher.liquidity import TOO_COSTLY, dry_run
from matcher.owners import holding_of
from matcher.wide import add_product, divide
from ringbuf.jit import Record, i64, inline, outlined
from ringbuf.native import unlikely

MAX_VOLUME = 2**62


@inline
def settle(book: Book, order: Record, price: int, quantity: int, maker: bool) -> None:
    """Book one fill. The cost of a position is its average, to a millionth of a tick."""
    state, account = book.state[0], book.accounts[order.account]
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
    fee_ppm = account.maker_fee_ppm if maker else account.taker_fee_ppm
    if fee_ppm:
        add_product(holding.maker_fees if maker else holding.taker_fees, price * fee_ppm, quantity)
    if unlikely(holding.volume >= MAX_VOLUME):
        state.checks_limits = True
        book.is_plain[order.symbol] = False


@inline
def _sweep_exceeds(book: Book, command: Record, budget: int) -> bool:
    """Whether a market order would trade more than `budget` ticks against the book as it is."""
    stp = i64(command.stp) if command.stp else i64(book.accounts[command.account].stp)
    stp = stp if stp == SelfTrade.CANCEL_RESTING else SelfTrade.NONE.value
    named = i64(command.account), i64(command.symbol), i64(command.side)
    limit = MAX_PRICE if command.side == Side.BUY else 1
    cost = dry_run(book, *named, stp, limit, i64(command.quantity))[1]
    return cost > budget or cost == TOO_COSTLY


@outlined
def check_limits(
    book: Book, command: Record, side: int, price: int, quantity: int, added: int
) -> Reason:
    """Check an order that would have `quantity` open, `added` more than now.

    `price` is 0 for a market order.
    """
    limit = book.limits[book.accounts[command.account].limits, command.symbol]
    holding = holding_of(book, command.account, command.symbol)
    if holding.volume >= MAX_VOLUME:
        return Reason.VOLUME_LIMIT
    if limit.max_order_quantity and quantity > limit.max_order_quantity:
        return Reason.ORDER_SIZE_LIMIT
    budget = limit.max_order_value
    if budget:
        too_much = quantity > budget // price if price else _sweep_exceeds(book, command, budget)
        if too_much:
            return Reason.ORDER_VALUE_LIMIT
    if limit.max_position and added > 0:
        held = holding.position if side == Side.BUY else -holding.position
        if held + holding.open[side] + added > limit.max_position:
            return Reason.POSITION_LIMIT
    return Reason.NONE


@inline
def at_open_order_limit(book: Book, command: Record) -> bool:
    most = book.accounts[command.account].max_open_orders
    return bool(most > 0 and book.open_orders[command.account] + command.open_elsewhere >= most)
