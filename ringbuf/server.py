"""A loop that waits on rings and TCP connections together, and never blocks on a peer.

The gateway and the market-data process are both built on it.
"""

import abc
import contextlib
import errno
import os
import selectors
import signal
import socket
import time
from collections import deque
from collections.abc import Callable
from typing import Generic, TypeVar

from ringbuf import idle
from ringbuf.jit import Array, machine_code
from ringbuf.ring import Bell

PERIOD_S = 0.25
LINGER_S = 1.0  # how long a closing connection may take to read what is owed to it
SPARE_DESCRIPTORS = 8  # that connections must leave for files
READ, WRITE = selectors.EVENT_READ, selectors.EVENT_WRITE


class Peer:
    """One connection. What its socket will not take yet waits in `backlog`."""

    def __init__(self, connection: socket.socket) -> None:
        self.socket = connection
        self.backlog: deque[memoryview] = deque()  # each the end of one whole `send`, its `obj`
        self.backlog_bytes = 0
        self.reading = True
        self.closing = False
        self.is_open = True
        self.watched = 0
        self.is_lent = False  # other code than the selector's looks for its input


SomePeer = TypeVar("SomePeer", bound=Peer)


class Server(abc.ABC, Generic[SomePeer]):
    def __init__(
        self,
        listener: socket.socket,
        bell: Bell,
        controls: tuple[Array, Array],
        spin_ns: int,
        login_seconds: float,
        heartbeat: Array,
    ) -> None:
        self.running = True
        self.peers: set[SomePeer] = set()
        self.deadlines: dict[SomePeer, float] = {}  # to log in, or to finish closing
        self.pace, self.slices = idle.in_slices(spin_ns)
        self.wake_at = 1  # records in a ring
        self._beats = heartbeat.data
        self._empty_turns = 0
        self._listener = listener
        self._bell = bell
        self._controls = controls
        self._login_seconds = login_seconds
        self.timers_due = 0.0
        self._accepting = False
        self._spin = machine_code(idle.spin)
        self._selector = selectors.DefaultSelector()
        # Compiled code can wait on epoll or kqueue. Any other selector has no descriptor.
        self.descriptor: int = getattr(self._selector, "fileno", lambda: idle.NOTHING)()
        signal.set_wakeup_fd(bell.ring, warn_on_full_buffer=False)
        listener.setblocking(False)
        self.watch(bell.listen, self._silence_bell)

    @abc.abstractmethod
    def greet(self, connection: socket.socket) -> SomePeer:
        """Make the peer for a new connection."""

    @abc.abstractmethod
    def admit(self, peer: SomePeer) -> None:
        """Dismiss a new peer if there is no room for it."""

    @abc.abstractmethod
    def read(self, peer: SomePeer) -> None: ...

    @abc.abstractmethod
    def pump(self) -> bool:
        """Take what the rings hold. True if other work is waiting for time to pass."""

    @abc.abstractmethod
    def expire(self, peer: SomePeer) -> None:
        """Dismiss a peer that has not logged in."""

    @abc.abstractmethod
    def drained(self, peer: SomePeer) -> None:
        """The peer's backlog has just emptied."""

    @abc.abstractmethod
    def forget(self, peer: SomePeer) -> None:
        """The peer is gone, or going: it will send nothing more and be sent nothing new."""

    @abc.abstractmethod
    def run_periodic_tasks(self) -> None:
        """Called a few times a second."""

    def watch(self, descriptor: int, on_readable: Callable[[], None]) -> None:
        self._selector.register(descriptor, READ, on_readable)

    def turn(self, timeout_ms: int) -> bool:
        """Wait for work, do it, and say whether more is waiting for time to pass."""
        if self.wait(timeout_ms):
            self._serve_sockets(0)
        waiting = self.pump()
        if time.monotonic() >= self.timers_due:
            self._run_timers()
        return waiting

    def wait(self, timeout_ms: int) -> bool:
        """False if only the rings can have work."""
        first, second = self._controls
        if self.descriptor == idle.NOTHING:
            may_sleep = machine_code(idle.may_sleep)
            self._selector.select(timeout_ms / 1000 * may_sleep(first, second, self.wake_at))
            may_sleep(first, second, 0)
            return True
        found = self._spin(first, second, self.descriptor, self.pace)
        self._empty_turns = 0 if found else self._empty_turns + 1
        if self._empty_turns >= self.slices:
            waking = self._bell.listen, timeout_ms, idle.SCRATCH, self.wake_at
            idle.sleep(first, second, self.descriptor, *waking)
        return found != 1

    def serve(self) -> None:
        waiting = True
        while self.running:
            waiting = self.turn(1 if waiting else int(PERIOD_S * 1000))

    def receive(self, peer: SomePeer, size: int) -> bytes:
        """Up to `size` bytes, or none. A peer that has hung up is dropped."""
        try:
            data = peer.socket.recv(size)
        except BlockingIOError:
            return b""
        except OSError:
            data = b""
        if not data:
            self.drop(peer)
        return data

    def send(self, peer: SomePeer, data: bytes | bytearray | memoryview, sent: int = 0) -> None:
        """`sent` bytes of it have gone already."""
        if not (peer.backlog or sent):
            try:
                sent = peer.socket.send(data)
            except BlockingIOError:
                pass
            except OSError:
                return  # the next read says so, after any commands that came first
        if sent < len(data):
            peer.backlog.append(memoryview(bytes(data))[sent:])
            peer.backlog_bytes += len(data) - sent
            self._update(peer)

    def set_reading(self, peer: SomePeer, reading: bool) -> None:
        if peer.reading != reading and not peer.closing:
            peer.reading = reading
            self._update(peer)

    def lend(self, peer: SomePeer, is_lent: bool) -> None:
        peer.is_lent = is_lent
        self._update(peer)

    def dismiss(self, peer: SomePeer, final_notice: bytes) -> None:
        """Close politely. Closing at once, with input unread, could destroy the last words."""
        if not peer.closing:
            self.send(peer, final_notice)
            self.set_reading(peer, True)
            self._begin_closing(peer)
            self.deadlines[peer] = time.monotonic() + LINGER_S
            self._flush(peer)

    def drop(self, peer: SomePeer) -> None:
        if peer.is_open:
            self._begin_closing(peer)
            peer.is_open = False
            self._update(peer)
            peer.backlog.clear()
            peer.socket.close()
            self.deadlines.pop(peer, None)

    def dismiss_all(self, final_notice: bytes) -> None:
        self._set_accepting(False)
        for peer in list(self.peers):
            self.dismiss(peer, final_notice)
        deadline = time.monotonic() + LINGER_S
        while any(peer.backlog for peer in self.deadlines) and time.monotonic() < deadline:
            self._serve_sockets(0.05)

    def _begin_closing(self, peer: SomePeer) -> None:
        if not peer.closing:
            peer.closing = True
            self.peers.discard(peer)
            self.forget(peer)

    def _update(self, peer: SomePeer) -> None:
        wanted = (READ if peer.reading and not peer.is_lent else 0) | (WRITE if peer.backlog else 0)
        wanted = wanted if peer.is_open else 0
        if wanted == peer.watched:
            return
        if peer.watched:
            self._selector.unregister(peer.socket)
        if wanted:
            self._selector.register(peer.socket, wanted, peer)
        peer.watched = wanted

    def _serve_sockets(self, timeout: float) -> None:
        for key, ready in self._selector.select(timeout):
            peer = key.data
            if not isinstance(peer, Peer):
                peer()
                continue
            if ready & WRITE and peer.is_open:
                self._flush(key.data)
            if ready & READ and not peer.closing:
                self.read(key.data)
            elif ready & READ and peer.is_open:
                self.receive(key.data, 65536)

    def _flush(self, peer: SomePeer) -> None:
        try:
            while peer.backlog:
                data = peer.backlog[0]
                sent = peer.socket.send(data)
                peer.backlog_bytes -= sent
                if sent < len(data):
                    peer.backlog[0] = data[sent:]
                    return
                peer.backlog.popleft()
            if peer.closing:
                peer.socket.shutdown(socket.SHUT_WR)
        except BlockingIOError:
            return
        except OSError:
            self.drop(peer)
            return
        self._update(peer)
        if not peer.closing:
            self.drained(peer)

    def _silence_bell(self) -> None:
        with contextlib.suppress(BlockingIOError):
            os.read(self._bell.listen, 4096)

    def _set_accepting(self, accepting: bool) -> None:
        if accepting and not self._accepting:
            self.watch(self._listener.fileno(), self._accept)
        elif self._accepting and not accepting:
            self._selector.unregister(self._listener.fileno())
        self._accepting = accepting

    def _accept(self) -> None:
        try:
            with contextlib.ExitStack() as spare:
                for _ in range(SPARE_DESCRIPTORS):
                    spare.callback(os.close, os.dup(self._bell.listen))
                connection = self._listener.accept()[0]
            connection.setblocking(False)
            connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        except OSError as error:
            if error.errno in (errno.EMFILE, errno.ENFILE):
                self._set_accepting(False)  # until the next periodic tasks, rather than spin
            return
        peer = self.greet(connection)
        self.peers.add(peer)
        self.deadlines[peer] = time.monotonic() + self._login_seconds
        self._update(peer)
        self.admit(peer)

    def _run_timers(self) -> None:
        now = time.monotonic()
        self.timers_due = now + PERIOD_S
        self._beats[0] += 1
        self._set_accepting(self.running)
        for peer in [peer for peer, deadline in self.deadlines.items() if deadline < now]:
            (self.drop if peer.closing else self.expire)(peer)
        self.run_periodic_tasks()
