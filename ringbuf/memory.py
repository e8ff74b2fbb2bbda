"""Memory for arrays: shared between the processes of a venue, or private and touched lazily."""

import contextlib
import math
import mmap
import os
import resource
import secrets
import sys
from multiprocessing import resource_tracker, shared_memory
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from ringbuf.limits import limit_behind

_NO_RESERVE = 0x4000 if sys.platform == "linux" else 0  # `mmap` names it from Python 3.13
_HUGE_PAGE = 2 * 2**20


class SharedMemoryError(OSError):
    """The system has too little shared memory."""


def shared_array(dtype: DTypeLike, *shape: int) -> NDArray[Any]:
    """A zeroed array that this process shares with those it forks.

    The segment loses its name at once, so no other process can attach to it, and it is freed with
    its last user however that one ends. The array owns the mapping and so cannot outlive it.
    """
    size = math.prod(shape) * np.dtype(dtype).itemsize
    try:
        largest_file = resource.getrlimit(resource.RLIMIT_FSIZE)[0]  # which a segment counts as
        mapping = mmap.mmap(-1, size) if 0 <= largest_file < size else _map_unnamed_segment(size)
    except OSError as error:
        mend = "enlarge /dev/shm (docker run --shm-size), or use smaller rings or fewer shards"
        raise SharedMemoryError(
            f"cannot reserve {size / 2**20:.1f} MB of shared memory ({error.strerror}): "
            f"{limit_behind(error) or mend}"
        ) from error
    return np.ndarray(shape, dtype, mapping)


def _map_unnamed_segment(size: int) -> mmap.mmap:
    # Before Python 3.13 nothing else stops the resource tracker from starting a process.
    tracker: Any = resource_tracker
    hooks = tracker.register, tracker.unregister
    tracker.register = tracker.unregister = lambda name, kind: None
    try:
        segment: Any = shared_memory.SharedMemory(f"exchange-{secrets.token_hex(8)}", True, size)
        segment.unlink()
    finally:
        tracker.register, tracker.unregister = hooks
    with contextlib.closing(segment):
        if sys.platform == "linux":
            # Otherwise a small /dev/shm shows only at first touch, as SIGBUS.
            os.posix_fallocate(segment._fd, 0, size)
        return mmap.mmap(segment._fd, size)


def lazy_array(dtype: DTypeLike, *shape: int, dense: bool = False) -> NDArray[Any]:
    """A zeroed, page-aligned array that takes memory only where it is written.

    A `dense` one fills from the front, and gets huge pages once it is no longer small.
    """
    size = max(1, math.prod(shape) * np.dtype(dtype).itemsize)
    mapping = mmap.mmap(-1, size, flags=mmap.MAP_PRIVATE | mmap.MAP_ANONYMOUS | _NO_RESERVE)
    if dense and size > _HUGE_PAGE and sys.platform == "linux":
        with contextlib.suppress(OSError):  # the kernel may have no huge pages
            mapping.madvise(mmap.MADV_HUGEPAGE, _HUGE_PAGE // 8)
    return np.ndarray(shape, dtype, mapping)
