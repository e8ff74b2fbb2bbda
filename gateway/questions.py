"""The gateway's dealings with the history: clients' questions, and their claims to text ids.

An order with a text id waits here until the history has granted the text. A second claim to one
is not even put until the first order is in its ring, so the history can tell what became of that.
"""

from collections.abc import Callable
from dataclasses import dataclass

from exchange_protocol.codes import (
    ALL_SYMBOLS,
    NO_ACCOUNT,
    Errand,
    Instruction,
    Kind,
    NoticeKind,
    Reason,
)
from exchange_protocol.errors import Rejected
from exchange_protocol.frames import Notice, pieces
from exchange_protocol.records import COMMAND, FRAME, TEXT, Records, codec
from gateway.ingress import MOST_LEADING, Connection
from ringbuf.producer import Producer
from ringbuf.wiring import Wiring

_unpack_text = codec(TEXT, "text").iter_unpack
_unpack_address = codec(COMMAND, "symbol", "request").unpack
_TEXT, _LEADING = bytes([Kind.TEXT]), bytes([Kind.INSTRUCTIONS, Kind.LEG])


@dataclass
class _Claim:
    peer: Connection
    key: tuple[int | None, bytes]
    order: bytes  # its frames, after the text
    is_asked: bool = False
    verdict: Notice | None = None
    is_decided: bool = False

    def is_pending(self) -> bool:
        held = self.peer.held
        return not self.is_decided or (bool(held) and held[0][1].startswith(self.order))


class Questions:
    def __init__(
        self, wiring: Wiring, pace: Records, answer: Callable[[Connection, Notice], None]
    ) -> None:
        self._ring = Producer(wiring.questions, wiring.gateway_bell, pace)
        self._shards = len(wiring.stats)
        self._answer = answer
        self._claims: dict[Connection, _Claim] = {}  # each one's latest
        self._claimants: dict[tuple[int | None, bytes], _Claim] = {}

    def take(self, peer: Connection, frames: memoryview) -> int:
        """Returns how many frames are dealt with, or 0 to wait. Raises `Rejected` for garbage."""
        kinds = bytes(frames[: (MOST_LEADING + 1) * FRAME : FRAME])
        texts, last = (
            len(kinds) - len(kinds.lstrip(_TEXT)),
            len(kinds) - len(kinds.lstrip(_TEXT).lstrip(_LEADING)),
        )
        text = b"".join(part for (part,) in _unpack_text(frames[: texts * FRAME])).rstrip(b"\0")
        rest = bytes(frames[texts * FRAME : (last + 1) * FRAME])
        if kinds[texts : last + 1] == bytes([Kind.HISTORY]):
            return self._put_question(peer, text, rest) * (last + 1)
        is_named = rest[:1] == _LEADING[:1] and rest[1] & Instruction.NAMED
        if not is_named or kinds[last : last + 1] != bytes([Kind.NEW]) or peer.account is None:
            raise Rejected(
                Reason.BAD_FRAME, "TEXT must lead up to HISTORY, or to a NAMED new order"
            )
        if (verdict := self._claim(peer, text, rest)) is None:
            return 0
        if verdict.reason:
            self._answer(peer, verdict)
        return last + 1 if verdict.reason else texts

    def ask(self, errand: Errand, peer: Connection, request: int, payload: bytes) -> bool:
        """False if there is no room yet."""
        account = NO_ACCOUNT if peer.account is None else peer.account
        (piece,) = pieces(
            payload, self._ring.capacity, peer.number, request, account, reason=errand
        )
        if has_room := self._ring.room >= len(piece):
            self._ring.write_whole(piece)
        return has_room

    def hear(self, peer: Connection, errand: int, answer: Notice) -> None:
        claim = self._claims.get(peer)
        if errand == Errand.CLAIM:
            if (
                claim
                and claim.is_asked
                and _unpack_address(claim.order[-FRAME:])[1] == answer.request
            ):
                claim.is_asked, claim.verdict = (
                    False,
                    None if answer.reason == Reason.RATE_LIMIT else answer,
                )
            return
        self._answer(peer, answer)
        if errand == Errand.QUESTION_FOR_ALL:  # which is owed an answer for each shard
            for shard in range(1, self._shards if not answer.reason else 0):
                self._answer(peer, Notice(NoticeKind.ANSWER, shard=shard, request=answer.request))

    def forget(self, peer: Connection) -> None:
        claim = self._claims.pop(peer, None)
        if claim and self._claimants.get(claim.key) is claim:
            del self._claimants[claim.key]

    def _put_question(self, peer: Connection, text: bytes, frame: bytes) -> bool:
        symbol, request = _unpack_address(frame)
        errand = Errand.QUESTION_FOR_ALL if symbol == ALL_SYMBOLS else Errand.QUESTION
        if peer.may_ask <= 0 or not self.ask(errand, peer, request, text):
            return False
        peer.may_ask -= 1
        return True

    def _claim(self, peer: Connection, text: bytes, order: bytes) -> Notice | None:
        key, claim = (peer.account, text), self._claims.get(peer)
        if claim is None or claim.is_decided:
            self.forget(peer)
            if key in self._claimants and self._claimants[key].is_pending():
                return None
            claim = self._claims[peer] = self._claimants[key] = _Claim(peer, key, order)
        if not (claim.verdict or claim.is_asked):
            request = _unpack_address(order[-FRAME:])[1]
            claim.is_asked = self.ask(Errand.CLAIM, peer, request, order[-FRAME:] + text)
        claim.is_decided = claim.verdict is not None
        return claim.verdict
