"""The gateway process: takes turns among connections, and gives each its reports and answers."""

import itertools
import os
import socket
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np

from exchange_protocol.codes import (
    OLDER_REASONS,
    Errand,
    NoticeKind,
    Reason,
    ReportFlag,
)
from exchange_protocol.errors import Rejected
from exchange_protocol.frames import Lineage, Notice, error_notice
from exchange_protocol.records import ANSWER_PIECE, FRAME, REPORT, codec
from exchange_protocol.settings import MEGABYTE, Settings, build_directory
from gateway import express
from gateway.accounts import Accounts
from gateway.controls import Controls
from gateway.directing import Directing
from gateway.disconnects import PROBE, Disconnects, has_closed
from gateway.express import FIRST_LANE, Left, create_lanes
from gateway.ingress import MOST_ANSWERS_DUE, Connection, Ingress
from gateway.lanes import LaneKeeper
from gateway.logins import Logins
from gateway.questions import Questions
from gateway.report_logs import ReportLogs, take_piece
from gateway.status import StatusBoard
from ringbuf.archive import ArchiveFile
from ringbuf.idle import NOTHING, create_pace
from ringbuf.jit import Array, machine_code
from ringbuf.server import PERIOD_S, Server
from ringbuf.wiring import Wiring

DRAIN_S = 2.0
PERIOD_NS = int(PERIOD_S * 1e9)

_FLAGS_OFFSET = REPORT.fields["flags"][1]  # type: ignore[index]
_REASON_OFFSET = REPORT.fields["reason"][1]  # type: ignore[index]
_OLDER_REASONS = bytes.maketrans(bytes(OLDER_REASONS), bytes(OLDER_REASONS.values()))
_OWN_FLAGS = bytes(flags for flags in range(256) if flags & ReportFlag.OWN)
_unpack_piece = codec(ANSWER_PIECE).unpack_from


def _all_own(reports: bytes | memoryview) -> bool:
    return not bytes(reports)[_FLAGS_OFFSET::FRAME].translate(None, _OWN_FLAGS)


def _for_version_1(reports: bytes | memoryview) -> bytearray:
    older = bytearray(reports)
    older[_REASON_OFFSET::FRAME] = older[_REASON_OFFSET::FRAME].translate(_OLDER_REASONS)
    return older


def _are_reports(unsent: memoryview) -> bool:
    return memoryview(unsent.obj)[0] < NoticeKind.WELCOME


