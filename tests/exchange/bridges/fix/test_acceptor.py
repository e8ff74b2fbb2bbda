import contextlib
import socket
import threading
from http.client import HTTPConnection

import pytest

from exchange import Venue
from tests.exchange.bridges.fix.trader import frame
from tests.support import PATIENCE, wait_for

LOGON = "98=0|108=30"


@pytest.fixture(scope="module")
def guarded():
    accounts = [
        {"name": "alice", "token": "sésame", "max_order_quantity": 10},
        {"name": "bob", "token": "b", "max_message_rate": 1},
        {"name": "carol", "token": "c"},
        {"name": "dave", "token": "d"},
    ]
    limits = {"connections": 4, "login_seconds": 1, "client_buffer_mb": 0.1}
    with Venue("AAPL", accounts=accounts, limits=limits) as venue:
        yield venue


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (lambda: frame("D", 1, "11=a"), "must be a Logon"),
        (lambda: frame("A", 1, LOGON, target="NYSE"), "TargetCompID(56) must be EXCHANGE"),
        (lambda: frame("A", 1, LOGON, version="FIXT.1.1"), "DefaultApplVerID(1137) is missing"),
        (lambda: frame("A", 1, f"{LOGON}|1137=7", version="FIXT.1.1"), "must be 9"),
        (lambda: frame("A", 1, "98=1|108=30"), "EncryptMethod"),
        (lambda: frame("A", 1, "98=0|108=-1"), "HeartBtInt"),
        (lambda: frame("A", 1, LOGON, now=1), "SendingTime"),
        (lambda: frame("A", 1, LOGON, "x" * 33), "1 to 32 bytes"),
        (lambda: frame("A", 1, f"{LOGON}|554={'x' * 100}"), "a token has at most"),
    ],
)
def test_a_bad_logon_is_told_why(venue, connect, data, cause):
    fix = connect(venue)
    fix.socket.sendall(data())
    assert cause in fix.expect("35=5")[58]
    assert fix.read() is None


@pytest.mark.parametrize(
    ("damage", "cause"),
    [
        (lambda data: data[:-4] + b"999\x01", "CheckSum is 999"),
        (lambda data: data.replace(b"\x01", b"|"), "fields must end with SOH (byte 1), not '|'"),
        (lambda data: data.replace(b"\x019=", b"\x019=1"), "BodyLength is 168, but should be 68"),
    ],
)
def test_a_garbled_logon_is_logged_with_its_cause(guarded, connect, damage, cause):
    logged, fix = len(guarded.log), connect(guarded)
    fix.socket.sendall(damage(frame("A", 1, LOGON)))
    if "CheckSum" not in cause:  # which is left to run out of time
        fix.socket.shutdown(socket.SHUT_WR)
    assert fix.read() is None
    assert f"a FIX Logon was refused: {cause}" in guarded.log[logged:]
    assert "none came" not in guarded.log[logged:]


def test_a_garbled_message_in_a_session_is_logged(venue, fix):
    fix.socket.sendall(frame("0", 2, "", fix.account)[:-4] + b"999\x01")
    fix.expect_nothing_more()
    assert f"ignored in the FIX session of '{fix.account}': CheckSum is 999" in venue.log


def test_a_session_has_one_connection(venue, connect, fix):
    second = connect(venue, fix.account)
    second.send("A", f"{LOGON}|141=Y")
    assert "already has a FIX session" in second.expect("35=5")[58]
    fix.expect_nothing_more()


@pytest.mark.parametrize(
    ("account", "token"), [("alice", ""), ("alice", "554=b"), ("eve", "554=b")]
)
def test_a_token_is_needed(guarded, connect, account, token):
    fix = connect(guarded, account)
    fix.send("A", f"{LOGON}|{token}")
    fix.expect(f"35=5|58=wrong account or token for '{account}'")
    assert fix.read() is None


def test_a_refused_logon_leaves_the_session_alone(guarded, connect):
    alice = connect(guarded, "alice").log_on("554=sésame|141=Y")
    alice.log_out()
    alice.close()
    for number, answer in [(1, "5"), (3, None)]:
        wrong = connect(guarded)
        wrong.socket.sendall(frame("A", number, f"{LOGON}|554=x|141={'NY'[number == 1]}"))
        assert (wrong.read() or {}).get(35) == answer
        wrong.close()
    alice.connect(guarded).log_on("554=sésame").expect_nothing_more()


