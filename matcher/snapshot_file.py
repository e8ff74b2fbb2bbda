"""Snapshots on disk. docs/storage.md gives the format, and that of the first release."""

import io
import struct
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from numpy.lib.format import read_array, write_array
from xxhash import xxh3_64, xxh3_64_intdigest

from exchange_protocol.codes import Role
from exchange_protocol.errors import StorageError
from exchange_protocol.records import COMMAND, ORDER_ROW
from matcher.book import ACCOUNT, EXTRA, HOLDING, INSTRUMENT, LIMIT
from matcher.snapshot import Snapshot
from ringbuf.jit import Array

VERSION = 2
MAGIC, JOURNAL_MAGIC = b"XCHGSNAP", b"XCHGJRNL"
_PREAMBLE = struct.Struct("<8sQQ")  # magic, version, and the checksum of the rest
_TABLES = INSTRUMENT, ACCOUNT, LIMIT, HOLDING, ORDER_ROW, EXTRA, COMMAND
_NUMBERS = np.dtype([(name, "<i8") for name in Snapshot._fields[len(_TABLES) :]])


def _words(*names: str, wide: str = "") -> list[tuple[Any, ...]]:
    return [(name, "<i8") for name in names] + [(name, "<i8", 2) for name in wide.split()]


# Format 1 had its snapshot at the head of the journal, as bare tables behind their lengths.
_COUNTS_1 = struct.Struct("<7q")
_TABLES_1 = [
    np.dtype(
        _words(
            "lot",
            "phase",
            "band_ppm",
            "reference_price",
            "last_price",
            "last_order_id",
            "trades",
            "order_events",
            "phase_changes",
        )
    ),
    np.dtype(
        [
            *_words("max_open_orders", "maker_fee_ppm", "taker_fee_ppm"),
            ("limits", "<u4"),
            ("stp", "<u4"),
        ]
    ),
    np.dtype(_words("max_order_quantity", "max_order_value", "max_position")),
    np.dtype(
        _words(
            "account", "symbol", "position", "volume", wide="open cash cost maker_fees taker_fees"
        )
    ),
    ORDER_ROW,
]


def damage(path: Path, what: str) -> StorageError:
    return StorageError(f"{path} is damaged: {what}. It is left as it is; restore a copy")


def read_version(file: BinaryIO, path: Path) -> int:
    """Of a journal or a snapshot."""
    head = file.read(16)
    if len(head) < 16 or head[:8] != (MAGIC if path.suffix == ".snapshot" else JOURNAL_MAGIC):
        raise damage(path, f"it does not start like a {path.suffix[1:]}")
    if not 1 <= (version := int.from_bytes(head[8:], "little")) <= VERSION:
        raise StorageError(f"{path} has format {version}; this release reads up to {VERSION}")
    return version


def head_size_1(file: BinaryIO, path: Path) -> int:
    """The bytes of a format-1 journal's snapshot, which the file must have."""
    file.seek(_PREAMBLE.size)
    lengths = _COUNTS_1.unpack(file.read(_COUNTS_1.size).ljust(_COUNTS_1.size, b"\xff"))[2:]
    size = file.tell() + sum(n * each.itemsize for n, each in zip(lengths, _TABLES_1, strict=True))
    if min(lengths) < 0 or size > file.seek(0, io.SEEK_END):
        raise damage(path, "its snapshot fails its check")
    return int(size)


class _Summing:
    def __init__(self, file: BinaryIO) -> None:
        self.checksum = xxh3_64()
        self._file = file

    def write(self, data: bytes) -> None:
        self.checksum.update(data)
        self._file.write(data)


def write_snapshot(file: BinaryIO, snapshot: Snapshot) -> None:
    body: Any = _Summing(file)
    file.seek(_PREAMBLE.size)
    for array in (np.array([snapshot[len(_TABLES) :]], _NUMBERS), *snapshot[: len(_TABLES)]):
        write_array(body, np.asarray(array))
    file.seek(0)
    file.write(_PREAMBLE.pack(MAGIC, VERSION, body.checksum.intdigest()))


def _as(record: np.dtype[Any], stored: Array) -> Array:
    """With today's fields: those that it lacks are zero."""
    if stored.dtype == record and stored.flags.writeable:
        return stored.view(record)
    rows = np.zeros(stored.shape, record)
    for name in stored.dtype.names or ():
        rows[name] = stored[name]
    return rows


def _parse(body: bytes) -> tuple[list[Array], list[int]]:
    stream = io.BytesIO(body)
    numbers, *tables = (read_array(stream) for _ in range(1 + len(_TABLES)))
    return tables, list(_as(_NUMBERS, numbers).item())


def _parse_1(body: bytes) -> tuple[list[Array], list[int]]:
    reports, capacity, *lengths = _COUNTS_1.unpack_from(body)
    tables, start = [], _COUNTS_1.size
    for length, record in zip(lengths, _TABLES_1, strict=True):
        tables.append(np.frombuffer(body, record, length, start))
        start += length * record.itemsize
    tables[2] = tables[2].reshape(-1, len(tables[0]))
    tables += np.zeros(0, EXTRA), np.zeros(len(Role), COMMAND)
    return tables, [capacity, reports, 0, 2**62, 1]  # a command could then refill without end


def read_snapshot(path: Path) -> Snapshot:
    """From a snapshot file, or from the head of a format-1 journal."""
    try:
        with path.open("rb") as file:
            is_first = read_version(file, path) == 1
            size = head_size_1(file, path) - _PREAMBLE.size if is_first else -1
            file.seek(16)
            checksum, body = int.from_bytes(file.read(8), "little"), file.read(size)
    except OSError as error:
        raise StorageError(f"cannot read {path}: {error.strerror}") from error
    if xxh3_64_intdigest(body) != checksum:
        raise damage(path, "its snapshot fails its check")
    try:
        tables, numbers = (_parse_1 if is_first else _parse)(body)
        if [each.ndim for each in tables] != [1, 1, 2, 1, 1, 1, 1]:
            raise ValueError("a table has the wrong shape")
        return Snapshot._make([*map(_as, _TABLES, tables), *numbers])
    except Exception as error:  # NumPy names no one kind for a header that makes no sense
        raise damage(path, f"its snapshot cannot be read ({error})") from None
