"""The three ways in which a function is compiled, and where the machine code is cached.

None of them can allocate: with `_nrt=False` an allocation is a compile error.
"""

import functools
import hashlib
import os
import re
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeAlias, TypeVar, cast

import numba
import numpy as np
from numba.types import unliteral
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
Record: TypeAlias = Any  # one element of a structured array; compiled code reads fields by name

# Casts. Unsigned indices skip the check for a negative one, but beware: a u64 combined with any
# signed integer is a float.
i64 = cast(Callable[[Any], int], np.int64)
u64 = cast(Callable[[Any], int], np.uint64)
u32 = cast(Callable[[Any], int], np.uint32)
u16 = cast(Callable[[Any], int], np.uint16)

Function = TypeVar("Function", bound=Callable[..., Any])

_ROOT = Path(__file__).resolve().parent.parent
_COMMON: dict[str, Any] = {"_nrt": False, "error_model": "numpy", "no_cfunc_wrapper": True}
_SHAPES_MACHINE_CODE = re.compile(rb"@(inline|outlined|compiled|intrinsic)|IntEnum|np\.dtype")


def _helper(function: Function, **options: bool) -> Function:
    helper = numba.njit(no_cpython_wrapper=True, **options, **_COMMON)(function)
    # Left alone, Numba compiles a helper once more for every constant that is passed to it.
    template = helper.get_call_template
    helper.get_call_template = lambda args, kws: template(tuple(map(unliteral, args)), kws)
    return cast(Function, helper)


def inline(function: Function) -> Function:
    """A helper that is merged into its compiled callers."""
    return _helper(function, forceinline=True)


def outlined(function: Function) -> Function:
    """A helper for a rare path, kept out of its callers so that theirs stays short."""
    return _helper(function)


def compiled(function: Function) -> Function:
    """An entry point that Python calls. It releases the GIL and is cached on disk."""
    before = numba.config.CACHE_DIR
    numba.config.CACHE_DIR = str(cache_folder(function.__module__.partition(".")[0]))
    try:
        return cast(Function, numba.njit(nogil=True, cache=True, **_COMMON)(function))
    finally:
        numba.config.CACHE_DIR = before


def specialize(function: Function, *examples: object) -> Function:
    """Compile `function` for arguments typed like `examples`, and return the bare machine code.

    That skips Numba's type dispatch, which costs microseconds a call. It also skips its checks:
    the caller must pass exactly these types.
    """
    signature = tuple(numba.typeof(example) for example in examples)
    return cast(Function, cast(Any, function).compile(signature))


@functools.cache
def cache_folder(package: str) -> Path:
    """A folder named after all that a package's machine code depends on.

    Numba's own check misses changes to a callee in another file, to constants and to options.
    """
    digest = hashlib.sha256(
        f"{_ROOT} {sys.version} {numba.__version__} {numba.config.BOUNDSCHECK}".encode()
    )
    for name in sorted({"exchange_protocol", "ringbuf", package}):
        for path in sorted((_ROOT / name).rglob("*.py")):
            if _SHAPES_MACHINE_CODE.search(source := path.read_bytes()):
                digest.update(source)
    home = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
    return home / "exchange" / f"{package}-{digest.hexdigest()[:16]}"


def is_cached(package: str) -> bool:
    return any(cache_folder(package).glob("*/*.nbc"))
