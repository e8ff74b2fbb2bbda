"""Opening a connection to a venue's order port, or to its feed."""

import os
import socket
from collections.abc import Callable

from exchange.client.nats import is_market, require_extra
from exchange_protocol.codes import NoticeKind
from exchange_protocol.errors import BadInput, VenueUnavailable
from exchange_protocol.frames import Login, Notice, Splitter
from exchange_protocol.names import split_address
from exchange_protocol.prices import to_seconds
from exchange_protocol.records import FRAME

DEFAULT_PORT = 9000
GIVE_ADDRESS = "give its address"
LONGEST_CONNECT_S = 3600.0  # a socket takes no endless time-out
FEED_BUFFER = 256 * 1024  # small, so that a slow reader's depth is conflated rather than stale


def default_address() -> str:
    return os.environ.get("EXCHANGE_VENUE") or f"127.0.0.1:{DEFAULT_PORT}"


def checked_timeout(timeout: float) -> float:
    seconds = to_seconds(timeout)
    if seconds is None or not seconds > 0:
        raise BadInput(f"timeout must be seconds above 0, or math.inf for none, not {timeout!r}")
    return seconds


def refuse_misplaced(address: object, call: object, keyword: str) -> None:
    """For a call with only a first argument, which is easily taken for the account or the symbols.

    A bare word is not looked up as a host: it would be sent to a name server, and perhaps resolve.
    """
    if not isinstance(address, str) or ":" in address or not address.strip():
        return
    is_host = "." in address and address == address.lower() and "," not in address
    if not (is_host or address.strip().lower() in ("localhost", socket.gethostname().lower())):
        name = type(call).__name__
        raise BadInput(
            f"{name}'s first argument is the venue's address, HOST:PORT, and {address!r} has no"
            f" port: did you mean {name}({keyword}={address!r})?"
        )


class Connector:
    """Raises OSError or VenueUnavailable when there is no connection to be had."""

    def __init__(self, address: str | None, for_feed: bool) -> None:
        if not isinstance(address, str | None):
            raise BadInput(f"an address is text, such as `venue.address`, not {address!r}")
        self._address = address or default_address()
        self._for_feed = for_feed
        self._feed_port: int | None = None
        self._market: Callable[[float], socket.socket] | None = None
        if is_market(self._address):
            require_extra()
            from exchange.client.nats.connector import MarketConnector

            self._market = MarketConnector(self._address, for_feed)
        else:
            self._host, self._port = split_address(self._address, DEFAULT_PORT)

    @property
    def address(self) -> str:
        """For messages, so without a password."""
        return str(self._market or self._address)

    def __call__(self, timeout: float) -> socket.socket:
        timeout = min(timeout, LONGEST_CONNECT_S)
        if self._market:
            return self._market(timeout)
        if not self._for_feed:
            return self._connect(self._port, timeout)
        port, self._feed_port = self._feed_port or self._ask_for_feed(timeout), None
        connection = self._connect(port, timeout)
        connection.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, FEED_BUFFER)
        self._feed_port = port
        return connection

    def failure(self, error: Exception) -> VenueUnavailable:
        if isinstance(error, VenueUnavailable):
            return error
        cause = getattr(error, "strerror", None) or str(error) or "no answer"
        return VenueUnavailable(
            f"no venue at {self.address} ({cause}): start one with `exchange up`, or {GIVE_ADDRESS}"
        )

    def _connect(self, port: int, timeout: float) -> socket.socket:
        connection = socket.create_connection((self._host, port), timeout)
        connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        return connection

    def _ask_for_feed(self, timeout: float) -> int:
        splitter = Splitter()
        with self._connect(self._port, timeout) as connection:
            connection.sendall(Login().encode() + bytes(FRAME))
            while data := connection.recv(2**20):
                for notice in splitter.feed(data):
                    assert isinstance(notice, Notice)
                    if notice.kind == NoticeKind.ERROR:
                        raise notice.error()
                    return notice.feed_port or self._port
        raise ConnectionResetError("it closed the connection")
