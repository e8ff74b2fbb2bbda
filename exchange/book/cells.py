"""What both consoles read in the same way. A bad cell raises ValueError with the cause."""

import difflib
import re
import sys
from collections.abc import Collection

from exchange.files.lines import quoted
from exchange.files.numbers import Numbers
from exchange_protocol.codes import MAX_QUANTITY, Side
from exchange_protocol.errors import Rejected
from exchange_protocol.prices import Instrument

SIDES = {"BUY": int(Side.BUY), "SELL": int(Side.SELL)}

# What a header may call each column.
COMMAND = ["type", "ordertype", "command", "action", "kind"]
SIDE = ["side", "direction", "buysell"]
PRICE = ["price", "limitprice", "px"]
QUANTITY = ["quantity", "qty", "size", "shares", "volume", "amount"]
ORDER = ["id", "orderid", "order", "name"]

_ORDER_WORDS = re.compile(
    r"\S+\s+(buy|sell)\b|.*\b(buy|sell)\W+\d|(cancel|modify)\s+\d", re.IGNORECASE
)


def is_command(cells: list[str], commands: Collection[str]) -> bool:
    """Whether a line is meant as a command, even a mistyped one, and not as a title."""
    is_close = difflib.get_close_matches(cells[0].upper(), commands, cutoff=0.8)
    return bool(
        is_close or (_ORDER_WORDS.match(" ".join(cells)) and cells[0].lower() not in COMMAND)
    )


def unknown_command(word: str, commands: Collection[str]) -> ValueError:
    return ValueError(f"{quoted(word)} is not a command: use {', '.join(commands)}")


def read_side(cell: str) -> int:
    if cell.upper() not in SIDES:
        raise ValueError(f"the side must be BUY or SELL, not {quoted(cell)}")
    return SIDES[cell.upper()]


def read_quantity(cell: str, numbers: Numbers) -> int:
    quantity = numbers.integer(cell, "the quantity")
    if not 0 < quantity <= MAX_QUANTITY:
        raise ValueError(f"the quantity must be from 1 to {MAX_QUANTITY:,}, not {cell}")
    return quantity


def read_ticks(cell: str, numbers: Numbers, instrument: Instrument) -> int:
    price = numbers.decimal(cell, "the price")
    try:
        return instrument.to_ticks(f"{price:f}")
    except Rejected as refusal:
        hint = " (see --tick)" if "tick" in refusal.message else ""
        raise ValueError(refusal.message + hint) from None


def warn(message: str) -> None:
    print(f"exchange: {message}", file=sys.stderr)
