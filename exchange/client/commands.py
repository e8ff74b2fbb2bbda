"""From the words that callers use to command frames. What cannot be encoded is refused here."""

from collections.abc import Callable, Mapping
from typing import Any, TypedDict

import numpy as np

from exchange_protocol.codes import (
    ALL_SYMBOLS,
    MAX_ORDER_ID,
    MAX_QUANTITY,
    MAX_REFERENCE_BYTES,
    PARTS,
    Flag,
    Instruction,
    Kind,
    Phase,
    Reason,
    SelfTrade,
    Side,
    TimeInForce,
)
from exchange_protocol.errors import Rejected
from exchange_protocol.prices import (
    EXACT,
    Instrument,
    Price,
    Quantity,
    as_given,
    to_decimal,
    to_whole,
)
from exchange_protocol.records import COMMAND, INSTRUCTIONS, Records, codec
from exchange_protocol.times import Moment, to_time_ns

_pack = codec(COMMAND).pack
_pack_instructions = codec(
    INSTRUCTIONS, "kind", "flags", "symbol", "trail_ppm", "trail", "expire_ns", "request"
).pack
_EXTENDING = frozenset(
    (
        "client_order_id",
        "reduce_only",
        "trail",
        "trail_percent",
        "expire_at",
        "take_profit",
        "stop_loss",
        "stop_limit",
    )
)

# Reading an enum's member costs more than packing a whole frame, so these are plain numbers.
_NEW, _CANCEL, _MODIFY = int(Kind.NEW), int(Kind.CANCEL), int(Kind.MODIFY)
_MARKET, _POST_ONLY = int(Flag.MARKET), int(Flag.POST_ONLY)
_KEEP_PRICE, _KEEP_QUANTITY = int(Flag.KEEP_PRICE), int(Flag.KEEP_QUANTITY)
_SIDES, _TIFS, _STPS, _PHASES = (
    {member.name.lower(): member.value for member in choices}
    for choices in (Side, TimeInForce, SelfTrade, Phase)
)
_EXIT_TIFS = {name: _TIFS[name] for name in ("gtc", "day")}


class Instructions(TypedDict, total=False):
    """The keywords of `submit`."""

    tif: str | TimeInForce
    post_only: bool
    stop_price: Price | None
    display: Quantity | None
    stp: str | SelfTrade | None
    client_order_id: int | str | None
    reduce_only: bool
    trail: Price | None
    trail_percent: Price | None
    expire_at: Moment | None
    take_profit: Price | None
    stop_loss: Price | None
    stop_limit: Price | None
    exit_tif: str | TimeInForce


class Changes(TypedDict, total=False):
    """The keywords of `modify`. What is left out stays as it is."""

    price: Price | None
    quantity: Quantity | None
    total_quantity: Quantity | None
    stop_price: Price | None
    trail: Price | None
    trail_percent: Price | None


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
    raise Rejected(
        reason, f"{what} must be a whole number from {low} to {high:,}, not {as_given(value)}"
    )


def checked_id(value: Any) -> int:
    return _whole(value, 0, MAX_ORDER_ID, "an order id", Reason.BAD_COMMAND)


def _known_keywords(given: Mapping[str, Any], declared: Any) -> None:
    for keyword in given.keys() - declared.__optional_keys__:
        raise TypeError(f"unexpected keyword argument {keyword!r}")


def checked_reference(text: str) -> bytes:
    encoded = text.encode(errors="replace")
    if not 0 < len(encoded) <= MAX_REFERENCE_BYTES or "\0" in text or encoded.decode() != text:
        allowed = f"1 to {MAX_REFERENCE_BYTES} bytes of UTF-8, with no NUL"
        raise Rejected(Reason.BAD_COMMAND, f"a text id must be {allowed}, not {text[:140]!r}")
    return encoded


