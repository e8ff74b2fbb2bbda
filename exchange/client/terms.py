"""An order's fields that no report has, read from the frames that do."""

from decimal import Decimal
from typing import Any

from exchange.client.results import ROLES, TIFS
from exchange_protocol.codes import PARTS, Instruction, Kind, Role
from exchange_protocol.prices import EXACT, Instrument
from exchange_protocol.records import COMMAND, FRAME, INSTRUCTIONS, TERMS, TEXT, codec

UNREAD = ""  # as a reference: the order has one, which only the history knows
LASTING = "reference", "reduce_only", "trail", "trail_percent", "expire_ns", "role", "parent_id"

unpack_terms = codec(TERMS).unpack_from
_unpack_instructions = codec(INSTRUCTIONS, "flags", "trail_ppm", "trail", "expire_ns").unpack
_unpack_leg = codec(COMMAND, "tif", "client_order_id", "stop_price").unpack
_unpack_text = codec(TEXT, "text").unpack


def _trail(instrument: Instrument, ppm: int, trail: int) -> dict[str, Decimal | None]:
    return {
        "trail": instrument.to_price(trail) if trail else None,
        "trail_percent": EXACT.divide(ppm, PARTS // 100) if ppm else None,
    }


def from_terms(terms: tuple[Any, ...], instrument: Instrument) -> dict[str, Any]:
    _, role, tif, flags, _, _, ppm, display, _, trail, expire_ns, parent_id, stop_price, _ = terms
    return _trail(instrument, ppm, trail) | {
        "tif": TIFS[tif],
        "display": instrument.to_quantity(display) if display else None,
        "stop_price": instrument.to_price(stop_price) if stop_price else None,
        "reference": UNREAD if flags & Instruction.NAMED else None,
        "reduce_only": bool(flags & Instruction.REDUCE_ONLY),
        "expire_ns": expire_ns or None,
        "role": ROLES[role],
        "parent_id": parent_id if role else None,
    }


def _leading(frames: bytes, kind: int) -> list[bytes]:
    return [frames[at : at + FRAME] for at in range(0, len(frames), FRAME) if frames[at] == kind]


def leg_ids(frames: bytes) -> list[int]:
    return (
        [_unpack_leg(leg)[1] for leg in _leading(frames, Kind.LEG)] if len(frames) > FRAME else []
    )


def from_command(frames: bytes, instrument: Instrument) -> tuple[dict[str, Any], dict[int, Any]]:
    """The fields of an extended command's order, and by their ids those of its legs."""
    flags, ppm, trail, expire_ns = _unpack_instructions(_leading(frames, Kind.INSTRUCTIONS)[0])
    if frames[-FRAME] == Kind.MODIFY:
        return _trail(instrument, ppm, trail), {}
    text = b"".join(_unpack_text(each)[0] for each in _leading(frames, Kind.TEXT)).rstrip(b"\0")
    shared = {"reduce_only": bool(flags & Instruction.REDUCE_ONLY), "expire_ns": expire_ns or None}
    of_a_pair = shared | {"tif": TIFS[frames[-FRAME + 2]]} if flags & Instruction.OCO else {}
    legs = {
        leg_id: {"tif": TIFS[tif]}
        | of_a_pair
        | {
            "stop_price": instrument.to_price(stop) if stop else None,
            "role": ROLES[Role.STOP_LOSS if stop else Role.TAKE_PROFIT],
            "parent_id": _unpack_leg(frames[-FRAME:])[1],
        }
        for tif, leg_id, stop in map(_unpack_leg, _leading(frames, Kind.LEG))
    }
    return shared | _trail(instrument, ppm, trail) | {"reference": text.decode() or None}, legs
