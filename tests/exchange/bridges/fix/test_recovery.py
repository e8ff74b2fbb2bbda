import contextlib

import pytest

from exchange import Venue
from tests.exchange.bridges.fix.trader import frame
from tests.support import frozen, kill, kill_everything, pids, wait_for

BUY = "54=1|40=2|38=100|44=10|59=1"


@pytest.fixture
def venue(own_venue):
    own_venue.reset()
    return own_venue


def live_ids(venue, fix):
    with venue.client(fix.account, missed_reports=False) as native:
        return sorted(str(order.id) for order in native.open_orders())


@pytest.mark.parametrize("logon", ["", "141=Y"])
def test_fills_while_away_come_once(venue, fix, bob, logon):
    fix.order("a", BUY)
    fix.log_out()
    bob.submit("AAPL", "sell", 40, "10")
    fix.connect(venue).log_on(logon).expect("150=F|11=a|14=40|43=")
    fix.log_out()
    fix.connect(venue).log_on(logon).expect_nothing_more()


def test_a_restart_of_the_gateway_does_not_end_the_session(venue, fix, bob):
    fix.order("a", BUY)
    kill(venue, "gateway")
    bob.submit("AAPL", "sell", 40, "10")
    fix.expect("150=F|14=40")
    fix.order("b", BUY)


def test_requests_that_a_crash_kept_from_the_venue_are_refused(venue, fix):
    order_id = fix.order("a", BUY)[37]
    venue.add_latency(fix.account, 30)
    fix.send("D", f"11=b|55=AAPL|{BUY}")
    fix.send("F", "11=c|41=a|55=AAPL|54=1")
    fix.send("q", "11=d|530=7")
    fix.send("1", "112=all are on their way")
    fix.expect("35=0")
    kill(venue, "bridges")
    venue.add_latency(fix.account, 0)
    answers = {each[11]: each for each in fix.recover(venue)}
    answers.pop("b").check("150=8")
    answers.pop("c").check("35=9|39=0")
    answers.pop("d").check("35=r|531=0")
    assert not answers
    assert live_ids(venue, fix) == [order_id]


@pytest.mark.slow
def test_a_crash_in_a_stream_of_orders_gives_each_one_outcome(venue, fix):
    orders = {number: f"11={number}|55=AAPL|{BUY}" for number in range(2, 802)}
    fix.socket.sendall(b"".join(fix.encode("D", each) for each in orders.values()))
    reports = [fix.expect("150=0") for _ in range(50)]
    kill(venue, "bridges")
    fix.connect(venue).send("A", "98=0|108=30")
    for number, each in orders.items():  # the venue must pass over those that it has had
        fix.socket.sendall(frame("D", number, f"43=Y|122=20200101-00:00:00|{each}", fix.account))
    fix.socket.sendall(frame("4", 802, "43=Y|123=Y|36=803", fix.account))
    fix.send("H", "11=nothing|55=AAPL|54=1")
    while fix.read().get(11) != "nothing":
        pass
    fix.close()
    reports += fix.recover(venue)
    assert sorted(int(each[11]) for each in reports) == list(orders)
    assert live_ids(venue, fix) == sorted(each[37] for each in reports if each[150] == "0")


@pytest.mark.slow
@pytest.mark.parametrize("stop", [Venue.close, kill_everything])
def test_a_session_goes_on_after_a_restart(tmp_path, connect, stop):
    with Venue("AAPL", data_dir=str(tmp_path)) as venue, venue.client("bob") as bob:
        fix = connect(venue).log_on()
        first = fix.order("a", BUY)
        bob.submit("AAPL", "sell", 40, "10")
        fix.expect("150=F")
        fix.send("G", "11=b|41=a|55=AAPL|54=1|40=2|38=100|44=11")
        fix.expect("150=5")
        stop(venue)
        if stop is Venue.close:
            fix.expect("35=5|58=the venue is stopping")
    with Venue("AAPL", data_dir=str(tmp_path)) as venue, venue.client("bob") as bob:
        bob.submit("AAPL", "sell", 60, "11")
        fix.connect(venue).log_on()
        fix.expect(f"150=F|39=2|11=b|37={first[37]}|14=100|6=10.6")
        fix.expect_nothing_more()
        fix.send("2", "7=2|16=2")
        fix.read().check(f"34=2|43=Y|122={first[52]}|17={first[17]}")


@pytest.mark.slow
@pytest.mark.parametrize("is_in_history", [True, pytest.param(False, marks=pytest.mark.slow)])
def test_orders_are_restated_when_their_reports_are_gone(connect, is_in_history):
    with Venue("AAPL", retention={"reports": 64}) as venue, venue.client("bob") as bob:
        fix = connect(venue).log_on()
        for name, price in [("ended", 13), ("changed", 12), ("same", 5)]:
            fix.order(name, f"54=1|40=2|38=100|44={price}")
        fix.order("busy", "54=2|40=2|38=100|44=20")
        fix.log_out()
        with contextlib.nullcontext() if is_in_history else frozen(pids(venue)["history"]):
            bob.submit("AAPL", "sell", 130, "12")
            if is_in_history:
                with venue.client(fix.account) as native:
                    assert len(native.fills()) == 2
            for _ in range(70):
                bob.submit("AAPL", "buy", 1, "20")
        fix.connect(venue).log_on()
        for filled in range(7, 71):
            fix.expect(f"150=F|11=busy|14={filled}|6=20")
        ended = "39=2|14=100|6=13" if is_in_history else "39=3|14=0"
        fix.expect(f"150=D|11=ended|151=0|{ended}")
        fix.expect("150=D|11=changed|39=1|14=30|151=70|58=reports were missed")
        fix.expect_nothing_more()


def test_orders_sent_just_before_closing_are_applied(venue, fix, bob):
    fix.socket.sendall(b"".join(fix.encode("D", f"11={n}|55=AAPL|{BUY}") for n in range(20)))
    fix.close()
    wait_for(lambda: bob.depth("AAPL").bids == [(10, 2000, 20)])
    assert [each[150] for each in fix.recover(venue)] == ["0"] * 20
