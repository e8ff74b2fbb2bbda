"""The standard's session-layer test cases, where a strict venue differs from a lenient one."""

import re

import pytest

from exchange import BadInput, Venue
from exchange.bridges.fix.dictionary import FOLDER
from exchange.bridges.fix.message_log import MessageLog
from exchange.bridges.fix.session import MAX_EARLY
from exchange.bridges.fix.versions import FIX42, FIX44, FIXT, VERSIONS
from exchange.files.config import load_settings
from tests.exchange.bridges.fix import dictionaries
from tests.exchange.bridges.fix.rig import COPY, START, Rig, check
from tests.exchange.bridges.fix.trader import frame, wrap

LOGON = "98=0|108=30"
ORDER = "11=a|21=1|55=AAPL|54=1|60=20260101-00:00:00|38=1|40=1"
QUOTES = "262=a|263=0|264=0"


@pytest.fixture
def rig(store):
    rig = Rig(store, strict=True)
    rig.log_on()
    return rig


@pytest.fixture(scope="module")
def log(tmp_path_factory):
    return tmp_path_factory.mktemp("fix") / "messages.log"


@pytest.fixture(scope="module")
def strict(log):
    with Venue("AAPL", fix={"strict": True, "comp_id": ["EXCHANGE", "B"], "log": log}) as venue:
        yield venue


@pytest.mark.skipif(not dictionaries.XML.exists(), reason="QuickFIX is not installed")
@pytest.mark.parametrize("version", VERSIONS)
def test_the_dictionaries_say_what_those_of_quickfix_do(version):
    assert (FOLDER / f"{version}.toml").read_text() == dictionaries.condense(version)


@pytest.mark.parametrize("version", VERSIONS)
@pytest.mark.parametrize(
    ("kind", "fields", "reason", "tag"),
    [
        ("0", "4999=x", 0, 4999),
        ("0", "5000=x", 0, 5000),
        ("0", "0=x", 0, 0),
        ("0", "-1=x", 0, -1),
        ("D", ORDER.replace("60=", "168="), 1, 60),
        ("V", f"{QUOTES}|269=0|146=1|55=A", 1, 267),
        ("D", f"{ORDER}|355=x", 1, 354),
        ("0", "55=AAPL", 2, 55),
        ("D", f"{ORDER}|336=1", 2, 336),
        ("D", f"{ORDER}|15=", 4, 15),
        ("D", ORDER.replace("21=1", "21=4"), 5, 21),
        ("D", f"{ORDER}|167=NOPE", 5, 167),
        ("D", f"{ORDER}|18=6 #", 5, 18),
        ("D", ORDER.replace("38=1", "38=+1"), 6, 38),
        ("D", ORDER.replace("54=1", "54=11"), 6, 54),
        ("D", f"{ORDER}|114=yes", 6, 114),
        ("D", f"{ORDER}|432=20261301", 6, 432),
        ("D", f"{COPY}|{ORDER}|126=20260101", 6, 126),
        ("*", "", 11, 35),
        ("D", f"{ORDER}|21=1", 13, 21),
        ("D", f"{ORDER}|50=late", 14, 50),
        ("D", f"93=1|89=x|{ORDER}", 14, 11),
        ("R", "131=a|50=late", 14, 50),
        ("D", f"{ORDER}|78=1|80=1|79=x", 15, 80),
        ("V", f"{QUOTES}|267=1|269=0|146=1|55=A|22=1|48=x", 15, 48),
        ("D", f"{ORDER}|386=3|336=1|336=2", 16, 386),
        ("D", f"{ORDER}|386=0|336=1", 16, 386),
        ("4", "36=9|55=AAPL", 2, 55),
    ],
)
def test_a_fault_gets_its_reason_and_tag(store, version, kind, fields, reason, tag):
    rig = Rig(store, version, strict=True)
    rig.log_on()
    reason = "" if version == FIX42 and reason > 11 else reason  # it has no code for these
    check(rig.send(kind, 2, fields), f"35=3|45=2|372={kind}|373={reason}|371={tag}")
    check(rig.send("D", 2 if kind == "4" else 3, ORDER), "35=8")


@pytest.mark.parametrize(
    ("version", "fields", "answer"),
    [
        (FIX42, ORDER.replace("21=1|", ""), "35=3|373=1|371=21"),
        (FIX44, ORDER.replace("21=1|", ""), "35=8"),
        (FIX42, f"{ORDER}|453=0", "35=3|373=0|371=453"),
        (FIX44, f"{ORDER}|453=0|2964=1", "35=8"),
        (FIX44, f"{ORDER}|453=2|448=a|452=3|802=1|523=x|448=b|354=3|355=a|b", "35=8"),
        (FIX44, f"{ORDER}|453=1|448=a|802=2|523=x", "35=3|373=16|371=802"),
        (FIX44, f"1128=9|{ORDER}", "35=3|373=0"),
        (FIXT, f"1128=9|{ORDER}", "35=8"),
        (FIXT, f"1128=6|{ORDER}", "35=3|373=5|371=1128"),
    ],
)
def test_each_version_has_its_own_rules(store, version, fields, answer):
    rig = Rig(store, version, strict=True)
    rig.log_on(1, f"{LOGON}|553=a|554=b|8013=N")
    check(rig.send("D", 2, fields), answer)


def test_a_lenient_session_takes_all_that_it_does_not_read(store):
    rig = Rig(store)
    rig.log_on()
    check(rig.send("D", 2, "11=a|4999=x|21=4|21=4|126=x|386=3|50=late"), "35=8")


def test_types_that_the_venue_does_not_take(rig):
    check(rig.send("U1", 2, "5000=x") + rig.send("R", 3, "131=a"), "35=j|380=3", "35=j|379=a")


