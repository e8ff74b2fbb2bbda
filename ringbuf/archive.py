"""Circular logs in a mapped file, which outlive the process that writes them.

A consumer copies records from its rings to here, and keeps for each source a mark of how far it
has got. A log's head and the mark must move together. So an append first notes their old values,
and whoever opens the file next undoes an append that a crash left unfinished.
"""

import mmap
import os
import sys
from pathlib import Path
from typing import Annotated, Any, NamedTuple

import numpy as np
from xxhash import xxh3_64

from ringbuf.jit import Array, i64, inline
from ringbuf.native import store_release
from ringbuf.ring import copy_wrapping
from ringbuf.signatures import ANY_RECORD

MAGIC = b"XCHGARCH"
VERSION = 1

_SHAPE = ["version", "retention", "sources", "most_logs"]
_UNDO = ["appending", "undo_log", "undo_head", "undo_source", "undo_mark"]
HEADER = np.dtype([("magic", "S8"), *((name, "<i8") for name in _SHAPE + _UNDO)], align=True)
# `head` counts the records ever appended, of which those before `oldest` are not held.
# `sent` and `flags` are for the log's user.
LOG = np.dtype([(name, "<i8") for name in ("head", "oldest", "sent", "flags")], align=True)
MARK = np.dtype([("mark", "<i8")], align=True)
_ALIGNMENT = 4096


class Archive(NamedTuple):
    header: Annotated[Array, HEADER]
    marks: Annotated[Array, MARK]  # by source
    logs: Annotated[Array, LOG]
    records: Annotated[Array, ANY_RECORD, 2]  # by log, then by position modulo the retention


@inline
def append(archive: Archive, log: int, records: Array, source: int, mark: int) -> None:
    header, entry = archive.header[0], archive.logs[log]
    head, wrap = entry.head, archive.records.shape[1] - 1
    header.undo_log, header.undo_head = log, head
    header.undo_source, header.undo_mark = source, archive.marks[source].mark
    store_release(header, "appending", 1)
    store_release(entry, "oldest", max(entry.oldest, head + len(records) - wrap - 1))
    copy_wrapping(archive.records[log], head, records)
    store_release(entry, "head", head + len(records))
    store_release(archive.marks[source], "mark", i64(mark))
    store_release(header, "appending", 0)


def _records_start(sources: int, most_logs: int) -> int:
    tables = HEADER.itemsize + sources * MARK.itemsize + most_logs * LOG.itemsize
    return tables + -tables % _ALIGNMENT


def create_archive(path: Path, retention: int, sources: int, most_logs: int) -> None:
    header = np.zeros(1, HEADER)
    header[0] = MAGIC, VERSION, retention, sources, most_logs, 0, 0, 0, 0, 0
    with os.fdopen(os.open(path, os.O_WRONLY | os.O_CREAT | os.O_TRUNC, 0o600), "wb") as file:
        file.write(header.tobytes().ljust(_records_start(sources, most_logs), b"\0"))


def open_archive(path: Path, record: np.dtype[Any], logs: int) -> Archive:
    """Map the first `logs` logs, making room for them. Raises ValueError if the file is unsound."""
    with path.open("r+b") as file:
        first = np.frombuffer(file.read(HEADER.itemsize), HEADER, 1)[0]
        version, retention, sources, most_logs = (int(first[name]) for name in _SHAPE)
        start, size = _records_start(sources, most_logs), os.fstat(file.fileno()).st_size
        is_shaped = 0 < retention <= 2**26 and not retention & (retention - 1) and sources > 0
        if (first["magic"], version) != (MAGIC, VERSION) or not is_shaped or logs > most_logs:
            raise ValueError(f"{path} is not an archive of version {VERSION}")
        if size < start:
            raise ValueError(f"{path} is cut short")
        needed = start + logs * retention * record.itemsize
        if size < needed:
            os.ftruncate(file.fileno(), needed)  # sparse: a log takes disk only as it fills
        mapping = mmap.mmap(file.fileno(), needed)
    marks = np.ndarray(sources, MARK, mapping, HEADER.itemsize)
    archive = Archive(
        header=np.ndarray(1, HEADER, mapping),
        marks=marks,
        logs=np.ndarray(most_logs, LOG, mapping, HEADER.itemsize + marks.nbytes),
        records=np.ndarray((logs, retention), record, mapping, start),
    )
    if first["appending"]:
        if not (0 <= first["undo_log"] < most_logs and 0 <= first["undo_source"] < sources):
            raise ValueError(f"{path} has a broken header")
        archive.logs["head"][first["undo_log"]] = first["undo_head"]
        archive.marks["mark"][first["undo_source"]] = first["undo_mark"]
        archive.header["appending"] = 0
    held = archive.logs["head"] - archive.logs["oldest"]
    if ((held < 0) | (held > retention) | (archive.logs["oldest"] < 0)).any():
        raise ValueError(f"{path} has a broken log")
    return archive


def reserve(path: Path, archive: Archive, log: int, start: int, count: int) -> None:
    """Take the disk for `count` records from position `start`. Raises OSError if it is full,
    where writing to the mapping would end the process with SIGBUS."""
    if sys.platform != "linux" or not count:
        return
    records = archive.records[log]
    first = records[start % len(records) :][:count]
    with path.open("r+b") as file:
        for piece in (first, records[: count - len(first)]):
            if len(piece):
                offset = piece.ctypes.data - archive.header.ctypes.data
                os.posix_fallocate(file.fileno(), offset, piece.nbytes)


def held_records(archive: Archive, log: int, start: int = 0) -> list[Array]:
    """What a log holds from position `start` on, in at most two pieces."""
    records, head = archive.records[log], int(archive.logs["head"][log])
    start = max(start, int(archive.logs["oldest"][log]))
    first = records[start % len(records) :][: head - start]
    return [first, records[: head - start - len(first)]]


def checksum(archive: Archive) -> str:
    digest = xxh3_64(archive.marks.tobytes() + archive.logs.tobytes())
    for log in range(len(archive.records)):
        for piece in held_records(archive, log):
            digest.update(piece.view(np.uint8).data)
    return digest.hexdigest()


def copy_archive(old: Archive, new: Archive) -> None:
    """Carry an archive over to an empty one of another shape, keeping as much as fits."""
    retention = new.records.shape[1]
    shared = min(len(old.marks), len(new.marks))
    new.marks[:shared] = old.marks[:shared]
    for log in range(len(old.records)):
        new.logs[log] = old.logs[log]
        head = old.logs["head"][log]
        oldest = new.logs["oldest"][log] = max(old.logs["oldest"][log], head - retention)
        positions = np.arange(oldest, head)
        new.records[log, positions % retention] = old.records[log].take(positions, mode="wrap")
