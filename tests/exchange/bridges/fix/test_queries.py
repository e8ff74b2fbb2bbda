import pytest

from exchange import Venue
from exchange.client.relay import MOST_LISTED
from tests.support import orders

BUY = "54=1|40=2|38=100|44=10"


@pytest.mark.slow
def test_a_long_security_list_comes_in_fragments(connect):
    symbols = [f"S{number}" for number in range(150)]
    odd = [{"symbol": "S149", "tick": "0.05", "lot": 100}]
    with Venue(symbols, instruments=odd, shards=1) as venue:
        fix = connect(venue, version="FIXT.1.1").log_on()
        fix.send("x", "320=all|559=4")
        parts = fix.expect("35=y|320=all|393=150|146=100|893=N"), fix.expect("146=50|893=Y")
        assert [value for each in parts for tag, value in each.pairs if tag == 55] == symbols
        fix.send("x", "320=one|559=0|55=s149")
        fix.expect("35=y|560=0|146=1|55=S149|561=100|969=0.05|58=tick 0.05")


@pytest.mark.parametrize(
    ("kind", "fields", "answer"),
    [
        ("x", "320=a|559=0|55=NOPE", "35=y|320=a|560=2|146="),
        ("x", "320=a|559=2", "35=y|560=1"),
        ("AF", "584=a|585=7", "35=8|150=I|584=a|911=0|912=Y|37=NONE"),
        ("AF", "584=a|585=3", "35=j|372=AF|379=a|380=0"),
        ("AF", "584=a|585=1|55=NOPE", "35=j|379=a|380=2"),
        ("AN", "710=a|724=0", "35=AO|710=a|727=0|728=2|729=0"),
        ("AN", "710=a|724=1", "35=AO|728=4|729=2"),
        ("AN", "710=a|724=0|55=NOPE", "35=AO|728=1|729=2"),
        ("e", "324=a|55=NOPE|263=0", "35=j|379=a|380=2"),
        ("g", "335=a|263=7", "35=3|371=263"),
    ],
)
def test_when_there_is_nothing_to_give(fix, kind, fields, answer):
    fix.send(kind, f"115=fund|{fields}")
    fix.expect(f"128=fund|{answer}")
    fix.expect_nothing_more()


def test_mass_status_has_orders_from_before_the_session_which_can_then_be_canceled(venue, connect):
    fix = connect(venue)
    with venue.client(fix.account) as native:
        native.process(orders(40, price=100))
    fix.log_on().send("D", "11=a|55=MSFT|54=2|40=2|38=5|44=3")
    fix.send("AF", "584=all|585=7")
    fix.expect("150=0")
    reports = [fix.expect(f"150=I|584=all|911=41|912={'NY'[n == 40]}") for n in range(41)]
    assert [each[37] for each in reports[:40]] == [str(number) for number in range(1, 41)]
    for scope in ("1|55=MSFT", "7|54=2"):
        fix.send("AF", f"584=some|585={scope}")
        fix.expect("150=I|11=a|39=0|151=5|911=1|912=Y")
    fix.send("F", "11=b|37=7|55=AAPL|54=1")
    fix.expect("150=4|11=b|37=7|38=1")


def test_mass_status_of_too_many_orders_is_refused_and_not_answered_as_none(venue, connect):
    fix = connect(venue)
    with venue.client(fix.account) as native:
        native.process(orders(MOST_LISTED + 1, price=100))
    fix.log_on().send("AF", "115=fund|584=all|585=7")
    assert "20,001 open orders" in fix.expect("35=j|128=fund|45=2|372=AF|379=all")[58]
    fix.send("AF", "584=some|585=1|55=MSFT")
    fix.expect("150=I|911=0")


def test_positions(venue, fix):
    venue.set_book("AAPL", asks=[(9, 60), (10, 40)])
    venue.set_book("MSFT", bids=[(3, 5)])
    fix.send("D", f"11=a|55=AAPL|{BUY}")
    fix.send("D", "11=b|55=MSFT|54=2|40=1|38=5")
    fix.send("AN", "710=p|724=0")
    for _ in range(5):
        fix.expect("35=8")
    fix.expect(f"35=AO|710=p|727=2|728=0|1={fix.account}")
    fix.expect("35=AP|710=p|55=AAPL|704=100|705=0|730=9.40|708=-940.00")
    fix.expect("35=AP|55=MSFT|704=0|705=5|708=15.00")
    fix.send("AN", "710=q|724=0|55=MSFT|1=mine")
    fix.expect("35=AO|727=1")
    fix.expect("35=AP|55=MSFT|1=mine")


def test_subscriptions_to_status(fix, bob):
    fix.send("g", "335=venue|263=1")
    fix.expect("35=h|335=venue|336=1|340=2|325=N")
    fix.send("e", "324=one|55=AAPL|263=1")
    fix.expect("35=f|324=one|326=17")
    bob.set_phase("AAPL", "auction")
    fix.expect("35=f|324=one|326=21|325=Y")
    bob.set_phase("MSFT", "close")
    fix.expect("35=h|335=venue|340=4|325=Y")
    fix.send("e", "324=one|55=AAPL|263=2")
    fix.expect_nothing_more()
    bob.set_phase("AAPL", "close")
    fix.expect("35=h|340=3")
    fix.send("g", "335=venue|263=2")
    fix.expect_nothing_more()
    bob.set_phase("AAPL", "halt")
    fix.expect("35=f|324=|326=2")
    fix.send("g", "335=once|263=0")
    fix.expect("35=h|335=once|340=1")


@pytest.mark.slow
def test_what_the_matcher_never_saw_is_timed_by_the_venues_clock_too(connect):
    with Venue("AAPL", start="2024-03-04 10:00", speed=0) as venue:
        fix = connect(venue).log_on()
        venue.set_book("AAPL", asks=[(10, 100)])
        fix.send("D", f"11=a|55=NOPE|{BUY}")
        fix.expect("150=8|60=20240304-15:00:00.000")
        fix.send("D", f"11=b|55=AAPL|{BUY}")
        fix.send("AN", "710=p|724=0")
        for each in ("150=0", "150=F", "35=AO", "35=AP|715=20240304"):
            fix.expect(each)
