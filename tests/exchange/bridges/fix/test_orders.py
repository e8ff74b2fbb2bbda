import pytest

from tests.support import wait_for

BUY = "54=1|40=2|38=100|44=10"


def test_fills_add_up(fix, bob):
    bob.submit("AAPL", "sell", 10, "9.98")
    bob.submit("AAPL", "sell", 20, "9.99")
    entered = fix.order("a", f"{BUY}|1=desk 7").check("38=100|151=100|44=10.00|59=0|1=desk 7")
    first = fix.expect("150=F|39=1|32=10|31=9.98|14=10|151=90|6=9.98|851=2|44=10.00")
    second = fix.expect("150=F|39=1|32=20|31=9.99|14=30|151=70|6=9.98666667")
    trade = bob.submit("AAPL", "sell", 70, "9").fills[0]
    last = fix.expect(f"150=F|39=2|11=a|31=10.00|14=100|151=0|6=9.996|851=1|527={trade.trade_id}")
    reports = entered, first, second, last
    assert len({each[37] for each in reports}) == 1
    assert len({each[17] for each in reports}) == 4


def test_a_chain_of_replaces_keeps_the_order_id_and_the_fills(fix, bob):
    order_id = fix.order("a", BUY)[37]
    bob.submit("AAPL", "sell", 40, "10")
    fix.expect("150=F|11=a|14=40")
    fix.send("G", "11=b|41=a|55=AAPL|54=1|40=2|38=100|44=11")
    fix.expect(f"150=5|39=1|11=b|41=a|37={order_id}|38=100|14=40|151=60|44=11.00|6=10")
    assert bob.depth("AAPL").bids == [(11, 60, 1)]
    bob.submit("AAPL", "sell", 10, "11")
    fix.expect("150=F|11=b|41=|14=50|6=10.2")
    fix.send("F", "11=c|41=b|55=AAPL|54=1")
    fix.expect(f"150=4|39=4|11=c|41=b|37={order_id}|38=100|14=50|151=0|6=10.2")


def test_requests_may_be_sent_without_waiting(fix):
    requests = [
        ("D", f"11=a|55=AAPL|{BUY}"),
        ("G", "11=b|41=a|55=AAPL|54=1|40=2|38=80|44=10"),
        ("G", "11=c|41=b|55=AAPL|54=1|40=2|38=80|44=10.005"),
        ("F", "11=d|41=c|55=AAPL|54=1"),
        ("F", "11=e|41=d|55=AAPL|54=1"),
        ("H", "11=a|55=AAPL|54=1|790=why"),
    ]
    fix.socket.sendall(b"".join(fix.encode(*each) for each in requests))
    answers = {each[11]: each for each in (fix.expect("56=" + fix.account) for _ in range(5))}
    answers["a"].check("150=0")
    answers["b"].check("150=5|41=a|151=80")
    answers["c"].check("35=9|434=2|58=price 10.005 is not a multiple of the tick, 0.01")
    answers["d"].check("150=4|41=b")
    answers["e"].check("35=9|434=1|102=0|39=4")
    fix.expect("150=I|39=4|11=d|17=0|790=why")


def test_a_fill_that_beats_a_cancel_keeps_the_orders_own_id(venue, fix, bob):
    fix.order("a", BUY)
    venue.add_latency(fix.account, 1.0)
    fix.send("F", "11=b|41=a|55=AAPL|54=1")
    fix.send("1", "112=the cancel is on its way")
    fix.expect("35=0")
    bob.submit("AAPL", "sell", 100, "10")
    fix.expect("150=F|39=2|11=a|41=")
    fix.expect("35=9|11=b|41=a|39=2|434=1|102=0|58=too late: the order is filled")


def test_a_replace_down_to_what_has_filled_ends_the_order(fix, bob):
    fix.order("a", BUY)
    bob.submit("AAPL", "sell", 40, "10")
    fix.expect("150=F")
    fix.send("G", "11=b|41=a|55=AAPL|54=1|40=2|38=30|44=10")
    fix.expect("150=5|39=2|11=b|41=a|38=40|14=40|151=0")
    assert bob.depth("AAPL").bids == []


