"""The `venue` and `alpaca` fixtures, which pytest finds wherever this package is installed."""

from collections.abc import Iterator
from typing import Any

import pytest

from exchange.bridges.alpaca.clients import AlpacaClients, connect
from exchange.venue.embedded import Venue


def pytest_addoption(parser: pytest.Parser) -> None:
    parser.addini("exchange_symbols", "symbols of the `venue` fixture (default: AAPL,MSFT)")
    parser.addini("exchange_config", "settings file of the `venue` fixture")


@pytest.fixture(scope="session")
def venue_settings(pytestconfig: pytest.Config) -> dict[str, Any]:
    """The keywords that the venue is started with. Override it in a conftest.py."""
    symbols, config = (
        pytestconfig.getini(name) for name in ("exchange_symbols", "exchange_config")
    )
    if config:
        return {"symbols": symbols or None, "config": pytestconfig.rootpath / config}
    return {"symbols": symbols or "AAPL,MSFT"}


@pytest.fixture(scope="session")
def _shared_venue(venue_settings: dict[str, Any]) -> Iterator[Venue]:
    with Venue(**venue_settings) as venue:
        yield venue


@pytest.fixture
def venue(_shared_venue: Venue) -> Venue:
    """A real venue, started once, with empty books and flat accounts for each test."""
    _shared_venue.reset()
    return _shared_venue


@pytest.fixture
def alpaca(venue: Venue) -> AlpacaClients:
    """alpaca-py's four clients, pointed at `venue` as the account `alpaca`."""
    return connect(venue.http_address, "alpaca", venue.token("alpaca"))
