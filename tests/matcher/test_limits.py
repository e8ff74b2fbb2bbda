import pytest

from exchange import OrderBook, Reason, Rejected
from exchange_protocol.codes import Kind
from tests.matcher.pair import Pair, World


@pytest.mark.parametrize("chosen", ["by the order", "by the account"])
def test_own_cheap_orders_do_not_hide_what_a_market_order_would_cost(chosen):
    default, own = (
        (None, "cancel_resting") if chosen == "by the order" else ("cancel_resting", None)
    )
    book = OrderBook(accounts=[{"name": "alice", "max_order_value": 100, "stp": default}])
    book.submit("sell", 10, 1, account="alice")
    book.submit("sell", 10, 1000, account="bob")
    with pytest.raises(Rejected) as refusal:
        book.submit("buy", 10, account="alice", stp=own)
    assert refusal.value.reason == Reason.ORDER_VALUE_LIMIT
    assert book.submit("buy", 10, account="alice", stp="none").fills[0].price == 1


def test_a_modify_has_its_stop_price_checked_before_its_order_id():
    modify = {"kind": Kind.MODIFY, "quantity": 1, "price": 1, "stop_price": -1}
    (report,), _ = Pair(World()).run_matcher([modify])
    assert report[2] == Reason.BAD_STOP_PRICE
