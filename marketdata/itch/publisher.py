"""One ITCH session: from a snapshot of the books until this process ends."""

import contextlib
import itertools
import os
import socket
import struct
import time
from collections.abc import Callable
from fractions import Fraction
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from exchange_protocol.codes import Channel
from exchange_protocol.errors import BadInput
from exchange_protocol.names import split_address
from exchange_protocol.prices import Directory, Instrument
from exchange_protocol.records import EVENT
from exchange_protocol.settings import Settings
from marketdata.itch import messages
from marketdata.requests import Requests
from marketdata.selection import SUBSCRIPTION, BookState, select
from marketdata.tape import BATCH
from ringbuf.background import say
from ringbuf.jit import Array
from ringbuf.limits import explain
from ringbuf.memory import lazy_array

RETAINED_MESSAGES = 2**18
PACKET_BYTES = 1400
HEARTBEAT_S = 1.0
END_OF_SESSION = 0xFFFF
_HEADER = struct.Struct(">10sQH")  # session, sequence, count; a re-request has the same shape


def obstacle(instrument: Instrument) -> str | None:
    """Why ITCH cannot express an instrument, if it cannot."""
    if len(instrument.symbol) > 8:
        return "its symbol is longer than 8 characters"
    if instrument.is_fractional:
        return "its lot is a fraction"
    if (Fraction(instrument.tick) * 10_000).denominator != 1:
        return "its tick is not a multiple of 0.0001"
    if max(instrument.tick, instrument.reference_price or 0) * 10_000 > messages.MAX_PRICE:
        return "its prices are above 200,000"
    return None


def _create_recording(path: Path) -> BinaryIO:
    """A session never continues or overwrites another's file: day.itch, then day.1.itch, ..."""
    numbered = (path.with_name(f"{path.stem}.{n}{path.suffix}") for n in itertools.count(1))
    free = next(each for each in itertools.chain([path], numbered) if not each.exists())
    try:
        return os.fdopen(os.open(free, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600), "wb")
    except OSError as error:
        raise BadInput(f"cannot create the ITCH file {free}: {error.strerror}") from None


class ItchPublisher:
    def __init__(
        self,
        settings: Settings,
        directory: Directory,
        rerequests: socket.socket | None,
        requests: Requests,
        is_restart: bool,
        now: Callable[[], int],
    ) -> None:
        self._now, self._latest_ns = now, now()
        stocks = np.zeros(len(directory), messages.STOCK)
        self._log = messages.Log(
            np.zeros(1, "i8"), lazy_array(messages.MESSAGE, RETAINED_MESSAGES), stocks
        )
        self._subscriptions = np.zeros(len(directory), SUBSCRIPTION)
        self._selected = lazy_array(EVENT, 2 * BATCH)
        self._blocks = lazy_array(np.uint8, 2**20)
        self._session = f"{time.time_ns() // 10**6 % 16**10:010X}".encode()
        self._next = 1
        self._destination: Any = None
        self._heartbeat_due = 0.0
        self._rerequests = rerequests
        self._file = None
        try:
            self._file = _create_recording(Path(settings.itch.file)) if settings.itch.file else None
        except BadInput as error:
            if not is_restart:
                raise
            say(str(error))
        self._socket = self._open_socket(settings) if settings.itch.destination else None
        messages.write_system_event(self._log, ord("O"), self._now())
        for each in directory:
            if obstacle(each) is None:
                name = int.from_bytes(each.symbol.ljust(8).encode())
                stocks[each.number] = (
                    name,
                    int(each.tick * 10_000),
                    each.lot,
                    0,
                    -1,
                    0,
                    messages.OPENING,
                )
                channels = Channel.ORDERS | Channel.STATUS | Channel.TRADES
                self._subscriptions[each.number] = channels, BookState.AWAITING, 0, 0, 0, 0
                messages.write_directory(self._log, each.number, self._now())
                requests.snapshot(each.number)
        self._system_events("SQ")

    def _open_socket(self, settings: Settings) -> socket.socket:
        host, port = split_address(settings.itch.destination or "")
        try:
            found = socket.getaddrinfo(host, port, type=socket.SOCK_DGRAM)
            family, kind, _, _, self._destination = found[0]
            sender = socket.socket(family, kind)
            if family == socket.AF_INET and ":" not in settings.host:
                # Multicast leaves by the interface that the venue listens on.
                interface = socket.inet_aton(socket.gethostbyname(settings.host))
                sender.setsockopt(socket.IPPROTO_IP, socket.IP_MULTICAST_IF, interface)
        except OSError as error:
            raise BadInput(f"cannot send ITCH to {host}: {error.strerror}") from None
        sender.setblocking(False)
        return sender

    def has_joined(self) -> bool:
        return bool(np.isin(self._subscriptions["book"], (BookState.OFF, BookState.LIVE)).all())

    def publish(self, events: Array) -> None:
        if len(events):
            before_ns, self._latest_ns = self._latest_ns, self._now()
            if self._latest_ns < before_ns:  # a reset has put the clock back
                self._log.stocks["time_ns"] = 0
            count = select(events, self._subscriptions, self._selected)
            messages.write_events(self._log, self._selected[:count])
            self._flush()

    def run_periodic_tasks(self) -> None:
        if time.monotonic() >= self._heartbeat_due:
            self._send(_HEADER.pack(self._session, self._next, 0))

    def close(self) -> None:
        self._system_events("MEC")
        for _ in range(3):  # no later packet would show that this one was lost
            self._send(_HEADER.pack(self._session, self._next, END_OF_SESSION))

    def answer_rerequest(self) -> None:
        assert self._rerequests
        with contextlib.suppress(OSError, struct.error):
            request, sender = self._rerequests.recvfrom(64)
            session, first, count = _HEADER.unpack(request)
            if (
                session == self._session
                and max(1, self._next - RETAINED_MESSAGES) <= first < self._next
            ):
                self._rerequests.sendto(
                    self._packet(first, min(first + count, self._next))[1], sender
                )

    def _system_events(self, codes: str) -> None:
        for code in codes:
            messages.write_system_event(self._log, ord(code), self._now())
        self._flush()

    def _packet(self, first: int, end: int) -> tuple[int, bytes]:
        count, size = messages.pack_blocks(self._log, first, end, self._blocks[:PACKET_BYTES])
        return count, _HEADER.pack(self._session, first, count) + self._blocks[:size].tobytes()

    def _send(self, packet: bytes) -> None:
        self._heartbeat_due = time.monotonic() + HEARTBEAT_S
        if self._socket:
            with contextlib.suppress(OSError):  # a receiver asks again for what it did not get
                self._socket.sendto(packet, self._destination)

    def _flush(self) -> None:
        first, end = self._next, int(self._log.written[0]) + 1
        self._record(first, end)
        while self._socket and first < end:
            count, packet = self._packet(first, end)
            self._send(packet)
            first += count
        self._next = end

    def _record(self, first: int, end: int) -> None:
        try:
            while self._file and first < end:
                count, size = messages.pack_blocks(self._log, first, end, self._blocks)
                self._file.write(self._blocks[:size].data)
                self._file.flush()
                first += count
        except OSError as error:
            say(f"the ITCH file ends here: {explain(error)}")
            self._file = None
