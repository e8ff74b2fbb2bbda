from decimal import Decimal

import pytest

from exchange.bridges.fix.framer import MAX_BODY, TooLarge
from exchange.bridges.fix.messages import encode_fields
from exchange.bridges.fix.tags import MsgType, Tag
from tests.exchange.bridges.fix.rig import COPY, START, Rig, check
from tests.exchange.bridges.fix.trader import frame, stamp, wrap

ORDER = frame("D", 2, "11=a", now=START)


@pytest.fixture
def rig(store):
    rig = Rig(store)
    check(rig.log_on(), "35=A|34=1|49=EXCHANGE|56=alice|98=0|108=30|141=")
    return rig


def test_heartbeats_then_a_test_request_then_the_end(rig):
    check(rig.feed(b"", 29))
    check(rig.feed(b"", 1), "35=0")
    check(rig.feed(b"", 6), "35=1")
    check(rig.send("0", 2, "112=3"))
    check(rig.feed(b"", 35), "35=0")
    check(rig.feed(b"", 1), "35=1")
    check(rig.feed(b"", 36), "35=5|58=no answer came to a TestRequest")
    assert rig.session.has_ended


def test_no_heartbeats_at_an_interval_of_zero(rig):
    rig.log_on(2, "98=0|108=0")
    check(rig.feed(b"", 10**6))


def test_a_gap_is_asked_for_once_and_nothing_is_applied_out_of_order(rig):
    check(rig.send("D", 4, "11=c"), "35=2|7=2|16=0")
    check(rig.send("D", 5, "11=d"))
    rig.send("D", 2, f"{COPY}|11=a")
    rig.send("4", 3, f"{COPY}|123=Y|36=4")
    for _ in range(2):
        rig.send("D", 4, f"{COPY}|11=c")
        rig.send("D", 5, f"{COPY}|11=d")
    assert rig.orders == ["a", "c", "d"]


def test_a_gap_that_is_not_filled_is_asked_for_again(rig):
    check(rig.send("0", 4), "35=2")
    rig.now += 5
    check(rig.send("0", 5), "35=2|7=2")


def test_a_number_that_is_too_low_ends_the_session(rig):
    check(rig.send("D", 1, "11=a"), "35=5|58=MsgSeqNum too low, expecting 2 but received 1")
    check(rig.log_on(1), "35=5|34=3")
    assert not rig.orders


def test_numbers_go_on_at_the_next_logon_unless_it_resets_them(rig):
    check(rig.send("D", 2, "11=a") + rig.send("5", 3), "35=8", "35=5|34=3")
    check(rig.log_on(6), "35=A|34=4", "35=2|7=4")
    check(rig.log_on(1, "98=0|108=30|141=Y"), "35=A|34=1|141=Y")
    check(rig.send("1", 2, "112=x"), "35=0|34=2|112=x")
    check(rig.send("2", 3, "7=1|16=0"), "35=4|34=1|36=3")


def test_resend_copies_business_messages_and_fills_the_rest(rig):
    rig.send("D", 2, "11=a")
    rig.send("1", 3, "112=x")
    rig.send("D", 4, "11=b")
    rig.send("1", 5, "112=x")
    rig.now += 9
    check(
        rig.send("2", 6, "7=1|16=0"),
        "35=4|34=1|43=Y|123=Y|36=2",
        f"35=8|34=2|11=a|{COPY}|52={stamp(START + 9)}",
        "35=4|34=3|36=4",
        "35=8|34=4|11=b|43=Y",
        "35=4|34=5|36=6",
    )
    check(rig.send("2", 7, "7=2|16=2"), "34=2|11=a")
    check(rig.send("2", 9, "7=4|16=999999"), "35=8|34=4", "35=4|36=6", "35=2|34=6|7=8")


def test_what_is_past_retention_is_a_gap(rig):
    for number in range(2, 152):
        rig.send("D", number, f"11={number}")
    gap, *copies = rig.send("2", 152, "7=1|16=0")
    gap.check("35=4|34=1|36=52")
    assert [each[11] for each in copies] == [str(number) for number in range(52, 152)]


