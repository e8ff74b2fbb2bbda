"""A refusal changes nothing, and nothing is reported that was not applied."""

import pytest

BUY = "54=1|40=2|38=100|44=10"


@pytest.fixture
def native(venue, fix):
    with venue.client(fix.account) as client:
        yield client


def test_only_the_price_or_the_quantity(fix, bob):
    fix.order("a", f"{BUY}|59=1")
    bob.submit("AAPL", "sell", 40, "10")
    fix.expect("150=F")
    fix.send("G", "11=b|41=a|55=AAPL|54=1|40=2|44=9")
    fix.send("G", "11=c|41=b|55=AAPL|54=1|38=70")
    fix.expect("150=5|11=b|38=100|151=60|44=9.00|59=1")
    fix.expect("150=5|11=c|38=70|151=30|44=9.00|40=2")
    assert bob.depth("AAPL").bids == [(9, 30, 1)]


def test_a_new_account_label_and_a_short_sale_are_applied_only_with_the_rest(fix):
    fix.order("a", "54=2|40=2|38=9|44=10|1=old")
    fix.send("G", "11=b|41=a|55=AAPL|54=5|1=new|44=10.001")
    fix.expect("35=9")
    fix.send("H", "11=a|55=AAPL|54=2")
    fix.expect("150=I|54=2|1=old")
    fix.send("G", "11=c|41=a|55=AAPL|54=5|1=new|44=11")
    fix.expect("150=5|54=5|1=new")


@pytest.mark.parametrize(
    ("terms", "cause"),
    [
        ("38=5|18=E", "ExecInst cannot be changed"),
        ("38=5|18=6|2964=1", "SelfMatchPreventionInstruction cannot be changed"),
        ("38=5|18=6|44=0", "needs a Price"),
        ("38=5|18=6|99=9", "takes no StopPx"),
        ("18=6", "needs a new price, quantity or stop price"),
    ],
)
def test_instructions_stay_as_they_were_entered(fix, bob, terms, cause):
    fix.order("a", f"{BUY}|18=6|2964=2")
    fix.send("G", f"11=b|41=a|55=AAPL|54=1|{terms}")
    assert cause in fix.expect("35=9")[58]
    assert bob.depth("AAPL").bids == [(10, 100, 1)]
    fix.send("G", "11=c|41=a|55=AAPL|54=1|38=5|18=6|2964=2")
    fix.expect("150=5|18=6|38=5")


@pytest.mark.parametrize(
    ("entered", "terms", "cause"),
    [
        ({}, "40=1", "OrdType"),
        ({}, "40=4|44=20|99=21", "OrdType"),
        ({}, "40=2|44=20|59=3|111=2", "TimeInForce"),
        ({}, "40=2|44=20|111=2", "MaxFloor"),
        ({}, "40=2|44=20|18=6", "ExecInst"),
        ({}, "40=2|44=20|2964=1", "SelfMatch"),
        ({"post_only": True}, "40=2|44=20|18=6 E", "ExecInst"),
        ({"stop_price": 30}, "40=2|44=20", "OrdType"),
    ],
)
def test_an_order_from_elsewhere_keeps_its_terms(fix, native, entered, terms, cause):
    order = native.submit("AAPL", "buy", 10, "20", **entered)
    fix.expect("150=0")
    fix.send("G", f"11=b|37={order.id}|55=AAPL|54=1|38=5|{terms}")
    assert fix.expect("35=9|434=2|39=0")[58].startswith(cause)
    assert native.order(order) == order
    fix.expect_nothing_more()


def test_an_order_from_elsewhere_is_replaced_before_the_next_request(fix, native):
    named = f"37={native.submit('AAPL', 'buy', 10, '20', display=2).id}|55=AAPL|54=1"
    fix.expect("150=0")
    requests = [("G", "11=b|40=2|38=5|59=1|111=2"), ("F", "11=c"), ("G", "11=d|38=4")]
    fix.socket.sendall(b"".join(fix.encode(kind, f"{each}|{named}") for kind, each in requests))
    fix.expect("150=5|11=b|38=5|44=20.00")
    fix.expect("150=4|11=c|41=b")
    fix.expect("35=9|11=d|102=0")


def test_a_stop_price_that_was_moved_elsewhere_is_moved_back(fix, native):
    order_id = int(fix.order("a", "54=1|40=3|38=5|99=12")[37])
    native.modify(order_id, "AAPL", stop_price=13)
    fix.expect("150=D")
    fix.send("G", "11=b|41=a|55=AAPL|54=1|40=3|38=5|99=12")
    fix.expect("150=5|99=12")
    assert native.order(order_id, "AAPL").stop_price == 12
