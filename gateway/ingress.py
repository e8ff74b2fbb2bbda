"""Takes what logged-in clients send, and gets it into the rings fairly and in order."""

import random
import socket
import time
from collections import deque
from collections.abc import Callable

import numpy as np

from exchange_protocol.codes import NO_ACCOUNT, Kind, Reason
from exchange_protocol.errors import Rejected
from exchange_protocol.prices import Directory
from exchange_protocol.records import COMMAND, FRAME
from gateway.routing import CURSOR, Routes, Stop, route, send_own
from ringbuf.clock import venue_time
from ringbuf.jit import Array, machine_code
from ringbuf.memory import lazy_array
from ringbuf.server import Peer
from ringbuf.wiring import Wiring

READ_BYTES = 4096 * FRAME  # a client's turn
MOST_DELAYED_READS = 64
# A query can cost a matcher as much as many thousand commands, and others wait behind it.
MOST_ANSWERS_DUE = 16
MOST_LEADING = 64  # frames before a command or a question
_PREFIXES = bytes([Kind.INSTRUCTIONS, Kind.LEG, Kind.TEXT])
_RING_FULL, _TEXT = int(Stop.RING_FULL), int(Stop.TEXT)
_FIRST_QUERY = bytes([Kind.ORDERS])


def _whole_commands(data: bytes | memoryview, size: int) -> int:
    """How many of the bytes can go on. What leads up to a command waits for it, within reason."""
    end = whole = size - size % FRAME
    while end and data[end - FRAME] in _PREFIXES and whole - end <= MOST_LEADING * FRAME:
        end -= FRAME
    return end if whole - end <= MOST_LEADING * FRAME else whole


class Connection(Peer):
    def __init__(self, connection: socket.socket, number: int) -> None:
        super().__init__(connection)
        self.number = number
        self.account: int | None = None  # until it logs in
        self.session = self.version = 0
        self.cancels_on_disconnect = False
        self.is_passing = False  # so news for the account stays owed to its next connection
        self.is_alone = False  # among the account's connections
        self.partial = b""  # the start of a frame
        self.held: deque[tuple[float, bytes]] = deque()  # whole frames, and when they may go
        self.answers: dict[int, list[bytes]] = {}  # by shard
        self.may_ask = MOST_ANSWERS_DUE
        self.stalled_periods = 0  # for which none of what it holds has gone on


