import numpy as np
import pytest

from exchange import OrderBook
from tests.support import orders


@pytest.mark.parametrize("step", [1, 1000, 10_000, 2**16, 2**32, 2**44])
def test_regular_ids_do_not_crowd_the_index(step):
    """Long runs of full buckets make every search and every removal slow."""
    count, book = 500_000, OrderBook()
    book.process(orders(count, price=1, client_order_id=np.arange(count, dtype=np.uint64) * step))
    buckets = book._book.buckets[: int(book._book.state["index_mask"][0]) + 1]
    runs = np.diff(np.flatnonzero(buckets == 0)) - 1
    assert runs.sum() >= count - 100
    assert (runs**2).sum() / count < 3  # the length of the run that an average order is in
