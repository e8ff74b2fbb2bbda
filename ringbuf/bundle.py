"""Many arrays that compiled code takes as one pointer.

A tuple of arrays is passed by value, seven words for each, at every call and from Python. For the
book that costs more than matching an order does.
"""

from typing import Any, ClassVar, get_args, get_type_hints

import numpy as np
from llvmlite import ir
from numba import extending, types
from numba.core import cgutils
from numba.core.typing import templates

from ringbuf.signatures import numba_type

_WORD = ir.IntType(64)
_WORDS = 3  # for each array: its address, and the lengths of up to two dimensions


class _BundleType(types.Type):  # type: ignore[misc]
    def __init__(self, name: str, fields: dict[str, Any]) -> None:
        self.fields = fields
        super().__init__(name)


class Bundle:
    """Subclass it, and annotate each array. An array may be replaced between compiled calls."""

    __slots__ = ("__dict__", "_address")
    _numba_type_: ClassVar[Any]
    _dtypes: ClassVar[dict[str, Any]]

    def __init_subclass__(cls) -> None:
        hints = get_type_hints(cls, include_extras=True)
        fields = {name: numba_type(hint) for name, hint in hints.items() if name[0] != "_"}
        cls._dtypes = {name: np.dtype(get_args(hints[name])[1]) for name in fields}
        cls._numba_type_ = _BundleType(cls.__name__, fields)

    def __init__(self, **arrays: Any) -> None:
        table = np.zeros((len(self._fields), _WORDS), np.int64)
        vars(self)["_table"] = table
        object.__setattr__(self, "_address", table.ctypes.data)
        for name in self._fields:
            setattr(self, name, arrays[name])

    def __setattr__(self, name: str, array: Any) -> None:
        declared = self._fields[name]
        if array.dtype != self._dtypes[name] or not array.flags.carray:
            raise TypeError(f"{name} must be a writable, contiguous array of its declared type")
        words = array.ctypes.data, *array.shape
        vars(self)["_table"][list(self._fields).index(name), : 1 + declared.ndim] = words
        vars(self)[name] = array

    @property
    def _fields(self) -> Any:
        return self._numba_type_.fields


@extending.register_model(_BundleType)
class _Model(extending.models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _WORD.as_pointer())


@extending.unbox(_BundleType)  # type: ignore[untyped-decorator]
def _unbox(kind: Any, bundle: Any, call: Any) -> Any:
    """`_address` is the only slot, so it follows the object's header and needs no look-up."""
    slot = cgutils.pointer_add(call.builder, bundle, object.__basicsize__, bundle.type.as_pointer())
    address = call.pyapi.long_as_voidptr(call.builder.load(slot))
    return extending.NativeValue(call.builder.bitcast(address, _WORD.as_pointer()))


@extending.infer_getattr
class _Fields(templates.AttributeTemplate):  # type: ignore[misc]
    key = _BundleType

    def generic_resolve(self, kind: Any, name: str) -> Any:
        return kind.fields.get(name)


@extending.lower_getattr_generic(_BundleType)  # type: ignore[untyped-decorator]
def _field(context: Any, builder: Any, kind: Any, table: Any, name: str) -> Any:
    declared, first = kind.fields[name], list(kind.fields).index(name) * _WORDS
    element = context.get_data_type(declared.dtype)
    size = _WORD(context.get_abi_sizeof(element))
    places = [
        builder.gep(table, [_WORD(first + n)], inbounds=True) for n in range(1 + declared.ndim)
    ]
    places[0] = builder.bitcast(places[0], element.as_pointer().as_pointer())
    data, *shape = words = [builder.load(each) for each in places]
    for word in words:
        word.set_metadata("invariant.load", builder.module.add_metadata([]))
    strides = [builder.mul(length, size) for length in shape[1:]] + [size]
    array = context.make_array(declared)(context, builder)
    context.populate_array(
        array, data=data, shape=shape, strides=strides, itemsize=size, meminfo=None
    )
    return array._getvalue()
