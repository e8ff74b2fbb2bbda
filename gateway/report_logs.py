"""Each account's recent reports, in a file that outlives the gateway.

Every report goes from its shard's ring to its account's log, and from there to the account's
connections. Its position in the log, from 1, is its sequence number. The second half of the logs
holds the accounts' TERMS, which only the history reads.
"""

from typing import Annotated

import numpy as np

from exchange_protocol.codes import ReportKind
from exchange_protocol.records import ANSWER_PIECE, FRAME, REPORT
from ringbuf.archive import LOG, Archive, ArchiveFile, append, size_of, spans
from ringbuf.background import say
from ringbuf.jit import Array, Record, compiled, i64, inline, machine_code, u64
from ringbuf.limits import explain
from ringbuf.native import load_acquire, prefetch
from ringbuf.ring import READ_AHEAD, Rings, capacity, consume, read, slot_at, waiting

FILE = "reports"

_ROUND = 8192  # reports moved between two sends, at most
_LOG_WORDS = LOG.itemsize // 8
_HEAD, _SENT, _PLACE = map((LOG.names or ()).index, ("head", "sent", "place"))
NONE_FULL = -1


@inline
def _log_of(archive: Archive, report: Record) -> int:
    return i64(report.account + (len(archive.logs) // 2 if report.kind == ReportKind.TERMS else 0))


@inline
def _next_run(archive: Archive, reports: Array, start: int) -> tuple[int, int]:
    """The log of the report at `start`, and where those for that log end."""
    log, end = _log_of(archive, reports[u64(start)]), start + 1
    while end < len(reports) and _log_of(archive, reports[u64(end)]) == log:
        prefetch(reports, end + READ_AHEAD)
        end += 1
    return log, end


@inline
def _post(
    archive: Archive, shard: int, reports: Array, touched: Array, count: int
) -> tuple[int, int]:
    """Post the shard's next reports. `touched` lists accounts, and has each one's count so far.

    It stops at a log that must first grow or be sent, and returns that account after the count.
    """
    start = 0
    while start < len(reports):
        account, end = _next_run(archive, reports, start)
        mark = archive.marks[shard].mark
        if account < len(archive.logs) and archive.logs[account].place:
            log = archive.logs[account]
            used = log.head - log.oldest if size_of(log) < log.most else touched[account, 2]
            end = min(end, start + size_of(log) - used)
            if end == start:
                return count, account
            if not touched[account, 2]:
                touched[count, 0], touched[count, 1] = account, log.head
                count += 1
            touched[account, 2] += end - start
            append(archive, account, reports[start:end], shard, mark + end - start)
        else:
            archive.marks[shard].mark += end - start
        start = end
    return count, NONE_FULL


@compiled
def post(
    archive: Annotated[Archive, REPORT], shard: int, reports: Annotated[Array, REPORT]
) -> None:
    """For recovery, which has made room for every account."""
    start = 0
    while start < len(reports):
        account, end = _next_run(archive, reports, start)
        while start < end:
            run = reports[start:end][: size_of(archive.logs[account])]
            append(archive, account, run, shard, archive.marks[shard].mark + len(run))
            start += len(run)


@compiled
def collect(
    reports: Annotated[Rings, REPORT],
    answers: Annotated[Rings, ANSWER_PIECE],
    archive: Annotated[Archive, REPORT],
    touched: Annotated[Array, "i8", 2],
) -> tuple[int, bool, int]:
    """Empty the report rings into the logs, but only up to where an answer belongs.

    Returns how many accounts `touched` lists, whether an answer is due, and a log that is full.
    """
    shards, count, answer_due, full = len(reports.controls), 0, False, NONE_FULL
    share = max(1, min(_ROUND, archive.header[0].retention) // shards)
    for shard in range(shards):
        # Reading this head first makes sure that any answer published before it is seen.
        head, tail = load_acquire(reports.controls[shard], "head"), archive.marks[shard].mark
        end, after_report = min(head, tail + share, (tail | (capacity(reports) - 1)) + 1), 2**62
        if waiting(answers.controls[shard]):
            after_report = slot_at(answers, shard, answers.controls[shard].tail).after_report
        if min(end, after_report) > tail:
            run = reports.slots[shard][tail & (capacity(reports) - 1) :][
                : min(end, after_report) - tail
            ]
            count, blocked = _post(archive, shard, run, touched, count)
            full = max(full, blocked)
        answer_due |= archive.marks[shard].mark >= after_report
        if archive.marks[shard].mark != reports.controls[shard].tail:
            consume(reports, shard, archive.marks[shard].mark)
    answer_due |= waiting(answers.controls[shards]) > 0  # the history's
    for row in range(count):
        touched[touched[row, 0], 2] = 0
    return count, answer_due, full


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
    if head.after_report > 0 and head.after_report > archive.marks[shard].mark:
        return False
    read(answers, shard, piece[: 1 + (head.length + FRAME - 1) // FRAME])
    return True


class ReportLogs:
    def __init__(self, file: ArchiveFile, reports: Rings, answers: Rings) -> None:
        self._file = file
        self._rings = reports, answers
        file.map()
        self._take_mapping()
        self.touched = np.zeros((len(self.archive.logs), 3), np.int64)
        self._touched_words = self.touched.reshape(-1).data
        self._collect = machine_code(collect)

    def _take_mapping(self) -> None:
        self.archive = self._file.archive
        self._bytes = self.archive.records.view(np.uint8).data
        self._log_words = self.archive.logs.view(np.int64).data

    def add_account(self, account: int) -> None:
        for log in (account, account + len(self.archive.logs) // 2):
            self._make_room(log, 0)

    def _make_room(self, log: int, count: int) -> None:
        self._file.make_room(log, count)
        self._take_mapping()

    def collect(self) -> tuple[list[int], bool]:
        """Accounts with new reports, each followed by the position of the first and a spare."""
        count, answer_due, full = self._collect(*self._rings, self.archive, self.touched)
        if full != NONE_FULL:
            try:
                self._make_room(full, 1)
            except OSError as error:
                say(f"report log {full} keeps fewer reports than it might ({explain(error)})")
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
        place = self._log_words[account * _LOG_WORDS + _PLACE]
        (start, end), (base, rest) = spans(place, position, self.head(account))
        first = self._bytes[start * FRAME : end * FRAME]
        return b"".join((first, self._bytes[base * FRAME : rest * FRAME])) if rest > base else first
