"""A client's calls while they wait for their outcomes."""

import abc
from collections.abc import Callable, Generator
from typing import Any, Generic, TypeAlias, TypeVar

import numpy as np

from exchange.client.results import Order
from exchange.client.terms import leg_ids
from exchange.client.tracker import (
    CANCELED,
    FLAGS,
    KIND,
    LAST,
    OWN,
    REASON,
    REJECTED,
    RawReport,
    join_reports,
)
from exchange_protocol.codes import ALL_SYMBOLS, Kind, Reason
from exchange_protocol.errors import BadInput, ExchangeError, Rejected
from exchange_protocol.frames import Notice
from exchange_protocol.records import Records

Result = TypeVar("Result")

_SYMBOL_BYTES = slice(6, 8)  # of a COMMAND, and of all that leads up to one
BATCH_WINDOW = 16_384  # commands in flight; their reports fit well within the venue's retention


class Call(Generic[Result]):
    """One frame, and the `parts` of its outcome that are still to come: one from each shard."""

    changes_state = True
    value: Result

    def __init__(self, tag: int, frame: bytes, parts: int = 1) -> None:
        self.tag = tag
        self.frame = frame
        self.parts = parts
        self.is_for_every_shard = frame[_SYMBOL_BYTES] == b"\xff\xff"
        self.sent = False
        self.heard = False  # some of the outcome has come, so the venue has applied it
        self.error: ExchangeError | None = None
        self.on_done: Callable[[], None] | None = None

    def result(self) -> Result:
        if self.error:
            raise self.error
        return self.value


class Command(Call[Result]):
    """A call whose outcome comes as reports."""

    def absorb(self, raw: RawReport) -> None:
        self.heard = True
        if raw[KIND] == REJECTED:
            self.error = Rejected(Reason(raw[REASON]))
        if raw[FLAGS] & LAST:
            self.parts -= 1


class OrderCommand(Command[Order]):
    """`subject` is the symbol and id of its order, and `reports` are about it or its legs."""

    def __init__(self, tag: int, frame: bytes, subject: tuple[int, int]) -> None:
        super().__init__(tag, frame)
        self.subject = subject
        self.legs = leg_ids(frame)
        self.reports: list[RawReport] = []


class BulkCommand(Command[int]):
    """Its result is how many of the account's orders it canceled."""

    value = 0

    def absorb(self, raw: RawReport) -> None:
        super().absorb(raw)
        self.value += raw[KIND] == CANCELED


class Query(Call[Result]):
    """A call that is answered by notices. `read` sees each as it comes, in order with reports."""

    changes_state = False

    def __init__(
        self,
        tag: int,
        frame: bytes,
        parts: int,
        read: Callable[[bytes], Any],
        combine: Callable[[list[Any]], Result],
    ) -> None:
        super().__init__(tag, frame, parts)
        self._read = read
        self._combine = combine
        self._answers: dict[int, Any] = {}

    def absorb(self, answer: Notice) -> None:
        if answer.reason:
            self.error, self.parts = answer.error(), 0
        elif answer.shard not in self._answers:  # a matcher that restarts may answer twice
            self._answers[answer.shard] = self._read(answer.payload)
            self.parts -= 1
            if not self.parts:
                self.value = self._combine([self._answers[each] for each in sorted(self._answers)])


Script: TypeAlias = Generator[Call[Any], Any, Result]


class Steps(Call[Result]):
    """Calls that a generator starts in turn. It is sent each one's result, or thrown its error."""

    def __init__(self, script: Script[Result]) -> None:
        super().__init__(0, b"", 2**62)  # its parts fall with each step, which shows progress
        self._script = script
        self.current = self._advance(None)

    def _advance(self, done: Call[Any] | None) -> Call[Any] | None:
        try:
            while done is None or not done.parts:
                self.parts -= 1
                if done and done.error:
                    done = self._script.throw(done.error)
                else:
                    done = self._script.send(done and done.result())
        except StopIteration as end:
            self.value = end.value
        except ExchangeError as error:
            self.error = error
        else:
            done.on_done = self._resume
            return done
        self.parts = 0
        if self.on_done:
            self.on_done()
        return None

    def _resume(self) -> None:
        self.current = self._advance(self.current)


class Stream(Call[Result]):  # no ABC, as that would slow `isinstance` for every order
    """Many commands, sent a window at a time. Row `n` goes under the tag `tag + n`."""

    @abc.abstractmethod
    def next_frames(self) -> bytes | memoryview: ...

    @abc.abstractmethod
    def unanswered_frames(self) -> bytes | None:
        """What to send again after a break, or None if a command reached only some shards."""

    @abc.abstractmethod
    def absorb(self, reports: Records) -> Records | None:
        """Take reports, and return which of them this stream caused. None disposes of all."""


class Batch(Stream[Records]):
    """An array of commands, whose result is the reports that they caused."""

    def __init__(self, tag: int, commands: Records, shards: int) -> None:
        kinds = commands["kind"]
        for row in np.flatnonzero((kinds < Kind.NEW) | (kinds > Kind.RESET))[:1]:
            raise BadInput(f"row {row} of the batch has kind {kinds[row]}, which is no command")
        everywhere = (commands["symbol"] == ALL_SYMBOLS) & (kinds > Kind.MODIFY)
        self._expected = np.where(everywhere, shards, 1).astype(np.int16)
        self._awaited = self._expected.copy()
        super().__init__(tag, b"", int(self._expected.sum(dtype=np.int64)))
        self.is_for_every_shard = bool(everywhere.any())
        self._commands = commands
        self._next = 0
        self._in_flight = 0
        self._pieces: list[Records] = []

    def _frames(self, rows: Records) -> bytes:
        frames = self._commands.take(rows)
        frames["request"] = rows.astype(np.uint64) + np.uint64(self.tag)
        return frames.tobytes()

    def next_frames(self) -> bytes:
        if self._in_flight > BATCH_WINDOW * 3 // 4:
            return b""
        end = min(len(self._commands), self._next + BATCH_WINDOW - self._in_flight)
        rows, self._next = np.arange(self._next, end), end
        self._in_flight += int(self._expected[rows].sum(dtype=np.int64))
        return self._frames(rows)

    def unanswered_frames(self) -> bytes | None:
        rows = np.flatnonzero(self._awaited[: self._next])
        return self._frames(rows) if (self._awaited[rows] == self._expected[rows]).all() else None

    def absorb(self, reports: Records) -> Records:
        rows = reports["request"] - np.uint64(self.tag)
        flags = reports["flags"]
        mine: Records = (rows < len(self._commands)) & (flags & OWN != 0)
        kept, rows = reports.compress(mine), rows[mine].astype(np.int64)
        kept["request"] = self._commands["request"][rows]
        self._pieces.append(kept)
        ended = rows[kept["flags"] & LAST != 0]
        np.subtract.at(self._awaited, ended, np.int16(1))
        self._in_flight -= len(ended)
        self.parts -= len(ended)
        return mine

    def result(self) -> Records:
        self.value = join_reports(self._pieces)
        return super().result()
