"""Ids, times and numbers as Alpaca writes them. An id holds all that it takes to find its owner."""

import datetime
import struct
import uuid
from decimal import Decimal
from typing import Any, NamedTuple, TypeAlias

from exchange.bridges.alpaca.errors import bad_field
from exchange.client.results import SideName
from exchange_protocol.hours import ONE_DAY, Hours, to_datetime, to_ns
from exchange_protocol.prices import EXACT, Amount

Json: TypeAlias = dict[str, Any]

LAST_NS = 2**63 - 2
MICROSECOND_NS = 1000

_NAMES = uuid.UUID("6d0f4f0e-52c1-4b7a-9a55-0c7e3f1b8d24")
_ORDER, _EXECUTION = struct.Struct("<QII"), struct.Struct("<Qq")


class OrderId(NamedTuple):
    """A replace modifies the venue's order, and gives it the next `revision`."""

    id: int
    symbol: int
    revision: int = 0

    def __str__(self) -> str:
        return str(uuid.UUID(bytes=_ORDER.pack(*self)))

    @classmethod
    def parse(cls, text: str) -> "OrderId | None":
        try:
            return cls(*_ORDER.unpack(uuid.UUID(text).bytes))
        except ValueError:
            return None


def execution_id(trade_id: int, time_ns: int, side: SideName) -> str:
    """An account that trades with itself has both sides of one trade."""
    return str(uuid.UUID(bytes=_EXECUTION.pack(trade_id, time_ns if side == "buy" else -time_ns)))


def execution_time(text: str) -> int:
    try:
        return min(LAST_NS, abs(int(_EXECUTION.unpack(uuid.UUID(text).bytes)[1])))
    except ValueError:
        raise bad_field("page_token must be the id of an activity") from None


def named_id(kind: str, name: str) -> str:
    return str(uuid.uuid5(_NAMES, f"{kind} {name}"))


def text(number: Amount | None) -> str | None:
    return None if number is None else f"{EXACT.normalize(number or 0):f}"


def ratio(part: Amount, whole: Amount) -> Decimal:
    return Decimal(f"{EXACT.divide(part, EXACT.abs(whole)):.9f}") if whole else Decimal(0)


def stamp(time_ns: int | None) -> str | None:
    """To the microsecond, which is all that a Python client can hand back as a bound."""
    return None if time_ns is None else f"{to_datetime(time_ns):%Y-%m-%dT%H:%M:%S.%f}Z"


def read_time(given: str, what: str, hours: Hours, is_end: bool = False) -> int:
    """The first nanosecond of the day or the microsecond that is named, or its last."""
    try:
        if len(given) <= len("YYYY-MM-DD"):
            day = datetime.date.fromisoformat(given)
            time_ns = hours.midnight(day + ONE_DAY) - 1 if is_end else hours.midnight(day)
        else:
            found = datetime.datetime.fromisoformat(given)
            time_ns = to_ns(found if found.tzinfo else found.replace(tzinfo=datetime.UTC))
            time_ns += (MICROSECOND_NS - 1) * is_end
    except (ValueError, OverflowError):
        example = "such as 2024-03-01 or 2024-03-01T14:30:00Z"
        raise bad_field(f"{what} must be a date or a time, {example}, not {given!r}") from None
    return min(max(time_ns, 0), LAST_NS)


def bound(time_ns: int) -> int:
    """For the venue's client, which takes a count from the first days of 1970 for a mistake."""
    return min(time_ns, LAST_NS) if time_ns >= 10**15 else 0
