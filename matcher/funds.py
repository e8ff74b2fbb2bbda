"""Buying power. Each holding has a worth, and their sum is this shard's share of the account's.

The gateway adds the other shards' shares to the account's cash, and sends that ahead of an order.
"""

from exchange_protocol.codes import PARTS, Side
from matcher.book import NONE, Book
from matcher.ladder import ladder_of
from matcher.owners import holding_of
from matcher.wide import Wide, divide, minus, plus, product, roughly, times
from ringbuf.jit import Record, i64, inline, outlined
from ringbuf.native import store_release

PERCENT = 100
ROUNDING = 1.000001  # far more than floats lose


@inline
def mark_of(book: Book, symbol: int) -> int:
    """The last price, moved to the nearer of bid and ask if it lies outside them."""
    last = book.instruments[symbol].last_price
    bid = book.levels[ladder_of(book, symbol, Side.BUY.value).best].price
    ask = book.levels[ladder_of(book, symbol, Side.SELL.value).best].price
    if ask and bid >= ask:
        return i64(last)
    return i64(min(max(last, bid), ask) if ask else max(last, bid))


@inline
def against(holding: Record, side: int) -> int:
    """How much of the position an order on this side would reduce."""
    return i64(max(0, holding.position if side == Side.SELL else -holding.position))


@inline
def _fee_factor(account: Record) -> int:
    return i64(PARTS + max(account.maker_fee_ppm, account.taker_fee_ppm, 0))


@inline
def committed(account: Record, holding: Record) -> Wide:
    """What open orders would add. Beside a position that is their excess, at their average."""
    total = i64(0), i64(0)
    for side in range(2):
        value, reducing = holding.open_value[side], against(holding, side)
        if holding.open[side] > reducing:
            total = plus(total, (value[0], value[1]))
            if reducing:
                total = minus(total, product(divide(value, holding.open[side]), reducing))
    return times(total, _fee_factor(account))


@inline
def _worth(book: Book, holding: Record, mark: int) -> Wide:
    account = book.accounts[holding.account]
    equity = times(plus(product(holding.position, mark), holding.cash), PARTS)
    equity = minus(minus(equity, holding.maker_fees), holding.taker_fees)
    used = plus(product(abs(holding.position), mark * PARTS), committed(account, holding))
    power = minus(times(equity, account.margin), times(used, PERCENT))
    return times(power, book.instruments[holding.symbol].scale)


@inline
def touch(book: Book, symbol: int) -> None:
    watch, state = book.watches[symbol], book.state[0]
    if watch.has_funds and not watch.is_stale:
        watch.is_stale, book.stale[state.stale] = True, symbol
        state.stale += 1


@inline
def watch_funds(book: Book, symbol: int) -> None:
    book.watches[symbol].has_funds = True
    touch(book, symbol)


@outlined
def revalue(book: Book) -> None:
    """Bring the shares up to date with all that has been touched."""
    state = book.state[0]
    for symbol in book.stale[: state.stale]:
        mark, at = mark_of(book, symbol), book.first_holders[symbol]
        book.watches[symbol].is_stale, book.watches[symbol].mark = False, mark
        while at != NONE:
            holding, at = book.holdings[at], book.holdings[at].next_holder
            has_cash = book.accounts[holding.account].has_cash
            if has_cash or holding.worth[0] | holding.worth[1]:  # from when it had
                share = book.shares[holding.account]
                worth = _worth(book, holding, mark) if has_cash else (i64(0), i64(0))
                low, high = plus((share.low, share.high), minus(worth, holding.worth))
                holding.worth[0], holding.worth[1] = worth
                store_release(share, "version", share.version + 1)
                store_release(share, "low", low)
                store_release(share, "high", high)
                store_release(share, "version", share.version + 1)
    state.stale, state.is_valued = 0, True


@inline
def has_plenty(book: Book, command: Record, ticks: float) -> bool:
    """Whether an order is affordable even at the worst that the orders entered since the last
    valuation can have done: none counted until now, and the mark as far off as it can be."""
    state, symbol, account = book.state[0], command.symbol, book.accounts[command.account]
    if not (state.is_valued and state.stale == 1 and book.watches[symbol].is_stale):
        return False
    holding, share = holding_of(book, command.account, symbol), book.shares[command.account]
    ticks += roughly(plus(holding.open_value[0], holding.open_value[1]))
    worst = ticks * _fee_factor(account) * PERCENT
    if holding.position:
        bid = book.levels[ladder_of(book, symbol, Side.BUY.value).best].price
        swing = max(book.watches[symbol].mark, book.instruments[symbol].last_price, bid)
        worst += float(abs(holding.position)) * swing * PARTS * (account.margin + PERCENT)
    power = roughly(plus((share.low, share.high), account.funds))
    return bool(worst * book.instruments[symbol].scale * ROUNDING < power)


@inline
def can_afford(book: Book, command: Record, ticks: Wide) -> bool:
    revalue(book)
    touch(book, command.symbol)
    account, share = book.accounts[command.account], book.shares[command.account]
    needed = times(
        times(ticks, _fee_factor(account) * PERCENT), book.instruments[command.symbol].scale
    )
    return bool(minus(plus((share.low, share.high), account.funds), needed)[1] >= 0)
