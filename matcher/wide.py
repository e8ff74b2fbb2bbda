"""Signed 128-bit sums, held as an array of two words: low, then high."""

from ringbuf.jit import Array, i64, inline, outlined, u64
from ringbuf.native import multiply_high


@inline
def add_product(total: Array, left: int, right: int) -> None:
    low = u64(total[0]) + u64(left) * u64(right)
    carry = 1 if low < u64(total[0]) else 0
    total[0] = i64(low)
    total[1] += multiply_high(left, right) + carry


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
