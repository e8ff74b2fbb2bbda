"""Drives a session over a socket while its callers wait, and reconnects when the socket breaks.

There is no thread of ours. Of the threads that are waiting, one at a time is the reader: it waits
on the socket without the lock, and wakes the others after each read. Any thread may send.
"""

import contextlib
import math
import os
import select
import socket
import threading
import time
from collections.abc import Callable
from typing import Generic, NoReturn, Protocol, TypeVar, TypeVarTuple

from exchange.client.calls import Call
from exchange.client.closing import Closing
from exchange.client.connector import Connector, checked_timeout
from exchange.client.feed_session import FeedSession
from exchange.client.trading import TradingSession
from exchange_protocol.errors import ExchangeError, Rejected, VenueUnavailable

SPIN_S = 200e-6  # an answer usually comes sooner than a sleeping thread could wake
SLOW_YIELD_S = 500e-6  # then the core is shared with a busy process, and sleeping is quicker
BACK_OFF_S = 0.1
RETRY_S = 0.05
LONGEST_WAIT_S = 1.0

Result = TypeVar("Result")
Arguments = TypeVarTuple("Arguments")


class SessionLike(Protocol):
    """What `Session` and `FeedSession` have in common."""

    outgoing: bytearray
    shutdown_notice: str | None

    @property
    def logged_in(self) -> bool: ...
    def connect(self) -> None: ...
    def disconnect(self) -> None: ...
    def receive(self, data: bytes) -> None: ...


SomeSession = TypeVar("SomeSession", bound=SessionLike)


