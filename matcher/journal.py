"""A shard's journal: numbered segments of commands, and snapshots of the books before some of them.

docs/storage.md gives the format. A segment is complete under its final name before anything is
appended to it, so only its last batch can ever be torn.
"""

import contextlib
import ctypes
import mmap
import os
import struct
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO, NamedTuple

import numpy as np
from xxhash import xxh3_64_intdigest

from exchange_protocol.errors import StorageError
from exchange_protocol.records import COMMAND, FRAME
from matcher.snapshot_file import JOURNAL_MAGIC, VERSION, damage, head_size_1, read_version
from ringbuf.files import replace_file
from ringbuf.jit import Array, inline
from ringbuf.limits import explain
from ringbuf.native import call_hash, libc_writev

BATCH_MAGIC = b"XBAT"

CHUNK = 65_536  # commands that are read at a time
# Magic, commands, the command ring's tail after them, their checksum; then a checksum of those
# four, seeded with the batch's offset so that a batch out of place is noticed.
_BATCH, _SEAL = struct.Struct("<4sIqQ"), struct.Struct("<Q")
_BATCH_BYTES = _BATCH.size + _SEAL.size

_sync_data = getattr(os, "fdatasync", os.fsync)


# Where a segment is being written, with room for a batch's head and what `writev` takes.
TIP = np.dtype(
    [
        ("magic", "<u4"),
        ("count", "<u4"),
        ("position", "<i8"),
        ("checksum", "<u8"),
        ("seal", "<u8"),
        ("pieces", "i8", 4),
        ("size", "i8"),
        ("descriptor", "i8"),
        ("checksum_at", "i8"),  # the address of XXH3, or 0 if only Python may append
        ("is_torn", "?"),
    ],
    align=True,
)
_MAGIC_WORD, _HEAD_BYTES = int.from_bytes(BATCH_MAGIC, "little"), _BATCH.size


def _find_xxh3() -> int:
    """Not every build of the library exports it."""
    for name in ("XXH3_64bits_withSeed_dispatch", "XXH3_64bits_withSeed"):
        with contextlib.suppress(AttributeError, OSError, KeyError):
            library = ctypes.CDLL(sys.modules["xxhash._xxhash"].__file__)
            return ctypes.cast(library[name], ctypes.c_void_p).value or 0
    return 0


_XXH3 = _find_xxh3()


@inline
def try_append(tips: Array, commands: Array, position: int) -> bool:
    """What `Appender.append` does, for compiled code. If this fails, that must be called."""
    tip, size = tips[0], len(commands) * FRAME
    if not tip.checksum_at:
        return False
    tip.magic, tip.count, tip.position = _MAGIC_WORD, len(commands), position
    tip.checksum = call_hash(tip.checksum_at, commands.ctypes.data, size, 0)
    tip.seal = call_hash(tip.checksum_at, tips.ctypes.data, _HEAD_BYTES, tip.size)
    tip.pieces[0], tip.pieces[1] = tips.ctypes.data, _BATCH_BYTES
    tip.pieces[2], tip.pieces[3] = commands.ctypes.data, size
    tip.is_torn = libc_writev(tip.descriptor, tip.pieces.ctypes, 2) != _BATCH_BYTES + size
    tip.size += 0 if tip.is_torn else _BATCH_BYTES + size
    return not tip.is_torn


class SegmentName(NamedTuple):
    """A run is one start of the venue. Settings and shards are fixed within it."""

    run: int
    shard: int
    number: int

    def path(self, folder: Path) -> Path:
        return folder / f"{self.run:06}-{self.shard:03}-{self.number:08}.journal"

    def snapshot_path(self, folder: Path) -> Path:
        return self.path(folder).with_suffix(".snapshot")

    def find_snapshot(self, folder: Path) -> Path | None:
        """The file with the books as they were before this segment, if they were saved."""
        if self.snapshot_path(folder).exists():
            return self.snapshot_path(folder)
        with contextlib.suppress(OSError), self.path(folder).open("rb") as file:
            return self.path(folder) if read_version(file, self.path(folder)) == 1 else None
        return None


def list_segments(folder: Path) -> list[SegmentName]:
    paths = folder.glob(f"{'[0-9]' * 6}*-{'[0-9]' * 3}-{'[0-9]' * 8}.journal")
    return sorted(SegmentName(*map(int, path.stem.split("-"))) for path in paths)


def current_segments(folder: Path, run: int, shard: int) -> tuple[Path, list[SegmentName]]:
    """A shard's latest snapshot, and the segments from there on: all that recovery reads."""
    names = [name for name in list_segments(folder) if name[:2] == (run, shard)]
    saved = folder.glob(f"{run:06}-{shard:03}-*.snapshot")
    for count, name in enumerate(reversed(names), 1):
        if name.number + count - 1 == names[-1].number and (path := name.find_snapshot(folder)):
            if path.stem >= max((each.stem for each in saved), default=""):
                return path, names[-count:]
            break
    raise StorageError(f"{folder} has lost the journal of shard {shard}: restore it from a copy")


