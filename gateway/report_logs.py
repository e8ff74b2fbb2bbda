"""Each account's recent reports, in a file that outlives the gateway.

Every report goes from its shard's ring to its account's log, and from there to the account's
connections. Its position in the log, from 1, is its sequence number.
"""

from pathlib import Path
from typing import Annotated

import numpy as np

from exchange_protocol.records import ANSWER_PIECE, FRAME, REPORT
from ringbuf.archive import LOG, Archive, append, open_archive
from ringbuf.jit import Array, compiled, i64, inline, machine_code, u64
from ringbuf.native import load_acquire
from ringbuf.ring import Rings, capacity, consume, read, slot_at, waiting

FILE = "reports"
CANCEL_ON_DISCONNECT = 1  # in a log's flags

_ROUND = 8192  # reports moved between two sends, at most
_LOG_WORDS = LOG.itemsize // 8
_HEAD, _SENT = ((LOG.names or ()).index(name) for name in ("head", "sent"))


@inline
def _post(archive: Archive, shard: int, reports: Array, touched: Array, count: int) -> int:
    """Post the shard's next reports. `touched` lists accounts and their earlier heads."""
    start = 0
    while start < len(reports):
        account, end = i64(reports[u64(start)].account), start + 1
        while end < len(reports) and reports[u64(end)].account == account:
            end += 1
        if account < len(archive.records):
            if not touched[account, 2]:
                touched[account, 2] = 1
                touched[count, 0], touched[count, 1] = account, archive.logs[account].head
                count += 1
            append(
                archive, account, reports[start:end], shard, archive.marks[shard].mark + end - start
            )
        else:
            archive.marks[shard].mark += end - start
        start = end
    return count


@compiled
def post(
    archive: Annotated[Archive, REPORT],
    shard: int,
    reports: Annotated[Array, REPORT],
    touched: Annotated[Array, "i8", 2],
) -> None:
    step = archive.records.shape[1]
    for start in range(0, len(reports), step):
        for row in range(_post(archive, shard, reports[start : start + step], touched, 0)):
            touched[touched[row, 0], 2] = 0


@compiled
def collect(
    reports: Annotated[Rings, REPORT],
    answers: Annotated[Rings, ANSWER_PIECE],
    archive: Annotated[Archive, REPORT],
    touched: Annotated[Array, "i8", 2],
) -> tuple[int, bool]:
    """Empty the report rings into the logs, but only up to where an answer belongs.

    Returns how many accounts `touched` lists, and whether some answer is now due.
    """
    shards, count, answer_due = len(reports.controls), 0, False
    share = max(1, min(_ROUND, archive.records.shape[1]) // shards)  # a log must not lap a send
    for shard in range(shards):
        # Reading this head first makes sure that any answer published before it is seen.
        head, tail = load_acquire(reports.controls[shard], "head"), archive.marks[shard].mark
        end = min(head, tail + share, (tail | (capacity(reports) - 1)) + 1)
        if waiting(answers.controls[shard]):
            after_report = slot_at(answers, shard, answers.controls[shard].tail).after_report
            end = min(end, after_report)
            answer_due |= end >= after_report
        if end > tail:
            start = tail & (capacity(reports) - 1)
            count = _post(
                archive, shard, reports.slots[shard][start : start + end - tail], touched, count
            )
        if archive.marks[shard].mark != reports.controls[shard].tail:
            consume(reports, shard, archive.marks[shard].mark)
    for row in range(count):
        touched[touched[row, 0], 2] = 0
    return count, answer_due


@compiled
def take_piece(
    answers: Annotated[Rings, ANSWER_PIECE],
    shard: int,
    archive: Annotated[Archive, REPORT],
    piece: Annotated[Array, ANSWER_PIECE],
) -> bool:
    """Move the shard's next piece of an answer to `piece`, if the reports before it are posted."""
    if not waiting(answers.controls[shard]):
        return False
    head = slot_at(answers, shard, answers.controls[shard].tail)
    if head.after_report > archive.marks[shard].mark:
        return False
    read(answers, shard, piece[: 1 + head.length // FRAME])
    return True


def scratch_for(archive: Archive) -> Array:
    """The `touched` table that posting needs."""
    return np.zeros((len(archive.logs), 3), np.int64)


class ReportLogs:
    def __init__(self, folder: Path, accounts: int, reports: Rings, answers: Rings) -> None:
        self._path = folder / FILE
        self._rings = reports, answers
        self.make_room(accounts)
        self._touched = scratch_for(self.archive)
        self._touched_words = self._touched.reshape(-1).data
        self._collect = machine_code(collect)

    def make_room(self, accounts: int) -> None:
        self.archive = open_archive(self._path, REPORT, accounts)
        self._retention: int = self.archive.records.shape[1]
        self._bytes = self.archive.records.reshape(-1).view(np.uint8).data
        self._log_words = self.archive.logs.view(np.int64).data

    def collect(self) -> tuple[list[int], bool]:
        """Accounts with new reports, each followed by the position of the first and a spare."""
        count, answer_due = self._collect(*self._rings, self.archive, self._touched)
        return self._touched_words[: 3 * count].tolist(), answer_due

    def head(self, account: int) -> int:
        return self._log_words[account * _LOG_WORDS + _HEAD]

    def sent(self, account: int) -> int:
        """The position before which every report went to some connection."""
        return self._log_words[account * _LOG_WORDS + _SENT]

    def mark_sent(self, account: int, position: int) -> None:
        self._log_words[account * _LOG_WORDS + _SENT] = position

    def since(self, account: int, position: int) -> bytes | memoryview:
        """The reports from `position` on, which must still be held."""
        size = self._retention * FRAME
        base, start = account * size, position * FRAME % size
        end = start + (self.head(account) - position) * FRAME
        if end <= size:
            return self._bytes[base + start : base + end]
        return b"".join(
            (self._bytes[base + start : base + size], self._bytes[base : base + end - size])
        )
