"""Circular logs in a mapped file, which outlive the process that writes them.

A consumer copies records from its rings to here, and keeps for each source a mark of how far it
has got. A log's head and the mark must move together. So an append first notes their old values,
and whoever opens the file next undoes an append that a crash left unfinished.

A log starts small, and moves to a larger place at the end of the file as it fills, up to the
retention. Disk is taken before it is mapped, so a log that cannot grow merely keeps less.
"""

import mmap
import os
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Annotated, Any, NamedTuple

import numpy as np
from xxhash import xxh3_64

from ringbuf.jit import Array, Record, i64, inline
from ringbuf.native import store_release
from ringbuf.ring import copy_wrapping
from ringbuf.signatures import ANY_RECORD

MAGIC = b"XCHGARCH"
VERSION = 2
SMALLEST_LOG, GROWTH = 64, 4
_SHAPE = ["version", "retention", "sources", "most_logs"]
_UNDO = ["appending", "undo_log", "undo_head", "undo_source", "undo_mark"]
HEADER = np.dtype([("magic", "S8"), *((name, "<i8") for name in _SHAPE + _UNDO)], align=True)
# `head` counts the records ever appended, of which those before `oldest` are not held. `sent` is
# for the log's user. `place` is its first record's index times 64, plus the log2 of its size: one
# word, so that it moves in one step. It may grow to `most`.
LOG = np.dtype([(name, "<i8") for name in ("head", "oldest", "sent", "place", "most")], align=True)
# In version 1 each log had the whole retention, at a fixed place.
_LOG_1 = np.dtype([(name, "<i8") for name in ("head", "oldest", "sent", "flags")])
MARK = np.dtype([("mark", "<i8")], align=True)
_ALIGNMENT = 4096


class Archive(NamedTuple):
    header: Annotated[Array, HEADER]
    marks: Annotated[Array, MARK]  # by source
    logs: Annotated[Array, LOG]
    records: Annotated[Array, ANY_RECORD]


@inline
def size_of(log: Record) -> int:
    return i64(1 << (log.place & 63))


@inline
def must_grow(log: Record) -> bool:
    """Whether one more record would push out another, when it need not."""
    return bool(log.head - log.oldest == size_of(log) < log.most)


@inline
def append(archive: Archive, log: int, records: Array, source: int, mark: int) -> None:
    """At most as many records as the log's size."""
    header, entry = archive.header[0], archive.logs[log]
    head, size = entry.head, size_of(entry)
    header.undo_log, header.undo_head = log, head
    header.undo_source, header.undo_mark = source, archive.marks[source].mark
    store_release(header, "appending", 1)
    store_release(entry, "oldest", max(entry.oldest, head + len(records) - size))
    copy_wrapping(archive.records[entry.place >> 6 :][:size], head, records)
    store_release(entry, "head", head + len(records))
    store_release(archive.marks[source], "mark", i64(mark))
    store_release(header, "appending", 0)


def _records_start(sources: int, logs: int, log: np.dtype[Any] = LOG) -> int:
    tables = HEADER.itemsize + sources * MARK.itemsize + logs * log.itemsize
    return tables + -tables % _ALIGNMENT


def _undo(header: Record, marks: Array, logs: Array) -> None:
    if header["appending"]:
        logs["head"][header["undo_log"]] = header["undo_head"]
        marks["mark"][header["undo_source"]] = header["undo_mark"]
        header["appending"] = 0


def spans(place: int, start: int, end: int) -> list[tuple[int, int]]:
    """Where a log has its positions from `start` to `end`: two runs of record indices."""
    base, size = place >> 6, 1 << (place & 63)
    first = min(end - start, size - start % size)
    return [(base + start % size, base + start % size + first), (base, base + end - start - first)]


