"""Instructions and libc calls that Numba has no word for. Only compiled code calls them."""

from collections.abc import Callable
from typing import Any, cast

import numpy as np
from llvmlite import ir
from numba import extending, types
from numba.core import cgutils

POLL_ENTRY = np.dtype([("descriptor", "i4"), ("wanted", "i2"), ("ready", "i2")], align=True)

_BYTE_POINTER = ir.IntType(8).as_pointer()
_I32, _I64, _I128 = ir.IntType(32), ir.IntType(64), ir.IntType(128)


def intrinsic(define: Callable[..., Any]) -> Callable[..., Any]:
    return cast(Callable[..., Any], extending.intrinsic(prefer_literal=True)(define))


def _field_pointer(builder: Any, record_type: Any, record: Any, name: Any) -> Any:
    offset = record_type.offset(name.literal_value)
    return cgutils.get_record_member(builder, record, offset, _I64)


@intrinsic
def load_acquire(_: Any, record: Any, name: Any) -> Any:
    """Read a 64-bit field, and see all that preceded the `store_release` of that value."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load_atomic(_field_pointer(builder, record, args[0], name), "acquire", 8)

    return types.int64(record, name), emit


@intrinsic
def store_release(_: Any, record: Any, name: Any, value: Any) -> Any:
    """Write a 64-bit field after every earlier read and write."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        builder.store_atomic(args[2], _field_pointer(builder, record, args[0], name), "release", 8)

    return types.void(record, name, types.int64), emit


@intrinsic
def full_fence(_: Any) -> Any:
    """Keep a later load from passing an earlier store, which acquire and release both allow."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        builder.fence("seq_cst")

    return types.void(), emit


@intrinsic
def unlikely(_: Any, condition: Any) -> Any:
    """`condition`, with a hint to lay out the code for its being false."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        bit = ir.IntType(1)
        shape = ir.FunctionType(bit, [bit, bit])
        expect = cgutils.get_or_insert_function(builder.module, shape, "llvm.expect.i1")
        return builder.call(expect, [args[0], bit(0)])

    return types.boolean(types.boolean), emit


@intrinsic
def choose(_: Any, condition: Any, if_true: Any, if_false: Any) -> Any:
    """A conditional with no branch, for a condition that the processor could not predict."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        chosen = builder.select(*args)
        chosen.set_metadata("unpredictable", builder.module.add_metadata([]))
        return chosen

    kind = types.unliteral(if_true)
    return kind(types.boolean, kind, kind), emit


@intrinsic
def trailing_zeros(_: Any, bits: Any) -> Any:
    """The position of the lowest set bit of a word that is not zero."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.cttz(args[0], ir.IntType(1)(1))

    return types.int64(types.int64), emit


@intrinsic
def multiply_high(_: Any, left: Any, right: Any) -> Any:
    """The upper half of the signed 128-bit product."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        product = builder.mul(builder.sext(args[0], _I128), builder.sext(args[1], _I128))
        return builder.trunc(builder.ashr(product, _I128(64)), _I64)

    return types.int64(types.int64, types.int64), emit


@intrinsic
def prefetch(_: Any, array: Any, index: Any) -> Any:
    """Start loading `array[index]` into the cache. An index out of bounds is harmless."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        data = context.make_array(array)(context, builder, args[0]).data
        address = builder.bitcast(builder.gep(data, [args[1]]), _BYTE_POINTER)
        shape = ir.FunctionType(ir.VoidType(), [_BYTE_POINTER, _I32, _I32, _I32])
        hint = cgutils.get_or_insert_function(builder.module, shape, "llvm.prefetch.p0")
        builder.call(hint, [address, _I32(0), _I32(3), _I32(1)])

    return types.void(array, types.int64), emit


@intrinsic
def copy_record(_: Any, target: Any, source: Any) -> Any:
    """Copy the bytes of one record over another of the same size, whatever their fields."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        cgutils.raw_memcpy(builder, args[0], args[1], _I64(source.size), 1)

    return (types.void(target, source), emit) if target.size == source.size else None


@intrinsic
def recast(_: Any, record: Any, dtype: Any) -> Any:
    """The same bytes as a record of another dtype of that size."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return args[0]

    return (dtype.dtype(record, dtype), emit) if record.size == dtype.dtype.size else None


