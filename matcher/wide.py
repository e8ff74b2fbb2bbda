"""Signed 128-bit sums, held as an array or a pair of two words: low, then high."""

from typing import Any, TypeAlias

from exchange_protocol.codes import MOST_POWER
from ringbuf.jit import Array, i64, inline, outlined, u64
from ringbuf.native import multiply_high

Wide: TypeAlias = Any
_MOST, _MOST_HIGH, _WORD = float(MOST_POWER), MOST_POWER >> 64, float(2**64)


@inline
def product(left: int, right: int) -> Wide:
    return i64(u64(left) * u64(right)), multiply_high(left, right)


@inline
def plus(left: Wide, right: Wide) -> Wide:
    low = u64(left[0]) + u64(right[0])
    return i64(low), left[1] + right[1] + (1 if low < u64(left[0]) else 0)


@inline
def minus(left: Wide, right: Wide) -> Wide:
    low = u64(left[0]) - u64(right[0])
    return i64(low), left[1] - right[1] - (1 if low > u64(left[0]) else 0)


@inline
def _signed_high(wide: Wide) -> int:
    """The high word that goes with the low one read as signed."""
    return i64(wide[1] + (1 if wide[0] < 0 else 0))


@inline
def roughly(wide: Wide) -> float:
    return float(_signed_high(wide) * _WORD + wide[0])


@inline
def times(wide: Wide, factor: int) -> Wide:
    """Exact up to MOST_POWER, where it stays."""
    estimate = roughly(wide) * factor
    if abs(estimate) > _MOST:
        return i64(0), i64(_MOST_HIGH if estimate > 0 else -_MOST_HIGH)
    low, carried = product(wide[0], factor)
    return low, carried + _signed_high(wide) * factor


@inline
def add_product(total: Array, left: int, right: int) -> None:
    total[0], total[1] = plus((total[0], total[1]), product(left, right))


@outlined
def _long_division(high: int, low: int, divisor: int) -> int:
    quotient, remainder = 0, u64(high)
    for bit in range(63, -1, -1):
        remainder = remainder << u64(1) | u64((low >> bit) & 1)
        if remainder >= u64(divisor):
            remainder -= u64(divisor)
            quotient |= 1 << bit
    return quotient


@inline
def divide(total: Array, divisor: int) -> int:
    """`total // divisor`, for positive operands whose quotient fits in 63 bits."""
    if total[1] == 0:
        return i64(u64(total[0]) // u64(divisor))
    return _long_division(total[1], total[0], divisor)
