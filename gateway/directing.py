"""CONTROL frames about the clock and the price. The simulator carries out those that act."""

import msgspec

from exchange_protocol.codes import MAX_PRICE, Action, NoticeKind, Reason
from exchange_protocol.directions import LONGEST_ADVANCE_NS, Direction, Outcome, receive, send
from exchange_protocol.errors import Rejected
from exchange_protocol.frames import Notice
from exchange_protocol.hours import Clock, Hours
from exchange_protocol.prices import Directory
from exchange_protocol.settings import Settings
from ringbuf.clock import venue_time
from ringbuf.jit import machine_code
from ringbuf.wiring import Wiring

DIRECTIONS = Action.MOVE_PRICE, Action.ADVANCE, Action.RESTART


class Directing:
    def __init__(self, settings: Settings, wiring: Wiring, directory: Directory) -> None:
        self.socket = wiring.directions[0]
        self._clock = wiring.clock
        self._hours, self._speed = Hours(settings.schedule), settings.speed
        self._directory = directory

    def clock(self) -> Clock:
        return self._hours.clock(machine_code(venue_time)(self._clock), self._speed)

    def pass_on(
        self, connection: int, request: int, action: Action, name: bytes, flag: int, amount: int
    ) -> None:
        symbol = ""
        if action == Action.MOVE_PRICE:
            symbol = self._directory.find(name.decode(errors="replace")).symbol
            if not 1 <= amount <= MAX_PRICE:
                raise Rejected(Reason.BAD_PRICE)
        elif amount > LONGEST_ADVANCE_NS:
            raise Rejected(Reason.BAD_COMMAND, "the clock can be advanced by ten years at a time")
        if not send(
            self.socket, Direction(connection, request, action, symbol, amount, bool(flag))
        ):
            raise Rejected(Reason.RATE_LIMIT, "too many moves and advances are waiting: try again")

    def next_answer(self) -> tuple[int, Notice] | None:
        """With the number of the connection that it is for."""
        if (outcome := receive(self.socket, Outcome)) is None:
            return None
        payload = outcome.message.encode() if outcome.reason else msgspec.json.encode(0)
        answer = Notice(NoticeKind.ANSWER, payload, outcome.reason, request=outcome.request)
        return outcome.connection, answer
