"""From the words that callers use to command frames. What cannot be encoded is refused here."""

from collections.abc import Mapping
from typing import Any, TypedDict

import numpy as np

from exchange_protocol.codes import (
    ALL_SYMBOLS,
    MAX_ORDER_ID,
    MAX_QUANTITY,
    Flag,
    Kind,
    Phase,
    Reason,
    SelfTrade,
    Side,
    TimeInForce,
)
from exchange_protocol.errors import Rejected
from exchange_protocol.prices import Instrument, Price, Quantity, to_whole
from exchange_protocol.records import COMMAND, Records, codec

_pack = codec(COMMAND).pack

# Reading an enum's member costs more than packing a whole frame, so these are plain numbers.
_NEW, _CANCEL, _MODIFY = int(Kind.NEW), int(Kind.CANCEL), int(Kind.MODIFY)
_MARKET, _POST_ONLY = int(Flag.MARKET), int(Flag.POST_ONLY)
_KEEP_PRICE, _KEEP_QUANTITY = int(Flag.KEEP_PRICE), int(Flag.KEEP_QUANTITY)
_SIDES, _TIFS, _STPS, _PHASES = (
    {member.name.lower(): member.value for member in choices}
    for choices in (Side, TimeInForce, SelfTrade, Phase)
)


class Instructions(TypedDict, total=False):
    """The keywords of `submit`."""

    tif: str | TimeInForce
    post_only: bool
    stop_price: Price | None
    display: Quantity | None
    stp: str | SelfTrade | None
    client_order_id: int | None


class Changes(TypedDict, total=False):
    """The keywords of `modify`. What is left out stays as it is."""

    price: Price | None
    quantity: Quantity | None
    total_quantity: Quantity | None
    stop_price: Price | None


def _choice(word: Any, choices: Mapping[str, int], what: str) -> int:
    found = choices.get(str(getattr(word, "name", word)).strip().lower().replace("-", "_"))
    if found is None:
        message = f"{what} must be one of {', '.join(choices)}, not {word!r}"
        raise Rejected(Reason.BAD_COMMAND, message)
    return found


def _whole(value: Any, low: int, high: int, what: str, reason: Reason) -> int:
    number = value if type(value) is int else to_whole(value)
    if number is not None and low <= number <= high:
        return number
    raise Rejected(reason, f"{what} must be a whole number from {low} to {high:,}, not {value!r}")


def _lots(value: Any, instrument: Instrument, what: str, reason: Reason) -> int:
    quantity = _whole(value, 1, MAX_QUANTITY, what, reason)
    if quantity % instrument.lot:
        raise Rejected(reason, f"{what} {value} is not a multiple of the lot, {instrument.lot}")
    return quantity


def checked_id(value: Any) -> int:
    return _whole(value, 0, MAX_ORDER_ID, "an order id", Reason.BAD_COMMAND)


def _known_keywords(given: Mapping[str, Any], declared: Any) -> None:
    for keyword in given.keys() - declared.__optional_keys__:
        raise TypeError(f"unexpected keyword argument {keyword!r}")


def new_order(
    instrument: Instrument,
    side: str | Side,
    quantity: Quantity,
    price: Price | None,
    instructions: Instructions,
    order_id: int,
    request: int,
    time_ns: int = 0,
    account: int = 0,
) -> bytes:
    side_code = _SIDES[side] if side in _SIDES else _choice(side, _SIDES, "side")
    if not (type(quantity) is int and 0 < quantity <= MAX_QUANTITY and instrument.lot == 1):
        quantity = _lots(quantity, instrument, "quantity", Reason.BAD_QUANTITY)
    flags, ticks = (_MARKET, 0) if price is None else (0, instrument.to_ticks(price))
    tif = stp = display = stop_ticks = 0
    if instructions:
        _known_keywords(instructions, Instructions)
        tif = _choice(instructions.get("tif", "gtc"), _TIFS, "tif")
        flags |= _POST_ONLY if instructions.get("post_only") else 0
        if (mode := instructions.get("stp")) is not None:
            stp = _choice(mode, _STPS, "stp")
        if (shown := instructions.get("display")) is not None:
            display = _lots(shown, instrument, "display", Reason.BAD_DISPLAY)
        if (stop_price := instructions.get("stop_price")) is not None:
            stop_ticks = instrument.to_ticks(stop_price, Reason.BAD_STOP_PRICE)
    return _pack(
        _NEW, side_code, tif, flags, stp, 0, instrument.number, quantity, display,
        order_id, ticks, stop_ticks, request, time_ns, account, 0, 0,
    )  # fmt: skip


def cancel(
    instrument: Instrument, order_id: int, request: int, time_ns: int = 0, account: int = 0
) -> bytes:
    return _pack(
        _CANCEL, 0, 0, 0, 0, 0, instrument.number, 0, 0,
        order_id, 0, 0, request, time_ns, account, 0, 0,
    )  # fmt: skip


def modify(
    instrument: Instrument,
    order_id: int,
    changes: Changes,
    request: int,
    time_ns: int = 0,
    account: int = 0,
) -> bytes:
    _known_keywords(changes, Changes)
    price, stop_price = changes.get("price"), changes.get("stop_price")
    quantity, total = changes.get("quantity"), changes.get("total_quantity")
    if price is None and stop_price is None and quantity is None and total is None:
        raise Rejected(Reason.BAD_COMMAND, "a modify needs a new price, quantity or stop price")
    flags, ticks = (_KEEP_PRICE, 0) if price is None else (0, instrument.to_ticks(price))
    if total is not None:
        if quantity is not None:
            message = "give the open quantity or the total quantity, not both"
            raise Rejected(Reason.CONFLICTING_INSTRUCTIONS, message)
        flags, quantity = flags | Flag.TOTAL_QUANTITY, total
    if quantity is None:
        flags, quantity = flags | _KEEP_QUANTITY, 0
    else:
        quantity = _lots(quantity, instrument, "quantity", Reason.BAD_QUANTITY)
    stop_ticks = 0 if stop_price is None else instrument.to_ticks(stop_price, Reason.BAD_STOP_PRICE)
    return _pack(
        _MODIFY, 0, 0, flags, 0, 0, instrument.number, quantity, 0,
        order_id, ticks, stop_ticks, request, time_ns, account, 0, 0,
    )  # fmt: skip


def general(kind: Kind, instrument: Instrument | None, **fields: int) -> bytes:
    """Any other command. With no instrument it is for every symbol."""
    fields.update(kind=kind, symbol=ALL_SYMBOLS if instrument is None else instrument.number)
    return _pack(*(fields.get(name, 0) for name in COMMAND.names or ()))


def side_filter(side: str | Side | None) -> dict[str, int]:
    """The fields of a mass cancel that is for one side, or for both."""
    return {} if side is None else {"side": _choice(side, _SIDES, "side"), "flags": Flag.ONE_SIDE}


def phase_code(phase: str | Phase) -> int:
    return _choice(phase, _PHASES, "phase")


def checked_levels(levels: int) -> int:
    return _whole(levels, 1, MAX_QUANTITY, "levels", Reason.BAD_COMMAND)


def checked_batch(commands: Records) -> Records:
    """A batch as compiled code needs it: contiguous and aligned."""
    if not isinstance(commands, np.ndarray) or commands.dtype != COMMAND or commands.ndim != 1:
        raise TypeError("a batch must be a one-dimensional array of dtype exchange.COMMAND")
    return np.require(commands, requirements=["C", "A", "W"]).view(COMMAND)