@contextlib.contextmanager
def writing(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise _cannot_write(path, error) from None


def _cannot_write(path: Path, error: OSError) -> StorageError:
    return StorageError(f"cannot write {path}: {explain(error)}; nothing more is acknowledged")


def _batch_head(commands: memoryview | bytes, position: int, offset: int) -> bytes:
    head = _BATCH.pack(BATCH_MAGIC, len(commands) // FRAME, position, xxh3_64_intdigest(commands))
    return head + _SEAL.pack(xxh3_64_intdigest(head, offset))


def start_segment(path: Path, position: int, sync: bool) -> int:
    """Make an empty segment, and return its size. Raises OSError."""
    head = JOURNAL_MAGIC + VERSION.to_bytes(8, "little")
    replace_file(path, [head, _batch_head(b"", position, len(head))], sync)
    return len(head) + _BATCH_BYTES


class Appender:
    """Appends batches to a segment, from `size` on. Anything after that is a torn tail, and cut."""

    def __init__(self, path: Path, size: int, sync: bool) -> None:
        self.tip = np.zeros(1, TIP)
        self._path = path
        self._sync = sync
        with writing(path):
            self._file = os.open(path, os.O_WRONLY | os.O_APPEND)
            os.ftruncate(self._file, size)
            if sync:  # what a dead matcher wrote may be in memory only, and is about to be reported
                _sync_data(self._file)
        self.tip[["size", "descriptor", "checksum_at"]] = size, self._file, 0 if sync else _XXH3

    @property
    def size(self) -> int:
        return int(self.tip["size"][0])

    def append(self, commands: memoryview | bytes, position: int) -> None:
        head = _batch_head(commands, position, self.size)
        total = _BATCH_BYTES + len(commands)
        try:
            if self.tip["is_torn"][0]:
                os.ftruncate(self._file, self.size)
            written = os.writev(self._file, (head, commands))
            while written < total:
                written += os.write(self._file, (head + commands)[written:])
            if self._sync:
                _sync_data(self._file)
        except OSError as error:
            raise _cannot_write(self._path, error) from None
        self.tip[["size", "is_torn"]] = self.size + total, False

    def is_deleted(self) -> bool:
        return not self._path.exists()

    def close(self, position: int) -> None:
        """End with an empty batch, so that damage to the last real one cannot pass for a tear."""
        self.append(b"", position)
        os.close(self._file)


class Segment:
    """A segment that has been checked. It is read a piece at a time, however long it is.

    `size` is where its sound part ends, and `torn` how many bytes follow that.
    """

    def __init__(self, path: Path) -> None:
        self.path = path
        self.position = self.count = 0
        with self._open() as file:
            is_first = read_version(file, path) == 1
            self.head_size = self.size = head_size_1(file, path) if is_first else file.tell()
            self._length = file.seek(0, os.SEEK_END)
            file.seek(self.size)
            while batch := self._read_batch(file, self.size):
                self.size, self.position = self.size + _BATCH_BYTES + len(batch[0]), batch[1]
                self.count += len(batch[0]) // FRAME
            self.torn = self._length - self.size
            if self.torn and self._has_later_batch(file):
                raise damage(
                    path, f"the batch at byte {self.size:,} is wrong, and later ones follow"
                )

    def commands(self) -> Iterator[Array]:
        with self._open() as file:
            offset, chunk = file.seek(self.head_size), bytearray()
            while offset < self.size:
                size = _BATCH.unpack_from(file.read(_BATCH_BYTES))[1] * FRAME
                chunk += file.read(size)
                offset += _BATCH_BYTES + size
                if chunk and (len(chunk) >= CHUNK * FRAME or offset == self.size):
                    yield np.frombuffer(chunk, COMMAND)
                    chunk = bytearray()

    @contextlib.contextmanager
    def _open(self) -> Iterator[BinaryIO]:
        try:
            file = self.path.open("rb")
        except OSError as error:
            raise StorageError(f"cannot read {self.path}: {explain(error)}") from error
        with file:
            yield file

    def _read_batch(self, file: BinaryIO, offset: int | None) -> tuple[bytes, int] | None:
        """The next batch's commands and ring position, if it is sound and belongs at `offset`."""
        head = file.read(_BATCH_BYTES)
        if len(head) < _BATCH_BYTES:
            return None
        magic, count, position, checksum = _BATCH.unpack_from(head)
        (seal,) = _SEAL.unpack_from(head, _BATCH.size)
        is_in_place = offset is None or seal == xxh3_64_intdigest(head[: _BATCH.size], offset)
        end = (file.tell() if offset is None else offset + _BATCH_BYTES) + count * FRAME
        if magic != BATCH_MAGIC or not is_in_place or end > self._length:
            return None
        commands = file.read(count * FRAME)
        return (commands, position) if xxh3_64_intdigest(commands) == checksum else None

    def _has_later_batch(self, file: BinaryIO) -> bool:
        with mmap.mmap(file.fileno(), self._length, access=mmap.ACCESS_READ) as data:
            at = self.size
            while (at := data.find(BATCH_MAGIC, at + 1)) > 0:
                file.seek(at)
                if self._read_batch(file, None):
                    return True
        return False
