"""Timed, auction, reduce-only and trailing orders, fractions, and what a lenient venue forgives."""

import time
from decimal import Decimal

import pytest

from exchange import Venue
from tests.exchange.bridges.fix.trader import stamp

OPTION = "MSFT270115C00400000"


@pytest.fixture(scope="module")
def strict_venue():
    coin = {"symbol": "BTC/USD", "lot": "0.0001", "tick": "0.5"}
    terms = {"account_defaults": {"cash": 10_000}, "fix": {"strict": True}}
    with Venue(["AAPL", OPTION], instruments=[coin], **terms) as venue:
        yield venue


def test_good_till_a_time(fix):
    later = stamp(time.time() + 3600)
    fix.order("a", f"54=1|40=2|38=1|44=9|59=6|126={later}").check(f"59=6|126={later}")
    fix.send("G", f"11=b|41=a|55=AAPL|54=1|38=2|59=6|126={later}")
    fix.expect(f"150=5|126={later}")
    fix.send("G", f"11=c|41=b|55=AAPL|54=1|38=3|126={stamp(time.time() + 9000)}")
    assert "ExpireTime cannot be changed" in fix.expect("35=9")[58]


def test_a_replace_may_repeat_the_expire_time_as_it_was_sent_or_reported(fix):
    sent = "21000101-00:00:00.123456"
    reported = fix.order("a", f"54=1|40=2|38=1|44=9|126={sent}")[126]
    for size, when in ((2, sent), (3, reported)):
        fix.send("G", f"11={size}|41=a|55=AAPL|54=1|38={size}|126={when}")
        fix.expect(f"150=5|38={size}")


@pytest.mark.slow
def test_an_order_expires(fix):
    fix.order("a", f"54=1|40=2|38=1|44=9|126={stamp(time.time() + 3)}").check("59=6")
    assert "at its time" in fix.expect("150=C|39=C|151=0")[58]


@pytest.mark.parametrize(("tif", "phase"), [("2", "open"), ("7", "close")])
def test_auction_orders(venue, fix, bob, tif, phase):
    with venue.client() as admin:
        admin.set_phase("AAPL", "auction")
        bob.submit("AAPL", "sell", 10, "25")
        fix.order("a", f"54=1|40=1|38=6|59={tif}").check(f"59={tif}")
        admin.set_phase("AAPL", phase)
    fix.expect("150=F|39=2|32=6|31=25.00")


def test_a_reduce_only_order_is_restated_when_it_is_cut(fix, bob):
    bob.submit("AAPL", "sell", 3, "50")
    fix.order("long", "54=1|40=1|38=3")
    fix.expect("150=F")
    fix.order("a", "54=2|40=2|38=10|44=55|18=E").check("18=E")
    bob.submit("AAPL", "buy", 10, "55")
    fix.expect("150=D|378=5|11=a|38=3|151=3")
    fix.expect("150=F|39=2|32=3")


@pytest.mark.parametrize("terms", ["40=P|211=-2", "40=3|211=200|836=1", "40=P|211=200|836=2"])
def test_a_trailing_stop(venue, fix, bob, terms):
    venue.set_book("AAPL", bids=[(100, 1), (97, 1), (90, 5)])
    bob.submit("AAPL", "sell", 1)
    order_id = int(fix.order("a", f"54=2|38=5|18=a|{terms}").check(f"18=a|636=N|{terms}")[37])
    with venue.client(fix.account) as native:
        assert native.order(order_id, "AAPL").stop_price == 98
        fix.send("G", "11=b|41=a|55=AAPL|54=2|18=a|211=3")
        fix.expect("150=5|211=3|836=")
        assert native.order(order_id, "AAPL").stop_price == 97
    bob.submit("AAPL", "sell", 1)
    fix.expect("150=D|636=Y")
    fix.expect("150=F|39=2|31=90.00")


@pytest.mark.parametrize(
    ("terms", "code", "cause"),
    [
        ("40=2|44=9|59=6", 4, "needs an ExpireTime"),
        ("40=2|44=9|59=0|126=21000101-00:00:00", 4, "TimeInForce 6, and no other"),
        ("40=2|44=9|126=20200101-00:00:00", 4, "still to come"),
        ("40=2|44=9|126=19700101-00:00:00", 4, "still to come"),
        ("40=2|44=9|126=99990101-00:00:00", 4, "before 2262"),
        ("40=1|18=E", 3, "needs a position"),
        ("40=P|18=a", 11, "needs a PegOffsetValue"),
        ("40=P|211=1", 11, "only a trailing stop"),
        ("40=3|18=a|211=1|99=9", 99, "takes no StopPx"),
        ("40=P|18=a|211=1|836=3", 11, "PegOffsetType takes"),
        ("40=P|18=a|211=0", 11, "above zero"),
    ],
)
def test_refusals(fix, terms, code, cause):
    fix.send("D", f"11=a|55=AAPL|54=2|38=1|{terms}")
    assert cause in fix.expect(f"150=8|103={code}")[58]


@pytest.mark.parametrize("quantity", ["1", "0.015"])
def test_an_unknown_symbol_is_not_blamed_on_its_quantity(fix, quantity):
    fix.send("D", f"11=a|55=ETH/USD|54=1|40=1|38={quantity}")
    fix.expect("150=8|103=1")


