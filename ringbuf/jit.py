"""The three ways in which a function is compiled, and how Python gets at the machine code.

None of them can allocate: with `_nrt=False` an allocation is a compile error.
"""

import contextlib
import threading
from collections.abc import Callable, Iterable, Sequence
from types import ModuleType
from typing import Any, TypeAlias, TypeVar, cast

import numba
import numpy as np
from numba.types import unliteral
from numpy.typing import NDArray

from ringbuf.code_cache import CodeCache
from ringbuf.pipeline import HelperCompiler
from ringbuf.progress import Meter
from ringbuf.signatures import signature

Array: TypeAlias = NDArray[Any]
Record: TypeAlias = Any  # one element of a structured array; compiled code reads fields by name

# Casts. Unsigned indices skip the check for a negative one, but beware: a u64 combined with any
# signed integer is a float.
i64 = cast(Callable[[Any], int], np.int64)
u64 = cast(Callable[[Any], int], np.uint64)
u32 = cast(Callable[[Any], int], np.uint32)
u16 = cast(Callable[[Any], int], np.uint16)

Function = TypeVar("Function", bound=Callable[..., Any])

PROGRESS_S = 0.2
_COMMON: dict[str, Any] = {"_nrt": False, "error_model": "numpy", "no_cfunc_wrapper": True}


def _helper(function: Function, **options: bool) -> Function:
    helper = numba.njit(
        no_cpython_wrapper=True, pipeline_class=HelperCompiler, **options, **_COMMON
    )(function)
    # Left alone, Numba compiles a helper once more for every constant that is passed to it.
    template = helper.get_call_template
    helper.get_call_template = lambda args, kws: template(tuple(map(unliteral, args)), kws)
    return cast(Function, helper)


def inline(function: Function) -> Function:
    """A helper that is merged into its compiled callers."""
    return _helper(function, forceinline=True)


def outlined(function: Function) -> Function:
    """A helper for a rare path, kept out of its callers so that theirs stays short."""
    return _helper(function, forceinline=False)  # left unsaid, it is inherited from the caller


def compiled(function: Function) -> Function:
    """An entry point that Python calls. It releases the GIL and is cached on disk.

    Its annotations are the signature that it is compiled for: see signatures.py.
    """
    entry = numba.njit(nogil=True, **_COMMON)(function)
    entry._cache = entry.code_cache = CodeCache(function)  # noqa: SLF001
    return cast(Function, entry)


def machine_code(function: Function) -> Function:
    """An entry point's bare machine code, which skips Numba's type dispatch and its microseconds.

    It also skips its checks: the caller must pass what the annotations say.
    """
    entry: Any = function
    return cast(Function, entry.compile(signature(entry.py_func)))


def address_of(function: Callable[..., int]) -> int:
    """For `native.call_entry`."""
    entry: Any = function
    machine_code(entry)
    code = entry.overloads[signature(entry.py_func)]
    return int(code.library.get_pointer_to_function(code.fndesc.llvm_func_name))


def entry_points(*modules: ModuleType) -> list[Any]:
    """Those that the modules define or import."""
    found = (each for module in modules for each in vars(module).values())
    return list(dict.fromkeys(each for each in found if hasattr(each, "code_cache")))


def is_ready(entry: Any) -> bool:
    """Whether it can be had without compiling."""
    declared = signature(entry.py_func)
    return declared in entry.overloads or entry.code_cache.read(declared) is not None


def _uncompiled(functions: Iterable[Any], found: set[Any]) -> set[Any]:
    """Add to `found` those of the functions, and of all that they call, with no code yet."""
    for each in functions:
        if hasattr(each, "py_func") and not each.overloads and each not in found:
            found.add(each)
            _uncompiled(map(each.py_func.__globals__.get, each.py_func.__code__.co_names), found)
    return found


def prepare(entries: Sequence[Any], on_progress: Callable[[int, int], None] | None = None) -> None:
    """Load entry points, and show the progress of any that must be compiled."""
    missing = [each for each in entries if not is_ready(each)]
    total = len(_uncompiled(missing, set()))
    show, finished = on_progress or Meter(), threading.Event()

    def keep_showing() -> None:  # from a thread, as LLVM's share is a few long calls
        while not finished.is_set():
            show(total - max(1, len(_uncompiled(missing, set()))), total)
            finished.wait(PROGRESS_S)
        show(total, total)

    with contextlib.ExitStack() as stack:
        if total:
            thread = threading.Thread(target=keep_showing, daemon=True)
            thread.start()
            stack.callback(thread.join)
            stack.callback(finished.set)
        for entry in entries:
            machine_code(entry)
