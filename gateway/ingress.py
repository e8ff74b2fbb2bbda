"""Takes what logged-in clients send, and gets it into the rings fairly and in order."""

import random
import socket
import time
from collections import deque
from collections.abc import Callable

import numpy as np

from exchange_protocol.codes import ALL_SYMBOLS, NO_ACCOUNT, Kind
from exchange_protocol.prices import Directory
from exchange_protocol.records import COMMAND, FRAME
from gateway.routing import CURSOR, Routes, Stop, route
from ringbuf.clock import venue_time
from ringbuf.jit import Array, machine_code
from ringbuf.memory import lazy_array
from ringbuf.ring import write
from ringbuf.server import Peer
from ringbuf.wiring import Wiring

READ_BYTES = 4096 * FRAME  # a client's turn
MOST_DELAYED_READS = 64
# A query can cost a matcher as much as many thousand commands, and others wait behind it.
MOST_ANSWERS_DUE = 16
_RING_FULL = int(Stop.RING_FULL)
_FIRST_QUERY = bytes([Kind.ORDERS])


class Connection(Peer):
    def __init__(self, connection: socket.socket, number: int) -> None:
        super().__init__(connection)
        self.number = number
        self.account: int | None = None  # until it logs in
        self.session = 0
        self.cancels_on_disconnect = False
        self.is_passing = False  # so news for the account stays owed to its next connection
        self.partial = b""  # the start of a frame
        self.held: deque[tuple[float, bytes]] = deque()  # whole frames, and when they may go
        self.answers: dict[int, list[bytes]] = {}  # by shard
        self.may_ask = MOST_ANSWERS_DUE
        self.stalled_periods = 0  # for which none of what it holds has gone on


class Ingress:
    """`on_other` gets each frame that is no command or query, and `on_end` a closed connection."""

    def __init__(
        self,
        wiring: Wiring,
        directory: Directory,
        permits: Array,
        on_other: Callable[[Connection, bytes], None],
        on_end: Callable[[Connection], None],
    ) -> None:
        cursors = np.zeros(len(wiring.stats), CURSOR)
        cursors["head"] = cursors["end"] = wiring.commands.controls["head"]
        shard_of = np.array([each.shard for each in directory], np.uint8)
        self._routes = Routes(
            wiring.commands,
            cursors,
            shard_of,
            permits,
            wiring.open_orders,
            wiring.clock,
            wiring.leads,
        )
        self._frames = lazy_array(COMMAND, READ_BYTES // FRAME)
        self._bytes = self._frames.view(np.uint8).data
        self._route = machine_code(route)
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

    def may_read(self, peer: Connection) -> bool:
        """Not while a ring is full for it: that is what pushes back on the client."""
        if not peer.held:
            return True
        is_delayed = peer.held[0][0] > time.monotonic()
        return is_delayed and len(peer.held) < MOST_DELAYED_READS and bool(peer.held[-1][1])

    def cancel_all(self, account: int) -> None:
        """Cancel an account's orders, ahead of anything that it sends from now on."""
        self.to_cancel[account] = set(range(len(self._routes.cursors)))

    def end_delays(self) -> None:
        """What was delayed goes at the next turn, and so ahead of anything that is sent later."""
        self.delays.clear()
        for peer in self.holding:
            frames = b"".join(data for _, data in peer.held)
            has_ended = bool(peer.held) and not peer.held[-1][1]
            starts = range(0, len(frames), READ_BYTES)
            peer.held = deque((0, frames[start : start + READ_BYTES]) for start in starts)
            peer.held.extend([(0, b"")] * has_ended)

    def retry(self) -> list[Connection]:
        """Give each holding connection a turn, and return them."""
        for account, shards in list(self.to_cancel.items()):
            shards -= {shard for shard in shards if self._cancel_on(shard, account or 0)}
            if not shards:
                del self.to_cancel[account]
        peers, now = list(self.holding), time.monotonic()
        for peer in peers:
            if peer.held and peer.held[0][0] <= now and peer.account not in self.to_cancel:
                self._release(peer)
            if not peer.held:
                self.holding.pop(peer, None)
        return peers

    def _cancel_on(self, shard: int, account: int) -> bool:
        """One shard at a time, so that one whose ring is full does not keep the others' orders."""
        command, routes = np.zeros(1, COMMAND), self._routes
        fields = Kind.MASS_CANCEL, ALL_SYMBOLS, account, self._stamp(shard)
        command[["kind", "symbol", "account", "time_ns"]] = fields
        written = machine_code(write)(routes.commands, shard, command)
        routes.cursors["head"][shard] += written
        return bool(written)

    def _stamp(self, shard: int) -> int:
        """The time for a command of the gateway's own, which is the next into a shard's ring."""
        routes = self._routes
        time_ns, leads = machine_code(venue_time)(routes.clock), routes.leads[shard]
        leads[routes.cursors["head"][shard] % len(leads)] = time_ns - time.time_ns()
        return time_ns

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
        whole = size - size % FRAME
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
        index, stop, peer.may_ask = self._route(
            self._routes, self._frames, count, account, peer.number, peer.may_ask
        )
        if not stop:
            return b""
        if stop != _RING_FULL:  # the gateway itself deals with this frame, so it ends the turn
            self._on_other(peer, bytes(self._bytes[index * FRAME : (index + 1) * FRAME]))
            index += 1
        return b"" if peer.closing else bytes(self._bytes[index * FRAME : count * FRAME])
