"""Moments as callers give them."""

import contextlib
import numbers
from datetime import UTC, datetime
from typing import TypeAlias

from exchange_protocol.errors import BadInput
from exchange_protocol.hours import to_ns

Moment: TypeAlias = datetime | str | int

_FIRST_NS = 10**14  # a smaller number, but zero, was meant in seconds or milliseconds


def to_time_ns(moment: Moment, what: str) -> int:
    """A datetime or its ISO text, in local time if it has no zone; or nanoseconds since 1970."""
    given: object = moment
    with contextlib.suppress(ValueError, OverflowError, OSError):
        if isinstance(given, str):
            is_count = given.isdigit() and len(given) != len("YYYYMMDD")
            given = int(given) if is_count else datetime.fromisoformat(given.strip())
        if isinstance(given, datetime):
            given = max(0, to_ns(given.astimezone(UTC)))
    if isinstance(given, numbers.Integral) and (given == 0 or _FIRST_NS <= int(given) < 2**63):
        return int(given)
    example = "a datetime, text such as 2030-01-02T16:00Z, or nanoseconds since 1970"
    raise BadInput(f"{what} must be {example}, up to the year 2262, not {moment!r}")