class Ingress:
    """`on_other` gets each frame that is no command or query, and `on_end` a closed connection.

    `on_text` gets the frames from a TEXT on, and says how many it has dealt with: none, to wait.
    """

    def __init__(
        self,
        wiring: Wiring,
        directory: Directory,
        permits: Array,
        on_text: Callable[[Connection, memoryview], int],
        on_other: Callable[[Connection, bytes], None],
        on_end: Callable[[Connection], None],
    ) -> None:
        cursors = np.zeros(len(wiring.stats), CURSOR)
        cursors["head"] = cursors["end"] = wiring.commands.controls["head"]
        shard_of = np.array([each.shard for each in directory], np.uint8)
        self.routes = Routes(
            **wiring.commands._asdict(),
            cursors=cursors,
            shard_of=shard_of,
            permits=permits,
            open_orders=wiring.open_orders,
            clock=wiring.clock,
            leads=wiring.leads,
            stats=wiring.stats,
            shares=wiring.shares,
            sent_until=np.tile(cursors["head"], (len(permits), 1)),  # for all that a gateway knows
        )
        self.frames = lazy_array(COMMAND, READ_BYTES // FRAME)
        self._bytes = self.frames.view(np.uint8).data
        self._route = machine_code(route)
        self._send_own = machine_code(send_own)
        self._on_text = on_text
        self._on_other = on_other
        self._on_end = on_end
        self.delays: dict[int | None, tuple[float, float]] = {}  # latency and jitter, by account
        self.holding: dict[Connection, None] = {}  # in the order of their next turns
        self.to_cancel: dict[int | None, set[int]] = {}  # by account, the shards still to be told

    def read(self, peer: Connection) -> None:
        size = kept = len(peer.partial)
        self._bytes[:kept] = peer.partial
        try:
            size += peer.socket.recv_into(self._bytes[kept:] if kept else self._bytes)
        except BlockingIOError:
            return
        except OSError:
            pass
        if size > kept:
            self._take(peer, size)
        elif peer.held:
            self._hold(peer, 0, b"")
        else:
            self._on_end(peer)

    def take_rest(self, peer: Connection, start: int, end: int) -> None:
        """Of what the compiled loop has read into `frames`."""
        self._bytes[: end - start] = self._bytes[start:end]
        self._take(peer, end - start)

    def is_clear(self, peer: Connection) -> bool:
        """Whether its next frames could go straight on."""
        is_held_up = peer.account in self.delays or peer.account in self.to_cancel
        return not (peer.account is None or peer.partial or peer.held or is_held_up)

    def may_read(self, peer: Connection) -> bool:
        """Not while a ring is full for it: that is what pushes back on the client."""
        if not peer.held:
            return True
        is_delayed = peer.held[0][0] > time.monotonic()
        return is_delayed and len(peer.held) < MOST_DELAYED_READS and bool(peer.held[-1][1])

    def cancel_all(self, account: int) -> None:
        """Cancel an account's orders, ahead of anything that it sends from now on.

        Each shard is told apart, so that one whose ring is full does not keep the others' orders.
        """
        self.to_cancel[account] = set(range(len(self.routes.cursors)))

    def end_cash(self, account: int) -> None:
        for shard in range(len(self.routes.cursors)):
            if not self._send_own(self.routes, shard, Kind.FUNDS, account):
                raise Rejected(Reason.VENUE_DOWN, f"shard {shard} is not taking commands")

    def end_delays(self) -> None:
        """What was delayed goes at the next turn, and so ahead of anything that is sent later."""
        self.delays.clear()
        for peer in self.holding:
            frames = b"".join(data for _, data in peer.held)
            has_ended = bool(peer.held) and not peer.held[-1][1]
            peer.held = deque()
            while frames:
                size = _whole_commands(frames, min(len(frames), READ_BYTES))
                peer.held.append((0, frames[:size]))
                frames = frames[size:]
            peer.held.extend([(0, b"")] * has_ended)

    def retry(self) -> list[Connection]:
        """Give each holding connection a turn, and return them."""
        for account, shards in list(self.to_cancel.items()):
            shards -= {
                shard
                for shard in shards
                if self._send_own(self.routes, shard, Kind.MASS_CANCEL, account or 0)
            }
            if not shards:
                del self.to_cancel[account]
        peers, now = list(self.holding), time.monotonic()
        for peer in peers:
            if peer.held and peer.held[0][0] <= now and peer.account not in self.to_cancel:
                self._release(peer)
            if not peer.held:
                self.holding.pop(peer, None)
        return peers

    def tick(self, within_ns: int) -> bool:
        """Tell the time to each shard where an order is due to expire. True if one soon will be."""
        expiries, now_ns = (
            self.routes.stats["next_expiry_ns"],
            machine_code(venue_time)(self.routes.clock),
        )
        for shard in np.flatnonzero(expiries <= now_ns).tolist():
            if self.routes.controls["tail"][shard] == self.routes.cursors["head"][shard]:
                self._send_own(self.routes, shard, Kind.TICK, NO_ACCOUNT)
        return bool(now_ns < expiries.min() < now_ns + within_ns)

    def _release(self, peer: Connection) -> None:
        if peer.may_ask <= 0 and peer.held[0][1] >= _FIRST_QUERY:
            return
        _, data = peer.held.popleft()
        self._bytes[: len(data)] = data
        left = self._pass_on(peer, len(data) // FRAME)
        if left:
            peer.held.appendleft((0, left))
        if not data:
            self._on_end(peer)
        elif len(left) < len(data) and peer in self.holding:
            self.holding[peer] = self.holding.pop(peer)  # to the back of the line
            peer.stalled_periods = 0

    def _take(self, peer: Connection, size: int) -> None:
        whole = _whole_commands(self._bytes, size)
        peer.partial = bytes(self._bytes[whole:size]) if size > whole else b""
        if peer.held or peer.account in self.delays or peer.account in self.to_cancel:
            latency, jitter = self.delays.get(peer.account, (0, 0))
            due = time.monotonic() + latency + jitter * random.random()
            if whole:
                self._hold(peer, due, bytes(self._bytes[:whole]))
        elif left := self._pass_on(peer, whole // FRAME):
            self._hold(peer, 0, left)

    def _hold(self, peer: Connection, due: float, data: bytes) -> None:
        peer.stalled_periods *= bool(peer.held)
        peer.held.append((due, data))
        self.holding[peer] = None

    def _pass_on(self, peer: Connection, count: int) -> bytes:
        """Route the first `count` frames of the buffer. Return those that must wait their turn."""
        account = NO_ACCOUNT if peer.account is None else peer.account
        index = 0
        while True:
            index, stop, peer.may_ask = self._route(
                self.routes, self.frames, index, count, account, peer.number, peer.may_ask
            )
            if not stop:
                return b""
            taken = stop == _TEXT and self._on_text(
                peer, self._bytes[index * FRAME : count * FRAME]
            )
            if not taken:
                break
            index += taken
        if stop not in (
            _RING_FULL,
            _TEXT,
        ):  # the gateway itself deals with this frame, so it ends the turn
            self._on_other(peer, bytes(self._bytes[index * FRAME : (index + 1) * FRAME]))
            index += 1
        return b"" if peer.closing else bytes(self._bytes[index * FRAME : count * FRAME])
