import pytest

from exchange import BadInput, ExchangeError, Venue
from tests.support import kill


@pytest.mark.parametrize(
    "bids", [[("1.001", 5)], [("1.10", 0)], [(None, 5)], ("10", 5), (10, 5), [(1, 2, 3)]]
)
def test_a_bad_book_leaves_the_old_one(venue, bids):
    venue.set_book("AAPL", bids=[(1, 7)])
    with pytest.raises(ExchangeError):
        venue.set_book("AAPL", bids=bids)
    with venue.client() as client:
        assert client.depth("AAPL").bids == [(1, 7, 1)]


def test_a_book_from_a_mapping_or_from_depth(venue):
    venue.set_book("AAPL", bids={"10": 5, "11": 4})
    with venue.client() as client:
        venue.set_book("MSFT", bids=client.depth("AAPL").bids)
        assert client.depth("MSFT").bids == [(11, 4, 1), (10, 5, 1)]


@pytest.mark.parametrize(
    ("switch", "arguments", "cause"),
    [
        ("add_latency", ("bot", 5000), "latency must be from 0 to 3,600 seconds"),
        ("add_latency", ("bot", "1"), "latency must be"),
        ("add_latency", ("bot", 1, float("nan")), "jitter must be"),
        ("refuse_next", ("bot", 1.5), "count must be"),
        ("refuse_next", (None,), "by its name"),
        ("disconnect", (object(),), "by its name"),
    ],
)
def test_a_switch_names_its_bad_argument(venue, switch, arguments, cause):
    with pytest.raises(BadInput, match=cause):
        getattr(venue, switch)(*arguments)


@pytest.mark.slow
def test_the_log_outlasts_the_venue():
    with Venue("AAPL") as venue:
        kill(venue, "marketdata")
    assert "marketdata" in venue.log
