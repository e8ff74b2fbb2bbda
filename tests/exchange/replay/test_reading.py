"""A recording's columns, and its opening book."""

import io
from collections import Counter

import pytest

from exchange import BadInput
from exchange.replay.lobster import BUY, SELL, Recording
from exchange.replay.opening import read_opening
from tests.exchange.replay.test_replay import HOUR, SMALL, book, replay
from tests.support import outside_data, run

SWAPPED = "1.5,1,11,1000000,100,1\n"
LATER = "1,1,50,10,1000000,1\n2,4,7,30,1000000,1\n3,3,8,5,1000100,-1\n"
BOOK = "1000100,25,1000000,110,9999999999,0,999900,70\n"


def recorded(text, columns="", warn=print):
    return Recording(io.BytesIO(text.encode()), "m", io.BytesIO(), columns, warn)


def opening(messages, books, warn=print):
    orders = read_opening(io.BytesIO(books.encode()), "b", recorded(messages), warn)
    return {(order.side, order.price): order.size for order in orders}


@pytest.mark.parametrize(
    ("header", "columns"),
    [
        ("time,type,id,order_price,order_size,direction\n", ""),
        ("# time,type,id,price,size,direction\n", ""),
        ("time,type,id,cost,n,direction\n", "price=cost,size=n"),
        ("", "time,type,id,price,size,direction"),
    ],
)
def test_columns_go_by_their_headings(header, columns):
    (message,) = recorded(header + SWAPPED, columns)
    assert (message.price, message.size) == (1000000, 100)


@pytest.mark.parametrize(
    ("above", "cause"),
    [
        ("time,type,id,cost,n,direction", "line 1: .*--columns size=HEADING,price=HEADING"),
        ("Zeit,Art,Nr,Preis,Menge,Seite", "line 1: no heading is known"),
        ("time,type,id,price,size,direction\noops", "line 2: the time 'oops' is not a number"),
    ],
)
def test_a_header_in_doubt_and_a_bad_row_below_one_are_refused(above, cause):
    with pytest.raises(BadInput, match=cause):
        recorded(f"{above}\n{SWAPPED}")


def test_what_is_skipped_gets_a_note():
    notes = []
    recorded("oops\n" + SMALL, warn=notes.append)
    recorded("day,time,type,id,price,size,side\nMon," + SWAPPED, warn=notes.append)
    assert notes == [
        "m, line 1: 'oops' is taken for a title, and skipped",
        "m, line 1: skipping 'day'",
    ]


@pytest.mark.parametrize(("first_id", "is_shallow"), [(1, True), (99, False)])
def test_only_orders_that_came_after_the_start_show_a_shallow_file(first_id, is_shallow):
    deletes = "".join(f"2,3,{n},5,990000,1\n" for n in range(2, 40))
    recording = recorded(f"1,1,{first_id},5,990000,1\n{deletes}")
    assert bool(recording.why_shallow()) == is_shallow != recording.starts_mid_session()


@pytest.mark.parametrize(
    ("messages", "books"),
    [
        (LATER, BOOK),
        (LATER.partition("\n")[2], BOOK.replace("110", "70")),
        (
            LATER,
            "bid_price_1,bid_size_1,AskPrice1,AskSize1,bid2_px,bid2_qty\n"
            "1000000,110,1000100,25,999900,70\n",
        ),
    ],
    ids=["after an add", "after an execution", "header"],
)
def test_the_opening_book_is_the_first_row_less_its_message_and_the_seeds(messages, books):
    assert opening(messages, books) == {(SELL, 1000100): 20, (BUY, 1000000): 70, (BUY, 999900): 70}


@pytest.mark.parametrize(
    ("books", "cause"),
    [
        ("", "b has no book"),
        (LATER, "is this the message file"),
        ("1000100,25,999900,110", "must start at the same row"),
        ("1000000,110,1000100,25", "is not below the ask"),
        ("100.01,25,100.00,110", "0.0001 dollars"),
        ("1000100,-1,1000000,110", "a level has a price above 0"),
        ("w,x,y,z\n1000100,25,1000000,110", "rename the columns"),
    ],
)
def test_a_wrong_order_book_file_is_refused(books, cause):
    with pytest.raises(BadInput, match=cause):
        opening(LATER, books)


def test_files_of_different_lengths_get_a_warning():
    notes = []
    opening(LATER, BOOK * 2, notes.append)
    assert "b has 2 rows for 3 messages" in notes[0]


def test_a_replay_opens_with_the_book(venue, tmp_path):
    (tmp_path / "AAPL_m").write_text(LATER)
    (tmp_path / "b").write_text(BOOK * 3)
    options = "--orderbook", tmp_path / "b", "--columns", "time,type,id,size,price,side"
    done = run("replay", tmp_path / "AAPL_m", "--speed", "max", *options, venue=venue)
    assert done.stderr == ""
    assert "reproduced  1 of 1" in done.stdout
    assert "opening     3 orders" in done.stdout
    assert book(venue) == [("100.00", 80), ("99.99", 70), ("100.01", 20)]


@pytest.mark.slow
def test_a_cut_of_the_aapl_hour_ends_with_the_recorded_book(venue, tmp_path):
    start, end = 20_000, 20_300
    rows = outside_data(HOUR).read_text().splitlines(keepends=True)[:end]

    def levels(count):
        sizes, added = Counter(), set()
        for row in rows[:count]:
            kind, order, size, price, side = map(int, row.split(",")[1:])
            if kind == 1:
                added.add(order)
            if kind < 5 and order in added:
                sizes[side, price] += size if kind == 1 else -size
        found = sorted((-side * price, price, size) for (side, price), size in (+sizes).items())
        return [[each[1:] for each in found if each[0] * side > 0][:50] for side in (1, -1)]

    first = ",".join(str(n) for ask, bid in zip(*levels(start + 1), strict=True) for n in ask + bid)
    (tmp_path / "m").write_text("".join(rows[start:]))
    (tmp_path / "b").write_text(f"{first}\n" * (end - start))
    outcome, warnings = replay(venue, tmp_path / "m", "--orderbook", tmp_path / "b")
    assert warnings == ""
    assert outcome["reproduced"] == outcome["executions"] > 0
    asks, bids = levels(end)
    assert book(venue) == [(f"{price / 1e4:.2f}", size) for price, size in bids[:10] + asks[:10]]
    warnings = replay(venue, tmp_path / "m")[1]
    assert "give --orderbook" in warnings
    assert "shallow" not in warnings
