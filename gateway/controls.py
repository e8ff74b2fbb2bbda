"""What the gateway itself answers: the status, the clock, and the switches for tests."""

from typing import TYPE_CHECKING

import msgspec

from exchange_protocol.codes import (
    NO_ACCOUNT,
    Action,
    Errand,
    Kind,
    NoticeKind,
    Reason,
)
from exchange_protocol.errors import Rejected
from exchange_protocol.frames import Notice
from exchange_protocol.hours import Clock
from exchange_protocol.records import CONTROL, codec
from exchange_protocol.status import VenueStatus
from gateway.directing import DIRECTIONS, Directing
from gateway.ingress import Connection
from gateway.status import StatusBoard

if TYPE_CHECKING:
    from gateway.server import Gateway

_unpack_control = codec(CONTROL).unpack


class Controls:
    def __init__(self, gateway: "Gateway", status: StatusBoard, directing: Directing) -> None:
        self._gateway, self._status, self._directing = gateway, status, directing

    def take(self, peer: Connection, frame: bytes) -> None:
        kind, action, _, value, jitter_us, request, name, _ = _unpack_control(frame)
        if kind != Kind.CONTROL or action not in list(Action):
            who = "" if peer.account is not None else " for a connection with no account"
            self._gateway.refuse(
                peer, Rejected(Reason.BAD_FRAME, f"frame kind {kind} has no meaning{who}")
            )
            return
        try:
            terms = Action(action), name.rstrip(b"\0"), value, jitter_us
            if action in DIRECTIONS:
                self._require_admin(peer)
                self._directing.pass_on(peer.number, request, *terms)
                return
            result = self._act(peer, *terms)
            answer = Notice(NoticeKind.ANSWER, msgspec.json.encode(result), request=request)
        except Rejected as error:
            answer = Notice(
                NoticeKind.ANSWER, error.message.encode(), error.reason, request=request
            )
        if not peer.closing:
            self._gateway.answer(peer, answer)

    def forward_outcome(self) -> None:
        if (found := self._directing.next_answer()) and (
            peer := self._gateway.by_number.get(found[0])
        ):
            self._gateway.answer(peer, found[1])

    def _require_admin(self, peer: Connection) -> None:
        if peer.account is None or not self._gateway.accounts.permits["is_admin"][peer.account]:
            raise Rejected(Reason.NOT_ADMIN)

    def _act(
        self, peer: Connection, action: Action, name: bytes, value: int, jitter_us: int
    ) -> VenueStatus | Clock | int:
        if action == Action.STATUS:
            return VenueStatus(len(self._gateway.peers), self._status.shards())
        if action == Action.CLOCK:
            return self._directing.clock()
        self._require_admin(peer)
        permits = self._gateway.accounts.permits
        if action == Action.CLEAR:
            self._gateway.ingress.end_delays()
            permits["refuse_next"] = permits["paid_until_ns"] = permits["has_sent"] = 0
            if value == 1:  # the last step of a reset
                self._gateway.accounts.end_grants(self._gateway.ingress.end_cash)
            logs = self._gateway.reports.archive.logs
            logs["sent"] = logs["oldest"] = self._gateway.wiring.cleared[:] = logs["head"]
            if not self._gateway.questions.ask(Errand.RESET, peer, 0, b""):
                raise Rejected(Reason.VENUE_DOWN, "the history is not answering, so it was kept")
            return NO_ACCOUNT
        account = self._gateway.accounts.number(name)
        if action == Action.ADD_LATENCY:
            self._gateway.ingress.delays[account] = value / 1e6, min(jitter_us, 2**32) / 1e6
            if not (value or jitter_us):
                del self._gateway.ingress.delays[account]
        elif action == Action.REFUSE_NEXT:
            permits["refuse_next"][account] = value
        elif action == Action.DISCONNECT:
            for other in self._gateway.by_account.get(account, [])[:]:
                if other is not peer:
                    self._gateway.drop(other)
        return account
