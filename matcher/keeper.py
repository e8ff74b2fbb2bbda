"""Keeps a running shard's files: the journal, and snapshots that a forked copy of it writes."""

import contextlib
import os
import resource
import time
from pathlib import Path
from typing import NamedTuple

from exchange_protocol.settings import MEGABYTE, Settings
from matcher.book import Book
from matcher.journal import Appender, Segment, SegmentName, start_segment
from matcher.snapshot import bytes_to_save, take_snapshot
from matcher.snapshot_file import write_snapshot
from ringbuf.background import Fork, say
from ringbuf.files import drafting, make_folder, put_in_place
from ringbuf.limits import explain
from ringbuf.producer import Producer

RETRY_S = 5.0  # between attempts to write again what was deleted
FORK_BYTES = 2**20  # of a book, below which saving it takes less time than a fork does


class _Draft(NamedTuple):
    """A snapshot may replace the segments before it only once nothing of theirs is in a ring."""

    name: SegmentName
    path: Path
    heads: list[int]
    writer: Fork | None


class Keeper:
    """`outputs` are the shard's rings of reports and of events. A snapshot is never essential."""

    def __init__(
        self,
        settings: Settings,
        folder: Path,
        snapshot: Path,
        segments: dict[SegmentName, Segment],
        book: Book,
        outputs: tuple[Producer, Producer],
    ) -> None:
        self._folder = folder
        self._sync = settings.fsync
        self._book = book
        self._outputs = outputs
        self._snapshot = snapshot
        self._draft: _Draft | None = None
        self._retry_at = 0.0
        self._name = max(segments)
        self._is_saved = not any(each.count for each in segments.values())
        self._usual_bytes = settings.journal.segment_mb * MEGABYTE
        largest = resource.getrlimit(resource.RLIMIT_FSIZE)[0]
        self._most_bytes = largest // 2 if largest != resource.RLIM_INFINITY else 2**62
        for draft in folder.glob(f"{self._name.run:06}-{self._name.shard:03}-*.draft"):
            draft.unlink(missing_ok=True)
        self._open(segments[self._name].size)

    def _open(self, size: int) -> None:
        self.journal = Appender(self._name.path(self._folder), size, self._sync)
        self._opened_at = size
        # A large book is saved less often, which keeps saving a small share of the work.
        book_bytes = int(self._book.state["live"][0]) * self._book.orders.itemsize
        self.segment_end = min(max(self._usual_bytes, 2 * book_bytes), self._most_bytes)

    def tend(self, position: int, may_save: bool) -> None:
        """Called between batches. `may_save` is false while some output is not in its ring yet."""
        if self._draft:
            self._finish_draft(self._draft)
        is_lost = self._is_lost() and time.monotonic() >= self._retry_at
        if may_save and not self._draft and (is_lost or self.journal.size > self.segment_end):
            self._retry_at = time.monotonic() + RETRY_S
            self._save(position, in_background=self._sync or bytes_to_save(self._book) > FORK_BYTES)
        elif self.journal.size > self._most_bytes:
            self._next_segment(position)

    def _is_lost(self) -> bool:
        return self.journal.is_deleted() or not self._snapshot.exists()

    def close(self, position: int) -> None:
        """End with a snapshot if the rings are empty, so that the next start replays nothing."""
        if draft := self._draft:
            if draft.writer:
                draft.writer.end()
            draft.path.unlink(missing_ok=True)
        is_saved = self._is_saved and not draft and self.journal.size == self._opened_at
        is_due = self._is_lost() or not is_saved
        if is_due and all(each.has_delivered(each.head) for each in self._outputs):
            self._save(position, in_background=False)
        self.journal.close(position)

    def _next_segment(self, position: int) -> bool:
        name = self._name._replace(number=self._name.number + 1)
        self._is_saved = False
        try:
            make_folder(self._folder)
            self.journal.append(b"", position)
            size = start_segment(name.path(self._folder), position, self._sync)
        except OSError as error:
            say(f"cannot start {name.path(self._folder)} ({explain(error)})")
            self.segment_end = self.journal.size + self._usual_bytes
            return False
        self.journal.close(position)
        self._name = name
        self._open(size)
        return True

    def _save(self, position: int, in_background: bool) -> None:
        def write() -> None:
            with drafting(path, self._sync) as file:
                write_snapshot(file, take_snapshot(self._book, heads[0]))

        if not self._next_segment(position):
            return
        path = self._name.path(self._folder).with_suffix(f".{os.getpid()}.draft")
        heads, what = [each.head for each in self._outputs], f"save a snapshot in {self._folder}"
        writer = None
        try:
            if in_background:
                writer = Fork(what, write)
            else:
                write()
        except (OSError, MemoryError) as error:
            say(f"cannot {what} ({explain(error)})")
            return
        self._draft = _Draft(self._name, path, heads, writer)
        self._finish_draft(self._draft)

    def _finish_draft(self, draft: _Draft) -> None:
        if draft.writer and not draft.writer.has_ended():
            return
        if draft.writer and not draft.writer.succeeded:
            self._draft = None
        elif all(map(Producer.has_delivered, self._outputs, draft.heads)):
            self._draft, self._retry_at = None, 0.0
            with contextlib.suppress(OSError):  # it was deleted, and so will be written again
                put_in_place(draft.path, draft.name.snapshot_path(self._folder), self._sync)
                self._snapshot = draft.name.snapshot_path(self._folder)
                self._is_saved = draft.name == self._name
