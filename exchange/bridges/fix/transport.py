"""One client's socket: bounded reading, and a way to sleep until something happens."""

import asyncio
import contextlib
import re
import socket
from collections.abc import Callable
from typing import cast

from exchange.bridges.fix.framer import MAX_BODY, Framer
from exchange.bridges.fix.message_log import MessageLog
from exchange.bridges.fix.messages import Message

READ_AHEAD = 2 * MAX_BODY
LINGER_S = 1.0

_FRAME = re.compile(rb".*?\x0110=\d{3}\x01", re.DOTALL)  # the venue sends no raw data


class Transport(asyncio.BufferedProtocol):
    def __init__(
        self, on_connect: Callable[["Transport"], None], log: MessageLog, strict: bool
    ) -> None:
        self.on_garbled: Callable[[str], None] = lambda cause: None
        self.has_finished = False  # it will send no more
        self.is_lost = False
        self.is_behind = False  # it is not reading what we send
        self._on_connect = on_connect
        self._log = log
        self._framer = Framer(self._on_frame, strict)
        self._chunk = bytearray(MAX_BODY)
        self._next: Message | None = None
        self._news = asyncio.Event()

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self.socket = cast(asyncio.Transport, transport)
        self._peer = ":".join(map(str, (transport.get_extra_info("peername") or "?")[:2]))
        with contextlib.suppress(OSError):
            connection = transport.get_extra_info("socket")
            connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            connection.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
        self._on_connect(self)

    def get_buffer(self, sizehint: int) -> bytearray:
        return self._chunk

    def buffer_updated(self, nbytes: int) -> None:
        self._framer.buffer += self._chunk[:nbytes]
        if len(self._framer.buffer) > READ_AHEAD:
            self.socket.pause_reading()
        self.wake()

    def eof_received(self) -> bool:
        self.has_finished = True
        self.wake()
        return True  # what it has already sent still gets its answers

    def connection_lost(self, exc: Exception | None) -> None:
        self.has_finished = self.is_lost = True
        self.wake()

    def pause_writing(self) -> None:
        self.is_behind = True

    def resume_writing(self) -> None:
        self.is_behind = False
        self.wake()

    def wake(self) -> None:
        self._news.set()

    async def wait(self, seconds: float) -> None:
        self._news.clear()
        timer = asyncio.get_running_loop().call_later(seconds, self.wake)
        try:
            await self._news.wait()
        finally:
            timer.cancel()

    def peek(self) -> Message | None:
        """The next message, which stays next until it is taken. Raises `TooLarge`."""
        if self._next is None:
            self._next = self._framer.next_message()
            if len(self._framer.buffer) <= READ_AHEAD:
                self.socket.resume_reading()
        return self._next

    def take(self) -> None:
        self._next = None

    def write(self, data: bytes) -> None:
        if data and not self.socket.is_closing():
            for frame in _FRAME.findall(data) if self._log.is_open else ():
                self._log.write("out", self._peer, frame)
            self.socket.write(data)

    def give_up_on_the_rest(self) -> None:
        self._framer.give_up()

    def _on_frame(self, frame: bytes, garbled_by: str | None) -> None:
        self._log.write("garbled" if garbled_by else "in", self._peer, frame)
        if garbled_by:
            self.on_garbled(garbled_by)

    async def close(self) -> None:
        """Closing with input unread would reset the connection, and could destroy our Logout."""
        try:
            with contextlib.suppress(OSError):  # a timeout is one
                self.socket.write_eof()
                async with asyncio.timeout(LINGER_S):
                    while not self.has_finished or self.socket.get_write_buffer_size():
                        self._framer.buffer.clear()
                        self.socket.resume_reading()
                        await self.wait(LINGER_S / 10)
        finally:
            self.socket.abort()
