"""Seeded nonsense: no crash, no hang, bounded memory, and only well-formed answers."""

import random

import pytest

from exchange.bridges.fix.framer import MAX_BODY, TooLarge
from exchange.bridges.fix.tags import Tag
from exchange.bridges.fix.versions import VERSIONS
from tests.exchange.bridges.fix.rig import COPY, Rig
from tests.exchange.bridges.fix.trader import frame, wrap

VALUES = [
    *"0123467YN",
    *["", "-1", "1.5", "1e9", "NaN", ".", "١", "\0", " ", "=", "AAPL", "aapl ", "10.00"],  # noqa: RUF001
    *["9" * 20, "9" * 5000, "0." + "0" * 100 + "1", "00000000-00:00:00", "99991231-23:59:60"],
]
TAGS = [*map(int, Tag), 0, 9, 10, 95, 96, 354, 355, 10**30]
BUSINESS = [
    ("D", "11={new}|55=AAPL|54={side}|40=2|38={size}|44={price}"),
    ("D", "11={new}|55=AAPL|54={side}|40=2|38={size}|44={price}|59=3|2964={side}"),
    ("D", "11={new}|55=AAPL|54={side}|40=4|38={size}|44={price}|99=10|111=2"),
    ("G", "11={new}|41={old}|55=AAPL|54={side}|40=2|38={size}|44={price}"),
    ("F", "11={new}|41={old}|55=AAPL|54={side}"),
    ("G", "11={new}|41={old}|55=AAPL|54={side}|38={size}"),
    ("G", "11={new}|41={old}|55=AAPL|54={side}|44={price}"),
    ("AF", "584={new}|585=1|55=MSFT"),
    ("AN", "710={new}|724=0"),
    ("x", "320={new}|559=0|55=AAPL"),
    ("e", "324={new}|55=AAPL|263={side}"),
    ("g", "335={new}|263={side}"),
    ("H", "11={old}|55=AAPL|54=1"),
    ("q", "11={new}|530=1|55=MSFT|54={side}"),
    ("V", "262={old}|263={side}|264=2|265=1|267=2|269=0|269=2|146=1|55=AAPL"),
]
ADMIN = [
    ("0", ""),
    ("1", "112=x"),
    ("2", "7={size}|16=0"),
    ("4", "123=Y|36={next}"),
    ("4", "36={next}"),
    ("3", "45=1"),
    ("5", ""),
    ("A", "98=0|108=30|141=Y"),
    ("D", COPY + "|11={old}"),
]


def invent(draw, templates, number, tags=TAGS):
    kind, template = draw.choice(templates)
    fields = template.format(
        new=number,
        old=number - draw.randint(1, 6),
        next=number + draw.randint(-2, 3),
        side=draw.randint(1, 2),
        size=draw.randint(1, 20),
        price=draw.randint(8, 12),
    ).split("|")
    while draw.random() < 0.3:
        place = draw.randrange(len(fields))
        tag = draw.choice([fields[place].partition("=")[0], draw.choice(tags)])
        fields[place : place + draw.randint(0, 1)] = [f"{tag}={draw.choice(VALUES)}"]
    return kind, "|".join(fields)


def damage(draw, data):
    start = draw.randrange(len(data))
    patch = draw.choice([b"", b"\x01", b"=", b"8=FIX.4.4\x019=99999\x0135=", draw.randbytes(3)])
    return data[:start] + patch * draw.choice([1, 1, 1, 9000]) + data[start + draw.randint(0, 9) :]


@pytest.mark.parametrize("seed", range(6))
def test_the_session_layer(store, seed):
    shake(Rig(store), seed, "0123458Aj")


@pytest.mark.parametrize("version", VERSIONS)
def test_the_strict_session_layer(store, version):
    shake(Rig(store, version, strict=True), version, "02345Aj")


def shake(rig, seed, expected_kinds):
    draw, store = random.Random(seed), rig.store._store
    kinds, last = set(), 0
    answers = rig.log_on()
    for _ in range(1000):
        for answer in answers:
            kinds.add(answer[35])
            if 43 not in answer:
                assert int(answer[34]) == (1 if 141 in answer else last + 1)
                last = int(answer[34])
        expected = rig.store.state.next_in
        number = expected + draw.choice([0] * 20 + [-1, 1, 1000])
        kind, fields = invent(draw, BUSINESS[:3] + ADMIN + [("B", "")], number)
        data = frame(kind, number, fields, now=rig.now, version=rig.version)
        if draw.random() < 0.1:
            data = wrap(damage(draw, data.split(b"\x01", 2)[2][:-7]), rig.version)
        if draw.random() < 0.1:
            data = damage(draw, data)
        if rig.session.has_ended:
            answers = rig.log_on(expected)
            continue
        try:
            answers = rig.feed(data, draw.choice([0] * 30 + [1, 40]))
        except TooLarge:
            rig.session.log_out("too large")
            answers = rig.feed(b"")
        assert rig.session.has_ended or len(rig.framer.buffer) < MAX_BODY + 64
        assert store.database.execute("SELECT count(*) FROM sent").fetchone()[0] <= 100
    assert kinds >= set(expected_kinds)


@pytest.mark.parametrize("seed", range(3))
def test_a_real_venue_whose_orders_then_agree_with_the_reports(venue, fix, seed):
    draw, orders, logged = random.Random(seed), {}, len(venue.log)
    harmless = [tag for tag in TAGS if tag not in (8, 34, 49, 52, 56)]
    for _ in range(8):
        batch = [fix.encode(*invent(draw, BUSINESS, fix.next_out, harmless)) for _ in range(100)]
        fix.socket.sendall(b"".join(batch) + fix.encode("H", "11=x|55=AAPL|54=1|790=end"))
        while (report := fix.expect("49=EXCHANGE")).get(790) != "end":
            if report.get(150, "8") not in "8I":
                filled = orders.get(report[37], (0, 0))[0] + int(report.get(32, 0))
                assert int(report[14]) == filled
                assert report[39] == "4" or int(report[38]) == filled + int(report[151])
                orders[report[37]] = filled, int(report[151])
    with venue.client(fix.account, missed_reports=False) as native:
        live = {str(each.id): (each.filled, each.remaining) for each in native.open_orders()}
    assert live == {name: amounts for name, amounts in orders.items() if amounts[1]} != {}
    assert "Traceback" not in venue.log[logged:]