@pytest.mark.parametrize(
    ("terms", "filled"),
    [("40=1", 30), ("40=1|44=0.001", 30), ("40=2|44=10|59=3", 30), ("40=2|44=10|59=4", 0)],
)
def test_orders_that_never_rest(fix, bob, terms, filled):
    bob.submit("AAPL", "sell", 30, "10")
    fix.order("a", f"54=1|38=100|{terms}")
    if filled:
        fix.expect("150=F|32=30")
    fix.expect(f"150=4|39=4|11=a|41=|38=100|14={filled}|151=0")


def test_day_is_the_default_and_expires_at_the_close(fix, bob):
    fix.order("day", BUY)
    fix.order("gtc", f"{BUY}|59=1")
    bob.set_phase("AAPL", "close")
    fix.expect("150=C|39=C|11=day|151=0")
    fix.send("D", f"11=late|55=AAPL|{BUY}")
    fix.expect("150=8|103=2|11=late")
    assert bob.depth("AAPL").bids == [(10, 100, 1)]


def test_stops_wait_can_be_moved_and_trigger(fix, bob):
    fix.order("stop", "54=1|40=3|38=5|99=12").check("636=N|99=12|44=")
    fix.order("limit", "54=1|40=4|38=5|99=11|44=9")
    fix.send("G", "11=moved|41=stop|55=AAPL|54=1|40=3|38=5|99=10")
    fix.expect("150=5|11=moved|99=10")
    bob.submit("AAPL", "sell", 6, "11")
    bob.submit("AAPL", "buy", 1, "11")
    fix.expect("150=D|39=0|11=moved|636=Y")
    fix.expect("150=F|39=2|11=moved|31=11.00")
    fix.expect("150=D|11=limit|44=9.00")
    fix.send("G", "11=after|41=limit|55=AAPL|54=1|40=4|38=5|99=11|44=9.5")
    fix.expect("150=5|11=after|44=9.50")


def test_post_only_icebergs_short_sales_and_self_trade_prevention(fix, bob):
    fix.order("ice", "54=5|40=2|38=100|44=10|111=10|18=6").check("111=10|18=6|54=5")
    assert bob.depth("AAPL").asks == [(10, 10, 1)]
    fix.send("D", f"11=post|55=AAPL|{BUY}|18=6")
    fix.expect("150=8|39=8|37=NONE|151=0|58=the post-only order would trade")
    fix.order("self", f"{BUY}|2964=2")
    fix.expect("150=4|11=ice|58=canceled to prevent a self-trade")


@pytest.mark.parametrize(
    ("terms", "code", "cause"),
    [
        ("55=NOPE|40=2|38=1|44=1", 1, "unknown symbol"),
        ("55=AAPL|40=2|38=1|44=1.001", 99, "tick"),
        ("55=AAPL|40=2|38=1|44=-1", 99, "above zero"),
        ("55=AAPL|40=2|38=1", 99, "needs a Price"),
        ("55=AAPL|40=2|38=1|44=0", 99, "needs a Price"),
        ("55=AAPL|40=3|38=1|44=1|99=1", 99, "takes no Price"),
        ("55=AAPL|40=1|38=1|99=1", 99, "takes no StopPx"),
        ("55=AAPL|40=4|38=1|44=1", 99, "needs a StopPx"),
        ("55=AAPL|40=1|38=1.5", 13, "whole number"),
        ("55=AAPL|40=1|38=0", 13, "whole number"),
        (f"55=AAPL|40=1|38={'9' * 100}", 13, "whole number"),
        ("55=AAPL|40=2|38=9|44=1|111=0", 13, "MaxFloor"),
        ("55=AAPL|40=K|38=1", 11, "OrdType takes"),
        ("55=AAPL|40=1|38=1|59=5", 11, "TimeInForce takes"),
        ("55=AAPL|40=1|38=1|18=G", 11, "ExecInst takes"),
        ("55=AAPL|40=1|38=9|110=5", 11, "MinQty"),
        ("55=AAPL|40=1|38=1|18=6", 11, "contradict"),
    ],
)
def test_a_refused_order_says_why(fix, terms, code, cause):
    fix.send("D", f"11=a|54=1|{terms}")
    assert cause in fix.expect(f"35=8|150=8|39=8|11=a|151=0|103={code}")[58]
    fix.expect_nothing_more()


