"""Builds and loads baseline.cpp."""

import ctypes
import functools
import os
import subprocess
import tempfile
from pathlib import Path

from exchange_protocol.records import Records


@functools.cache
def _library() -> ctypes.CDLL:
    with tempfile.TemporaryDirectory() as folder:
        built, source = Path(folder, "baseline.so"), Path(__file__).with_suffix(".cpp")
        flags = "-std=c++17", "-O3", "-march=native", "-DNDEBUG", "-shared", "-fPIC"
        subprocess.run([os.environ.get("CXX", "c++"), *flags, source, "-o", built], check=True)
        library = ctypes.CDLL(str(built))
    library.process.argtypes = ctypes.c_void_p, ctypes.c_size_t, ctypes.c_void_p
    library.process.restype = ctypes.c_size_t
    return library


class Baseline:
    """An empty book. Making one discards the last."""

    def __init__(self) -> None:
        _library().reset()

    def process(self, commands: Records, out: Records) -> Records:
        """`out` must have room for every report."""
        return out[: _library().process(commands.ctypes.data, len(commands), out.ctypes.data)]