class Connection(Closing, Generic[SomeSession]):
    """Gives up on a venue that has been unreachable for `timeout_s` seconds of waiting.

    Hold `lock` to use the session, if other threads may be using the connection.
    """

    def __init__(
        self, session: SomeSession, connector: Connector, timeout_s: float, read_bytes: int
    ) -> None:
        self.closed = False
        self.session = session
        self.lock = threading.RLock()
        self._changed = threading.Condition(self.lock)
        self._reader: int | None = None  # a thread's id
        self._followers = 0
        self._is_receiving = False
        self._connector = connector
        self._timeout_s = timeout_s
        self._buffer = memoryview(bytearray(read_bytes))
        self._spin_from = 0.0
        self._socket: socket.socket | None = None
        self._broken_at: float | None = None
        self._is_last_try = False
        try:
            self._connect()
            if not self.run_until(lambda: session.logged_in, timeout_s):
                raise TimeoutError
        except BaseException as error:
            self.close()
            raise connector.failure(error) if isinstance(error, OSError) else error from None

    def close(self) -> None:
        with self.lock:
            self.closed = True
            self._drop()
            self._changed.notify_all()

    def fileno(self) -> int:
        return self._socket.fileno() if self._socket else -1

    def run_until(self, is_done: Callable[[], object], timeout: float | None) -> bool:
        """False if the time ran out. Raises VenueUnavailable if the venue is gone.

        `is_done` is called with the lock held, and not again once it is true.
        """
        deadline = math.inf if timeout is None else time.monotonic() + timeout
        me, is_late = threading.get_ident(), False
        try:
            while True:
                with self.lock:
                    if is_done():
                        return True
                    if is_late:
                        return False
                    self._check_usable()
                    if connection := self._socket:
                        self._send(connection)
                    if self._reader not in (None, me):
                        is_late = not self._follow(deadline)
                        continue
                    self._reader, has_more = me, bool(self.session.outgoing)
                if connection is None:
                    self._reconnect()
                elif self._await_socket(connection, has_more, deadline):
                    self._receive(connection)
                is_late = time.monotonic() >= deadline
        finally:
            if self._reader == me:
                with self.lock:
                    self._reader = None
                    self._wake_followers()

    def _check_usable(self) -> None:
        if self.closed:
            raise ExchangeError("the connection was closed by close()")
        if self._is_receiving:
            raise ExchangeError("on_report must not call its client: pass the work to a queue")

    def _follow(self, deadline: float) -> bool:
        """Wait for the reader's next news. False once the time has run out."""
        self._followers += 1
        try:
            self._changed.wait(min(deadline - time.monotonic(), LONGEST_WAIT_S))
        finally:
            self._followers -= 1
        return time.monotonic() < deadline

    def _wake_followers(self) -> None:
        if self._followers:
            self._changed.notify_all()

    def _connect(self) -> None:
        connection = self._connector(self._timeout_s)
        connection.setblocking(False)
        with self.lock:
            self._socket = connection
            self.session.connect()
            if self.closed:
                self._drop()

    def _drop(self) -> None:
        if connection := self._socket:
            self._socket = None
            if self._reader is not None:  # closing alone would not wake it
                with contextlib.suppress(OSError):
                    connection.shutdown(socket.SHUT_RD)
            connection.close()
            self.session.disconnect()

    def _reconnect(self) -> None:
        if (broken_at := self._broken_at) is None:
            broken_at = self._broken_at = time.monotonic()
        elif self._is_last_try:
            self._give_up()
        else:
            time.sleep(RETRY_S)
        # The caller may have been away all this time, so never give up without a fresh try.
        self._is_last_try = time.monotonic() - broken_at > self._timeout_s
        try:
            self._connect()
        except (OSError, Rejected):
            if self._is_last_try:
                self._give_up()

    def _give_up(self) -> NoReturn:
        self._broken_at = None
        lost = f"lost the venue at {self._connector.address}"
        raise VenueUnavailable(self.session.shutdown_notice or lost) from None

    def _await_socket(self, connection: socket.socket, has_more: bool, deadline: float) -> bool:
        """Output that another thread leaves unsent meanwhile is behind commands to be answered."""
        if (descriptor := connection.fileno()) < 0:
            return False
        poller = select.poll()
        poller.register(descriptor, select.POLLIN | select.POLLOUT * has_more)
        now, poll = time.monotonic(), poller.poll
        spins = now >= self._spin_from and not self._followers
        spin_until = min(now + SPIN_S, deadline) if spins else now
        while now < spin_until:
            os.sched_yield()
            before, now = now, time.monotonic()
            if now - before > SLOW_YIELD_S:
                self._spin_from = now + BACK_OFF_S
            if poll(0):
                return True
        return bool(poll(min(max(0.0, deadline - now), LONGEST_WAIT_S) * 1000))

    def _send(self, connection: socket.socket) -> None:
        outgoing = self.session.outgoing
        try:
            if outgoing:
                del outgoing[: connection.send(outgoing)]
        except BlockingIOError:
            pass
        except OSError:
            outgoing.clear()  # what the venue said before it hung up is still to be read
        except BaseException:  # Ctrl-C, say: what went is not known, and must not go twice
            self._drop()
            raise

    def _receive(self, connection: socket.socket) -> None:
        with self.lock:
            if connection is not self._socket:
                return
            try:
                self._is_receiving = True
                self._read(connection)
            except BaseException as error:
                self._drop()  # the rest of what was read comes again on the next connection
                if isinstance(error, Rejected) and self._broken_at is not None:
                    raise VenueUnavailable(f"the venue refused to reconnect: {error}") from None
                raise
            finally:
                self._is_receiving = False
                self._wake_followers()

    def _read(self, connection: socket.socket) -> None:
        try:
            size = connection.recv_into(self._buffer)
        except BlockingIOError:
            return
        except OSError:
            size = 0
        if not size:
            self._drop()
            return
        self.session.receive(bytes(self._buffer[:size]))
        if self.session.logged_in:
            self._broken_at = None


class TradingConnection(Connection[TradingSession]):
    """A connection to the order port. `timeout` bounds a call that makes no progress."""

    def __init__(self, session: TradingSession, address: str | None, timeout: float = 10.0) -> None:
        self.timeout = checked_timeout(timeout)
        super().__init__(session, Connector(address, for_feed=False), self.timeout, 2**19)

    def call(self, start: Callable[[*Arguments], Call[Result]], *arguments: *Arguments) -> Result:
        """Start a call with one of the session's methods, and wait for its outcome."""
        with self.lock:
            self._check_usable()
            call = start(*arguments)
            self._broken_at = None
        why = None
        try:
            while (parts := call.parts) and self.run_until(
                lambda: call.parts != parts, self.timeout
            ):
                pass
        except VenueUnavailable as error:
            why = str(error)
        except ExchangeError:
            if not self.closed:
                raise
            why = "the client was closed"
        finally:
            with self.lock:  # the reader may be in the middle of this call's last report
                if call.parts:
                    why = why or f"the venue did not answer within {self.timeout:g} s"
                    self.session.abandon(call, self.session.shutdown_notice or why)
        return call.result()


class FeedConnection(Connection[FeedSession]):
    def __init__(self, session: FeedSession, address: str | None, reconnect: float = 10.0) -> None:
        super().__init__(session, Connector(address, for_feed=True), max(reconnect, 1.0), 2**16)
