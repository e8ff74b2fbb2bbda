"""The book before a recording's first message, from LOBSTER's order-book file.

That file has a row for each message: the levels once it has happened, with sizes but no orders.
"""

import itertools
from collections import Counter
from collections.abc import Callable
from typing import IO

from exchange.files.columns import Column
from exchange.files.table import Table
from exchange.replay.lobster import BUY, LARGEST, SELL, Message, Recording, Type
from exchange_protocol.codes import MAX_ORDER_ID, MAX_QUANTITY
from exchange_protocol.errors import BadInput
from exchange_protocol.names import counted

MOST_LEVELS = 200

_LAYOUT = "ask price, ask size, bid price, bid size"
_ENDINGS = {"price": ("price", "px", "p", ""), "size": ("size", "volume", "vol", "qty", "sz", "s")}


def _column(level: int, side: str, what: str) -> Column:
    forms = ["{0}{1}{2}", "{0}{2}{1}", *["{0}{1}"] * (level == 1)]
    headings = [form.format(side, word, level) for form in forms for word in _ENDINGS[what]]
    return Column(f"{side} {what} {level}", " ".join(headings), required=level == 1)


def _levels(table: Table, cells: list[str]) -> Counter[tuple[int, int]]:
    """Sizes by side and price."""
    if len(cells) % 4 or len(cells) > 4 * MOST_LEVELS:
        hint = "; is this the message file?" if len(cells) in (6, 7) else ""
        raise table.error(
            f"a book has 4 cells ({_LAYOUT}) for each of up to {MOST_LEVELS} levels, "
            f"not {len(cells)} in all{hint}"
        )
    levels = Counter[tuple[int, int]]()
    for side, price_cell, size_cell in zip(itertools.cycle((SELL, BUY)), cells[::2], cells[1::2]):
        # An empty level has size 0, and a dummy price.
        if (price_cell or size_cell) and (size := table.integer(size_cell, "the size")):
            price = table.integer(price_cell, "the price in 0.0001 dollars")
            if not (0 < size <= MAX_QUANTITY and 0 < price <= LARGEST):
                cause = f"a level has a price above 0 and a size up to {MAX_QUANTITY:,}"
                raise table.error(f"{cause}, not {price} and {size}")
            levels[side, price] = size
    bids, asks = ([price for side, price in levels if side == each] for each in (BUY, SELL))
    if bids and asks and max(bids) >= min(asks):
        raise table.error(f"the bid {max(bids)} is not below the ask {min(asks)}: is it {_LAYOUT}?")
    return levels


def read_opening(
    raw: IO[bytes], name: str, recording: Recording, warn: Callable[[str], None]
) -> list[Message]:
    """An order for what the seeds leave of each level. No message refers to these."""
    terms = itertools.product(range(1, MOST_LEVELS + 1), ("ask", "bid"), _ENDINGS)
    table = Table(raw, name, columns=[_column(*each) for each in terms], option="", warn=warn)
    rows = iter(table)
    if not (cells := next(rows, None)):
        raise BadInput(f"{name} has no book: expected rows of {_LAYOUT}, for each level")
    levels, first = _levels(table, cells), next(iter(recording))
    if first.type == Type.ADD:
        if levels[first.side, first.price] < first.size:
            raise table.error(
                f"this book lacks the order that {recording.name} adds first: "
                "the two files must start at the same row"
            )
        levels[first.side, first.price] -= first.size
    elif first.type <= Type.EXECUTE:
        levels[first.side, first.price] += first.size
    if (count := 1 + sum(1 for _ in rows)) != len(recording):
        warn(
            f"{name} has {counted(count, 'row')} for {counted(len(recording), 'message')}: "
            "the opening book is right only if the two files start at the same row"
        )
    for seed in recording.opening_seeds():
        levels[seed.side, seed.price] -= seed.size
    return [
        Message(recording.start_ns, Type.ADD, order_id, min(size, MAX_QUANTITY), price, side)
        for order_id, ((side, price), size) in zip(
            itertools.count(MAX_ORDER_ID - 1, -1), (+levels).items()
        )
    ]