def test_new_messages_wait_for_the_end_of_a_resend(rig):
    rig.framer.buffer += frame("2", 2, "7=1|16=0", now=START)
    rig.session.receive(rig.framer.next_message())
    rig.session.send(MsgType.Heartbeat)
    rig.session.resend_some()
    check(rig.feed(b""), "35=4|34=1|36=2", "35=0|34=2")


def test_a_sequence_reset_ignores_its_own_number_and_only_goes_up(rig):
    check(rig.send("4", 0, "36=10") + rig.send("4", 99, "36=10"))
    check(rig.send("4", 10, "36=9"), "35=3|373=5|371=36")
    check(rig.send("4", 10, "123=Y|36=10"), "35=3|373=5")
    check(rig.send("D", 11, "11=a"), "35=8")


@pytest.mark.parametrize(
    ("kind", "fields", "answer"),
    [
        ("D", "55=AAPL", "35=3|373=1|371=11|372=D|58=ClOrdID(11) is missing"),
        ("D", "11=a|58=|1=x", "35=3|373=4|371=58"),
        ("D", "11=a|11=b", "35=3|373=13"),
        ("D", f"11={'a' * 129}", "35=3|373=5"),
        ("D", "11=a|x=1", "35=3|373=0"),
        ("D", "11=a|-1=1", "35=3|373=0"),
        ("D", "11=a|10=000|1=x", "35=3|373=0"),
        ("D", "11=a|354=999|355=x", "35=3|373=0"),
        ("D", "43=Y|11=a", "35=3|373=1|371=122"),
        ("2", "7=x|16=0", "35=3|373=6"),
        ("2", "7=9|16=0", "35=3|373=5"),
        ("A", "98=0|108=30", "35=3|373=99"),
        ("ZZ", "", "35=3|373=11"),
        ("R", "131=a", "35=j|380=3|372=R|379=a"),
        ("8", "37=o|11=c|17=e", "35=j|380=3|372=8|379=e"),
        ("U1", "5000=a", "35=j|380=3|372=U1|379="),
        *(("D", f"11=a|{tag}=7", "35=3|373=0") for tag in ("3_8", "+44", " 38", "38 ", "038", "")),
        ("D", "11=a|354=2|355=abX59=3", "35=3|373=0|371=355"),
        ("D", "11=a|354=3|355=ab|59=3", "35=3|373=0|371=355"),
        ("D", "11=a|354=+2|355=ab", "35=3|373=0|371=355"),
        ("D", "11=a|354=9|355=ab", "35=3|373=0|371=355"),
        ("D", "11=a|58=one|two", "35=3|373=17|371=58"),
        ("D", "11=a|35=F", "35=3|373=13|371=35"),
    ],
)
def test_a_rejected_message_uses_its_number(rig, kind, fields, answer):
    check(rig.send(kind, 2, fields), f"45=2|{answer}")
    check(rig.send("D", 3, "11=next"), "35=8")
    assert rig.orders == ["next"]


@pytest.mark.parametrize(
    ("data", "answers"),
    [
        (frame("D", 2, "11=a", "bob", START), ["35=3|373=9", "35=5"]),
        (frame("D", 2, "11=a", now=START, target="OTHER"), ["35=3|373=9", "35=5"]),
        (frame("D", 2, "11=a", now=START - 121), ["35=3|373=10", "35=5"]),
        (frame("D", 2, f"43=Y|122={stamp(START + 1)}", now=START), ["35=3|373=10", "35=5"]),
        (frame("2", 9, "7=1|16=0", "bob", START), ["35=3|373=9", "35=5"]),
        (frame("D", 9, "11=a", now=START - 121), ["35=3|373=10", "35=5"]),
        (wrap(b"35=0\x01"), ["35=5|58=MsgSeqNum(34) is missing"]),
        (wrap(b"35=0\x0134=2\x01", "FIX.4.2"), ["35=5"]),
    ],
)
def test_what_ends_a_session(rig, data, answers):
    check(rig.feed(data), *answers)
    assert rig.session.has_ended


