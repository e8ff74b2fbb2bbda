"""Drives a session over a socket while its caller waits, and reconnects when the socket breaks."""

import math
import os
import select
import socket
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
    """Gives up on a venue that has been unreachable for `timeout_s` seconds of waiting."""

    def __init__(
        self, session: SomeSession, connector: Connector, timeout_s: float, read_bytes: int
    ) -> None:
        self.closed = False
        self.session = session
        self._connector = connector
        self._timeout_s = timeout_s
        self._buffer = memoryview(bytearray(read_bytes))
        self._spin_from = 0.0
        self._socket: socket.socket | None = None
        self._broken_at: float | None = None
        self._is_last_try = False
        try:
            self._connect(timeout_s)
            if not self.run_until(lambda: session.logged_in, timeout_s):
                raise TimeoutError
        except BaseException as error:
            self.close()
            raise connector.failure(error) if isinstance(error, OSError) else error from None

    def close(self) -> None:
        self.closed = True
        self._drop()

    def fileno(self) -> int:
        return self._socket.fileno() if self._socket else -1

    def run_until(self, is_done: Callable[[], object], timeout: float | None) -> bool:
        """False if the time ran out. Raises VenueUnavailable if the venue is gone."""
        deadline = math.inf if timeout is None else time.monotonic() + timeout
        while not is_done():
            if self.closed:
                raise ExchangeError("the connection was closed by close()")
            if self._socket is None:
                self._reconnect()
            else:
                self._send(self._socket)
                if self._await_socket(deadline):
                    self._receive(self._socket)
            if time.monotonic() >= deadline:
                return bool(is_done())
        return True

    def _connect(self, timeout: float) -> None:
        self._socket = self._connector(timeout)
        self._socket.setblocking(False)
        self._poller = select.poll()
        self.session.connect()

    def _drop(self) -> None:
        if self._socket:
            self._socket.close()
            self._socket = None
            self.session.disconnect()

    def _reconnect(self) -> None:
        if self._broken_at is None:
            self._broken_at = time.monotonic()
        elif self._is_last_try:
            self._give_up()
        else:
            time.sleep(RETRY_S)
        # The caller may have been away all this time, so never give up without a fresh try.
        self._is_last_try = time.monotonic() - self._broken_at > self._timeout_s
        try:
            self._connect(self._timeout_s)
        except (OSError, Rejected):
            if self._is_last_try:
                self._give_up()

    def _give_up(self) -> NoReturn:
        self._broken_at = None
        lost = f"lost the venue at {self._connector.address}"
        raise VenueUnavailable(self.session.shutdown_notice or lost) from None

    def _await_socket(self, deadline: float) -> bool:
        now, poll = time.monotonic(), self._poller.poll
        spin_until = min(now + SPIN_S, deadline) if now >= self._spin_from else now
        while now < spin_until:
            os.sched_yield()
            before, now = now, time.monotonic()
            if now - before > SLOW_YIELD_S:
                self._spin_from = now + BACK_OFF_S
            if poll(0):
                return True
        return bool(poll(min(max(0.0, deadline - now), 1.0) * 1000))

    def _send(self, connection: socket.socket) -> None:
        outgoing, poller = self.session.outgoing, self._poller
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
        poller.register(connection, select.POLLIN | select.POLLOUT if outgoing else select.POLLIN)

    def _receive(self, connection: socket.socket) -> None:
        try:
            try:
                size = connection.recv_into(self._buffer)
            except BlockingIOError:
                return
            except OSError:
                size = 0
            if size:
                self.session.receive(bytes(self._buffer[:size]))
        except BaseException as error:
            self._drop()  # the rest of what was read comes again on the next connection
            if isinstance(error, Rejected) and self._broken_at is not None:
                raise VenueUnavailable(f"the venue refused to reconnect: {error}") from None
            raise
        if not size:
            self._drop()
        elif self.session.logged_in:
            self._broken_at = None


class TradingConnection(Connection[TradingSession]):
    """A connection to the order port. `timeout` bounds a call that makes no progress."""

    def __init__(self, session: TradingSession, address: str | None, timeout: float = 10.0) -> None:
        self.timeout = checked_timeout(timeout)
        super().__init__(session, Connector(address, for_feed=False), timeout, 2**19)

    def call(self, start: Callable[[*Arguments], Call[Result]], *arguments: *Arguments) -> Result:
        """Start a call with one of the session's methods, and wait for its outcome."""
        call = start(*arguments)
        why = f"the venue did not answer within {self.timeout:g} s"
        self._broken_at = None
        try:
            while (parts := call.parts) and self.run_until(
                lambda: call.parts != parts, self.timeout
            ):
                pass
        except VenueUnavailable as error:
            why = str(error)
        finally:
            if call.parts:
                self.session.abandon(call, self.session.shutdown_notice or why)
        return call.result()


class FeedConnection(Connection[FeedSession]):
    def __init__(self, session: FeedSession, address: str | None, reconnect: float = 10.0) -> None:
        super().__init__(session, Connector(address, for_feed=True), max(reconnect, 1.0), 2**16)
