"""Results and events as JSON and CSV. Prices are decimal strings, never floats or exponents."""

from decimal import Decimal
from enum import Enum
from typing import Any

import msgspec

_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


def to_plain(value: Any) -> Any:
    """Only dicts, lists, strings and numbers. A code becomes its name in lower case."""
    if isinstance(value, Decimal):
        return f"{value:f}"
    if isinstance(value, Enum):
        return value.name.lower()
    if isinstance(value, msgspec.Struct):
        tag = value.__struct_config__.tag
        return ({"type": tag} if tag else {}) | to_plain(msgspec.structs.asdict(value))
    if isinstance(value, dict):
        return {key: to_plain(each) for key, each in value.items()}
    return [to_plain(each) for each in value] if isinstance(value, list | tuple) else value


def to_json(value: Any) -> bytes:
    return msgspec.json.encode(to_plain(value))


def csv_text(text: str) -> str:
    """A user's text, marked so that a spreadsheet will not run it as a formula."""
    return f"'{text}" if text.startswith(_FORMULA_STARTS) else text
