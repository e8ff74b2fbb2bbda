"""Machine code on disk: one checked file for each function. Trouble here only costs a compile.

Numba's own cache goes by a source file's path and time, so every install loses it. It also misses
changes to a callee in another file, and fails on a file that is damaged or cannot be written.
"""

import contextlib
import functools
import os
import pickle
import re
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import llvmlite.binding
import numba
from numba.core import caching, compiler, serialize
from xxhash import xxh3_64, xxh3_64_digest, xxh3_64_hexdigest

_ROOT = Path(__file__).resolve().parent.parent
_SHAPES_MACHINE_CODE = re.compile(
    rb"@(inline|outlined|compiled)|import numba|from numba|IntEnum|np\.dtype"
)
_CHECKSUM_BYTES = 8


def cache_home() -> Path:
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")  # noqa: PTH111
    return Path(home if Path(home).is_absolute() else os.devnull, "exchange")


@functools.cache
def cache_folder(package: str) -> Path:
    """A folder named after all that a package's machine code depends on."""
    llvm, options = llvmlite.binding, numba.config
    processor = options.CPU_NAME or (llvm.get_host_cpu_name(), llvm.get_host_cpu_features())
    digest = xxh3_64(
        repr((sys.version, numba.__version__, options.BOUNDSCHECK, processor)).encode()
    )
    for name in sorted({"exchange_protocol", "ringbuf", package}):
        for path in sorted(_ROOT.joinpath(*name.split(".")).rglob("*.py")):
            if _SHAPES_MACHINE_CODE.search(source := path.read_bytes()):
                digest.update(source)
    return cache_home() / f"{package}-{digest.hexdigest()}"


def can_write() -> bool:
    try:
        cache_home().mkdir(0o700, parents=True, exist_ok=True)
    except OSError:
        return False
    return os.access(cache_home(), os.W_OK)


class CodeCache(caching.NullCache):  # type: ignore[misc]
    def __init__(self, function: Callable[..., Any]) -> None:
        self._package = function.__module__.rpartition(".")[0] or function.__module__
        self._name = f"{function.__module__}.{function.__qualname__}"

    def _path(self, signature: Any) -> Path:
        digest = xxh3_64_hexdigest(repr(signature).encode())
        return cache_folder(self._package) / f"{self._name}-{digest}"

    def read(self, signature: Any) -> bytes | None:
        try:
            data = self._path(signature).read_bytes()
        except OSError:
            return None
        checksum, code = data[:_CHECKSUM_BYTES], data[_CHECKSUM_BYTES:]
        return code if checksum == xxh3_64_digest(code) else None

    def load_overload(self, signature: Any, target: Any) -> Any:
        code = self.read(signature)
        return code and compiler.CompileResult._rebuild(target, *pickle.loads(code))  # noqa: SLF001

    def save_overload(self, signature: Any, result: Any) -> None:
        path, code = self._path(signature), serialize.dumps(result._reduce())  # noqa: SLF001
        if can_write():
            with contextlib.suppress(OSError):
                path.parent.mkdir(exist_ok=True)
                with tempfile.TemporaryDirectory(dir=path.parent) as drafts:
                    Path(drafts, "code").write_bytes(xxh3_64_digest(code) + code)
                    Path(drafts, "code").replace(path)