class Gateway(Server[Connection]):
    def __init__(
        self,
        settings: Settings,
        wiring: Wiring,
        folder: Path,
        archive: ArchiveFile,
        lineage: Lineage,
        listener: socket.socket,
        heartbeat: Array,
    ) -> None:
        limits, directory = settings.limits, build_directory(settings)
        super().__init__(
            listener,
            wiring.gateway_bell,
            (wiring.reports.controls, wiring.answers.controls),
            settings.spin_ns,
            limits.login_seconds,
            heartbeat,
        )
        self.wiring = wiring
        self._limits = limits
        self._most_backlog = limits.client_buffer_mb * MEGABYTE
        welcome = Notice(
            NoticeKind.WELCOME,
            feed_port=settings.feed_port or 0,
            depth_levels=settings.depth_levels,
            shards=len(wiring.stats),
        )
        self._logins = Logins(self, welcome, lineage, directory)
        self.reports = ReportLogs(archive, wiring.reports, wiring.answers)
        self.accounts = Accounts(settings, folder, wiring.capital, self.reports.add_account)
        self.questions = Questions(wiring, self.pace, self.answer)
        self._expires_soon = self._is_waiting = False
        self._status, directing = (
            StatusBoard(wiring, directory),
            Directing(settings, wiring, directory),
        )
        controls = Controls(self, self._status, directing)
        self.watch(directing.socket.fileno(), controls.forward_outcome)
        self.ingress = Ingress(
            wiring, directory, self.accounts.permits, self._take_text, controls.take, self.drop
        )
        table = create_lanes(
            self.descriptor,
            wiring.gateway_bell.listen,
            self.ingress.frames,
            self.reports.touched,
            create_pace(settings.spin_ns),
        )
        self._lanes, self._serve_lanes = LaneKeeper(table, self.lend), machine_code(express.serve)
        self._piece = np.zeros(wiring.answers.slots.shape[1], ANSWER_PIECE)
        # The rings may hold answers for a dead gateway's connections: never reuse their numbers.
        self._numbers = itertools.count(time.monotonic_ns())
        self.by_number: dict[int, Connection] = {}
        self.by_account: dict[int | None, list[Connection]] = {}
        self.disconnects = Disconnects(
            folder,
            settings.fsync,
            self.ingress,
            wiring.commands.controls,
            len(self.accounts.numbers),
        )

    def run(self, ready: Callable[[], None]) -> None:
        ready()
        self.serve()
        for peer in self.peers:
            self.set_reading(peer, False)
        deadline = time.monotonic() + DRAIN_S
        while self._has_work() and time.monotonic() < deadline:
            self.turn(1)
        self.run_periodic_tasks()  # which write again any file that has just been deleted
        why = self.wiring.shutdown_notice[0].decode(errors="replace") or "the venue has stopped"
        self.dismiss_all(error_notice(Rejected(Reason.SHUTDOWN, why)))

    def _has_work(self) -> bool:
        rings = self.wiring.commands, self.wiring.reports, self.wiring.answers
        in_rings = any((each.controls["head"] != each.controls["tail"]).any() for each in rings)
        is_waiting = self.ingress.holding or self.disconnects.settling
        return bool(in_rings or is_waiting) and not self.wiring.shutdown_notice[0]

    def greet(self, connection: socket.socket) -> Connection:
        peer = Connection(connection, next(self._numbers))
        self.by_number[peer.number] = peer
        return peer

    def admit(self, peer: Connection) -> None:
        if len(self.peers) > (most := self._limits.connections):
            message = f"the venue has its {most} connections: raise `limits.connections`"
            self.refuse(peer, Rejected(Reason.TOO_MANY_CONNECTIONS, message))

    def expire(self, peer: Connection) -> None:
        message = f"no login came within {self._limits.login_seconds:g} s"
        self.refuse(peer, Rejected(Reason.LOGIN_TIMEOUT, message))

    def refuse(self, peer: Connection, error: Rejected) -> None:
        self.dismiss(peer, error_notice(error))

    def read(self, peer: Connection) -> None:
        if peer in self.deadlines:
            self._logins.read(peer)
        else:
            self.ingress.read(peer)
        if peer.held or peer.backlog:
            self._throttle(peer)
        elif self._may_have_lane(peer) and not self._is_waiting:
            self._lanes.offer(peer)

    def _may_have_lane(self, peer: Connection) -> bool:
        is_free = peer.reading and not (peer.backlog or peer.closing)
        return is_free and self.ingress.is_clear(peer) and self.descriptor != NOTHING

    def wait(self, timeout_ms: int) -> bool:
        """With work that waits for time to pass, every turn is Python's."""
        lanes, self._is_waiting = self._lanes, timeout_ms <= 1
        for peer in [
            each for each in lanes.peers if self._is_waiting or not self._may_have_lane(each)
        ]:
            lanes.release(peer)
        if not lanes.peers:
            return super().wait(timeout_ms)
        rings = (
            self.ingress.routes,
            self.wiring.reports,
            self.wiring.answers,
            self.reports.archive,
        )
        left, entry, start, end, logs = self._serve_lanes(
            lanes.table, FIRST_LANE + len(lanes.peers), *rings, int(self.timers_due * 1e9)
        )
        peer = lanes.peers[entry - FIRST_LANE if left else 0]
        for log, position, _ in self.reports.touched[:logs].tolist():
            self.deliver(log, position, self.by_account.get(log, []), start)
            start = 0
        if left == Left.INPUT:
            self.ingress.take_rest(peer, start, end)
            self._throttle(peer)
        elif left == Left.END:
            lanes.release(peer)
        return True

    def _throttle(self, peer: Connection) -> None:
        """A client that does not read its reports is not read from either."""
        keeps_up = peer.backlog_bytes < self._most_backlog / 16
        self.set_reading(peer, self.running and keeps_up and self.ingress.may_read(peer))

    def drained(self, peer: Connection) -> None:
        self._throttle(peer)

    def join(self, peer: Connection, account: int) -> None:
        peer.account = account
        self.by_account.setdefault(account, []).append(peer)
        self._note_company(account)

    def _note_company(self, account: int) -> None:
        peers = self.by_account[account]
        for peer in peers[:2]:
            self._lanes.note_company(peer, len(peers) == 1)

    def deliver(self, account: int, position: int, peers: list[Connection], sent: int = 0) -> None:
        reports = self.reports.since(account, position)
        for peer in peers[:]:
            self.send(peer, reports if peer.version > 1 else _for_version_1(reports), sent)
            if not peer.is_passing or (
                self.reports.sent(account) == position and _all_own(reports)
            ):
                self.reports.mark_sent(account, position + len(reports) // FRAME)
            if peer.backlog_bytes > self._most_backlog:
                self.drop(peer)

    def pump(self) -> bool:
        touched, answer_due = self.reports.collect()
        for row in range(0, len(touched), 3):
            if peers := self.by_account.get(touched[row]):
                self.deliver(touched[row], touched[row + 1], peers)
        if answer_due:
            self._forward_answers()
        if not (self.ingress.holding or self.ingress.to_cancel or self.disconnects.settling):
            self._expires_soon = self._expires_soon and self.ingress.tick(PERIOD_NS)
            return self._expires_soon
        if touched:  # an order may be waiting for the matcher that sent these to finish its batch
            os.sched_yield()
        for peer in self.ingress.retry():
            self._throttle(peer)
        self.disconnects.settle()
        return True

    def _is_guarded(self, account: int | None) -> bool:
        return any(peer.cancels_on_disconnect for peer in self.by_account.get(account, ()))

    def _forward_answers(self) -> None:
        frames = self._piece.view(np.uint8).data
        for shard in range(len(self.wiring.stats) + 1):
            if not take_piece(self.wiring.answers, shard, self.reports.archive, self._piece):
                continue
            number, request, after_report, length, reason, first, last, _ = _unpack_piece(frames)
            if (peer := self.by_number.get(number)) is None:
                continue
            if first:
                peer.answers[shard] = []
            peer.answers[shard].append(bytes(frames[FRAME : FRAME + length]))
            if last:
                peer.may_ask = min(peer.may_ask + (after_report != -Errand.CLAIM), MOST_ANSWERS_DUE)
                answer = Notice(
                    NoticeKind.ANSWER, b"".join(peer.answers.pop(shard)), reason, shard, request
                )
                if after_report < 0:  # the history's, which gives its errand there
                    self.questions.hear(peer, -after_report, answer._replace(shard=0))
                else:
                    self.answer(peer, answer)

    def _take_text(self, peer: Connection, frames: memoryview) -> int:
        try:
            return 0 if peer.closing else self.questions.take(peer, frames)
        except Rejected as error:
            self.refuse(peer, error)
            return 0

    def answer(self, peer: Connection, answer: Notice) -> None:
        if peer.backlog_bytes > self._most_backlog:
            self.drop(peer)
        else:  # whatever its size, or a large one could never be had
            self.send(peer, answer.encode())

    def forget(self, peer: Connection) -> None:
        del self.by_number[peer.number]
        peer.held.clear()
        self.questions.forget(peer)
        if peer.account is None:
            return
        others = self.by_account[peer.account]
        others.remove(peer)
        self._lanes.release(peer)
        self._note_company(peer.account)
        if not (peer.is_passing or others):
            unsent = sum(-(-len(each) // FRAME) for each in peer.backlog if _are_reports(each))
            self.reports.mark_sent(peer.account, max(0, self.reports.sent(peer.account) - unsent))
        # On the way down the account stays in the file, and the next start cancels.
        if peer.cancels_on_disconnect and self.running and not self._is_guarded(peer.account):
            self.disconnects.cancel(peer.account)

    def run_periodic_tasks(self) -> None:
        self._status.age()
        self._lanes.release_the_idle()
        self._expires_soon = self.ingress.tick(PERIOD_NS)
        self.accounts.mend()
        self.disconnects.mend()
        for peer in [each for each in self.ingress.holding if each.cancels_on_disconnect]:
            self._look_for_close(peer)

    def _look_for_close(self, peer: Connection) -> None:
        """A connection that waits for a stuck shard is not read, so its end would go unseen."""
        peer.stalled_periods += 1
        if peer.stalled_periods > 1 and peer.held and peer.held[0][0] <= time.monotonic():
            if has_closed(peer):
                self.drop(peer)
            elif not peer.backlog:
                self.send(peer, PROBE)
