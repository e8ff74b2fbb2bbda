"""What both consoles read in the same way. A bad cell raises ValueError with the cause."""

import difflib
import re
from collections.abc import Collection
from decimal import Decimal

from exchange.files.columns import Column
from exchange.files.lines import quoted
from exchange.files.numbers import NotWhole, Numbers
from exchange_protocol.codes import MAX_QUANTITY, Side
from exchange_protocol.errors import Rejected
from exchange_protocol.prices import Amount, Instrument

SIDES = {
    **dict.fromkeys(["BUY", "B", "BID"], int(Side.BUY)),
    **dict.fromkeys(["SELL", "S", "ASK", "A", "OFFER"], int(Side.SELL)),
}

ACTIONS = (
    "action command cmd operation op actiontype event eventtype msgtype messagetype orderaction"
)
SIDE = Column(
    "side",
    "side orderside direction dir buysell buyorsell buysellflag bs bidask",
    required=True,
    values=["BUY", "SELL", "BID", "ASK"],
    by_place=True,
)
PRICE = Column(
    "price",
    "limitprice lmtprice orderprice price px limitpx priceticks",
    required=True,
    by_place=True,
)
QUANTITY = Column(
    "quantity",
    "orderquantity orderqty ordersize quantity qty size shares volume vol orderamount amount",
    required=True,
    by_place=True,
)
ORDER = Column(
    "id",
    "orderid id clientorderid clordid oid orderno ordernumber orderref order name",
    by_place=True,
)

_ORDER_WORDS = re.compile(
    r"\S+\s+(buy|sell)\b(?!/)|.*\b(buy|sell)\W+\d|(cancel|modify)\s+\d", re.IGNORECASE
)


def is_command(cells: list[str], commands: Collection[str]) -> bool:
    """Whether a line is meant as a command, even a mistyped one, and not as a title."""
    is_close = difflib.get_close_matches(cells[0].upper(), commands, cutoff=0.8)
    return bool(is_close or _ORDER_WORDS.match(" ".join(cells)))


def unknown_command(word: str, commands: Collection[str]) -> ValueError:
    return ValueError(f"{quoted(word)} is not a command: use {', '.join(commands)}")


def read_side(cell: str) -> int:
    if cell.upper() not in SIDES:
        raise ValueError(f"the side must be BUY or SELL, not {quoted(cell)}")
    return SIDES[cell.upper()]


def read_units(cell: str, numbers: Numbers, instrument: Instrument) -> int:
    """A quantity as the matcher counts it."""
    try:
        if instrument.is_fractional:
            return instrument.to_units(f"{numbers.decimal(cell, 'the quantity'):f}")
        quantity = numbers.integer(cell, "the quantity")
        if not 0 < quantity <= MAX_QUANTITY:
            raise ValueError(f"the quantity must be from 1 to {MAX_QUANTITY:,}, not {cell}")
        return instrument.to_units(quantity)
    except (Rejected, NotWhole) as cause:
        raise ValueError(f"{cause} (see --lot)") from None


def size_text(quantity: Amount) -> str:
    return f"{Decimal(quantity):f}"


def read_ticks(cell: str, numbers: Numbers, instrument: Instrument) -> int:
    price = numbers.decimal(cell, "the price")
    try:
        return instrument.to_ticks(f"{price:f}")
    except Rejected as refusal:
        hint = " (see --tick)" if "tick" in refusal.message else ""
        raise ValueError(refusal.message + hint) from None
