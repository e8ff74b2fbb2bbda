"""The history process. It reads the gateway's logs of reports, and answers the gateway's errands.

It catches up with an account before it answers for it, so nothing that a client has been told is
missing. Between questions it follows only accounts that are calm, and so costs a flood nothing.
"""

import contextlib
import functools
import os
import signal
import sqlite3
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, Union

import msgspec
import numpy as np

from exchange.client.questions import BarsAsked, Fills, Find, Orders, References
from exchange.history import store
from exchange.history.bars import BarHistory
from exchange.history.recorder import Recorder
from exchange_protocol.codes import MAX_REFERENCE_BYTES, NO_ACCOUNT, Errand, Reason
from exchange_protocol.databases import cause_of
from exchange_protocol.errors import Rejected, StorageError
from exchange_protocol.frames import pieces
from exchange_protocol.records import COMMAND, FRAME, codec
from exchange_protocol.settings import Settings, build_directory
from ringbuf import idle
from ringbuf.archive import ArchiveFile
from ringbuf.background import say
from ringbuf.clock import venue_time
from ringbuf.jit import Array, machine_code
from ringbuf.limits import explain
from ringbuf.producer import Producer
from ringbuf.ring import consume
from ringbuf.wiring import Wiring

LOOK_S, IDLE_LOOK_S = 0.1, 0.45
SLOW, CALM = 2500, 20_000  # reports a second, at most
SQL_STEPS = 10_000  # between two heartbeats, so that a long statement is not taken for a hang

_ANSWERS: dict[type, Callable[[sqlite3.Connection, int, Any], object]] = {
    Find: store.find,
    Orders: store.orders,
    Fills: store.fills,
    References: store.references,
}
_decode_question = msgspec.json.Decoder(Union[(*_ANSWERS, BarsAsked)]).decode
_unpack_order = codec(COMMAND, "client_order_id", "request").unpack_from
_TROUBLE = sqlite3.Error, OSError, StorageError