@intrinsic
def copy_records(_: Any, target: Any, source: Any) -> Any:
    """Copy as many records as both contiguous arrays have, and return how many that is."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        to, of = (
            context.make_array(kind)(context, builder, each)
            for kind, each in zip(signature.args, args, strict=True)
        )
        count = builder.select(builder.icmp_signed("<", to.nitems, of.nitems), to.nitems, of.nitems)
        cgutils.raw_memcpy(builder, to.data, of.data, count, source.dtype.size)
        return count

    fits = target.dtype == source.dtype and target.is_c_contig and source.is_c_contig
    return (types.int64(target, source), emit) if fits else None


@intrinsic
def clear_record(_: Any, record: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        cgutils.memset(builder, args[0], _I64(record.size), 0)

    return types.void(record), emit


@intrinsic
def call_back(_: Any, address: Any) -> Any:
    """Call the C function `void f(void)` at `address`."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        builder.call(builder.inttoptr(args[0], ir.FunctionType(ir.VoidType(), []).as_pointer()), [])

    return types.void(types.int64), emit


@intrinsic
def call_entry(_: Any, address: Any, first: Any, second: Any) -> Any:
    """Call the entry point at `jit.address_of`, so that its code need not be compiled in again."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        convention, kinds = context.call_conv, signature.args[1:]
        shape = convention.get_function_type(types.int64, kinds)
        entry = builder.inttoptr(args[0], shape.as_pointer())
        return convention.call_function(builder, entry, types.int64, kinds, args[1:])[1]

    return types.int64(types.int64, first, second), emit


@intrinsic
def call_hash(_: Any, address: Any, data: Any, size: Any, seed: Any) -> Any:
    """Call the C function `uint64 f(void *data, size_t size, uint64 seed)` at `address`."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        shape = ir.FunctionType(_I64, [_I64] * 3)
        return builder.call(builder.inttoptr(args[0], shape.as_pointer()), args[1:])

    return types.uint64(types.int64, types.int64, types.int64, types.int64), emit


@intrinsic
def clock_ns(_: Any, clock: Any) -> Any:
    """What `time.clock_gettime_ns` gives."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        timespec = cgutils.alloca_once(builder, ir.ArrayType(_I64, 2))
        shape = ir.FunctionType(_I32, [_I32, timespec.type])
        read = cgutils.get_or_insert_function(builder.module, shape, "clock_gettime")
        builder.call(read, [args[0], timespec])
        seconds, nanoseconds = cgutils.unpack_tuple(builder, builder.load(timespec), 2)
        return builder.add(builder.mul(seconds, _I64(10**9)), nanoseconds)

    return types.int64(types.int32), emit


@intrinsic
def poll_all(_: Any, entries: Any, timeout_ms: Any) -> Any:
    """`poll` on an array of POLL_ENTRY."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        array = context.make_array(entries)(context, builder, args[0])
        shape = ir.FunctionType(_I32, [_BYTE_POINTER, _I64, _I32])
        poll = cgutils.get_or_insert_function(builder.module, shape, "poll")
        return builder.call(
            poll, [builder.bitcast(array.data, _BYTE_POINTER), array.nitems, args[1]]
        )

    return types.int32(entries, types.int32), emit


@intrinsic
def poll_readable(_: Any, descriptor: Any, timeout_ms: Any) -> Any:
    """Wait for `descriptor` to be readable. True if it is, or if a signal came first."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        short = ir.IntType(16)
        poll_in = short(1)
        entry = cgutils.make_anonymous_struct(builder, [args[0], poll_in, short(0)])
        pollfd = cgutils.alloca_once_value(builder, entry)
        pollfd = builder.bitcast(pollfd, _BYTE_POINTER)
        shape = ir.FunctionType(_I32, [_BYTE_POINTER, _I64, _I32])
        poll = cgutils.get_or_insert_function(builder.module, shape, "poll")
        return builder.icmp_signed("!=", builder.call(poll, [pollfd, _I64(1), args[1]]), _I32(0))

    return types.boolean(types.int32, types.int32), emit


_TRANSFER = types.intp(types.int32, types.voidptr, types.intp)
libc_read = types.ExternalFunction("read", _TRANSFER)
libc_write = types.ExternalFunction("write", _TRANSFER)
libc_writev = types.ExternalFunction("writev", types.intp(types.int32, types.voidptr, types.int32))
sched_yield = types.ExternalFunction("sched_yield", types.int32())
