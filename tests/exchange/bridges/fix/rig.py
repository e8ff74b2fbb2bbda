"""A session with a real store and a clock of the test's own, but no socket."""

from exchange.bridges.fix.framer import Framer
from exchange.bridges.fix.logon import read_logon
from exchange.bridges.fix.session import Clock, Session
from exchange.bridges.fix.store import SessionStore
from exchange.bridges.fix.tags import MsgType, Tag
from exchange_protocol.settings import FixSettings
from tests.exchange.bridges.fix.trader import Fields, frame, stamp, take_frame

START = 1_800_000_000
COPY = f"43=Y|122={stamp(START)}"


class Rig:
    """Its only business is to answer a NewOrderSingle with the same ClOrdID."""

    def __init__(self, store, version="FIX.4.4", **settings):
        self.now = START
        self.store = SessionStore(store, "alice")
        self.version, self.settings = version, FixSettings(**settings)
        self.orders, self.garbled = [], []

    def log_on(self, number=1, fields="98=0|108=30"):
        self.framer = Framer(lambda _, why: why and self.garbled.append(why), self.settings.strict)
        fields += "|1137=9" * (self.version == "FIXT.1.1")
        self.framer.buffer += frame("A", number, fields, now=self.now, version=self.version)
        logon = read_logon(self.framer.next_message(), self.now, self.settings)
        clock = Clock(lambda: self.now, lambda: self.now, lambda: int(self.now * 1e9))
        self.session = Session(self.store, clock, logon, self.settings)
        with self.store.transaction():
            self.session.log_on({"D": self._new})
        return self.feed(b"")

    def _new(self, message):
        self.orders.append(message.text(Tag.ClOrdID))
        fields = [(Tag.ClOrdID, self.orders[-1]), (Tag.ExecType, "0"), (Tag.OrdStatus, "0")]
        self.session.send(MsgType.ExecutionReport, fields)

    def send(self, kind, number, fields="", **header):
        return self.feed(
            frame(kind, number, fields, **{"now": self.now, "version": self.version, **header})
        )

    def feed(self, data, seconds=0):
        session = self.session
        self.now += seconds
        self.framer.buffer += data
        with self.store.transaction():
            session.tick()
            while not session.has_ended and (message := session.due or self.framer.next_message()):
                session.receive(message)
                while session.is_resending:
                    session.resend_some()
        return [Fields(raw) for raw in iter(lambda: take_frame(session.outgoing), None)]


def check(messages, *expected):
    assert len(messages) == len(expected), messages
    for message, fields in zip(messages, expected, strict=True):
        message.check(fields)
