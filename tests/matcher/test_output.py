from exchange_protocol.codes import Kind
from tests.matcher.pair import Pair, World


def test_reports_do_not_depend_on_when_the_event_buffer_fills():
    """Recovery replays in other batches, and skips what was already published by counting it."""
    orders = [{"kind": Kind.NEW, "client_order_id": n, "quantity": 1, "price": 1} for n in (1, 2)]
    cramped, roomy = Pair(World(buffers=(8, 1))), Pair(World())
    assert cramped.run_matcher(orders) == roomy.run_matcher(orders)
