"""Instruments, and exact conversion between decimal prices and whole ticks."""

import decimal
import numbers
from collections.abc import Iterable, Iterator
from decimal import Decimal
from fractions import Fraction
from typing import TypeAlias

import msgspec
import numpy as np

from exchange_protocol.codes import MAX_PRICE, MAX_QUANTITY, PARTS, PROTOCOL_VERSION, Reason
from exchange_protocol.errors import Rejected
from exchange_protocol.records import INSTRUMENT_ROW

Price: TypeAlias = str | Decimal | int | float
Quantity: TypeAlias = int | float | Decimal | str  # text only where the lot is a fraction
Amount: TypeAlias = int | Decimal  # a quantity in a result: a Decimal where the lot is a fraction

# Wide enough for every sum, and not the thread's context, which a user may have narrowed.
EXACT = decimal.Context(prec=120)
CACHED_PRICES = 4096
# How far from a tick arithmetic may have left a float of so many bytes, as a part of the price.
FLOAT_ERRORS = {2: 0.0, 4: 1e-6, 8: 1e-12}
LEAST_ERROR, MOST_ERROR = 1e-9, 0.01  # in ticks


def as_given(value: object) -> str:
    """For a refusal. Text keeps its quotes, and a Decimal is only its digits."""
    return str(value) if isinstance(value, Decimal) else repr(value)


def to_decimal(value: object) -> Decimal | None:
    """A finite number as it was written, or None. A float is read by its shortest repr."""
    if isinstance(value, bool) or not isinstance(value, str | Decimal | numbers.Real):
        return None
    try:
        number = Decimal(str(value))
    except (decimal.InvalidOperation, ValueError):
        return None
    return number if number.is_finite() and abs(number.adjusted()) < 60 else None


def _meant(value: object, ticks: Fraction) -> int:
    """The whole number of ticks that a float misses by rounding error alone, or else 0."""
    if not isinstance(value, float | np.floating):
        return 0
    error = ticks * FLOAT_ERRORS[min(getattr(value, "itemsize", 8), 8)]
    is_near = abs(ticks - round(ticks)) <= min(max(error, LEAST_ERROR), MOST_ERROR)
    return round(ticks) if is_near else 0


def to_whole(value: object) -> int | None:
    """A whole number of any numeric type, such as 40.0 or a NumPy scalar, or else None."""
    if isinstance(value, bool | np.bool_):
        return None
    if isinstance(value, numbers.Integral):
        return int(value)
    if not isinstance(value, Decimal | numbers.Real) or to_decimal(value) is None:
        return None
    if isinstance(value, float | np.floating) and abs(value) > 2 ** (
        np.finfo(type(value)).nmant + 1
    ):
        return None  # it may have lost digits
    return int(value) if value == int(value) else None  # type: ignore[arg-type]


def to_seconds(value: object) -> float | None:
    """A duration of any numeric type, or else None."""
    is_number = isinstance(value, Decimal | numbers.Real) and not isinstance(value, bool)
    return float(value) if is_number else None  # type: ignore[arg-type]


