import pytest

from exchange import Venue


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
