"""Journal segments. Each file is a snapshot, then the batches of commands that followed it.

docs/storage.md gives the format. A segment is complete under its final name before anything is
appended to it, so only its last batch can ever be torn.
"""

import contextlib
import os
import struct
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
from xxhash import xxh3_64, xxh3_64_intdigest

from exchange_protocol.codes import MAX_SYMBOLS, NO_ACCOUNT
from exchange_protocol.errors import StorageError
from exchange_protocol.records import COMMAND, FRAME, ORDER_ROW
from matcher.book import ACCOUNT, INSTRUMENT, LIMIT
from matcher.snapshot import HOLDING_ROW, Snapshot
from ringbuf.files import replace_file
from ringbuf.jit import Array

VERSION = 1
MAGIC = b"XCHGJRNL"
BATCH_MAGIC = b"XBAT"

# Magic, version, checksum of the rest of the head; then reports before this segment, capacity,
# and the length of each of the snapshot's five arrays.
_PREAMBLE, _COUNTS = struct.Struct("<8sQQ"), struct.Struct("<7q")
_ARRAYS = INSTRUMENT, ACCOUNT, LIMIT, HOLDING_ROW, ORDER_ROW
# Magic, commands, the command ring's tail after them, their checksum; then a checksum of those
# four, seeded with the batch's offset so that a batch out of place is noticed.
_BATCH, _SEAL = struct.Struct("<4sIqQ"), struct.Struct("<Q")
_BATCH_BYTES = _BATCH.size + _SEAL.size

_sync_data = getattr(os, "fdatasync", os.fsync)


class SegmentName(NamedTuple):
    """A run is one start of the venue. Settings and shards are fixed within it."""

    run: int
    shard: int
    number: int

    def path(self, folder: Path) -> Path:
        return folder / f"{self.run:06}-{self.shard:03}-{self.number:08}.journal"


def list_segments(folder: Path) -> list[SegmentName]:
    paths = folder.glob(f"{'[0-9]' * 6}*-{'[0-9]' * 3}-{'[0-9]' * 8}.journal")
    return sorted(SegmentName(*map(int, path.stem.split("-"))) for path in paths)


def latest_segment(folder: Path, run: int, shard: int) -> SegmentName:
    names = [name for name in list_segments(folder) if name[:2] == (run, shard)]
    if not names:
        raise StorageError(
            f"{folder} has lost the journal of shard {shard}: restore it from a copy"
        )
    return names[-1]


