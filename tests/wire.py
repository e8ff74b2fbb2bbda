"""A client made from docs/protocol.md alone: `struct` and a socket."""

import socket
import struct
from collections import namedtuple

from tests.support import PATIENCE

Notice = namedtuple(
    "Notice", "kind reason shard length request epoch next_report missed version feed_port payload"
)
Report = namedtuple(
    "Report",
    "kind side reason flags account symbol quantity remaining id price filled request time_ns"
    " venue_id",
)
Event = namedtuple(
    "Event", "kind side symbol phase sequence time_ns price quantity order_id trade_id imbalance"
)


def login(account=b"", token=b"", version=1, flags=0, session=0, epoch=0, next_report=0):
    return struct.pack(
        "<4sHHQQq32s64s", b"XCHG", version, flags, session, epoch, next_report, account, token
    )


def command(kind=1, side=0, tif=0, flags=0, symbol=0, quantity=10, id=1, price=100, request=0):
    return struct.pack(
        "<BBBBxxHI4xQq8xQ16x", kind, side, tif, flags, symbol, quantity, id, price, request
    )


def subscribe(channels, symbol=0, levels=0, next_trade=0):
    return struct.pack("<BBHIq48x", 1, channels, symbol, levels, next_trade)


class Wire:
    def __init__(self, address, first=b"", receive_buffer=None):
        host, port = address.rsplit(":", 1)
        self.socket = socket.socket()
        if receive_buffer:
            self.socket.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, receive_buffer)
        self.socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self.socket.settimeout(PATIENCE)
        self.socket.connect((host, int(port)))
        self.file = self.socket.makefile("rb")
        self.send = self.socket.sendall
        self.send(first)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.file.close()
        self.socket.close()

    def read(self, feed=False):
        """The next frame, or None once the venue has closed the connection."""
        try:
            frame = self.file.read(64)
        except ConnectionResetError:
            return None
        if len(frame) < 64:
            return None
        if frame[0] >= 128:
            fields = struct.unpack_from("<BBHIQQqqHH", frame)
            return Notice(*fields, self.file.read(fields[3] + -fields[3] % 64)[: fields[3]])
        if feed:
            return Event(*struct.unpack("<BBHI7q", frame))
        return Report(*struct.unpack("<BBBBHHIIQqqQqq", frame))

    def until_closed(self):
        return list(iter(self.read, None))