class Instrument:
    """A listed symbol. `number` names it in frames, and `shard` is the matcher that has it.

    Frames count quantities in `unit`s, which is 1 unless the lot is a fraction, and then the lot.
    """

    def __init__(
        self, symbol: str, number: int, tick: Decimal, lot: Amount, shard: int, reference_ticks: int
    ) -> None:
        self.symbol = symbol
        self.number = number
        self.tick = tick
        self.is_fractional = lot != int(lot)
        self.lot: Amount = Decimal(f"{EXACT.normalize(lot):f}") if self.is_fractional else int(lot)
        self.unit: Amount = self.lot if self.is_fractional else 1
        self.lot_units = 1 if self.is_fractional else int(lot)
        self.shard = shard
        self._ticks: dict[tuple[type, Price], int] = {}
        self._prices: dict[int, Decimal] = {}
        self.reference_price = self.to_price(reference_ticks) if reference_ticks else None

    def __repr__(self) -> str:
        return f"Instrument({self.symbol!r}, tick={self.tick:f}, lot={Decimal(self.lot):f})"

    def to_ticks(self, price: Price, reason: Reason = Reason.BAD_PRICE) -> int:
        """The price in ticks. One that is off the tick is refused, but for a float's own error."""
        key = type(price), price
        try:
            return self._ticks[key]
        except (KeyError, TypeError):
            pass
        number = to_decimal(price)
        if number is None:
            raise Rejected(reason, f"price {as_given(price)} is not a number such as 150.25")
        if number <= 0:
            raise Rejected(reason, f"price {price} must be above zero")
        top, bottom = number.as_integer_ratio()
        tick_top, tick_bottom = self.tick.as_integer_ratio()
        ticks, rest = divmod(top * tick_bottom, bottom * tick_top)
        if rest and not (ticks := _meant(price, ticks + Fraction(rest, bottom * tick_top))):
            raise Rejected(reason, f"price {price} is not a multiple of the tick, {self.tick:f}")
        if ticks > MAX_PRICE:
            raise Rejected(
                reason, f"price {price} is above the highest, {self.to_price(MAX_PRICE)}"
            )
        if len(self._ticks) == CACHED_PRICES:
            self._ticks.clear()
        self._ticks[key] = ticks
        return ticks

    def to_price(self, ticks: int) -> Decimal:
        price = self._prices.get(ticks)
        if price is None:
            if len(self._prices) == CACHED_PRICES:
                self._prices.clear()
            price = self._prices[ticks] = EXACT.multiply(self.tick, int(ticks))
        return price

    def to_units(
        self, quantity: Quantity, what: str = "quantity", reason: Reason = Reason.BAD_QUANTITY
    ) -> int:
        """An order's quantity as frames count it. It must be whole lots, and fit."""
        if not self.is_fractional:
            units = quantity if type(quantity) is int else to_whole(quantity)
            if units is None or not 1 <= units <= MAX_QUANTITY:
                allowed = f"a whole number from 1 to {MAX_QUANTITY:,}"
                raise Rejected(reason, f"{what} must be {allowed}, not {as_given(quantity)}")
            is_in_lots = units % self.lot_units == 0
        else:
            lots = Fraction(to_decimal(quantity) or 0) / Fraction(self.lot)
            if not 0 < lots <= MAX_QUANTITY:
                allowed = f"from {self.lot:f} to {self.to_quantity(MAX_QUANTITY):,f}"
                raise Rejected(reason, f"{what} must be {allowed}, not {as_given(quantity)}")
            units = int(lots) if lots.denominator == 1 else _meant(quantity, lots)
            is_in_lots = units > 0
        if not is_in_lots:
            lot = Decimal(self.lot)
            raise Rejected(reason, f"{what} {quantity} is not a multiple of the lot, {lot:f}")
        return units

    def to_quantity(self, units: int) -> Amount:
        if self.is_fractional:
            return _trimmed(EXACT.multiply(self.unit, int(units)), Decimal(1))
        return units

    def to_average(self, millionths: int) -> Decimal:
        """A price in millionths of a tick, with no more decimals than it needs."""
        ticks, rest = divmod(millionths, PARTS)
        return EXACT.multiply(self.tick, EXACT.divide(millionths, PARTS) if rest else ticks)

    def to_money(self, millionths: int) -> Decimal:
        """The same for an amount, which counts millionths of a tick for one unit."""
        money = self.to_average(millionths)
        return (
            _trimmed(EXACT.multiply(money, self.unit), self.tick) if self.is_fractional else money
        )


def _trimmed(number: Decimal, like: Decimal) -> Decimal:
    """With the decimals that it needs, but no fewer than `like` has."""
    short = EXACT.quantize(number, like)
    return short if short == number else EXACT.normalize(number)


class Directory:
    """The instruments of a venue, by symbol and by number."""

    def __init__(self, instruments: Iterable[Instrument]) -> None:
        self.by_number = list(instruments)
        self.by_symbol = {each.symbol: each for each in self.by_number}
        self._encoded: dict[int, bytes] = {}

    def __iter__(self) -> Iterator[Instrument]:
        return iter(self.by_number)

    def __len__(self) -> int:
        return len(self.by_number)

    def find(self, symbol: str) -> Instrument:
        found = self.by_symbol.get(symbol) or self.by_symbol.get(str(symbol).strip().upper())
        if found is None:
            listed = ", ".join(each.symbol for each in self.by_number[:8])
            more = ", ..." if len(self) > 8 else ""
            message = f"unknown symbol {symbol!r}: the venue lists {listed}{more}"
            raise Rejected(Reason.UNKNOWN_SYMBOL, message)
        return found

    def encode(self, version: int = PROTOCOL_VERSION) -> bytes:
        if version not in self._encoded:
            self._encoded[version] = self._encode(version)
        return self._encoded[version]

    def _encode(self, version: int) -> bytes:
        rows = [
            (
                each.symbol,
                f"{each.tick:f}",
                each.to_ticks(each.reference_price) if each.reference_price else 0,
                each.lot if version == 1 else f"{Decimal(each.lot):f}",
                each.shard,
            )
            for each in self
        ]
        if version > 1:
            return msgspec.json.encode(rows)
        for each in self:
            if each.is_fractional or len(each.symbol) > INSTRUMENT_ROW["symbol"].itemsize:
                why = "a fractional lot" if each.is_fractional else "over 16 characters"
                message = f"{each.symbol} has {why}, which protocol 1 cannot express"
                raise Rejected(Reason.BAD_VERSION, f"{message}: upgrade the client")
        return np.array(rows, INSTRUMENT_ROW).tobytes()

    @classmethod
    def decode(cls, payload: bytes) -> "Directory":
        """Of any version."""
        if payload.startswith(b"["):
            rows = msgspec.json.decode(payload)
        else:
            stored = np.frombuffer(payload, INSTRUMENT_ROW).tolist()
            rows = [(symbol.decode(), tick.decode(), *rest) for symbol, tick, *rest in stored]
        return cls(
            Instrument(symbol, number, Decimal(tick), Decimal(lot), shard, reference)
            for number, (symbol, tick, reference, lot, shard) in enumerate(rows)
        )
