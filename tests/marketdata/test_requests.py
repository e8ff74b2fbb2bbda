import os
import time

import numpy as np

from exchange.files.config import load_settings
from exchange_protocol.codes import FeedRequest
from exchange_protocol.records import FEED_REQUEST
from exchange_protocol.settings import build_directory
from marketdata.requests import Requests
from ringbuf.ring import create_bell, create_rings


def test_snapshots_of_a_large_book_are_spaced_however_often_they_are_asked_for(monkeypatch):
    bell = create_bell()
    rings = create_rings(FEED_REQUEST, 256, [bell], [bell])
    requests = Requests(rings, build_directory(load_settings(symbols="A,B")), np.array([10**6]))
    for now, waits, asked in [(1, False, 2), (1.1, True, 2), (2.9, True, 2), (3.1, False, 4)]:
        monkeypatch.setattr(time, "monotonic", lambda now=now: now)
        requests.snapshot(0)
        requests.snapshot(1)
        assert requests.send() == waits
        assert (rings.slots["kind"] == FeedRequest.SNAPSHOT).sum() == asked
    for end in bell:
        os.close(end)
