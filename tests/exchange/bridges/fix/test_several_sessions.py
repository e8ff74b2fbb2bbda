import pytest

from tests.exchange.bridges.fix.trader import new_account
from tests.support import kill

BUY = "54=1|40=2|38=100|44=10"


@pytest.fixture
def venue(own_venue):
    own_venue.reset()
    return own_venue


def test_quotes_orders_and_a_drop_copy(venue, connect, bob):
    account = new_account()
    quotes, orders, copy = (
        connect(venue, account, target=name).log_on() for name in ("QUOTES", "ORDERS", "COPY")
    )
    quotes.send("V", "262=a|263=1|264=0|265=1|267=1|269=2|146=1|55=AAPL")
    quotes.expect("35=W|49=QUOTES")
    order_id = orders.order("a", f"{BUY}|1=desk")[37]
    copy.expect(f"150=0|49=COPY|11=a|37={order_id}|1=desk|40=2|797=Y")
    bob.submit("AAPL", "sell", 40, "10")
    copy.expect(f"150=F|11=a|14=40|6=10|17={orders.expect('150=F|797=')[17]}")
    for kind, fields, answer in [("G", "11=b|41=a|44=9", "150=5"), ("F", "11=c|41=b", "150=4")]:
        orders.send(kind, f"{fields}|55=AAPL|54=1")
        for each in (orders, copy):
            each.expect(f"{answer}|{fields}".replace("44=9", "44=9.00"))
    quotes.expect("35=X")
    quotes.expect_nothing_more()


def test_sub_ids_and_versions_make_sessions_with_their_own_numbers_and_ids(venue, connect):
    account = new_account()
    named = [("FIX.4.4", "50=A|"), ("FIX.4.4", "50=B|"), ("FIX.4.4", "57=A|"), ("FIX.4.2", "50=A|")]
    sessions = []
    for version, route in named:
        sessions.append(connect(venue, account, version=version).log_on(route=route))
        sessions[-1].order("same", BUY)
    kill(venue, "bridges")
    with venue.client(account) as native:
        assert native.cancel_all() == 4
    for fix, (_, route) in zip(sessions, named, strict=True):
        fix.connect(venue).log_on(route=route).expect("150=4|11=same")
        fix.send("H", "11=same|55=AAPL|54=1")
        fix.expect("39=4|17=0")


def test_a_drop_copy_catches_up_whichever_session_is_ahead(venue, connect):
    copy = connect(venue).log_on()
    copy.log_out()
    orders = connect(venue, copy.account, target="ORDERS").log_on()
    orders.order("a", BUY)
    orders.send("G", "11=b|41=a|55=AAPL|54=1|44=9")
    orders.expect("150=5")
    copy.connect(venue).log_on().expect("150=0|44=10.00|11=a")
    copy.expect("150=5|44=9.00|11=b|41=a")
    venue.add_latency(copy.account, 0.2)
    requests = "11=c|44=8", "11=d|44=7"
    orders.socket.sendall(b"".join(orders.encode("G", f"{x}|41=b|55=AAPL|54=1") for x in requests))
    orders.send("1", "112=both are on their way")
    orders.expect("35=0")
    orders.send("0", "34=1")  # which ends the session before it has their reports
    copy.expect("150=5|11=c|41=b|44=8.00")
    copy.expect("150=5|11=d|41=c|44=7.00")


def test_later_reports_follow_the_route_of_their_order(venue, fix, bob):
    fix.send("D", f"115=fund|116=desk|11=a|55=AAPL|{BUY}")
    fix.expect("150=0|128=fund|129=desk")
    fix.order("b", "54=1|40=2|38=1|44=9").check("128=")
    bob.submit("AAPL", "sell", 1, "10")
    fix.expect("150=F|11=a|128=fund|129=desk")
    fix.send("G", "115=other|11=c|41=a|55=AAPL|54=1|44=0.001")
    fix.expect("35=9|128=other|129=")
    fix.send("V", "115=other|262=a|263=0|264=0|267=1|269=0|146=1|55=AAPL")
    fix.expect("35=W|128=other")


def test_every_session_hears_of_a_halt_and_its_end(venue, connect):
    sessions = [connect(venue, version=each).log_on() for each in ("FIX.4.2", "FIX.4.4")]
    kill(venue, "marketdata")
    with venue.client() as admin:
        admin.set_phase("MSFT", "auction")
        for phase, status in [("halt", 2), ("open", 3)]:
            admin.set_phase("AAPL", phase)
            for fix in sessions:
                fix.expect(f"35=f|55=AAPL|326={status}|325=Y|324=")
    for fix, status in zip(sessions, (4, 21), strict=True):
        fix.send("e", "324=a|55=MSFT|263=0")
        fix.expect(f"35=f|324=a|326={status}|325=N")


def test_a_mass_status_leaves_no_order_of_another_session_live_for_ever(venue, connect, fix):
    other = connect(venue, fix.account, target="OTHER").log_on()
    other.order("own", BUY)
    fix.expect("150=0")
    fix.socket.sendall(b"".join(fix.encode("D", f"11={n}|55=AAPL|{BUY}") for n in range(99)))
    for _ in range(99):
        fix.expect("150=0")
    other.socket.sendall(other.encode("AF", "584=a|585=7") + other.encode("q", "11=b|530=7"))
    latest, ends = {}, 0
    while ends < 2:
        report = other.expect("49=OTHER")
        ends += report[35] == "r" or report.get(912) == "Y"
        latest |= {report[37]: report[39]} if report[35] == "8" else {}
    assert list(latest.values()) == ["4"] * 100
    fix.send("D", f"11=later|55=AAPL|{BUY}")
    next(each for each in iter(fix.read, None) if each.get(11) == "later")
    other.expect_nothing_more()


def test_a_session_may_use_the_ids_that_it_saw_as_a_drop_copy(venue, connect):
    first = connect(venue).log_on()
    second = connect(venue, first.account, target="SECOND").log_on()
    theirs = [first.order(name, BUY)[37] for name in "123"]
    for name in "123":
        second.expect(f"150=0|11={name}|797=Y")
    second.send("G", "11=x|41=1|55=AAPL|54=1|44=0.001")
    second.expect("35=9|102=1")
    assert not {second.order(name, BUY)[37] for name in "12"} & set(theirs)
    second.send("F", "11=a|41=3|55=AAPL|54=1")
    second.expect("35=9|102=1")
    first.send("F", "11=b|41=1|55=AAPL|54=1")
    first.expect("150=4|11=b|41=1")
    second.expect(f"150=4|37={theirs[0]}|11=|41=|797=")
    second.send("F", "11=b|41=1|55=AAPL|54=1")
    assert second.expect("150=4|11=b|41=1")[37] not in theirs
