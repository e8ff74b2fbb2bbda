"""Admins' requests on their way from the gateway to the simulator, and back: a datagram each."""

import contextlib
import socket
from typing import TypeVar

import msgspec

from exchange_protocol.hours import DAY_NS

LONGEST_ADVANCE_NS = 3660 * DAY_NS


class Direction(msgspec.Struct):
    """`amount` is in ticks or nanoseconds."""

    connection: int
    request: int
    action: int
    symbol: str
    amount: int
    gap: bool


class Outcome(msgspec.Struct):
    connection: int
    request: int
    reason: int = 0
    message: str = ""


Message = TypeVar("Message", Direction, Outcome)


def create_pair() -> tuple[socket.socket, socket.socket]:
    """The gateway's end, and the simulator's."""
    ends = socket.socketpair(socket.AF_UNIX, socket.SOCK_DGRAM)
    for each in ends:
        each.setblocking(False)
    return ends


def send(end: socket.socket, message: Direction | Outcome) -> bool:
    """False if too many are waiting."""
    with contextlib.suppress(OSError):
        return bool(end.send(msgspec.json.encode(message)))
    return False


def receive(end: socket.socket, shape: type[Message]) -> Message | None:
    with contextlib.suppress(BlockingIOError):
        return msgspec.json.decode(end.recv(2048), type=shape)
    return None
