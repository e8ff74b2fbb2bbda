import os

import pytest

from exchange import Venue
from tests.exchange.bridges.alpaca.guard import sitecustomize as guard

_watching = []
guard.install(lambda line: _watching[-1].append(line), _watching.__len__)


@pytest.fixture(autouse=True)
def escapes(monkeypatch):
    """The SDKs default to real hosts, so any address or look-up but loopback fails the test."""
    for name in [each for each in os.environ if each.lower().endswith("_proxy")]:
        monkeypatch.delenv(name)
    _watching.append([])
    yield _watching[-1]
    assert _watching.pop() == []


@pytest.fixture(scope="session")
def _scheduled_venue():
    instruments = [{"symbol": "AAPL"}, {"symbol": "MSFT", "lot": "0.001"}]
    with Venue(instruments=instruments, start="2024-03-04 10:00", speed=0, schedule={}) as venue:
        yield venue


@pytest.fixture
def venue(_scheduled_venue):
    """On a Monday morning, with a clock that stands still. Only MSFT has fractions."""
    _scheduled_venue.reset()
    for symbol in _scheduled_venue.symbols:
        _scheduled_venue.set_book(symbol, bids=[(99, 1000)], asks=[(100, 10), (101, 1000)])
    return _scheduled_venue
