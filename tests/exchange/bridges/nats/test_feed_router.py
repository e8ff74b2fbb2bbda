"""A feed and its router, with the test as a venue that is replaced."""

import numpy as np
import pytest

from exchange.client.feed_session import FeedSession
from exchange.client.nats.feed_router import FeedRouter
from exchange.client.nats.market import Listing
from exchange_protocol.codes import EventKind, NoticeKind
from exchange_protocol.frames import Notice
from exchange_protocol.records import EVENT, SUBSCRIBE

LISTING = Listing(1, 10, [("AAPL", "0.01", 0, 1, 0)])


class Rig:
    """It has had trade 6 from the venue's first epoch."""

    def __init__(self):
        self.session, self.router = FeedSession(None, "trades", None, 2), FeedRouter([LISTING])
        (self.upstream,) = self.router.upstreams
        self.regain_nats(epoch=1)
        self.send(EventKind.SUBSCRIBED, 6)
        assert self.send(EventKind.TRADE, 6) == [("trade", 6)]

    def pump(self):
        self.router.receive(bytes(self.session.outgoing))
        self.session.outgoing.clear()
        self.session.receive(bytes(self.router.outgoing))
        self.router.outgoing.clear()

    def regain_nats(self, epoch):
        self.session.connect()
        self.router.begin()
        self.pump(), self.pump()
        return self.regain_venue(epoch)

    def regain_venue(self, epoch):
        """Returns the trade that the venue is asked to start from."""
        self.upstream.disconnect(0)
        self.upstream.connect()
        self.upstream.outgoing.clear()
        welcome = Notice(NoticeKind.WELCOME, LISTING.placed().encode(), epoch=epoch)
        self.upstream.receive(welcome.encode())
        self.pump()
        return np.frombuffer(bytes(self.upstream.outgoing), SUBSCRIBE)["next_trade"].item()

    def send(self, kind, sequence):
        """Returns what the subscriber has heard since the last time."""
        event = np.zeros(1, EVENT)
        event["kind"], event["sequence"] = kind, sequence
        self.upstream.receive(event.tobytes())
        self.pump()
        heard = [(each.type, each.sequence) for each in self.session.events]
        self.session.events.clear()
        return heard


BREAKS = Rig.regain_venue, Rig.regain_nats


@pytest.mark.parametrize("first", BREAKS)
@pytest.mark.parametrize("second", BREAKS)
def test_a_gap_is_told_once_the_new_venue_has_the_subscription(first, second):
    rig = Rig()
    assert (first(rig, epoch=2), second(rig, epoch=2), second(rig, epoch=3)) == (0, 0, 0)
    assert not rig.session.events
    assert rig.send(EventKind.SUBSCRIBED, 3) == [("gap", 7)]
    assert rig.send(EventKind.TRADE, 3) == [("trade", 3)]
    assert second(rig, epoch=3) == 4
    assert rig.send(EventKind.SUBSCRIBED, 4) == []


@pytest.mark.parametrize("first", BREAKS)
@pytest.mark.parametrize("second", BREAKS)
def test_a_break_between_a_gap_and_the_next_trade_loses_nothing(first, second):
    rig = Rig()
    first(rig, epoch=2)
    assert rig.send(EventKind.SUBSCRIBED, 3) == [("gap", 7)]
    assert second(rig, epoch=2) == 3
