"""A plain FIX client that shares no code with the venue's side."""

import itertools
import re
import socket
import time
from datetime import UTC, datetime

from tests.support import PATIENCE

_names = itertools.count()
heard = []  # every frame that a Trader has read, for QuickFIX's dictionary to judge


def new_account():
    return f"fix-{next(_names)}"


def stamp(seconds):
    return datetime.fromtimestamp(seconds, UTC).strftime("%Y%m%d-%H:%M:%S.%f")[:-3]


def wrap(body, version="FIX.4.4"):
    start = b"8=%b\x019=%d\x01%b" % (version.encode(), len(body), body)
    return start + b"10=%03d\x01" % (sum(start) % 256)


def frame(kind, number, fields="", account="alice", now=None, target="EXCHANGE", version="FIX.4.4"):
    """`fields` is written as "11=a|55=AAPL"."""
    sent = stamp(now or time.time())
    text = f"35={kind}|49={account}|56={target}|34={number}|52={sent}|{fields}"
    return wrap((text.rstrip("|") + "|").replace("|", "\x01").encode(), version)


class Fields(dict):
    def __init__(self, raw):
        fields = (each.split("=", 1) for each in raw.decode(errors="replace").split("\x01")[:-1])
        self.pairs = [(int(tag), value) for tag, value in fields]
        super().__init__(self.pairs)

    def check(self, expected):
        """An empty value in `expected` says that the field is absent."""
        wanted = dict(each.split("=", 1) for each in expected.split("|"))
        assert {tag: self.get(int(tag), "") for tag in wanted} == wanted, self
        return self

    def entries(self):
        """The market-data entries, each as its values joined by spaces."""
        body = self.pairs[[tag for tag, _ in self.pairs].index(268) + 1 : -1]
        rows = []
        for tag, value in body:
            if tag == body[0][0]:
                rows.append([])
            if tag not in (272, 273):
                rows[-1].append(value)
        assert len(rows) == int(self[268])
        return [" ".join(row) for row in rows]


def take_frame(buffer):
    """Remove the first whole message, having checked its length and checksum."""
    if not (end := re.search(rb"\x0110=\d{3}\x01", buffer)):
        return None
    raw = bytes(buffer[: end.end()])
    del buffer[: end.end()]
    version, _, body = raw.split(b"\x01", 2)
    assert wrap(body[:-7], version[2:].decode()) == raw
    return raw


class Trader:
    def __init__(self, venue, account=None, **header):
        self.header = header
        self.account = account or new_account()
        self.next_out = self.next_in = 1
        self.socket = None
        self.connect(venue)

    def connect(self, venue):
        self.close()
        host, port = venue.fix_address.split(":")
        self.socket = socket.create_connection((host, int(port)), PATIENCE)
        self.socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self._buffer = bytearray()
        return self

    def close(self):
        if self.socket:
            self.socket.close()

    def log_on(self, extra="", route=""):
        if "141=Y" in extra:
            self.next_out = self.next_in = 1
        extra = "1137=9|" * (self.header.get("version") == "FIXT.1.1") + extra
        self.send("A", f"{route}98=0|108=30|{extra}")
        self.expect("35=A")
        return self

    def log_out(self):
        self.send("5")
        self.expect("35=5")
        assert self.read() is None

    def encode(self, kind, fields=""):
        self.next_out += 1
        return frame(kind, self.next_out - 1, fields, self.account, **self.header)

    def send(self, kind, fields=""):
        self.socket.sendall(self.encode(kind, fields))

    def read(self):
        """The next message, or None once the venue has closed the connection."""
        while not (raw := take_frame(self._buffer)):
            try:
                data = self.socket.recv(4096)
            except ConnectionResetError:
                data = b""
            if not data:
                return None
            self._buffer += data
        heard.append(raw)
        return Fields(raw)

    def expect(self, expected):
        """The next message, which must also be next in sequence."""
        message = self.read()
        assert message, f"closed while waiting for {expected}"
        self.next_in += 1
        return message.check(f"34={self.next_in - 1}|{expected}")

    def expect_nothing_more(self):
        self.send("H", "11=nothing|55=AAPL|54=1")
        self.expect("35=8|150=I|11=nothing")

    def order(self, name, fields):
        """Enter an AAPL order that the venue accepts."""
        self.send("D", f"11={name}|55=AAPL|{fields}")
        return self.expect(f"35=8|150=0|39=0|11={name}|14=0|6=0")

    def recover(self, venue):
        """Log on again after a break, as an engine would. Returns the business messages missed."""
        self.connect(venue).send("A", "98=0|108=30")
        first = self.read().check("35=A")
        assert int(first[34]) >= self.next_in
        self.send("2", f"7={self.next_in}|16=0")
        self.send("H", "11=nothing|55=AAPL|54=1")
        missed = []
        while not missed or missed[-1].get(11) != "nothing":
            message = self.read()
            if int(message[34]) == self.next_in:
                self.next_in = int(message.get(36, self.next_in + 1))
                missed += [message] if message[35] in "89r" else []
        return missed[:-1]