@pytest.mark.parametrize(
    ("kind", "fields", "answer"),
    [
        ("F", "11=b|41=zz|55=AAPL|54=1", "102=1|39=8|37=NONE|41=zz|434=1"),
        ("F", "11=b|41=a|55=MSFT|54=1", "102=1"),
        ("F", "11=b|41=a|55=AAPL|54=2", "102=99|39=0"),
        ("F", "11=a|41=a|55=AAPL|54=1", "102=6|39=0"),
        ("G", f"11=b|41=a|55=AAPL|{BUY}|59=1", "102=99|39=0|434=2"),
        ("G", "11=b|41=a|55=AAPL|54=1|40=1|38=100", "102=99|39=0|434=2"),
    ],
)
def test_a_refused_change_leaves_the_order(fix, bob, kind, fields, answer):
    fix.order("a", BUY)
    fix.send(kind, fields)
    fix.expect(f"35=9|{answer}")
    assert bob.depth("AAPL").bids == [(10, 100, 1)]


def test_a_clordid_is_applied_once(fix, bob):
    fix.order("a", BUY)
    fix.send("D", f"11=a|55=AAPL|{BUY}")
    fix.expect("150=8|103=6|39=0|151=100")
    for resent in ("97=Y", "43=Y|122=20200101-00:00:00"):
        fix.send("D", f"{resent}|11=a|55=AAPL|{BUY}")
        fix.expect("150=I|39=0|11=a")
    assert bob.depth("AAPL").bids == [(10, 100, 1)]


def test_a_reset_frees_only_the_ids_of_orders_that_have_ended(fix):
    fix.order("live", BUY)
    fix.order("ended", "54=1|40=1|38=1")
    fix.expect("150=4")
    fix.log_on("141=Y")
    fix.send("D", f"11=live|55=AAPL|{BUY}")
    fix.expect("150=8|103=6")
    fix.send("D", f"97=Y|11=ended|55=AAPL|{BUY}")
    fix.expect("150=I|39=4")
    fix.order("ended", BUY)


def test_mass_cancel_by_symbol_side_and_all(fix):
    for name, symbol, side in [("a", "AAPL", 1), ("b", "AAPL", 2), ("c", "MSFT", 1)]:
        fix.send("D", f"11={name}|55={symbol}|54={side}|40=2|38=1|44={side}")
        fix.expect("150=0")
    for name, scope, canceled in [("x", "1|55=MSFT", "c"), ("y", "7|54=2", "b"), ("z", "7", "a")]:
        fix.send("q", f"11={name}|530={scope}")
        fix.expect(f"150=4|11={canceled}|41=")
        fix.expect(f"35=r|11={name}|531={scope[0]}|533=1")
    for request, code in [("11=u|530=1|55=NOPE", 1), ("11=v|530=3", 0), ("11=z|530=7", "")]:
        fix.send("q", request)
        fix.expect(f"35=r|531=0|532={code}")


def test_the_status_of_an_unknown_order(fix):
    fix.send("H", "11=zz|55=AAPL|54=1")
    fix.expect("150=I|39=8|103=5|37=NONE|11=zz")


def test_orders_of_the_accounts_other_connections(venue, fix):
    order_id = int(fix.order("a", BUY)[37])
    with venue.client(fix.account) as native:
        native.modify(order_id, "AAPL", quantity=7)
        fix.expect("150=D|11=a|38=7|151=7")
        for _ in range(2):  # its id is free again once it has ended
            native.submit("MSFT", "sell", 5, "3", client_order_id=2**64 - 1)
            fix.expect(f"150=0|11=|37={2**64 - 1}|55=MSFT|54=2|38=5")
            fix.send("F", f"11=b{_}|41=NONE|37={2**64 - 1}|55=MSFT|54=2")
            fix.expect(f"150=4|11=b{_}")


def test_an_account_cannot_touch_anothers_order(venue, connect, fix):
    order_id = fix.order("a", BUY)[37]
    other = connect(venue).log_on()
    other.send("F", f"11=b|41=a|37={order_id}|55=AAPL|54=1")
    other.expect("35=9|102=1")


@pytest.mark.parametrize("asked", "YN")
def test_cancel_on_disconnect(venue, connect, bob, asked):
    fix = connect(venue).log_on(f"8013={asked}")
    fix.order("a", BUY)
    fix.close()
    if asked == "Y":
        wait_for(lambda: not bob.depth("AAPL").bids)
    assert [each[150] for each in fix.recover(venue)] == ["4"] * (asked == "Y")


def test_names_and_ids_are_only_text(venue, connect):
    fix = connect(venue, "../é 'x';=").log_on()
    fix.order("10=1 ü'\"", BUY).check("56=../é 'x';=")