class History:
    """`read_names` gives the accounts' names, by number."""

    def __init__(
        self,
        settings: Settings,
        wiring: Wiring,
        folder: Path,
        logs: ArchiveFile,
        epoch: int,
        read_names: Callable[[], list[str]],
        heartbeat: Array,
        bars: BarHistory,
    ) -> None:
        self.running = True
        self._settings, self._wiring, self._folder = settings, wiring, folder
        self._logs, self._epoch = logs, epoch
        self._read_names, self._names = read_names, list[str]()
        self._heartbeat = heartbeat
        self._bars = bars
        answers = wiring.answers.only(len(wiring.stats))
        self._answers = Producer(
            answers, wiring.history_bell, idle.create_pace(0), heartbeat=heartbeat
        )
        self._barriers: dict[tuple[int, str], list[Array]] = {}
        self._trouble = ""
        logs.map(is_writer=False)
        self._heads = self._report_heads()
        self._were_calm = np.ones(len(self._heads), np.bool_)
        self._looked_at = time.monotonic()
        self._owed = np.zeros(len(self._heads), np.int64)  # reports that came calmly
        signal.set_wakeup_fd(wiring.history_bell.ring, warn_on_full_buffer=False)

    @functools.cached_property
    def _store(self) -> sqlite3.Connection:
        """Opened at first use, and again after a failure: trading goes on without it."""
        opened = store.open_store(self._folder, self._settings.fsync)
        opened.set_progress_handler(self._beat, SQL_STEPS)
        return opened

    @functools.cached_property
    def _recorder(self) -> Recorder:
        directory, most = build_directory(self._settings), self._settings.retention.orders
        return Recorder(self._store, self._logs, directory, self._epoch, most, self._beat)

    def _beat(self) -> None:
        self._heartbeat[0] += 1

    def run(self, ready: Callable[[], None]) -> None:
        os.nice(5)  # on a busy machine, orders come first
        controls, bell = self._wiring.questions.controls, self._wiring.history_bell.listen
        pause_s = LOOK_S
        ready()
        while self.running:
            self._beat()
            if controls["head"][0] > controls["tail"][0]:
                self._run_errand()
            else:
                idle.sleep(controls, controls[:0], bell, bell, int(pause_s * 1000), idle.SCRATCH, 1)
            if time.monotonic() >= self._looked_at + LOOK_S:
                pause_s = LOOK_S if self._follow_the_calm() else IDLE_LOOK_S
        self._follow_the_calm()
        self._bars.close()
        if "_store" in vars(self):
            self._store.close()

    def _report_heads(self) -> Array:
        heads: Array = self._logs.archive.logs["head"][: self._settings.limits.accounts].copy()
        return heads

    def _follow_the_calm(self) -> bool:
        """False if there was nothing to follow. A brisk account is left until it slows down, as
        the work would delay its orders."""
        before, self._heads = self._heads, self._report_heads()
        then, self._looked_at = self._looked_at, time.monotonic()
        news, seconds = self._heads - before, max(self._looked_at - then, LOOK_S)
        are_calm = news <= CALM * seconds
        self._owed += news * (are_calm & self._were_calm)
        self._were_calm = are_calm
        if not self._owed.any():
            return bool(news.any())
        is_due = (news <= SLOW * seconds) | (self._owed >= self._settings.retention.reports // 4)
        for account in np.flatnonzero((self._owed > 0) & (is_due | (not self.running))).tolist():
            self._owed[account] = 0
            with contextlib.suppress(Rejected), self._coping():
                self._catch_up(account)
        return True

    @contextlib.contextmanager
    def _coping(self) -> Iterator[None]:
        try:
            yield
        except _TROUBLE as error:
            cause = explain(error) if isinstance(error, OSError) else cause_of(error)
            trouble = f"the history cannot use {self._folder / store.FILE} ({cause})"
            if trouble != self._trouble:
                say(trouble)
            self._trouble = trouble
            raise Rejected(Reason.VENUE_DOWN, trouble) from None

    def _catch_up(self, account: int) -> None:
        if account >= len(self._names):
            self._names = self._read_names()
        name, head = self._names[account], int(self._logs.archive.logs["head"][account])
        whose = (
            account,
            name,
            self._settings.terms(name),
            machine_code(venue_time)(self._wiring.clock),
        )
        reached = -1
        while reached < (reached := self._recorder.record(*whose)) < head:
            self._beat()

    def _run_errand(self) -> None:
        """It stays in its ring until it is done, for a successor to do again."""
        ring, tail = self._wiring.questions, int(self._wiring.questions.controls["tail"][0])
        connection, request, account, length, errand, *_ = ring.slots[
            0, tail % ring.slots.shape[1]
        ].item()
        end = tail + 1 + -(-length // FRAME)
        payload = ring.slots[0].take(np.arange(tail + 1, end), mode="wrap").tobytes()[:length]
        try:
            with self._coping():
                reason, answer = Reason.NONE, self._do(errand, account, payload)
        except Rejected as error:
            reason, answer = error.reason, error.message.encode()
        most = self._answers.capacity // 2
        for piece in pieces(answer, most, connection, request, -errand, reason=reason):
            if errand != Errand.RESET:
                self._answers.write_whole(piece)
        machine_code(consume)(ring, 0, end)

    def _do(self, errand: int, account: int, payload: bytes) -> bytes:
        if errand == Errand.RESET:
            with self._store:
                store.clear(self._store)
                self._recorder.start_afresh(self._wiring.cleared)
            return b""
        try:
            if errand == Errand.CLAIM:
                self._claim(account, payload[FRAME:].decode(), *_unpack_order(payload))
                return b""
            question = _decode_question(payload)
        except (msgspec.DecodeError, UnicodeError, RecursionError) as error:
            raise Rejected(Reason.BAD_COMMAND, f"the text has no meaning: {error}") from None
        if isinstance(question, BarsAsked):
            return msgspec.json.encode(self._bars.answer(question))
        if account == NO_ACCOUNT:
            raise Rejected(Reason.BAD_LOGIN)
        self._catch_up(account)
        return msgspec.json.encode(_ANSWERS[type(question)](self._store, account, question))

    def _claim(self, account: int, text: str, order_id: int, request: int) -> None:
        if not 0 < len(text.encode()) <= MAX_REFERENCE_BYTES:
            raise Rejected(Reason.BAD_COMMAND, f"a text id has 1 to {MAX_REFERENCE_BYTES} bytes")
        where, key = "where account = ? and reference = ?", (account, text)
        is_contested = self._store.execute(f"select 1 from claims {where}", key).fetchone()
        is_settled = not is_contested or self._has_settled(key)
        self._catch_up(account)
        first = self._store.execute(
            f"select id, symbol, status from orders {where}", key
        ).fetchone()
        lost = self._store.execute(f"select id from claims {where} and is_lost", key).fetchone()
        if first or lost:
            self._barriers.pop(key, None)
            state = (
                f" in {first[1]}, which is {first[2]}" if first else ", whose reports were missed"
            )
            message = f"the id {text!r} was used by order {(first or lost)[0] % 2**64}{state}"
            raise Rejected(Reason.DUPLICATE_ORDER_ID, message)
        if not is_settled:
            time.sleep(0.0005)
            raise Rejected(Reason.RATE_LIMIT)
        with self._store:
            claim = *key, store.signed(order_id), store.signed(request)
            self._store.execute("replace into claims values (?, ?, ?, ?, 0)", claim)

    def _has_settled(self, key: tuple[int, str]) -> bool:
        """Whether all that was in the rings at the first asking has had its reports logged."""
        heads = self._barriers.setdefault(key, [])
        for stage, rings in enumerate((self._wiring.commands, self._wiring.reports)):
            if stage == len(heads):
                heads.append(rings.controls["head"].copy())
            if (rings.controls["tail"] < heads[stage]).any():
                return False
        del self._barriers[key]
        return True