class ArchiveFile:
    """Makes a new archive. Its descriptor serves forked processes even if the file is deleted."""

    def __init__(
        self, path: Path, record: np.dtype[Any], retention: int, sources: int, logs: int
    ) -> None:
        self._file = os.open(path, os.O_RDWR | os.O_CREAT | os.O_TRUNC, 0o600)
        self._record, self._retention, self._shape = record, retention, (sources, logs)
        self._start = _records_start(sources, logs)
        self._extend(0, self._start)
        os.write(
            self._file,
            np.array((MAGIC, VERSION, retention, sources, logs, *[0] * 5), HEADER).tobytes(),
        )
        self.map()

    def close(self) -> None:
        os.close(self._file)

    def map(self, is_writer: bool = True) -> None:
        """Each process that takes the archive over calls this first."""
        mapping, (sources, logs) = mmap.mmap(self._file, 0), self._shape
        marks = np.ndarray(sources, MARK, mapping, HEADER.itemsize)
        count = (len(mapping) - self._start) // self._record.itemsize
        self.archive = Archive(
            header=np.ndarray(1, HEADER, mapping),
            marks=marks,
            logs=np.ndarray(logs, LOG, mapping, HEADER.itemsize + marks.nbytes),
            records=np.ndarray(count, self._record, mapping, self._start),
        )
        if is_writer:
            _undo(self.archive.header[0], marks, self.archive.logs)

    def read(self, log: int, start: int, most: int) -> tuple[int, bytes]:
        """For a process that is not the writer: what is held from `start` on, and from where."""
        head = int(self.archive.logs["head"][log])
        appending, undo_log, undo_head = self.archive.header[_UNDO[:3]].item()
        head = min(head, undo_head) if appending and undo_log == log else head
        _, oldest, _, place, _ = self.archive.logs[log].item()
        if (place >> 6) + (1 << (place & 63)) > len(self.archive.records):
            self.map(is_writer=False)
        start = max(start, oldest)
        runs = spans(place, start, max(start, min(head, start + most)))
        data = b"".join(self.archive.records[a:b].tobytes() for a, b in runs)
        overwritten = max(0, int(self.archive.logs["oldest"][log]) - start)
        return start + overwritten, data[overwritten * self._record.itemsize :]

    def held(self, log: int, start: int = 0) -> list[Array]:
        """What a log holds from position `start` on, in two pieces."""
        head, oldest, _, place, _ = self.archive.logs[log].item()
        return [self.archive.records[a:b] for a, b in spans(place, max(start, oldest), head)]

    def make_room(self, log: int, count: int = 0) -> None:
        """For `count` more records, within the retention. Raises OSError, then tries no more."""
        head, oldest, _, place, most = self.archive.logs[log].item()
        size = before = 1 << (place & 63) if place else 0
        while size < min(max(head - oldest + count, 1), most if place else self._retention):
            size = min(size * GROWTH or SMALLEST_LOG, self._retention)
        if size == before:
            return
        places = self.archive.logs["place"]
        base = int(((places >> 6) + (places > 0) * (1 << (places & 63))).max())
        try:
            self._lengthen(base + size)
        except OSError:
            self.archive.logs["most"][log] = before
            raise
        moved, position = base << 6 | size.bit_length() - 1, oldest
        for piece in self.held(log) if place else ():
            self._put(moved, position, piece)
            position += len(piece)
        self.archive.logs["most"][log], self.archive.logs["place"][log] = self._retention, moved

    def copy_from(self, old: "StoredArchive", renumber: Callable[[int], int] = int) -> None:
        """Take over another archive's marks and logs, as far as they fit the retention."""
        shared = min(len(old.marks), len(self.archive.marks))
        self.archive.marks[:shared] = old.marks[:shared]
        for before in np.flatnonzero(old.logs["head"]).tolist():
            if (log := renumber(before)) >= len(self.archive.logs):
                continue
            head, oldest, sent = old.logs[["head", "oldest", "sent"]][before].item()
            position = oldest = max(oldest, head - self._retention)
            self.make_room(log, head - oldest)
            for piece in old.held(before, oldest):
                self._put(int(self.archive.logs["place"][log]), position, piece)
                position += len(piece)
            self.archive.logs[["head", "oldest", "sent"]][log] = head, oldest, sent

    def _put(self, place: int, position: int, records: Array) -> None:
        for start, end in spans(place, position, position + len(records)):
            self.archive.records[start:end].view("u1")[:] = records[: end - start].view("u1")
            records = records[end - start :]

    def _lengthen(self, records: int) -> None:
        """By a good step if there is room, as each new mapping has to fault all its pages in."""
        held, width = len(self.archive.records), self._record.itemsize
        for wanted in (max(records, held + held // 4), records) if records > held else ():
            try:
                self._extend(self._start + held * width, (wanted - held) * width)
                self.map()
                return
            except OSError:
                os.ftruncate(self._file, self._start + held * width)
                if wanted == records:
                    raise

    def _extend(self, start: int, size: int) -> None:
        if hasattr(os, "posix_fallocate"):  # or else a full disk shows at first touch, as SIGBUS
            os.posix_fallocate(self._file, start, size)
        else:
            os.ftruncate(self._file, start + size)


class StoredArchive:
    """An archive of any version, read a log at a time. Raises ValueError if it is unsound."""

    def __init__(self, path: Path) -> None:
        self._path = path
        (header,) = np.fromfile(path, HEADER, 1)
        version, retention, sources, most_logs = (int(header[name]) for name in _SHAPE)
        is_shaped = 0 < retention <= 2**26 and 0 < sources < 2**16 and 0 < most_logs < 2**17
        if header["magic"] != MAGIC or version not in (1, VERSION) or not is_shaped:
            raise ValueError(f"{path} is not an archive")
        self.version = version
        log = LOG if version == VERSION else _LOG_1
        self._start = _records_start(sources, most_logs, log)
        self.marks = np.fromfile(path, MARK, sources, offset=HEADER.itemsize)
        self.logs = np.fromfile(path, log, most_logs, offset=HEADER.itemsize + self.marks.nbytes)
        try:
            _undo(header, self.marks, self.logs)
        except IndexError:
            raise ValueError(f"{path} has a broken header") from None
        fixed = np.arange(most_logs) * retention << 6 | retention.bit_length() - 1
        self._places = self.logs["place"] if version == VERSION else fixed
        held, sizes = self.logs["head"] - self.logs["oldest"], 1 << (self._places & 31)
        ends = self._start + ((self._places >> 6) + sizes) * ANY_RECORD.itemsize
        is_cut = (held > 0) & ((self._places <= 0) | (ends > path.stat().st_size))
        if (
            len(self.logs) < most_logs
            or (is_cut | (held < 0) | (held > sizes) | (self.logs["oldest"] < 0)).any()
        ):
            raise ValueError(f"{path} has a broken log")

    def held(self, log: int, start: int = 0) -> Iterator[Array]:
        head, oldest = self.logs[["head", "oldest"]][log].item()
        for first, end in spans(int(self._places[log]), max(start, oldest), head):
            if end > first:
                offset = self._start + first * ANY_RECORD.itemsize
                yield np.fromfile(self._path, ANY_RECORD, end - first, offset=offset)

    def checksum(self) -> str:
        digest = xxh3_64(self.marks.tobytes() + self.logs.tobytes())
        for log in np.flatnonzero(self.logs["head"]).tolist():
            for piece in self.held(log):
                digest.update(piece.view(np.uint8).data)
        return digest.hexdigest()