def test_a_logon_whose_number_is_too_low_cancels_nothing(venue, connect, fix):
    fix.order("a", "54=1|40=2|38=1|44=1")
    fix.log_out()
    stale = connect(venue, fix.account)
    stale.send("A", f"{LOGON}|8013=Y")
    assert "too low" in stale.read().check("35=5")[58]
    assert stale.read() is None
    assert fix.recover(venue) == []
    fix.send("H", "11=a|55=AAPL|54=1")
    assert next(each for each in iter(fix.read, None) if each.get(11) == "a")[39] == "0"


def test_the_accounts_limits_apply(guarded, connect):
    alice = connect(guarded, "alice").log_on("554=sésame|141=Y")
    alice.send("D", "11=a|55=AAPL|54=1|40=2|38=11|44=1")
    assert "max_order_quantity" in alice.expect("150=8|103=3")[58]
    bob = connect(guarded, "bob").log_on("554=b")
    bob.socket.sendall(
        b"".join(bob.encode("D", f"11={n}|55=AAPL|54=1|40=2|38=1|44=1") for n in "ab")
    )
    bob.expect("150=0")
    assert "max_message_rate" in bob.expect("150=8|103=3")[58]


@pytest.mark.slow
def test_a_client_that_does_not_read_its_reports_is_dropped(guarded, connect):
    carol = connect(guarded, "carol").log_on("554=c|8013=Y")
    carol.socket.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 4096)
    carol.order("x" * 128, f"54=2|40=2|38=1000000|44=50|1={'y' * 128}")
    with guarded.client("alice", token="sésame") as alice:

        def is_dropped():
            for _ in range(200):
                alice.submit("AAPL", "buy", 1, "50", tif="ioc")
            return not alice.depth("AAPL").asks

        wait_for(is_dropped)


def test_connections_are_limited_and_must_log_on(guarded, connect):
    silent = [connect(guarded) for _ in range(5)]
    assert [each.read() for each in silent] == [None] * 5
    assert "FIX has its 4 connections" in guarded.log
    assert "a FIX Logon was refused: none came within 1 s" in guarded.log


@pytest.mark.slow
def test_a_client_that_does_not_read_is_not_read_from(guarded, connect):
    dave = connect(guarded, "dave").log_on("554=d")
    dave.socket.settimeout(1)
    with pytest.raises(TimeoutError):
        for _ in range(1_000_000):
            dave.send("1", f"112={'x' * 128}")
    dave.socket.settimeout(PATIENCE)
    for _ in range(dave.next_out - 3):  # all but the last, which was cut short
        dave.expect("35=0")


def test_a_message_that_is_too_large_ends_the_session(fix):
    fix.send("D", "58=" + "x" * 100_000)
    fix.expect("35=5|58=a message's body has at most 16,384 bytes")
    assert fix.read() is None


@pytest.mark.slow
def test_a_silent_client_is_tested_and_then_dropped(venue, connect):
    fix = connect(venue)
    fix.send("A", "98=0|108=1")
    kinds = [each[35] for each in iter(fix.read, None)]
    assert [each for each in kinds if each != "0"] == ["A", "1", "5"]


@pytest.mark.slow
@pytest.mark.parametrize("reads", [True, False])
def test_others_are_served_during_a_flood(venue, connect, fix, reads):
    flooder, sent = connect(venue).log_on(), []

    def flood():
        with contextlib.suppress(OSError):
            for _ in range(2000):
                batch = (flooder.encode("1", f"112={'x' * 128}") for _ in range(500))
                sent.append(flooder.socket.sendall(b"".join(batch)))

    def discard():
        with contextlib.suppress(OSError):
            while reads and flooder.socket.recv(2**20):
                pass

    threads = [threading.Thread(target=each) for each in (flood, discard)]
    for thread in threads:
        thread.start()
    try:
        wait_for(lambda: len(sent) > 3)
        for number in range(5):
            fix.order(number, "54=1|40=2|38=1|44=1")
            with contextlib.closing(HTTPConnection(venue.http_address, timeout=PATIENCE)) as web:
                web.request("GET", "/healthz")
                assert web.getresponse().status == 200
        assert threads[0].is_alive()
    finally:
        flooder.socket.shutdown(socket.SHUT_RDWR)
        for thread in threads:
            thread.join()