@contextlib.contextmanager
def writing(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise _cannot_write(path, error) from None


def _cannot_write(path: Path, error: OSError) -> StorageError:
    return StorageError(f"cannot write {path}: {error.strerror}; nothing more is acknowledged")


def _batch_head(commands: memoryview | bytes, position: int, offset: int) -> bytes:
    head = _BATCH.pack(BATCH_MAGIC, len(commands) // FRAME, position, xxh3_64_intdigest(commands))
    return head + _SEAL.pack(xxh3_64_intdigest(head, offset))


def write_segment(path: Path, snapshot: Snapshot, reports: int, position: int, sync: bool) -> int:
    """Start a segment, and return its size."""
    arrays = [array.reshape(-1) for array in snapshot[1:]]
    body: list[bytes | memoryview] = [_COUNTS.pack(reports, snapshot.capacity, *map(len, arrays))]
    body += [array.view(np.uint8).data for array in arrays]
    checksum = xxh3_64()
    for piece in body:
        checksum.update(piece)
    size = _PREAMBLE.size + sum(map(len, body))
    pieces = [_PREAMBLE.pack(MAGIC, VERSION, checksum.intdigest()), *body]
    with writing(path):
        replace_file(path, [*pieces, _batch_head(b"", position, size)], sync)
    return size + _BATCH_BYTES


class Appender:
    """Appends batches to a segment, from `size` on. Anything after that is a torn tail, and cut."""

    def __init__(self, path: Path, size: int, sync: bool) -> None:
        self.size = size
        self._path = path
        self._sync = sync
        with writing(path):
            self._file = os.open(path, os.O_WRONLY | os.O_APPEND)
            os.ftruncate(self._file, size)
            if sync:  # what a dead matcher wrote may be in memory only, and is about to be reported
                _sync_data(self._file)

    def append(self, commands: memoryview | bytes, position: int) -> None:
        head = _batch_head(commands, position, self.size)
        total = _BATCH_BYTES + len(commands)
        try:
            written = os.writev(self._file, (head, commands))
            while written < total:
                written += os.write(self._file, (head + commands)[written:])
            if self._sync:
                _sync_data(self._file)
        except OSError as error:
            raise _cannot_write(self._path, error) from None
        self.size += total

    def close(self, position: int) -> None:
        """End with an empty batch, so that damage to the last real one cannot pass for a tear."""
        self.append(b"", position)
        os.close(self._file)


class Segment:
    """A segment read whole, and checked.

    `size` is where its sound part ends, and `torn` how many bytes follow that.
    """

    def __init__(self, path: Path) -> None:
        self.path = path
        try:
            self._data = path.read_bytes()
        except OSError as error:
            raise StorageError(f"cannot read {path}: {error.strerror}") from error
        self.head_size = self.size = self._read_head()
        self.position = 0
        pieces, view = bytearray(), memoryview(self._data)
        while (batch := self._batch_at(self.size)) is not None:
            end, self.position = batch
            pieces += view[self.size + _BATCH_BYTES : end]
            self.size = end
        self.commands: Array = np.frombuffer(pieces, COMMAND)
        self.torn = len(self._data) - self.size
        at = self.size
        while (at := self._data.find(BATCH_MAGIC, at + 1)) > 0:
            if self._batch_at(at, anywhere=True):
                raise self._damage(
                    f"the batch at byte {self.size:,} is wrong, and later ones follow"
                )
        del self._data

    def _damage(self, what: str) -> StorageError:
        return StorageError(f"{self.path} is damaged: {what}. It is left as it is; restore a copy")

    def _read_head(self) -> int:
        data, start = self._data, _PREAMBLE.size + _COUNTS.size
        if len(data) < start or not data.startswith(MAGIC):
            raise self._damage("it does not start like a journal")
        _, version, checksum = _PREAMBLE.unpack_from(data)
        if version != VERSION:
            raise StorageError(f"{self.path} has format {version}; this release reads {VERSION}")
        self.reports, capacity, *lengths = _COUNTS.unpack_from(data, _PREAMBLE.size)
        end = start + sum(n * dtype.itemsize for n, dtype in zip(lengths, _ARRAYS, strict=True))
        symbols, accounts, limits = lengths[:3]
        if (
            min(lengths) < 0
            or end > len(data)
            or xxh3_64_intdigest(memoryview(data)[_PREAMBLE.size : end]) != checksum
            or not (0 < symbols <= MAX_SYMBOLS and 0 < accounts < NO_ACCOUNT and capacity > 0)
            or limits % symbols
        ):
            raise self._damage("its snapshot fails its check")
        arrays = []
        for length, dtype in zip(lengths, _ARRAYS, strict=True):
            arrays.append(np.frombuffer(data, dtype, length, start))
            start += length * dtype.itemsize
        arrays[2] = arrays[2].reshape(-1, symbols)
        self.snapshot = Snapshot(capacity, *arrays)
        return int(end)

    def _batch_at(self, offset: int, anywhere: bool = False) -> tuple[int, int] | None:
        """The end and ring position of a sound batch. `anywhere` accepts one that has moved."""
        data, start = memoryview(self._data), offset + _BATCH_BYTES
        if start > len(data):
            return None
        magic, count, position, checksum = _BATCH.unpack_from(data, offset)
        (seal,) = _SEAL.unpack_from(data, offset + _BATCH.size)
        end = start + count * FRAME
        in_place = anywhere or seal == xxh3_64_intdigest(
            data[offset : offset + _BATCH.size], offset
        )
        if magic != BATCH_MAGIC or not in_place or end > len(data):
            return None
        return (end, position) if xxh3_64_intdigest(data[start:end]) == checksum else None
