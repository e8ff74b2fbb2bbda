import pytest

from exchange import Venue
from tests.exchange.bridges.web.support import COIN, LONG_SYMBOL


@pytest.fixture(scope="session")
def _guarded_venue():
    accounts = [
        {"name": "alice", "token": "a-secret", "max_order_quantity": 500},
        {"name": "hasty", "token": "h-secret", "max_message_rate": 1},
        {"name": "root", "token": "r-secret", "admin": True},
    ]
    symbols = ["AAPL", *(f"S{number:03}" for number in range(999))]
    with Venue(symbols, accounts=accounts, http_hosts=["Venue.Example"]) as venue:
        yield venue


@pytest.fixture
def guarded(_guarded_venue):
    """A venue with tokens and 1,000 symbols."""
    _guarded_venue.reset()
    return _guarded_venue


@pytest.fixture(scope="session")
def _funded_venue():
    terms = {"account_defaults": {"cash": 10_000}, "accounts": [{"name": "book", "cash": "inf"}]}
    coins = [{"symbol": symbol, "lot": "0.00000001"} for symbol in (COIN, LONG_SYMBOL)]
    with Venue("AAPL", instruments=coins, retention={"reports": 256}, **terms) as venue:
        yield venue


@pytest.fixture
def funded(_funded_venue):
    """A venue with cash, fractional lots and awkward symbols."""
    _funded_venue.reset()
    return _funded_venue