def _trail_ppm(percent: Price) -> int:
    ppm = EXACT.multiply(to_decimal(percent) or 0, PARTS // 100)
    if not 0 < ppm < PARTS or ppm != int(ppm):
        allowed = "above 0 and below 100, in steps of 0.0001"
        raise Rejected(
            Reason.BAD_TRAIL, f"trail_percent must be {allowed}, not {as_given(percent)}"
        )
    return int(ppm)


def _lead(
    instrument: Instrument,
    given: Mapping[str, Any],
    request: int,
    leg_ids: Callable[[], int],
    is_pair: bool,
) -> bytes:
    """The INSTRUCTIONS and the legs, if any are needed."""

    def ticks(key: str, reason: Reason) -> int:
        return 0 if given.get(key) is None else instrument.to_ticks(given[key], reason)

    def leg(price: int, stop_price: int) -> bytes:
        terms = {"client_order_id": leg_ids(), "price": price, "stop_price": stop_price}
        tif = _choice(given.get("exit_tif", "gtc"), _EXIT_TIFS, "exit_tif")
        return general(Kind.LEG, instrument, request=request, tif=tif, **terms)

    trail, percent, expiry = (
        ticks("trail", Reason.BAD_TRAIL),
        given.get("trail_percent"),
        given.get("expire_at"),
    )
    take, stop = ticks("take_profit", Reason.BAD_PRICE), ticks("stop_loss", Reason.BAD_STOP_PRICE)
    if (stop_limit := ticks("stop_limit", Reason.BAD_PRICE)) and not stop:
        raise Rejected(Reason.CONFLICTING_INSTRUCTIONS, "stop_limit is the limit of a stop_loss")
    if trail and percent is not None:
        raise Rejected(Reason.CONFLICTING_INSTRUCTIONS, "give trail or trail_percent, not both")
    legs = (leg(take, 0) if take else b"") + (leg(stop_limit, stop) if stop else b"")
    flags = Instruction.REDUCE_ONLY * bool(given.get("reduce_only")) | Instruction.OCO * is_pair
    flags |= Instruction.NAMED * isinstance(given.get("client_order_id"), str)
    ppm = 0 if percent is None else _trail_ppm(percent)
    expire_ns = 0 if expiry is None else max(1, to_time_ns(expiry, "expire_at"))
    if not (flags or legs or trail or ppm or expire_ns):
        return b""
    terms = instrument.number, ppm, trail, expire_ns, request
    return _pack_instructions(Kind.INSTRUCTIONS, flags, *terms) + legs


def _as_pair(instructions: Instructions) -> Instructions:
    """The keywords of `submit_oco`, whose `stop_price` is that of its leg."""
    if instructions.get("stop_price") is None:
        raise Rejected(Reason.BAD_STOP_PRICE, "one-cancels-the-other needs a stop_price")
    for keyword in ("take_profit", "stop_loss", "trail", "trail_percent"):
        if instructions.get(keyword) is not None:
            raise Rejected(
                Reason.CONFLICTING_INSTRUCTIONS, f"one-cancels-the-other takes no {keyword}"
            )
    return {**instructions, "stop_loss": instructions["stop_price"], "stop_price": None}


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
    leg_ids: Callable[[], int] = int,
    is_pair: bool = False,
) -> bytes:
    """The order's frame, after any that lead up to it."""
    instructions = _as_pair(instructions) if is_pair else instructions
    side_code = _SIDES[side] if side in _SIDES else _choice(side, _SIDES, "side")
    if not (type(quantity) is int and 0 < quantity <= MAX_QUANTITY and instrument.lot == 1):
        quantity = instrument.to_units(quantity)
    flags, ticks = (_MARKET, 0) if price is None else (0, instrument.to_ticks(price))
    tif = stp = display = stop_ticks = 0
    lead = b""
    if instructions:
        _known_keywords(instructions, Instructions)
        tif = _choice(
            instructions.get("tif", "gtc" if instructions.get("expire_at") is None else "gtd"),
            _TIFS,
            "tif",
        )
        flags |= _POST_ONLY if instructions.get("post_only") else 0
        if (mode := instructions.get("stp")) is not None:
            stp = _choice(mode, _STPS, "stp")
        if (shown := instructions.get("display")) is not None:
            display = instrument.to_units(shown, "display", Reason.BAD_DISPLAY)
        if (stop_price := instructions.get("stop_price")) is not None:
            stop_ticks = instrument.to_ticks(stop_price, Reason.BAD_STOP_PRICE)
        if not _EXTENDING.isdisjoint(instructions):
            lead = _lead(instrument, instructions, request, leg_ids, is_pair)
            flags |= Flag.EXTENDED if lead else 0
    return lead + _pack(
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
    lead = (
        b"" if _EXTENDING.isdisjoint(changes) else _lead(instrument, changes, request, int, False)
    )
    if price is None and stop_price is None and quantity is None and total is None and not lead:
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
        quantity = instrument.to_units(quantity)
    flags |= Flag.EXTENDED if lead else 0
    stop_ticks = 0 if stop_price is None else instrument.to_ticks(stop_price, Reason.BAD_STOP_PRICE)
    return lead + _pack(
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