@pytest.mark.parametrize(
    "garbled",
    [
        ORDER.replace(b"11=a", b"11=b"),
        ORDER.replace(b"11=a", b"11=longer"),
        ORDER.replace(b"11=a\x01", b""),
        ORDER.replace(b"\x019=", b"\x019=9"),
        ORDER.replace(b"\x019=", b"\x019=99999"),
        ORDER.replace(b"\x019=", b"\x019=-"),
        ORDER[:-9],
        wrap(b"34=2\x0135=D\x01"),
        b"GET / HTTP/1.1\r\n\r\n" * 5000,
    ],
    ids=range(9),
)
def test_a_garbled_message_is_ignored(rig, garbled):
    check(rig.feed(garbled) + rig.send("D", 2, "11=good"), "35=8|11=good")
    assert len(rig.garbled) == 1


@pytest.mark.parametrize(
    ("garbled", "cause"),
    [
        (ORDER[:-4] + b"999\x01", f"CheckSum is 999, but should be {ORDER[-4:-1].decode()}"),
        (ORDER.replace(b"11=a", b"11=ab"), "BodyLength is 61, but should be 62"),
        (ORDER.replace(b"\x01", b"|"), "fields must end with SOH (byte 1), not '|'"),
        (ORDER.replace(b"\x01", b"^A"), "fields must end with SOH (byte 1), not '^A'"),
        (wrap(b"34=2\x0135=D\x01"), "a message must start with BeginString(8), BodyLength(9)"),
    ],
    ids=range(5),
)
def test_each_garbled_message_has_its_cause(rig, garbled, cause):
    check(rig.feed(garbled) + rig.feed(garbled) + rig.feed(ORDER + b"\r\n"), "35=8")
    assert [each[: len(cause)] for each in rig.garbled] == [cause] * 2


def test_a_malformed_message_is_not_obeyed_out_of_turn_either(rig):
    check(rig.send("4", 2, "36=9|+1=x") + rig.send("2", 5, "7=1|16=0|+1=x"), "373=0", "373=0")
    check(rig.send("D", 2, "11=a"), "35=8")


def test_sub_ids_are_echoed_and_routes_reversed_even_in_a_resend(store):
    rig = Rig(store)
    check(rig.log_on(1, "50=me|57=you|142=here|98=0|108=30"), "57=me|50=you|143=here")
    there, back = "115=a|116=b|144=c|50=other", "128=a|129=b|145=c|57=other|50=you|115="
    check(rig.send("D", 2, f"{there}|11=a"), f"35=8|{back}")
    check(rig.send("D", 3, "128=a|129=|145=c"), "35=3|373=4|371=129|115=a|116=|144=c|57=me")
    check(rig.send("2", 4, "7=1|16=2"), "35=4|57=me|128=", f"35=8|43=Y|{back}")


def test_a_message_may_come_a_byte_at_a_time_and_hold_raw_data(rig):
    data = frame("D", 2, "354=9|355=a|10=000||11=a", now=START)
    check([answer for byte in data for answer in rig.feed(bytes([byte]))], "35=8|11=a")


def test_a_message_has_a_size_limit(rig):
    room = MAX_BODY - int(frame("D", 2, "11=a|58=", now=START).split(b"\x01")[1][2:])
    check(rig.send("D", 2, "11=a|58=" + "x" * room), "35=8")
    with pytest.raises(TooLarge):
        rig.send("D", 3, "11=b|58=" + "x" * (room + 1))


def test_prices_have_no_exponent_and_text_cannot_add_a_field():
    fields = [(Tag.Price, Decimal("1E-8")), (Tag.AvgPx, Decimal("1E+3")), (Tag.Text, "a\x0139=2")]
    assert encode_fields(fields) == b"44=0.00000001\x016=1000\x0158=a 39=2\x01"