@pytest.mark.parametrize("is_own", [True, False])
def test_a_replace_does_not_ignore_a_new_peg_offset_type(venue, fix, is_own):
    venue.set_book("AAPL", bids=[(100, 1)], asks=[(100, 1)])
    if is_own:
        order_id = fix.order("a", "54=2|38=5|18=a|40=P|211=200|836=1")[37]
    else:
        with venue.client(fix.account) as native:
            native.submit("AAPL", "sell", 5, trail_percent=2)
        order_id = fix.expect("150=0")[37]
    fix.send("G", f"11=b|37={order_id}|55=AAPL|54=2|38=4|836=2")
    assert "needs a PegOffsetValue" in fix.expect("35=9")[58]
    fix.send("G", f"11=c|37={order_id}|55=AAPL|54=2|38=3|836=1")
    fix.expect("150=5|38=3")


def test_a_drop_copy_of_any_version_gets_only_codes_that_it_has(venue, connect, fix, bob):
    venue.set_book("AAPL", bids=[(100, 1)], asks=[(100, 1)])
    old, new = (connect(venue, fix.account, version=v).log_on() for v in ("FIX.4.2", "FIXT.1.1"))
    fix.order("a", "54=2|40=P|38=1|18=a|211=1|836=0")
    fix.order("b", "54=2|40=1|38=1|59=7")
    old.expect("11=a|18=|836="), old.expect("11=b|59=")
    new.expect("11=a|18=a"), new.expect("11=b|59=7")


def test_a_replace_carries_the_instructions_forward(fix, bob):
    fix.order("a", "54=1|40=2|38=9|44=10|18=6")
    fix.send("G", "11=b|41=a|55=AAPL|54=1|40=2|38=5|44=10")
    fix.expect("150=5|18=6|38=5")
    bob.submit("AAPL", "sell", 1, "11")
    fix.send("G", "11=c|41=b|55=AAPL|54=1|44=11")
    assert "post-only" in fix.expect("35=9")[58]


def test_a_single_session_may_vary_its_sub_ids(venue, connect, bob):
    fix = connect(venue).log_on(route="50=morning|")
    fix.order("a", "54=1|40=2|38=9|44=10")
    for filled, (route, extra) in enumerate([("50=noon|", ""), ("57=X|", "141=Y"), ("", "")], 1):
        fix.log_out()
        bob.submit("AAPL", "sell", 1)
        fix.connect(venue).log_on(extra, route).expect(f"150=F|11=a|14={filled}")
    connect(venue, fix.account).log_on("141=Y", "50=second|").expect_nothing_more()
    fix.send("F", "11=b|41=a|55=AAPL|54=1")
    fix.expect("150=4")


@pytest.mark.parametrize("update_type", [0, 1])
def test_a_depth_includes_just_the_trades_before_it(venue, fix, bob, update_type):
    venue.set_book("AAPL", asks=[(20, 1)] * 300 + [(20, 700)])
    fix.send("V", f"262=a|263=1|264=0|265={update_type}|267=2|269=1|269=2|146=1|55=AAPL")
    assert fix.expect("35=W").entries() == ["1 20.00 1000 301"]
    bob.submit("AAPL", "buy", 300)
    traded, shown = 0, 1000
    while shown > 700:
        for entry in fix.expect("262=a").entries():
            words = entry.split()
            traded += words[update_type] == "2"
            shown = int(words[-2]) if words[update_type] == "1" else shown
        assert shown in (1000, 1000 - traded)


@pytest.mark.slow
def test_fractions_long_symbols_and_cash(strict_venue, connect):
    strict_venue.set_book("BTC/USD", asks=[("65000.5", "0.005")])
    fix, head = connect(strict_venue).log_on(), f"54=1|60={stamp(time.time())}|40=2"
    fix.send("D", f"11=a|55=BTC/USD|{head}|38=0.0150|44=65000.5")
    order_id = int(fix.expect("150=0|38=0.015|151=0.015")[37])
    fix.expect("150=F|32=0.005|14=0.005|151=0.01|6=65000.5")
    fix.send("G", f"11=b|41=a|55=BTC/USD|{head}|38=0.02|44=65000")
    fix.expect("150=5|38=0.02|151=0.015")
    with strict_venue.client(fix.account) as native:
        assert native.order(order_id, "BTC/USD").quantity == Decimal("0.02")
    fix.send("D", f"11=c|55=BTC/USD|{head}|38=0.00015|44=1")
    assert "multiple of the lot" in fix.expect("150=8|103=13")[58]
    fix.send("D", f"11=d|55={OPTION}|{head}|38=100|44=100")
    assert "buying power" in fix.expect(f"150=8|103=3|55={OPTION}")[58]


@pytest.mark.slow
def test_a_strict_replace_must_repeat_the_instructions(strict_venue, connect):
    fix, terms = connect(strict_venue).log_on(), f"54=1|60={stamp(time.time())}|40=2|44=10"
    fix.order("a", f"{terms}|38=9|18=6")
    fix.send("G", f"11=b|41=a|55=AAPL|{terms}|38=5")
    assert "give 18=6 again" in fix.expect("35=9")[58]
