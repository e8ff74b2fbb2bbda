"""From a compiled function's annotations to the types that it is compiled for.

    Annotated[Array, COMMAND]        a contiguous array of that dtype
    Annotated[Array, "i8", 2]        one of two dimensions
    Annotated[Rings, COMMAND]        a NamedTuple, whose fields of ANY_RECORD then hold that dtype

`int`, `float`, `bool`, a NamedTuple and a `Bundle` need nothing more.
"""

import functools
from collections.abc import Callable
from typing import Annotated, Any, get_args, get_origin, get_type_hints

import numba
import numpy as np

ANY_RECORD = np.dtype([("words", "i8", 8)], align=True)
_SCALARS = {int: numba.int64, float: numba.float64, bool: numba.boolean}


@functools.cache
def numba_type(hint: Any, record: Any = ANY_RECORD) -> Any:
    if get_origin(hint) is Annotated:
        base, dtype, *dimensions = get_args(hint)
        dtype = record if dtype is ANY_RECORD else dtype
        if hasattr(base, "_fields"):
            return numba_type(base, dtype)
        return numba.typeof(np.zeros((1,) * (dimensions or [1])[0], dtype))
    if hasattr(hint, "_numba_type_"):
        return hint._numba_type_
    if hasattr(hint, "_fields"):
        fields = get_type_hints(hint, include_extras=True).values()
        return numba.types.BaseTuple.from_types([numba_type(each, record) for each in fields], hint)
    return _SCALARS[hint]


@functools.cache
def signature(function: Callable[..., Any]) -> tuple[Any, ...]:
    hints = get_type_hints(function, include_extras=True)
    return tuple(numba_type(hint) for name, hint in hints.items() if name != "return")
