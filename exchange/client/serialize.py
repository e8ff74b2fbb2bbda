"""To and from JSON and CSV. Prices go out as decimal strings, never floats or exponents."""

import json
from decimal import Decimal
from enum import Enum
from typing import Any, TypeVar

import msgspec

from exchange_protocol.errors import BadInput
from exchange_protocol.prices import to_whole

_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")
FLOAT_DIGITS = 17
_WORDS = {"side", "tif", "stp", "phase", "action", "op", "status"}

Shape = TypeVar("Shape")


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
    return f"'{text}" if text.startswith((*_FORMULA_STARTS, "'")) else text


def number_or_text(order_id: str, forcing: str) -> int | str:
    """Where all is text, an id of digits alone is a number. `forcing` is the way to avoid that."""
    if not (order_id.isascii() and order_id.isdigit()):
        return order_id
    if len(order_id) > 20:
        raise BadInput(f"an order id that is a number has up to 20 digits: for text use {forcing}")
    return int(order_id)


def _number(text: str) -> float | Decimal:
    """A JSON number with more digits than any float prints did not come from one, and is exact."""
    number = Decimal(text)
    return (
        float(number)
        if len(number.as_tuple().digits) <= FLOAT_DIGITS and abs(number.adjusted()) < 60
        else number
    )


_decode = msgspec.json.Decoder(float_hook=_number).decode


def _forgiven(value: Any, key: str = "") -> Any:
    if isinstance(value, dict):
        return {name: _forgiven(each, name) for name, each in value.items()}
    if isinstance(value, float | Decimal) and (whole := to_whole(value)) is not None:
        return whole
    return value.lower() if key in _WORDS and isinstance(value, str) else value


def from_plain(value: Any, shape: type[Shape], strict: bool = True) -> Shape:
    """A request as programs write it: 40.0 is 40, and a word such as "BUY" may be in any case."""
    try:
        return msgspec.convert(_forgiven(value), shape, strict=strict)
    except (msgspec.ValidationError, UnicodeError, RecursionError) as error:
        raise BadInput(str(error)) from None


def from_json(text: bytes | str, shape: type[Shape]) -> Shape:
    """The same from JSON, in any of its encodings and with or without a byte-order mark."""
    try:
        text = text if isinstance(text, str) else text.decode(json.detect_encoding(text))
        return from_plain(_decode(text.removeprefix("\ufeff")), shape)
    except (msgspec.DecodeError, UnicodeError, RecursionError, ArithmeticError) as error:
        raise BadInput(str(error)) from None
