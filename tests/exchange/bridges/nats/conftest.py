from typing import NamedTuple

import pytest

from exchange import Venue
from tests.exchange.bridges.nats.support import NatsServer, Plain, await_market


class Market(NamedTuple):
    server: NatsServer
    url: str
    east: Venue
    west: Venue


@pytest.fixture(scope="package")
def running_market(tmp_path_factory):
    with (
        NatsServer(tmp_path_factory.mktemp("nats")) as server,
        Venue("AAPL,BRK.B", nats=server.url, shards=2, idle="sleep") as east,
        Venue("MSFT,TSLA", nats=server.url, shards=1, idle="sleep") as west,
    ):
        yield Market(server, server.url, east, west)
        assert "Traceback" not in east.log + west.log


@pytest.fixture
def market(running_market):
    await_market(running_market.url, "AAPL", "MSFT")
    running_market.east.reset()
    running_market.west.reset()
    return running_market


@pytest.fixture
def plain(market):
    with Plain(market.url) as client:
        yield client


@pytest.fixture
def server(tmp_path):
    with NatsServer(tmp_path) as started:
        yield started
