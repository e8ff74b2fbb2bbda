"""A byte stream over core NATS, which may drop messages. Like TCP, it is whole or it is broken.

Each message says where its bytes belong, so a loss breaks the tunnel, and the native protocol's
resume mends it. Heartbeats do the same for a lost last message, and carry flow control.
"""

import asyncio
import contextlib
import secrets
import struct
import time

import msgspec
from nats.aio.msg import Msg

from exchange.client.nats.bus import ANSWER_S, FAILURES, Bus
from exchange.client.nats.market import answers
from exchange.client.nats.subjects import PREFIX, is_inbox, subject
from exchange.client.tasks import race, stop

HEAD = struct.Struct("<QQB")  # bytes sent before this message, bytes consumed, and one of:
GOES_ON, CLOSED, VENUE_STOPS = range(3)
WINDOW = 2**20
PIECE = 2**18
BEAT_S = 0.5
SILENT_BEATS = 8


class Opening(msgspec.Struct):
    inbox: str
    for_feed: bool


class Tunnel:
    """Data comes to `address.data`. NATS itself says on `address.N` that byte N found no one."""

    def __init__(self, bus: Bus, address: str) -> None:
        self.address = address
        self.peer = ""
        self.is_open = True
        self.venue_stopped = False
        self.may_have_arrived = 0  # bytes; none after these did
        self._bus = bus
        self._unsent = bytearray()
        self._unread: list[bytes] = []
        self._received = self._consumed = self._told = self._peer_consumed = 0
        self._silence = 0
        self._to_read, self._to_send, self._has_room = (asyncio.Event() for _ in range(3))
        self._tasks: list[asyncio.Task[None]] = []

    async def listen(self) -> None:
        self._subscription = await self._bus.client.subscribe(f"{self.address}.*", cb=self._hear)

    def start(self, peer: str) -> None:
        self.peer = peer
        self._tasks = [asyncio.create_task(job) for job in (self._keep_sending(), self._beat())]

    def send(self, data: bytes | bytearray) -> None:
        self._unsent += data
        self._to_send.set()

    async def drain(self) -> None:
        while self._unsent and self.is_open:
            self._has_room.clear()
            await self._has_room.wait()

    async def read(self) -> bytes:
        """What has come, or nothing once the tunnel is broken."""
        while self.is_open and not self._unread:
            self._to_read.clear()
            await self._to_read.wait()
        data, self._unread = b"".join(self._unread), []
        self._consumed = self._received
        if self._consumed - self._told >= WINDOW // 4:
            self._to_send.set()
        return data

    async def close(self) -> None:
        self._break()
        await stop(*self._tasks)
        with contextlib.suppress(*FAILURES):
            if self.peer:
                last = HEAD.pack(0, 0, VENUE_STOPS if self._bus.venue_stops else CLOSED)
                await self._bus.client.publish(f"{self.peer}.data", last)
            await self._subscription.unsubscribe()

    def _break(self) -> None:
        self.is_open = False
        self._to_read.set()
        self._has_room.set()

    async def _hear(self, message: Msg) -> None:
        ending = message.subject.rpartition(".")[2]
        if ending.isdecimal():
            self.may_have_arrived = min(self.may_have_arrived, int(ending))
        if ending != "data" or len(message.data) < HEAD.size or not self.is_open:
            return self._break()
        offset, self._peer_consumed, state = HEAD.unpack_from(message.data)
        self.venue_stopped = state == VENUE_STOPS
        if state != GOES_ON or offset != self._received or offset - self._consumed > WINDOW:
            return self._break()
        self._silence = 0
        if data := message.data[HEAD.size :]:
            self._received += len(data)
            self._unread.append(data)
            self._to_read.set()
        if self._unsent:
            self._to_send.set()
        return None

    async def _keep_sending(self) -> None:
        client, beat_at = self._bus.client, 0.0
        piece = min(PIECE, client.max_payload - HEAD.size)
        with contextlib.suppress(*FAILURES):
            while self.is_open:
                self._to_send.clear()
                offset, now = self.may_have_arrived, time.monotonic()
                size = min(len(self._unsent), piece, self._peer_consumed + WINDOW - offset)
                if size <= 0 and self._consumed - self._told < WINDOW // 4 and now < beat_at:
                    await self._to_send.wait()
                    continue
                data = HEAD.pack(offset, self._consumed, GOES_ON) + self._unsent[:size]
                del self._unsent[:size]
                self.may_have_arrived += size
                self._told, beat_at = self._consumed, now + BEAT_S / 2
                await client.publish(f"{self.peer}.data", data, f"{self.address}.{offset}")
                self._has_room.set()
        self._break()

    async def _beat(self) -> None:
        # Beats are counted, not timed, so that a pause of this process is not the peer's silence.
        while self._silence < SILENT_BEATS:
            await asyncio.sleep(BEAT_S)
            self._silence += 1
            self._to_send.set()
        self._break()


async def open_tunnel(bus: Bus, symbol: str, for_feed: bool) -> Tunnel | None:
    """A tunnel to the venue that owns a symbol, if it answers."""
    if not await answers(bus, subject("connect", symbol)):  # an opening cannot be repeated
        return None
    tunnel = Tunnel(bus, bus.client.new_inbox())
    await tunnel.listen()
    opening = msgspec.json.encode(Opening(tunnel.address, for_feed))
    try:
        answer = await bus.client.request(subject("connect", symbol), opening, ANSWER_S)
    except FAILURES:
        await tunnel.close()
        return None
    tunnel.start(answer.data.decode())
    return tunnel


async def serve_tunnel(bus: Bus, host: str, port: int, feed_port: int, request: Msg) -> None:
    """Join a client to the gateway or the feed. Logging in is between the two of them."""
    try:
        opening = msgspec.json.decode(request.data, type=Opening)
    except (msgspec.DecodeError, UnicodeDecodeError, RecursionError):
        opening = None
    if opening is None or not is_inbox(opening.inbox):
        return await bus.client.publish(request.reply)  # which says that the symbol has an owner
    reader, writer = await asyncio.open_connection(
        host, feed_port if opening.for_feed else port, limit=PIECE
    )
    tunnel = Tunnel(bus, f"{PREFIX}.tunnel.{secrets.token_hex(16)}")

    async def inward() -> None:
        while data := await tunnel.read():
            writer.write(data)
            await writer.drain()

    async def outward() -> None:
        while tunnel.is_open and (data := await reader.read(PIECE)):
            tunnel.send(data)
            await tunnel.drain()

    try:
        await tunnel.listen()
        await bus.client.publish(request.reply, tunnel.address.encode())
        tunnel.start(opening.inbox)
        await race(inward(), outward())
    finally:
        writer.transport.abort()
        await tunnel.close()
    return None