def test_early_messages_wait_for_their_turn_however_long(rig):
    rig.log_on(1, "98=0|108=0|141=Y")
    check(rig.send("1", 3, "112=first"), "35=2|7=2")
    check(rig.send("2", 4, "7=1|16=1") + rig.send("1", 5, "112=second"), "35=4")
    rig.now += 200
    check(rig.send("D", 2, f"{COPY}|{ORDER}|126=x"), "35=3|45=2", "112=first", "112=second")
    check(rig.send("1", 5, f"{COPY}|112=second") + rig.send("1", 6, "112=next"), "112=next")


def test_only_so_many_wait_and_a_gap_fill_passes_over_them(rig):
    for number in range(3, MAX_EARLY + 9):
        rig.send("1", number, f"112={number}")
    answers = rig.send("4", 2, f"{COPY}|123=Y|36=5")
    assert [int(each[112]) for each in answers] == list(range(5, MAX_EARLY + 3))
    assert not rig.session._early


def test_a_body_length_that_is_too_long_takes_the_next_message_with_it(rig):
    long = re.sub(rb"\x019=\d+", b"\x019=99", frame("1", 2, "112=a", now=START))
    check(rig.feed(long) + rig.send("1", 3, "112=b") + rig.send("1", 2, "112=c"), "112=c")


def test_a_test_request_needs_its_own_answer_and_silence_gets_no_logout(rig):
    check(rig.feed(b"", 36), "35=1|112=TEST")
    rig.send("0", 2, "112=TEST")
    check(rig.feed(b"", 36), "35=1")
    check(rig.send("0", 3) + rig.feed(b"", 36))
    assert rig.session.dropped_for == "no answer came to a TestRequest"


def test_a_wrong_comp_id_in_a_session_is_still_rejected(rig):
    check(rig.send("0", 2, target="OTHER"), "35=3|373=9", "35=5")


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (lambda: frame("A", 1, LOGON, target="C"), "must be EXCHANGE or B, unless `fix.comp_id`"),
        (lambda: frame("A", 1, LOGON, "x" * 33), "1 to 32 bytes"),
        (lambda: frame("0", 1), "the first message must be a Logon"),
        (lambda: frame("A", 1, LOGON, now=1), "SendingTime"),
        (lambda: frame("A", 1, LOGON, version="FIX.4.1"), "must be one of FIX.4.2, FIX.4.4"),
        (lambda: frame("A", 1, LOGON).replace(b"=30", b"=300") + frame("A", 1, LOGON), "Length"),
    ],
)
def test_a_stranger_gets_no_logout(strict, connect, data, cause):
    fix = connect(strict)
    fix.socket.sendall(data())
    assert fix.read() is None
    assert cause in strict.log


def test_a_second_logon_gets_none_but_a_faulty_one_does(strict, connect):
    fix = connect(strict, target="B").log_on()
    second, faulty = connect(strict, fix.account, target="B"), connect(strict)
    faulty.send("A", f"{LOGON}|55=AAPL")
    faulty.expect("35=5|58=Symbol(55) does not belong to type A")
    for each in (second, fix):
        each.send("A", LOGON)
        assert each.read() is None
    assert "was closed: a second Logon came" in strict.log


def test_orders_are_queued_checked_and_not_answered_twice(strict, connect):
    fix, resting = connect(strict).log_on(), ORDER.replace("40=1", "40=2|44=1")
    first = fix.encode("D", ORDER.replace("55=AAPL|", "").replace("38=1|", ""))
    fix.send("D", resting)
    fix.expect("35=2|7=2")
    fix.socket.sendall(first)
    fix.expect("35=3|373=1|371=55")
    fix.expect("150=0|11=a")
    fix.send("D", f"97=Y|{resting}")
    fix.expect_nothing_more()


def test_the_log_has_every_message_and_no_password(strict, connect, log):
    fix = connect(strict).log_on("554=open sesame|")
    fix.socket.sendall(frame("A", 2, f"{LOGON}|554=sesame").replace(b"\x01", b"|"))
    fix.send("1", "112=two\nlines")
    fix.expect("35=0")
    fix.log_out()
    port = fix.socket.getsockname()[1]
    lines = [line.split(" ", 3) for line in log.read_text().splitlines() if f":{port} " in line]
    assert [(each[2], re.search(r"\|35=(.)", each[3])[1]) for each in lines] == [
        *[("in", "A"), ("out", "A"), ("garbled", "A")],
        *[("in", "1"), ("out", "0"), ("in", "5"), ("out", "5")],
    ]
    assert "|554=***|10=" in lines[0][3]
    assert r"|112=two\x0alines|" in lines[4][3]
    assert "sesame" not in log.read_text() + strict.log
    assert log.stat().st_mode & 0o777 == 0o600


def test_the_log_on_standard_error_a_full_disk_and_a_bad_path(capfd, tmp_path):
    for target in (True, "/dev/full"):
        log = MessageLog(target)
        for _ in range(2):
            log.write("in", "peer", wrap(b"35=A\x0195=3\x0196=a\x01b\x01925=new\x011554=1\x01"))
        log.close()
    *logged, complaint = capfd.readouterr().err.splitlines()
    assert ["|96=***|925=***|1554=1|" in each for each in logged] == [True, True]
    assert complaint == "exchange: the FIX log ends here: No space left on device"
    with pytest.raises(BadInput, match=r"Is a directory; change `fix\.log`"):
        MessageLog(str(tmp_path))


@pytest.mark.parametrize("comp_id", ["", [], "a\x01b", ["A", "é"], "x" * 129])
def test_a_bad_comp_id_is_refused(comp_id):
    with pytest.raises(BadInput, match=r"fix\.comp_id"):
        load_settings(symbols="A", fix={"comp_id": comp_id})
