import random
from decimal import Decimal

import pytest

BOOK = "267=2|269=0|269=1"
ALL = "267=3|269=0|269=1|269=2"
AAPL = "146=1|55=AAPL"


def test_snapshots(venue, fix):
    venue.set_book("AAPL", bids=[("9", 5), ("9", 6), ("8", 1)], asks=[("11", 7)])
    fix.send("V", f"262=a|263=0|264=0|{BOOK}|146=2|55=AAPL|55=MSFT")
    both = {each[55]: each.entries() for each in (fix.expect("35=W|262=a") for _ in range(2))}
    assert both == {"AAPL": ["0 9.00 11 2", "0 8.00 1 1", "1 11.00 7 1"], "MSFT": []}
    fix.send("V", f"262=a|263=0|264=1|267=1|269=0|{AAPL}")
    assert fix.expect("35=W").entries() == ["0 9.00 11 2"]


def test_full_refreshes_until_unsubscribed(venue, connect, fix, bob):
    other = connect(venue).log_on()
    for each in (fix, other):
        each.send("V", f"262=a|263=1|264=1|265=0|{BOOK}|{AAPL}")
        assert each.expect("35=W").entries() == []
    bob.submit("AAPL", "buy", 5, "9")
    for each in (fix, other):
        assert each.expect("35=W|55=AAPL").entries() == ["0 9.00 5 1"]
    fix.send("V", "262=a|263=2")
    fix.expect_nothing_more()
    bob.submit("AAPL", "buy", 5, "8")  # below the one level that was asked for
    bob.submit("AAPL", "buy", 5, "10")
    assert other.expect("35=W").entries() == ["0 10.00 5 1"]
    fix.expect_nothing_more()


@pytest.mark.parametrize("is_incremental", [0, 1])
def test_updates_rebuild_the_book_and_give_every_trade(fix, bob, is_incremental):
    fix.send("V", f"262=a|263=1|264=3|265={is_incremental}|{ALL}|{AAPL}")
    fix.expect("35=W|268=0")
    draw, trades = random.Random(1), []
    for _ in range(200):
        side, price = draw.choice(["buy", "sell"]), draw.randint(5, 15)
        order = bob.submit("AAPL", side, draw.randint(1, 9), price)
        trades += [(fill.price, fill.quantity) for fill in order.fills if not fill.maker]
    depth = bob.depth("AAPL", 3)
    wanted = {("0", p): q for p, q, _ in depth.bids} | {("1", p): q for p, q, _ in depth.asks}
    book, seen = {}, []
    while book != wanted or len(seen) < len(trades):
        entries = fix.expect("35=X" if is_incremental else "35=W").entries()
        book = book if is_incremental else {}
        for entry in entries:
            words = entry.replace("AAPL", "").split()
            action, side, price, *size = words if is_incremental else ["0", *words]
            key = side, Decimal(price)
            assert side == "2" or (key in book) == (action != "0")
            if side == "2":
                seen.append((key[1], int(size[0])))
            elif action == "2":
                del book[key]
            else:
                book[key] = int(size[0])
    assert seen == trades != []


@pytest.mark.parametrize(
    ("request_", "answer"),
    [
        (f"262=b|263=1|264=0|{BOOK}|146=2|55=AAPL|55=NOPE", "35=Y|281=0"),
        (f"262=a|263=1|264=0|{BOOK}|{AAPL}", "35=Y|281=1"),
        (f"262=b|263=3|264=0|{BOOK}|{AAPL}", "35=Y|281=4"),
        (f"262=b|263=1|264=0|265=2|{BOOK}|{AAPL}", "35=Y|281=6"),
        (f"262=b|263=1|264=0|266=N|{BOOK}|{AAPL}", "35=Y|281=7"),
        (f"262=b|263=1|264=0|267=1|269=7|{AAPL}", "35=Y|281=8"),
        ("262=b|263=2", "35=Y|281="),
        (f"262=b|263=0|264=0|267=3|269=0|{AAPL}", "35=3|373=16|371=267"),
    ],
)
def test_refusals(fix, request_, answer):
    fix.send("V", f"262=a|263=1|264=0|{BOOK}|{AAPL}")
    fix.expect("35=W")
    fix.send("V", request_)
    assert fix.expect(answer)[58]


@pytest.mark.parametrize(("action", "levels"), [(0, 11), (1, 10)])
def test_what_can_be_served_is(venue, fix, action, levels):
    venue.set_book("AAPL", bids=[(price, 1) for price in range(1, 13)])
    fix.send("V", f"262=a|263={action}|264=11|267=3|269=7|269=0|269=B|{AAPL}")
    assert fix.expect("35=W").entries() == [f"0 {12 - n}.00 1 1" for n in range(levels)]


def test_a_snapshot_has_the_last_trade_until_a_reset(venue, fix, bob):
    def first_entries(name, action):
        fix.send("V", f"262={name}|263={action}|264=0|265=1|267=1|269=2|{AAPL}")
        return fix.expect(f"35=W|262={name}").entries()

    assert first_entries("a", 0) == []
    venue.set_book("AAPL", asks=[(10, 1), (11, 2), (12, 3)])
    bob.submit("AAPL", "buy", 3)
    assert first_entries("b", 0) == first_entries("c", 1) == ["2 11.00 2"]
    bob.submit("AAPL", "buy", 3)
    assert fix.expect("35=X|262=c").entries() == ["0 2 AAPL 12.00 3"]
    assert first_entries("d", 1) == ["2 12.00 3"]
    venue.reset()
    assert first_entries("e", 0) == first_entries("f", 1) == []


def test_subscriptions_are_limited(fix):
    for number in range(512):
        fix.send("V", f"262={number}|263=1|264=1|{BOOK}|146=2|55=AAPL|55=MSFT")
    for _ in range(1024):
        fix.expect("35=W")
    fix.send("V", f"262=more|263=1|264=1|{BOOK}|{AAPL}")
    fix.expect("35=Y|281=2")
